"""Fill the pixels that a stripe pushed past the end of the range."""

import numpy as np

REACH = 4
"""Pixels across the stripes within which both sides must be known. More is a saturated area."""


def fill(values: np.ndarray, before: np.ndarray, is_lost: np.ndarray, by_row: bool) -> np.ndarray:
    """Interpolate lost pixels across the stripes, in place, and return a mask of those filled.

    `values` are without stripes. A lost pixel lies at least as far out as it does there. It is
    made NaN unless that is within the range, as where the scene itself is saturated.
    """
    if by_row:
        return fill(values.T, before.T, is_lost.T, False).T
    rows, columns = np.nonzero(is_lost)
    bound, limit = values[rows, columns], before[rows, columns]
    values[rows, columns] = np.nan
    (left, to_left), (right, to_right) = (_nearest(values, rows, columns, s) for s in (-1, 1))
    guess = (left * to_right + right * to_left) / (to_left + to_right)
    outwards = np.where(limit > 0, 1, -1)
    guess = outwards * np.maximum(outwards * guess, outwards * bound)
    is_filled = outwards * (limit - guess) >= 1
    filled = np.zeros(values.shape, bool)
    filled[rows[is_filled], columns[is_filled]] = True
    values[rows[is_filled], columns[is_filled]] = guess[is_filled]
    return filled


def _nearest(
    plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest known value to one side in a row, or NaN, and its distance."""
    found, distance = np.full(len(rows), np.nan), np.ones(len(rows))
    for step in range(REACH, 0, -1):
        at = columns + side * step
        value = plane[rows, at.clip(0, plane.shape[1] - 1)]
        known = ~np.isnan(value)
        found[known], distance[known] = value[known], step
    return found, distance
