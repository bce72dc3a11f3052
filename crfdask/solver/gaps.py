"""Tell gaps that can be filled from collars and holes that cannot, and measure them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def _opened(mask: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Return the union of all rectangles of this size that fit in the mask."""
    fits = ndimage.minimum_filter(mask, size, mode="constant")
    if not fits.any():
        return fits
    return ndimage.maximum_filter(fits, size, mode="constant", origin=[n % 2 - 1 for n in size])


def wide_holes(unknown: np.ndarray, max_gap: int) -> np.ndarray:
    """Return the unknown pixels in holes that are wider than ``max_gap`` in both directions."""
    if min(unknown.shape) <= max_gap:
        return np.zeros_like(unknown)
    return _opened(unknown, (max_gap + 1, max_gap + 1))


def collar_length(max_gap: int) -> int:
    """Return how far a collar must run along the image's edge to count as one."""
    return 2 * max_gap


def too_far_to_fill(unknown: np.ndarray, max_gap: int, has_collar: bool) -> np.ndarray:
    """Return the unknown pixels of a plane that lie in wide holes or in a collar.

    A collar thins to nothing where the scene nears the image's edge, and there it looks like a
    dead row. So a thin run along the edge counts as collar only in an image known to have one.
    """
    left = wide_holes(unknown, max_gap)
    least_depth = 1 if has_collar else max_gap // 4 + 1
    for turns in range(4):
        rim = np.rot90(unknown, turns)[:max_gap]
        from_edge = np.logical_and.accumulate(rim, axis=0)
        runs = _opened(from_edge, (1, collar_length(max_gap)))
        if len(runs) >= least_depth:
            np.rot90(left, turns)[:max_gap] |= runs & runs[least_depth - 1]
    return left


def gap_depths(unknown: np.ndarray, fillable: np.ndarray) -> np.ndarray:
    """Return the distance of each fillable pixel of a plane from the nearest known one."""
    if unknown.all() or not fillable.any():
        return np.empty(0)
    return ndimage.distance_transform_edt(unknown)[fillable]
