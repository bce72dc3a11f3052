"""Writing a tiled TIFF, tile by tile."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import tifffile

from crfdask._version import __version__
from crfdask.formats import location
from crfdask.formats.axes import UNNAMED, band_axis
from crfdask.formats.export.losses import lost_gamma
from crfdask.formats.export.raster import TILE, Raster
from crfdask.formats.metadata import RECORD_KEY
from crfdask.formats.read.tiff.metadata import GDAL_METADATA, TEXT_TAGS, stamp_in
from crfdask.formats.read.tiff.pixels import complaints
from crfdask.stored import Json

_PHOTOMETRIC = {"gray": 1, "inverted": 0, "rgb": 2, "cmyk": 5, "lab": 8}
_COLOR_SAMPLES = {"rgb": 3, "cmyk": 4, "lab": 3}
_GDAL_NODATA = 42113
# Classic TIFF ends at 4 GiB. This leaves room for a pyramid and for data that will not compress.
_BIGTIFF_BYTES = 2_500_000_000
# Angle, phase, tile, lifetime and wavelength: OME-XML folds these into its own axes.
_OME_AXES = "TZCAPRHE"
_BUFFER_BYTES = 16 << 20


@dataclass(frozen=True)
class PageOrder:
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
    def of(cls, raster: Raster, ome: bool) -> Self:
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


def check(raster: Raster) -> dict[str, bool]:
    merged = "A TIFF has one mask for all bands, so a pixel is masked if any band is."
    return lost_gamma(raster.metadata) | {merged: raster.layout.mask_bands > 1}


def read_stamp(path: str) -> Json | None:
    with complaints(), location.open_file(path) as file, tifffile.TiffFile(file) as opened:
        return stamp_in(opened.pages.first)


def write(raster: Raster, path: Path, ome_xml: str | None = None) -> None:
    """Write a deflated, tiled TIFF. An OME-TIFF also gets the store's pyramid."""
    ome = ome_xml is not None
    layout, metadata, pages = raster.layout, raster.metadata, PageOrder.of(raster, ome)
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
    first: Json = {
        "description": ome_xml.encode() if ome_xml else _description(raster, pages),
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


def _tiles(raster: Raster, pages: PageOrder, side: int, level: int) -> Iterator[np.ndarray]:
    for plane, bands in pages:
        for rows, columns in raster.blocks(len(bands), side, level):
            block = raster.read(plane, bands, rows, columns, level)
            if raster.metadata.color == "lab" and raster.dtype.kind == "u":
                block[1:3] ^= 1 << (8 * raster.dtype.itemsize - 1)
            yield from _cut(np.moveaxis(block, 0, -1), side)


def _resolution(raster: Raster, level: int) -> Json:
    per_inch = raster.metadata.pixels_per_inch()
    if not per_inch:
        return {}
    # Slide viewers look for the pixel size in centimetres.
    unit, inch = ("CENTIMETER", 2.54) if raster.metadata.micrometers("X") else ("INCH", 1)
    counts = [count / inch / 2**level for count in per_inch]
    fits = all(1e-6 < count < 2**32 - 1 for count in counts)
    return {"resolution": tuple(counts), "resolutionunit": unit} if fits else {}


def _description(raster: Raster, pages: PageOrder) -> bytes | None:
    """Return the input's own description, or else the axes in the form that tifffile reads."""
    own = raster.metadata.tags.get(TEXT_TAGS[270])
    if raster.has_mask or (own and not pages.lead):
        return own.encode() if own else None
    return json.dumps({"shape": pages.shape(raster.layout.size(0)), "axes": pages.axes}).encode()


def _tags(raster: Raster, pages: PageOrder) -> list[tuple]:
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
