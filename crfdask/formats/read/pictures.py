"""WebP, BMP and GIF. GDAL decodes their pixels, and overlooks much else that they hold."""

import struct

from crfdask.formats import location
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.embedded import with_exif
from crfdask.formats.read.gdal.opening import open_gdal
from crfdask.formats.read.png import dots_per_inch
from crfdask.formats.source import Source

_LARGEST_CHUNK = 1 << 24
_WEBP_PIXELS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH")
_BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)


def open_webp(path: str, size: int, how: ReadOptions) -> Source:
    """Open a WebP file of `size` bytes."""
    chunks, at = {}, 12
    while at + 8 <= size:
        kind, length = struct.unpack("<4sI", location.read_range(path, at, 8))
        if kind == b"ANIM":
            raise NotImplementedError("animated WebP")
        if kind not in _WEBP_PIXELS:
            chunks[kind] = location.read_range(path, at + 8, min(length, _LARGEST_CHUNK))
        at += 8 + length + length % 2
    source = open_gdal(path, size, how, "WEBP")
    source.reader.has_true_alpha = True
    source = source.described(icc=chunks.pop(b"ICCP", None), xmp=chunks.pop(b"XMP ", None))
    exif = chunks.pop(b"EXIF", None)
    source = source.lacking(*(f"the WebP chunk {kind.decode('latin-1')}" for kind in chunks))
    return with_exif(source, exif) if how.version > 1 else source


def open_bmp(path: str, size: int, how: ReadOptions) -> Source:
    """Open a BMP file of `size` bytes."""
    header = location.read_range(path, 14, 124).ljust(124, b"\0")
    (length,) = struct.unpack_from("<I", header)
    if length not in _BMP_HEADER_SIZES:
        return open_gdal(path, size, how)
    source = open_gdal(path, size, how, "BMP")
    if length >= 40 and min(per_meter := struct.unpack_from("<ii", header, 24)) > 0:
        source = source.described(dpi=[dots_per_inch(count) for count in per_meter])
    if length == 124 and header[56:60] == b"DEBM":
        start, count = struct.unpack_from("<II", header, 112)
        source = source.described(
            icc=location.read_range(path, 14 + start, min(count, _LARGEST_CHUNK))
        )
    return source


def open_gif(path: str, size: int, how: ReadOptions) -> Source:
    """Open the first frame of a GIF file of `size` bytes."""
    from PIL.GifImagePlugin import GifImageFile

    source = open_gdal(path, size, how, "GIF")
    with location.open_file(path) as file:
        picture = GifImageFile(file)
        comment, frames = picture.info.get("comment"), picture.n_frames
    if comment:
        source = source.described(
            tags=source.metadata.tags | {"Comment": comment.decode("latin-1")}
        )
    return source.lacking(f"{frames - 1} of the {frames} frames") if frames > 1 else source
