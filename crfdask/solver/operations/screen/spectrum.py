"""The sharp peaks in the spectrum of a sample. A wave is complex: cycles a column + i a row."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from crfdask.grid import Rectangle
from crfdask.solver.image.sample import spread_starts, windows_in
from crfdask.solver.image.tile import Tile
from crfdask.solver.image.whole_image import WholeImage

_SIDE = 256
_LEAST_SIDE = 48
_MOST_BANDS = 4  # No scan has more.
_MOST_WINDOWS = 64
_MORE_WINDOWS = 6  # Down and across: they meet any picture a fifth as wide and high as the page.
_LEAST_OF_CLEAREST = 0.2  # Of the share of a window's detail that its highest peak holds.
_MOST_PEAKS = 64
_SURROUND = 3, 6  # In bins: clear of a Hann window's main lobe, and near enough to be as high.
_SURROUND_QUANTILE = 0.75  # Above the median, since edges draw ridges through the spectrum.


def filled_windows(sample: Sequence[Tile], nodata: float | None) -> list[np.ndarray]:
    """Return some windows as (band, row, column), with the mean in place of what is unknown."""
    parts = [
        part
        for tile in sample
        if min(tile.pixels.shape[1:]) >= _LEAST_SIDE and len(tile.pixels) <= _MOST_BANDS
        for part in windows_in(
            tile, _SIDE, lambda size: spread_starts(size, _SIDE, -(-size // _SIDE))
        )
    ]
    found = []
    for part in parts[:: len(parts) // _MOST_WINDOWS + 1]:
        values = part.floats(nodata).astype(np.float32, copy=False)
        if (known := ~np.isnan(values)).all():
            found.append(values)
        elif known.any(axis=(1, 2)).all():
            found.append(np.where(known, values, np.nanmean(values, (1, 2), keepdims=True)))
    return found


def more_windows(sample: Sequence[Tile], whole: WholeImage) -> Sequence[Tile]:
    """Read windows on a grid, since a sample may miss the one picture on a page."""
    bands, *sizes = whole.shape[-3:]
    if bands > _MOST_BANDS or sum(tile.pixels.size for tile in sample) >= math.prod(whole.shape):
        return []
    spans = []
    for size in sizes:
        count = min(_MORE_WINDOWS, -(-size // _SIDE))
        starts = (max(size - _SIDE, 0) * (2 * n + 1) // (2 * count) for n in range(count))
        spans.append([slice(start, min(start + _SIDE, size)) for start in starts])
    places = list(itertools.product(*spans))
    planes = whole.spread_planes(len(places))
    return whole.read([Rectangle(p, *place) for p, place in zip(planes, places, strict=True)])


def folded(wave: complex) -> complex:
    """Return a wave as the pixels show it."""
    return complex((wave.real + 0.5) % 1 - 0.5, (wave.imag + 0.5) % 1 - 0.5)


def apart(first: complex, second: complex) -> float:
    """Return the distance between two waves, each of which is the same as its opposite."""
    return min(abs(folded(first - second)), abs(folded(first + second)))


def _half_spectrum(window: np.ndarray) -> np.ndarray:
    """Return each band's power, as the squared amplitude of a cosine."""
    taper = np.outer(*map(np.hanning, window.shape[1:]))
    tapered = (window - window.mean((1, 2), float, keepdims=True)) * taper * (2 / taper.sum())
    return np.abs(np.fft.rfft2(tapered, (_SIDE, _SIDE))) ** 2


def most_periodic(windows: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list["MeanSpectrum"]]:
    """Return the windows with the clearest peaks, and their spectrum in each band.

    The type round a picture would drown its screen in the mean of all.
    """
    if not windows:
        return [], []
    halves = [_half_spectrum(window) for window in windows]
    radius = np.hypot(np.fft.fftfreq(_SIDE)[:, None], np.fft.rfftfreq(_SIDE))
    slopes = (half.sum(axis=0) * radius**2 for half in halves)
    shares = np.array([one.max() / (one.sum() or 1) for one in slopes])
    chosen = np.flatnonzero(shares >= _LEAST_OF_CLEAREST * shares.max()).tolist()
    side = min(min(windows[number].shape[1:]) for number in chosen)
    mean = np.mean([halves[number] for number in chosen], axis=0)
    return [windows[number] for number in chosen], [MeanSpectrum(half, side) for half in mean]


class MeanSpectrum:
    """The mean power in one band of some windows, which are at least `side` wide."""

    def __init__(self, half: np.ndarray, side: int) -> None:
        power = np.hstack([half, half[-np.arange(_SIDE), -2:0:-1]])
        self.power = power + 1e-10 * power.max() + 1e-200  # Rounding errors have peaks too.
        self.resolution = 1 / side
        inner, outer = (radius * _SIDE * self.resolution for radius in _SURROUND)
        offsets = np.mgrid[-int(outer) : int(outer) + 1, -int(outer) : int(outer) + 1]
        distance = np.hypot(*offsets)
        self._surround = offsets[:, (distance >= inner) & (distance <= outer)]
        self._lobe = offsets[:, distance <= inner / 2]

    def _round(self, wave: complex, offsets: np.ndarray) -> np.ndarray:
        rows, columns = offsets[0] + round(wave.imag * _SIDE), offsets[1] + round(wave.real * _SIDE)
        return self.power[rows % _SIDE, columns % _SIDE]

    def height(self, wave: complex) -> float:
        """Return the power of a wave."""
        return float(self._round(wave, self._lobe).max())

    def prominence(self, wave: complex) -> float:
        """Return how far a wave stands above those round it, in dB."""
        around = np.sort(self._round(wave, self._surround))
        floor = around[int(_SURROUND_QUANTILE * len(around))]
        return float(10 * np.log10(self.height(wave) / floor))

    def peaks(self, slowest: float, fastest: float) -> list[complex]:
        """Return the highest peaks between two frequencies, the highest first."""
        down, across = np.meshgrid(*[np.fft.fftfreq(_SIDE)] * 2, indexing="ij")
        radius = np.hypot(down, across)
        is_peak = (radius >= slowest) & (radius <= fastest) & (down + across / _SIDE > 0)
        for shift in np.ndindex(3, 3):
            is_peak &= self.power >= np.roll(self.power, np.subtract(shift, 1), (0, 1))
        # A scene's power falls with frequency, and its slow peaks must not crowd out the rest.
        chosen = np.argsort(-(self.power * radius**2)[is_peak], kind="stable")[:_MOST_PEAKS]
        waves = (across + 1j * down)[is_peak][chosen].tolist()
        return sorted(map(self._refined, waves), key=self.height, reverse=True)

    def _refined(self, wave: complex) -> complex:
        """Return the top of the parabola through the logarithms round a peak."""
        shift = 0j
        for unit, axis in ((1j, [[1], [0]]), (1, [[0], [1]])):
            before, at, after = np.log(self._round(wave, np.array(axis) * [-1, 0, 1]))
            shift += unit * (after - before) / (2 * (2 * at - before - after) or 1)
        return complex(wave + shift / _SIDE)
