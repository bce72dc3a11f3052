"""Find the square lattices in a spectrum, and tell those of printed dots from cloth and grids."""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import Sign, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations.screen.spectrum import (
    MeanSpectrum,
    apart,
    filled_windows,
    folded,
    most_periodic,
)

_PITCHES = 2.2, 24.0  # In pixels. A colour mosaic has 2; 50 lines an inch at 1200 dpi have 24.
_MOST_INKS = 4
_SQUARE_WITHIN = 0.03  # Of the frequency: paper stretches, and scanners shear.
_MOST_UNEQUAL = 30.0  # The ratio of powers between the two directions of elliptical dots.
_LEAST_PROMINENCE = 10.0  # In dB. The highest peaks of noise have 8.
_LEAST_HARMONIC = 6.0  # In dB, at a place that is known beforehand.
_LEAST_DEPTH = 0.01  # Of the brightest tone. JPEG's blocks and a sensor's patterns are fainter.
_LEAST_SLANT = 4.0  # In degrees. What is laid square on a scanner is straighter than this.
_ONE_RULING = 0.15  # The inks of one print differ by less than this share of their pitch.
_STRONGEST_BEAT = 0.2  # Of the power of the strongest ink in its band.
_SAME_PEAK = 4  # In bins: a peak's first side lobes lie within this.
_LEAST_FOLLOWING = 0.75  # A correlation. Prints have over 0.85, and other lattices up to 0.65.
_LEAST_GROWTH = 0.05  # Of the shape, which runs from about -1 to 1. Less is no change at all.
_ORDERS = [complex(m, n) for m in range(5) for n in range(-4, 5) if (m, n) > (0, 0)]
_SLOWEST_CARRIER = 0.45  # Of the screen's frequency. Slower beats cannot be told from the picture.
_CLOSEST_CARRIERS = 0.1  # Of the same. A fit would count closer ones twice.
_MOST_CARRIERS = 20


class Ink(NamedTuple):
    """The two waves of a lattice, a quarter turn apart, and the band that shows it best."""

    first: complex
    second: complex
    band: int

    @property
    def pitch(self) -> float:
        """In pixels."""
        return 2 / (abs(self.first) + abs(self.second))

    @property
    def angle(self) -> float:
        """In degrees, anticlockwise from the rows, from 0 to 90."""
        return -math.degrees(cmath.phase(self.first - 1j * self.second)) % 90

    def wave(self, order: complex) -> complex:
        """Return a harmonic."""
        return order.real * self.first + order.imag * self.second


class Lattices:
    """The lattices of a sample, the strongest first."""

    def __init__(self, sample: Sequence[Tile], kind: ImageKind) -> None:
        self.windows = filled_windows(sample, kind.nodata)
        self._periodic, self.spectra = most_periodic(self.windows)
        self.inks: list[Ink] = []
        pairs = [ink for band, one in enumerate(self.spectra) for ink in _pairs(one, band)]
        for ink in sorted(pairs, key=self._power, reverse=True):
            if len(self.inks) < _MOST_INKS and not self._is_explained(ink):
                self.inks.append(ink)

    def _power(self, ink: Ink) -> float:
        return min(map(self.spectra[ink.band].height, ink[:2]))

    def _beats(self) -> list[complex]:
        """Return the waves that arise where two inks overlap."""
        return [
            one.wave(order) + way * wave
            for one, other in itertools.permutations(self.inks, 2)
            for order in (1, 1j, 1 + 1j, 1 - 1j)
            for wave in other[:2]
            for way in (1, -1)
        ]

    def _is_explained(self, ink: Ink) -> bool:
        """Tell whether a lattice arises from the stronger ones."""
        near = _SAME_PEAK * self.spectra[0].resolution
        harmonics = [one.wave(order) for one in self.inks for order in _ORDERS]
        if any(min(abs(ink.first - wave), abs(ink.first + wave)) < near for wave in harmonics):
            return True
        powers = [self._power(one._replace(band=ink.band)) for one in self.inks]
        if self._power(ink) >= _STRONGEST_BEAT * max(powers, default=0):
            return False
        # At the usual angles, the beat of two inks falls where a third would be.
        is_beat = any(apart(ink.first, wave) < near / 2 for wave in harmonics + self._beats())
        return is_beat or abs(ink.pitch / self.inks[0].pitch - 1) > _ONE_RULING

    def signs(self) -> list[Sign]:
        """Weigh whether the strongest lattice is printed."""
        if not self.inks:
            return [Sign("lattices", 0, 0, "nothing repeats on a square lattice")]
        ink = self.inks[0]
        spectrum, planes = self.spectra[ink.band], [one[ink.band] for one in self._periodic]
        prominence = min(map(spectrum.prominence, ink[:2]))
        depth = math.sqrt(self._power(ink) * len(planes)) / float(max(abs(p).max() for p in planes))
        # Crossed threads and rules have their harmonics on the two axes. Dots have them between.
        between = max(ink.wave(1 + 1j), ink.wave(1 - 1j), key=spectrum.height)
        along = max(spectrum.height(ink.wave(order)) for order in (2, 2j))
        slant = max(min(one.angle, 90 - one.angle) for one in self.inks)
        words = "it repeats as cloth or a grid does, and its dots do not grow with the tone"
        of_a_tint = [
            sign("slant", slant, _LEAST_SLANT, 2 * _LEAST_SLANT, words),
            sign("dots_db", spectrum.prominence(between), _LEAST_PROMINENCE, 16, words),
            sign(
                "dots_to_lines_db", 10 * math.log10(spectrum.height(between) / along), -3, 0, words
            ),
        ]
        of_a_picture = sign("follows_tone", _growth(planes, ink), _LEAST_FOLLOWING, 0.9, words)
        dots = max(min(of_a_tint, key=_support), of_a_picture, key=_support)
        return [
            sign("prominence_db", prominence, _LEAST_PROMINENCE + 2, 18, "it barely repeats"),
            sign("depth", depth, _LEAST_DEPTH, 1.5 * _LEAST_DEPTH, "the pattern is very faint"),
            dots._replace(support=max(dots.support, 0.1)),  # The user may still insist.
        ]

    def inks_in(self, band: int) -> list[Ink]:
        """Return the inks that show in a band."""
        prominence = self.spectra[band].prominence
        return [ink for ink in self.inks if max(map(prominence, ink[:2])) > _LEAST_HARMONIC]

    def carriers(self, band: int) -> list[complex]:
        """Return the two waves of each ink in a band, and then their harmonics and beats."""
        spectrum, inks, pitch = self.spectra[band], self.inks_in(band), self.inks[0].pitch
        chosen = [wave for ink in inks for wave in ink[:2]]
        # These change sign at half tone, and so may cancel in a window.
        diagonal = [ink.wave(order) for ink in inks[:1] for order in (1 + 1j, 1 - 1j)]
        others = [ink.wave(order) for ink in inks for order in _ORDERS] + self._beats()
        others = [wave for wave in others if spectrum.prominence(wave) > _LEAST_HARMONIC]
        for wave in map(folded, diagonal + sorted(others, key=spectrum.height, reverse=True)):
            nearest = min((apart(wave, one) for one in chosen), default=0)
            if abs(wave) * pitch > _SLOWEST_CARRIER and nearest * pitch > _CLOSEST_CARRIERS:
                chosen.append(wave)
        return chosen[:_MOST_CARRIERS]


def _support(one: Sign) -> float:
    return one.support


def _pairs(spectrum: MeanSpectrum, band: int) -> list[Ink]:
    """Return the pairs of peaks that are a quarter turn apart."""
    peaks = spectrum.peaks(1 / _PITCHES[1], 1 / _PITCHES[0])
    peaks = [wave for wave in peaks if spectrum.prominence(wave) > _LEAST_PROMINENCE]
    return [
        Ink(first, second, band)
        for first, other in itertools.combinations(peaks, 2)
        for second in (other, -other)
        if abs(second - 1j * first) < _SQUARE_WITHIN * abs(first) + spectrum.resolution / 4
        and spectrum.height(first) < _MOST_UNEQUAL * spectrum.height(second)
    ]


def _growth(planes: Sequence[np.ndarray], ink: Ink) -> float:
    """Return how closely the dots' shape follows the tone, from dark dots to light holes."""
    side = min(round(4 * ink.pitch), *(min(plane.shape) for plane in planes))
    cells = np.concatenate(
        [
            np.lib.stride_tricks.sliding_window_view(plane, (side, side))[::side, ::side].reshape(
                -1, side * side
            )
            for plane in planes
        ]
    )
    taper = np.outer(*[np.hanning(side + 2)[1:-1]] * 2).ravel()
    tone = cells @ taper / taper.sum()
    rows, columns = np.indices((side, side)).reshape(2, -1)
    first, second, both = (
        (cells - tone[:, None]) @ (taper * np.exp(2j * np.pi * (w.real * columns + w.imag * rows)))
        for w in (ink.first, ink.second, ink.wave(1 + 1j))
    )
    weight = np.abs(first * second)
    if not weight.any():
        return 0.0
    # This ratio depends neither on the phase nor on the contrast, which shading changes.
    shape = (both * np.conj(first * second)).real / np.maximum(weight, 1e-6 * weight.max()) ** 1.5
    # Cells of type have these waves too, but as a small part of their detail.
    weight *= (weight / np.maximum((cells - tone[:, None]) ** 2 @ taper, 1e-6 * weight.max())) ** 2
    (of_shape, shared), (_, of_tone) = np.cov(shape, tone, ddof=0, aweights=weight)
    return float(-shared / (math.sqrt((of_shape + _LEAST_GROWTH**2) * of_tone) or 1))
