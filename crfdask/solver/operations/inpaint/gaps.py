"""Tell gaps that can be filled from collars and holes that cannot, and measure them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from crfdask.solver.image.tile import MISSING, Tile, holds_value

_COARSE_SIDE = 8  # Points along a rectangle's side in a first look, which mostly rules it out.


def _opened(mask: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Return the union of all rectangles of this size that fit in the mask."""
    steps = [max(side // _COARSE_SIDE, 1) for side in size]
    coarse = mask[:: steps[0], :: steps[1]]
    if not ndimage.minimum_filter(coarse, np.floor_divide(size, steps), mode="constant").any():
        return np.zeros_like(mask)
    fits = ndimage.minimum_filter(mask, size, mode="constant")
    return ndimage.maximum_filter(fits, size, mode="constant", origin=[n % 2 - 1 for n in size])


def too_far_to_fill(unknown: np.ndarray, max_gap: int, has_collar: bool) -> np.ndarray:
    """Return the pixels of a plane in holes that are wider than ``max_gap`` both ways.

    A collar is such a hole that goes on beyond the image's edge. Where it thins it looks like a
    dead row, so only in an image known to have a collar does the outside count as unknown.
    """
    side = max_gap + 1
    if min(unknown.shape) < side:
        return np.zeros_like(unknown)
    if not has_collar:
        return _opened(unknown, (side, side))
    framed = np.pad(unknown, side, constant_values=True)
    return _opened(framed, (side, side))[side:-side, side:-side]


def shows_collar(unknown: np.ndarray, max_gap: int) -> bool:
    """Tell whether a piece of the image has a strip along its edge too thick to be a stripe."""
    depth, length = max_gap // 3 + 1, max_gap + 1
    rims = (np.rot90(unknown, turns)[:depth] for turns in range(4))
    return any(
        len(rim) == depth and length <= rim.shape[1] and _opened(rim, (depth, length)).any()
        for rim in rims
    )


def gap_depths(unknown: np.ndarray, fillable: np.ndarray) -> np.ndarray:
    """Return the distance of each fillable pixel of a plane from the nearest known one."""
    if unknown.all() or not fillable.any():
        return np.empty(0)
    return ndimage.distance_transform_edt(unknown)[fillable]


def share_deeper(gaps: Sequence[tuple[np.ndarray, np.ndarray]], depth: float) -> float:
    """Return quickly no less than the share of all their `gap_depths` that exceed a depth."""
    side = 2 * int(depth / math.sqrt(2)) + 1
    deep = sum(np.count_nonzero(ndimage.minimum_filter(u, side) & f) for u, f in gaps)
    return deep / max(sum(np.count_nonzero(f) for u, f in gaps if not u.all()), 1)


def flag_missing(tile: Tile, value: float | str | None, nodata: float | None) -> Tile:
    if value is None:
        return tile
    missing = tile.unknown(nodata) if isinstance(value, str) else holds_value(tile.pixels, value)
    bits = missing * np.uint8(MISSING)
    return Tile(tile.pixels, bits if tile.flags is None else bits | tile.flags)


def distinct_masks(tile: Tile, nodata: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the missing and the unknown pixels: one plane of each if all bands agree."""
    missing, unknown = tile.flagged(MISSING), tile.unknown(nodata)
    if (missing == missing[:1]).all() and (unknown == unknown[:1]).all():
        return missing[:1], unknown[:1]
    return missing, unknown
