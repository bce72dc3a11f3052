"""An image's metadata as TIFF tags."""

import json
from xml.sax.saxutils import escape, quoteattr

from crfdask.formats import directories
from crfdask.formats.directories import BYTE, IPTC, UNDEFINED, XMP, Directory, Entry
from crfdask.formats.export.raster import Raster
from crfdask.formats.export.tiff.pages import PageOrder
from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.read.embedded import DESCRIPTIVE_TAGS, TEXT_TAGS
from crfdask.formats.read.tiff.metadata import GDAL_METADATA
from crfdask.stored import Json

DESCRIPTION, _LARGEST_VALUE, _GDAL_NODATA = 270, 281, 42113
# The description's place may be taken by the axes.
_RECORDED = ("png_color", "band_roles", "band_tags", "infrared", "bits", "packed", "tags")
_GDAL_ROLES = {"description": "band_names", "scale": "scales", "offset": "offsets"}
_GDAL_ROLES |= {"unittype": "units"}


def own(raster: Raster, pages: PageOrder) -> list[tuple]:
    """Return the tags that tifffile writes on request, as its ``extratags``."""
    metadata = raster.metadata
    text = {code: metadata.tags.get(name) for code, name in TEXT_TAGS.items()}
    del text[DESCRIPTION]
    if metadata.nodata is not None:
        text[_GDAL_NODATA] = repr(metadata.nodata)
    text[GDAL_METADATA] = _gdal_metadata(raster, bands_are_samples=pages.band_place is None)
    tags: list[tuple] = [(code, "s", 0, one.encode(), True) for code, one in text.items() if one]
    if metadata.bits and 1 < metadata.bits < 16:
        largest = [2**metadata.bits - 1] * pages.samples
        tags.append((_LARGEST_VALUE, "H", pages.samples, largest, False))
    return tags


def _gdal_metadata(raster: Raster, *, bands_are_samples: bool) -> str:
    """Return GDAL's list of items, which holds the record and what has no tag of its own."""
    metadata = raster.metadata
    unplaced = () if bands_are_samples else ("scales", "offsets", "units")
    items = {name: value for name, value in metadata.tags.items() if name not in TEXT_TAGS.values()}
    items[RECORD_KEY] = json.dumps(raster.stamp(*_RECORDED, *unplaced))
    entries = [(f"name={quoteattr(name)}", value) for name, value in items.items()]
    for role, name in _GDAL_ROLES.items() if bands_are_samples else ():
        for band, value in enumerate(getattr(metadata, name)):
            entries.append((f'name="{role.upper()}" sample="{band}" role="{role}"', str(value)))
    # GDAL escapes its values twice.
    body = "".join(f"<Item {place}>{escape(escape(value))}</Item>" for place, value in entries)
    return f"<GDALMetadata>{body}</GDALMetadata>"


def resolution(raster: Raster, level: int) -> Json:
    """Return tifffile's options for the size of a pixel at one level."""
    per_inch = raster.metadata.pixels_per_inch()
    if not per_inch:
        return {}
    # Slide viewers look for the pixel size in centimetres.
    unit, inch = ("CENTIMETER", 2.54) if raster.metadata.micrometers("X") else ("INCH", 1)
    counts = [count / inch / 2**level for count in per_inch]
    fits = all(1e-6 < count < 2**32 - 1 for count in counts)
    return {"resolution": tuple(counts), "resolutionunit": unit} if fits else {}


def embedded(metadata: Metadata) -> Directory:
    """Return the tags that hold an image's XMP, IPTC and EXIF, the most important first."""
    tags: Directory = {}
    if metadata.xmp:
        tags[XMP] = Entry(BYTE, metadata.xmp)
    if metadata.iptc:
        tags[IPTC] = Entry(UNDEFINED, metadata.iptc)
    first = directories.from_exif(metadata.exif) if metadata.exif else {}
    return tags | {
        code: first[code] for code in sorted(first, key=_rank) if code in DESCRIPTIVE_TAGS
    }


def _rank(code: int) -> tuple[bool, int]:
    return code not in (directories.EXIF, directories.GPS), code
