"""Stand-ins for bad pixels and lines."""

import numpy as np

REACH = 3
_DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def along_edges(plane: np.ndarray, places: tuple[np.ndarray, ...], sigma: float) -> np.ndarray:
    """Interpolate pixels between the nearest known ones, most of all where those are alike."""
    rows, columns = places
    padded = np.pad(plane, REACH, constant_values=np.nan)
    total, weight = np.zeros(len(rows)), np.zeros(len(rows))
    for down, across in _DIRECTIONS:
        ends, spans = np.full((2, len(rows)), np.nan), np.ones((2, len(rows)))
        for end, span, sign in zip(ends, spans, (1, -1), strict=True):
            for step in range(REACH, 0, -1):
                y, x = rows + sign * step * down, columns + sign * step * across
                value = padded[y + REACH, x + REACH]
                end[~np.isnan(value)], span[~np.isnan(value)] = value[~np.isnan(value)], step
        doubt = 1 + (np.diff(ends, axis=0)[0] / (3 * sigma or 1e-30)) ** 2
        trust = 1 / (doubt * (spans.sum(axis=0) * np.hypot(down, across)) ** 3)
        # At the image's edge there may be only one end.
        trust = np.where(np.isnan(doubt), 1e-30 * ~np.isnan(ends).all(axis=0), trust)
        ends = np.where(np.isnan(ends), ends[::-1], ends)
        total += trust * np.nan_to_num((ends * spans[::-1]).sum(axis=0) / spans.sum(axis=0))
        weight += trust
    return total / np.where(weight > 0, weight, np.nan)
