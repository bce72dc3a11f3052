"""Noise models, and their estimation from a sample of an image."""

from crfdask.solver.noise.estimate import estimate_noise_model, is_speckle, noise_for, read_noise
from crfdask.solver.noise.fields import (
    plane_spectra,
    relative_power,
    relative_variance,
    varies_with_intensity,
)
from crfdask.solver.noise.model import NoiseModel, resolve_noise

__all__ = [
    "NoiseModel",
    "estimate_noise_model",
    "is_speckle",
    "noise_for",
    "plane_spectra",
    "read_noise",
    "relative_power",
    "relative_variance",
    "resolve_noise",
    "varies_with_intensity",
]
