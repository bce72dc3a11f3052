"""Streaks as noise with a long, thin spectrum. Here they run within 45 degrees of the columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from crfdask.solver.noise.robust import robust_sigma
from crfdask.solver.noise.whitening import filtered
from crfdask.stored import stored

LENGTHS = np.array([8, 16, 32, 64, 128, 512])
"""In pixels: the sigmas of the Gaussians whose sum is the covariance along a streak."""
BAND_EDGES = np.array([0, 1, 2, 4, 7, 11, 16, 22, 28, 32])
"""Of the bands of frequency across the streaks, in 64ths of a cycle for each pixel."""
FREQUENCIES = (BAND_EDGES[1:] + BAND_EDGES[:-1] + 1) / 128
_WIDEST = 128  # In pixels: shading with a longer period is the scene's.
_WIDTH = 0.8  # Of a Gaussian's spectrum, in cycles for each sigma: 55 dB down.
LONGEST = 80
"""Longer streaks are followed only so far, or no halo would hide the seams."""


@stored("Streaks")
@dataclass(frozen=True)
class Streaks:
    """The streaks of one band.

    Attributes
    ----------
    degrees : float
        Their direction, clockwise from the columns.
    densities : tuple of tuple of float
        Their power for each of `FREQUENCIES` and `LENGTHS`, in the square of ``unit``.
    background : tuple of float
        The power of noise and of a calm scene beside them, for each frequency.
    unit : float
        The usual step along a streak, on the scale of `to_additive`.
    zero, knee : float
        If ``knee`` is not 0, they multiply the light above ``zero``, where that exceeds it.
    """

    band: int
    degrees: float
    densities: tuple[tuple[float, ...], ...] = ()
    background: tuple[float, ...] = ()
    unit: float = 1.0
    zero: float = 0.0
    knee: float = 0.0

    @property
    def by_row(self) -> bool:
        """Whether the picture is turned, to bring them near its columns."""
        return abs(self.degrees) > 45

    @property
    def slope(self) -> float:
        """The columns that they move by in each row, once turned."""
        return -math.tan(math.radians(90 - self.degrees if self.by_row else self.degrees))

    @property
    def size(self) -> float:
        """Their standard deviation, on the scale of `to_additive`."""
        shares = np.diff(BAND_EDGES) / BAND_EDGES[-1]
        return self.unit * math.sqrt(shares @ np.sum(self.densities, axis=1))

    @property
    def length(self) -> float:
        """Their usual length, in pixels."""
        weights = np.diff(BAND_EDGES) @ np.array(self.densities)
        return 2 * math.exp(weights @ np.log(LENGTHS) / weights.sum())

    def to_additive(self, values: np.ndarray) -> np.ndarray:
        """Return values on a scale on which the streaks are added."""
        return np.arcsinh((values - self.zero) / self.knee) if self.knee else values - self.zero

    def from_additive(self, values: np.ndarray) -> np.ndarray:
        """Undo `to_additive`."""
        return self.zero + (self.knee * np.sinh(values) if self.knee else values)

    def power(self, shape: Sequence[int]) -> np.ndarray:
        """Return their spectrum: the rows of a real transform down the columns that hold any."""
        densities, across = np.transpose(self.densities), fft.fftfreq(shape[1])
        lengths = np.minimum(LENGTHS, LONGEST)
        reach = abs(self.slope) / 2 + _WIDTH / lengths[densities.any(axis=1)].min(initial=LONGEST)
        along = fft.rfftfreq(shape[0])[: int(reach * shape[0]) + 1, None] + self.slope * across
        squares = ((along - np.rint(along)) ** 2).astype(np.float32)
        power = np.zeros_like(squares)
        for length, own in zip(lengths.tolist(), densities, strict=True):
            if own.any():
                height = np.interp(np.abs(across), FREQUENCIES, own) * math.sqrt(2 * math.pi)
                height *= length * (1 - np.exp(-((across * _WIDEST) ** 2)))
                power += height * np.exp(np.maximum(-2 * (math.pi * length) ** 2 * squares, -30))
        return power

    def describe(self) -> str:
        """Say what they are in plain words."""
        size = f"{100 * self.size:.2g} % of the light" if self.knee else f"{self.size:.2g}"
        length = f"about {self.length:.0f} px long" if self.length < 256 else "long"
        word = direction_option(self.degrees)
        streaks = f"{word} streaks" if word.isalpha() else f"streaks at {word}°"
        return f"{streaks} of about {size}, {length}"


def direction_option(degrees: float) -> str:
    """Return a direction as the option ``stripes`` takes it."""
    return {0: "vertical", 90: "horizontal"}.get(abs(round(degrees)), f"{degrees:.1f}")


def usual_size(steps: np.ndarray) -> float:
    """Return a robust sigma of some steps, of which many may be NaN or exactly 0."""
    steps = steps[np.isfinite(steps)]
    return robust_sigma(steps[steps != 0] if 2 * np.count_nonzero(steps) <= steps.size else steps)


def local_mean(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the mean of a box with odd sides round each value."""
    for size, turn in ((columns, np.asarray), (rows, np.transpose)):
        if size > 1:
            values = filtered(values, turn(np.r_[0.5, np.ones(size // 2)][None] / (2 * size)))
    return values


def local_power(values: np.ndarray, side: int) -> np.ndarray:
    """Return the mean square in a box round each value."""
    return local_mean(values**2, side, side)
