"""PNG of every depth and colour type, decoded in strips so that its size does not matter."""

import contextlib
import json
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from crfdask.formats import location
from crfdask.formats.appearance import Appearance, simplest_palette
from crfdask.formats.metadata import RECORD_KEY, Metadata, with_stamp
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.embedded import with_exif, with_photoshop
from crfdask.formats.read.gdal.opening import with_sidecars
from crfdask.formats.read.sequential import STRIP_BYTES, SequentialReader, whole_rows
from crfdask.formats.read.streams import DEFLATE_RATIO, inflate
from crfdask.formats.reader import check_piece, damaged
from crfdask.formats.source import Source

SIGNATURE = b"\x89PNG\r\n\x1a\n"
COLOR_CHUNKS = ("cHRM", "cICP", "gAMA", "sRGB")
# By samples per pixel. Type 3, which has a palette, has one sample too.
COLOR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_PALETTE = 3
XMP_KEYWORD, IPTC_KEYWORD = "XML:com.adobe.xmp", "Raw profile type iptc"
# What is read, and what only helps to show these very pixels.
_KNOWN_CHUNKS = "IHDR PLTE tRNS iCCP pHYs eXIf tEXt iTXt zTXt bKGD hIST sPLT tIME fcTL iDOT"
_RESTATED = ("exif:", "date:", "png:", "jpeg:", "tiff:")  # By ImageMagick, about its own input.
_LARGEST_TEXT = 1 << 24
_LONGEST_SIDE = 1_000_000


def chunk(kind: bytes, data: bytes) -> bytes:
    """Return a chunk with its length and checksum."""
    checksum = zlib.crc32(data, zlib.crc32(kind))
    return b"".join([struct.pack(">I", len(data)), kind, data, struct.pack(">I", checksum)])


def header(width: int, height: int, bits: int, samples: int, interlaced: bool = False) -> bytes:
    """Return the start of a file."""
    fields = struct.pack(">IIBBBBB", width, height, bits, COLOR_TYPES[samples], 0, 0, interlaced)
    return SIGNATURE + chunk(b"IHDR", fields)


def _walk(file: IO[bytes], path: str) -> Iterator[tuple[bytes, int]]:
    """Yield the kind and length of each chunk, with the file at its data."""
    position = len(SIGNATURE)
    while True:
        file.seek(position)
        start = file.read(8)
        if len(start) < 8:
            raise damaged(path, "it is truncated")
        length, kind = struct.unpack(">I4s", start)
        if kind == b"IEND":
            return
        yield kind, length
        position += length + 12


def _decode(start: bytes, compressed: bytes) -> np.ndarray:
    import imagecodecs

    return imagecodecs.png_decode(start + chunk(b"IDAT", compressed) + chunk(b"IEND", b""))


class _PngReader(SequentialReader):
    """Yields the stored samples, before any palette or transparent colour is applied."""

    has_true_alpha = True

    def __init__(self, path: str, fields: bytes) -> None:
        width, height, self.bits, kind, _, _, self.interlaced = struct.unpack(">IIBBBBB", fields)
        self.has_palette = kind == _PALETTE
        self.samples = {_PALETTE: 1, **{v: k for k, v in COLOR_TYPES.items()}}[kind]
        shape = (height, width) if self.samples == 1 else (height, width, self.samples)
        dtype = {1: "u1", 2: "u1", 4: "u1", 8: "u1", 16: "u2"}[self.bits]
        super().__init__(path, shape, dtype, "PNG")
        self.row_bytes = -(-width * self.samples * self.bits // 8)

    def _compressed(self) -> Iterator[bytes]:
        with location.open_file(self.path, STRIP_BYTES) as file:
            for kind, length in _walk(file, self.path):
                if kind != b"IDAT":
                    continue
                checksum = zlib.crc32(kind)
                for start in range(0, length, STRIP_BYTES):
                    piece = file.read(min(STRIP_BYTES, length - start))
                    checksum = zlib.crc32(piece, checksum)
                    is_last = start + STRIP_BYTES >= length
                    if is_last and file.read(4) != struct.pack(">I", checksum):
                        raise damaged(self.path, "its pixels fail their checksum")
                    yield piece

    def strips(self) -> Iterator[np.ndarray]:
        height, width = self.shape[:2]
        if self.interlaced:
            start = header(width, height, self.bits, self.samples, interlaced=True)
            whole = _decode(start, b"".join(self._compressed()))
            yield whole // np.uint8(255 // (2**self.bits - 1)) if self.bits < 8 else whole
            return
        # libpng undoes the row filters: each strip is wrapped as a small PNG of its own, under
        # the row before it. Filters work on bytes, so packed pixels pass as 8-bit grey.
        bits, above = max(self.bits, 8), bytes(self.row_bytes)
        columns = self.row_bytes * 8 // (bits * self.samples)
        for filtered in whole_rows(inflate(self._compressed()), self.row_bytes + 1):
            start = header(columns, len(filtered) + 1, bits, self.samples)
            strip = _decode(start, zlib.compress(b"\0" + above + filtered.tobytes(), 0))[1:]
            above = strip[-1].astype(strip.dtype.newbyteorder(">")).tobytes()
            if self.bits < 8:
                shifts = np.arange(8 - self.bits, -1, -self.bits, dtype=np.uint8)
                unpacked = strip[..., None] >> shifts & np.uint8(2**self.bits - 1)
                strip = unpacked.reshape(len(strip), -1)[:, :width]
            yield strip


def read_chunks(path: str, size: int) -> tuple[dict[str, bytes], dict[str, str]]:
    """Return the small chunks by kind, and the text by keyword."""
    chunks, text = {}, {}
    is_whole = location.read_range(path, max(size - 12, 0), 12) == chunk(b"IEND", b"")
    with location.open_file(path) as file:
        for kind, length in _walk(file, path):
            if kind == b"IDAT" and is_whole and location.is_remote(path):
                break
            if kind in (b"IDAT", b"fdAT") or length > _LARGEST_TEXT:
                continue
            data = chunks[kind.decode("latin-1")] = file.read(length)
            if kind in (b"IHDR", b"PLTE") and file.read(4) != chunk(kind, data)[-4:]:
                raise damaged(path, "its header fails its checksum")
            keyword, _, value = data.partition(b"\0")
            if kind in (b"tEXt", b"zTXt", b"iTXt"):
                with contextlib.suppress(zlib.error, IndexError):
                    text[keyword.decode("latin-1")] = _text(kind, value)
    return chunks, text


def _text(kind: bytes, value: bytes) -> str:
    is_compressed = kind == b"zTXt" or (kind == b"iTXt" and value[0])
    value = value[2:].split(b"\0", 2)[2] if kind == b"iTXt" else value[kind == b"zTXt" :]
    if is_compressed:
        value = zlib.decompressobj().decompress(value, _LARGEST_TEXT)
    return value.decode("utf-8" if kind == b"iTXt" else "latin-1", "replace")


def _raw_profile(text: dict[str, str], *names: str) -> bytes | None:
    """Take from the text one of ImageMagick's profiles: its name, its length and hexadecimal."""
    for name in names:
        with contextlib.suppress(KeyError, ValueError):
            return bytes.fromhex("".join(text.pop(f"Raw profile type {name}").split()[2:]))
    return None


def open_png(path: str, size: int, how: ReadOptions) -> Source:
    """Open a PNG file of `size` bytes."""
    choose_series(path, [""], how.series)
    chunks, text = read_chunks(path, size)
    reader = _PngReader(path, chunks["IHDR"])
    height, width = reader.shape[:2]
    if height * reader.row_bytes > size * DEFLATE_RATIO or max(height, width) > _LONGEST_SIDE:
        raise damaged(path, f"its header claims an absurd {height:,} × {width:,} pixels")
    if reader.interlaced:
        decoded = math.prod(reader.shape) * reader.dtype.itemsize
        check_piece(path, decoded, "an interlaced picture", "save it without interlacing")
    appearance = _appearance(reader, chunks)
    bands = appearance.bands(reader.samples)
    stamped = text.pop(RECORD_KEY, None)
    exif = chunks.get("eXIf") or _raw_profile(text, "exif", "APP1")
    xmp = text.pop(XMP_KEYWORD, "").encode() or _raw_profile(text, "xmp")
    iptc, resources = _raw_profile(text, "iptc") or b"", _raw_profile(text, "8bim") or b""
    if iptc.startswith(b"8BIM"):
        iptc, resources = b"", iptc
    metadata = Metadata(
        xmp=xmp,
        iptc=iptc or None,
        color="rgb" if bands > 2 else "gray",
        alpha=None if bands % 2 else "straight",
        png_color={kind: chunks[kind].hex() for kind in COLOR_CHUNKS if kind in chunks},
        tags={name: value for name, value in text.items() if not name.startswith(_RESTATED)},
    )
    if "iCCP" in chunks:
        profile = chunks["iCCP"].partition(b"\0")[2][1:]
        metadata = metadata.replace(icc=zlib.decompressobj().decompress(profile, _LARGEST_TEXT))
    *per_meter, is_metric = struct.unpack(">IIB", chunks.get("pHYs", bytes(9)))
    if is_metric and all(per_meter):
        metadata = metadata.replace(dpi=[dots_per_inch(count) for count in per_meter])
    if stamped and stamped.startswith("{"):
        metadata = with_stamp(metadata, json.loads(stamped), location.redact(path))
    content = "bilevel" if reader.bits == 1 else "intensities"
    axes = "YX" if reader.samples == 1 else "YXS"
    source = Source(reader, axes, metadata, appearance, content=content)
    others = sorted(set(chunks) - {*_KNOWN_CHUNKS.split(), *COLOR_CHUNKS})
    words = {"acTL": "all frames but the first", "sBIT": "the significant bits (sBIT)"}
    source = source.lacking(*(words.get(kind, f"the PNG chunk {kind}") for kind in others))
    return with_sidecars(with_photoshop(with_exif(source, exif), resources), how, "PNG")


def dots_per_inch(per_meter: int) -> float:
    """Return the whole number of dots per inch that was rounded to `per_meter`, if there is one."""
    whole = round(per_meter * 0.0254)
    return float(whole) if abs(whole / 0.0254 - per_meter) < 1 else per_meter * 0.0254


def _appearance(reader: _PngReader, chunks: dict[str, bytes]) -> Appearance:
    transparency = chunks.get("tRNS", b"")
    if reader.has_palette:
        colors = np.frombuffer(chunks["PLTE"], np.uint8).reshape(-1, 3).T
        alpha = np.frombuffer(transparency.ljust(256, b"\xff"), np.uint8)[: colors.shape[1]]
        return Appearance(palette=simplest_palette(np.vstack([colors, alpha])))
    has_key = reader.samples % 2 and len(transparency) == 2 * reader.samples
    return Appearance(
        bits=reader.bits if reader.bits < 8 else None,
        transparent=struct.unpack(f">{reader.samples}H", transparency) if has_key else None,
    )
