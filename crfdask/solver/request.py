"""What a user asks of the solver, checked before any work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.solver.noise import NoiseModel
from crfdask.solver.plain import stored
from crfdask.solver.psf import checked_psf
from crfdask.solver.stage import Stage

OPERATIONS = ("denoise", "inpaint", "deblur")
PRESETS = ("fast", "balanced", "best", "paper")
PRIORS = ("gaussian", "gsm")
DEFAULT_MAX_GAP = 64


@stored
@dataclass(frozen=True, kw_only=True)
class Request:
    """One operation and its options. The functions in `crfdask.api` document them.

    Attributes
    ----------
    missing_value : float or "nodata", optional
        For `inpaint`: pixels with this value (which may be NaN), or the image's nodata, are
        missing, besides those that a tile flags.
    """

    operation: str
    sigma: Any = None
    preset: Any = "balanced"
    prior: str | None = None
    halo: int | str | None = None
    strength: float = 1.0
    independent_channels: bool = False
    psf: Any = None
    missing_value: float | str | None = None
    max_gap: int = DEFAULT_MAX_GAP

    def __post_init__(self) -> None:
        _check_choice("operation", self.operation, OPERATIONS)
        if self.prior is not None:
            _check_choice("prior", self.prior, PRIORS)
        if self.halo is not None and not (isinstance(self.halo, str) and self.halo == "exact"):
            self._set("halo", whole_number("halo", self.halo, 0, ' or "exact"'))
        if not isinstance(self.independent_channels, bool | np.bool_):
            raise InputError("independent_channels must be True or False.")
        self._set("sigma", _checked_sigma(self.sigma))
        self._set("preset", _checked_preset(self.preset))
        self._set("strength", _non_negative("strength", self.strength))
        self._set("max_gap", whole_number("max_gap", self.max_gap, 1))
        if self.operation == "deblur":
            self._set("psf", checked_psf(self.psf))
        if not (self.missing_value in (None, "nodata") or isinstance(self.missing_value, Real)):
            raise InputError(
                f'missing must be a number, nan or "nodata", not {self.missing_value!r}.'
            )

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def whole_number(name: str, value: Any, least: int, alternative: str = "") -> int:
    """Return an argument as an int, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"{name} must be a whole number of at least {least}{alternative}, not {value!r}."
        )
    return int(value)


def _check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _non_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def _checked_sigma(sigma: Any) -> Any:
    if sigma is None or isinstance(sigma, NoiseModel):
        return sigma
    if isinstance(sigma, np.ndarray):
        sigma = sigma.tolist()
    if isinstance(sigma, list | tuple) and sigma:
        values = tuple(_non_negative("sigma", value) for value in sigma)
        return values if len(values) > 1 else values[0]
    return _non_negative("sigma", sigma)


def _checked_preset(preset: Any) -> str | tuple[Stage, ...]:
    if not isinstance(preset, list | tuple):
        _check_choice("preset", preset, PRESETS)
        return str(preset)
    if not preset or not all(isinstance(stage, Stage) for stage in preset):
        raise InputError("preset must be a preset's name, or a sequence of crfdask.Stage.")
    for before, stage in zip((None, *preset), preset, strict=False):
        if not stage.rematch and (before is None or before.geometry != stage.geometry):
            raise InputError(
                "In preset, a stage with rematch=False must follow one with the same "
                "patch, group, stride and window."
            )
    return tuple(preset)
