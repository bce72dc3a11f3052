"""Denoising: every pixel is observed, with noise."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crfdask.solver import blank
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.presets import LONGEST_DEFAULT_HALO, Schedule
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change, row_blocks
from crfdask.solver.noise import NoiseModel, relative_variance, uneven, varies_with_intensity
from crfdask.solver.noise.fields import with_hidden_noise
from crfdask.solver.noise.model import WHITE_GRAIN, band_spectra, grain_size
from crfdask.solver.noise.whitening import RADIUS, Whitening, box_mean, filtered, is_white
from crfdask.solver.operations.denoise import blotches, events, points
from crfdask.solver.operations.denoise.observation import Noisy
from crfdask.solver.steps.stack import Box, Solving, stacked
from crfdask.solver.values import brightness
from crfdask.solver.values.bands import Basis
from crfdask.solver.values.filling import extend_known, mirror_known
from crfdask.stored import stored

_LEVEL_RADIUS = 2  # Of the mean that stands in for the clean intensity.
# Noise that varies within a group has heavier tails than its mean variance suggests.
_LEVEL_MARGIN = 0.2
# Above this sigma, what is left of the noise dithers the rounding of integers by itself.
_FEW_COUNTS = 4


@stored("Denoising")
@dataclass(frozen=True)
class Denoiser(Solving):
    """The `Restorer`, with all that was measured on the whole image.

    ``whitening`` has an entry for each plane of the basis, or none if the model has no spectra.
    So has ``blotch_sigmas``, if the model has blotches.
    """

    any_tiling_agrees: ClassVar[bool] = True
    schedule: Schedule
    noise: NoiseModel
    basis: Basis
    whitening: tuple[Whitening, ...] = ()
    blotch_sigmas: tuple[float, ...] = ()
    mirrors_at_gaps: bool = False
    keeps_points: bool = False
    keeps_events: bool = False
    blanks: str = "none"
    smooths_widely: bool = False

    @property
    def plane_halo(self) -> int:
        return self.schedule.plane_reach + self.keeps_events

    @functools.cached_property
    def _assumed(self) -> NoiseModel:
        return with_hidden_noise(self.noise)

    @property
    def _filter_reach(self) -> int:
        spectra = self._assumed.spectra
        return RADIUS if spectra and not is_white(np.array(spectra)) else 0

    @property
    def _has_level(self) -> bool:
        return varies_with_intensity(self._assumed) or bool(self.noise.level_range)

    @property
    def _may_drift(self) -> list[bool]:
        """Whether each band's noise may be skewed enough to shift the mean.

        A bare sigma promises Gaussian noise. Correlated noise is an average, and so near to it.
        """
        measured = bool(self.noise.curves) and not self.noise.hidden
        return [measured and grain_size(power) < WHITE_GRAIN for power in band_spectra(self.noise)]

    @property
    def of_blanks(self) -> blank.Noise:
        """What a blank area is compared with."""
        keeps_points = self.keeps_points and any(self._may_drift)
        return blank.Noise(
            self._assumed, self.basis, self.blanks, True, keeps_points, self.smooths_widely
        )

    @property
    def _extension(self) -> int:
        """How far stand-ins are needed beyond the known pixels."""
        return self.schedule.largest_patch - 1 + self._filter_reach

    @property
    def _margin(self) -> int:
        """How far round the core the solver's result is used."""
        rounding = (brightness.CELL - 1) * bool(self.noise.curves)
        kept = brightness.RADIUS + points.REACH * self.keeps_points
        filters = self._filter_reach + events.REACH * self.keeps_events
        return filters + kept * any(self._may_drift) + rounding

    @property
    def exact_halo(self) -> int:
        """The halo with which a tile equals the whole image bit for bit."""
        of_blanks = blank.REACH + self.schedule.reach + self._margin
        return max(self._solver_halo, of_blanks * (self.blanks != "none"))

    @property
    def _solver_halo(self) -> int:
        before = max(
            self._filter_reach + blotches.REACH * bool(self.blotch_sigmas),
            _LEVEL_RADIUS * self._has_level,
            uneven.REACH * bool(self.noise.level_range),
        )
        return self._extension + before + self.schedule.reach + self._margin

    @property
    def default_halo(self) -> int:
        """The exact halo, unless the schedule is long."""
        short = self.schedule.reach <= LONGEST_DEFAULT_HALO or len(self.schedule.stages) <= 3
        return self.exact_halo if short else LONGEST_DEFAULT_HALO

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        # Only integers are ever rounded in cells, which sorts a copy of one band.
        rounds = np.dtype(kind.dtype).kind != "f" and bool(self.noise.curves)
        return (
            (24 + 4 * self._has_level + 4 * bool(self.blotch_sigmas)) * kind.bands + 8 + 8 * rounds
        )

    def describe(self) -> list[str]:
        return [self.noise.describe()]

    def gap_value(self, nodata: float | None) -> float | None:
        """Return the value of unknown pixels: the image's own, or zeros that were found as gaps."""
        return 0 if nodata is None and self.noise.zero_is_gap else nodata

    def restore_box(
        self, box: Box, nodata: float | None, region: Region, threads: int
    ) -> list[Tile]:
        nodata = self.gap_value(nodata)
        cores = [box[plane].crop(*region.core) for plane in region.planes]
        if not self.basis.rotation or all(core.unknown(nodata).all() for core in cores):
            return cores
        if self.blanks == "none":
            return self._solved(box, nodata, region, threads)

        def solved(tile: Tile, part: Region, wanted: np.ndarray | None) -> Tile:
            return self._solved([tile], nodata, part, threads, wanted)[0]

        noise = self.of_blanks
        return [blank.restore_sparingly(box[0], nodata, region, noise, solved, self._solver_halo)]

    def _solved(
        self,
        box: Box,
        nodata: float | None,
        region: Region,
        threads: int,
        wanted: np.ndarray | None = None,
    ) -> list[Tile]:
        wider = region.widened(self._margin, box[0].pixels.shape)
        return [
            self._changed(box[plane].crop(*wider.core), *found, nodata, region.within(wider))
            for plane, found in zip(
                region.planes, self._changes(box, nodata, wider, threads, wanted), strict=True
            )
        ]

    def _changed(
        self,
        tile: Tile,
        change: np.ndarray,
        known: np.ndarray,
        nodata: float | None,
        region: Region,
    ) -> Tile:
        core = tile.crop(*region.core)
        restored = core.pixels.copy()
        for band, (scale, drifts) in enumerate(zip(self.basis.scale, self._may_drift, strict=True)):
            if not scale:
                continue
            step, pixels = np.where(known[band], change[band], 0), tile.pixels[band]
            if drifts and self.keeps_points:
                self._keep_points(step, tile.band(band), known[band], band)
            if drifts:
                step = brightness.without_drift(step, pixels, scale)
            if pixels.dtype.kind != "f" and self._has_few_counts(band):
                step, scale = brightness.rounded_in_cells(step * scale, region.origin), 1.0
            step, is_known = step[region.core], known[band][region.core]
            for rows in row_blocks(step.shape):
                result = add_change(restored[band, rows], step[rows] * np.float64(scale), nodata)
                np.copyto(restored[band, rows], result, where=is_known[rows])
        return Tile(restored, core.flags, solved=True)

    def _changes(
        self,
        box: Box,
        nodata: float | None,
        region: Region,
        threads: int,
        wanted: np.ndarray | None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield what the solver does to each core's normalised bands, and where it has a say."""
        planes, levels, known, coarse = zip(
            *(self.whitened(tile, nodata, region, threads) for tile in box), strict=True
        )
        level = stacked(levels) if self._has_level else None
        anywhere = np.array([mask.any(axis=0) for mask in known])
        noisy = Noisy(
            stacked(planes),
            level,
            anywhere if wanted is None else anywhere & wanted,
            region.deepened(self.keeps_events, len(box)),
            self.schedule,
        )
        del planes, levels, level, anywhere
        change = solve(noisy, self.schedule.stages, self.schedule.prior, threads)
        if self.keeps_events:
            self._keep_events(noisy, change, region)
        change -= noisy.data
        changes = noisy.canvas.inside(change)[..., *region.core]
        del noisy
        for number in region.planes:
            change = changes[:, number]
            for plane, whitening in zip(change, self.whitening, strict=False):
                plane[...] = filtered(np.where(np.isnan(plane), 0, plane), whitening.backward)
            if coarse[number] is not None:
                change += coarse[number][:, *region.core]
            yield self.basis.unrotate(change), known[number][:, *region.core]

    def _keep_events(self, noisy: Noisy, result: np.ndarray, region: Region) -> None:
        data, result = (noisy.canvas.inside(a)[..., *region.core] for a in (noisy.data, result))
        level = None if noisy.level is None else noisy.canvas.inside(noisy.level)[..., *region.core]
        for band, planes in enumerate(result):
            own = None if level is None else level[band]
            events.keep_events(data[band], planes, own, region.planes)

    def whitened(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> tuple:
        """Return planes with white noise, its level, the known pixels, and the coarse change."""
        bands = self.basis.normalise(tile.pixels, tile.unknown(nodata))
        known = ~np.isnan(bands)
        factors = self._local_factors(bands, region.origin)
        (mirror_known if self.mirrors_at_gaps else extend_known)(bands, self._extension)
        level = self._level(bands, factors)
        del factors
        planes, coarse = self.basis.rotate(bands), None
        if self.blotch_sigmas:
            coarse = blotches.remove_blotches(planes, self.blotch_sigmas, region.origin, threads)
            planes += coarse
        for index, whitening in enumerate(self.whitening):
            planes[index] = filtered(planes[index], whitening.forward)
        return planes, level, known, coarse

    def _local_factors(self, bands: np.ndarray, origin: tuple[int, int]) -> dict[int, np.ndarray]:
        """Return, by band, the factor by which its place changes each pixel's variance."""
        return {
            band: uneven.local_variance(
                self.noise.band(band), bands[band] * np.float32(scale / sigma), offset, origin
            )
            for band, (sigma, offset, scale) in enumerate(
                zip(self.noise.band_sigmas, self.basis.offset, self.basis.scale, strict=True)
            )
            if scale and self.noise.level_range
        }

    def _level(self, bands: np.ndarray, local: dict[int, np.ndarray]) -> np.ndarray | None:
        """Return the variance of each plane's noise at each pixel, unless it is 1 throughout."""
        if not self._has_level:
            return None
        smooth = np.array([box_mean(band, _LEVEL_RADIUS) for band in bands])
        variance = relative_variance(self._assumed, smooth, self.basis.offset, self.basis.scale)
        for plane, curve in zip(variance, self._assumed.curves, strict=False):
            factors = [factor for _, factor in curve]
            plane *= np.float32(1 + _LEVEL_MARGIN * (1 - min(factors) / (max(factors) or 1)))
        for band, factor in local.items():
            variance[band] *= factor
        return self.basis.rotate_variance(variance)

    def _keep_points(self, step: np.ndarray, tile: Tile, known: np.ndarray, band: int) -> None:
        offset, scale = self.basis.offset[band : band + 1], self.basis.scale[band : band + 1]
        noisy = Basis(offset, scale, ()).normalise(tile.pixels, ~known[None])
        noise = self.noise.band(band)
        points.keep_points(
            step, noisy[0], lambda light: relative_variance(noise, light[None], offset, scale)[0]
        )

    def _has_few_counts(self, band: int) -> bool:
        return bool(self.noise.curves) and self.noise.by_intensity(band)[1].min() < _FEW_COUNTS
