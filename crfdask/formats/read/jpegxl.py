"""JPEG XL pictures. imagecodecs decodes them, and tells nothing of their headers."""

import contextlib
import functools
import io
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.embedded import with_exif
from crfdask.formats.read.foreign import FFMPEG, not_read, open_other
from crfdask.formats.read.jpeg2000 import boxes
from crfdask.formats.read.sequential import WholePicture
from crfdask.formats.reader import unsupported
from crfdask.formats.source import Source

# Room for the names of a few hundred channels, and for any EXIF or XMP packet.
_HEADER_BYTES, _PACKET_BYTES = 1 << 14, 1 << 24
# A field takes one of four forms, each an offset and the number of bits that are added to it.
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_ENUM = (0, 0), (1, 0), (2, 4), (18, 6)
_RATIOS = (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)
_ALPHA, _SPOT, _MOSAIC, _GREY, _D65, _SRGB_PRIMARIES, _SRGB_CURVE = 0, 2, 5, 1, 1, 1, 13


class _Header(NamedTuple):
    height: int
    width: int
    orientation: int = 1
    bits: int = 8
    is_float: bool = False
    extras: tuple[str, ...] = ()
    is_xyb: bool = True
    colors: int = 3
    is_srgb: bool = True


class _Bits:
    """The fields of a codestream, as ISO/IEC 18181-1 lays them out."""

    def __init__(self, data: bytes) -> None:
        self._rest, self._left = int.from_bytes(data, "little"), 8 * len(data)

    def take(self, count: int = 1) -> int:
        self._left -= count
        if self._left < 0:
            raise EOFError
        self._rest, value = self._rest >> count, self._rest & ((1 << count) - 1)
        return value

    def field(self, *forms: tuple[int, int]) -> int:
        offset, count = forms[self.take(2)]
        return offset + self.take(count)

    def size(self) -> tuple[int, int]:
        is_small = self.take()
        height = 8 * (self.take(5) + 1) if is_small else self.field(*_SIDE)
        if ratio := self.take(3):
            return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1]
        return height, 8 * (self.take(5) + 1) if is_small else self.field(*_SIDE)

    def skip_preview(self) -> None:
        eighths, pixels = (
            ((16, 0), (32, 0), (1, 5), (33, 9)),
            ((1, 6), (65, 8), (321, 10), (1345, 12)),
        )
        forms = eighths if self.take() else pixels
        self.field(*forms)
        if not self.take(3):
            self.field(*forms)

    def depth(self) -> tuple[int, bool]:
        if not self.take():
            return self.field((8, 0), (10, 0), (12, 0), (1, 6)), False
        bits = self.field((32, 0), (16, 0), (24, 0), (1, 6))
        self.take(4)
        return bits, True

    def extra(self) -> str:
        """Return ``straight`` or ``premultiplied`` for alpha, and ``data`` for another channel."""
        if self.take():
            return "straight"
        kind = self.field(*_ENUM)
        self.depth()
        self.field((0, 0), (3, 0), (4, 0), (1, 3))
        self.take(8 * self.field((0, 0), (0, 4), (16, 5), (48, 10)))
        if kind == _ALPHA:
            return "premultiplied" if self.take() else "straight"
        if kind == _MOSAIC:
            self.field((1, 0), (0, 2), (3, 4), (19, 8))
        self.take(64 if kind == _SPOT else 0)
        return "data"

    def color(self) -> tuple[int, bool]:
        if self.take():
            return 3, True
        has_profile, is_grey = self.take(), self.field(*_ENUM) == _GREY
        is_srgb = not has_profile and self.field(*_ENUM) == _D65
        is_srgb = is_srgb and (is_grey or self.field(*_ENUM) == _SRGB_PRIMARIES)
        return 1 if is_grey else 3, is_srgb and not self.take() and self.field(
            *_ENUM
        ) == _SRGB_CURVE


def _header(path: str, start: bytes) -> _Header:
    bits, orientation = _Bits(start[2:]), 1
    size = bits.size()
    if bits.take():
        return _Header(*size)
    if bits.take():
        orientation += bits.take(3)
        if bits.take():
            bits.size()
        if bits.take():
            bits.skip_preview()
        if bits.take():
            raise not_read(path, "an animated JPEG XL", FFMPEG)
    depth = bits.depth()
    bits.take()
    extras = tuple(bits.extra() for _ in range(bits.field((0, 0), (1, 0), (2, 4), (1, 12))))
    return _Header(*size, orientation, *depth, extras, bool(bits.take()), *bits.color())


def _decode(is_planar: bool, data: bytes) -> np.ndarray:
    pixels = imagecodecs.jpegxl_decode(data, keeporientation=True, numthreads=1)
    return np.moveaxis(pixels, 0, -1) if is_planar else pixels


def _decode_jpeg(data: bytes) -> np.ndarray:
    # libjxl's own pixels can be several levels away from those of the JPEG that it holds.
    return imagecodecs.jpeg8_decode(imagecodecs.jpegxl_decode_jpeg(data, numthreads=1))


def _profile_of_jpeg(path: str) -> bytes | None:
    jpeg = imagecodecs.jpegxl_decode_jpeg(location.read_bytes(path) or b"", numthreads=1)
    return JpegImageFile(io.BytesIO(jpeg)).info.get("icc_profile")


def _parts(path: str, size: int) -> dict[bytes, bytes]:
    """Return the start of the codestream, the EXIF and XMP packets, and a JPEG's remainder."""
    if location.read_range(path, 0, 1) == b"\xff":
        return {b"jxlc": location.read_range(path, 0, min(size, _HEADER_BYTES))}
    parts = {b"jxlc": b""}
    for kind, start, stop in boxes(path, 0, size):
        if kind in (b"jxlc", b"jxlp") and len(parts[b"jxlc"]) < _HEADER_BYTES:
            data = location.read_range(path, start, min(stop - start, _HEADER_BYTES))
            parts[b"jxlc"] += data[4:] if kind == b"jxlp" else data
        elif kind in (b"Exif", b"xml ", b"brob", b"jbrd") and stop - start < _PACKET_BYTES:
            data = location.read_range(path, start, stop - start)
            if kind == b"brob":
                kind, data = data[:4], bytes(imagecodecs.brotli_decode(data[4:], out=_PACKET_BYTES))
            parts.setdefault(kind, data)
    return parts


def open_jpegxl(path: str, size: int, how: ReadOptions) -> Source:
    """Open a JPEG XL file or a bare codestream of `size` bytes."""
    parts = _parts(path, size)
    # Two bytes are a weak mark: a raw raster with its header beside it may begin with them.
    if location.read_range(path, 0, 1) == b"\xff" and not path.lower().endswith(".jxl"):
        with contextlib.suppress(InputError):
            return open_other(path, size, how)
    choose_series(path, [""], how.series)
    header = _header(path, parts[b"jxlc"])
    alpha = next((kind for kind in header.extras if kind != "data"), None)
    if (alpha and len(header.extras) > 1) or (header.colors == 3 and "data" in header.extras):
        raise unsupported(path, "further channels beside colours or alpha, as in CMYK")
    if header.bits > 16 and not header.is_float:
        raise unsupported(path, f"integers of {header.bits} bits")
    dtype = f"{'uf'[header.is_float]}{4 if header.bits > 16 else -(-header.bits // 8)}"
    shape = header.height, header.width, header.colors + len(header.extras)
    has_channels = "data" in header.extras
    is_jpeg = b"jbrd" in parts
    decode = _decode_jpeg if is_jpeg else functools.partial(_decode, has_channels)
    reader = WholePicture(path, shape, dtype, "JPEG XL", decode)
    reader.has_true_alpha, reader.is_lossy = True, header.is_xyb or is_jpeg
    color = "rgb" if header.colors == 3 else "gray"
    metadata = Metadata(color=color, alpha=alpha, bits=header.bits, xmp=parts.get(b"xml "))
    source = Source(reader, ("YXC" if has_channels else "YXS")[: len(reader.shape)], metadata)
    if exif := parts.get(b"Exif"):
        source = with_exif(source, exif[4 + int.from_bytes(exif[:4]) :])
    # The codestream's orientation overrides EXIF's.
    source = source.replace(appearance=Appearance(header.orientation))
    if is_jpeg and not header.is_srgb:
        return source.described(icc=_profile_of_jpeg(path))
    return source if header.is_srgb else source.lacking("the colour profile")
