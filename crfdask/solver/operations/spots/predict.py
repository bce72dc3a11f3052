"""Predict pixels from their neighbours, by a Gaussian fitted to the small patches round each.

This is the patch prior at its smallest. It follows edges and texture, where a median cannot.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SPAN = 5
REACH = _SPAN + 1
_BATCH = 96  # So that the patches stay in the cache.
_DOWN, _ACROSS = (axis.ravel() for axis in np.mgrid[-_SPAN : _SPAN + 1, -_SPAN : _SPAN + 1])
# Patches that hold the pixel itself must not vouch for it.
_WEIGHTS = np.exp(-(_DOWN**2 + _ACROSS**2) / 32) * (np.maximum(abs(_DOWN), abs(_ACROSS)) > 1)
_WEIGHTS /= _WEIGHTS.sum()
# Added to the patches' variances, so that flat places and hard edges can be solved: in variances
# of the noise, and as a share of the pixel's own.
_RIDGE, _RIDGE_PER_DETAIL = 0.2, 1e-4
# Factors on the variance that the fit leaves. A usual strangeness of 8 makes them add up to 1.
_LEAST_ERROR, _ERROR_PER_STRANGENESS = 0.4, 0.08
_ORDER = [divmod(place, 3) for place in (0, 1, 2, 3, 5, 6, 7, 8, 4)]


def depends_on(mask: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Tell whether the predictions of some pixels read any of a mask. None reads its own pixel."""
    windows = sliding_window_view(np.pad(mask, REACH, "reflect"), (2 * REACH + 1,) * 2)
    near = windows[rows, columns]
    near[:, REACH, REACH] = False
    return np.asarray(near.any(axis=(1, 2)))


def predict(
    plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the likely values of some pixels and their spread, or NaN beside unknown ones."""
    windows = sliding_window_view(np.pad(plane, REACH, "reflect"), (2 * REACH + 1,) * 2)
    values, spreads = np.empty((2, len(rows)))
    for first in range(0, len(rows), _BATCH):
        batch = slice(first, first + _BATCH)
        near = np.divide(windows[rows[batch], columns[batch]], sigma, dtype=float)
        squares = np.empty((len(near), 9, 2 * _SPAN + 1, 2 * _SPAN + 1))
        for place, (y, x) in enumerate(_ORDER):
            squares[:, place] = near[:, y : y + 2 * _SPAN + 1, x : x + 2 * _SPAN + 1]
        patches = squares.reshape(len(near), 9, -1)
        means = patches[:, :8].sum(axis=1) / 8
        patches -= means[:, None]
        own = patches[:, :8, len(_DOWN) // 2].copy()
        if np.isnan(near).any():
            patches[np.isnan(patches)] = 0
        moments = (patches * _WEIGHTS) @ patches.swapaxes(1, 2)
        system = moments[:, :8, :8] + (_RIDGE + _RIDGE_PER_DETAIL * moments[:, 8:, 8:]) * np.eye(8)
        solved = np.linalg.solve(system, np.stack([moments[:, :8, 8], np.nan_to_num(own)], 2))
        values[batch] = means[:, len(_DOWN) // 2] + np.sum(own * solved[..., 0], axis=1)
        left = moments[:, 8, 8] - np.sum(moments[:, :8, 8] * solved[..., 0], axis=1)
        # A neighbourhood unlike the others is predicted less well.
        strangeness = np.sum(own * solved[..., 1], axis=1)
        error = _LEAST_ERROR + _ERROR_PER_STRANGENESS * strangeness
        spreads[batch] = np.sqrt(np.maximum(left, 1) * error)
    return values * sigma, spreads * sigma
