"""A first guess at a plane's gaps, from the planes that have them."""

import numpy as np

from crfdask.solver.noise.whitening import box_mean

PLANES = 3
"""How many planes on each side may lend."""
REACH = 20
"""The radius, in pixels, of the square in which a lender is matched."""
_LEAST_SHARED = 0.002  # Of that square, which both must know. It is four pixels, for a fit of two.
_MOST_GAIN = 3  # On a lender's contrast. More would mostly amplify its noise.


def has_a_lender(unknown: np.ndarray) -> np.ndarray:
    """Mark, in (band, plane, row, column), the pixels that a plane nearby knows."""
    nearby = np.zeros_like(unknown)
    for step in range(1, PLANES + 1):
        nearby[:, step:] |= ~unknown[:, :-step]
        nearby[:, :-step] |= ~unknown[:, step:]
    return nearby


def borrowed(planes: np.ndarray, number: int) -> np.ndarray:
    """Predict one plane of a band, in grey levels, from those near it. NaN means no lender.

    Each lender is matched to it in brightness and contrast, as dates and depths differ in both, and
    counts by how well it then fits. For a plane that was dropped, the nearest ones count.
    """
    own, (total, weight) = planes[number], np.zeros((2, *planes.shape[1:]), np.float32)
    for other in range(max(number - PLANES, 0), min(number + PLANES + 1, len(planes))):
        if other == number:
            continue
        lender = planes[other]
        both = ~np.isnan(own + lender)
        x, y = np.where(both, lender, 0), np.where(both, own, 0)
        share = _local(both)
        mean_x, mean_y, xx, xy, yy = (
            _local(v) / (share + 1e-12) for v in (x, y, x * x, x * y, y * y)
        )
        xx, xy, yy = xx - mean_x**2, xy - mean_x * mean_y, yy - mean_y**2
        gain = np.clip((xy + 1) / (np.maximum(xx, 0) + 1), 0, _MOST_GAIN)
        misfit = np.maximum(yy - 2 * gain * xy + gain**2 * xx, 0) + 1
        is_fitted, is_known = share > _LEAST_SHARED, ~np.isnan(lender)
        trust = is_known * np.where(is_fitted, misfit**-2, 1e-12 / (other - number) ** 6)
        guess = np.where(is_fitted, mean_y + gain * (lender - mean_x), lender)
        total += trust * np.where(is_known, guess, 0)
        weight += trust
    return total / np.where(weight > 0, weight, np.nan)


def _local(plane: np.ndarray) -> np.ndarray:
    return box_mean(plane, REACH)
