"""Give filled places the grain of their surroundings, lest they show as smooth patches."""

import numpy as np
from scipy import ndimage

from crfdask.solver.noise.whitening import box_mean

_STEPS = [(0, 7), (7, 0), (5, 5), (5, -5), (3, 16), (16, -3), (24, 24), (24, -24)]
_SOURCES = np.array([*_STEPS, *np.negative(_STEPS)])
_SIDE = 5
RADIUS = 2  # Pixels. Film's grains are wider than one.
REACH = int(np.abs(_SOURCES).max()) + 2 * _SIDE


def missing_grain(bands: np.ndarray, filled: np.ndarray, radius: int) -> np.ndarray:
    """Return, as (band, filled pixel), the grain that a calm place nearby has more of.

    Grain is what differs from the mean within a radius.
    """
    detail = np.array([band - box_mean(band, radius) for band in bands])
    energy = np.mean(detail**2, axis=0)
    power = box_mean(energy, _SIDE)
    taken = box_mean(ndimage.binary_dilation(filled).astype(np.float32), 1) > 0
    others = np.pad(np.where(taken | np.isnan(power), np.inf, power), REACH, constant_values=np.inf)
    rows, columns = np.nonzero(filled)
    powers = np.array([others[rows + REACH + y, columns + REACH + x] for y, x in _SOURCES])
    # The calmest source would be too smooth, and the roughest holds an edge.
    rank = np.isfinite(powers).sum(axis=0) // 3
    choice = np.take_along_axis(np.argsort(powers, axis=0, kind="stable"), rank[None], 0)[0]
    wanted = powers[choice, np.arange(len(rows))]
    down, across = (_SOURCES[choice] * np.isfinite(wanted)[:, None]).T
    own = box_mean(energy * filled, 2)[filled] / box_mean(filled, 2)[filled]
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.sqrt(np.clip(1 - own / wanted, 0, 1)) * np.isfinite(wanted)
    return np.nan_to_num(detail[:, rows + down, columns + across] * share)
