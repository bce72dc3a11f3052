"""Faults that stay in their place: bad lines, and bad pixels in the planes of a stack."""

import math
from collections.abc import Sequence

import numpy as np

from crfdask.grid import TileGrid
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import MOST_WINDOW_VALUES, WholeImage
from crfdask.solver.noise.robust import robust_sigma
from crfdask.solver.operations.spots.census import at_least_rounding
from crfdask.solver.operations.spots.detect import RADIUS, SpotSearch, noise_floor, sharp_over_soft
from crfdask.solver.operations.stripes.evidence import median_down

_DEPTH = 48
_MOST_LINES = 2**17  # More are searched only if the sample has a bad one.
_MOST_SHARE = 0.02  # More lines than this are a fence, or stripes.
_FEW_LINES = 3  # So many may be bad, however narrow the image is.
_NARROWEST = 16  # Lines. Fewer do not show what is usual.
_STILL = 0.2  # A stuck line varies by less than this share of what its neighbours do.
# A line is off by so many times what lines usually are, which noise and detail never reach.
_FAR_OFF = 8
# It is further off than the step between its two neighbours, or it would be an edge: by this
# factor if it is stuck, if it has an offset, and if it is too bright here and too dark there.
_STUCK_OVER_STEP, _OFFSET_OVER_STEP, _WILD_OVER_STEP = 2, 4, 3
_SAME_WAY = 0.97  # The share of its length over which an offset keeps its sign.
_CLEARLY_OFF, _MOSTLY = 3, 0.75  # Times the usual, and the share of a line or of the planes.
_RULED_WITHIN = 2  # Pixels. Lines whose gaps differ by no more are a grid in the picture.
_LEAST_PLANES, _MOST_PLANES = 5, 15
_MOST_VALUES = 2**28
_MOST_PIXELS = 20_000
_LEAST_SCORE = 7


def bad_lines(
    whole: WholeImage, kind: ImageKind, sample: Sequence[Tile], by_row: bool
) -> list[tuple[int, int]]:
    """Return the band and the number of each line that is stuck, or far off its neighbours."""
    length, lines = whole.shape[-2:][:: -1 if by_row else 1]
    if length < _DEPTH or lines < _NARROWEST:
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
    stuck = [line for width in (1, 2) for line in _stuck_columns(plane, along, width)]
    kinds = np.unique(np.concatenate(stuck)), _offset_columns(plane)
    most = max(_MOST_SHARE * plane.shape[1], _FEW_LINES)
    kept = [lines for lines in kinds if len(lines) <= most and not _is_ruled(lines)]
    return np.unique(np.concatenate([[], *kept]))


def _stuck_columns(plane: np.ndarray, along: np.ndarray, width: int) -> list[np.ndarray]:
    """Return each column of the runs of this width that vary far less `along` than the next."""
    varies = np.fmin(along[: -width - 1], along[width + 1 :])
    first = 1 + np.flatnonzero(np.fmax(along[1:-width], along[width:-1]) < _STILL * varies)
    left, own, right = (plane[:, first + shift] for shift in (-1, 0, width))
    is_stuck = np.fmin(_jitter(left), _jitter(right)) > 0
    step = median_down(np.abs(left - right))
    is_stuck &= median_down(np.abs(own - (left + right) / 2)) > _STUCK_OVER_STEP * step
    return [first[is_stuck] + shift for shift in range(width)]


def _offset_columns(plane: np.ndarray) -> np.ndarray:
    away = plane[:, 1:-1] - (plane[:, :-2] + plane[:, 2:]) / 2
    size = median_down(np.abs(away))
    usual = np.nan_to_num(median_down(size[:, None]))
    far = np.flatnonzero((size > _FAR_OFF * usual) & (usual > 0))
    away, size, left = away[:, far], size[far], plane[:, far]
    middle, step = median_down(away), median_down(np.abs(left - plane[:, far + 2]))
    is_off = np.abs(middle) > np.maximum(_FAR_OFF * usual, _OFFSET_OVER_STEP * step)
    is_off &= np.mean(away * middle > 0, axis=0) > _SAME_WAY
    # A line that answers wrongly to the light may be too bright here and too dark there.
    is_wild = size > _WILD_OVER_STEP * step
    is_wild &= np.mean(np.abs(away) > _CLEARLY_OFF * usual, axis=0) > _MOSTLY
    return far[(is_off | is_wild) & (_jitter(left) > 0)] + 1


def _jitter(columns: np.ndarray) -> np.ndarray:
    return median_down(np.abs(np.diff(columns, axis=0)))


def _is_ruled(lines: np.ndarray) -> bool:
    gaps = np.diff(lines)
    return len(gaps := gaps[gaps > 1]) >= 2 and bool(np.ptp(gaps) <= _RULED_WITHIN)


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
            if not (sigma := robust_sigma(noise_floor(plane))):
                continue
            search = SpotSearch(plane, at_least_rounding(sigma, kind))
            if sharp_over_soft(search.glows(_LEAST_SCORE)) <= 0:
                continue
            for row, column, _ in zip(*search.spots(_LEAST_SCORE), strict=True):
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
    usual = np.median(heights)
    return bool(np.mean(heights * np.sign(usual) > abs(usual) / 4) > _MOSTLY)
