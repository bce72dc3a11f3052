"""Directories of tags, as TIFF and EXIF have them, moved between files uninterpreted."""

import io
import math
import struct
from collections import Counter
from typing import IO, NamedTuple

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location

EXIF, GPS, _INTEROPERABILITY = 34665, 34853, 40965
ORIENTATION, XMP, IPTC, PHOTOSHOP, ICC = 274, 700, 33723, 34377, 34675
_POINTERS = (EXIF, GPS, _INTEROPERABILITY)
BYTE, SHORT, LONG, UNDEFINED, _LONG8 = 1, 3, 4, 7, 16
# By type: the bytes in each number, and the numbers in each value.
_SIZES = {1: (1, 1), 2: (1, 1), 3: (2, 1), 4: (4, 1), 5: (4, 2), 6: (1, 1), 7: (1, 1), 8: (2, 1)}
_SIZES |= {9: (4, 1), 10: (4, 2), 11: (4, 1), 12: (8, 1), 13: (4, 1), 16: (8, 1), 18: (8, 1)}
_LARGEST_VALUE = 1 << 24
# Entries may all claim the same bytes, so their sum is bounded too.
_MOST_BYTES = 4 * _LARGEST_VALUE
# A sound file has three pointers. A camera's slip, such as one that points back, is passed over.
_MOST_POINTERS = 8


class EndlessDirectories(Exception):
    """The entries lead to the same directories or bytes again and again."""

    @staticmethod
    def refusal(path: str) -> InputError:
        """Return the error for the file that has them."""
        return InputError(
            f"{location.redact(path)} is damaged: its EXIF directories point to themselves or to "
            "the same bytes over and over. Remove them from a copy: exiftool -exif= COPY."
        )


class Entry(NamedTuple):
    """A tag's type, and its value with little-endian numbers."""

    type: int
    data: bytes

    @property
    def number(self) -> int:
        """The first value, if it is a whole number."""
        return int.from_bytes(self.data[: _SIZES[self.type][0]], "little")

    @property
    def text(self) -> str:
        """The value, if it is text."""
        data = self.data.strip(b"\0 ")
        try:
            return data.decode()
        except UnicodeDecodeError:
            return data.decode("latin-1")


Directory = dict[int, "Entry | Directory"]


class Dialect(NamedTuple):
    """A file's byte order, and whether it is a BigTIFF."""

    order: str = "<"
    is_big: bool = False

    @staticmethod
    def of(header: bytes) -> "Dialect":
        """Read the first four bytes of a file."""
        return Dialect("<" if header[:2] == b"II" else ">", b"+" in header[2:4])

    @property
    def length(self) -> struct.Struct:
        """The number of entries in a directory."""
        return struct.Struct(self.order + "HQ"[self.is_big])

    @property
    def offset(self) -> struct.Struct:
        """A position in the file."""
        return struct.Struct(self.order + "IQ"[self.is_big])

    @property
    def row(self) -> struct.Struct:
        """An entry: its code, type and count, and its value or the position of that."""
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))

    def swapped(self, kind: int, data: bytes) -> bytes:
        """Convert a value between this byte order and little-endian."""
        numbers = np.frombuffer(data, f"u{_SIZES[kind][0]}")
        return data if self.order == "<" else numbers.byteswap().tobytes()


def read_rows(file: IO[bytes], at: int, dialect: Dialect) -> list[tuple[int, int, int, bytes]]:
    """Return the entries of a directory as they are stored."""
    file.seek(at)
    (count,) = dialect.length.unpack(file.read(dialect.length.size))
    return list(dialect.row.iter_unpack(file.read(min(count, 4096) * dialect.row.size)))


def read_directory(
    file: IO[bytes], at: int, dialect: Dialect, only: set[int] | None = None
) -> Directory:
    """Read a directory and those that it points to. A broken entry is left out."""
    visits, room = Counter[int](), _MOST_BYTES

    def read(at: int, depth: int) -> Directory:
        nonlocal room
        found: Directory = {}
        for code, kind, count, value in read_rows(file, at, dialect):
            size = count * math.prod(_SIZES.get(kind, (0,)))
            if not 0 < size <= _LARGEST_VALUE or (only and not depth and code not in only):
                continue
            try:
                if size > len(value):
                    file.seek(*dialect.offset.unpack(value))
                    value = file.read(size)
                    room -= len(value)
                if len(value) >= size:
                    entry = Entry(kind, dialect.swapped(kind, value[:size]))
                    if code not in _POINTERS:
                        found[code] = entry
                    elif depth < 2:
                        visits[entry.number] += 1
                        if visits[entry.number] == 1:
                            found[code] = read(entry.number, depth + 1)
            except (struct.error, ValueError, OverflowError):
                continue
            if room < 0 or visits.total() > _MOST_POINTERS:
                raise EndlessDirectories
        return found

    visits[at] += 1
    return read(at, 0)


def pack_entry(
    code: int, entry: "Entry | Directory", at: int, dialect: Dialect
) -> tuple[bytes, bytes]:
    """Return an entry as it is stored, and whatever must stand at the even position `at` for it."""
    place = dialect.offset.pack(at)
    if isinstance(entry, dict):
        row = dialect.row.pack(code, _LONG8 if dialect.is_big else LONG, 1, place)
        return row, pack_directory(entry, at, dialect)
    data, count = dialect.swapped(*entry), len(entry.data) // int(np.prod(_SIZES[entry.type]))
    if len(data) <= len(place):
        return dialect.row.pack(code, entry.type, count, data), b""
    return dialect.row.pack(code, entry.type, count, place), data + bytes(len(data) % 2)


def pack_directory(directory: Directory, at: int, dialect: Dialect) -> bytes:
    """Return a directory and its values, to stand at the even position `at`."""
    rows, values = dialect.length.pack(len(directory)), b""
    at += len(rows) + len(directory) * dialect.row.size + dialect.offset.size
    for code in sorted(directory):
        row, value = pack_entry(code, directory[code], at + len(values), dialect)
        rows, values = rows + row, values + value
    return rows + dialect.offset.pack(0) + values


def from_exif(block: bytes) -> Directory:
    """Read an EXIF block, as JPEG, PNG and WebP hold it."""
    block = block.removeprefix(b"Exif\0\0")
    dialect = Dialect.of(block)
    return read_directory(io.BytesIO(block), dialect.offset.unpack_from(block, 4)[0], dialect)


def to_exif(directory: Directory) -> bytes:
    """Undo `from_exif`."""
    return b"II*\0\x08\0\0\0" + pack_directory(directory, 8, Dialect())
