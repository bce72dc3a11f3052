"""Find pixels that are sharper than any optics could have made them."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crfdask.solver.image.tile import row_blocks

Places = tuple[np.ndarray, ...]
RADIUS = 4
_DOWN, _ACROSS = (axis.ravel() for axis in np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1])
_DISTANCE = np.maximum(np.abs(_DOWN), np.abs(_ACROSS))
_NEAR, _SECOND, _OUTER = (np.flatnonzero(ring == _DISTANCE) for ring in (1, 2, RADIUS))
_SIDES = np.flatnonzero(np.abs(_DOWN) + np.abs(_ACROSS) == 1)
_BATCH = 1024
# The share of a spot's height that its four neighbours may have. A star's have more than 0.3.
_MOST_GLOW = 0.22
_LEAST_HIT = 12
_MARGIN, _BEYOND = 3, 7  # A suspect lies so many sigmas beyond so many of its eight neighbours.


def noise_floor(plane: np.ndarray) -> np.ndarray:
    """Return the sizes of a plane's finest detail, which for white noise have its sigma."""
    finest = np.diff(np.diff(plane[: len(plane) // 2 * 2], axis=0)[::2], axis=1)[:, ::2] / 2
    return np.abs(finest[~np.isnan(finest)])


def _drops(padded: np.ndarray, places: Places, sigma: float) -> Iterator[np.ndarray]:
    """Yield, in batches, how many sigmas each neighbour lies below each of some pixels."""
    windows = sliding_window_view(padded, (2 * RADIUS + 1,) * 2)
    for first in range(0, len(places[0]), _BATCH):
        near = windows[*(axis[first : first + _BATCH] for axis in places)].reshape(-1, len(_DOWN))
        yield (near[:, len(_DOWN) // 2, None] - near).astype(float) / sigma


def find_spots(
    plane: np.ndarray, sigma: float, least: float, among: Places | None = None
) -> tuple[np.ndarray, ...]:
    """Return the rows, the columns and the scores of the spots that score at least so much."""
    padded = np.pad(plane, RADIUS, "reflect")
    rows, columns = places = among or np.nonzero(_bends(plane) > 0.8 * least * sigma)
    batches = (np.fmax(_lone(drops), _hit(drops)) for drops in _drops(padded, places, sigma))
    scores = np.concatenate([[], *batches])
    found = scores >= least
    return rows[found], columns[found], scores[found]


def glows(plane: np.ndarray, sigma: float, least: float) -> np.ndarray:
    """Return, for each clear lone peak or pit, the share of its height that lies beside it."""
    places, found = np.nonzero(_bends(plane) > 0.5 * least * sigma), [np.empty(0)]
    for drops in map(_upright, _drops(np.pad(plane, RADIUS, "reflect"), places, sigma)):
        wider, sides = np.sort(drops[:, _SECOND], axis=1), np.sort(drops[:, _SIDES], axis=1)
        height, spread = wider[:, 7:9].mean(axis=1), np.hypot(0.7, (wider[:, 14] - wider[:, 1]) / 3)
        is_clear = (height > least * spread) & (sides[:, 0] >= 0)
        found.append(1 - sides[is_clear, :3].mean(axis=1) / height[is_clear])
    return np.concatenate(found)


def sharp_over_soft(glow: np.ndarray) -> float:
    """Return the log ratio of points that do not glow, as faults, to those that barely do."""
    return float(
        np.log((np.sum(glow < 0.12) + 0.5) / (np.sum((glow >= 0.12) & (glow < 0.3)) + 0.5))
    )


def suspects(plane: np.ndarray, sigma: float, sifts: bool) -> Places:
    """Return the pixels that stand out at all, but for those that glow as a star does.

    Sifting leaves out those within the range of their neighbours, as most of a texture's are.
    """
    padded = np.pad(plane, RADIUS, "reflect")
    rows, columns = np.nonzero(_bends(plane) > 4 * sigma)
    if sifts:
        near = padded[rows + RADIUS + _DOWN[_NEAR, None], columns + RADIUS + _ACROSS[_NEAR, None]]
        drops = (plane[rows, columns] - near) / sigma
        beyond = np.maximum(np.sum(drops > _MARGIN, axis=0), np.sum(drops < -_MARGIN, axis=0))
        rows, columns = rows[beyond >= _BEYOND], columns[beyond >= _BEYOND]
    batches = _drops(padded, (rows, columns), sigma)
    is_sharp = np.concatenate([np.empty(0, bool), *(_is_sharp(_upright(d), 1.25) for d in batches)])
    return rows[is_sharp], columns[is_sharp]


def _bends(plane: np.ndarray) -> np.ndarray:
    """Return how far each pixel stands out along the direction in which it does so third most."""
    halves, bends = np.pad(plane, 1, "reflect") / 2, np.empty_like(plane)
    for rows in row_blocks(plane.shape):
        own, near = plane[rows], halves[rows.start :]
        height, width = own.shape
        one, two, three, four = (
            np.abs(own - near[y:, x:][:height, :width] - near[2 - y :, 2 - x :][:height, :width])
            for y, x in ((0, 0), (0, 2), (0, 1), (1, 0))
        )
        np.fmin(np.fmax(one, two), np.fmax(three, four), out=bends[rows])
    return bends


def _upright(drops: np.ndarray) -> np.ndarray:
    """Turn dark spots into bright ones."""
    return drops * np.sign(drops[:, _NEAR].sum(axis=1, keepdims=True))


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
    spread = np.hypot(0.45 * (near[:, 6] - near[:, 1]), 0.25 * (wider[:, 14] - wider[:, 1]))
    return np.where(
        _is_sharp(drops) & (height > usual / 3), (height + usual) / 2 / np.hypot(0.7, spread), 0
    )


def _hit(drops: np.ndarray) -> np.ndarray:
    """Score the pixels of short bright tracks with sheer edges, as cosmic rays leave."""
    scores = np.zeros(len(drops))
    # A spread is at least 1, so most pixels are out before any sorting.
    may_be = np.fmin.reduce(drops[:, _OUTER], axis=1) > 0.7 * _LEAST_HIT
    drops = drops[may_be]
    outer = np.sort(drops[:, _OUTER], axis=1)
    height, spread = outer[:, 16], np.maximum(outer[:, -2] - outer[:, 1], 3) / 3
    is_sheer = np.sort(drops[:, _SIDES], axis=1)[:, 2] > 0.88 * height
    is_small = (drops < 0.75 * height[:, None]).sum(axis=1) <= 9
    score = np.where(is_sheer & is_small & (outer[:, 0] > 0.7 * height), height / spread, 0)
    scores[may_be] = np.where(score > _LEAST_HIT, score, 0)
    return scores
