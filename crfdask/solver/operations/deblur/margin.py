"""The exact solution for the unknown lines beyond two opposite edges of a periodic plane.

They meet where the plane wraps round, and form one margin. A transform along it leaves a small
Toeplitz system across it for each frequency.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

Filter = Callable[[np.ndarray], np.ndarray]


class Margin:
    """The rows or columns after the last that has a known pixel, and before the first."""

    def __init__(self, unknown: np.ndarray, axis: int, lines: np.ndarray) -> None:
        self.axis, self.width = axis, len(lines)
        along = np.arange(unknown.shape[1 - axis])
        at = (along, lines[:, None]) if axis else (lines[:, None], along)
        flat = np.ravel_multi_index(at, unknown.shape)
        self.pixels = np.searchsorted(np.flatnonzero(unknown), flat)
        """Where each of its pixels, as (line, place along it), stands among the unknown ones."""

    def solver(self, spread: np.ndarray, columns: int, reach: int) -> Filter:
        """Return what undoes the filter 1 / `spread` from its pixels to themselves.

        `spread` is the positive response of a filter on a plane of so many `columns`. The result
        is exact if that filter reaches less than `reach` lines, and its inverse fades in the plane.
        """
        width, length = self.pixels.shape
        if self.axis:  # A real transform's half must lie along the margin.
            half = np.arange(length // 2 + 1)
            spread = np.hstack([spread[half], spread[-half, (columns - 1) // 2 : 0 : -1]]).T
        lags = fft.ihfft(1 / spread.astype(float), axis=0)[: min(reach, width)]
        taps = np.zeros((width + 1, lags.shape[1]), np.complex64)
        taps[: len(lags)] = _whitening_taps(lags)
        # Gohberg and Semencul: the inverse is AAᴴ − BBᴴ, for two triangular Toeplitz matrices.
        period = fft.next_fast_len(2 * width)
        a, b = (fft.fft(column, period, axis=0) for column in (taps[:-1], taps[:0:-1].conj()))

        def times_square(factor: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
            once = fft.ifft(spectrum * factor.conj(), axis=0, overwrite_x=True)
            once[width:] = 0
            return factor * fft.fft(once, axis=0, overwrite_x=True)

        def solve(values: np.ndarray) -> np.ndarray:
            spectrum = fft.fft(fft.rfft(values), period, axis=0)
            spectrum = times_square(a, spectrum) - times_square(b, spectrum)
            return fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True)[:width], length)

        return solve


def margins_of(unknown: np.ndarray) -> list[Margin]:
    """Return a plane's margins. One that is most of the plane would take too much memory."""
    margins = []
    for axis, size in enumerate(unknown.shape if unknown.ndim == 2 and not unknown.all() else ()):
        known = np.flatnonzero(~unknown.all(axis=1 - axis))
        lines = np.arange(known[-1] + 1, known[0] + size) % size
        if 0 < 2 * len(lines) <= size:
            margins.append(Margin(unknown, axis, lines))
    return margins


def _whitening_taps(lags: np.ndarray) -> np.ndarray:
    """Return the filter that whitens each column's autocovariance, by Levinson's recursion."""
    taps, error = np.zeros_like(lags), lags[0].real.copy()
    taps[0] = 1
    for k in range(1, len(lags)):
        reflection = -np.einsum("ij,ij->j", taps[:k], lags[k:0:-1]) / error
        taps[1 : k + 1] += reflection * taps[k - 1 :: -1].conj()
        error *= 1 - np.abs(reflection) ** 2
    return taps / np.sqrt(error)
