"""An excerpt in a frame that wraps round, and gradients in that frame."""

import numpy as np
from scipy import fft

from crfdask.solver.operations.deblur.blind.excerpt import Excerpt


def framed(excerpt: Excerpt, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values with a ramp as wide as a kernel beyond them, and what is unknown."""
    values = excerpt.values
    extra = [fft.next_fast_len(size + side + 1, real=True) - size for size in values.shape]
    for count in extra:
        ramp = np.linspace(values[-1], values[0], count + 2, dtype=np.float32)[1:-1]
        values = np.concatenate([values, ramp]).T
    unknown = np.pad(excerpt.unknown, [(0, count) for count in extra], constant_values=True)
    return np.ascontiguousarray(values), unknown


def gradient(values: np.ndarray) -> np.ndarray:
    """Return the steps to the next row and to the next column."""
    return np.stack([np.roll(values, -1, axis) - values for axis in (0, 1)])


def gathered(steps: np.ndarray) -> np.ndarray:
    """Apply the transpose of `gradient`."""
    return np.roll(steps[0], 1, 0) + np.roll(steps[1], 1, 1) - steps[0] - steps[1]


def gradient_power(shape: tuple[int, ...]) -> np.ndarray:
    """Return the squared response of `gradient`, on the grid of a real Fourier transform."""
    down, across = (np.sin(np.pi * f) for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    return (4 * np.add.outer(down**2, across**2)).astype(np.float32)


def power(spectrum: np.ndarray) -> np.ndarray:
    """Return the squared magnitude."""
    return spectrum.real**2 + spectrum.imag**2
