"""Deblurring of light that is counted: a microscope's stacks, and pictures with photon noise."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import ndimage

from crfdask.solver.crf import tables
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.image.region import Region
from crfdask.solver.image.sample import once
from crfdask.solver.image.tile import ImageKind, Tile, add_change
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel, relative_variance, varies_with_intensity
from crfdask.solver.noise.model import is_correlated
from crfdask.solver.operations.deblur.light import Light, Lit
from crfdask.solver.operations.deblur.sensor import rounding_sigma, saturated_value
from crfdask.solver.operations.deblur.windows import trial_box
from crfdask.solver.steps.request import Request
from crfdask.solver.steps.stack import Box, Solving
from crfdask.stored import as_tuples, stored

_HALO = 40  # Pixels beyond the PSF's radius.
_BRIGHT_RADIUS = 24  # Pixels. Further out, a microscope's PSF is too faint and smooth for a seam.
_PLANE_HALO = 5  # Planes beyond the PSF's depth, for the patches.
# Quantiles of a band: its darkest, dark, middle and bright light. Stray pixels do not move them.
_LEVELS = 0.002, 0.05, 0.5, 0.99
# Values are no light if the darkest lies below 0 by so many sigmas, plus this share of the bright.
_NEGATIVE_SIGMAS, _NEGATIVE_SHARE = 1.5, 0.01
_BRIGHTEST = 20  # In scales. Where a few stars are all the light, they set the scale.
_DARKEST_QUARTER = 0.02, 0.25  # Its quantiles, without stray pixels.
_LEAST_SIGMA = 5e-4  # Of the scale. With no noise at all the inverse has no bound.
_FEW_PHOTONS = 5  # The middle of the light's range, in sigmas of the noise.
_DARK_FIELD = 0.3  # How far up its range the median of one lies, at most.
_LEAST_MISFIT = 0.01  # A quick solve leaves this much with the true PSF.
_EVEN_BACKGROUND = 0.03  # The share of its range that its darkest quarter spans, beside noise.
_MOST_MISFIT = 0.05  # More would smooth fine detail away for the sake of haze.
_WORTH_A_WORD = 0.002  # The share of the light that may be clipped in silence.


def counts_light(
    request: Request, axes: int, noise: NoiseModel, kind: ImageKind, sample: Sequence[Tile]
) -> bool:
    """Tell whether a `Deconvolver` suits: for a 3-D PSF, few photons, or a dark field."""
    if not request.is_tuned or axes == 3:
        return request.is_tuned
    if kind.is_rgb or noise.speckle or is_correlated(noise):
        return False
    means = [_means(sample, kind, band) for band in range(kind.bands)]
    lights = [_light(own, kind, noise, band, 1) for band, own in enumerate(means)]
    if not varies_with_intensity(noise):
        return request.sigma is None and all(map(_is_dark_field, lights, means))
    # Where photons abound they are Gaussian, and a bound far below the light changes nothing.
    return any(
        x.is_dark or x.floor + x.scale / 2 < _FEW_PHOTONS * x.sigma * x.scale for x in lights
    )


def _is_dark_field(light: Light, means: np.ndarray) -> bool:
    """Tell one from a dim photograph, whose shadows do not share one level."""
    if not light.is_dark:
        return False
    dark, quartile = np.quantile(means, _DARKEST_QUARTER)
    return bool(quartile - dark < (_EVEN_BACKGROUND + light.sigma / 2) * light.scale)


@stored("Deconvolving")
@dataclass(frozen=True)
class Deconvolver(Solving):
    """The `Restorer`. Each band is restored by itself, and keeps its light."""

    any_tiling_agrees: ClassVar[bool] = False
    schedule: Schedule
    noise: NoiseModel
    weights: tuple
    """The PSF, or only the part from its centre on if it `is_even`."""
    lights: tuple[Light, ...]
    strength: float = 1.0
    top: float = math.inf
    """The value of a saturated pixel."""
    clipped: float = 0.0
    """The share of the light that its type could not hold, in the brightest part of the sample."""
    is_even: bool = False
    """Whether the PSF is its own mirror image along each axis, as a computed one is."""

    @property
    def psf(self) -> tuple:
        """The whole PSF."""
        return as_tuples(self._kernel)

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        """That of the whole PSF, which each tile's halo asks for."""
        return self._kernel.shape

    @property
    def _kernel(self) -> np.ndarray:
        weights = np.array(self.weights)
        return np.pad(weights, [((n - 1) * self.is_even, 0) for n in weights.shape], "reflect")

    @classmethod
    def measure(
        cls,
        request: Request,
        psf: tuple,
        noise: NoiseModel,
        kind: ImageKind,
        sample: Sequence[Tile],
        whole: WholeImage | None,
    ) -> "Deconvolver":
        """Measure each band's light and, unless the noise is given, how well the PSF fits."""
        name = f"deconvolve-{request.preset}" + "-stack" * (np.ndim(psf) == 3)
        schedule = Schedule(tables.load(name), request.prior or "gaussian")
        lights = tuple(
            _light(_means(sample, kind, band), kind, noise, band, request.strength)
            for band in range(kind.bands)
        )
        found = cls(schedule, noise, psf, lights, request.strength, saturated_value(kind, sample))
        kernel = np.array(psf)
        half = as_tuples(kernel[*(slice(size // 2, None) for size in kernel.shape)])
        folded = replace(found, weights=half, is_even=True)
        if folded._shape == kernel.shape and np.allclose(folded._kernel, kernel, 1e-9, 0):
            found = folded  # An eighth as much to store, and to send to each worker.
        if request.sigma is not None:
            return found
        box = trial_box(sample, kind, whole, request.stack_axis(kind), np.ndim(psf))
        return found._tried(box, kind) if box else found

    def _tried(self, box: Box, kind: ImageKind) -> "Deconvolver":
        """Return it with what a quick solve leaves unexplained counted as noise."""
        name = "deconvolve-fast" + "-stack" * (len(self._shape) == 3)
        quick = replace(self, schedule=Schedule(tables.load(name), "gaussian"))
        region = replace(Region.whole(box[0].pixels.shape), planes=range(len(box)))
        lights, clipped = list(self.lights), 0.0
        for band, light in enumerate(self.lights):
            if light.scale:
                model = quick._solved(box, kind.nodata, band, region, 1)
                lights[band] = replace(light, misfit=self._misfit(model, band))
                over = np.maximum(model.sharp - (kind.top - light.floor) / light.scale, 0)
                clipped = max(clipped, float(over.sum() / (np.abs(model.sharp).sum() or 1)))
        return replace(self, lights=tuple(lights), clipped=round(clipped, 3))

    def _misfit(self, model: Lit, band: int) -> float:
        """Compare the residual with the noise, a few pixels at a time, where a PSF's errors lie."""
        residual = model.residual
        blurred = model.predicted[*map(slice, residual.shape)] * (residual != 0)
        size = (min(len(residual), 3), 3, 3)
        coarse = np.sum(ndimage.uniform_filter(residual, size) ** 2, dtype=float)
        excess = coarse - np.sum(self._variance(blurred, band), dtype=float) / math.prod(size)
        share = math.sqrt(max(excess, 0) / (np.sum(blurred**2, dtype=float) or 1))
        return round(min(share, _MOST_MISFIT), 4) if share > _LEAST_MISFIT else 0

    @property
    def plane_halo(self) -> int:
        return self._shape[0] + _PLANE_HALO if len(self._shape) == 3 else 0

    @property
    def default_halo(self) -> int:
        """Enough to hide the seams."""
        radius = max(self._shape[-2:]) // 2
        return _HALO + min(radius, _BRIGHT_RADIUS) if self.plane_halo else 2 * (_HALO + radius)

    @property
    def exact_halo(self) -> int:
        """The reach of all stages. An inverse filter never quite ends, so it is not bit-exact."""
        return max(self.schedule.reach + max(self._shape[-2:]), self.default_halo)

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 190 + math.prod(self._shape) // 8000 + 8 * kind.bands  # A large PSF has a large rim.

    def describe(self) -> list[str]:
        lines = [self.noise.describe()]
        if misfit := max(light.misfit for light in self.lights):
            lines.append(f"the PSF misses {100 * misfit:.2g} % of the light, which counts as noise")
        if self.clipped > _WORTH_A_WORD:
            lines.append(
                f"about {100 * self.clipped:.2g} % of the light in bright places will be clipped "
                f"at {self.top:.0f}. Convert the image to floats to keep it"
            )
        return lines

    def restore_box(
        self, box: Box, nodata: float | None, region: Region, threads: int
    ) -> list[Tile]:
        cores = [box[plane].crop(*region.core) for plane in region.planes]
        known = np.array([~core.unknown(nodata) for core in cores])
        restored = np.array([core.pixels for core in cores])
        for band, light in enumerate(self.lights):
            if light.scale and known[:, band].any():
                sharp = self._solved(box, nodata, band, region, threads).sharp
                for own, mask, plane in zip(restored, known, region.planes, strict=True):
                    values = sharp[plane][region.core][mask[band]] * np.float64(light.scale)
                    values = np.maximum(values + light.floor, -np.inf if light.is_signed else 0)
                    zeros = np.zeros(len(values), own.dtype)
                    own[band][mask[band]] = add_change(zeros, values, nodata)
        solved = bool(known.any())
        return [Tile(own, core.flags, solved) for own, core in zip(restored, cores, strict=True)]

    def _variance(self, values: np.ndarray, band: int) -> np.ndarray:
        light, noise = self.lights[band], self.noise.band(band)
        rows = values.reshape(1, -1, values.shape[-1])
        relative = relative_variance(noise, rows, [light.floor], [light.scale])
        sigma = noise.band_sigmas[0] * self.strength / light.scale
        least = max(light.sigma / 10, _LEAST_SIGMA, light.sigma * (sigma < light.sigma / 2))
        return np.maximum(relative.reshape(values.shape) * sigma**2, least**2)

    def _solved(
        self, box: Box, nodata: float | None, band: int, region: Region, threads: int
    ) -> Lit:
        light, stages = self.lights[band], self.schedule.stages
        data = np.empty((len(box), *box[0].pixels.shape[1:]), np.float32)
        for plane, tile in zip(data, box, strict=True):
            values = tile.band(band).floats(nodata)[0]
            plane[...] = ((values - np.float64(light.floor)) / light.scale).clip(-1e6, 1e6)
        saturated = np.array([tile.pixels[band] == self.top for tile in box])
        psf = np.array(self._kernel, ndmin=3)
        model = Lit(data, saturated, psf, light, lambda x: self._variance(x, band), region, stages)
        del data, saturated
        model.refit(solve(model, stages, self.schedule.prior, threads))
        model.keep_light()
        return model


@once
def _means(sample: Sequence[Tile], kind: ImageKind, band: int) -> np.ndarray:
    """Return a band's means of 4×4 pixels, which noise hardly moves."""
    parts = [np.empty(0)]
    for tile in sample:
        rows, columns = (size // 4 for size in tile.pixels.shape[1:])
        plane = tile.band(band).floats(kind.nodata)[0, : 4 * rows, : 4 * columns]
        parts.append(plane.reshape(rows, 4, columns, 4).mean(axis=(1, 3), dtype=float).ravel())
    means = np.concatenate(parts)
    return means[np.isfinite(means)]


def _light(
    means: np.ndarray, kind: ImageKind, noise: NoiseModel, band: int, strength: float
) -> Light:
    if not means.size:
        return Light(0, 0, 0)
    darkest, dark, middle, bright = np.quantile(means, _LEVELS).tolist()
    intensities, sigmas = noise.by_intensity(band)
    dark_sigma = float(np.interp(darkest, intensities, sigmas))
    is_signed = darkest < -_NEGATIVE_SIGMAS * dark_sigma - _NEGATIVE_SHARE * abs(bright)
    # A dark field has a background, at which its darkest places pile up. Elsewhere, blur has
    # filled dark lines that may go down to 0.
    is_dark = not is_signed and middle - darkest < _DARK_FIELD * (bright - darkest)
    floor = darkest if is_signed else max(darkest - 2 * (dark - darkest), 0)
    sigma = float(np.interp(middle, intensities, sigmas))
    scale = max(bright - floor, (means.max() - floor) / _BRIGHTEST, 2 * sigma)
    sigma = max(sigma * strength, rounding_sigma(kind))
    sigma = max(sigma / (scale or 1), _LEAST_SIGMA)
    return Light(floor, float(scale), float(sigma), 0, bool(is_signed), bool(is_dark))
