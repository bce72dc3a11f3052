"""Find the tracks of cosmic rays: bright lines that are thinner than optics can draw, and uneven.

A track is judged a few rows at a time, so its length does not matter, and tiles agree.
"""

import math
from typing import NamedTuple

import numpy as np

from crfdask.solver.operations.spots.detect import Places, where

_ROWS, _SIDE = 4, 4  # A crest is followed so many rows each way, and seen so far to each side.
_FOLLOWED = 6  # Pixels, from a sure stretch into crossings and busy places.
REACH = 2 * _ROWS + _SIDE + _FOLLOWED + 2
LEAST_HEIGHT = 15  # Sigmas. Below that, noise hides how sheer and how uneven a line is.
# The share of the height in a section's third pixel. A lens leaves more than 0.2 there.
MOST_GLOW = 0.12
# A particle's charge varies by a tenth from row to row. The ink of a drawn line does not.
LEAST_ROUGHNESS = 0.03
_LEAST_SCORE = 6  # For a short track, which has less to show.
LONG = 5  # Rows. No star is so long and thin.
_GOES_ON = 0.15  # The share of a stretch's greatest height at which the line is still there.
_FADES = 0.65  # The share of the least height down to which a sure track is followed.
_STEEPEST = 1.15  # Columns to a row.
_SHORTEST = 3  # Rows. A sharp star lights two.
_NOISE_STEPS = 4  # Sigmas. Noise alone gives a section's charge steps of 2.6 from row to row.
_SHEER = 0.8  # The share of its height that a track loses in one pixel. A star loses less.
_BATCH = 2048
_ACROSS = np.arange(-_SIDE, _SIDE + 1)
_DOWN_8, _ACROSS_8 = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T


class Crests(NamedTuple):
    """Pixels on top of thin bright lines, with what was measured on the stretch round each.

    ``score`` is the stretch's mean ``height`` over the detail beside it, and ``length`` is in rows.
    """

    rows: np.ndarray
    columns: np.ndarray
    value: np.ndarray
    height: np.ndarray
    length: np.ndarray
    score: np.ndarray
    glow: np.ndarray
    roughness: np.ndarray

    @property
    def is_line(self) -> np.ndarray:
        """Whether they are too long for a star, or else nearly so and without any glow."""
        is_bare = (self.length == LONG - 1) & (np.abs(self.glow) < MOST_GLOW / 4)
        return np.asarray((self.length >= LONG) | is_bare)


def crests(plane: np.ndarray, sigma: float, least_height: float) -> Crests:
    """Measure the crests that are at least so high, of lines in any direction."""
    margin, found = 2 * _ROWS + _SIDE, [np.empty((len(Crests._fields), 0))]
    padded = np.pad(plane, margin, "reflect")
    for is_turned, whole in enumerate((padded, padded.T)):
        inside = whole[margin:-margin]
        beside = np.maximum(inside[:, margin - 2 : -margin - 2], inside[:, margin + 2 : 2 - margin])
        rows, columns = where(inside[:, margin:-margin] - beside > least_height)
        left, own, right = (inside[rows, columns + margin + step] for step in (-1, 0, 1))
        rows, columns = (axis[(own > left) & (own >= right)] for axis in (rows, columns))
        for first in range(0, len(rows), _BATCH):
            at = rows[first : first + _BATCH], columns[first : first + _BATCH]
            sections, moves = _sections(whole, at[0] + margin, at[1] + margin)
            *measured, slope = _measure(sections, moves, sigma)
            # A line that is cut aslant seems soft. It is judged from the other direction.
            found.append(
                np.array([*at[:: -1 if is_turned else 1], *measured])[:, slope < _STEEPEST]
            )
    return Crests(*np.hstack(found))


def _sections(padded: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Places:
    """Follow crests up and down. Return (crest, row, column) round them, and their moves."""
    path = {0: columns}
    for step in sorted(range(-_ROWS, _ROWS + 1), key=abs)[1:]:
        at = path[step - int(math.copysign(1, step))]
        for _ in range(2):  # A track near the diagonal may move on by two pixels.
            at = at - 1 + padded[rows[:, None] + step, at[:, None] + (-1, 0, 1)].argmax(axis=1)
        path[step] = at
    cuts = [padded[rows[:, None] + step, path[step][:, None] + _ACROSS] for step in sorted(path)]
    return np.stack(cuts, axis=1, dtype=float), np.diff(
        [path[step] for step in sorted(path)], axis=0
    ).T


def _measure(sections: np.ndarray, moves: np.ndarray, sigma: float) -> list[np.ndarray]:
    far_left, left, top, right, far_right = np.moveaxis(sections[..., _SIDE - 2 : _SIDE + 3], 2, 0)
    heights = np.nan_to_num(top - np.maximum(far_left, far_right))
    is_on = heights > _GOES_ON * heights[:, _ROWS - 1 : _ROWS + 2].max(axis=1, keepdims=True)
    is_on &= top >= np.maximum(left, right)
    is_on[:, _ROWS] = True
    for half in (is_on[:, _ROWS:], is_on[:, _ROWS::-1]):
        half[...] = np.logical_and.accumulate(half, axis=1)
    count = is_on.sum(axis=1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(is_on, values, 0).sum(axis=1) / count

    flanks = np.abs(np.diff(np.stack([sections[..., :3], sections[..., -3:]], axis=2)))
    score = mean(heights) / np.maximum(mean(flanks.mean(axis=(2, 3))), sigma)
    glow = mean(np.where(left < right, left - far_left, right - far_right)) / mean(heights)
    ranked = np.sort(heights * is_on, axis=1)
    length = np.sum(ranked > _GOES_ON * ranked[:, -1:], axis=1)
    # A sharp star lights three rows too, but one of its outer ones only faintly.
    length -= (length == 3) & (ranked[:, -3] < ranked[:, -1] / 3)
    charge = np.where(is_on, left + top + right - 1.5 * (far_left + far_right), np.nan)
    steps = np.sort(np.abs(np.diff(charge)), axis=1)
    usual = steps[np.arange(len(steps)), np.maximum(count - 2, 0) // 2]
    roughness = (usual - _NOISE_STEPS * sigma) / mean(heights)
    moved = np.abs(np.sum(moves * (is_on[:, 1:] & is_on[:, :-1]), axis=1))
    return [top[:, _ROWS], mean(heights), length, score, glow, roughness, moved / count]


def find_tracks(plane: np.ndarray, sigma: float, least_height: float) -> np.ndarray:
    """Return a mask of the tracks that are at least so high, without their faint fringe."""
    found, mask = crests(plane, sigma, _FADES * least_height), np.zeros(plane.shape, bool)
    is_sure = (found.length >= _SHORTEST) & (found.score > _LEAST_SCORE) | (found.length >= LONG)
    is_sure &= found.glow < MOST_GLOW
    is_sure &= (found.roughness > LEAST_ROUGHNESS) & (found.height > least_height)
    places: Places = found.rows[is_sure].astype(int), found.columns[is_sure].astype(int)
    mask[places] = True
    for _ in range(_FOLLOWED):
        near = places[0][:, None] + _DOWN_8, places[1][:, None] + _ACROSS_8
        flat = np.unique(np.ravel_multi_index(near, plane.shape, "clip"))
        rows, columns = np.unravel_index(flat[~mask.ravel()[flat]], plane.shape)
        joins = _is_thin(plane, rows, columns, _FADES * least_height)
        mask[places := (rows[joins], columns[joins])] = True
    return mask


def _is_thin(plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, least: float) -> np.ndarray:
    """Tell whether pixels stand so far out in some direction, and more sheerly than a star."""
    steps = np.array([1, 2])[:, None, None]
    near = rows[:, None] + steps * _DOWN_8, columns[:, None] + steps * _ACROSS_8
    first, second = plane[rows, columns, None] - plane.take(
        np.ravel_multi_index(near, plane.shape, "clip")
    )
    height = np.minimum(second, second[:, ::-1])
    return np.asarray(((height > least) & (first > _SHEER * second)).any(axis=1))
