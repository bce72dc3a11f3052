"""JPEG 2000 files, whose pixels GDAL decodes."""

import struct
from collections.abc import Iterator

from crfdask.formats import location
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.embedded import with_exif
from crfdask.formats.read.gdal.opening import open_gdal
from crfdask.formats.reader import damaged
from crfdask.formats.source import Source
from crfdask.stored import Json

_END = b"\xff\xd9"
_UUIDS = {
    "be7acfcb97a942e89c71999491e3afac": "xmp",
    "33c7a4d2b81d4723a0baf1a3e097ad38": "iptc",
    b"JpgTiffExif->JP2".hex(): "exif",
    "b14bf8bd083d4b43a5ae8cd7d5a6ce03": "georeferencing",
}
_KNOWN_BOXES = b"jP  ftypjp2hihdrbpccres pclrcmapcdefrreqasocuinf"
_LARGEST_HEADER = 1 << 24


def boxes(path: str, start: int, stop: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the kind of each box and the range of its contents, entering the header's boxes."""
    has_pixels = False
    while start + 8 <= stop:
        head = location.read_range(path, start, 16)
        (length, kind), skip = struct.unpack_from(">I4s", head), 8
        if length == 1:
            length, skip = struct.unpack_from(">Q", head, 8)[0], 16
        end = start + length if length else stop
        if end > stop or end < start + skip:
            if has_pixels:
                return
            raise damaged(path, "it is truncated")
        if kind in (b"jp2h", b"res "):
            yield from boxes(path, start + skip, end)
        yield kind, start + skip, end
        has_pixels |= kind in (b"jp2c", b"jxlc", b"mdat")
        start = end


def open_jpeg2000(path: str, size: int, how: ReadOptions) -> Source:
    """Open a JP2 file or a bare codestream of `size` bytes."""
    is_bare = location.read_range(path, 0, 2) == b"\xff\x4f"
    found: Json = {}
    unread = []
    for kind, start, stop in [(b"jp2c", 0, size)] if is_bare else boxes(path, 0, size):
        if kind == b"jp2c":
            # Some writers pad the stream after its end marker.
            if _END not in location.read_range(path, max(start, stop - 16), min(16, stop - start)):
                raise damaged(path, "it is truncated")
            _check_grid(path, location.read_range(path, start, 42), stop - start)
        elif kind in (b"colr", b"resc", b"resd") and stop - start < _LARGEST_HEADER:
            data = location.read_range(path, start, stop - start)
            if kind == b"colr" and data[0] in (2, 3):
                found["icc"] = data[3:]
            elif kind != b"colr" and all((fields := struct.unpack(">4H2b", data))[:4]):
                per_meter = [fields[i] / fields[i + 1] * 10.0 ** fields[4 + i // 2] for i in (2, 0)]
                found.setdefault("dpi", [count * 0.0254 for count in per_meter])
        elif kind == b"uuid" and stop - start < _LARGEST_HEADER:
            data = location.read_range(path, start, stop - start)
            if name := _UUIDS.get(data[:16].hex()):
                found[name] = data[16:]
            else:
                unread.append("a private JPEG 2000 box")
        elif kind not in _KNOWN_BOXES:
            unread.append(f"the JPEG 2000 box {kind.decode('latin-1').strip()!r}")
    found.pop("georeferencing", None)
    exif = found.pop("exif", None)
    source = open_gdal(path, size, how, "JP2OpenJPEG").described(**found).lacking(*unread)
    # The format has no orientation of its own, and viewers ignore this one.
    return with_exif(source, exif).replace(appearance=source.appearance)


def _check_grid(path: str, start: bytes, size: int) -> None:
    width, height, _, _, tile_width, tile_height = struct.unpack_from(">6I", start, 8)
    # Each tile has a header of 14 bytes, and each packet of at most 2^15 pixels a side one byte.
    tiles = -(-width // tile_width) * -(-height // tile_height)
    if tiles * 14 > size or width * height > size << 20:
        raise damaged(path, f"its header claims an absurd {height:,} × {width:,} pixels")
