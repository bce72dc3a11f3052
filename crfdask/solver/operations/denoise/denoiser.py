"""Denoising: every pixel is observed, with noise."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crfdask.kernels.images import blend
from crfdask.solver.bands import Basis
from crfdask.solver.canvas import Canvas, Region
from crfdask.solver.filling import extend_known
from crfdask.solver.loop import solve
from crfdask.solver.noise import NoiseModel, relative_variance, varies_with_intensity
from crfdask.solver.noise.model import WHITE_GRAIN, band_spectra, grain_size
from crfdask.solver.noise.whitening import RADIUS, Whitening, box_mean, filtered, is_white
from crfdask.solver.observation import Target
from crfdask.solver.operations.denoise import brightness
from crfdask.solver.presets import LONGEST_DEFAULT_HALO, Schedule
from crfdask.solver.stage import Stage
from crfdask.solver.tile import ImageKind, Tile, add_change, row_blocks
from crfdask.stored import stored

_LEVEL_RADIUS = 2  # Of the mean that stands in for the clean intensity.
# Noise that varies within a group has heavier tails than its mean variance suggests.
_LEVEL_MARGIN = 0.2
# Above this sigma, what is left of the noise dithers the rounding of integers by itself.
_FEW_COUNTS = 4


@stored("Denoising")
@dataclass(frozen=True)
class Denoiser:
    """The `Restorer`, with all that was measured on the whole image.

    ``whitening`` has an entry for each plane of the basis, or none if the model has no spectra.
    """

    any_tiling_agrees: ClassVar[bool] = True
    schedule: Schedule
    noise: NoiseModel
    basis: Basis
    whitening: tuple[Whitening, ...] = ()

    @property
    def _filter_reach(self) -> int:
        return RADIUS if self.noise.spectra and not is_white(np.array(self.noise.spectra)) else 0

    @property
    def _may_drift(self) -> list[bool]:
        """Whether each band's noise may be skewed enough to shift the mean.

        A bare sigma promises Gaussian noise. Correlated noise is an average, and so near to it.
        """
        measured = bool(self.noise.curves)
        return [measured and grain_size(power) < WHITE_GRAIN for power in band_spectra(self.noise)]

    @property
    def _extension(self) -> int:
        """How far stand-ins are needed beyond the known pixels."""
        return self.schedule.largest_patch - 1 + self._filter_reach

    @property
    def _margin(self) -> int:
        """How far round the core the solver's result is used."""
        rounding = (brightness.CELL - 1) * bool(self.noise.curves)
        return self._filter_reach + brightness.RADIUS * any(self._may_drift) + rounding

    @property
    def exact_halo(self) -> int:
        """The halo with which a tile equals the whole image bit for bit."""
        before = max(self._filter_reach, _LEVEL_RADIUS * varies_with_intensity(self.noise))
        return self._extension + before + self.schedule.reach + self._margin

    @property
    def default_halo(self) -> int:
        """The exact halo, unless the schedule is long."""
        short = self.schedule.reach <= LONGEST_DEFAULT_HALO
        return self.exact_halo if short else LONGEST_DEFAULT_HALO

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        # Only integers are ever rounded in cells, which sorts a copy of one band.
        rounds = np.dtype(kind.dtype).kind != "f" and bool(self.noise.curves)
        return (24 + 4 * varies_with_intensity(self.noise)) * kind.bands + 8 + 8 * rounds

    def describe(self) -> list[str]:
        return [self.noise.describe()]

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        core, unknown = tile.crop(*region.core), tile.unknown(nodata)
        if not self.basis.rotation or unknown[:, *region.core].all():
            return core
        wider = region.widened(self._margin, unknown.shape)
        change, known = self._change(tile, unknown, wider, threads)
        region = region.within(wider)
        restored = core.pixels.copy()
        for band, (scale, drifts) in enumerate(zip(self.basis.scale, self._may_drift, strict=True)):
            if not scale:
                continue
            step, pixels = np.where(known[band], change[band], 0), tile.pixels[band][wider.core]
            if drifts:
                step = brightness.without_drift(step, pixels, scale)
            if pixels.dtype.kind != "f" and self._has_few_counts(band):
                step, scale = brightness.rounded_in_cells(step * scale, region.origin), 1.0
            step, is_known = step[region.core], known[band][region.core]
            for rows in row_blocks(step.shape):
                result = add_change(restored[band, rows], step[rows] * np.float64(scale), nodata)
                np.copyto(restored[band, rows], result, where=is_known[rows])
        return Tile(restored, core.flags, solved=True)

    def _change(
        self, tile: Tile, unknown: np.ndarray, region: Region, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what the solver does to the core's normalised bands, and where it has a say."""
        bands = self.basis.normalise(tile.pixels, unknown)
        known = ~np.isnan(bands)
        extend_known(bands, self._extension)
        level = self._level(bands)
        planes = self.basis.rotate(bands)
        for index, whitening in enumerate(self.whitening):
            planes[index] = filtered(planes[index], whitening.forward)
        noisy = _Noisy(planes, level, known.any(axis=0), region, self.schedule)
        del bands, planes, level
        change = solve(noisy, self.schedule.stages, self.schedule.prior, threads)
        change -= noisy.data
        change = noisy.canvas.inside(change)[:, *region.core]
        del noisy
        for plane, whitening in zip(change, self.whitening, strict=False):
            plane[...] = filtered(np.where(np.isnan(plane), 0, plane), whitening.backward)
        return self.basis.unrotate(change), known[:, *region.core]

    def _level(self, bands: np.ndarray) -> np.ndarray | None:
        """Return the variance of each plane's noise at each pixel, unless it is 1 throughout."""
        if not varies_with_intensity(self.noise):
            return None
        smooth = np.array([box_mean(band, _LEVEL_RADIUS) for band in bands])
        variance = relative_variance(self.noise, smooth, self.basis.offset, self.basis.scale)
        for plane, curve in zip(variance, self.noise.curves, strict=True):
            factors = [factor for _, factor in curve]
            plane *= np.float32(1 + _LEVEL_MARGIN * (1 - min(factors) / (max(factors) or 1)))
        return self.basis.rotate_variance(variance)

    def _has_few_counts(self, band: int) -> bool:
        return bool(self.noise.curves) and self.noise.by_intensity(band)[1].min() < _FEW_COUNTS


class _Noisy:
    """The observation model y = x + noise, on planes whose noise is white.

    Its variance is ``level`` at each pixel, or else 1.
    """

    reach = 0

    def __init__(
        self,
        planes: np.ndarray,
        level: np.ndarray | None,
        known: np.ndarray,
        region: Region,
        schedule: Schedule,
    ) -> None:
        self.canvas = Canvas(planes.shape, region, schedule.stages)
        self.data = self.canvas.pad(planes)
        self.wanted = None if known.all() else known
        self._blended: np.ndarray | None = None
        self._level = None
        if level is not None:
            # With room at the end, so that a view can start at any patch's centre.
            spare = schedule.largest_patch * self.canvas.pitch
            self._level = np.ones(self.data.size + spare, np.float32)
            self.canvas.inside(self._level[:-spare].reshape(self.data.shape))[...] = level

    def start(self) -> np.ndarray:
        return self.data.copy()

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        level = None
        if self._level is not None:
            centre = stage.patch // 2 * (self.canvas.pitch + 1)
            level = self._level[centre : centre + estimate.size].reshape(estimate.shape)
        if index == 0:
            return Target(estimate, stage.variance, level)
        if stage.blend == 0:
            return Target(self.data, stage.variance, level)
        if self._blended is None:
            self._blended = np.empty_like(estimate)
        blend(self._blended.ravel(), self.data.ravel(), estimate.ravel(), np.float32(stage.blend))
        return Target(self._blended, stage.variance, level)
