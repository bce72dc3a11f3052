"""Tell a detector's stripes from lines in the picture. Stripes here run down the columns.

Nearly every column differs from its neighbours, by the same amount far down its length, and by no
more from those further off. Optics spread the picture's own lines over several columns, and the
edges of fences, bricks and print leave most columns alone.
"""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.evidence import Sign, sign
from crfdask.solver.image.tile import Tile

SEGMENT = 8
"""The rows that are averaged before anything is compared."""
_ORDERS = {1: 2, 2: 6, 4: 70}  # Differences across columns, and their gain on white stripes.
_QUANTILE, _OF_GAUSSIAN = 0.4, 0.524
_LEAST_COLUMNS = 24
# Two sets share stripes if they correlate by so many standard errors. No more than the second is
# asked for, however few the columns are.
_SHARED_ERRORS, _SURE_CORRELATION = 8, 0.8
_CORRELATION, DRIFT_CORRELATION = 0.3, 0.35  # The least, however many they are.
_LEAST_WHITE = 0.25  # The ratio of variances between orders. The picture's lines have less.
_OUTLIER = 5  # Median bends. One bad column must not hide a period.
_MOST_LEFT, _NONE_LEFT = 0.5, 0.01  # The shares of the bends' power that a period leaves.
# Shares of a pattern's power: in two waves if it is soft, and in the finest if it is odd and even.
_IN_TWO_WAVES, _IN_FINEST = 0.9, 0.8
_MOST_IF_PLAIN, _MOST_IF_RAGGED = 0.3, 3  # Its size over the picture's contrast.
_LONGEST_PERIOD = 64


def is_clipped(pixels: np.ndarray) -> np.ndarray:
    """Mark pixels at the ends of an integer type, which show no stripes and must not gain any."""
    if pixels.dtype.kind == "f":
        return np.zeros(pixels.shape, bool)
    limits = np.iinfo(pixels.dtype)
    return (pixels == limits.min) | (pixels == limits.max)


def segments(tile: Tile, nodata: float | None) -> np.ndarray:
    """Return the means of runs of rows as (band, run, column): NaN if blank, unknown or clipped."""
    values = tile.floats(nodata)
    values[is_clipped(tile.pixels)] = np.nan
    bands, rows, columns = values.shape
    runs = values[:, : rows // SEGMENT * SEGMENT].reshape(bands, -1, SEGMENT, columns)
    total = runs[:, :, 0].astype(float)
    for row in range(1, SEGMENT):
        total += runs[:, :, row]
    return np.where(np.ptp(runs, axis=2) > 0, total / SEGMENT, np.nan)


def median_down(values: np.ndarray) -> np.ndarray:
    """Return the median of what is not NaN along the last axis but one."""
    ordered, length = np.sort(values, axis=-2), values.shape[-2]
    if not np.isnan(ordered[..., -1, :]).any():
        return (ordered[..., (length - 1) // 2, :] + ordered[..., length // 2, :]) / 2
    count = np.sum(~np.isnan(values), axis=-2, keepdims=True)
    low, high = (np.take_along_axis(ordered, n, -2) for n in ((count - 1) // 2, count // 2))
    return ((low + high) / 2)[..., 0, :]


def shared_variance(
    pairs: Sequence[tuple[np.ndarray, np.ndarray]], least_share: float = _CORRELATION
) -> float:
    """Return the variance of the stripes that each pair of sets of segments shares, or 0."""
    found = []
    for order, gain in _ORDERS.items():
        usable = [pair for pair in pairs if min(map(len, pair)) and pair[0].shape[1] > order]
        first, second = (
            np.concatenate([[], *(median_down(np.diff(pair[k], order)) for pair in usable)])
            for k in (0, 1)
        )
        known = ~np.isnan(first + second)
        if known.sum() < _LEAST_COLUMNS:
            return 0
        both, apart = (
            (np.quantile(np.abs(first + turn * second)[known], _QUANTILE) / _OF_GAUSSIAN) ** 2 / 4
            for turn in (1, -1)
        )
        share = max(least_share, min(_SHARED_ERRORS / np.sqrt(known.sum()), _SURE_CORRELATION))
        if order > 1 and both - apart <= share * (both + apart):
            return 0
        found.append(max(both - apart, 0) / gain)
    return float(np.mean(found[1:])) if min(found) > _LEAST_WHITE * max(found) else 0


def halves(means: np.ndarray, most: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cut segments into neighbouring pairs of sets, each of at most so many."""
    parts = np.array_split(means, 2 * max(len(means) // (2 * most), 1))
    return list(zip(parts[::2], parts[1::2], strict=True))


def period_of(means: np.ndarray) -> int:
    """Return the number of detectors that take turns, or 0 if most of the pattern never repeats."""
    bends = median_down(np.diff(means, 2))
    known = np.flatnonzero(~np.isnan(bends))
    if len(known) < _LEAST_COLUMNS:
        return 0
    limit = _OUTLIER * np.median(np.abs(bends[known]))
    bends, best, least = np.clip(bends[known], -limit, limit), 0, 0.0
    for period in range(2, min(_LONGEST_PERIOD, len(known) // 4) + 1):
        phase = known % period
        usual = np.bincount(phase, bends, period) / np.maximum(np.bincount(phase, None, period), 1)
        left = np.sum((bends - usual[phase]) ** 2) / (np.sum(bends**2) + 1e-300)
        cost = len(known) * np.log(max(left, _NONE_LEFT)) + 2 * period * np.log(len(known))
        if cost < least and left < _MOST_LEFT:
            best, least = period, cost
    return best


def weave(offsets: np.ndarray, contrast: float) -> Sign:
    """Weigh whether a repeating pattern is so plain and so strong that it is the picture itself."""
    power = np.abs(np.fft.rfft(offsets - offsets.mean())[1:]) ** 2
    # No optics resolve a period of two pixels, which two amplifiers readily make.
    is_soft = np.sort(power)[-2:].sum() > _IN_TWO_WAVES * power.sum()
    is_plain = is_soft and not (len(offsets) % 2 == 0 and power[-1] > _IN_FINEST * power.sum())
    most = _MOST_IF_PLAIN if is_plain else _MOST_IF_RAGGED
    ratio = float(offsets.std() / (contrast or 1e-300))
    words = "the pattern is as plain and as strong as cloth"
    return sign("pattern_over_contrast", min(ratio, 99), most, most / 2, words)


def sharpness(offsets: np.ndarray) -> Sign:
    """Weigh whether each line stands alone, as a detector's do, or optics have spread it."""
    coarse, fine = (np.mean(np.diff(offsets, order) ** 2) / _ORDERS[order] for order in (1, 4))
    words = "the lines are as soft as the picture's own"
    return sign("sharpness", float(fine / (coarse or 1e-300)), 0.6, 0.75, words)


def lines_of_its_own(means: np.ndarray, size: float) -> Sign:
    """Weigh whether the stripes are only the finest part of the picture's own lines."""
    steps = np.diff(means)
    shared = median_down(steps)
    sizes = [np.abs(part[np.isfinite(part)]) for part in (shared, steps - shared)]
    own, rest = (np.mean(sizes[0]), np.median(sizes[1])) if sizes[0].size else (0, 0)
    ratio = float(own / max(size, rest, 1e-300))
    words = "the picture itself is made of such lines, as a spectrum is"
    return sign("lines_over_stripes", ratio, 2.2, 1.4, words)
