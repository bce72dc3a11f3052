"""Keep the mean intensity, on which people measure.

Photon noise is skewed, so matching and weighting favour dark patches; and rounding a flat 2.3
gives 2 everywhere. Either would shift the mean of a dim image by more than a percent.
"""

from __future__ import annotations

import numpy as np

from crfdask.solver.noise.whitening import box_mean

_RADIUS = 16
_CELL = 4
REACH = _RADIUS + _CELL - 1
"""How far the two functions here look round a pixel, together."""
# Breaks ties in an order that spreads the pixels that go up over their cell.
_TIES = np.array([0, 8, 2, 10, 12, 4, 14, 6, 3, 11, 1, 9, 15, 7, 13, 5], np.float32) / 2**16


def without_drift(change: np.ndarray) -> np.ndarray:
    """Return a change to a plane, less its mean over each neighbourhood."""
    balanced: np.ndarray = change - box_mean(change, _RADIUS)
    return balanced


def rounded_in_cells(change: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
    """Round with the least error that keeps the sum of each cell of the whole image's grid."""
    top, left = (start % _CELL for start in origin)
    height, width = change.shape
    edges = ((top, -(top + height) % _CELL), (left, -(left + width) % _CELL))
    padded = np.pad(change, edges)
    rows, columns = (size // _CELL for size in padded.shape)
    cells = padded.reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2).reshape(-1, _CELL**2)
    whole = np.floor(cells)
    parts = cells - whole
    raised = np.rint(parts.sum(axis=1, keepdims=True)).astype(np.intp)
    parts += _TIES
    least = np.take_along_axis(np.sort(parts, axis=1), _CELL**2 - np.maximum(raised, 1), axis=1)
    whole += (parts >= least) & (raised > 0)
    padded = whole.reshape(rows, columns, _CELL, _CELL).swapaxes(1, 2).reshape(padded.shape)
    return padded[top : top + height, left : left + width]
