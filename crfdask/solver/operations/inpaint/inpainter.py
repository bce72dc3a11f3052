"""Inpainting: some pixels are observed, with or without noise, and the rest are unknown."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import ndimage

from crfdask.kernels.images import extrapolate, put_back
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.presets import LONGEST_DEFAULT_HALO, Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import (
    FILLED,
    MISSING,
    NODATA,
    ImageKind,
    Tile,
    add_change,
    holds_value,
)
from crfdask.solver.noise import NoiseModel
from crfdask.solver.operations.inpaint import borrowing
from crfdask.solver.operations.inpaint.gaps import distinct_masks, flag_missing, too_far_to_fill
from crfdask.solver.steps.stack import Box, Solving, stacked
from crfdask.solver.values.filling import smooth_fill, smooth_fill_reach
from crfdask.solver.values.grey_level import Units
from crfdask.stored import stored

_LONGEST_PLANE_HALO = 5


@stored("Inpainting")
@dataclass(frozen=True)
class Inpainter(Solving):
    """The `Restorer`, with all that was measured on the whole image."""

    any_tiling_agrees: ClassVar[bool] = False
    schedule: Schedule
    units: Units
    missing_value: float | str | None
    max_gap: int
    has_collar: bool
    sampled_share: float
    borrows: bool = False

    @property
    def plane_halo(self) -> int:
        """A long schedule's influence fades along a stack as it does within a plane."""
        return min(self.schedule.plane_reach, _LONGEST_PLANE_HALO) + borrowing.PLANES * self.borrows

    @property
    def noise(self) -> NoiseModel:
        """The noise on the observed pixels."""
        return self.units.noise

    @property
    def exact_halo(self) -> int:
        """The halo with which a tile equals the whole image bit for bit."""
        start = max(smooth_fill_reach(self._levels), self.max_gap) + borrowing.REACH * self.borrows
        return self.schedule.reach + self.schedule.largest_patch + start

    @property
    def default_halo(self) -> int:
        """Enough for every tile to agree on which pixels to fill, and to hide the seams."""
        return max(LONGEST_DEFAULT_HALO, 2 * self.max_gap)

    @property
    def _levels(self) -> int:
        return min(math.ceil(math.log2(self.max_gap + 1)), 16)

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        return 44 * kind.bands + 8

    def describe(self) -> list[str]:
        # The share lets an inverted mask be noticed.
        missing = f"about {100 * self.sampled_share:.3g} % of the pixels are missing"
        return [missing, self.noise.describe()] if self.noise.sigma else [missing]

    def restore_box(
        self, box: Box, nodata: float | None, region: Region, threads: int
    ) -> list[Tile]:
        box = [flag_missing(tile, self.missing_value, nodata) for tile in box]
        masks = zip(*(distinct_masks(tile, nodata) for tile in box), strict=True)
        missing, unknown = (stacked(np.broadcast_arrays(*planes)) for planes in masks)
        fillable = missing.copy()
        for place in np.ndindex(*fillable.shape[:2]):
            if fillable[place].any():
                fillable[place] &= ~too_far_to_fill(unknown[place], self.max_gap, self.has_collar)
        if self.borrows:
            fillable |= missing & borrowing.has_a_lender(unknown)
        wanted = np.logical_or.reduce(fillable | ~unknown if self.units.sigma else fillable)
        cores = [box[plane].crop(*region.core) for plane in region.planes]
        core = slice(region.planes.start, region.planes.stop), *region.core
        if unknown.all() or not wanted[core].any():
            none = np.zeros((), bool)
            return [_with_result(c, c.pixels.copy(), none, nodata, solved=False) for c in cores]
        basis, shape = self.units.basis, box[0].pixels.shape
        bands = stacked(
            [
                basis.normalise(t.pixels, np.broadcast_to(unknown[:, n], shape))
                for n, t in enumerate(box)
            ]
        )
        observation = _Gappy(
            bands, self._first_guess(bands, fillable, region), wanted, region, self
        )
        planes = solve(observation, self.schedule.stages, self.schedule.prior, threads)
        planes = observation.canvas.inside(planes)[:, *core]
        del observation
        estimate, data = basis.unrotate(planes), bands[:, *core]
        filled, results = fillable[:, *core] & np.isfinite(estimate), []
        for n, tile in enumerate(cores):
            pixels = self._in_image_units(
                tile.pixels, data[:, n], estimate[:, n], filled[:, n], nodata
            )
            results.append(_with_result(tile, pixels, filled[:, n], nodata, solved=True))
        return results

    def _first_guess(self, bands: np.ndarray, fillable: np.ndarray, region: Region) -> np.ndarray:
        guess = np.empty_like(bands)
        for band, plane in np.ndindex(*bands.shape[:2]):
            own = bands[band, plane]
            if self.borrows and np.isnan(own).any():
                lent = borrowing.borrowed(bands[band], plane)
                lent += np.nan_to_num(smooth_fill(own - lent, region.origin, 3))
                own = np.where(np.isnan(own), lent, own)
            guess[band, plane] = smooth_fill(own, region.origin, self._levels)
        if len(guess) > 1:
            # A band that is absent where others are known must not hide them from the rotation.
            guess[np.isnan(guess) & ~np.isnan(guess).all(axis=0)] = 0
        relevant = (fillable | ~np.isnan(bands)).any(axis=0)
        if not relevant.all():
            side = 2 * self.schedule.largest_patch - 1
            guess[:, ~ndimage.maximum_filter(relevant, (1, side, side), mode="constant")] = np.nan
        return guess

    def _in_image_units(
        self,
        pixels: np.ndarray,
        data: np.ndarray,
        estimate: np.ndarray,
        filled: np.ndarray,
        nodata: float | None,
    ) -> np.ndarray:
        out, basis = pixels.copy(), self.units.basis
        for band, plane in enumerate(out):
            scale, touched = np.float64(basis.scale[band]), filled[band]
            # Filled pixels are measured from the offset, so what they held has no effect.
            base = np.array(basis.offset[band]).astype(plane.dtype)
            change = estimate[band][touched] * scale + (basis.offset[band] - float(base))
            plane[touched] = add_change(np.full(change.shape, base), change, nodata)
            if self.units.sigma and self.noise.band_sigmas[band]:
                seen = ~np.isnan(data[band])
                change = (estimate[band] - data[band])[seen] * scale
                plane[seen] = add_change(plane[seen], change, nodata)
                touched = touched | seen
            if isinstance(self.missing_value, int | float):
                values = plane[touched]
                plane[touched] = add_change(values, np.zeros(values.shape), self.missing_value)
        return out


def _with_result(
    core: Tile, pixels: np.ndarray, filled: np.ndarray, nodata: float | None, solved: bool
) -> Tile:
    """Flag what was filled, and make what was not the image's nodata value."""
    if core.flags is None:
        return Tile(pixels, None, solved)
    flags = np.where(filled, core.flags & ~np.uint8(MISSING | NODATA) | FILLED, core.flags)
    result = Tile(pixels, flags.astype(np.uint8), solved)
    if nodata is not None and holds_value(marker := _cast(nodata, pixels.dtype), nodata):
        pixels[result.flagged(MISSING) & np.isfinite(pixels)] = marker
    return result


def _cast(value: float, dtype: np.dtype) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array(value).astype(dtype)


class _Gappy:
    """The observation model y = Hx + noise, where H keeps some pixels and drops the rest."""

    reach = 0

    def __init__(
        self,
        bands: np.ndarray,
        guess: np.ndarray,
        wanted: np.ndarray,
        region: Region,
        job: Inpainter,
    ) -> None:
        self.canvas = Canvas(bands.shape, region, job.schedule.stages)
        self.wanted = None if wanted.all() else wanted
        self._units = job.units
        absent = np.isnan(bands)
        # With one mask for all bands, the data can be put back without undoing the rotation.
        self._one_mask = bool((absent == absent[:1]).all())
        self._data = self.canvas.pad(job.units.basis.rotate(bands) if self._one_mask else bands)
        self._previous = self.canvas.pad(job.units.basis.rotate(guess))
        self._level = job.units.relative_variance(guess, self.canvas)

    def start(self) -> np.ndarray:
        return self._previous.copy()

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        extrapolate(estimate.ravel(), self._previous.ravel(), np.float32(stage.momentum))
        noise = stage.noise_factor * self._units.sigma**2
        variance, seen_variance = stage.variance + noise, stage.variance + noise * self._level
        # Without noise the observed pixels go back whole.
        share = stage.blend * self._units.sigma**2 / (stage.variance + self._units.sigma**2)
        if stage.gap_variance is None:
            self._put_back(estimate, estimate, share)
            level = np.asarray(seen_variance / variance) if noise and self._level.ndim else None
            return Target(estimate, variance, level=level)
        target = np.empty_like(estimate)
        self._put_back(target, estimate, share)
        if not self._units.sigma:
            estimate[...] = target
        gap_variance = stage.gap_variance + noise
        precision = np.where(np.isnan(self._data), np.float32(1 / gap_variance), 1 / seen_variance)
        precision = precision.astype(np.float32, copy=False)
        if not self._one_mask:
            precision = self._units.basis.rotate_variance(precision)
        return Target(target, variance, pixel_variance=np.reciprocal(precision, out=precision))

    def _put_back(self, out: np.ndarray, estimate: np.ndarray, share: float) -> None:
        if self._one_mask:
            put_back(out.ravel(), estimate.ravel(), self._data.ravel(), np.float32(share))
            return
        bands = self._units.basis.unrotate(estimate).copy()
        put_back(bands.ravel(), bands.ravel(), self._data.ravel(), np.float32(share))
        out[...] = self._units.basis.rotate(bands)
