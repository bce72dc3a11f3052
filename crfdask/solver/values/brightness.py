"""Keep the mean intensity, on which people measure.

Photon noise is skewed, so matching and weighting favour dark patches; and rounding a flat 2.3
gives 2 everywhere. Either would shift the mean of a dim image by more than a percent.
"""

import numpy as np

from crfdask.solver.noise.whitening import box_mean

RADIUS = 16
CELL = 4
# Breaks ties in an order that spreads the pixels that go up over their cell.
_TIES = np.array([0, 8, 2, 10, 12, 4, 14, 6, 3, 11, 1, 9, 15, 7, 13, 5], np.float32) / 2**16
# Multiples of these spread evenly over 0..1, so that a sum of 0.4 rounds up in 40 % of cells.
_SPREAD = (0.7548776662466927, 0.5698402909980532)


def without_drift(change: np.ndarray, pixels: np.ndarray, scale: float) -> np.ndarray:
    """Return a change to the pixels, in units of ``scale``, less its local mean."""
    if pixels.dtype.kind == "u":  # What is clipped at zero later would brighten the image.
        with np.errstate(over="ignore"):
            change = np.maximum(change, np.divide(pixels, -scale, dtype=np.float32))
    return change - box_mean(change, RADIUS)


def rounded_in_cells(change: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
    """Round with the least error that keeps, within 1, the sum of each cell of the image's grid."""
    top, left = (start % CELL for start in origin)
    height, width = change.shape
    edges = ((top, -(top + height) % CELL), (left, -(left + width) % CELL))
    padded = np.pad(change, edges)
    rows, columns = (size // CELL for size in padded.shape)
    cells = padded.reshape(rows, CELL, columns, CELL).swapaxes(1, 2).reshape(-1, CELL**2)
    whole = np.floor(cells)
    parts = cells - whole
    down, across = (
        np.arange(n) + at // CELL for n, at in zip((rows, columns), origin, strict=True)
    )
    dither = (down[:, None] * _SPREAD[0] + across * _SPREAD[1]).reshape(-1, 1) % 1
    raised = np.minimum(parts.sum(axis=1, keepdims=True) + dither, CELL**2).astype(np.intp)
    parts += _TIES
    least = np.take_along_axis(np.sort(parts, axis=1), CELL**2 - np.maximum(raised, 1), axis=1)
    whole += (parts >= least) & (raised > 0)
    padded = whole.reshape(rows, columns, CELL, CELL).swapaxes(1, 2).reshape(padded.shape)
    return padded[top : top + height, left : left + width]
