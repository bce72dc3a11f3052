"""Decoding a file once into chunks, for formats in which a window costs as much as the whole."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from crfdask.formats import location
from crfdask.formats.axes import canonical_items, file_items, from_canonical, to_canonical
from crfdask.formats.chunks import ChunkedArray
from crfdask.formats.metadata import FORMAT_VERSION
from crfdask.formats.reader import Key, Reader, extent, indices

_STRIP_BYTES = 32 << 20
_CHUNK_PIXELS = 1 << 18


class _StagedReader(Reader):
    def __init__(self, original: Reader, axes: str, array: ChunkedArray) -> None:
        blocks = file_items((1,) * (len(array.shape) - 2) + array.chunk, axes)
        super().__init__(original.path, original.shape, original.dtype, blocks, original.format)
        self.original, self.axes, self.array = original, axes, array
        self.mask_bands = original.mask_bands

    def read(self, key: Key) -> np.ndarray:
        key = canonical_items(key, self.axes, slice(0, 1))
        out = np.empty(extent(key), self.dtype)
        for outer, place in indices(key[:-2]):
            out[place] = self.array.read(outer, *key[-2:])
        return from_canonical(out, self.axes)

    def read_mask(self, key: Key) -> np.ndarray:
        return self.original.read_mask(key)

    def fingerprint(self) -> dict[str, Any]:
        return self.original.fingerprint()


def stage(reader: Reader, axes: str, folder: str) -> Reader:
    """Copy the reader's array into `folder` unless it is there, and return a reader of the copy."""
    if isinstance(reader, _StagedReader):
        return reader
    shape = canonical_items(reader.shape, axes, 1)
    *lead, bands, height, width = shape
    rows = min(height, 512, max(1, _STRIP_BYTES // (bands * width * reader.dtype.itemsize)))
    rows = rows if rows == height else 2 ** int(math.log2(rows))
    chunk = rows, min(width, _CHUNK_PIXELS // rows)
    scratch = location.join(folder, "partial")
    array = ChunkedArray(folder, "pixels", scratch, shape, reader.dtype, chunk, chunk)
    mark = location.join(folder, "staged.json")
    done = json.dumps([FORMAT_VERSION, reader.fingerprint(), shape, chunk, axes]).encode()
    if location.read_bytes(mark) != done:
        location.remove(mark)
        for plane in np.ndindex(*lead):
            whole = (*(slice(i, i + 1) for i in plane), *(slice(0, n) for n in shape[-3:]))
            strips = reader.scan(file_items(whole, axes), axes.index("Y"), rows)
            for number, strip in enumerate(strips):
                for band, data in enumerate(to_canonical(strip, axes)[(0,) * len(lead)]):
                    array.write((*plane, band), number * rows, 0, data)
        location.write_bytes(mark, done, scratch)
    return _StagedReader(reader, axes, array)
