"""What each cell of the image's 8 × 8 grid holds, in units in which white noise gives 1."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

from crfdask.kernels.filters import extreme_line_sums, halve_with_detail
from crfdask.solver.noise.whitening import filtered

CELL = 8
COUNTS = np.array([48, 12, 3, 1])
"""A cell's Haar coefficients at each scale, from the finest to its mean."""
BINOMIAL = np.full((2, 2), 1 / 16)  # As the quarter that `filtered` takes.
_LEFT_BY_BINOMIAL = 0.64  # The share of white noise's variance that it does not follow.
# Lines of 16 steps at half the resolution, up to 45° to either side.
_STEPS = 16
_SLANTS = np.rint(np.outer(np.linspace(-1, 1, 13), np.arange(_STEPS) - 7.5) + 8).astype(np.int64)


class Measures(NamedTuple):
    """One value for each cell. All but the background are taken against the background.

    Attributes
    ----------
    energy
        By scale.
    peak, pit, line
        The strongest bright and dark spot of 4 × 4 pixels, and the strongest thin line.
    """

    background: np.ndarray
    energy: np.ndarray
    peak: np.ndarray
    pit: np.ndarray
    line: np.ndarray


def measure(plane: np.ndarray) -> Measures:
    """Measure a float32 plane of whole cells."""
    lows, energies = _haar(plane)
    background = filtered(lows[3], BINOMIAL) / CELL
    energies.append((lows[3] - CELL * background) ** 2 / np.float32(_LEFT_BY_BINOMIAL))
    # A faint point may straddle the blocks, so these overlap.
    pairs = np.pad(lows[1], ((0, 1), (0, 1)), "reflect")
    pairs = pairs[1:] + pairs[:-1]
    spots = pairs[:, 1:] + pairs[:, :-1]
    peak, pit = (_pooled(spots, f, 2) / 2 - 4 * background for f in (np.maximum, np.minimum))
    lines = np.concatenate([_lines(lows[1]), _lines(lows[1].T).swapaxes(1, 2)])
    line = np.abs(lines - 8 * background).max(axis=0)
    return Measures(background, np.array(energies), peak, -pit, line)


def power_by_scale(spectra: np.ndarray) -> np.ndarray:
    """Return a coefficient's variance at each scale, for noise with these 8 × 8 spectra."""
    return np.einsum("syx,pyx->ps", _shares(), spectra).astype(np.float32)


@functools.cache
def _shares() -> np.ndarray:
    """Return how much a coefficient of each scale takes from each cosine of a cell."""
    cosines = fft.idct(np.eye(CELL), norm="ortho").ravel()
    lows, energies = _haar(np.outer(cosines, cosines).astype(np.float32))
    return np.array([*energies, lows[3] ** 2]) / COUNTS[:, None, None]


def _haar(plane: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the plane at each resolution, and each cell's energy at the three finest scales."""
    lows, energies = [plane], []
    for halvings in (2, 1, 0):
        low, detail = np.empty((2, *np.array(lows[-1].shape) // 2), np.float32)
        halve_with_detail(low, detail, lows[-1])
        lows.append(low)
        energies.append(_pooled(detail, np.add, halvings))
    return lows, energies


def _lines(half: np.ndarray) -> np.ndarray:
    """Return the highest and the lowest steep line through each cell."""
    step, (height, width) = CELL // 2, half.shape
    padded = np.pad(half, [((_STEPS - step) // 2,) * 2, (_STEPS // 2,) * 2], "symmetric")
    sums, row = np.empty((2, height // step, width), np.float32), np.empty(width, np.float32)
    extreme_line_sums(sums, np.ascontiguousarray(padded), _SLANTS, step, row)
    parts = [sums[..., column::step] for column in range(step)]
    extremes = [f.reduce([p[n] for p in parts]) for n, f in enumerate((np.maximum, np.minimum))]
    return np.array(extremes) / np.float32(np.sqrt(_STEPS))


def _pooled(plane: np.ndarray, combine: np.ufunc, halvings: int) -> np.ndarray:
    for _ in range(halvings):
        plane = combine(plane[::2], plane[1::2])
        plane = combine(plane[:, ::2], plane[:, 1::2])
    return plane
