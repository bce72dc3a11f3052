"""Writing a PNG strip by strip."""

import json
import math
import struct
import textwrap
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.export.losses import applying, lost_items
from crfdask.formats.export.raster import ALWAYS_HELD, TILE, Raster
from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.read.png import IPTC_KEYWORD, XMP_KEYWORD, chunk, header, read_chunks
from crfdask.stored import Json

_STRIP_BYTES = 16 << 20
_LEVEL = 3
_FILTER_UP = 2
_PRIMARIES = ("FF0000", "00FF00", "0000FF")
_OF_A_STAIN = ("band_names", "band_colors", "optics")
HOLDS_SEVERAL = False
LABELS_SEVERAL = False
MAX_PNG_PIXELS = 1 << 28
MAX_PNG_SIDE = 1_000_000


def check(raster: Raster) -> dict[str, bool]:
    layout = raster.layout
    metadata, (*lead, bands, height, width) = layout.metadata, layout.shape
    obstacles = {
        f"{layout.dtype} values": layout.dtype not in (np.uint8, np.uint16),
        f"{math.prod(lead)} planes": math.prod(lead) > 1,
        f"{metadata.color.upper()} colour": metadata.color in ("cmyk", "lab"),
        f"{bands} bands": bands not in (1, 3),
        f"{raster.encoding.compression} compression": (
            raster.encoding.compression not in (None, "deflate")
        ),
        "the slide's label": raster.encoding.keep_label,
        "the infrared band": bool(metadata.infrared),
        "premultiplied alpha": metadata.alpha == "premultiplied",
        f"{height:,} × {width:,} pixels in a file that other programs would open": (
            height * width > MAX_PNG_PIXELS or max(height, width) > MAX_PNG_SIDE
        ),
    }
    for obstacle in applying(obstacles):
        raise InputError(f"PNG cannot hold {obstacle}. Write .tif or .zarr.")
    odd = ", ".join(repr(name) for name in metadata.tags if not _keyword(name))
    return lost_items("PNG", metadata, set(ALWAYS_HELD) - {"band_names"}) | {
        f"PNG has no keyword for the tags {odd}. Write .tif or .zarr to keep them.": bool(odd),
        "PNG has no mask, so it is written as alpha.": layout.mask_bands > 0,
        "PNG cannot show zero as white, so the picture will look like a negative. Write .tif to "
        "keep its look.": metadata.color == "inverted",
        "PNG will show the three channels as red, green and blue.": (
            bands == 3 and metadata.color != "rgb" and not _has_primaries(metadata)
        ),
    }


def _has_primaries(metadata: Metadata) -> bool:
    return sorted(metadata.band_colors) == sorted(_PRIMARIES)


def read_stamp(path: str) -> Json | None:
    return json.loads(read_chunks(path, (location.stat(path) or {})["size"])[1][RECORD_KEY])


def write(rasters: Sequence[Raster], path: Path) -> None:
    """Write a single plane of 8- or 16-bit grey or RGB."""
    (raster,) = rasters
    order, stains = [*range(raster.bands)], raster.layout.metadata
    if raster.bands > 2 and _has_primaries(stains):
        # Each stain takes the sample of its own colour.
        order[:3] = map(stains.band_colors.index, _PRIMARIES)
        own = {name: getattr(raster.metadata, name) for name in _OF_A_STAIN}
        moved = {name: [items[n] for n in order[:3]] for name, items in own.items() if items}
        raster = raster.replace(metadata=raster.metadata.replace(**moved))
    height, width = raster.layout.size(0)
    adds_alpha = raster.has_mask and raster.metadata.alpha is None
    samples, dtype = raster.bands + adds_alpha, raster.dtype
    above = np.zeros((1, width * samples * dtype.itemsize), np.uint8)
    step = min(TILE, max(1, _STRIP_BYTES // above.size))
    stream = zlib.compressobj(_LEVEL)
    with path.open("wb") as file:
        file.write(header(width, height, 8 * dtype.itemsize, samples))
        file.writelines(_descriptions(raster))
        for top in range(0, height, step):
            spans = slice(top, min(top + step, height)), slice(0, width)
            strip = raster.read(next(raster.planes), order, *spans)
            if adds_alpha:
                strip = np.concatenate([strip, np.full_like(strip[:1], np.iinfo(dtype).max)])
            if raster.has_mask:
                strip[-1] *= raster.valid(*spans)
            strip = np.ascontiguousarray(np.moveaxis(strip, 0, -1), dtype.newbyteorder(">"))
            rows = strip.view(np.uint8).reshape(len(strip), -1)
            filtered = np.insert(np.diff(rows, axis=0, prepend=above), 0, _FILTER_UP, axis=1)
            above = rows[-1:]
            if compressed := stream.compress(filtered.tobytes()):
                file.write(chunk(b"IDAT", compressed))
        file.write(chunk(b"IDAT", stream.flush()) + chunk(b"IEND", b""))


def _descriptions(raster: Raster) -> Iterator[bytes]:
    metadata = raster.metadata
    if metadata.icc:
        yield chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    for kind, data in metadata.png_color.items():
        if not (metadata.icc and kind == "sRGB"):
            yield chunk(kind.encode(), bytes.fromhex(data))
    per_meter = [round(count / 0.0254) for count in metadata.pixels_per_inch() or ()]
    if per_meter and all(0 < count < 2**31 for count in per_meter):
        yield chunk(b"pHYs", struct.pack(">IIB", *per_meter, 1))
    if metadata.exif:
        yield chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield chunk(b"iTXt", XMP_KEYWORD.encode() + bytes(5) + metadata.xmp)
    if metadata.iptc:  # As ImageMagick and ExifTool write it.
        digits = textwrap.fill(metadata.iptc.hex(), 72)
        profile = f"{IPTC_KEYWORD}\0\niptc\n{len(metadata.iptc):8}\n{digits}\n"
        yield chunk(b"tEXt", profile.encode())
    for name, text in (metadata.tags | {RECORD_KEY: json.dumps(raster.stamp("bits"))}).items():
        if keyword := _keyword(name):
            yield chunk(b"iTXt", keyword + bytes(5) + text.encode(errors="replace"))


def _keyword(name: str) -> bytes | None:
    keyword = name.removeprefix("TIFFTAG_").title() if name.startswith("TIFFTAG_") else name
    return (
        keyword.encode()
        if keyword.isascii() and keyword.isprintable() and 0 < len(keyword) < 80
        else None
    )
