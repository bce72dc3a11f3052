"""The noise of an image, as plain data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.solver.plain import as_tuples, from_plain, stored, to_plain

FORMAT_VERSION = 1


@stored
@dataclass(frozen=True)
class NoiseModel:
    """The noise of an image. Pass it as ``sigma`` to treat many images alike."""

    band_sigmas: tuple[float, ...]

    @property
    def sigma(self) -> float:
        """The typical standard deviation, in the image's own units."""
        return float(np.sqrt(np.mean(np.square(self.band_sigmas))))

    def band(self, index: int) -> NoiseModel:
        """Return the model of one band on its own."""
        return NoiseModel((self.band_sigmas[index],))

    def describe(self) -> str:
        """Describe the noise in plain words and figures."""
        return f"white noise, sigma {self.sigma:.4g}"

    def to_dict(self) -> dict[str, Any]:
        """Return the model as JSON values."""
        return {"format_version": FORMAT_VERSION, "model": to_plain(self)}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> NoiseModel:
        """Undo `to_dict`."""
        model: NoiseModel = from_plain(values["model"])
        return model


def resolve_noise(sigma: Any, bands: int) -> NoiseModel:
    """Return a model for an image with this many bands, from a model, a value or one per band."""
    if not isinstance(sigma, NoiseModel):
        sigma = NoiseModel(as_tuples(np.full(bands, sigma) if np.ndim(sigma) == 0 else sigma))
    if len(sigma.band_sigmas) != bands:
        raise InputError(
            f"sigma describes {len(sigma.band_sigmas)} bands, but the image has {bands}. "
            "Give one value, or one for each band."
        )
    return sigma
