"""FITS files. astropy reads the headers and any compressed tiles; other pixels are raw."""

import contextlib
import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance
from crfdask.formats.axes import UNNAMED
from crfdask.formats.metadata import Metadata, micrometers_in, unit_name, with_stamp
from crfdask.formats.quiet import silenced
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.npy import read_raw
from crfdask.formats.read.optional import check_local, library
from crfdask.formats.reader import WHOLE_BYTES, Key, Reader, check_piece, damaged, decoding, extent
from crfdask.formats.source import Source
from crfdask.stored import Json

BLOCK = 2880
# The extension in which an output keeps the records of its images, as a JSON list.
RECORDS = "CRFDASK"
STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# By BITPIX: the BZERO that gives integers the other signedness.
SIGN_OFFSETS = {8: -128, 16: 1 << 15, 32: 1 << 31, 64: 1 << 63}
_BOTTOM_UP = 4
# What describes the stored values, and would be false of the output.
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
# Flags and the distortion tables of a WCS, which are copied and never restored.
_NO_PICTURES = ("DQ", "MASK", "BPM", "FLAGS", "WCSDVARR", "D2IMARR")
_ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "degrees": 3600.0, "arcmin": 60.0, "arcsec": 1.0}
_SKY = re.compile(r"RA--|DEC-|.L(ON|AT)|..L[NT]-")


@contextlib.contextmanager
def units_of(path: str) -> Iterator[Any]:
    """Open the list of a file's headers and data, without astropy's remarks on old files."""
    fits = library("astropy.io.fits", path, "a FITS file")
    with (
        silenced(Warning),
        location.open_file(path) as file,
        fits.open(file, do_not_scale_image_data=True, memmap=not location.is_remote(path)) as units,
    ):
        yield units


class _FitsReader(Reader):
    """Gives physical values: integers where only their sign is coded, and floats if scaled."""

    def __init__(self, path: str, number: int, unit: Any) -> None:
        header, self.number, self.offset = unit.header, number, unit.fileinfo()["datLoc"]
        self.stored_dtype = stored = np.dtype(STORED_TYPES[header["BITPIX"]])
        self.scale, self.zero = header.get("BSCALE", 1), header.get("BZERO", 0)
        is_integer, blank = stored.kind != "f", header.get("BLANK")
        self.blank = blank if is_integer and isinstance(blank, int) else None
        dtype = stored
        if (self.scale, self.zero) == (1, SIGN_OFFSETS.get(header["BITPIX"])):
            dtype = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
        elif (self.scale, self.zero) != (1, 0):
            dtype = np.result_type(stored, np.float32)
        self.is_tiled = hasattr(unit, "tile_shape")
        blocks = unit.tile_shape if self.is_tiled else (1,) * len(unit.shape)
        super().__init__(path, unit.shape, dtype, blocks, "FITS")
        tile = math.prod(self.blocks) * stored.itemsize
        check_piece(path, tile, "a tile", "unpack it with funpack")
        self.slow = tile > WHOLE_BYTES

    @property
    def nodata(self) -> int | None:
        """The blank value of integers. That of floats is NaN."""
        return None if self.blank is None or self.dtype.kind == "f" else self.blank + int(self.zero)

    def read(self, key: Key) -> np.ndarray:
        if self.is_tiled and min(extent(key)):
            with decoding(self.path), units_of(self.path) as units:
                stored = np.array(units[self.number].section[key], self.stored_dtype.str[1:])
        else:
            stored = read_raw(self.path, self.offset, self.shape, self.stored_dtype, key)
        if (self.scale, self.zero) == (1, 0):
            return stored
        if self.dtype.kind != "f":
            return stored.view(self.dtype) + self.dtype.type(int(self.zero))
        values = (stored * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


def open_fits(path: str, size: int, how: ReadOptions) -> Source:
    """Open one image of a FITS file of `size` bytes."""
    if size < BLOCK:
        raise damaged(path, "it is truncated")
    with units_of(path) as units:
        _check_length(path, size, units[-1])
        images = [n for n, unit in enumerate(units) if _is_image(unit)]
        if not images:
            raise InputError(
                f"{location.redact(path)} is a FITS file of tables or spectra, with no image. "
                "Choose a file with an image in it."
            )
        names = [units[n].name for n in images]
        usual = next((i for i, name in enumerate(names) if name not in _NO_PICTURES), 0)
        usual = names.index("SCI") if "SCI" in names else usual
        if len(set(names)) < len(names):
            names = [units[n].name and f"{units[n].name},{units[n].ver}" for n in images]
        is_name = isinstance(how.series, str) and how.series.upper() in names
        place = choose_series(
            path, names, str(how.series).upper() if is_name else how.series, usual
        )
        source = _source(path, units, images[place])
        if stamps := stamps_in(path, units):
            metadata = with_stamp(
                source.metadata, stamps[place % len(stamps)], location.redact(path)
            )
            source = source.replace(metadata=metadata)
        rest = [u for n, u in enumerate(units) if n not in images and u.size and u.name != RECORDS]
        lost = (f"the FITS extension {unit.name or 'without a name'}" for unit in rest)
        return source.replace(series=place, series_names=tuple(names)).lacking(*lost)


def stamps_in(path: str, units: Any) -> list[Json]:
    """Return the records of the images of a file that crfdask wrote."""
    last = units[-1]
    if last.name != RECORDS:
        return []
    return json.loads(location.read_range(path, last.fileinfo()["datLoc"], last.size))


def _is_image(unit: Any) -> bool:
    shape = unit.shape if unit.is_image and "GROUPS" not in unit.header else ()
    return len(shape) > 1 and min(shape) > 0


def _check_length(path: str, size: int, last: Any) -> None:
    """astropy only warns of a cut, and drops an extension whose header has one."""
    place = last.fileinfo()
    end = place["datLoc"] + place["datSpan"]
    # Some programs leave out the padding.
    needed = end - BLOCK + 1 if hasattr(last, "tile_shape") else place["datLoc"] + last.size
    if size < needed or (size > end + 8 and location.read_range(path, end, 8) == b"XTENSION"):
        raise damaged(path, "it is truncated")


def _source(path: str, units: Any, number: int) -> Source:
    unit = units[number]
    reader, header = _FitsReader(path, number, unit), unit.header
    if reader.is_tiled:
        check_local(path, "a compressed FITS file")
    # Programs for amateurs' cameras state the order of the rows, and not that planes are colours.
    third = _text(header, "CTYPE3") or _text(header, "COLORSPC") or ("ROWORDER" in header and "RGB")
    is_rgb = reader.shape[:-2] == (3,) and third == "RGB"
    axes = "SYX" if is_rgb else UNNAMED * (len(reader.shape) - 2) + "YX"
    metadata = Metadata(
        nodata=reader.nodata,
        color="rgb" if is_rgb else "gray",
        units=[_text(header, "BUNIT")] * (3 if is_rgb else 1) if _text(header, "BUNIT") else [],
        spacing=_spacing(header),
        fits_headers=[_cards(units[n].header) for n in sorted({0, number})],
    )
    content = "classes" if unit.name in _NO_PICTURES else "intensities"
    if len(reader.shape) == 2 and re.fullmatch("[RGB]{4}", _text(header, "BAYERPAT")):
        content = "mosaic"
    looks = Appearance(_BOTTOM_UP if is_bottom_up(header) else 1)
    return Source(reader, axes, metadata, looks, content=content)


def is_bottom_up(header: Any) -> bool:
    """Tell whether the first row is the lowest, as it is unless the header says otherwise."""
    return _text(header, "ROWORDER") != "TOP-DOWN"


def _value(header: Any, key: str) -> Any:
    try:
        return header.get(key)
    except Exception:  # A card that breaks the standard travels as it is, and tells us nothing.
        return None


def _text(header: Any, key: str) -> str:
    return value.strip() if isinstance(value := _value(header, key), str) else ""


def _number(header: Any, key: str, default: float) -> float:
    return float(value) if isinstance(value := _value(header, key), int | float) else default


def _cards(header: Any) -> str:
    kept = header.copy(strip=True)
    for key in _STALE:
        kept.remove(key, ignore_missing=True, remove_all=True)
    return str(kept.tostring(endcard=False, padding=False))


def _spacing(header: Any) -> dict[str, list[Any]]:
    """Return the size of a pixel on the sky, or as a length, by the linear part of the WCS."""
    spacing = {}
    for j, axis in ((1, "X"), (2, "Y")):
        column = [_number(header, f"CD{i}_{j}", 0) for i in (1, 2)]
        if not any(column):
            column = [
                _number(header, f"CDELT{i}", 0) * _number(header, f"PC{i}_{j}", i == j)
                for i in (1, 2)
            ]
        step, unit = math.hypot(*column), _text(header, f"CUNIT{j}")
        unit = unit or ("deg" if _SKY.match(_text(header, f"CTYPE{j}")) else "")
        if unit.lower() in _ARCSECONDS:
            spacing[axis] = [float(f"{step * _ARCSECONDS[unit.lower()]:.12g}"), "arcsecond"]
        elif micrometers_in(unit_name(unit)):
            spacing[axis] = [step, unit_name(unit)]
    # A spectrum's one axis of wavelengths is no pixel size.
    return spacing if len({unit for _, unit in spacing.values()}) == 1 < len(spacing) else {}
