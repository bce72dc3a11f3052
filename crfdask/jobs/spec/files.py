"""The small files that a job names besides its images: blur kernels, noise models and text."""

import json
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import Source, open_source
from crfdask.formats.location import absolute, redact
from crfdask.formats.table import read_table
from crfdask.formats.text import read_text
from crfdask.solver.noise import NoiseModel
from crfdask.solver.operations.deblur.beads import average_beads
from crfdask.solver.operations.deblur.psf import LARGEST_VOLUME, form_of, is_psf_file

_BEADS = "beads"
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv")
_MOST_BEAD_VALUES = 2**26  # Of a larger picture the middle is read, which takes under 1 GiB.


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


def located_psf(psf: Any, locate: Callable[[Any], str]) -> Any:
    """Return a PSF as it was given, with each path in it replaced."""
    if not is_psf_file(psf):
        return psf
    if isinstance(psf, list | tuple):
        return [located_psf(one, locate) for one in psf]
    return f"{_BEADS}:{locate(_beads_path(psf))}" if form_of(psf) == _BEADS else locate(psf)


def read_psf(psf: Any) -> Any:
    """Read the files that a PSF names. One with channels gives (channel, plane, row, column)."""
    if not is_psf_file(psf):
        return psf
    if isinstance(psf, list | tuple):
        return [read_psf(one) for one in psf]
    if form_of(psf) == _BEADS:
        return _of_beads(_beads_path(psf))
    if os.fspath(psf).lower().endswith(_TEXT_SUFFIXES):
        return read_table(absolute(psf), "psf")
    try:
        source = open_source(absolute(psf))
    except InputError as error:
        raise InputError(
            "psf is neither a name (gaussian:1.6, disk:3, motion:9,30, widefield, confocal, "
            f"beads:FILE) nor an image. {error}"
        ) from None
    *lead, _, height, width = source.shape
    if sum(size > 1 for size in lead) > 1 or math.prod(lead) * height * width > LARGEST_VOLUME:
        raise InputError(
            f"psf {redact(os.fspath(psf))} has shape {tuple(source.shape)}. "
            "Give one small plane or z-stack, cropped to its bright part."
        )
    channels = _channels(source, slice(None), slice(None))
    return channels if len(channels) > 1 else _flattened(channels[0])


def _beads_path(psf: str) -> str:
    if not (path := psf.partition(":")[2].strip()):
        raise InputError("psf beads needs a picture of beads or stars. Write beads:FILE.")
    return path


def _of_beads(path: str) -> Any:
    source = open_source(absolute(path))
    *lead, bands, height, width = source.shape
    if sum(size > 1 for size in lead) > 1:
        raise InputError(
            f"psf beads:{redact(path)} has shape {tuple(source.shape)}. Give one plane or z-stack."
        )
    side = math.isqrt(_MOST_BEAD_VALUES // (math.prod(lead) * bands))
    middle = [slice(max(size - side, 0) // 2, (size + side) // 2) for size in (height, width)]
    channels, psfs = _channels(source, *middle), []
    for number, light in enumerate(channels, 1):
        try:
            psfs.append(average_beads(light))
        except InputError as error:
            where = f", channel {number}" * (len(channels) > 1)
            raise InputError(f"psf beads:{redact(path)}{where}: {error}") from None
    return psfs if len(psfs) > 1 else _flattened(psfs[0])


def _channels(source: Source, rows: slice, columns: slice) -> np.ndarray:
    """Return (channel, plane, row, column). Colours are averaged."""
    planes = [source.read(at, rows, columns).pixels for at in np.ndindex(*source.shape[:-3])]
    channels = np.stack(planes, axis=1)
    return channels.mean(axis=0, keepdims=True) if source.is_rgb else channels


def _flattened(planes: np.ndarray) -> np.ndarray:
    return planes if len(planes) > 1 else planes[0]
