"""Radar speckle: each intensity is multiplied by a Gamma variable of mean 1 and shape ``looks``.

In logarithms it has the same spread everywhere, and a long tail towards the dark. The two together
tell it from other noise, and tell intensity from amplitude and from decibels.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.blocks import BlockGrid, SampleBlocks
from crfdask.solver.noise.model import BLOCK, NoiseModel

LOG_SCALES = {"intensity": 1.0, "amplitude": 0.5, "decibels": 10 / np.log(10)}
"""The logarithm of the values, or the decibels themselves, per logarithm of the intensity."""
_LOOKS = np.geomspace(0.5, 100, 600)
_LOG_SIGMAS = np.sqrt(special.polygamma(1, _LOOKS))
_SKEWS = special.polygamma(2, _LOOKS) / _LOG_SIGMAS**3
_LEAST_LOOKS = 0.75
# Amplitudes of more looks resemble photon noise, and keep their mean as ordinary noise too.
_MOST_LOOKS = {"intensity": 30, "amplitude": 11, "decibels": 30}
_LEAST_BLOCKS = 100
_CALM_SHARE = 0.12
_MOST_SIGMAS = 6  # A target counts as no further out, or one would set the skew.
_CLEAR_SKEW = 5  # Standard errors.
_EVEN_WITHIN = 1.25  # The ratio of the logarithms' spread in bright and in dark places.
_MOST_NEGATIVE = 0.002  # Of the intensities. Removing a radar's thermal noise leaves a few.
_NEARLY_ONE_LOOK = 1.08  # No product has so few without having exactly one.

Fit = Callable[[SampleBlocks], NoiseModel]


class _Shape(NamedTuple):
    """The distribution of the logarithms in the calmest blocks."""

    sigma: float = 0
    skew: float = 0
    pixels: int = 0
    bright_to_dark: float = 1
    """The ratio of the finest detail in bright and in darker places."""

    @property
    def has_dark_tail(self) -> bool:
        """Whether the skew is more than chance."""
        return bool(self.skew < -_CLEAR_SKEW * np.sqrt(6 / self.pixels))


def find_speckle(
    sample: Sequence[Tile], kind: ImageKind, fit: Fit, form: str = "", looks: float = 0
) -> NoiseModel | None:
    """Return the model if the noise is speckle. A ``form`` or ``looks`` says that it is."""
    is_said = bool(form or looks)
    if not is_said and (kind.stains or kind.bands > 4):
        return None
    first = [_as_floats(tile.band(0), kind)[0] for tile in sample]
    forms = [form] if form else _possible_forms(first, kind.dtype, is_said)
    shapes = {
        name: _shape([_logs(plane, name) for plane in first])
        for name in {"decibels" if name == "decibels" else "intensity" for name in forms}
    }
    shapes["amplitude"] = shapes.get("intensity", _Shape())
    misfits = {name: _misfit(name, shapes[name], looks) for name in forms}
    form = min(forms, key=misfits.__getitem__)
    if not is_said and (misfits[form] > 1 or _is_counted(first, form)):
        return None
    values = [_as_floats(tile, kind) for tile in sample]
    logs = [Tile(_logs(part, form) / LOG_SCALES[form]) for part in values]
    measured = fit(SampleBlocks(logs, ImageKind(kind.bands, "float64")))
    if not is_said and (measured.opponent or not all(measured.band_sigmas)):
        return None
    if not looks:
        looks = _looks(measured.sigma) if measured.sigma else 1
        looks = 1.0 if looks < _NEARLY_ONE_LOOK else float(f"{looks:.3g}")
    if not is_said and looks > 1.5 * _MOST_LOOKS[form]:  # Most of the spread was the picture's.
        return None
    return dataclasses.replace(
        _in_own_units(values, form, looks),
        spectra=() if measured.opponent else measured.spectra,
        level_range=measured.level_range,
        speckle=form,
        looks=looks,
    )


def power_moments(looks: float, power: float) -> tuple[float, float]:
    """Return the mean of speckle raised to a power, and its standard deviation over that mean."""
    first, second = (special.poch(looks, k * power) / looks ** (k * power) for k in (1, 2))
    return float(first), float(np.sqrt(second / first**2 - 1))


def _as_floats(tile: Tile, kind: ImageKind) -> np.ndarray:
    return np.where(tile.unknown(kind.nodata), np.nan, tile.pixels.astype(float))


def _possible_forms(values: Sequence[np.ndarray], dtype: str, is_said: bool) -> list[str]:
    if np.dtype(dtype).itemsize == 1 and not is_said:
        return ["amplitude"]  # Eight bits cannot span intensities, which a photomultiplier mimics.
    negative = sum(int((part < 0).sum()) for part in values) / sum(part.size for part in values)
    return list(LOG_SCALES) if negative < _MOST_NEGATIVE else ["decibels"]


def _logs(values: np.ndarray, form: str) -> np.ndarray:
    if form == "decibels":
        return np.where(np.abs(values) < 1e3, values, np.nan)
    return np.log(np.where(values > 0, values, np.nan))


def _shape(planes: Sequence[np.ndarray]) -> _Shape:
    grid = BlockGrid([plane.shape for plane in planes])
    blocks = grid.cut([plane.astype(np.float32) for plane in planes])
    means = blocks.mean(axis=(0, 1))
    own = blocks.reshape(2, BLOCK // 2, 2, BLOCK // 2, -1).mean(axis=(1, 3)).var(axis=(0, 1))
    usable = np.flatnonzero(np.isfinite(means) & (blocks[0, 0] != blocks[-1, -1]))
    if len(usable) < _LEAST_BLOCKS:
        return _Shape()
    busy = (grid.around(own) + own / 8)[usable]
    order = usable[np.argsort(busy, kind="stable")]
    least = int(_CALM_SHARE * len(order))
    calm = order[: max(least, int((busy < 1.5 * np.sort(busy)[least // 2]).sum()))]
    residuals = (blocks[..., calm] - means[calm]).astype(float).ravel()
    sigma = residuals.std() + 1e-30
    scores = np.clip(residuals / sigma, -_MOST_SIGMAS, _MOST_SIGMAS)
    skew = np.mean(scores**2 * scores)  # A cube takes a slow path.
    shape = _Shape(float(sigma), float(skew), int(len(residuals) / grid.overlap))
    if not shape.has_dark_tail:
        return shape
    # Sorted by their surroundings, since a block's own mean follows its skewed noise.
    order = usable[np.argsort(grid.around(means)[usable], kind="stable")]
    dark, bright = (
        np.median(np.abs(np.diff(np.diff(blocks[..., part], axis=0), axis=1)))
        for part in (order[len(order) // 4 : len(order) // 2], order[-len(order) // 8 :])
    )
    return shape._replace(bright_to_dark=float(bright / max(dark, 1e-30)))


def _looks(log_sigma: float) -> float:
    return float(np.interp(-log_sigma, -_LOG_SIGMAS, _LOOKS))


def _misfit(form: str, shape: _Shape, said_looks: float) -> float:
    """Return how unlike this form of speckle the blocks are. Up to 1 is a match."""
    if not shape.pixels:
        return np.inf
    looks = _looks(shape.sigma / LOG_SCALES[form])
    # The picture's own detail adds to the spread, and takes from the skew.
    ratio = shape.skew / np.interp(looks, _LOOKS, _SKEWS)
    misfit = abs(np.log(max(ratio, 1e-3) / 0.92)) / 0.3
    if said_looks:
        return float(abs(np.log(looks / said_looks)) + 0.1 * misfit)
    is_multiplied = 1 / _EVEN_WITHIN < shape.bright_to_dark < _EVEN_WITHIN
    if not (shape.has_dark_tail and is_multiplied and _LEAST_LOOKS < looks < _MOST_LOOKS[form]):
        return np.inf
    return float(misfit)


def _is_counted(planes: Sequence[np.ndarray], form: str) -> bool:
    """Tell photon counts, which on an even background are skewed just as amplitudes are."""
    some = np.concatenate([plane[::3, ::3].ravel() for plane in planes])
    some = some[np.isfinite(some)]
    low, middle, high = np.quantile(some, [0.16, 0.5, 0.84])
    levels = np.unique(some[(some >= low) & (some <= high)])
    if len(levels) < 12:
        return True
    step = np.median(np.diff(levels))
    return form == "amplitude" and bool(((high - low) / 2) ** 2 < 2 * step * middle)


def _in_own_units(values: Sequence[np.ndarray], form: str, looks: float) -> NoiseModel:
    """Describe speckle as a level for each intensity, for operations that know no more."""
    bands = len(values[0])
    if form == "decibels":
        return NoiseModel((float(LOG_SCALES[form] * np.sqrt(special.polygamma(1, looks))),) * bands)
    spread, factors = power_moments(looks, LOG_SCALES[form])[1], 2.0 ** np.arange(-12, 13)
    sigmas, curves = [], []
    for band in range(bands):
        some = np.concatenate([part[band, ::3, ::3].ravel() for part in values])
        typical = float(np.median(some[some > 0])) if (some > 0).any() else 1.0
        sigmas.append(spread * typical)
        curves.append(tuple((typical * factor, factor) for factor in factors))
    return NoiseModel(tuple(sigmas), tuple(curves))
