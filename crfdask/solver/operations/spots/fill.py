"""Stand-ins for bad pixels and lines, and for the wider gaps that tracks and clusters leave."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crfdask.solver.operations.spots.detect import Places, where

REACH = 3
WIDE_REACH = 8  # Pixels: across a cluster with its fringe, or along a line that a track crosses.
_AROUND = 4  # The radius in which the picture's direction and detail are measured.
# How far off a pixel in each ring of a fringe is, in likely errors of its stand-in.
_FRINGES = (2.2, 5)
FRINGE_REACH = len(_FRINGES) * (WIDE_REACH + 2)
_DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_BATCH = 2048


def _ends(
    padded: np.ndarray, places: Places, direction: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest known values on both sides of some pixels, and how far away they are."""
    (rows, columns), (down, across) = places, direction
    ends, spans = np.full((2, len(rows)), np.nan), np.ones((2, len(rows)))
    for end, span, sign in zip(ends, spans, (1, -1), strict=True):
        for step in range(reach, 0, -1):
            y, x = rows + sign * step * down, columns + sign * step * across
            value = padded[y + reach, x + reach]
            is_known = ~np.isnan(value)
            end[is_known], span[is_known] = value[is_known], step
    return ends, spans


def _between(ends: np.ndarray, spans: np.ndarray) -> np.ndarray:
    ends = np.where(np.isnan(ends), ends[::-1], ends)
    return np.nan_to_num((ends * spans[::-1]).sum(axis=0) / spans.sum(axis=0))


def along_edges(plane: np.ndarray, places: Places, sigma: float) -> np.ndarray:
    """Interpolate pixels between the nearest known ones, most of all where those are alike."""
    padded = np.pad(plane, REACH, constant_values=np.nan)
    total, weight = np.zeros((2, len(places[0])))
    for direction in _DIRECTIONS:
        ends, spans = _ends(padded, places, direction, REACH)
        doubt = 1 + (np.diff(ends, axis=0)[0] / (3 * sigma or 1e-30)) ** 2
        trust = 1 / (doubt * (spans.sum(axis=0) * np.hypot(*direction)) ** 3)
        # At the image's edge there may be only one end.
        trust = np.where(np.isnan(doubt), 1e-30 * ~np.isnan(ends).all(axis=0), trust)
        total += trust * _between(ends, spans)
        weight += trust
    return total / np.where(weight > 0, weight, np.nan)


def _usual_steps(padded: np.ndarray, places: Places) -> np.ndarray:
    """Return, for each direction, the mean step between the known pixels round some places."""
    inset, side = WIDE_REACH - _AROUND, 2 * _AROUND + 1
    windows = sliding_window_view(padded[inset:, inset:], (side, side))
    usual = np.empty((len(_DIRECTIONS), len(places[0])))
    for first in range(0, len(places[0]), _BATCH):
        batch = slice(first, first + _BATCH)
        near = windows[places[0][batch], places[1][batch]].astype(float)
        for out, (down, across) in zip(usual, _DIRECTIONS, strict=True):
            moved = near[:, 1 + down : side - 1 + down, 1 + across : side - 1 + across]
            steps = np.abs(moved - near[:, 1:-1, 1:-1]).reshape(len(near), -1)
            is_known = ~np.isnan(steps)
            out[batch] = np.where(is_known, steps, 0).sum(axis=1) / is_known.sum(axis=1).clip(1)
    return usual


def across_gaps(plane: np.ndarray, places: Places, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate pixels in the directions in which their surroundings change least.

    Two ends of a wide gap say too little of that. The values' likely errors are returned too.
    """
    padded = np.pad(plane, WIDE_REACH, constant_values=np.nan)
    usual, values, trusts = _usual_steps(padded, places), [], []
    for direction, step in zip(_DIRECTIONS, usual / sigma, strict=True):
        ends, spans = _ends(padded, places, direction, WIDE_REACH)
        spans = np.where(np.isnan(ends), 2 * spans[::-1], spans)
        drift = np.maximum(step**2 - np.min(usual / sigma, axis=0) ** 2, 0) + 0.1 * step**2
        error = 1 + drift * spans.prod(axis=0) + np.nan_to_num((ends[0] - ends[1]) / sigma) ** 2 / 8
        trusts.append(~np.isnan(ends).all(axis=0) / error**2)
        values.append(_between(ends, spans))
    shares = trusts / np.where(np.any(trusts, axis=0), np.sum(trusts, axis=0), np.nan)
    mean = np.sum(shares * values, axis=0)
    discord = np.sqrt(np.sum(shares * (values - mean) ** 2, axis=0))
    return mean, np.hypot(np.maximum(usual[:2].mean(axis=0), sigma), 1.5 * discord)


def with_fringe(plane: np.ndarray, cores: np.ndarray, sigma: float) -> np.ndarray:
    """Return a mask of tracks or clusters, and of the neighbours into which they have spilt."""
    for least in _FRINGES if cores.any() else ():
        wide = np.pad(cores, 1)
        wide = wide[:-2] | wide[1:-1] | wide[2:]
        wide = wide[:, :-2] | wide[:, 1:-1] | wide[:, 2:]
        places = where(wide & ~cores)
        values, errors = across_gaps(np.where(wide, np.nan, plane), places, sigma)
        wide[places] = np.abs(plane[places] - values) > least * errors
        cores = wide
    return cores
