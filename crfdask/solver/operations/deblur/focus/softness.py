"""How soft one window is: the Gaussian that explains how its spectrum falls into the noise."""

import numpy as np
import scipy  # Its larger parts load on first use.
from scipy import fft, ndimage

_WIDTHS = np.linspace(0, 5, 51)  # In pixels.
_SLOPES = np.linspace(0.5, 4.5, 11)  # Of a sharp scene's log power against log frequency,
_USUAL_SLOPE, _SLOPE_SPREAD = 2.6, 0.5  # and what photographs, slides and scans have.
_RINGS = np.geomspace(0.04, 0.45, 15)  # In cycles per pixel.
_SCATTER = 0.3  # Of a ring's log power about the model.
_FAINTEST = 4.0  # In grey levels squared. Below this, a JPEG's blocks would pass for sharp detail.
_STEPS = 4


def softness(plane: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """Return a window's blur and its uncertainty, as standard deviations in pixels.

    The plane is in grey levels, and `noise` is its power on the grid of a real transform.
    """
    detail = ndimage.laplace(plane.astype(float))
    weight = np.outer(*(scipy.signal.windows.tukey(size, 0.7) for size in plane.shape))
    weight *= ~np.isnan(detail)
    power = np.abs(fft.rfft2(np.nan_to_num(detail) * weight)) ** 2 / np.sum(weight**2)
    down, across = fft.fftfreq(len(plane))[:, None], fft.rfftfreq(plane.shape[1])
    gain = (4 * np.sin(np.pi * down) ** 2 + 4 * np.sin(np.pi * across) ** 2) ** 2
    radius = np.hypot(down, across)
    rings = np.digitize(radius, _RINGS).ravel()
    counts, gains, seen, floor, radii = (
        np.bincount(rings, values.ravel(), len(_RINGS) + 1)[1:-1]
        for values in (np.ones_like(gain), gain, power, noise * gain, radius)
    )
    used = counts > 0
    data, ground = (values[used] / gains[used] + _FAINTEST for values in (seen, floor))
    cost = _costs(data, ground, radii[used] / counts[used], _SCATTER**2 + 2 / counts[used])
    odds = np.exp(cost.min() - cost).sum(axis=1)
    mean = np.average(_WIDTHS, weights=odds)
    return float(mean), float(np.sqrt(np.average((_WIDTHS - mean) ** 2, weights=odds)))


def _costs(
    seen: np.ndarray, floor: np.ndarray, radii: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return minus the log probability of each width and slope, each with its best contrast."""
    blur = np.exp(-((2 * np.pi * _WIDTHS[:, None, None] * radii) ** 2))
    model = blur * radii ** -_SLOPES[:, None]
    model *= np.maximum(seen - floor, floor / 100)[:4].sum() / model[..., :4].sum(-1, keepdims=True)
    for _ in range(_STEPS):
        share, error = model / (model + floor), np.log(seen / (model + floor))
        step = np.sum(share * error / variances, -1) / (np.sum(share**2 / variances, -1) + 1)
        model *= np.exp(step.clip(-2, 2))[..., None]
    misses = np.log(seen / (model + floor)) ** 2 / variances
    unusual = ((_SLOPES - _USUAL_SLOPE) / _SLOPE_SPREAD) ** 2 / 2
    return np.sum(np.sqrt(1 + misses) - 1, axis=-1) + unusual
