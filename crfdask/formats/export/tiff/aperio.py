"""Aperio's arrangement of a slide, the one TIFF in which OpenSlide looks for a label.

The pages are the full resolution, a thumbnail, the levels, the label and the macro picture.
"""

import math

import numpy as np

from crfdask._version import __version__
from crfdask.formats.export.raster import Raster
from crfdask.formats.export.tiff.file import NewTiff

_HEADER = f"Aperio Image Library compatible, by crfdask {__version__}\r\n"
# Subfile types. A level does not claim to be reduced: that is how a label is marked.
LEVEL = 0
_SUBFILE_TYPES = {"label": 1, "macro": 9}
_THUMBNAIL_SIDE = 512
# Aperio states one pixel size. Scanners' own x and y differ by less than this.
_SQUARE = 0.01


def pixel_size(raster: Raster) -> float | None:
    """Return the side of a pixel in micrometres, if it is known and the pixel is square."""
    x, y = raster.metadata.micrometers("X"), raster.metadata.micrometers("Y")
    return (x + y) / 2 if x and y and math.isclose(x, y, rel_tol=_SQUARE) else None


def description(raster: Raster) -> bytes:
    """Return the first page's description."""
    metadata, (height, width) = raster.metadata, raster.layout.size(0)
    items = [f"{_HEADER}{width}x{height}"]
    if (power := metadata.tags.get("magnification", "")).replace(".", "", 1).isdecimal():
        items.append(f"AppMag = {power}")
    if size := pixel_size(raster):
        items.append(f"MPP = {size!r}")
    return "|".join(items).encode()


def write_thumbnail(file: NewTiff, raster: Raster) -> None:
    """Write the page that must come second."""
    layout = raster.layout
    level = next(n for n in range(layout.levels) if max(layout.size(n)) <= _THUMBNAIL_SIDE)
    spans = [slice(0, length) for length in layout.size(level)]
    bands = [0, 1, 2] if raster.metadata.color == "rgb" else [0, 0, 0]
    pixels = raster.read(next(raster.planes), bands, spans[0], spans[1], level)
    _write_picture(file, np.moveaxis(pixels, 0, -1), raster, description=_HEADER)


def write_labels(file: NewTiff, raster: Raster, *, described: bool) -> None:
    """Write the pages that come last. An OME-TIFF has them too, and describes them in its XML."""
    for name, pixels in raster.labels.items():
        text = f"{_HEADER}{name} {pixels.shape[1]}x{pixels.shape[0]}"
        tags = {"description": text, "subfiletype": _SUBFILE_TYPES[name]} if described else {}
        _write_picture(file, pixels, raster, **tags)


def _write_picture(file: NewTiff, pixels: np.ndarray, slide: Raster, **tags: object) -> None:
    """Write a small picture in strips, by which readers tell it from a level."""
    lossy = {"compression": "jpeg", "compressionargs": {"level": 90}, "subsampling": (1, 1)}
    codec = lossy if slide.encoding.is_lossy else {"compression": "zlib", "predictor": True}
    options: dict = {"photometric": "rgb", "software": False, **codec, **tags}
    file.add(pixels, [{}], rowsperstrip=64, **options)
