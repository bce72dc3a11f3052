"""The noise of an image, as plain data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.stored import (
    TYPED_VERSION,
    Json,
    as_tuples,
    check_version,
    from_stored_keys,
    stored,
    stored_keys,
    to_json,
)

BLOCK = 8
"""A spectrum holds the variances of the coefficients of a DCT with this side."""
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
WHITE_GRAIN = 1.05
"""Noise with a smaller `grain_size` is as good as white."""

SPECKLE_FORMS = ("intensity", "amplitude", "decibels")

Table = tuple[tuple[float, ...], ...]
_LARGEST_FACTOR = 1e6


@stored("NoiseModel")
@dataclass(frozen=True, repr=False)
class NoiseModel:
    """The noise of an image. Pass it as ``sigma`` to treat many images alike.

    Parameters
    ----------
    band_sigmas : sequence of float
        The typical standard deviation of each band, in the image's own units.
    curves : sequence, optional
        For each band, pairs of an intensity and a factor on the band's sigma, by rising
        intensity. The default is the same noise at every intensity.
    spectra : sequence, optional
        For each band, the noise's variance in each coefficient of an orthonormal 8×8 DCT, in
        units of the band's sigma squared. The default is white noise, which has all ones.
    opponent : bool
        The first three bands share their noise, as after demosaicing. The first three spectra
        then describe their brightness, red against blue, and green against both, in units of
        their mean variance. Their curves take the mean of the three for the intensity.
    hidden : sequence of float, optional
        The least sigma that `denoise` assumes in brightness and, if there are colours, in
        colour. It stands for noise that JPEG has hidden.
    blotches : bool
        The noise has a part that is wider than a patch, as a camera's has.
    level_range : sequence of float, optional
        The level changes from place to place, between these two factors on the sigma. `denoise`
        then measures it round each pixel.
    speckle : {"intensity", "amplitude", "decibels"}, optional
        The noise is a radar's speckle, and the image has this form.
    looks : float
        The speckle's equivalent number of looks.
    zero_is_gap : bool
        Pixels of 0 are gaps, unless the image names another nodata value.

    Examples
    --------
    >>> crfdask.NoiseModel.from_dict(crfdask.NoiseModel([3]).to_dict())
    <NoiseModel: white noise, sigma 3>
    """

    band_sigmas: tuple[float, ...]
    curves: tuple[Table, ...] = ()
    spectra: tuple[Table, ...] = ()
    opponent: bool = False
    hidden: tuple[float, ...] = ()
    blotches: bool = False
    level_range: tuple[float, ...] = ()
    speckle: str = ""
    looks: float = 0
    zero_is_gap: bool = False

    def __post_init__(self) -> None:
        sigmas = _numbers(self.band_sigmas)
        _require(
            sigmas.ndim == 1 and sigmas.size and (sigmas >= 0).all(),
            "band_sigmas must list one number of at least 0 for each band",
        )
        object.__setattr__(self, "band_sigmas", as_tuples(sigmas))
        for name, check in (("curves", _checked_curve), ("spectra", _checked_spectrum)):
            tables = getattr(self, name)
            _require(
                isinstance(tables, list | tuple | np.ndarray) and len(tables) in (0, len(sigmas)),
                f"{name} must be empty or have one entry for each of its {len(sigmas)} bands",
            )
            object.__setattr__(self, name, tuple(map(check, tables)))
        for name in ("opponent", "blotches", "zero_is_gap"):
            _require(isinstance(getattr(self, name), bool), f"{name} must be true or false")
        for name, sizes in (("hidden", (0, 1, 2)), ("level_range", (0, 2))):
            given = getattr(self, name)
            values = _numbers(given)
            _require(
                isinstance(given, list | tuple | np.ndarray)
                and values.shape == (len(given),)
                and len(values) in sizes
                and ((values > 0) & (values <= _LARGEST_FACTOR)).all(),
                f"{name} must be empty or list two numbers above 0 and up to a million",
            )
            object.__setattr__(self, name, as_tuples(values))
        _require(list(self.level_range) == sorted(self.level_range), "level_range must rise")
        _require(
            self.speckle in ("", *SPECKLE_FORMS), f"speckle must be {', '.join(SPECKLE_FORMS)}"
        )
        looks = _numbers(self.looks)
        _require(
            looks.shape == () and (0.5 <= looks <= _LARGEST_FACTOR if self.speckle else not looks),
            "looks must go with speckle, and lie between 0.5 and a million",
        )
        _require(
            not self.opponent or (len(self.spectra) >= 3 and (sigmas[:3] > 0).all()),
            "opponent needs spectra, and three bands with a sigma above 0",
        )

    def __repr__(self) -> str:
        return f"<NoiseModel: {self.describe()}>"

    @property
    def sigma(self) -> float:
        """The typical standard deviation, in the image's own units."""
        return root_mean_square(self.band_sigmas)

    def band(self, index: int) -> NoiseModel:
        """Return the model of one band on its own."""
        return dataclasses.replace(
            self,
            band_sigmas=(self.band_sigmas[index],),
            curves=(self.curves[index],) if self.curves else (),
            spectra=(as_tuples(band_spectra(self)[index]),) if self.spectra else (),
            opponent=False,
            hidden=tuple(s / math.sqrt(2 * len(self.hidden) - 1) for s in self.hidden[:1]),
        )

    def by_intensity(self, band: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return rising intensities, and one band's standard deviation at each.

        Noise that does not depend on the intensity has a single point.
        """
        intensities, factors = np.transpose(self.curves[band] if self.curves else [(0.0, 1.0)])
        return intensities, factors * self.band_sigmas[band]

    def by_frequency(self, band: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return spatial frequencies in cycles per pixel, and one band's amplitude at each.

        The amplitude is averaged over directions, and is 1 throughout for white noise.
        """
        rings = np.rint(np.hypot(*np.indices((BLOCK, BLOCK)))).astype(int).ravel()
        power = np.bincount(rings, band_spectra(self)[band].ravel()) / np.bincount(rings)
        return np.arange(BLOCK + 1) / (2 * BLOCK), np.sqrt(power[: BLOCK + 1])

    def describe(self) -> str:
        """Describe the noise in plain words and figures."""
        parts = [self._describe_level()]
        if self.level_range:
            parts.append("its level changes from place to place")
        if self.hidden:
            parts.append(f"JPEG hides more, taken as sigma {self.hidden[0]:.3g} in brightness")
        if self.zero_is_gap:
            parts.append("zeros are taken for gaps")
        return "; ".join(parts)

    def _describe_level(self) -> str:
        if not self.sigma:
            return "no measurable noise"
        noisy = [band for band, sigma in enumerate(self.band_sigmas) if sigma]
        grain = float(np.median([grain_size(power) for power in band_spectra(self)[noisy]]))
        words = f"{'white' if grain < WHITE_GRAIN else 'correlated'} noise, sigma {self.sigma:.4g}"
        if self.speckle:
            words = f"speckle of {self.looks:g} look{'s' * (self.looks != 1)}, as {self.speckle}"
        elif max(self.band_sigmas) > 1.1 * min(self.band_sigmas):
            words += f" ({min(self.band_sigmas):.3g} to {max(self.band_sigmas):.3g} by band)"
        if grain >= WHITE_GRAIN:
            words += f", in grains about {grain:.1f} pixels wide"
        if self.opponent:
            words += ", shared between the colours"
        band = max(noisy, key=lambda index: float(np.ptp(self.by_intensity(index)[1])))
        intensities, sigmas = self.by_intensity(band)
        if np.ptp(sigmas) and not self.speckle:
            step = 10.0 ** (math.floor(math.log10(intensities[-1] / 2 - intensities[0] / 2)) - 2)
            first, last = (
                f"{sigmas[k]:.3g} at {round(intensities[k] / step) * step:.6g}"
                for k in sorted((sigmas.argmin(), sigmas.argmax()))
            )
            where = f" in band {band + 1}" if len(set(self.curves)) > 1 else ""
            words += f"; it varies with intensity, from {first} to {last}{where}"
        return words

    def to_dict(self) -> Json:
        """Return the model as JSON values."""
        fields = {key: to_json(item) for key, item in stored_keys(self).items()}
        return {"format_version": TYPED_VERSION, **fields}

    @classmethod
    def from_dict(cls, values: Any) -> NoiseModel:
        """Undo `to_dict`, and check the values."""
        if not isinstance(values, dict) or not {"format_version", "band_sigmas"} <= set(values):
            raise InputError(
                "This is not a noise model: it needs format_version and band_sigmas. "
                "Make one with `crfdask inspect IMAGE --save-noise FILE`."
            )
        fields = dict(values)
        version = fields.pop("format_version")
        _require(type(version) is int and version >= 1, "format_version must be a whole number")
        check_version(values, "This noise model", TYPED_VERSION)
        known = [field.name for field in dataclasses.fields(cls)]
        for name in fields:
            _require(name in known, f"key {name!r} is not one of {', '.join(known)}")
        return from_stored_keys("NoiseModel", fields, version)


def _require(condition: object, rule: str) -> None:
    if not condition:
        raise InputError(f"The noise model's {rule}. Correct it, or estimate the noise again.")


def _numbers(values: object) -> np.ndarray:
    """Return an array of finite floats, or an empty one if the values are anything else."""
    try:
        array = np.asarray(values)
    except ValueError:
        return np.empty(0)
    valid = array.dtype.kind in "iuf" and np.isfinite(array).all()
    return array.astype(float) if valid else np.empty(0)


def _checked_curve(values: object) -> Table:
    curve = _numbers(values)
    _require(
        curve.ndim == 2
        and curve.size
        and curve.shape[1] == 2
        and (curve[1:, 0] > curve[:-1, 0]).all()
        and ((curve[:, 1] >= 0) & (curve[:, 1] <= _LARGEST_FACTOR)).all(),
        "curves must hold [intensity, factor] pairs, by rising intensity, "
        "with factors from 0 to a million",
    )
    return as_tuples(curve)


def _checked_spectrum(values: object) -> Table:
    power = _numbers(values)
    _require(
        power.shape == (BLOCK, BLOCK) and ((power > 0) & (power <= _LARGEST_FACTOR)).all(),
        f"spectra must each be {BLOCK} rows of {BLOCK} numbers above 0 and up to a million",
    )
    return as_tuples(power)


def is_correlated(noise: NoiseModel) -> bool:
    """Tell whether the noise of any band is other than white."""
    return max(map(grain_size, band_spectra(noise))) >= WHITE_GRAIN


def grain_size(power: np.ndarray) -> float:
    """Return the side of the area over which the noise moves together."""
    return math.sqrt(np.mean(power**2)) / float(np.mean(power))


def root_mean_square(values: Sequence[float] | np.ndarray) -> float:
    """Return the RMS of a few values of any magnitude."""
    largest = max(values)
    return float(largest * np.sqrt(np.mean(np.square(np.divide(values, largest or 1)))))


def band_spectra(noise: NoiseModel) -> np.ndarray:
    """Return the spectrum of each band as (band, 8, 8), whichever way the model holds them."""
    if not noise.spectra:
        return np.ones((len(noise.band_sigmas), BLOCK, BLOCK))
    spectra = np.array(noise.spectra)
    if noise.opponent:
        spectra[:3] = np.einsum("cb,cyx->byx", OPPONENT**2, spectra[:3])
        spectra[:3] /= spectra[:3].mean(axis=(1, 2), keepdims=True)
    return spectra


def resolve_noise(sigma: float | Sequence[float] | NoiseModel, bands: int) -> NoiseModel:
    """Return a model for an image with this many bands, from a model, a value or one per band."""
    noise = sigma if isinstance(sigma, NoiseModel) else NoiseModel(as_tuples(np.atleast_1d(sigma)))
    if len(noise.band_sigmas) == 1:
        return dataclasses.replace(
            noise,
            band_sigmas=noise.band_sigmas * bands,
            curves=noise.curves * bands,
            spectra=noise.spectra * bands,
        )
    if len(noise.band_sigmas) != bands:
        raise InputError(
            f"sigma describes {len(noise.band_sigmas)} bands, but the image has {bands}. "
            "Give one value, or one for each band."
        )
    return noise
