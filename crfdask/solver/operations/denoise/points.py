"""Keep the flux of dim point sources.

A faint, lone point has no look-alikes in its search window, so its group takes it for noise. Where
the data show one beyond doubt, what the solver took from it is given back.
"""

from collections.abc import Callable

import numpy as np

from crfdask.solver.noise.whitening import filtered

_RADIUS = 7
REACH = 2 * _RADIUS + 1
_WIDTH = 1.4
_LEAST_SCORE = 4.3
_FILTER_NORM = 0.156  # Of the difference of the two Gaussians.
_BATCH = 256
_DOWN, _ACROSS = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]
_DISTANCE = np.hypot(_DOWN, _ACROSS)
_PROFILE = np.exp(-(_DISTANCE**2) / (2 * _WIDTH**2))
_RING = (_DISTANCE > 4.5) & (_DISTANCE <= _RADIUS)
# Wider than the profile, so that the flux comes out right for points of other widths too.
_APERTURE = np.sqrt(_PROFILE) - _RING * (np.sqrt(_PROFILE).sum() / _RING.sum())
_NORM = (_PROFILE * _APERTURE).sum()
_MOST_CLUTTER = 0.07  # The spread of the ring round a point, as a share of its height.


def _gaussian(plane: np.ndarray, width: float) -> np.ndarray:
    taps = np.exp(-(np.arange(_RADIUS + 1) ** 2) / (2 * width**2))[None]
    taps[0, 0] /= 2
    taps /= 4 * taps.sum()
    return filtered(filtered(plane, taps), taps.T)


def keep_points(
    change: np.ndarray, noisy: np.ndarray, variance: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Mend in place the change to one band, in units in which light has this ``variance``."""
    noisy[np.isnan(noisy)] = 0
    rows, columns = _peaks(noisy, variance)
    heights, width = np.zeros(len(rows)), noisy.shape[1]
    centres, near = rows * width + columns, (_DOWN * width + _ACROSS).ravel()
    for batch in (slice(first, first + _BATCH) for first in range(0, len(rows), _BATCH)):
        data, step = (np.take(one, centres[batch, None] + near) for one in (noisy, change))
        height, lost = ((part * _APERTURE.ravel()).sum(axis=1) / _NORM for part in (data, -step))
        clutter = np.compress(_RING.ravel(), data + step, axis=1).std(axis=1, dtype=float)
        heights[batch] = np.where(clutter < _MOST_CLUTTER * height, lost, 0)
    kept = heights != 0
    for row, column, height in zip(rows[kept], columns[kept], heights[kept], strict=True):
        change[row + _DOWN, column + _ACROSS] += height * _PROFILE


def _peaks(
    noisy: np.ndarray, variance: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the clear peaks."""
    light = _gaussian(noisy, 2.5 * _WIDTH)
    score = _gaussian(noisy, _WIDTH) - light
    light += score / 2  # Few photons have a long tail, so a peak's own light counts in part.
    is_clear = score > np.float32(_LEAST_SCORE * _FILTER_NORM) * np.sqrt(variance(light))
    inner = is_clear[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]
    rows, columns = np.add(np.divmod(np.flatnonzero(inner), max(inner.shape[1], 1)), _RADIUS)
    for down, across in np.ndindex(3, 3):
        is_top = score[rows, columns] >= score[rows + down - 1, columns + across - 1]
        rows, columns = rows[is_top], columns[is_top]
    return rows, columns
