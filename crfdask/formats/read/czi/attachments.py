"""The label and the other things that are attached to a CZI file, which pylibCZIrw leaves out."""

import io
import struct
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from crfdask.formats import location
from crfdask.formats.read.czi.directory import read_directory
from crfdask.formats.read.czi.pixels import CziReader, open_document
from crfdask.formats.read.czi.scenes import find_scenes
from crfdask.formats.reader import check_piece, damaged

SIDE_PICTURES = {"label": "Label", "macro": "SlidePreview", "thumbnail": "Thumbnail"}
_DIRECTORY_POINTER = 104
# Both kinds of segment have a name and two sizes, then a count or a length, and then padding.
_SEGMENT = struct.Struct("<16s16xI252x")
_ENTRY = struct.Struct("<12xQ28x80s")


def find_attachments(path: str, size: int) -> dict[str, int]:
    """Return where each attachment is, by its name."""
    (start,) = struct.unpack("<Q", location.read_range(path, _DIRECTORY_POINTER, 8))
    if not start:
        return {}
    entries = _ENTRY.iter_unpack(_content(path, size, start, b"ZISRAWATTDIR", _ENTRY.size))
    return {name.split(b"\0")[0].decode(errors="replace"): place for place, name in entries}


def read_picture(path: str, size: int, start: int) -> np.ndarray:
    """Return the attached picture at `start`, which is a JPEG or a CZI file of its own."""
    data = _content(path, size, start, b"ZISRAWATTACH", 1)
    if not data.startswith(b"ZISRAWFILE"):
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))
    with tempfile.TemporaryDirectory() as folder:
        inner = Path(folder, "attached.czi")
        inner.write_bytes(data)
        document = open_document(str(inner))
        try:
            reader = CziReader(
                str(inner), find_scenes(path, read_directory(str(inner), len(data)))[0]
            )
            reader.handle(lambda: document)
            rows, columns = (slice(0, reader.sizes[axis]) for axis in "YX")
            check_piece(path, rows.stop * columns.stop, "a side picture", "export it from ZEN")
            return reader.read_plane(dict.fromkeys(reader.lead, 0), slice(0, 1), rows, columns)[0]
        finally:
            document.close()


def read_time_stamps(path: str, size: int, start: int) -> list[float]:
    """Return the seconds in the attachment at `start`, which follow its length and their count."""
    data = _content(path, size, start, b"ZISRAWATTACH", 1)
    count = min(int.from_bytes(data[4:8], "little"), max(len(data) - 8, 0) // 8)
    return np.frombuffer(data[8:], "<f8", count).tolist()


def _content(path: str, size: int, start: int, name: bytes, item_bytes: int) -> bytes:
    if start + _SEGMENT.size <= size:
        found, count = _SEGMENT.unpack(location.read_range(path, start, _SEGMENT.size))
        if found.rstrip(b"\0") == name and start + _SEGMENT.size + count * item_bytes <= size:
            return location.read_range(path, start + _SEGMENT.size, count * item_bytes)
    raise damaged(path, "it is truncated, or its attachments are corrupt")
