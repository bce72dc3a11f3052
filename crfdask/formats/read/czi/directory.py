"""The directory of a CZI file. pylibCZIrw tells only where each sub-block starts."""

import struct
from typing import NamedTuple

from crfdask.formats import location
from crfdask.formats.reader import damaged

_DIRECTORY_POINTER = 84
# A name, the room taken and the room used, the number of entries, and padding.
_SEGMENT = struct.Struct("<16sQ8xI124x")
_SEGMENT_HEADER_BYTES = 32
# The schema, pixel type, position, compression and number of dimensions.
_ENTRY = struct.Struct("<2siQ4xi6xI")
_DIMENSION = struct.Struct("<c3xii4xi")
_MOST_CHANNELS = 1 << 16  # Far more than any spectral detector has.
_PIXEL_TYPES = {0: "Gray8", 1: "Gray16", 2: "Gray32Float", 3: "Bgr24", 4: "Bgr48", 8: "Bgr96Float"}


class Span(NamedTuple):
    """The first index along one axis, how many are covered, and how many pixels cover them."""

    start: int
    size: int
    stored: int


class SubBlock(NamedTuple):
    """One stored piece, with its spans by axis letter from the fastest axis to the slowest."""

    position: int
    kind: str
    compression: int
    spans: dict[str, Span]

    def first(self, axis: str) -> int:
        """Return its first index along an axis."""
        return self.spans[axis].start if axis in self.spans else 0

    @property
    def scale(self) -> tuple[float, float]:
        """Its stored rows and columns for each one that it covers."""
        down, across = self.spans["Y"], self.spans["X"]
        return down.stored / down.size, across.stored / across.size


def read_directory(path: str, size: int) -> list[SubBlock]:
    """Return the sub-blocks, with those that lie on top in a mosaic last."""
    corrupt = damaged(path, "it is truncated, or its list of tiles is corrupt")
    blocks, at = [], 0
    try:
        (start,) = struct.unpack("<Q", location.read_range(path, _DIRECTORY_POINTER, 8))
        name, room, count = _SEGMENT.unpack(
            location.read_range(path, min(start, size), _SEGMENT.size)
        )
        if name != b"ZISRAWDIRECTORY\0":
            raise corrupt
        length = min(room + _SEGMENT_HEADER_BYTES, size - start) - _SEGMENT.size
        data = location.read_range(path, start + _SEGMENT.size, max(length, 1))
        for _ in range(count):
            schema, kind, position, compression, dimensions = _ENTRY.unpack_from(data, at)
            first, at = at + _ENTRY.size, at + _ENTRY.size + dimensions * _DIMENSION.size
            spans = {
                axis.decode("latin-1"): Span(low, n, stored or n)
                for axis, low, n, stored in _DIMENSION.iter_unpack(data[first:at])
            }
            has_area = all(axis in spans and min(spans[axis][1:]) > 0 for axis in "YX")
            channels = spans.get("C", Span(0, 1, 1))
            has_channels = abs(channels.start) + channels.size <= _MOST_CHANNELS
            if schema != b"DV" or position >= size or not (has_area and has_channels):
                raise corrupt
            blocks.append(SubBlock(position, _PIXEL_TYPES.get(kind, str(kind)), compression, spans))
    except struct.error:
        raise corrupt from None
    return sorted(blocks, key=lambda block: block.first("M"))
