"""Measure the spectrum of streaks whose direction is known, on windows of one band.

It comes from the covariance of the steps across them. Each step is weighted by how calm the scene
is there, and the weights are divided out again. What is too short for its width is the scene's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # Its larger parts load on first use.
from scipy import fft, ndimage

from crfdask.solver.operations.stripes.streaks import (
    BAND_EDGES,
    FREQUENCIES,
    LENGTHS,
    Streaks,
    local_power,
    usual_size,
)
from crfdask.stored import as_tuples

_LAGS, _ACROSS = 128, 48  # Pixels over which the covariance is measured, along and across.
_SCENE_LENGTHS = np.array([0.5, 1.5, 4])
_LEAST_ASPECT = 0.9  # A streak's length over its period.
_IS_FINE = FREQUENCIES > 0.08
# A scene has broad lines too. Broad streaks are about as long as the fine ones, or longer, and
# their power grows by no more than these factors in each octave, from the broadest band on.
_LEAST_LENGTH_SHARE, _MOST_GROWTH = 0.6, (1, 1.3, 2)
_UNDERESTIMATE = 1.4  # The weights spare the strongest streaks as if they were edges.
_LEAST_GAIN_RATIO = 1.2  # Of streaks in the bright half and in the dark half, if they multiply.
_KNEE = 0.15  # Of the usual light: below it, noise would swamp a logarithm.

_Steps = tuple[np.ndarray, np.ndarray]


def measure_streaks(windows: Sequence[np.ndarray], band: int, degrees: float) -> Streaks | None:
    """Return the streaks in one direction, unless there is no power in them."""
    blank = Streaks(band, degrees)
    windows = [window.T if blank.by_row else window for window in windows]
    blank = _with_scale(blank, windows)
    windows = [blank.to_additive(window) for window in windows]
    unit = _usual_step(windows, 0) or _usual_step(windows, 1) / 100 or 1.0
    steps = [_weighted_steps(window / unit) for window in windows]
    densities, background = _fitted(*_covariance(steps, blank.slope))
    if not densities.any():
        return None
    return replace(blank, densities=_short(densities), background=_short(background), unit=unit)


def _short(values: np.ndarray) -> tuple:
    return as_tuples(np.reshape([float(f"{value:.3g}") for value in values.flat], values.shape))


def _usual_step(windows: Sequence[np.ndarray], axis: int) -> float:
    return usual_size(np.concatenate([np.diff(one, axis=axis).ravel()[::3] for one in windows]))


def _weighted_steps(window: np.ndarray) -> _Steps:
    across, down = np.diff(window)[:-1], np.diff(window, axis=0)[:, :-1]
    known, size = np.isfinite(across + down), usual_size(across[::3]) or 1.0
    across, down = (
        np.where(known, steps / size, 0).clip(-1e6, 1e6).astype("f4") for steps in (across, down)
    )
    edges = np.sqrt(np.maximum(across**2 - 4, 0))
    weights = known / (local_power(down, 5) + 3 * local_power(edges, 3) + 0.3)
    across -= np.sum(weights * across) / (weights.sum() or 1)
    return across * np.float32(size), weights / np.float32(size**2)


def _covariance(steps: Sequence[_Steps], slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane's covariance by (frequency across, lag along), and each lag's evidence."""
    sides = np.max([weights.shape for _, weights in steps], axis=0)
    room = np.maximum(sides, _LAGS + _ACROSS) + np.array([_LAGS, _ACROSS + abs(slope) * _LAGS])
    shape = [fft.next_fast_len(math.ceil(size), real=True) for size in room]
    power = sum(np.abs(fft.rfft2([g * w, w], shape)).astype(float) ** 2 for g, w in steps)
    lags, beside = np.arange(_LAGS + 1)[:, None], np.arange(-_ACROSS, _ACROSS + 1)
    columns = np.rint(lags * slope).astype(int) + beside
    products, pairs = fft.irfft2(power, shape)[:, lags, columns]
    off, most = columns - lags * slope, pairs.max() + 1e-300
    tapered = products / np.maximum(pairs, 1e-3 * most) * np.cos(np.pi * off / len(beside)) ** 2
    frequencies = np.arange(1, BAND_EDGES[-1] + 1)[:, None] / 64
    spectra = (np.cos(2 * np.pi * frequencies[..., None] * off) * tapered).sum(axis=-1)
    spectra /= 4 * np.sin(np.pi * frequencies) ** 2
    bands = np.add.reduceat(spectra, BAND_EDGES[:-1]) / np.diff(BAND_EDGES)[:, None]
    return bands, (pairs[:, _ACROSS] / most).clip(0)


def _fitted(covariance: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split a covariance into `Streaks.densities` and `Streaks.background`."""
    lags, lengths = np.arange(_LAGS + 1), np.r_[_SCENE_LENGTHS, LENGTHS]
    trust = np.sqrt(evidence / (lags + 2))
    shapes = np.exp(-0.5 * (lags[:, None] / lengths) ** 2) * trust[:, None]
    fitted = np.array(
        [scipy.optimize.nnls(shapes, one * trust, maxiter=500)[0] for one in covariance]
    )
    short, long = np.split(fitted, [len(_SCENE_LENGTHS)], axis=1)
    long *= LENGTHS * FREQUENCIES[:, None] >= _LEAST_ASPECT
    if (fine := long[_IS_FINE].sum(axis=0)).any():
        long[~_IS_FINE] *= (
            _LEAST_LENGTH_SHARE * np.exp(fine @ np.log(LENGTHS) / fine.sum()) < LENGTHS
        )
    for band in reversed(np.flatnonzero(~_IS_FINE)):
        own, finer = long[band].sum(), long[band + 1].sum()
        most = finer * _MOST_GROWTH[band] ** np.log2(FREQUENCIES[band + 1] / FREQUENCIES[band])
        if own > most:
            long[band] *= most / own
        elif own < finer:
            long[band] += long[band + 1] * (1 - own / finer)
    return long * _UNDERESTIMATE, short @ (_SCENE_LENGTHS * math.sqrt(2 * math.pi)) + 1e-3


def _with_scale(blank: Streaks, windows: Sequence[np.ndarray]) -> Streaks:
    """Find whether the streaks add to the light or multiply it, from its dark and bright half."""
    unit = _usual_step(windows, 1) or 1.0
    steps = [_weighted_steps(window / unit) for window in windows]
    lights = [
        ndimage.uniform_filter(np.nan_to_num(one, nan=float(np.nanmean(one))), 9)[:-1, :-1]
        for one in windows
    ]
    light = np.concatenate([one.ravel() for one in lights])
    weights = np.concatenate([one.ravel() for _, one in steps])
    low, middle = np.quantile(light[weights > 0] if weights.any() else light, [0.01, 0.5])
    sizes, levels = [], []
    for is_bright in (False, True):
        half = [
            (g, w * ((at > middle) == is_bright)) for (g, w), at in zip(steps, lights, strict=True)
        ]
        covariance = _covariance(half, blank.slope)[0][:, 6:24].mean(axis=1)
        variance = covariance @ (np.diff(BAND_EDGES) * FREQUENCIES * _IS_FINE)
        sizes.append(math.sqrt(max(variance, 1e-12)))
        own = weights * ((light > middle) == is_bright)
        levels.append(np.sum(own * light) / (own.sum() or 1))
    if (ratio := sizes[1] / sizes[0]) < _LEAST_GAIN_RATIO or middle <= low:
        return replace(blank, zero=float(middle))
    zero = min((ratio * levels[0] - levels[1]) / (ratio - 1), low)
    return replace(blank, zero=float(zero), knee=float(_KNEE * (middle - zero)))
