"""The small files that a job names besides its images: blur kernels, noise models and text."""

import json
import math
import os

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import open_source
from crfdask.formats.location import absolute, redact
from crfdask.formats.text import read_text
from crfdask.solver.noise import NoiseModel
from crfdask.solver.operations.deblur.psf import LARGEST_VOLUME


def read_noise(path: str | os.PathLike[str]) -> NoiseModel:
    """Read a noise model that ``crfdask inspect --save-noise`` wrote."""
    text = read_text(path, "noise model")
    try:
        model = NoiseModel.from_dict(json.loads(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not a noise model, as "
            f"it is not valid JSON ({error.msg}). Correct it, or make one with crfdask inspect IN "
            "--save-noise FILE."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        model = None
    if not isinstance(model, NoiseModel):
        raise InputError(
            f"{path} is not a noise model. Make one with crfdask inspect IN --save-noise FILE."
        )
    return model


def read_psf(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a point spread function from an image or a ``.npy`` file. Colours are averaged."""
    try:
        source = open_source(absolute(path))
    except InputError as error:
        raise InputError(
            f"psf is neither a name (gaussian:1.6, disk:3, motion:9,30) nor an image. {error}"
        ) from None
    *lead, bands, height, width = source.shape
    is_stack = sum(size > 1 for size in lead) <= 1 and (bands == 1 or source.is_rgb)
    if not is_stack or math.prod(lead) * height * width > LARGEST_VOLUME:
        raise InputError(
            f"psf {redact(os.fspath(path))} has shape {tuple(source.shape)}. "
            "Give one small plane or z-stack, cropped to its bright part."
        )
    planes = [source.read(plane, slice(None), slice(None)).pixels for plane in np.ndindex(*lead)]
    grey = np.array([pixels[0] if bands == 1 else pixels.mean(axis=0) for pixels in planes])
    return grey if len(grey) > 1 else grey[0]
