"""The most likely stripes, given the steps between neighbouring columns.

A step is the difference of two stripes plus a step in the scene. The scene's steps are small where
they are small all round, so each is weighted by what the current stripes leave of its neighbours.
That and the fit take turns. What the steps cannot tell, slow shading, is left to the scene.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import spsolve

from crfdask.solver.operations.stripes.evidence import SEGMENT, median_down

_ROUNDS = 4
_CLEAR_GAINS = 4  # Standard errors by which two halves must agree that the gains differ.
# Drifting stripes are fitted in overlapping windows on a grid of the whole image, and blended.
KNOT_ROWS, _WINDOW_ROWS = 32, 96
KNOT_COLUMNS = 64
_ROW_WEIGHT = 26  # The sigma of a Gaussian.


class Profile(NamedTuple):
    """A line holds ``scene + offset + gain · (scene − middle)``. They repeat if too few."""

    offsets: np.ndarray
    gains: np.ndarray
    middle: float

    def at(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets and gains of these lines."""
        return self.offsets[lines % len(self.offsets)], self.gains[lines % len(self.gains)]

    def change(self, values: np.ndarray, first: int = 0) -> np.ndarray:
        """Return what takes the stripes out of values whose columns begin at this line."""
        offsets, gains = self.at(first + np.arange(values.shape[-1]))
        return -(offsets + gains * (values - self.middle)) / (1 + gains)


def _weights(left: np.ndarray, variance: float) -> np.ndarray:
    """Return the precision of each step, from what is left of the steps round it."""
    known, size = ~np.isnan(left), (1,) * (left.ndim - 2)
    left = np.nan_to_num(left)
    share = ndimage.uniform_filter(known.astype(left.dtype), (*size, 3, 3))
    spread = ndimage.uniform_filter(left**2, (*size, 3, 3)) / np.maximum(share, 0.1)
    slope = ndimage.uniform_filter1d(left, 7)
    return known / (1.5 * np.abs(spread) + 7 * slope**2 + 1e-3 * variance)


def fit_profile(means: np.ndarray, variance: float, period: int = 0) -> Profile:
    """Fit an offset, and a gain if gains differ, to each column or to each detector."""
    width, middle = means.shape[1], float(np.nanmean(means))
    count, lines = period or width, np.arange(width - 1)
    ends = np.r_[lines + 1, lines] % count
    across = sparse.csr_array((np.repeat([1.0, -1.0], width - 1), (np.tile(lines, 2), ends)))
    steps = np.diff(means)
    left, scene = steps - median_down(steps), means - middle
    steps, gain_variance = np.nan_to_num(steps), 0.0
    for number in range(_ROUNDS):
        weights = _weights(left, variance)
        light = np.nan_to_num(scene[:, 1:] + scene[:, :-1]) / 2
        if number in (1, 2):
            gain_variance = _gain_variance(steps, light, weights)
        terms = [1.0, light][: 1 + (gain_variance > 0)]
        blocks = [
            [across.T @ (across * (weights * a * b).sum(0)[:, None]) for b in terms] for a in terms
        ]
        prior = np.repeat([1 / variance, 1 / (gain_variance or 1)][: len(terms)], count)
        system = (sparse.block_array(blocks) + sparse.diags_array(prior)).tocsc()
        aims = np.concatenate([across.T @ (weights * a * steps).sum(0) for a in terms])
        solved = spsolve(system, aims)
        gains = solved[count:].clip(-0.5, 0.5) if gain_variance else np.zeros(1)
        profile = Profile(solved[:count], gains, middle)
        scene = means + profile.change(means) - middle
        left = np.diff(scene)
    shift = np.nanmean(profile.change(means))
    return profile._replace(offsets=profile.offsets + shift)


def _gain_variance(steps: np.ndarray, light: np.ndarray, weights: np.ndarray) -> float:
    """Return the variance of the gains, from how two halves agree on each step's slope."""
    slopes, precisions = [], []
    for half in (0, 1):
        own = weights * (np.arange(len(steps)) // 2 % 2 == half)[:, None]
        centred = light - (own * light).sum(0) / (own.sum(0) + 1e-300)
        precisions.append((own * centred**2).sum(0) + 1e-300)
        slopes.append((own * centred * steps).sum(0) / precisions[-1])
    trust = 1 / ((1 / precisions[0] + 1e-3) * (1 / precisions[1] + 1e-3) + 1e-300).clip(0, 1e200)
    products = trust * np.prod(np.clip(slopes, -0.5, 0.5), axis=0)
    is_clear = products.sum() > _CLEAR_GAINS * np.sqrt(np.sum(products**2))
    return float(products.sum() / trust.sum() / 2) if is_clear else 0.0


def drifting_offsets(means: np.ndarray, variance: float) -> np.ndarray:
    """Return the stripes at every `KNOT_ROWS` rows, for segments that fill whole knots."""
    reach, hop = _WINDOW_ROWS // SEGMENT // 2, KNOT_ROWS // SEGMENT
    padded = np.pad(means, ((reach, reach), (KNOT_COLUMNS, KNOT_COLUMNS)), constant_values=np.nan)
    steps = np.diff(padded / np.sqrt(variance)).astype(np.float32)
    windows = sliding_window_view(steps, (2 * reach, 2 * KNOT_COLUMNS - 1))[::hop, ::KNOT_COLUMNS]
    rows = (np.arange(2 * reach) - reach + 0.5)[:, None] * SEGMENT
    by_row = np.exp(-0.5 * (rows / _ROW_WEIGHT) ** 2).astype(np.float32)
    rising = (np.arange(KNOT_COLUMNS) + 0.5) / KNOT_COLUMNS
    knots = []
    for row in windows:
        left, known = row - median_down(row)[:, None], np.nan_to_num(row)
        for _ in range(2):
            weights = _weights(left, 1) * by_row
            offsets = _chains(weights.sum(axis=1), (weights * known).sum(axis=1))
            left = row - np.diff(offsets).astype(np.float32)[:, None]
        first, second = offsets[1:, :KNOT_COLUMNS], offsets[:-1, KNOT_COLUMNS:]
        knots.append((second + rising * (first - second)).ravel())
    return np.array(knots) * np.sqrt(variance)


def _chains(weights: np.ndarray, aims: np.ndarray) -> np.ndarray:
    """Solve, for each window, for offsets of variance 1 whose steps meet these weighted aims."""
    weights, aims = (np.pad(part.astype(float), ((0, 0), (1, 1))) for part in (weights, aims))
    bands = [(1 + weights[:, 1:] + weights[:, :-1]).ravel(), -weights[:, 1:].ravel()]
    solved = linalg.solveh_banded(bands, -np.diff(aims).ravel(), lower=True)
    return solved.reshape(len(weights), -1)
