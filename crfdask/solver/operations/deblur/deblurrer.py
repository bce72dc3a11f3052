"""Deblurring: the image is observed through a known blur, with noise."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft, ndimage

from crfdask.kernels.images import blend, extrapolate
from crfdask.solver import blank
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.presets import LONGEST_DEFAULT_HALO, Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change
from crfdask.solver.noise import NoiseModel, relative_power
from crfdask.solver.operations.deblur.blur import Blur, Inverse, Steps
from crfdask.solver.steps.stack import Box, Solving, stacked
from crfdask.solver.values.bands import Basis
from crfdask.solver.values.filling import smooth_fill
from crfdask.solver.values.grey_level import Units
from crfdask.stored import stored

_STACK_HALO = 48  # Pixels beyond the PSF's width. A box with the usual halo would be mostly halo.
_PLANE_HALO = 6  # Planes beyond the PSF's depth, for the patches.
_HALO_PER_LENGTH = 64  # More pixels for each unit of `length_factor` above 1.
_RIM_REACH = 32  # Pixels beyond the ringing, in the strips that stand in for a plane.
# Steps towards the unknown data under a short blur: in the first fit, and the factor for each next.
_FIRST_STEPS, _FEWER_STEPS = 20, 0.7
_LEAST_STEPS = Steps(in_margins=1, in_gaps=2)
# One step in the margins does as much as so many in gaps: under a short blur, and at least.
# A longer blur gains less, as more of its margins is corner.
_MARGIN_GAIN, _LEAST_MARGIN_GAIN = 5, 2
_SHORT_BLUR = 2.6  # The standard deviation, in pixels, of a trail 9 pixels long.
_MOST_LENGTH_FACTOR = 4  # It bounds the time and the halo under a very long blur.
_NOISE_REACH = 3  # In sigmas: noise seldom moves a pixel further.
_WHITE = 380  # In grey levels: the strongest edge that is no highlight, as on overexposed paper.
_GLARE = 2  # Pixels round a highlight that hold more of its light than the prior would believe.

Shares = list[tuple[np.ndarray, np.ndarray | float]]
"""PSFs, each with its weight at each pixel."""


@stored("Deblurring")
@dataclass(frozen=True)
class Deblurrer(Solving):
    """The `Restorer`, with all that was measured on the whole image."""

    any_tiling_agrees: ClassVar[bool] = False
    schedule: Schedule
    units: Units
    psf: tuple
    sigma: float
    ringing: int = 0
    """How far the inverse of the blur rings strongly enough to leave a seam."""
    blanks: str = "none"
    noise_basis: Basis | None = None
    """The basis in which the noise has unit variance, if some `blanks` are only smoothed."""
    misfit: float = 0.0
    """The part of `sigma` that stands for the error of the PSF."""
    top: float = math.inf
    """The value of a saturated pixel, whose light is unknown."""
    last_error: float = 0.0
    """If given, the result is fitted to the data once more, as if its error had this variance."""
    is_light: bool = False
    """Whether the values count photons, and are never negative."""
    solves_margins: bool = False
    """Whether the unknown data beyond the edges are solved for exactly, or as any gap is."""

    @property
    def noise(self) -> NoiseModel:
        """The noise on top of the blur."""
        return self.units.noise

    @property
    def radius(self) -> int:
        """How far the PSF reaches."""
        return max(np.shape(self.psf)[-2:]) // 2

    @property
    def rims(self) -> tuple[int, ...]:
        """The same along each of its axes."""
        return (*(size // 2 for size in np.shape(self.psf)[:-2]), self.radius, self.radius)

    @property
    def plane_halo(self) -> int:
        return 2 * self.rims[0] + _PLANE_HALO if len(self.rims) > 2 else 0

    @property
    def exact_halo(self) -> int:
        """The reach of all stages. An inverse filter never quite ends, so it is not bit-exact."""
        reach = self.schedule.reach + 2 * self.radius * len(self.schedule.stages)
        return max(reach, self.default_halo)

    @property
    def default_halo(self) -> int:
        """Enough to hide the seams."""
        usual = _STACK_HALO if self.plane_halo else LONGEST_DEFAULT_HALO
        for_length = round(_HALO_PER_LENGTH * (self.length_factor - 1))
        return max(usual + 2 * self.radius + for_length, self.ringing)

    @functools.cached_property
    def length_factor(self) -> float:
        """From 1 up, by the length of the blur: a long one rings far and settles late."""
        psf = np.abs(self.psf)
        places = np.indices(psf.shape).reshape(psf.ndim, -1)
        variance = np.linalg.eigvalsh(np.cov(places, aweights=psf.ravel(), ddof=0))[-1]
        return float(np.clip(np.sqrt(max(variance, 0)) / _SHORT_BLUR, 1, _MOST_LENGTH_FACTOR))

    def blurs(self, origin: tuple[int, int], shape: Sequence[int]) -> Shares:
        """Return the blur of a rectangle of the image."""
        return [(np.array(self.psf), 1.0)]

    def noise_power(self, band: int, shape: Sequence[int]) -> np.ndarray:
        """Return a band's relative noise power, on the grid of a real Fourier transform."""
        white = (self.misfit / self.sigma) ** 2
        return relative_power(self.noise.band(band), shape)[0] * (1 - white) + white

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 40 * kind.bands + 48

    def describe(self) -> list[str]:
        lines = [self.noise.describe()]
        if level := self.misfit * float(np.mean(self.units.basis.scale)):
            lines.append(f"the PSF is not exact: its misfit counts as noise of sigma {level:.2g}")
        return lines

    def restore_box(
        self, box: Box, nodata: float | None, region: Region, threads: int
    ) -> list[Tile]:
        cores = [box[plane].crop(*region.core) for plane in region.planes]
        if all(core.unknown(nodata).all() for core in cores):
            return cores
        if self.noise_basis is None:
            return self._solved(box, nodata, region, threads)

        def solved(tile: Tile, part: Region, wanted: np.ndarray | None) -> Tile:
            # The Fourier solve would spread the noise of any pixel that the prior passed over.
            return self._solved([tile], nodata, part, threads)[0]

        noise = blank.Noise(self.noise, self.noise_basis, self.blanks)
        return [blank.restore_sparingly(box[0], nodata, region, noise, solved, self.exact_halo)]

    def _solved(self, box: Box, nodata: float | None, region: Region, threads: int) -> list[Tile]:
        cores = [box[plane].crop(*region.core) for plane in region.planes]
        basis, (deep, rim, _) = self.units.basis, (0, *self.rims)[-3:]
        # Light from beyond the edge reached the pixels inside, so that rim is solved for too.
        bands = stacked([basis.normalise(tile.pixels, tile.unknown(nodata)) for tile in box])
        saturated = stacked([tile.pixels == self.top for tile in box]) & ~np.isnan(bands)
        rims = [(n, n) for n in (0, deep, rim, rim)]
        bands, saturated = np.pad(bands, rims, constant_values=np.nan), np.pad(saturated, rims)
        rows, columns = (slice(part.start + rim, part.stop + rim) for part in region.core)
        planes = range(region.planes.start + deep, region.planes.stop + deep)
        origin = region.origin[0] - rim, region.origin[1] - rim
        wider = Region(origin, (rows, columns), region.first_plane - deep, planes)
        used = np.s_[:] if self.plane_halo else np.s_[:, 0]
        observation = _Blurred(bands[used], saturated[used], wider, self)
        sharp = solve(observation, self.schedule.stages, self.schedule.prior, threads)
        sharp = observation.canvas.inside(sharp)
        if self.last_error:
            sharp = observation.fitted(sharp, self.sigma**2 / self.last_error, _LEAST_STEPS)
        sharp = sharp.reshape(len(sharp), *bands.shape[1:])
        del observation
        results = []
        for core, plane in zip(cores, planes, strict=True):
            restored, at = core.pixels.copy(), (slice(None), plane, rows, columns)
            for band, change in enumerate(basis.unrotate(sharp[at]) - bands[at]):
                # A highlight was solved as a gap, and must not go out.
                change[saturated[at][band] & (change < -_NOISE_REACH * self.sigma)] = 0
                known = ~np.isnan(change)
                change = change[known] * np.float64(basis.scale[band])
                if self.is_light:
                    change = np.maximum(change, -np.abs(restored[band][known], dtype=float))
                restored[band][known] = add_change(restored[band][known], change, nodata)
            results.append(Tile(restored, core.flags, solved=True))
        return results


def _first_guess(band: np.ndarray, origin: tuple[int, int], levels: int) -> np.ndarray:
    if band.ndim == 2:
        return np.nan_to_num(smooth_fill(band, origin, levels))
    seen = np.flatnonzero(~np.isnan(band).all(axis=(1, 2)))
    nearest = [seen[np.abs(seen - n).argmin()] if seen.size else n for n in range(len(band))]
    return np.array([_first_guess(band[n], origin, levels) for n in nearest])


def _glare(bands: np.ndarray, saturated: np.ndarray, job: Deblurrer) -> np.ndarray:
    """Return the saturated pixels, and those round any that fall off faster than white would.

    A source far brighter than white rings wherever it is fitted, so the data must not hold it.
    """
    psf, steep = np.array(job.psf), np.zeros_like(saturated)
    values, noise = np.nan_to_num(bands, nan=np.inf), _NOISE_REACH * job.sigma
    for axis in (-2, -1):
        slope = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1).max()
        steep |= bands - ndimage.minimum_filter1d(values, 3, axis) > _WHITE * slope + noise
    near, wide = ((1,) * (bands.ndim - 2) + (2 * n + 1,) * 2 for n in (1, _GLARE))
    highlights = saturated & ndimage.maximum_filter(steep, near)
    return saturated | ndimage.maximum_filter(highlights, wide)


def _steps(index: int, length_factor: float) -> Steps:
    """Return the steps of a stage's fit.

    The guess at the unknown data carries over, but the first stages must converge: their errors
    would stay, and make an image's edge depend on the size of its tile.
    """
    in_gaps = round(max(_FIRST_STEPS * _FEWER_STEPS**index, _LEAST_STEPS.in_gaps) * length_factor)
    gain = max(_MARGIN_GAIN / length_factor, _LEAST_MARGIN_GAIN)
    return Steps(math.ceil(in_gaps / gain), in_gaps)


class _Blurred:
    """The observation model y = h ∗ x + noise, where y is unknown at nodata and past the edge."""

    def __init__(
        self, bands: np.ndarray, saturated: np.ndarray, region: Region, job: Deblurrer
    ) -> None:
        self.canvas = Canvas(bands.shape, region, job.schedule.stages)
        self.reach = job.exact_halo
        self._job, self._inside = job, tuple(map(slice, bands.shape[1:]))
        sizes = np.add(bands.shape[1:], 2 * np.array(job.rims)).tolist()
        shape = [fft.next_fast_len(size, real=True) for size in sizes]
        blurs = [(Blur(psf, shape), share) for psf, share in job.blurs(region.origin, shape)]
        lit = ndimage.maximum_filter(~np.isnan(bands).all(axis=0), [2 * n + 1 for n in job.rims])
        self.wanted = None if lit.all() else lit
        levels = (job.radius + job.schedule.largest_patch).bit_length()
        # Beyond the rim the planes only have to wrap round gently, for the Fourier transform.
        beyond = [(0, total - size) for total, size in zip(shape, bands.shape[1:], strict=True)]
        self._sharp = np.stack(
            [np.pad(_first_guess(b, region.origin, levels), beyond, "edge") for b in bands]
        )
        data = np.pad(bands, [(0, 0), *beyond], constant_values=np.nan)
        if saturated.any():
            data[:, *self._inside][_glare(bands, saturated, job)] = np.nan
        reach = job.ringing + _RIM_REACH if job.ringing else max(shape)
        self._inverses = []
        for band, sharp in enumerate(self._sharp):
            power = functools.partial(job.noise_power, band)
            self._inverses.append(
                [(Inverse(blur, data[band].copy(), sharp, power, reach), w) for blur, w in blurs]
            )
        self._previous = self.canvas.pad(job.units.basis.rotate(self._sharp[:, *self._inside]))

    def start(self) -> np.ndarray:
        return self._previous.copy()

    def fitted(self, planes: np.ndarray, ridge: float, steps: Steps) -> np.ndarray:
        """Return the planes near these whose blur fits the data."""
        basis = self._job.units.basis
        steps = steps if self._job.solves_margins else steps._replace(in_margins=0)
        self._sharp[:, *self._inside] = basis.unrotate(planes)
        for inverses, sharp in zip(self._inverses, self._sharp, strict=True):
            sharp[...] = sum(one.correct(sharp, ridge, steps) * share for one, share in inverses)
        return basis.rotate(self._sharp[:, *self._inside])

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        noise = self._job.sigma**2
        variance = stage.variance + stage.noise_factor * noise
        extrapolate(estimate.ravel(), self._previous.ravel(), np.float32(stage.momentum))
        steps = _steps(index, self._job.length_factor)
        sharp = self.fitted(self.canvas.inside(estimate), stage.pull * noise / variance, steps)
        if stage.blend == 0:
            self.canvas.inside(estimate)[...] = sharp
            return Target(estimate, variance)
        target = self.canvas.pad(sharp)
        blend(estimate.ravel(), target.ravel(), estimate.ravel(), np.float32(stage.blend))
        return Target(target, variance)
