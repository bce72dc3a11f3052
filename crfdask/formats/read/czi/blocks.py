"""Sub-blocks that pylibCZIrw does not give as they are stored: many planes in one, or rescaled."""

import math
import struct
from functools import partial
from typing import Any

import numpy as np

from crfdask.formats import location
from crfdask.formats.read.czi.directory import SubBlock, read_directory
from crfdask.formats.read.czi.pixels import DTYPES, SceneReader
from crfdask.formats.read.czi.scenes import LEAD, Scene
from crfdask.formats.read.npy import read_raw
from crfdask.formats.reader import Key, check_piece, damaged, decoding, unsupported

_AXES = LEAD + "YX"
# A name, two sizes, the lengths of its XML and of its pixels, and the number of its dimensions.
_HEAD = struct.Struct("<16s16xI4xQ28xI")
_SEGMENT_HEADER_BYTES, _DIMENSION_BYTES, _SHORTEST_HEAD = 32, 20, 256
_RAW, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6
_HIGH_BYTES_LAST = b"\3\1\1"


class BlockReader(SceneReader):
    """One scene, pasted together from its sub-blocks. The lines of a line scan are its rows."""

    def __init__(self, path: str, size: int, scene: Scene) -> None:
        self.size, self.row_axis = size, scene.line_axis or "Y"
        sizes = {axis: n for axis, n in scene.sizes.items() if axis != self.row_axis}
        super().__init__(path, scene, sizes | {"Y": scene.sizes[self.row_axis]})

    def _index(self) -> tuple[list[SubBlock], np.ndarray]:
        blocks = [*filter(self.scene.holds, read_directory(self.path, self.size))]
        boxes = [[box.get(a, (0, 1)) for a in _AXES] for box in map(self.scene.box, blocks)]
        return blocks, np.array(boxes)

    def read_channel(
        self, at: dict[str, int], channel: int, rows: slice, columns: slice
    ) -> np.ndarray:
        spans = {axis: (index, index + 1) for axis, index in at.items()}
        spans |= {self.row_axis: (rows.start, rows.stop), "X": (columns.start, columns.stop)}
        origin = [self.scene.spans.get(axis, (0, 1))[0] for axis in _AXES]
        wanted = np.array([spans.get(axis, (0, 1)) for axis in _AXES]) + np.c_[origin]
        wanted[_AXES.index("C")] = channel, channel + 1
        out = np.full((*np.diff(wanted)[:, 0], self.sizes["S"]), self.blank, self.dtype)
        blocks, boxes = self.handle(self._index)
        starts, stops = (
            np.maximum(boxes[..., 0], wanted[:, 0]),
            np.minimum(boxes[..., 1], wanted[:, 1]),
        )
        for number in np.flatnonzero((starts < stops).all(axis=1)):
            common = np.c_[starts[number], stops[number]]
            inside = dict(zip(_AXES, _slices(common - boxes[number, :, :1]), strict=True))
            target = out[_slices(common - wanted[:, :1])]
            target[...] = self._part(blocks[number], inside).reshape(target.shape)
        return out.reshape(rows.stop - rows.start, -1, self.sizes["S"])

    def _part(self, block: SubBlock, inside: dict[str, slice]) -> np.ndarray:
        """Return part of a sub-block with red first. Of its leading axes only one is long."""
        box = self.scene.box(block)
        axes = [axis for axis in reversed(block.spans) if axis in LEAD] + ["Y", "X"]
        shape = (*(box[axis][1] - box[axis][0] for axis in axes), self.sizes["S"])
        key = (*(inside[axis] for axis in axes), slice(0, self.sizes["S"]))
        dtype = np.dtype(f"<{DTYPES[block.kind]}")
        head = location.read_range(self.path, block.position, _HEAD.size)
        name, xml_bytes, length, dimensions = _HEAD.unpack(head.ljust(_HEAD.size))
        head_bytes = _HEAD.size - _SEGMENT_HEADER_BYTES + dimensions * _DIMENSION_BYTES
        start = block.position + _SEGMENT_HEADER_BYTES + max(head_bytes, _SHORTEST_HEAD) + xml_bytes
        needed = math.prod(shape) * dtype.itemsize
        is_short = block.compression == _RAW and length < needed
        if name != b"ZISRAWSUBBLOCK\0\0" or start + length > self.size or is_short:
            raise damaged(self.path, "a tile claims more pixels than it holds")
        if block.compression == _RAW:
            return read_raw(self.path, start, shape, dtype, key)[..., ::-1]
        check_piece(self.path, needed, "a tile", "save it uncompressed")
        decode = partial(self._decode, block.compression, start, length, shape, dtype)
        return self.piece(start, decode)[key]

    def _decode(
        self, compression: int, start: int, length: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> np.ndarray:
        import imagecodecs

        data = location.read_range(self.path, start, length)
        pictures: dict[int, Any] = {
            _JPEG: imagecodecs.jpeg8_decode,
            _JPEG_XR: imagecodecs.jpegxr_decode,
        }
        with decoding(self.path):
            if compression in pictures:
                return np.asarray(pictures[compression](data)).reshape(shape)
            if compression not in (_ZSTD, _ZSTD_WITH_HEADER):
                raise unsupported(self.path, f"the CZI compression {compression}")
            skip = data[0] if compression == _ZSTD_WITH_HEADER else 0
            needed = math.prod(shape) * dtype.itemsize
            raw = np.frombuffer(imagecodecs.zstd_decode(data[skip:], out=needed), np.uint8)
            if data[:skip] == _HIGH_BYTES_LAST and dtype.itemsize == 2:
                raw = raw.reshape(2, -1).T.ravel()
            return raw.view(dtype).reshape(shape)[..., ::-1]


def _slices(spans: np.ndarray) -> Key:
    return tuple(slice(start, stop) for start, stop in spans.tolist())
