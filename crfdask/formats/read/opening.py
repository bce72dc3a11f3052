"""Recognising a file by its content, and the checks that every format shares."""

import contextlib
import itertools
import math
import os
import pkgutil
import re
from pathlib import Path
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.axes import parse_axes
from crfdask.formats.declared import with_missing_named
from crfdask.formats.metadata import usable_nodata
from crfdask.formats.read import FOLDER_READERS, NAMED_READERS, READERS, SIGNATURE_BYTES
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.embedded import upright_xmp
from crfdask.formats.read.extra_band import ALPHA_READINGS, with_extra_band
from crfdask.formats.reader import damaged, decoding
from crfdask.formats.source import Source
from crfdask.formats.store.layout import STORE_SUFFIX
from crfdask.formats.throttling import advice
from crfdask.options import check_choice

MAX_SIDE = 1 << 24
MAX_SAMPLES = 10**15
MAX_BANDS = 4096
# The files of a folder whose first bytes are read. A slide has tens, and few others beside them.
_FILES_TRIED = 64
_PER_BAND = ("band_names", "band_colors", "band_roles", "scales", "offsets", "units", "band_tags")


def open_source(path: str | os.PathLike[str], **options: Any) -> Source:
    """Open an image, reading little but its headers. The options are those of `ReadOptions`."""
    how = ReadOptions(**options)
    alpha = check_choice("alpha", "auto" if how.alpha is None else how.alpha, ALPHA_READINGS)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a path or a URL, not {type(path).__name__}")
    path = location.normalise(path)
    try:
        with decoding(path):
            source = _open(path, how)
    except OSError as error:
        reason = location.redact(str(error.strerror or error))
        remedy = advice(error, "Check the path and your access to it.")
        raise InputError(f"Cannot read {location.redact(path)}: {reason}. {remedy}") from None
    _check_array(source)
    source = with_missing_named(source)
    if how.axes is not None:
        source = _with_axes(source, how.axes)
    _check_size(source)
    if how.version > 1:
        source = with_extra_band(source, alpha)
    return _tidy(source)


def _open(path: str, how: ReadOptions) -> Source:
    # A web server may answer for a folder with a page, or refuse, so a store is known by name.
    is_store = location.is_web(path) and _names_a_store(path)
    found = None if is_store else location.if_present(location.stat, path)
    if found is None:
        folders = (name for file, name in FOLDER_READERS.items() if _holds(path, file))
        return pkgutil.resolve_name(next(folders))(path, 0, how)
    size = found["size"]
    if size is None:
        raise location.no_ranges(path)
    if size == 0:
        raise damaged(path, "it is empty")
    start = location.read_range(path, 0, min(size - 1, SIGNATURE_BYTES) or 1)
    return pkgutil.resolve_name(_opener(path, start, how))(path, size, how)


def _opener(path: str, start: bytes, how: ReadOptions) -> str:
    name = location.name_of(path).lower()
    for (suffixes, mark), opener in NAMED_READERS.items():
        is_named = name.endswith(tuple(suffixes.split()))
        if how.version > 1 and is_named and re.match(mark, start, re.DOTALL):
            return opener
    return next(opener for mark, opener in READERS.items() if re.match(mark, start, re.DOTALL))


def _holds(folder: str, pattern: str | bytes) -> bool:
    if not pattern or location.is_remote(folder):
        return not pattern
    if isinstance(pattern, str):
        return any(Path(folder).glob(pattern))
    for file in itertools.islice(Path(folder).glob("*"), _FILES_TRIED):
        with contextlib.suppress(OSError):
            start = location.read_range(str(file), 0, SIGNATURE_BYTES) if file.is_file() else b""
            if re.match(pattern, start, re.DOTALL):
                return True
    return False


def _names_a_store(url: str) -> bool:
    return any(part.lower().endswith(STORE_SUFFIX) for part in location.redact(url).split("/")[3:])


def _check_array(source: Source) -> None:
    reader, name = source.reader, location.redact(source.path)
    if reader.dtype.kind not in "biufc" or (reader.dtype.kind == "f" and reader.dtype.itemsize > 8):
        raise InputError(
            f"{name} holds values of type {reader.dtype}. Save it as integers or as floats of up "
            "to 64 bits."
        )
    if len(reader.shape) < 2 or min(reader.shape) < 1:
        raise InputError(
            f"{name} has the shape {reader.shape}, which is not an image. Give an array with rows "
            "and columns."
        )


def _check_size(source: Source) -> None:
    *_, bands, height, width = source.shape
    name = location.redact(source.path)
    if max(height, width) > MAX_SIDE or math.prod(source.shape) > MAX_SAMPLES:
        raise InputError(
            f"{name} claims the shape {source.reader.shape}, and the limits are {MAX_SIDE:,} "
            f"pixels a side and {MAX_SAMPLES:.0e} values. If its header is right, split it."
        )
    if bands > MAX_BANDS:
        raise InputError(
            f"{name} claims {bands:,} bands, and the limit is {MAX_BANDS:,}. If they are planes, "
            "name the axes with --axes, such as ZYX."
        )


def _with_axes(source: Source, text: str) -> Source:
    looks = source.appearance
    if isinstance(text, str) and text.upper() == source.axes:
        return source
    renamed = source.replace(stored_axes=parse_axes(text, source.reader.shape))
    if renamed.shape[-3:] == source.shape[-3:]:
        return renamed
    is_plain = looks.palette is None and looks.transparent is None
    if source.reader.mask_bands or looks.white_is_zero or looks.signed_chroma or not is_plain:
        raise InputError(
            f"axes {text!r} would move the bands of {location.redact(source.path)}, which has "
            f"a mask or coded colours. Leave it out: the file's own axes are {source.axes}."
        )
    # tifffile, for one, has stored stacks of three or four planes as RGB or RGBA.
    return renamed.replace(
        metadata=source.metadata.replace(color="gray", alpha=None, infrared=None, icc=None)
    )


def _tidy(source: Source) -> Source:
    """Make the metadata agree with the image as it is read."""
    metadata, bands = source.metadata, source.shape[-3]
    changes: dict = {name: [] for name in _PER_BAND if len(getattr(metadata, name)) != bands}
    if not all(re.fullmatch("[0-9A-F]{6}", color) for color in metadata.band_colors):
        changes["band_colors"] = []
    if len(metadata.optics) != bands or not any(metadata.optics):
        changes["optics"] = []
    changes["nodata"] = usable_nodata(metadata.nodata, source.dtype)
    if source.reader.is_bare_array and "S" in source.stored_axes and bands == 3:
        changes["color"] = "rgb"
    if source.dtype.kind not in "iu" or not 0 < (metadata.bits or 0) < 8 * source.dtype.itemsize:
        changes |= {"bits": None, "packed": None}
    if metadata.xmp and source.appearance.orientation != 1:
        changes["xmp"] = upright_xmp(metadata.xmp)
    if source.appearance.transposed:
        swapped = {"X": "Y", "Y": "X"}
        changes["dpi"] = metadata.dpi and metadata.dpi[::-1]
        changes["spacing"] = {swapped.get(a, a): step for a, step in metadata.spacing.items()}
    spacing = changes.get("spacing", metadata.spacing)
    changes["spacing"] = {
        axis: step for axis, step in spacing.items() if np.isfinite(step[0]) and step[0] > 0
    }
    return source.replace(metadata=metadata.replace(**changes))
