"""A free-form kernel, as a square of odd side: its response, its fit and its tidying."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

_FIT_STEPS = 30
_LEAST_ISLAND = 0.03  # Of the light. A smaller patch apart from the rest is the picture's.
_FAINT = 20  # Sparsity draws half as hard at a weight so many times below the largest.


def response(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return its transform on the grid of a real Fourier transform."""
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    down, across = (
        np.exp(-2j * np.pi * np.outer(frequencies, offsets)).astype(np.complex64)
        for frequencies in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    )
    return down @ kernel.astype(np.complex64) @ across.T


def improved(
    kernel: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    shape: Sequence[int],
    sparsity: float = 0.0,
) -> np.ndarray:
    """Minimise over weights that are not negative a quadratic that is given by frequency.

    ``sparsity`` is in standard errors of a weight, and draws only the faint ones towards 0.
    """
    side = len(kernel)
    near, far = np.arange(side) - side // 2, np.arange(1 - side, side)
    # Only short lags matter, so the steps need no transform of the picture's size.
    small = (fft.next_fast_len(len(far), real=True),) * 2
    lags = np.zeros(small, np.float32)
    lags[np.ix_(far, far)] = fft.irfft2(curvature, shape)[np.ix_(far, far)]
    gains = fft.rfft2(lags).real
    start = fft.irfft2(slope, shape)[np.ix_(near, near)]
    start += sparsity * np.sqrt(lags[0, 0] / np.prod(shape)) / (1 + _FAINT * kernel / kernel.max())
    best = ahead = kernel
    for step in range(_FIT_STEPS if gains.max() > 0 else 0):
        downhill = start + fft.irfft2(fft.rfft2(ahead - kernel, small) * gains, small)[:side, :side]
        last, best = best, np.maximum(ahead - downhill / gains.max(), 0)
        ahead = best + step / (step + 3) * (best - last)
    return best if best.any() else kernel


def tidied(kernel: np.ndarray, faintest: float) -> np.ndarray:
    """Drop weights under a share of the largest, and small islands, and normalise the rest."""
    labels, _ = ndimage.label(kernel > faintest * kernel.max(), np.ones((3, 3)))
    kernel = kernel * (labels > 0)
    shares = np.bincount(labels.ravel(), kernel.ravel()) / kernel.sum()
    kernel = kernel * (shares >= min(_LEAST_ISLAND, shares.max()))[labels]
    return kernel / kernel.sum()


def centred(kernel: np.ndarray) -> np.ndarray:
    """Move its centre of mass to the middle pixel, in a square just large enough."""
    places = np.argwhere(kernel) - np.round(ndimage.center_of_mass(kernel)).astype(int)
    reach = np.abs(places).max()
    moved = np.zeros((2 * reach + 1,) * 2, kernel.dtype)
    moved[*(places + reach).T] = kernel[kernel != 0]
    return moved


def enlarged(kernel: np.ndarray, factor: float, reach: int) -> np.ndarray:
    """Return it centred, on a grid that is finer by a factor and reaches this far."""
    kernel = centred(kernel)
    places = np.mgrid[-reach : reach + 1, -reach : reach + 1] / factor + len(kernel) // 2
    kernel = ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant")
    return kernel / kernel.sum()


def covariance(kernel: np.ndarray) -> np.ndarray:
    """Return the spread of its light over rows and columns, in square pixels."""
    return np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
