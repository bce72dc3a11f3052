"""Writing FITS strip by strip, under the headers that the input had."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats.axes import canonical_items, file_items
from crfdask.formats.export.losses import applying, lost_items
from crfdask.formats.export.raster import ALWAYS_HELD, TILE, Raster
from crfdask.formats.quiet import silenced
from crfdask.formats.read.fits import (
    BLOCK,
    RECORDS,
    SIGN_OFFSETS,
    STORED_TYPES,
    is_bottom_up,
    stamps_in,
    units_of,
)
from crfdask.formats.read.optional import library
from crfdask.stored import Json

HOLDS_SEVERAL = True
LABELS_SEVERAL = False
_STRIP_BYTES = 16 << 20
_RECORDED = ("tags", "bits", "units")
_HELD = {*ALWAYS_HELD, *_RECORDED, "nodata", "packed"} - {"alpha", "icc", "xmp", "iptc", "exif"}


def _astropy() -> Any:
    return library("astropy.io.fits", "The output", "a FITS file")


def check(raster: Raster) -> dict[str, bool]:
    _astropy()
    metadata = raster.metadata
    obstacles = {
        f"{metadata.color.upper()} colour": metadata.color in ("cmyk", "lab"),
        f"{raster.encoding.compression} compression": raster.encoding.compression is not None,
        "the slide's label": raster.encoding.keep_label,
    }
    for obstacle in applying(obstacles):
        raise InputError(f"FITS output cannot hold {obstacle}. Write .tif or .zarr.")
    held = _HELD | ({"scales", "offsets"} if _calibration(raster) != (1, 0) else set())
    mask = {"FITS cannot hold the mask. Write .tif or .zarr to keep it.": raster.has_mask}
    return lost_items("FITS", metadata, held) | mask


def read_stamp(path: str) -> Json | None:
    with units_of(path) as units:
        return next(iter(stamps_in(path, units)), None)


def write(rasters: Sequence[Raster], path: Path) -> None:
    """Write each image where it was: as the primary array, or as an extension."""
    parse = _astropy().Header.fromstring
    with silenced(Warning), path.open("wb") as file:
        for number, raster in enumerate(rasters):
            *primary, own = [parse(cards) for cards in raster.metadata.fits_headers] or [None]
            if number == 0 and primary:
                _write_header(file, (), 8, primary[0])
            _write_image(file, raster, _new_header(raster) if own is None else own)
        bare = [one.replace(metadata=one.metadata.replace(fits_headers=[])) for one in rasters]
        records = json.dumps([raster.stamp(*_RECORDED) for raster in bare]).encode()
        _write_header(file, (len(records),), 8, _astropy().Header({"EXTNAME": RECORDS}))
        file.write(records + bytes(-len(records) % BLOCK))


def _new_header(raster: Raster) -> Any:
    """Describe an image that did not come from FITS."""
    header, metadata = _astropy().Header(), raster.metadata
    unit = metadata.units[0] if len(set(metadata.units)) == 1 else ""
    for key, text in (("EXTNAME", raster.name), ("BUNIT", unit)):
        if text and text.isascii() and text.isprintable():
            header[key] = text
    for number, axis in enumerate("XY", 1):
        if step := metadata.micrometers(axis):
            header.update({f"CDELT{number}": step, f"CUNIT{number}": "um"})
    if metadata.color == "rgb":
        header["CTYPE3"] = "RGB"
    return header


def _calibration(raster: Raster) -> tuple[float, float]:
    """Return the scale and offset, if all bands have the same."""
    pairs = set(zip(raster.metadata.scales, raster.metadata.offsets, strict=False))
    return pairs.pop() if len(pairs) == 1 else (1, 0)


def _write_header(file: IO[bytes], shape: tuple[int, ...], bitpix: int, cards: Any) -> None:
    is_primary = file.tell() == 0
    first: Json = {"SIMPLE": True} if is_primary else {"XTENSION": "IMAGE"}
    first |= {"BITPIX": bitpix, "NAXIS": len(shape)}
    first |= {f"NAXIS{number}": size for number, size in enumerate(shape[::-1], 1)}
    first |= {"EXTEND": True} if is_primary else {"PCOUNT": 0, "GCOUNT": 1}
    text = _astropy().Header(first).tostring(endcard=False, padding=False)
    text += cards.tostring(padding=False)
    file.write(text.encode("ascii", "replace") + b" " * (-len(text) % BLOCK))


def _write_image(file: IO[bytes], raster: Raster, header: Any) -> None:
    dtype, nodata = raster.dtype, raster.metadata.nodata
    bitpix = -8 * max(dtype.itemsize, 4) if dtype.kind == "f" else 8 * dtype.itemsize
    stored = np.dtype(STORED_TYPES[bitpix])
    shift = 0 if stored.kind == dtype.kind else SIGN_OFFSETS[bitpix]
    scale, offset = _calibration(raster)
    if (scale, offset + shift) != (1, 0):
        header.insert(0, ("BZERO", offset + scale * shift))
        header.insert(0, ("BSCALE", scale))
    if nodata is not None and bitpix > 0:
        header.insert(0, ("BLANK", int(nodata) - shift))
    verb = "Restored" if raster.layer == "image" else "The pixels that were filled"
    header.add_history(f"{verb} by crfdask {__version__}; see extension {RECORDS}.")
    # Bands are planes here, wherever the input had them.
    axes = "".join(letter for letter in raster.layout.axes if letter not in "YX") + "YX"
    *lead, bands, height, width = raster.layout.shape
    shape = file_items((*lead, min(bands, raster.bands), height, width), axes)
    _write_header(file, shape, bitpix, header)
    for index in np.ndindex(*shape[:-2]):
        *plane, band, _, _ = canonical_items((*index, 0, 0), axes, 0)
        for strip in _strips(raster, tuple(plane), band, is_bottom_up(header)):
            if nodata is not None and bitpix < 0:
                strip = np.where(strip == nodata, np.nan, strip)
            file.write((strip - dtype.type(shift) if shift else strip).astype(stored).tobytes())
    file.write(bytes(-math.prod(shape) * stored.itemsize % BLOCK))


def _strips(raster: Raster, plane: tuple[int, ...], band: int, flip: bool) -> Iterator[np.ndarray]:
    height, width = raster.layout.size(0)
    step = min(TILE, max(1, _STRIP_BYTES // (width * raster.dtype.itemsize)))
    order = slice(None, None, -1 if flip else 1)
    for top in range(0, height, step)[order]:
        yield raster.read(plane, [band], slice(top, min(top + step, height)), slice(0, width))[
            0, order
        ]
