"""The blurs that a few numbers describe, each fitted from a sketched kernel."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its larger parts load on first use.
from scipy import ndimage

from crfdask.solver.operations.deblur.blind import kernel as kernels
from crfdask.solver.operations.deblur.blind.spectrum import Periodogram, SpectrumFit
from crfdask.solver.operations.deblur.psf import checked_psf

_OWN_SOFTNESS = 0.4  # A standard deviation in pixels. Sharp pictures have it, and it must stay.
_BRIGHT = 0.2  # Of the largest weight. Fainter ones are often strays, and would sway a spread.
_SCALES = 1.05 ** np.arange(-4, 5)  # On a size from the sketch, as the search has many minima.
_TRIES = 14
_LEAST_RADIUS, _LEAST_LENGTH = 1.5, 3.5  # In pixels. Smaller ones cut no clear dip.
_GAUSSIAN_REACH = 3.5  # In sigmas. Further out a Gaussian is under 0.3 % of its peak.
_OBLONG = 1.2  # The ratio of its axes above which its direction is worth a word.


class Explanation(NamedTuple):
    """A blur in the image's own pixels, and its fit to the spectrum of the excerpt."""

    weights: np.ndarray
    words: str
    fit: SpectrumFit


def defocus(sketched: np.ndarray, spectrum: Periodogram, zoom: int) -> Explanation:
    """Fit a disk. The excerpt is smaller than the image by ``zoom``."""
    radius = math.sqrt(2 * np.trace(_spread(sketched))) + 0.1
    (radius,), fit = _searched(lambda size: f"disk:{size}", [[radius]], _LEAST_RADIUS, spectrum)
    radius *= zoom
    return Explanation(_drawn(f"disk:{radius}"), f"defocus of radius {radius:.1f} pixels", fit)


def trail(sketched: np.ndarray, echo: np.ndarray, spectrum: Periodogram, zoom: int) -> Explanation:
    """Fit a straight line, from the sketch or from the spectrum's echo."""
    spread = _spread(sketched)
    narrow, wide = np.linalg.eigvalsh(spread)
    starts = [
        [math.sqrt(12 * max(wide - narrow, 0) + 1), _degrees(spread)],
        [math.hypot(*echo), math.degrees(math.atan2(-echo[0], echo[1]))],
    ]
    (length, angle), fit = _searched(
        lambda size, turn: f"motion:{size},{turn}", starts, _LEAST_LENGTH, spectrum
    )
    length *= zoom
    words = f"a trail of {length:.1f} pixels at {round(angle) % 180} degrees"
    return Explanation(_drawn(f"motion:{length},{angle}"), words, fit)


def shake(kernel: np.ndarray, spectrum: Periodogram, zoom: int) -> Explanation:
    """Take a kernel as it is."""
    weights = kernels.centred(kernels.enlarged(kernel, zoom, zoom * len(kernel))).astype(float)
    rows, columns = np.ptp(np.argwhere(weights), axis=0) + 1
    return Explanation(weights, f"shake over {columns} × {rows} pixels", spectrum.fit(kernel))


def gaussian_like(sketched: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the covariance of the nearest Gaussian, and the share of the kernel that it misses."""
    places = np.indices(sketched.shape).reshape(2, -1)

    def misfit(terms: np.ndarray) -> np.ndarray:
        root = np.array([[terms[3], 0], [terms[4], terms[5]]])
        distances = np.sum((root @ (places - terms[1:3, None])) ** 2, axis=0)
        return terms[0] * np.exp(-distances / 2) - sketched.ravel()

    width = math.sqrt(np.trace(_spread(sketched)) / 2 + 0.1)
    start = [sketched.max(), *ndimage.center_of_mass(sketched), 1 / width, 0, 1 / width]
    terms = scipy.optimize.least_squares(misfit, start, max_nfev=30).x
    root = np.array([[terms[3], 0], [terms[4], terms[5]]])
    spread = np.linalg.inv(root.T @ root + np.eye(2) / len(sketched) ** 2)
    # A wide blur passes no fine detail, so the sketch is rough from pixel to pixel.
    rest, whole = (
        ndimage.gaussian_filter(one.reshape(sketched.shape), width / 4)
        for one in (misfit(terms), sketched)
    )
    return spread, float(np.sum(rest**2) / np.sum(whole**2))


def softness(spread: np.ndarray, fit: SpectrumFit, zoom: int) -> Explanation:
    """Draw the Gaussian that would give a sharp picture edges of this covariance."""
    variances, axes = np.linalg.eigh(spread)
    sigmas = zoom * np.sqrt(np.maximum(variances - _OWN_SOFTNESS**2, 0.1))
    reach = math.ceil(_GAUSSIAN_REACH * sigmas[1])
    places = np.mgrid[-reach : reach + 1, -reach : reach + 1].T @ (axes / sigmas)
    weights = np.exp(-np.sum(places**2, axis=-1).T / 2)
    words = f"softness of {sigmas[1]:.1f} by {sigmas[0]:.1f} pixels"
    words += f" at {round(_degrees(spread)) % 180} degrees" * bool(sigmas[1] > _OBLONG * sigmas[0])
    return Explanation(weights / weights.sum(), words, fit)


def _searched(
    name: Callable[..., str], starts: Sequence[Sequence[float]], least: float, spectrum: Periodogram
) -> tuple[list[float], SpectrumFit]:
    """Return the size, and any angle, at which a named PSF fits best."""
    fits: dict[tuple[float, ...], SpectrumFit] = {}

    def best() -> tuple[float, ...]:
        return min(fits, key=lambda numbers: fits[numbers].cost)

    def cost(numbers: Sequence[float] | np.ndarray) -> float:
        key = (max(float(numbers[0]), least), *map(float, numbers[1:]))
        if key not in fits:
            fits[key] = spectrum.fit(_drawn(name(*key)), fits[best()] if fits else None)
        return fits[key].cost

    for start, scale in itertools.product(starts, _SCALES):
        cost([start[0] * scale, *start[1:]])
    steps = np.diag([0.025 * best()[0], 20 / best()[0]][: len(start)])
    corners = np.array([best(), *(best() + steps)])
    options = {"initial_simplex": corners, "maxfev": _TRIES * len(start), "xatol": 0.02, "fatol": 1}
    scipy.optimize.minimize(cost, best(), method="Nelder-Mead", options=options)
    return list(best()), fits[best()]


def _drawn(name: str) -> np.ndarray:
    weights = np.array(checked_psf(name))
    return weights / weights.sum()


def _spread(kernel: np.ndarray) -> np.ndarray:
    return kernels.covariance(kernel * (kernel > _BRIGHT * kernel.max()))


def _degrees(spread: np.ndarray) -> float:
    """Return the long axis, anticlockwise from the horizontal as displayed."""
    down, across = np.linalg.eigh(spread)[1][:, 1]
    return math.degrees(math.atan2(-down, across))
