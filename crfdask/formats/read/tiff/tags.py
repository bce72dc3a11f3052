"""The tags of a TIFF that travel as they are, and a list of those that cannot."""

import re

from tifffile import TiffFile, TiffPageSeries

from crfdask.formats import directories, location
from crfdask.formats.directories import IPTC, PHOTOSHOP, XMP, Dialect, Entry
from crfdask.formats.read import embedded
from crfdask.formats.source import Source

# How the pixels are stored, and what the other modules read.
_KNOWN = {254, 255, 256, 257, 258, 259, 262, 263, 266, 273, 274, 277, 278, 279, 280, 281, 282, 283}
_KNOWN |= {284, 292, 293, 296, 305, 317, 320, 322, 323, 324, 325, 330, 332, 338, 339, 340, 341, 347}
_KNOWN |= {*range(512, 522), 529, 530, 531, 532, 32995, 32996, 32997, 32998, 34675, 50674}
_KNOWN |= {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50838, 50839, 50844}
_CARRIED = {XMP, IPTC, PHOTOSHOP, *embedded.TEXT_TAGS, *embedded.DESCRIPTIVE_TAGS}
_KNOWN_OME = {"OME", "Image", "Pixels", "Channel", "LightPath", "TiffData", "UUID", "BinData"}
_KNOWN_IMAGEJ = "ImageJ images channels slices frames hyperstack mode loop min max unit yunit zunit"
_KNOWN_IMAGEJ += " tunit spacing finterval fps cf c0 c1 LUTs Ranges"


def with_tags(source: Source, series: TiffPageSeries) -> Source:
    """Add XMP, IPTC, EXIF and descriptive tags, and name whatever else the header has."""
    header = series.keyframe
    file = header.parent
    source = source.replace(software=header.software)
    dialect, found = Dialect(file.byteorder, file.is_bigtiff), {}
    if any(code in header.tags for code in _CARRIED - set(embedded.TEXT_TAGS)):
        # A series of several files may begin in another one.
        is_own = location.is_remote(source.path) or series.parent is file
        with location.open_file(source.path if is_own else file.filehandle.path) as stream:
            try:
                found = directories.read_directory(stream, header.offset, dialect, _CARRIED - {270})
            except directories.EndlessDirectories as error:
                raise error.refusal(source.path) from None
    raw = {}
    for code in (XMP, IPTC, PHOTOSHOP):
        if isinstance(entry := found.pop(code, None), Entry):
            raw[code] = dialect.swapped(*entry)  # IPTC often claims to be numbers.
    source = source.described(xmp=raw.get(XMP, b"").rstrip(b"\0") or None, iptc=raw.get(IPTC))
    source = embedded.with_photoshop(
        embedded.with_directory(source, found), raw.get(PHOTOSHOP, b"")
    )
    others = [tag.name for tag in header.tags.values() if tag.code not in _KNOWN | _CARRIED]
    names = [f"the TIFF tag{'s' * (len(others) > 1)} {' '.join(others)}"] if others else []
    return source.lacking(*names, *_rest_of_description(file, series), *_of_later_pages(series))


def _rest_of_description(file: TiffFile, series: TiffPageSeries) -> list[str]:
    """Name what a dialect's description holds beyond axes, pixel size and channels."""
    if series.kind == "ome":
        elements = set(re.findall(r"<(?:\w+:)?([A-Z]\w+)", file.ome_metadata or "")) - _KNOWN_OME
        return [f"the OME-XML's {', '.join(sorted(elements)[:6])} elements"] if elements else []
    if series.kind == "imagej":
        items = file.imagej_metadata or {}
        known = _KNOWN_IMAGEJ.split() + ["Labels"] * (items.get("images") == items.get("channels"))
        return [f"ImageJ's {key}" for key in items if key not in known]
    if series.kind == "shaped":
        keys = {key for items in file.shaped_metadata or () for key in items}
        return [
            f"the description's {key!r}" for key in sorted(keys - {"shape", "axes", "truncated"})
        ]
    has_text = series.kind not in ("generic", "uniform") and series.keyframe.description
    return [f"the rest of the {series.kind} description"] if has_text else []


def _of_later_pages(series: TiffPageSeries) -> list[str]:
    """A stack has one set of tags, which are its first page's."""
    first, last = series.keyframe, series[len(series) - 1]
    if last is None or series.kind not in ("generic", "uniform") or last.offset == first.offset:
        return []
    tags = last.aspage().tags
    own = [
        c
        for c in _CARRIED - {297}
        if c in tags and repr(tags.valueof(c)) != repr(first.tags.valueof(c))
    ]
    return [f"each later page's own {tags[code].name}" for code in sorted(own)]
