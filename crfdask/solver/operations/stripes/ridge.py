"""Find streaks in any direction, as a ridge in the spectrum, and tell them from the picture.

Streaks have all widths, cover the picture, keep to one direction and go both ways about the scene.
Fences and cloth repeat, edges leave most places alone, walls and print have two directions, and the
lines of a spectrum are all bright.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from crfdask.solver.evidence import Sign, sign
from crfdask.solver.image.sample import spread_starts, windows_in
from crfdask.solver.image.tile import Tile
from crfdask.solver.operations.stripes.evidence import is_clipped
from crfdask.solver.operations.stripes.streaks import Streaks, local_mean, usual_size

_SIDE, _LEAST_SIDE, _MOST_WINDOWS = 256, 16, 16
_ROUNDED_UP = 0.3  # Of a side, so that a fifth of a window that is left over gets one more.
_LEAST_VARIED = 0.01  # Of a window's steps. With fewer that are not 0, it is blank.
_RADII = np.arange(8, _SIDE // 2 - 1)
_BESIDE = np.r_[-15:-5, 6:16]  # Degrees off a ridge at which the scene's own power is read.
_LEEWAY = 6  # Degrees by which streaks may miss a direction that is given.
# The columns, the rows or the given direction are taken for the best one, if they lie within so
# many degrees of it or have this share of its height.
_SAME_DEGREES, _AS_HIGH = 0.05, 0.97
_LEAST_KNOWN = 0.3  # The share of a cell that must be known, and not flat, for it to count.
_CELL, _LAGS = (64, 48), (12, 18, 24)


def windows_of(sample: Sequence[Tile], band: int, nodata: float | None) -> list[np.ndarray]:
    """Cut one band of a sample into windows that are not blank. NaN is unknown or clipped."""
    parts = [part for tile in sample for part in windows_in(tile.band(band), _SIDE, _starts)]
    windows = []
    for part in parts[:: 1 + len(parts) // (2 * _MOST_WINDOWS)]:
        values = part.floats(nodata)[0].astype(float, copy=False)
        values[is_clipped(part.pixels[0])] = np.nan
        if min(values.shape) >= _LEAST_SIDE and _varied_share(values) > _LEAST_VARIED:
            windows.append(values)
    return windows[:_MOST_WINDOWS]


def _starts(size: int) -> list[int]:
    return spread_starts(size, _SIDE, round(size / _SIDE + _ROUNDED_UP))


def _varied_share(values: np.ndarray) -> float:
    steps = np.diff(values)
    return int(np.count_nonzero(np.abs(steps) > 0)) / steps.size


class Ridges:
    """A spectrum in which every place has an equal say, however strong its edges are."""

    def __init__(self, windows: Sequence[np.ndarray]) -> None:
        power = np.full((_SIDE, _SIDE // 2 + 1), 1e-9)
        for window in windows:
            steps = np.array([np.diff(window)[1:], np.diff(window, axis=0)[:, 1:]])
            steps = (steps / (usual_size(steps[:, ::3, ::3]) or 1)).clip(-1e6, 1e6).astype("f4")
            steps[np.isnan(steps)] = 0
            steps /= np.sqrt(local_mean(steps[0] ** 2 + steps[1] ** 2, 5, 5) + 0.5)
            steps *= np.outer(*(np.hanning(n + 2)[1:-1].astype("f4") for n in steps.shape[1:]))
            waves = fft.rfft2(steps, (_SIDE, _SIDE))
            power += (waves.real**2 + waves.imag**2).sum(axis=0)
        self._power = fft.fftshift(power, axes=0)

    def _rays(self, degrees: np.ndarray | float) -> np.ndarray:
        """Return, by radius, the power of lines that run in these directions."""
        turns = np.radians(_folded(np.asarray(degrees, float)))[..., None]
        places = [_SIDE // 2 + _RADII * np.sin(turns), _RADII * np.cos(turns)]
        return ndimage.map_coordinates(self._power, places, order=1)

    def height(self, degrees: float) -> float:
        """Return by how many decibels a direction stands out, at most widths."""
        beside = ndimage.uniform_filter1d(self._rays(degrees + _BESIDE).mean(axis=0), 5)
        return float(10 * np.log10(np.median(self._rays(degrees) / np.abs(beside))))

    def strongest(self, near: float | None = None) -> float:
        """Return the direction that stands out most, of all or of those near one."""
        level = self._rays(np.arange(0, 180, 4.0)).mean(axis=0)

        def heights(angles: np.ndarray) -> np.ndarray:
            return np.log1p(self._rays(angles) / level).mean(axis=-1)

        if near is None:
            angles = np.arange(0, 180, 0.25)
            coarse = heights(angles)
            coarse -= ndimage.median_filter(coarse, 81, mode="wrap")
        else:
            coarse = heights(angles := near + np.arange(-_LEEWAY, _LEEWAY + 0.1, 0.25))
        angles = angles[coarse.argmax()] + np.arange(-0.5, 0.51, 0.02)
        best = angles[ndimage.gaussian_filter1d(heights(angles), 4).argmax()]
        plain = 90 * round(best / 90) if near is None else near
        is_plain = abs(best - plain) < _SAME_DEGREES
        is_plain |= heights(np.array(plain)) > _AS_HIGH * heights(best)
        return round(float(_folded(np.array(plain if is_plain else best))), 2)


def _folded(degrees: np.ndarray) -> np.ndarray:
    return 90 - (90 - degrees) % 180


def signs_of_streaks(windows: Sequence[np.ndarray], ridges: Ridges, degrees: float) -> list[Sign]:
    """Weigh whether the lines in one direction are damage."""
    height, blank = ridges.height(degrees), Streaks(0, degrees)
    upright = [_upright(one.T if blank.by_row else one, blank.slope) for one in windows]
    agreement = np.concatenate([_agreement(one) for one in upright])
    profiles = [_lines(one) for one in upright]
    lines = np.concatenate(profiles)
    lines /= lines.std() or 1
    crossing = ridges.height(degrees + 90) / max(height, 1)
    scene = np.mean(
        [_spread(one, _mean(one, 0)) / _spread(one, np.nanmean(one)) for one in upright]
    )
    everywhere = np.quantile(agreement, [0.2, 0.5]).mean() if agreement.size else 0
    measures = [
        ("ridge_db", height, 6, 8.5, "the lines hardly stand out"),
        ("crossing", crossing, 0.6, 0.4, "lines cross, as those of walls and print do"),
        ("everywhere", everywhere, 0.18, 0.33, "the lines show in only parts of the picture"),
        ("density", np.median(np.abs(lines)), 0.31, 0.39, "the lines are few, as edges are"),
        ("skewness", np.mean(lines**3), 1.6, 1, "the lines are all bright, as a spectrum's are"),
        ("repetition", _repetition(profiles), 0.55, 0.4, "the lines repeat, as a fence's do"),
        ("scene_share", scene, 0.4, 0.5, "the picture is nothing but such lines"),
    ]
    return [
        sign(name, float(value), even, sure, words) for name, value, even, sure, words in measures
    ]


def _upright(window: np.ndarray, slope: float) -> np.ndarray:
    """Shift each row by whole pixels, so that the lines run down the columns."""
    rows, columns = np.indices(window.shape)
    columns = columns + np.rint(slope * (rows - len(window) / 2)).astype(int)
    inside = (columns >= 0) & (columns < window.shape[1])
    return np.where(inside, window[rows, columns * inside], np.nan)


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    count = np.sum(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def _spread(values: np.ndarray, about: np.ndarray | float) -> float:
    return usual_size((values - about)[::3]) + 1e-300


def _agreement(upright: np.ndarray) -> np.ndarray:
    """Return, for each cell, the correlation of bright and dark lines with those further along."""
    bends = 2 * upright[:, 2:-2] - upright[:, :-4] - upright[:, 4:]
    signs = np.sign(bends[:-3] + bends[1:-2] + bends[2:-1] + bends[3:])
    if len(signs) <= 2 * _LAGS[-1]:
        return np.empty(0)
    signs[signs == 0] = np.nan
    last = len(signs) - _LAGS[-1]
    products = signs[:last] * np.mean([signs[lag : last + lag] for lag in _LAGS], axis=0)
    counts = [max(round(size / cell), 1) for size, cell in zip(products.shape, _CELL, strict=True)]
    cells = [
        c for row in np.array_split(products, counts[0]) for c in np.array_split(row, counts[1], 1)
    ]
    return np.array([np.nanmean(cell) for cell in cells if np.isfinite(cell).mean() > _LEAST_KNOWN])


def _lines(upright: np.ndarray) -> np.ndarray:
    """Return how far each column stands above those round it."""
    profile = _mean(upright, 0)
    profile = profile[np.isfinite(profile)]
    return profile - ndimage.median_filter(profile, 15)


def _repetition(profiles: Sequence[np.ndarray]) -> float:
    """Return the highest correlation between lines that are too far apart to be the same one."""
    power = sum(np.abs(fft.rfft(profile, 2 * _SIDE)) ** 2 for profile in profiles)
    covariance = fft.irfft(power)
    return float(covariance[4 : _SIDE // 2].max() / (covariance[0] or 1))
