"""Find clusters of bad pixels: sheer ones, and those that a bad pixel bleeds into."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crfdask.solver.image.tile import row_blocks
from crfdask.solver.operations.spots.detect import Places, where

_WIDEST = 4  # Pixels.
_RADIUS = _WIDEST + 1
REACH = 2 * _RADIUS
LEAST_SCORE, LEAST_STUCK_SCORE = 6, 3.3  # Heights over the detail nearby.
# What may lie round a cluster: a share of its height, and so much of the detail nearby.
_MOST_GLOW, _MOST_DETAIL = 0.015, 1.0
_LENS_GLOW = 0.12  # A star of sigma 0.7 has 0.15.
# The shares of the peak from which a pixel is of its cluster. The later ones part it from detail.
_BELONGS = (0.25, 0.45, 0.7)
_BATCH = 1024
_STEPS_PER_SIGMA = 2.26  # Noise alone gives mean steps of 1.13 sigmas, both down and across.
_RANGE_PER_SIGMA = 2.6  # And this range to a ring of 16, without its lowest and its highest.
_LEAST_BEND = 0.4  # Of the score that is sought. A point that bleeds bends less than it is high.
_DISTANCE = np.abs(np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]).max(axis=0)
_TURNS = np.linspace(0, 2 * np.pi, 17)
_ROUND = (2 + 2.9 * np.array([np.sin(_TURNS), np.cos(_TURNS)])).round().clip(0, 4).astype(int)


class Blobs(NamedTuple):
    """Small bright or dark things. ``score`` is their height over the detail round them.

    The top of something sheer that goes on, as a letter does, is listed with an empty mask.
    """

    rows: np.ndarray
    columns: np.ndarray
    masks: np.ndarray
    height: np.ndarray
    score: np.ndarray
    glow: np.ndarray

    @property
    def is_sheer(self) -> np.ndarray:
        """Whether none of their light lies beside them."""
        return np.asarray(np.abs(self.glow) < _MOST_GLOW + _MOST_DETAIL / self.score)

    @property
    def may_be_cluster(self) -> np.ndarray:
        """Whether they pass for clusters, on a sensor that is known to have some."""
        return np.asarray((self.score >= LEAST_SCORE) & (self.glow < _LENS_GLOW))


class Dots(NamedTuple):
    """Things of 3 × 3 pixels, with the shares of their height one and two pixels away."""

    rows: np.ndarray
    columns: np.ndarray
    value: np.ndarray
    score: np.ndarray
    glow: np.ndarray
    far_glow: np.ndarray


def _shifted(padded: np.ndarray, margin: int, step: int) -> list[np.ndarray]:
    """Return views of a padded plane, moved so far up, down, left and right."""
    height, width = (size - 2 * margin for size in padded.shape)
    moves = (-step, 0), (step, 0), (0, -step), (0, step)
    return [padded[margin + y :, margin + x :][:height, :width] for y, x in moves]


def _windows(padded: np.ndarray, places: Places, radius: int) -> Iterator[np.ndarray]:
    windows = sliding_window_view(padded, (2 * radius + 1,) * 2)
    for first in range(0, max(len(places[0]), 1), _BATCH):
        yield windows[places[0][first : first + _BATCH], places[1][first : first + _BATCH]]


def _peaks(padded: np.ndarray, margin: int, among: np.ndarray) -> Places:
    """Return the pixels of a mask that top their eight neighbours. The first of equals wins."""
    (rows, columns), values, width = where(among), padded.ravel(), padded.shape[1]
    at = (rows + margin) * width + columns + margin
    for step in (1, width, width + 1, width - 1):
        own = values.take(at)
        at = at.compress((own >= values.take(at + step)) & (own > values.take(at - step)))
    return np.divmod(at - margin * (width + 1), width)


def _grown(masks: np.ndarray, has_corners: bool = True) -> np.ndarray:
    """Widen masks by a pixel. They are (row, column, window), which makes the loops long."""
    wide = masks.copy()
    wide[:, 1:] |= masks[:, :-1]
    wide[:, :-1] |= masks[:, 1:]
    source = wide.copy() if has_corners else masks
    wide[1:] |= source[:-1]
    wide[:-1] |= source[1:]
    return wide


def blobs(plane: np.ndarray, sigma: float, least_height: float) -> Blobs:
    """Measure the things that stand so far out of what lies `_WIDEST` pixels away."""
    padded, found = np.pad(plane, _RADIUS, "reflect"), []
    for upright in (padded, -padded):
        first, *others = _shifted(upright, _RADIUS, _WIDEST)
        around = np.maximum(first, others[0])
        for other in others[1:]:
            np.maximum(around, other, out=around)
        around += least_height
        places = _peaks(upright, _RADIUS, upright[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS] > around)
        for number, windows in enumerate(_windows(upright, places, _RADIUS)):
            kept, *measured = _measure_blobs(windows.astype(float, copy=False), sigma)
            found.append([*(axis[number * _BATCH + kept] for axis in places), *measured])
    return Blobs(*map(np.concatenate, zip(*found, strict=True)))


def _mean(values: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Return the means of (window, row, column) within masks of (row, column, window)."""
    counts = masks.sum(axis=(0, 1), dtype=np.uint8).clip(1)
    masks = np.ascontiguousarray(masks.transpose(2, 0, 1))
    return np.asarray(np.where(masks, values, 0).sum(axis=(1, 2)) / counts)


def _outline(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what hangs together with the peak of each window, and whether that is small."""
    ring = np.sort(windows[:, _DISTANCE == _WIDEST], axis=1)
    ground, peak = ring[:, ring.shape[1] // 2], windows[:, _RADIUS, _RADIUS]
    for share in _BELONGS:
        is_raised = windows > (ground + share * (peak - ground))[:, None, None]
        is_raised = np.ascontiguousarray(is_raised.transpose(1, 2, 0))
        own = is_raised & (_DISTANCE == 0)[..., None]
        for _ in range(_WIDEST + 1):
            own = _grown(own) & is_raised
        fits = np.maximum(*(own.any(axis=k).sum(axis=0) for k in (0, 1))) <= _WIDEST
        if share == _BELONGS[0]:
            masks, is_small = own, fits
        masks &= own | ~fits | is_small
        is_small = is_small | fits
    return masks, is_small


def _measure_blobs(windows: np.ndarray, sigma: float) -> list[np.ndarray]:
    own, is_small = _outline(windows)
    around = _grown(beside := _grown(own)) & ~own
    rim = around & ~beside
    windows -= _mean(windows, rim)[:, None, None]
    height = _mean(windows, own)
    steps = _mean(np.abs(np.diff(windows)), around[:, 1:] & around[:, :-1])
    steps += _mean(np.abs(np.diff(windows, axis=1)), around[1:] & around[:-1])
    score = height / np.maximum(steps / _STEPS_PER_SIGMA, sigma)
    glow = _mean(windows, _grown(own, False) & ~own) / np.maximum(height, sigma)
    kept = np.flatnonzero((score > 0) & rim.any(axis=(0, 1)))
    masks = (own & is_small).transpose(2, 0, 1)
    return [kept, *(part[kept] for part in (masks, height, score, glow))]


def find_clusters(plane: np.ndarray, sigma: float, least_height: float) -> np.ndarray:
    """Return a mask of the clusters that end as sheerly as no lens could draw them."""
    found, mask = blobs(plane, sigma, least_height), np.zeros(plane.shape, bool)
    number, down, across = np.nonzero(found.masks & found.may_be_cluster[:, None, None])
    places = found.rows[number] + down - _RADIUS, found.columns[number] + across - _RADIUS
    mask.flat[np.ravel_multi_index(places, plane.shape, "clip")] = True
    return mask


def points(plane: np.ndarray, sigma: float, least: float, darkest: float = -np.inf) -> Dots:
    """Measure the things of 3 × 3 pixels that score at least so much, and are no darker than so.

    The middle may be dead.
    """
    padded = np.pad(plane, 2, "reflect")
    framed = np.zeros(np.add(plane.shape, 2), plane.dtype)
    bend, is_bright = framed[1:-1, 1:-1], plane >= np.float64(darkest)
    for rows in row_blocks(plane.shape):
        if is_bright[max(rows.start - 1, 0) : rows.stop + 1].any():
            part = padded[rows.start : rows.stop + 4]
            # A clipped middle may be no brighter than its sides, so it is compared further out too.
            near, far = (plane[rows] - sum(_shifted(part, 2, step)) / 4 for step in (1, 2))
            np.maximum(np.abs(near), far * (near > 0), out=bend[rows])
    places = _peaks(framed, 1, is_bright & (bend > _LEAST_BEND * max(least, LEAST_SCORE) * sigma))
    found = []
    for windows in _windows(padded, places, 2):
        ring = np.sort(windows[:, *_ROUND[:, 1:]], axis=1)
        above = windows.astype(float) - ring[:, 7:9].mean(axis=1)[:, None, None]
        near, far, corners = (
            above[:, rows, columns].mean(axis=1)
            for rows, columns in (
                ([1, 3, 2, 2], [2, 2, 1, 3]),
                ([0, 4, 2, 2], [2, 2, 0, 4]),
                ([0, 0, 4, 4], [0, 4, 0, 4]),
            )
        )
        height = np.maximum(np.abs(above[:, 2, 2]), np.maximum(3 * near, sigma))
        score = height / np.maximum((ring[:, 14] - ring[:, 1]) / _RANGE_PER_SIGMA, sigma)
        # On an edge the ring is uneven, but has few steps, and a stuck pixel tops both sides.
        steps = np.abs(np.diff(windows[:, *_ROUND].astype(float))).mean(axis=1)
        score = np.maximum(score, (windows[:, 2, 2] - ring[:, 14]) / np.maximum(steps, sigma))
        found.append([windows[:, 2, 2], score, near / height, (far - corners) / height])
    measured = np.hstack(found)
    return Dots(*(part[measured[1] >= least] for part in (*places, *measured)))


def find_bleeding(plane: np.ndarray, sigma: float, stuck_level: float) -> np.ndarray:
    """Return a mask of the middles of all small points, whether they glow or not."""
    found, mask = points(plane, sigma, LEAST_STUCK_SCORE), np.zeros(plane.shape, bool)
    mask[found.rows, found.columns] = (found.score >= LEAST_SCORE) | (found.value >= stuck_level)
    return mask
