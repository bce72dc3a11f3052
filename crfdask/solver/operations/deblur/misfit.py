"""How far a PSF is from the blur that a picture shows.

Where a blur passes nothing, the picture holds only noise. A PSF that is a little wrong has its
zeros elsewhere, so the picture has power in them, which the inverse would amplify as ringing.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # Its larger parts load on first use.
from scipy import fft, ndimage

from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise import relative_power
from crfdask.solver.values.grey_level import Units

_SIDE, _LEAST_SIDE, _MOST_WINDOWS = 256, 64, 16
# In cycles per pixel. Below, no blur has zeros; above, pixels alias and noise rules.
_FREQUENCIES = 0.03, 0.4
_MIDDLE = 0.125  # In cycles per pixel: where the misfit is read, as ringing is strongest there.
_ERRORS = (0, *np.geomspace(0.007, 0.16, 14))  # Of the PSF's response, which is 1 at its top.
_POOL = 3  # Frequencies are pooled in squares of this side,
_SCATTER, _BIAS = 0.5, 0.1  # after which their logarithm has about this deviation and shortfall.
_USUAL_SLOPE = -2.5  # Of a scene's log power against log frequency.
_AS_GOOD = 1.015  # The least error is taken whose cost is within this factor of the best.
# The error follows the picture's edges, which the prior knows, so it harms less than white noise.
_AS_NOISE = 0.45
_LEAST_MISFIT = 0.5  # In grey levels. An exact PSF shows up to 0.4, as no scene is quite smooth.


def misfit_of(
    psf: np.ndarray, units: Units, sigma: float, top: float, kind: ImageKind, sample: Sequence[Tile]
) -> float:
    """Return the noise, in grey levels, that does as much harm as the error of a 2-D PSF."""
    windows = _windows(sample, max(2 * max(psf.shape), _LEAST_SIDE))
    if not windows:
        return 0.0
    shape = windows[0].pixels.shape[1:]
    seen, leakage = _spectra(windows, units, top, max(psf.shape), kind)
    if not seen.any():
        return 0.0
    passed = fft.irfft2(np.abs(fft.rfft2(psf, shape)) ** 2, shape)
    passed = fft.rfft2(passed * fft.irfft2(leakage, shape)).real.clip(0)
    noise = sigma**2 * relative_power(units.noise, shape).mean(axis=0)
    down, across = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    laplacian = (4 * np.sin(np.pi * down) ** 2 + 4 * np.sin(np.pi * across) ** 2) ** 2
    at, waves = np.s_[1::_POOL, 1::_POOL], across + 1j * down
    used = (abs(waves[at]) > _FREQUENCIES[0]) & (abs(waves[at]) < _FREQUENCIES[1])
    seen, passed, noise, laplacian = (
        ndimage.uniform_filter(a, _POOL)[at][used] for a in (seen, passed, noise, laplacian)
    )
    seen = np.maximum(seen / laplacian, noise / 100)
    misfit = _AS_NOISE * _error(seen, passed, noise, waves[at][used])
    return round(misfit, 2) if misfit >= _LEAST_MISFIT else 0.0


def _windows(sample: Sequence[Tile], least: int) -> list[Tile]:
    """Cut the sample into a bounded number of windows of one size."""
    sizes = np.min([tile.pixels.shape[1:] for tile in sample] or [(0, 0)], axis=0)
    if sizes.min() < least:
        return []
    rows, columns = np.minimum(sizes, max(_SIDE, 2 * least))
    windows = [
        tile.crop(slice(top, top + rows), slice(left, left + columns))
        for tile in sample
        for top in range(0, tile.pixels.shape[1] - rows + 1, rows)
        for left in range(0, tile.pixels.shape[2] - columns + 1, columns)
    ]
    return windows[:: -(-len(windows) // _MOST_WINDOWS)]


def _spectra(
    windows: Sequence[Tile], units: Units, top: float, width: int, kind: ImageKind
) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the Laplacian, and how the windows and their gaps smear it."""
    taper = np.outer(
        *(scipy.signal.windows.tukey(size, 0.5) for size in windows[0].pixels.shape[1:])
    )
    seen, leakage = np.zeros((2, len(taper), taper.shape[1] // 2 + 1))
    area = energy = 0.0
    for tile in windows:
        glare = ndimage.maximum_filter(tile.pixels == top, (1, width, width))
        unknown = tile.unknown(kind.nodata) | glare
        for band in units.basis.normalise(tile.pixels, unknown):
            detail = ndimage.laplace(band.astype(float))
            weight = taper * ~np.isnan(detail)
            detail = np.nan_to_num(detail) * weight
            if own := np.sum(detail**2):
                seen += np.abs(fft.rfft2(detail)) ** 2
                leakage += np.abs(fft.rfft2(weight)) ** 2 * (own / np.sum(weight**2))
                area, energy = area + np.sum(weight**2), energy + own
    return seen / (area or 1), leakage / (energy or 1)


def _error(seen: np.ndarray, passed: np.ndarray, noise: np.ndarray, waves: np.ndarray) -> float:
    """Fit seen = scene · (passed + error²) + noise, and return error · √scene at `_MIDDLE`.

    The scene's spectrum is smooth, and may take up any Gaussian: a wrong one has no zeros to miss.
    """
    size, turn = np.log(abs(waves) / _MIDDLE), waves / abs(waves)
    square = abs(waves / _MIDDLE) ** 2
    turns = [part(turn**n) for part in (np.real, np.imag) for n in (2, 4)]
    free = [np.ones(len(size)), square - 1, square * turns[0], square * turns[2]]
    terms = np.transpose([*free, size, size**2, *turns, *(size * one for one in turns)])
    usual, hold = np.zeros((2, terms.shape[1]))
    usual[len(free)], hold[len(free)], hold[len(free) + 1 :] = _USUAL_SLOPE, 1, 3

    def residuals(weights: np.ndarray, error: float) -> np.ndarray:
        model = np.exp(terms @ weights) * (passed + error**2) + noise
        return np.r_[(np.log(model / seen) - _BIAS) / _SCATTER, hold * (weights - usual)]

    def slopes(weights: np.ndarray, error: float) -> np.ndarray:
        picture = np.exp(terms @ weights) * (passed + error**2)
        return np.r_[terms * (picture / (picture + noise) / _SCATTER)[:, None], np.diag(hold)]

    weights, fits = usual.copy(), []
    weights[0] = np.log(seen.sum() / np.sum(np.exp(terms @ usual) * passed))
    for error in _ERRORS:
        with np.errstate(over="ignore", invalid="ignore"):
            fit = scipy.optimize.least_squares(
                residuals, weights, slopes, loss="soft_l1", ftol=1e-4, args=(error,)
            )
        weights = fit.x
        fits.append((fit.cost, error * float(np.exp(weights[0] / 2))))
    return float(next(level for cost, level in fits if cost <= _AS_GOOD * min(fits)[0]))
