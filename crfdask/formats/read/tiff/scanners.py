"""What Leica's SCN and Ventana's BIF say in their XML, and tifffile leaves unread."""

import re
from xml.etree import ElementTree

from tifffile import TiffFile, TiffPage, TiffPageSeries

from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import positive
from crfdask.formats.read.planes import measured
from crfdask.formats.read.slide import SlideReader
from crfdask.formats.source import Source

_XMP = 700
_BIF_SIDE_PICTURE = re.compile("Label|Thumbnail|Probability")
_QPI_NAMES = {"Overview": "macro", "Label": "label"}
_QPI_TYPE = re.compile(f"<ImageType>({'|'.join(_QPI_NAMES)})<")
_OVERLAP = re.compile(r"""\sOverlap[XY]\s*=\s*["']-?[\d.]*[1-9]""")
_STITCHED = (
    "The scanner's tiles overlap, and OpenSlide stitches them. That interpolates a tile which lies "
    "between pixels, and so smooths its noise."
)


def side_pictures(file: TiffFile) -> dict[int, str]:
    """Return the names of the side pictures of an SCN, a BIF or a QPTIFF, by their first pages."""
    if file.series[0].kind == "qpi":
        # tifffile finds them only after a pyramid whose sizes halve evenly.
        kinds = [_QPI_TYPE.search(page.aspage().description) for page in file.pages]
        return {index: _QPI_NAMES[kind[1]] for index, kind in enumerate(kinds) if kind}
    if file.series[0].kind == "scn":
        return _scn_side_pictures(file)
    # tifffile's names for these change from one release to the next.
    headers = [series.keyframe for series in file.series if series.kind == "bif"]
    found = {page.index: _BIF_SIDE_PICTURE.match(page.description) for page in headers}
    return {index: name[0].lower() for index, name in found.items() if name}


def _scn_side_pictures(file: TiffFile) -> dict[int, str]:
    sides = {}
    for collection in _scn(file).iterfind("{*}collection"):
        images = collection.findall("{*}image")
        for image in images:
            # The macro is the view of the whole glass.
            sizes = _sizes(image.find("{*}view"))
            if len(images) > 1 and all(sizes) and sizes == _sizes(collection) and _pages(image):
                sides[_pages(image)[0]] = "macro"
        for other in collection.iterfind("{*}supplementalImage[@type][@ifd]"):
            if other.attrib["type"].lower() == "label":
                sides[int(other.attrib["ifd"])] = "label"
    return sides


def with_scanner_notes(source: Source, file: TiffFile, series: TiffPageSeries) -> Source:
    """Add the pixel size and channels of an SCN or a BIF, and stitch a BIF that needs it."""
    if series.kind == "scn":
        source = _with(source, _scn_metadata(file, series.keyframe))
        return source.lacking("the rest of the scn description")
    if series.kind != "bif":
        return source
    # It holds the barcode and the operator's name, and would make the output pass for a BIF.
    if source.metadata.xmp:
        source = source.described(xmp=None).lacking("the scanner's XML")
    if "level=" not in series.keyframe.description:
        return source
    xml = _xmp(file.pages.first)
    found = re.search(r"<iScan\b[^>]*", xml)
    items = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", found[0] if found else ""))
    steps = dict.fromkeys("XY", items.get("ScanRes"))
    source = _with(source, measured(steps, items.get("Magnification")))
    if not _OVERLAP.search(_xmp(series.keyframe)):
        return source
    reader = SlideReader(source.path, "a BIF slide whose tiles overlap", "BIF")
    if "Z" in source.stored_axes:
        source = source.lacking("all focal planes but the first")
    return source.replace(reader=reader, stored_axes="YXS", remarks=(*source.remarks, _STITCHED))


def _with(source: Source, found: Metadata) -> Source:
    metadata = source.metadata
    return source.described(
        spacing=metadata.spacing | found.spacing,
        tags=metadata.tags | found.tags,
        band_names=found.band_names,
        band_colors=found.band_colors,
    )


def _xmp(page: TiffPage) -> str:
    value = page.tags.valueof(_XMP, "")
    return value if isinstance(value, str) else bytes(value).decode("latin-1")


def _scn(file: TiffFile) -> ElementTree.Element:
    return ElementTree.fromstring(file.pages.first.description)


def _sizes(element: ElementTree.Element | None) -> list[float]:
    return [0.0 if element is None else positive(element.get(f"size{axis}")) for axis in "XY"]


def _pages(image: ElementTree.Element) -> list[int]:
    """Return the pages of an image's full resolution."""
    planes = image.iterfind("{*}pixels/{*}dimension")
    return sorted(int(plane.attrib["ifd"]) for plane in planes if plane.get("r", "0") == "0")


def _scn_metadata(file: TiffFile, header: TiffPage) -> Metadata:
    images = _scn(file).iterfind("{*}collection/{*}image")
    image = next(image for image in images if header.index in _pages(image))
    view = image.find("{*}view")
    width, height = _sizes(view)  # In nanometres.
    steps = {"X": width / header.imagewidth / 1e3, "Y": height / header.imagelength / 1e3}
    channels = image.findall("{*}scanSettings/{*}channelSettings/{*}channel")
    return measured(
        steps,
        image.findtext("{*}scanSettings/{*}objectiveSettings/{*}objective"),
        band_names=[channel.get("name", "") for channel in channels],
        band_colors=[channel.get("rgb", "")[-6:].upper() for channel in channels],
    )
