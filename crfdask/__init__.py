"""Restore images too large for memory."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from crfdask._version import __version__
from crfdask.errors import InputError, RunError

if TYPE_CHECKING:
    from crfdask.api import (
        deblur,
        denoise,
        diagnose,
        estimate_noise,
        estimate_psf,
        inpaint,
        restore,
    )
    from crfdask.formats import open_image
    from crfdask.jobs import run
    from crfdask.jobs.preview import Preview
    from crfdask.solver.crf.stage import Stage
    from crfdask.solver.diagnosis import Diagnosis
    from crfdask.solver.noise import NoiseModel
    from crfdask.solver.operations.deblur.blind.found import Psf

__all__ = [
    "Diagnosis",
    "InputError",
    "NoiseModel",
    "Preview",
    "Psf",
    "RunError",
    "Stage",
    "__version__",
    "deblur",
    "denoise",
    "diagnose",
    "estimate_noise",
    "estimate_psf",
    "inpaint",
    "open_image",
    "restore",
    "run",
]

# Imported on first use, so that `crfdask --help` does not wait for Dask and Numba.
_HOMES = {
    "Diagnosis": "solver.diagnosis",
    "NoiseModel": "solver.noise",
    "Preview": "jobs.preview",
    "Psf": "solver.operations.deblur.blind.found",
    "Stage": "solver.crf.stage",
    "open_image": "formats",
    "run": "jobs",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'crfdask' has no attribute {name!r}")
    return getattr(importlib.import_module(f"crfdask.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
