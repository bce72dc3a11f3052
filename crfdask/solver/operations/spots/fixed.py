"""Faults that stay in their place: bad lines, and bad pixels in the planes of a stack."""

import math
from collections.abc import Sequence

import numpy as np

from crfdask.grid import TileGrid
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import MOST_WINDOW_VALUES, WholeImage
from crfdask.solver.operations.spots.detect import (
    RADIUS,
    find_spots,
    glows,
    noise_floor,
    sharp_over_soft,
)
from crfdask.solver.operations.stripes.evidence import median_down

_DEPTH = 48
_MOST_LINES = 2**17  # More are searched only if the sample has a bad one.
_MOST_SHARE = 0.02  # More lines than this are a fence, or stripes.
_LEAST_PLANES, _MOST_PLANES = 5, 15
_MOST_VALUES = 2**28
_MOST_PIXELS = 20_000
_LEAST_SCORE = 7


def bad_lines(
    whole: WholeImage, kind: ImageKind, sample: Sequence[Tile], by_row: bool
) -> list[tuple[int, int]]:
    """Return the band and the number of each line that is stuck, or far off its neighbours."""
    length, lines = whole.shape[-2:][:: -1 if by_row else 1]
    if length < _DEPTH or lines < 16:
        return []
    turned = ((tile.turned() if by_row else tile).floats(kind.nodata) for tile in sample)
    if lines > _MOST_LINES and not any(_bad_columns(p).size for bands in turned for p in bands):
        return []
    is_small = math.prod(whole.shape[-3:]) <= MOST_WINDOW_VALUES
    found = []
    strips = [
        np.concatenate([piece.floats(kind.nodata) for piece in strip], axis=2)
        for strip in whole.strips(by_row, 5 if is_small else 3, _DEPTH // (2 - is_small))
    ]
    for band, plane in enumerate(np.concatenate(strips, axis=1)):
        found += [(band, int(line)) for line in _bad_columns(plane)]
    return found


def _bad_columns(plane: np.ndarray) -> np.ndarray:
    along = np.nan_to_num(np.abs(plane - median_down(plane))).mean(axis=0)
    jitter = median_down(np.abs(np.diff(plane, axis=0)))
    stuck, offset = [], []
    for width in (1, 2):
        left, right = plane[:, : -width - 1], plane[:, width + 1 :]
        away = plane[:, 1:-width] - (left + right) / 2
        size, varies = median_down(np.abs(away)), np.fmin(along[: -width - 1], along[width + 1 :])
        usual = np.nan_to_num(median_down(size[:, None]))
        is_still = np.fmax(along[1:-width], along[width:-1]) < 0.2 * varies
        is_still &= np.fmin(jitter[: -width - 1], jitter[width + 1 :]) > 0
        is_still &= size > 2 * median_down(np.abs(left - right))
        stuck += [np.flatnonzero(is_still) + 1 + shift for shift in range(width)]
        if width == 1 and usual > 0:
            middle = median_down(away)
            is_off = (np.abs(middle) > 8 * usual) & (np.mean(away * middle > 0, axis=0) > 0.97)
            is_off &= np.abs(middle) > 4 * median_down(np.abs(left - right))
            # A line that answers wrongly to the light may be too bright here and too dark there.
            is_wild = (size > 8 * usual) & (size > 3 * median_down(np.abs(left - right)))
            is_off |= is_wild & (np.mean(np.abs(away) > 3 * usual, axis=0) > 0.75)
            offset.append(np.flatnonzero(is_off & (jitter[:-2] > 0)) + 1)
    kinds = [np.unique(np.concatenate([[], *lines])).astype(int) for lines in (stuck, offset)]
    most = max(_MOST_SHARE * plane.shape[1], 3)
    kept = [lines for lines in kinds if len(lines) <= most and not _is_ruled(lines)]
    return np.unique(np.concatenate([[], *kept]))


def _is_ruled(lines: np.ndarray) -> bool:
    gaps = np.diff(lines)
    return len(gaps := gaps[gaps > 1]) >= 2 and bool(np.ptp(gaps) <= 2)


def bad_pixels(whole: WholeImage, kind: ImageKind) -> list[tuple[int, int, int]]:
    """Return the band, row and column of each spot that shows in the median of many planes."""
    bands, height, width = whole.shape[-3:]
    count = min(whole.planes, _MOST_PLANES, _MOST_VALUES // (bands * height * width))
    if count < _LEAST_PLANES or min(height, width) <= 2 * RADIUS:
        return []
    side, found = max(math.isqrt(MOST_WINDOW_VALUES // (bands * count)), 32), []
    grid = TileGrid((bands, height, width), side)
    for place in map(grid.__getitem__, range(len(grid))):
        wider = place.padded(2 * RADIUS, whole.shape)
        tiles = whole.read([wider._replace(plane=plane) for plane in whole.spread_planes(count)])
        stack = np.stack([tile.floats(kind.nodata) for tile in tiles], axis=-2)
        for band, plane in enumerate(median_down(stack)):
            sizes = noise_floor(plane)
            if not (sigma := 1.48 * float(np.median(sizes)) if sizes.size else 0):
                continue
            sigma = max(sigma, 0.5 * (np.dtype(kind.dtype).kind != "f"))
            if sharp_over_soft(glows(plane, sigma, _LEAST_SCORE)) <= 0:
                continue
            for row, column, _ in zip(*find_spots(plane, sigma, _LEAST_SCORE), strict=True):
                y, x = int(row + wider.rows.start), int(column + wider.columns.start)
                is_own = (y - y % side, x - x % side) == (place.rows.start, place.columns.start)
                if is_own and _stays(stack[band], row, column):
                    found.append((band, y, x))
        if len(found) > _MOST_PIXELS:
            return []
    return found


def _stays(stack: np.ndarray, row: int, column: int) -> bool:
    """Tell whether a pixel of (row, plane, column) stands out alike in most planes."""
    near = stack[max(row - 1, 0) : row + 2, :, max(column - 1, 0) : column + 2]
    heights = stack[row, :, column] - median_down(np.hstack(list(near)).T)
    return bool(np.mean(heights * np.sign(np.median(heights)) > abs(np.median(heights)) / 4) > 0.75)
