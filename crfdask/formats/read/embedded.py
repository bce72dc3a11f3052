"""EXIF, XMP, IPTC and Photoshop's resources, which many formats embed."""

import dataclasses
import re
import struct
from collections.abc import Iterator

from crfdask.formats import directories
from crfdask.formats.directories import EXIF, GPS, Directory, Entry
from crfdask.formats.source import Source

# Free text by tag, under the names that GDAL gives it.
TEXT_TAGS = {
    269: "TIFFTAG_DOCUMENTNAME",
    270: "TIFFTAG_IMAGEDESCRIPTION",
    271: "TIFFTAG_MAKE",
    272: "TIFFTAG_MODEL",
    306: "TIFFTAG_DATETIME",
    315: "TIFFTAG_ARTIST",
    33432: "TIFFTAG_COPYRIGHT",
}
# Tags of a first directory that stay true of the restored picture: page name, position and number,
# tone curve, host computer, chromaticities, rating, Windows' own text, and two directories.
DESCRIPTIVE_TAGS = {285, 286, 287, 297, 301, 316, 318, 319, 18246, 18249, *range(40091, 40096)}
DESCRIPTIVE_TAGS |= {EXIF, GPS}
# In an EXIF block these only repeat how the file is laid out, or are read on their own.
_LAYOUT_TAGS = {256, 257, 258, 259, 262, 274, 277, 282, 283, 284, 296, 305, 529, 530, 531, 532}
_PIXELS_ACROSS, _PIXELS_DOWN = 40962, 40963
_IPTC_RESOURCE = 0x0404
# Captions, annotations, guides, paths and spot colours. The rest are settings and thumbnails.
_AUTHORED_RESOURCES = {1006, 1008, 1035, 1045, 1067, 1080, *range(2000, 3000)}


def with_exif(source: Source, block: bytes | None) -> Source:
    """Add what an EXIF block says, the orientation included."""
    try:
        directory = directories.from_exif(block) if block else {}
    except directories.EndlessDirectories as error:
        raise error.refusal(source.path) from None
    except (struct.error, ValueError):
        return source.lacking("a broken EXIF block")
    entries = {code: entry for code, entry in directory.items() if isinstance(entry, Entry)}
    text = {name: entries[code].text for code, name in TEXT_TAGS.items() if code in entries}
    tags = {name: value for name, value in text.items() if value} | source.metadata.tags
    source = source.described(tags=tags)
    if directories.ORIENTATION in entries and not source.metadata.is_georeferenced:
        turn = entries[directories.ORIENTATION].number
        source = source.replace(appearance=dataclasses.replace(source.appearance, orientation=turn))
    # Unlike a TIFF's, these tags cannot describe pixels, so even unknown ones can travel.
    dropped = {*_LAYOUT_TAGS, directories.XMP, directories.IPTC, directories.ICC}
    return with_directory(source, {k: v for k, v in directory.items() if k not in dropped})


def with_directory(source: Source, directory: Directory) -> Source:
    """Keep the tags of a first directory, if it has more than `Metadata.tags` holds."""
    if not set(directory) - set(TEXT_TAGS):
        return source
    camera = directory.get(EXIF)
    if source.appearance.transposed and isinstance(camera, dict):
        swapped = {_PIXELS_ACROSS: _PIXELS_DOWN, _PIXELS_DOWN: _PIXELS_ACROSS}
        directory = directory | {EXIF: {swapped.get(k, k): v for k, v in camera.items()}}
    return source.described(exif=directories.to_exif(directory))


def with_photoshop(source: Source, resources: bytes) -> Source:
    """Take the IPTC records from Photoshop's resources."""
    for number, data in _resources(resources):
        if number == _IPTC_RESOURCE:
            source = source.described(iptc=source.metadata.iptc or data or None)
        elif number in _AUTHORED_RESOURCES and data.strip(b"\0"):
            source = source.lacking("Photoshop's paths or channel names")
    return source


def _resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while data[at : at + 4] == b"8BIM" and at + 12 <= len(data):
        start = at + 6 + (data[at + 6] + 2) // 2 * 2 + 4
        size = int.from_bytes(data[start - 4 : start])
        yield int.from_bytes(data[at + 4 : at + 6]), data[start : start + size]
        at = start + size + size % 2


def upright_xmp(xmp: bytes) -> bytes:
    """Keep a viewer from turning again a picture that was turned on reading."""
    return re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", xmp)
