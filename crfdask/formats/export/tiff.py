"""Writing a tiled TIFF, tile by tile."""

import json
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import tifffile

from crfdask._version import __version__
from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.axes import UNNAMED, band_axis
from crfdask.formats.directories import LONG, SHORT, Entry
from crfdask.formats.export import aperio, jpeg
from crfdask.formats.export.losses import GEOREFERENCING, lost_gamma, lost_items
from crfdask.formats.export.raster import ALWAYS_HELD, TILE, Raster
from crfdask.formats.export.tiff_tags import Replacements, embedded_tags, replace_tags
from crfdask.formats.metadata import RECORD_KEY
from crfdask.formats.read.embedded import TEXT_TAGS
from crfdask.formats.read.tiff.metadata import GDAL_METADATA, stamp_in
from crfdask.formats.read.tiff.pixels import complaints
from crfdask.stored import Json

_PHOTOMETRIC = {"gray": 1, "inverted": 0, "rgb": 2, "cmyk": 5, "lab": 8}
_COLOR_SAMPLES = {"rgb": 3, "cmyk": 4, "lab": 3}
_GDAL_NODATA = 42113
_DEFLATE: Json = {"compression": 8, "compressionargs": {"level": 3}}
_ZSTD: Json = {"compression": 50000, "compressionargs": {"level": 3}}
# Classic TIFF ends at 4 GiB. This leaves room for a pyramid and for data that will not compress.
_BIGTIFF_BYTES = 2_500_000_000
# Angle, phase, tile, lifetime and wavelength: OME-XML folds these into its own axes.
_OME_AXES = "TZCAPRHE"
_BUFFER_BYTES = 16 << 20
_BITS_PER_SAMPLE, _SUBFILE_TYPE, _LARGEST_VALUE, _FIRST_STAND_IN = 258, 254, 281, 65000
_BY_BAND = ("scales", "offsets", "units", "band_tags", "band_roles")
HELD = (*ALWAYS_HELD, *_BY_BAND, *GEOREFERENCING, "nodata", "infrared", "bits", "packed")
# The description's place may be taken by the axes.
RECORDED = ("png_color", "band_roles", "band_tags", "infrared", "bits", "packed", "tags")
HOLDS_SEVERAL = True
LABELS_SEVERAL = False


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
        is_color = metadata.color in _COLOR_SAMPLES or metadata.extra_band or "C" in letters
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
    jpeg.check(raster, PageOrder.of(raster, ome=False).samples)
    if raster.encoding.keep_label and not (_has_levels(raster) and raster.dtype == np.uint8):
        raise InputError(
            "A .tif holds a label only beside one 8-bit picture. Write .ome.tif or .zarr, or "
            "leave out --keep-label."
        )
    is_oblong = bool(raster.metadata.micrometers("X")) and not aperio.pixel_size(raster)
    return losses(raster) | {
        "The pixels are not square, so OpenSlide finds no pixel size beside a label. Leave out "
        "--keep-label if it must.": raster.encoding.keep_label and is_oblong,
        "A .tif of several channels or planes has no levels. Write .ome.tif or .zarr to zoom "
        "out.": raster.layout.from_pyramid
        and bool(PageOrder.of(raster, ome=False).lead)
        and not _has_levels(raster),
    }


def losses(raster: Raster) -> dict[str, bool]:
    """Return the warnings that hold for a GeoTIFF too."""
    merged = "A TIFF has one mask for all bands, so a pixel is masked if any band is."
    lost = lost_items("TIFF", raster.metadata, HELD) | lost_gamma(raster.metadata)
    return lost | {merged: raster.layout.mask_bands > 1}


def _has_levels(raster: Raster) -> bool:
    """Tell whether a plain TIFF gets a pyramid, each level of which is one page."""
    return raster.is_slide and math.prod(PageOrder.of(raster, ome=False).lead) == 1


def read_stamp(path: str) -> Json | None:
    with complaints(), location.open_file(path) as file, tifffile.TiffFile(file) as opened:
        return stamp_in(opened.pages.first)


def write(rasters: Sequence[Raster], path: Path, ome_xml: str | None = None) -> None:
    """Write a tiled TIFF, image after image. An OME-TIFF or a slide also gets their pyramids."""
    size = sum(_padded_bytes(raster) for raster in rasters)
    are_pages = len(rasters) > 1 and not ome_xml
    # tifffile wants the shape on the first page of every array, or of none.
    states_shape = not are_pages or any(PageOrder.of(raster, False).lead for raster in rasters)
    states_shape &= not any(map(_has_levels, rasters))
    changes: list[Replacements] = []
    with tifffile.TiffWriter(path, bigtiff=size > _BIGTIFF_BYTES, ome=False) as writer:
        for number, raster in enumerate(rasters):
            head: Json = {"subfiletype": 2} if are_pages else {}
            if ome_xml:
                head["description"] = None if number else ome_xml.encode()
            elif raster.labels:
                head["description"] = aperio.description(raster)
            else:
                head["description"] = _description(raster, states_shape, are_pages)
            changes += _write_image(writer, raster, head, ome=bool(ome_xml))
        aperio.write_labels(writer, rasters[0], described=not ome_xml)
        changes += [{}] * len(rasters[0].labels)
    if any(changes):
        with complaints(), tifffile.TiffFile(path) as file:
            positions = [page.offset for page in file.pages]
        for position, change in zip(positions, changes, strict=True):
            replace_tags(path, position, change)


def _padded_bytes(raster: Raster) -> int:
    padded = [n + -n % (TILE if n > TILE else 16) for n in raster.layout.size(0)]
    return math.prod([*raster.layout.shape[:-3], raster.bands, *padded]) * raster.dtype.itemsize


def _write_image(
    writer: tifffile.TiffWriter, raster: Raster, head: Json, *, ome: bool
) -> list[Replacements]:
    """Write an image with its mask or infrared. Return what remains to be changed in each page."""
    layout, metadata = raster.layout, raster.metadata
    is_apart = metadata.infrared == "page" and not ome
    pages = PageOrder.of(raster.replace(bands=raster.bands - is_apart), ome)
    levels = layout.levels if ome or _has_levels(raster) else 1
    side = TILE if pages.samples <= 16 else TILE // 4
    tile = tuple(min(side, -(-length // 16) * 16) for length in layout.size(0))
    extra = [0] * (pages.samples - _COLOR_SAMPLES.get(metadata.color, 1))
    if metadata.alpha:
        extra[-1] = 1 if metadata.alpha == "premultiplied" else 2
    bits = metadata.bits if metadata.packed and not ome else None
    bits = bits if raster.dtype.kind == "u" and not raster.labels else None
    lossless = _ZSTD if raster.encoding.compression == "zstd" else _DEFLATE
    common: Json = {"tile": tile, **lossless}
    common |= {"maxworkers": 1, "buffersize": _BUFFER_BYTES, "metadata": None}
    image: Json = common | {
        "dtype": raster.dtype,
        "photometric": _PHOTOMETRIC[metadata.color],
        "planarconfig": "contig" if pages.samples > 1 else None,
        "extrasamples": extra or None,
        "predictor": raster.dtype.kind in "iu" and raster.dtype.itemsize < 8 and not bits,
        "iccprofile": metadata.icc,
    }
    if is_lossy := raster.encoding.is_lossy and not bits:
        quality = {"level": raster.encoding.quality}
        image |= {"compression": "jpeg", "compressionargs": quality, "predictor": False}
        image["subsampling"] = (raster.color_step,) * 2 if pages.samples > 1 else None
    is_aperio = bool(raster.labels) and not ome
    embedded = dict(enumerate(embedded_tags(metadata).items(), _FIRST_STAND_IN))
    head = head | {
        "software": f"crfdask {__version__}",
        "extratags": _tags(raster, pages) + [(code, "H", 1, 0, True) for code in embedded],
        "subifds": (ome and levels - 1) or None,
    }
    for level in range(levels):
        tiles = _tiles(raster, pages, side, level)
        tiles = (jpeg.padded(part, tile) for part in tiles) if is_lossy else tiles
        writer.write(
            (_packed(part, tile, bits, lossless) for part in tiles) if bits else tiles,
            shape=pages.shape(layout.size(level)),
            **image,
            **_resolution(raster, level),
            **({"subfiletype": int(not is_aperio), "software": False} if level else head),
        )
        if is_aperio and not level:
            aperio.write_thumbnail(writer, raster)
    depth = Entry(SHORT, struct.pack("<H", bits or 0) * pages.samples)
    every: Replacements = {_BITS_PER_SAMPLE: (_BITS_PER_SAMPLE, depth)} if bits else {}
    count = math.prod(pages.lead) * (1 if ome else levels) + is_aperio
    changes = [{**embedded, **every}] + [every] * (count - 1)
    blocks = raster.blocks(1, side)
    if raster.has_mask and not ome:
        tiles = (part for block in blocks for part in _cut(raster.valid(*block), side))
        writer.write(
            tiles, shape=layout.size(0), dtype=bool, photometric=4, subfiletype=4, **common
        )
        changes.append({})
    if is_apart:
        parts = (raster.read((), [raster.bands - 1], *block)[0] for block in raster.blocks(1, side))
        tiles = (part for block in parts for part in _cut(block, side))
        common |= _resolution(raster, 0)
        writer.write(tiles, shape=layout.size(0), dtype=raster.dtype, subfiletype=2, **common)
        # tifffile lets only a 1-bit page claim to be a mask, as SilverFast's infrared does.
        changes.append({_SUBFILE_TYPE: (_SUBFILE_TYPE, Entry(LONG, struct.pack("<I", 4)))})
    return changes


def _packed(part: np.ndarray, tile: tuple[int, ...], bits: int, codec: Json) -> bytes:
    """Return a compressed tile with only this many bits to a sample, which tifffile cannot make."""
    whole = np.zeros((*tile, part.shape[-1]), part.dtype.newbyteorder(">"))
    whole[: len(part), : part.shape[1]] = part
    digits = np.unpackbits(whole[..., None].view(np.uint8), axis=-1)[..., -bits:]
    rows = np.packbits(digits.reshape(len(whole), -1), axis=1)
    return bytes(tifffile.TIFF.COMPRESSORS[codec["compression"]](rows, **codec["compressionargs"]))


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


def _description(raster: Raster, states_shape: bool, is_page: bool) -> bytes | None:
    """Return the input's own description, or else the axes in the form that tifffile reads."""
    own, pages = raster.metadata.tags.get(TEXT_TAGS[270]), PageOrder.of(raster, ome=False)
    has_more_pages = raster.has_mask or raster.metadata.infrared == "page"
    if has_more_pages or not states_shape or (own and not (pages.lead or is_page)):
        return own.encode() if own else None
    return json.dumps({"shape": pages.shape(raster.layout.size(0)), "axes": pages.axes}).encode()


def _tags(raster: Raster, pages: PageOrder) -> list[tuple]:
    metadata = raster.metadata
    text = {code: metadata.tags.get(name) for code, name in TEXT_TAGS.items() if code != 270}
    if metadata.nodata is not None:
        text[_GDAL_NODATA] = repr(metadata.nodata)
    unplaced = ("scales", "offsets", "units") if pages.band_place is not None else ()
    items = {name: value for name, value in metadata.tags.items() if name not in TEXT_TAGS.values()}
    items[RECORD_KEY] = json.dumps(raster.stamp(*RECORDED, *unplaced))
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
    tags: list[tuple] = [
        (code, "s", 0, value.encode(), True) for code, value in text.items() if value
    ]
    if metadata.bits and 1 < metadata.bits < 16:
        tags.append(
            (_LARGEST_VALUE, "H", pages.samples, [2**metadata.bits - 1] * pages.samples, False)
        )
    return tags
