"""Writing a tiled TIFF, or a pyramidal OME-TIFF, tile by tile."""

from __future__ import annotations

import json
import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import tifffile

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats.axes import UNNAMED, band_axis
from crfdask.formats.metadata import RECORD_KEY, UNIT_SYMBOLS
from crfdask.formats.raster import TILE, Raster
from crfdask.formats.tiff_metadata import GDAL_METADATA, TEXT_TAGS

_PHOTOMETRIC = {"gray": 1, "inverted": 0, "rgb": 2, "cmyk": 5, "lab": 8}
_COLOR_SAMPLES = {"rgb": 3, "cmyk": 4, "lab": 3}
_GDAL_NODATA = 42113
# Classic TIFF ends at 4 GiB. This leaves room for a pyramid and for data that will not compress.
_BIGTIFF_BYTES = 2_500_000_000
# Angle, phase, tile, lifetime and wavelength: OME-XML folds these into its own axes.
_OME_AXES = "TZCAPRHE"
_BUFFER_BYTES = 16 << 20


@dataclass(frozen=True)
class _Pages:
    """How the planes and bands become pages.

    Attributes
    ----------
    axes, lead
        The letters of all axes, and the sizes of those that count pages.
    band_place
        Where the bands are among `lead`, or None if they are the samples of each page.
    """

    axes: str
    lead: tuple[int, ...]
    band_place: int | None
    samples: int

    @classmethod
    def of(cls, raster: Raster, ome: bool) -> _Pages:
        layout, metadata = raster.layout, raster.metadata
        letters, lead, place = layout.lead_letters, layout.shape[:-3], band_axis(layout.axes)
        is_color = metadata.color in _COLOR_SAMPLES or metadata.alpha or "C" in letters
        is_last = place is not None and place > layout.axes.index("X")
        # Viewers expect channels as pages, and colours as samples.
        if (
            place is None
            or raster.bands == 1
            or is_color
            or raster.has_mask
            or (is_last and not ome)
        ):
            pages = cls(letters + "YX" + "S" * (raster.bands > 1), lead, None, raster.bands)
        else:
            place = min(place, len(lead))
            axes = letters[:place] + "C" + letters[place:] + "YX"
            pages = cls(axes, (*lead[:place], raster.bands, *lead[place:]), place, 1)
        if not ome:
            return pages
        free = [letter for letter in "ZTC" if letter not in pages.axes]
        named = [
            a if a in _OME_AXES + "YXS" else free.pop(0) if free else UNNAMED
            for a in pages.axes[::-1]
        ]
        return cls("".join(named[::-1]), pages.lead, pages.band_place, pages.samples)

    def shape(self, size: tuple[int, int]) -> tuple[int, ...]:
        return (*self.lead, *size) + (self.samples,) * (self.samples > 1)

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], range]]:
        """Yield the plane and the bands of each page."""
        for index in np.ndindex(*self.lead):
            if (place := self.band_place) is None:
                yield index, range(self.samples)
            else:
                yield (*index[:place], *index[place + 1 :]), range(index[place], index[place] + 1)


def write_tiff(raster: Raster, path: Path, *, ome: bool) -> None:
    """Write a deflated, tiled TIFF. An OME-TIFF also gets the store's pyramid."""
    layout, metadata, pages = raster.layout, raster.metadata, _Pages.of(raster, ome)
    levels = layout.levels if ome else 1
    side = TILE if pages.samples <= 16 else TILE // 4
    tile = tuple(min(side, -(-length // 16) * 16) for length in layout.size(0))
    padded = tuple(-(-n // step) * step for n, step in zip(layout.size(0), tile, strict=True))
    is_big = math.prod(pages.shape((padded[0], padded[1]))) * raster.dtype.itemsize > _BIGTIFF_BYTES
    extra = [0] * (pages.samples - _COLOR_SAMPLES.get(metadata.color, 1))
    if metadata.alpha:
        extra[-1] = 1 if metadata.alpha == "premultiplied" else 2
    common: dict[str, Any] = {"tile": tile, "compression": "zlib", "compressionargs": {"level": 3}}
    common |= {"maxworkers": 1, "buffersize": _BUFFER_BYTES, "metadata": None}
    image: dict[str, Any] = common | {
        "dtype": raster.dtype,
        "photometric": _PHOTOMETRIC[metadata.color],
        "planarconfig": "contig" if pages.samples > 1 else None,
        "extrasamples": extra or None,
        "predictor": raster.dtype.kind in "iu" and raster.dtype.itemsize < 8,
        "iccprofile": metadata.icc,
    }
    first: dict[str, Any] = {
        "description": ome_xml(raster).encode() if ome else _description(raster, pages),
        "software": f"crfdask {__version__}",
        "extratags": _tags(raster, pages),
        "subifds": levels - 1 or None,
    }
    smaller: dict[str, Any] = {"subfiletype": 1, "software": False}
    with tifffile.TiffWriter(path, bigtiff=is_big, ome=False) as writer:
        for level in range(levels):
            writer.write(
                _tiles(raster, pages, side, level),
                shape=pages.shape(layout.size(level)),
                **image,
                **_resolution(raster, level),
                **(smaller if level else first),
            )
        if raster.has_mask and not ome:
            tiles = (
                part
                for rows, columns in raster.blocks(1, side)
                for part in _cut(raster.valid(rows, columns), side)
            )
            writer.write(
                tiles, shape=layout.size(0), dtype=bool, photometric=4, subfiletype=4, **common
            )


def _cut(block: np.ndarray, side: int) -> Iterator[np.ndarray]:
    return (block[:, left : left + side] for left in range(0, block.shape[1], side))


def _tiles(raster: Raster, pages: _Pages, side: int, level: int) -> Iterator[np.ndarray]:
    for plane, bands in pages:
        for rows, columns in raster.blocks(len(bands), side, level):
            block = raster.read(plane, bands, rows, columns, level)
            if raster.metadata.color == "lab" and raster.dtype.kind == "u":
                block[1:3] ^= 1 << (8 * raster.dtype.itemsize - 1)
            yield from _cut(np.moveaxis(block, 0, -1), side)


def _resolution(raster: Raster, level: int) -> dict[str, Any]:
    per_inch = raster.metadata.pixels_per_inch()
    if not per_inch:
        return {}
    # Slide viewers look for the pixel size in centimetres.
    unit, inch = ("CENTIMETER", 2.54) if raster.metadata.micrometers("X") else ("INCH", 1)
    counts = [count / inch / 2**level for count in per_inch]
    fits = all(1e-6 < count < 2**32 - 1 for count in counts)
    return {"resolution": tuple(counts), "resolutionunit": unit} if fits else {}


def _description(raster: Raster, pages: _Pages) -> bytes | None:
    """Return the input's own description, or else the axes in the form that tifffile reads."""
    own = raster.metadata.tags.get(TEXT_TAGS[270])
    if raster.has_mask or (own and not pages.lead):
        return own.encode() if own else None
    return json.dumps({"shape": pages.shape(raster.layout.size(0)), "axes": pages.axes}).encode()


def _tags(raster: Raster, pages: _Pages) -> list[tuple]:
    metadata = raster.metadata
    text = {code: metadata.tags.get(name) for code, name in TEXT_TAGS.items() if code != 270}
    if metadata.nodata is not None:
        text[_GDAL_NODATA] = repr(metadata.nodata)
    unplaced = ("scales", "offsets", "units", "band_tags") if pages.band_place is not None else ()
    items = {name: value for name, value in metadata.tags.items() if name not in TEXT_TAGS.values()}
    items[RECORD_KEY] = json.dumps(raster.stamp("png_color", *unplaced))
    entries = [(f"name={quoteattr(name)}", value) for name, value in items.items()]
    by_role = {
        "description": "band_names",
        "scale": "scales",
        "offset": "offsets",
        "unittype": "units",
    }
    for role, name in by_role.items() if pages.band_place is None else ():
        for band, value in enumerate(getattr(metadata, name)):
            entries.append((f'name="{role.upper()}" sample="{band}" role="{role}"', str(value)))
    # GDAL escapes its values twice.
    body = "".join(f"<Item {place}>{escape(escape(value))}</Item>" for place, value in entries)
    text[GDAL_METADATA] = f"<GDALMetadata>{body}</GDALMetadata>"
    return [(code, "s", 0, value.encode(), True) for code, value in text.items() if value]


def ome_xml(raster: Raster) -> str:
    """Return the OME-XML of an image, or raise `InputError` if its axes do not fit."""
    metadata, pages = raster.metadata, _Pages.of(raster, ome=True)
    described: dict[str, Any] = {}
    for axis in "XYZT":
        step, unit = metadata.spacing.get(axis, (None, None))
        name = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        if unit in UNIT_SYMBOLS:
            described |= {name: step, f"{name}Unit": UNIT_SYMBOLS[unit]}
    if pages.samples == 1 and (pages.band_place is not None or "C" not in pages.axes):
        rgba = [bytes.fromhex(f"{color}FF") for color in metadata.band_colors]
        colors = [int.from_bytes(color, "big", signed=True) for color in rgba]
        channel = {"Name": metadata.band_names, "Color": colors}
        described["Channel"] = {key: values for key, values in channel.items() if values}
    size = raster.layout.size(0)
    # A name made from the record, not by chance, keeps the file the same from run to run.
    identity = uuid.uuid5(uuid.NAMESPACE_OID, json.dumps([raster.stamp(), size], sort_keys=True))
    xml = tifffile.OmeXml(Creator=f"crfdask {__version__}", UUID=str(identity))
    stored = (math.prod(pages.lead), 1, 1, *size, pages.samples)
    try:
        xml.addimage(raster.dtype, pages.shape(size), stored, axes=pages.axes, **described)
    except tifffile.OmeXmlError:
        raise InputError(
            f"OME-TIFF cannot hold the axes {raster.layout.axes}. Write .tif or .zarr."
        ) from None
    return xml.tostring(declaration=True)
