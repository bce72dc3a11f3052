"""Find pixels that are sharper than any optics could have made them.

A pixel's drops are how far each neighbour lies below it, in sigmas of the noise.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crfdask.solver.image.tile import row_blocks

Places = tuple[np.ndarray, ...]
RADIUS = 4
_DOWN, _ACROSS = (axis.ravel() for axis in np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1])
_DISTANCE = np.maximum(np.abs(_DOWN), np.abs(_ACROSS))
_NEAR, _SECOND, _OUTER = (np.flatnonzero(ring == _DISTANCE) for ring in (1, 2, RADIUS))
_SIDES = np.flatnonzero(np.abs(_DOWN) + np.abs(_ACROSS) == 1)
_COMPASS = _OUTER[(_DOWN[_OUTER] % RADIUS == 0) & (_ACROSS[_OUTER] % RADIUS == 0)]
_BATCH, _BATCH_OF_RINGS = 1024, 8192  # Pixels, so that their drops stay in the cache.
_ROUNDED_DOWN = 0.999  # On a quick test's limit, so that its rounding never rules out a spot.
# The least bend that is looked at, as a share of the score that is sought. A glow halves a bend.
_LEAST_BEND, _LEAST_BEND_WITH_GLOW = 0.8, 0.5
# The share of a spot's height that its four neighbours may have. A star's have more than 0.3.
_MOST_GLOW = 0.22
_NO_GLOW, _STAR_GLOW = 0.12, 0.3  # The same share: what noise gives a fault, and a star's least.
_LEAST_SPREAD = 0.7  # Sigmas. No neighbourhood counts as calmer, so that noise never scores.
# The detail round a pixel, for each unit of the range of its first and of its second ring.
_NEAR_SPREAD, _SECOND_SPREAD = 0.45, 0.25
_LEAST_HIT = 12  # A score. Below it, a short track cannot be told from detail.
# Shares of a hit's height: all that lies `RADIUS` away is so far below it, two of its sides are
# so far below it, and pixels that drop less than the last are part of it.
_HIT_CLEARS, _HIT_SIDES, _HIT_BODY = 0.7, 0.88, 0.75
_LARGEST_HIT = 9  # Pixels. Longer ones are left to the search for tracks.
_SUSPECT_BEND = 4  # Sigmas. Noise alone seldom bends so far in two directions.
_MARGIN, _BEYOND = 3, 7  # A suspect lies so many sigmas beyond so many of its eight neighbours.
_SUSPECT_DETAIL = 1.25  # The glow that a suspect may have for each unit of detail round it.


def where(mask: np.ndarray) -> Places:
    """Return the rows and columns of a mask, several times as fast as `numpy.nonzero`."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def noise_floor(plane: np.ndarray) -> np.ndarray:
    """Return the sizes of a plane's finest detail, which for white noise have its sigma."""
    even = plane[: len(plane) // 2 * 2, : plane.shape[1] // 2 * 2]
    steps = even[1::2] - even[::2]
    finest = (steps[:, 1::2] - steps[:, ::2]) / 2
    return np.abs(finest[~np.isnan(finest)])


class SpotSearch:
    """The pixels of one plane that stand out. NaN is unknown.

    Each search narrows them down by a few neighbours, before it looks at whole windows.
    """

    def __init__(self, plane: np.ndarray, sigma: float) -> None:
        self._padded, self._sigma = np.pad(plane, RADIUS, "reflect"), sigma
        self._width = self._padded.shape[1]
        self._bends = _bends(self._padded[RADIUS - 1 : 1 - RADIUS, RADIUS - 1 : 1 - RADIUS])

    def spots(self, least: float, among: Places | None = None) -> tuple[np.ndarray, ...]:
        """Return the rows, the columns and the scores of the spots that score at least so much."""
        places = among or self._bent(_LEAST_BEND * least)
        may_be = self._passes(places, _NEAR, lambda near: _may_be_lone(near, least))
        may_be |= self._passes(places, _COMPASS, _may_be_hit)
        rows, columns = places = _only(places, may_be)
        scores = self._measured(places, lambda drops: np.fmax(_lone(drops), _hit(drops)))
        return _only((rows, columns, scores), scores >= least)

    def glows(self, least: float) -> np.ndarray:
        """Return, for each clear lone peak or pit, the share of its height that lies beside it."""
        places = self._bent(_LEAST_BEND_WITH_GLOW * least)
        places = _only(places, self._passes(places, _SIDES, _is_peak_or_pit))
        return self._measured(places, lambda drops: _clear_glows(_upright(drops), least))

    def suspects(self, sifts: bool) -> Places:
        """Return the pixels that stand out at all, but for those that glow as a star does.

        Sifting leaves out those within the range of their neighbours, as most of a texture's are.
        """
        places = self._bent(_SUSPECT_BEND)
        if sifts:
            places = _only(places, self._passes(places, _NEAR, _is_beyond))
        is_sharp = self._measured(places, lambda d: _is_sharp(_upright(d), _SUSPECT_DETAIL))
        return _only(places, is_sharp > 0)

    def _bent(self, sigmas: float) -> Places:
        return where(self._bends > sigmas * self._sigma)

    def _passes(
        self, places: Places, ring: np.ndarray, test: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Test some pixels by their drops to one ring, which are given as (neighbour, pixel)."""
        values, found = self._padded.ravel(), [np.empty(0, bool)]
        middles = (places[0] + RADIUS) * self._width + places[1] + RADIUS
        for first in range(0, len(middles), _BATCH_OF_RINGS):
            own = middles[first : first + _BATCH_OF_RINGS]
            near = values.take(own + (_DOWN * self._width + _ACROSS)[ring, None])
            found.append(test(np.divide(values.take(own) - near, self._sigma, dtype=float)))
        return np.concatenate(found)

    def _measured(self, places: Places, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Measure some pixels by all their drops, which are given as (pixel, neighbour)."""
        windows, found = sliding_window_view(self._padded, (2 * RADIUS + 1,) * 2), [np.empty(0)]
        for first in range(0, len(places[0]), _BATCH):
            near = windows[*_only(places, slice(first, first + _BATCH))].reshape(-1, len(_DOWN))
            drops = near[:, len(_DOWN) // 2, None] - near
            found.append(measure(np.divide(drops, self._sigma, dtype=float)))
        return np.concatenate(found)


def sharp_over_soft(glow: np.ndarray) -> float:
    """Return the log ratio of points that do not glow, as faults, to those that barely do."""
    sharp, soft = np.sum(glow < _NO_GLOW), np.sum((glow >= _NO_GLOW) & (glow < _STAR_GLOW))
    return float(np.log((sharp + 0.5) / (soft + 0.5)))


def _only(arrays: Places, chosen: np.ndarray | slice) -> Places:
    return tuple(array[chosen] for array in arrays)


def _bends(framed: np.ndarray) -> np.ndarray:
    """Return how far each pixel stands out along the direction in which it does so third most."""
    plane = framed[1:-1, 1:-1]
    bends = np.empty_like(plane)
    for rows in row_blocks(plane.shape):
        own, near = plane[rows], framed[rows.start : rows.stop + 2] / 2
        height, width = own.shape
        one, two, three, four = (
            np.abs(own - near[y:, x:][:height, :width] - near[2 - y :, 2 - x :][:height, :width])
            for y, x in ((0, 0), (0, 2), (0, 1), (1, 0))
        )
        np.fmin(np.fmax(one, two), np.fmax(three, four), out=bends[rows])
    return bends


def _is_peak_or_pit(sides: np.ndarray) -> np.ndarray:
    return np.asarray((sides.min(axis=0) >= 0) | (sides.max(axis=0) <= 0))


def _is_beyond(near: np.ndarray) -> np.ndarray:
    above, below = (side.sum(axis=0, dtype=np.uint8) for side in (near > _MARGIN, near < -_MARGIN))
    return np.maximum(above, below) >= _BEYOND


def _may_be_lone(near: np.ndarray, least: float) -> np.ndarray:
    """Tell whether `_lone` could reach a score, at its most: if the second ring were level."""
    near = np.sort(near.T.copy(), axis=1).T
    usual, spread = (near[3] + near[4]) / 2, _NEAR_SPREAD * (near[6] - near[1])
    height = np.maximum(near[1] + usual, -near[6] - usual) / 2
    return np.asarray(height >= _ROUNDED_DOWN * least * np.hypot(_LEAST_SPREAD, spread))


def _may_be_hit(outer: np.ndarray) -> np.ndarray:
    return np.asarray(~(outer < _ROUNDED_DOWN * _HIT_CLEARS * _LEAST_HIT).any(axis=0))


def _upright(drops: np.ndarray) -> np.ndarray:
    """Turn dark spots into bright ones."""
    return drops * np.sign(drops[:, _NEAR].sum(axis=1, keepdims=True))


def _clear_glows(drops: np.ndarray, least: float) -> np.ndarray:
    wider, sides = np.sort(drops[:, _SECOND], axis=1), np.sort(drops[:, _SIDES], axis=1)
    height, spread = wider[:, 7:9].mean(axis=1), (wider[:, 14] - wider[:, 1]) / 3
    is_clear = (height > least * np.hypot(_LEAST_SPREAD, spread)) & (sides[:, 0] >= 0)
    return 1 - sides[is_clear, :3].mean(axis=1) / height[is_clear]


def _is_sharp(drops: np.ndarray, allowance_for_detail: float = 0) -> np.ndarray:
    wider = np.sort(drops[:, _SECOND], axis=1)
    background = wider[:, 7:9].mean(axis=1)
    glow = background - np.sort(drops[:, _SIDES], axis=1)[:, 1:3].mean(axis=1)
    return glow < _MOST_GLOW * background + 1 + allowance_for_detail * (wider[:, 12] - wider[:, 3])


def _lone(drops: np.ndarray) -> np.ndarray:
    """Score single pixels, from how far each of their neighbours lies below them."""
    drops = _upright(drops)
    near, wider = np.sort(drops[:, _NEAR], axis=1), np.sort(drops[:, _SECOND], axis=1)
    # One neighbour may be a spot too. An edge raises at least two, and a line goes on beyond it.
    height, usual = np.fmin(near[:, 1], np.fmax(near[:, 0], wider[:, 0])), near[:, 3:5].mean(axis=1)
    spread = np.hypot(
        _NEAR_SPREAD * (near[:, 6] - near[:, 1]), _SECOND_SPREAD * (wider[:, 14] - wider[:, 1])
    )
    score = (height + usual) / 2 / np.hypot(_LEAST_SPREAD, spread)
    return np.where(_is_sharp(drops) & (height > usual / 3), score, 0)


def _hit(drops: np.ndarray) -> np.ndarray:
    """Score the pixels of short bright tracks with sheer edges, as cosmic rays leave."""
    scores = np.zeros(len(drops))
    # A spread is at least 1, so most pixels are out before any sorting.
    may_be = np.fmin.reduce(drops[:, _OUTER], axis=1) > _HIT_CLEARS * _LEAST_HIT
    drops = drops[may_be]
    outer = np.sort(drops[:, _OUTER], axis=1)
    height, spread = outer[:, 16], np.maximum(outer[:, -2] - outer[:, 1], 3) / 3
    is_sheer = np.sort(drops[:, _SIDES], axis=1)[:, 2] > _HIT_SIDES * height
    is_small = (drops < _HIT_BODY * height[:, None]).sum(axis=1) <= _LARGEST_HIT
    score = np.where(is_sheer & is_small & (outer[:, 0] > _HIT_CLEARS * height), height / spread, 0)
    scores[may_be] = np.where(score > _LEAST_HIT, score, 0)
    return scores
