"""The small files that a job names besides its images: blur kernels, noise models and text."""

from __future__ import annotations

import codecs
import json
import math
import os
from pathlib import Path

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import open_source
from crfdask.formats.location import redact
from crfdask.jobs.places import absolute
from crfdask.solver.noise import NoiseModel

_LARGEST_TEXT = 16 * 2**20
_LARGEST_PSF = 2048**2
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """Read a text file as Linux, macOS or Windows saved it. ``what`` names it in errors."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LARGEST_TEXT + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    if len(content) > _LARGEST_TEXT:
        raise InputError(f"{path} is too large to be a {what}. Check the order of the arguments.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the {what} as UTF-8."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_noise(path: str | os.PathLike[str]) -> NoiseModel:
    """Read a noise model that ``crfdask inspect --save-noise`` wrote."""
    text = read_text(path, "noise model")
    try:
        model = NoiseModel.from_dict(json.loads(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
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
    if math.prod(lead) > 1 or (bands > 1 and not source.is_rgb) or height * width > _LARGEST_PSF:
        raise InputError(
            f"psf {redact(os.fspath(path))} has shape {tuple(source.shape)}. "
            "Give one small plane, cropped to its bright part."
        )
    pixels = source.read((0,) * len(lead), slice(0, height), slice(0, width)).pixels
    return pixels[0] if bands == 1 else pixels.mean(axis=0)
