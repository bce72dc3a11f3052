"""Denoising of radar speckle, on a root of the intensity, where it is nearly Gaussian."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crfdask.solver.crf.presets import Schedule
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile, add_change
from crfdask.solver.noise import NoiseModel
from crfdask.solver.noise.speckle import LOG_SCALES, power_moments
from crfdask.solver.noise.whitening import box_mean, is_white
from crfdask.solver.operations.denoise.denoiser import Denoiser
from crfdask.solver.steps.stack import Box, Solving
from crfdask.stored import as_tuples, stored

# No result is darker than this share of what was observed, or a zero of what is typical.
_DARKEST = 1 / 64
_STRENGTH = 0.93  # The denoiser's margin for a level that varies is more than roots need.


def _is_white(noise: NoiseModel) -> bool:
    return not noise.spectra or is_white(np.array(noise.spectra))


def _root(noise: NoiseModel) -> float:
    """Return the power to take. A logarithm leaves few looks skewed, and a root leaves a level."""
    return max((0.3 if _is_white(noise) else 0.2) / noise.looks**0.5, 0.1)


def noise_of_roots(noise: NoiseModel) -> NoiseModel:
    """Return the noise of the roots, which are about 1 at a band's typical intensity."""
    root = _root(noise)
    bands, knots = len(noise.band_sigmas), 2 ** (root * np.arange(-20.0, 21))
    sigmas = ((_STRENGTH if _is_white(noise) else 1) * power_moments(noise.looks, root)[1],) * bands
    curves = (as_tuples(np.c_[knots, knots]),) * bands
    return NoiseModel(sigmas, curves, noise.spectra, level_range=noise.level_range)


@stored("Despeckling")
@dataclass(frozen=True)
class Despeckler(Solving):
    """The `Restorer`. ``typical`` is the logarithm of each band's usual intensity."""

    any_tiling_agrees: ClassVar[bool] = True
    noise: NoiseModel
    of_roots: Denoiser
    typical: tuple[float, ...]

    @property
    def schedule(self) -> Schedule:
        return self.of_roots.schedule

    @property
    def exact_halo(self) -> int:
        return self.of_roots.exact_halo + 1

    @property
    def default_halo(self) -> int:
        return self.of_roots.default_halo + 1

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        floats = dataclasses.replace(kind, dtype="float32")
        return self.of_roots.bytes_per_pixel(floats) + 9 * kind.bands + 12

    def describe(self) -> list[str]:
        return [self.noise.describe()]

    def restore_box(
        self, box: Box, nodata: float | None, region: Region, threads: int
    ) -> list[Tile]:
        roots = [Tile(as_roots(tile, nodata, self.noise, self.typical)) for tile in box]
        results = self.of_roots.restore_box(roots, None, region, threads)
        return [
            self._from_roots(box[n].crop(*region.core), roots[n].crop(*region.core), result, nodata)
            for n, result in zip(region.planes, results, strict=True)
        ]

    def _from_roots(self, core: Tile, roots: Tile, result: Tile, nodata: float | None) -> Tile:
        form = self.noise.speckle
        if not result.solved:
            return core
        restored = core.pixels.copy()
        root = _root(self.noise)
        bias = power_moments(self.noise.looks, root)[0]
        for band, before in enumerate(roots.pixels):
            known = ~np.isnan(before)
            after = np.maximum(result.pixels[band][known], _DARKEST**root * before[known]) / bias
            logs = (np.log(after, dtype=float) / root + self.typical[band]) * LOG_SCALES[form]
            pixels = restored[band][known]
            values = logs if form == "decibels" else np.exp(logs)
            if pixels.dtype.kind != "f" and form != "decibels":
                values = np.maximum(values, 1)
            restored[band][known] = add_change(pixels, values - pixels, nodata)
        return Tile(restored, core.flags, solved=True)


def typical_logs(sample: Sequence[Tile], kind: ImageKind, noise: NoiseModel) -> tuple[float, ...]:
    """Return the logarithm of each band's usual intensity."""
    some = [tile.crop(slice(None, None, 3), slice(None, None, 3)) for tile in sample]
    logs = np.hstack([_log_intensity(t, kind.nodata, noise).reshape(kind.bands, -1) for t in some])
    known = [band[np.isfinite(band)] for band in logs]
    return tuple(float(np.median(band)) if band.size else 0.0 for band in known)


def _log_intensity(tile: Tile, nodata: float | None, noise: NoiseModel) -> np.ndarray:
    """Return the logarithms of the intensities, with NaN where there is none."""
    values = np.where(tile.unknown(nodata), np.nan, tile.pixels.astype(float))
    if noise.speckle != "decibels":
        values = np.log(np.where(values > 0, values, np.nan))
    elif noise.zero_is_gap:
        values[values == 0] = np.nan
    return values / LOG_SCALES[noise.speckle]


def as_roots(
    tile: Tile, nodata: float | None, noise: NoiseModel, typical: tuple[float, ...]
) -> np.ndarray:
    """Return the roots of the intensities over the typical ones."""
    root, roots = _root(noise), np.empty(tile.pixels.shape, np.float32)
    for band, usual in enumerate(typical):
        logs = (_log_intensity(tile.band(band), nodata, noise)[0] - usual) * root
        roots[band] = np.exp(np.where(np.abs(logs) < 20, logs, np.nan))
        # A lone zero is a dark sample that was rounded. Zeros in company are a gap.
        is_dark = (tile.pixels[band] <= 0) & ~tile.band(band).unknown(nodata)[0]
        if noise.speckle != "decibels" and is_dark.any():
            roots[band][is_dark & (box_mean(is_dark, 1) < 2.5 / 9)] = _DARKEST**root
    return roots
