"""Find the scratches that a camera or a scanner draws along the film. Here they run down.

One is too faint to see in any row, so rows are summed. It is thinner than the picture's lines, has
the same scene on both sides, and keeps its height whatever it crosses.
"""

import numpy as np
from scipy import ndimage

from crfdask.solver.operations.dust.specks import local_grain, median_along

_LENGTH, _SHORT, _LONG = 31, 13, 91
_SIDE, _COMPANY, _FOLLOWED = 5, 24, 48
REACH = _LONG // 2 + _FOLLOWED + 24
_BATCH = 2048
_MOST_PER_ROW = 2.5  # Sigmas of the grain that one row may add, so that a speck makes no line.
_CREST_ERRORS, _CREST_NEARBY = 4, 0.4  # Standard errors over `_LENGTH`, and sigmas over `_SHORT`.
_FAINT_ODDS = -2.5  # The log-odds down to which a sure scratch is followed.
_EDGE = 0.25  # The share of its height down to which a scratch is mended to each side.
# As for specks.
WEIGHTS: tuple[float, ...] = (-1.35, -0.45, 2.04, 1.21, -0.65, -0.28, 2.69, -0.84)
WEIGHTS += (-0.33, -0.37, -0.41, -0.42, -0.34, 0.13, 0.28, -0.23)


def ridges(plane: np.ndarray) -> np.ndarray:
    """Return how far each pixel stands above its row."""
    return plane - median_along(plane, 7, 1)


def heights(plane: np.ndarray) -> np.ndarray:
    """Return what a scratch through each pixel would have added to it."""
    return median_along(ridges(plane), _SHORT, 0)


def _mean_down(plane: np.ndarray, size: int) -> np.ndarray:
    return ndimage.correlate1d(plane, np.full(size, 1 / size), axis=0, mode="mirror")


def candidates(light: np.ndarray, busy: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and columns of the crests of bright lines, and their signs."""
    ridge = ridges(light)
    grain = local_grain(np.diff(ridge, axis=0, append=ridge[-1:]) / 1.4)
    clipped = np.clip(ridge / grain, -_MOST_PER_ROW, _MOST_PER_ROW)
    along = _mean_down(clipped, _LENGTH)
    is_crest = (along > _CREST_ERRORS / _LENGTH**0.5) & (
        along == ndimage.maximum_filter1d(along, 3)
    )
    rows, columns = np.nonzero(is_crest & (_mean_down(clipped, _SHORT) > _CREST_NEARBY))
    longer = _mean_down(ndimage.maximum_filter1d(along, 3), _LONG - _LENGTH + 1)
    padded = np.pad(light, ((_LENGTH // 2,) * 2, (_SIDE,) * 2), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (_LENGTH, 2 * _SIDE + 1))
    # The picture's lines come in company: the strongest one on each side, within `_COMPANY`.
    others = np.pad(np.abs(_mean_down(ridge, _LENGTH)), ((0, 0), (_COMPANY,) * 2), "reflect")
    others = ndimage.maximum_filter1d(others, _COMPANY - 3)
    company = np.sort(
        [others[rows, columns + _COMPANY + k * (_COMPANY // 2 + 2)] for k in (-1, 1)], 0
    )
    scales = np.array([grain[rows, columns], *company, *np.full((2, len(rows)), [[5], [busy]])])
    signs = np.ones((len(rows), 16))
    signs[:, 1], signs[:, 2] = along[rows, columns], longer[rows, columns]
    for first in range(0, len(rows), _BATCH):
        batch = slice(first, first + _BATCH)
        signs[batch, 3:] = _signs(windows[rows[batch], columns[batch]], scales[:, batch])
    return rows, columns, signs


def _signs(windows: np.ndarray, scales: np.ndarray) -> np.ndarray:
    drops = np.sort(windows[..., _SIDE, None] - windows, axis=1)
    low, usual, high = (drops[:, _LENGTH * quarter // 4] for quarter in (1, 2, 3))
    left, right = usual[:, _SIDE - 1 :: -1], usual[:, _SIDE + 1 :]
    height = np.maximum((left[:, 1] + right[:, 1]) / 2, 0.2 * scales[0])
    beside = [_SIDE - 2, _SIDE + 2]
    sizes = [
        *scales,
        np.abs(left[:, 2] - right[:, 2]),
        height - np.maximum(left[:, 0], right[:, 0]),
        height - np.minimum(left[:, 0], right[:, 0]),
        np.abs(left[:, 1:] - right[:, 1:]).mean(axis=1),
        np.maximum(np.ptp(left[:, 1:], axis=1), np.ptp(right[:, 1:], axis=1)),
        (high - low)[:, beside].max(axis=1),
        height - drops[:, 2, beside].min(axis=1),
        np.abs(windows[:, _LENGTH // 2, beside[0]] - windows[:, _LENGTH // 2, beside[1]]),
    ]
    return np.log(np.maximum(sizes, 0) / height + 0.1).T


def find_scratches(light: np.ndarray, busy: float, sensitivity: float) -> np.ndarray:
    """Return a mask of the scratches in a picture that spans about 0..255."""
    rows, columns, signs = candidates(light, busy)
    odds = np.full(light.shape, -np.inf, np.float32)
    odds[rows, columns] = np.sum(signs * WEIGHTS, axis=1) + 2 * np.log(sensitivity)
    odds = ndimage.maximum_filter1d(odds, 3)
    is_sure = _mean_down((odds > 0).astype(np.float32), _SHORT) > 0.5
    # What is beyond doubt in one stretch is followed through fainter ones.
    is_line = (
        ndimage.maximum_filter(is_sure, (2 * _FOLLOWED + 1, 3)) & (odds > _FAINT_ODDS) | is_sure
    )
    if not is_line.any():
        return is_line
    height = heights(light)
    return is_line & (height > _EDGE * np.abs(ndimage.maximum_filter1d(height, 3)))
