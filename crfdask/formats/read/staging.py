"""Decoding a file once into chunks, for formats in which a window costs as much as the whole."""

import json
import math
import os
from collections.abc import Iterator

import numpy as np

from crfdask.formats import location
from crfdask.formats.axes import canonical_items, file_items, from_canonical, to_canonical
from crfdask.formats.reader import DamagedInput, Key, Reader, extent, indices, overlaps
from crfdask.formats.source import Source
from crfdask.formats.store.chunks import ChunkedArray
from crfdask.stored import FORMAT_VERSION, Json

_STRIP_BYTES = 32 << 20
_CHUNK_PIXELS = 1 << 18


class _StagedReader(Reader):
    def __init__(self, original: Reader, axes: str, array: ChunkedArray) -> None:
        blocks = file_items((1,) * (len(array.shape) - 2) + array.chunk, axes)
        super().__init__(original.path, original.shape, original.dtype, blocks, original.format)
        self.original, self.axes, self.array = original, axes, array
        self.mask_bands, self.files, self.jpeg = original.mask_bands, original.files, original.jpeg
        # The planes and rows of chunks that could not be copied, because they are corrupt.
        self.gaps: set[tuple[int, ...]] = set()

    def read(self, key: Key) -> np.ndarray:
        asked, key = key, canonical_items(key, self.axes, slice(0, 1))
        rows = [row for row, _, _ in overlaps(key[-2], self.array.chunk[0])]
        if any((*plane, row) in self.gaps for plane, _ in indices(key[:-3]) for row in rows):
            return self.original.read(asked)
        out = np.empty(extent(key), self.dtype)
        for outer, place in indices(key[:-2]):
            out[place] = self.array.read(outer, *key[-2:])
        return from_canonical(out, self.axes)

    def read_mask(self, key: Key) -> np.ndarray:
        return self.original.read_mask(key)

    def fingerprint(self) -> Json:
        return self.original.fingerprint()


def stage(source: Source, folder: str | os.PathLike[str]) -> Source:
    """Decode a file into `folder` unless it is there, and return the image with fast windows."""
    if isinstance(source.reader, _StagedReader):
        return source
    return source.replace(
        reader=_copy(source.reader, source.stored_axes, location.normalise(folder))
    )


def _copy(reader: Reader, axes: str, folder: str) -> Reader:
    shape = canonical_items(reader.shape, axes, 1)
    *lead, bands, height, width = shape
    rows = min(height, 512, max(1, _STRIP_BYTES // (bands * width * reader.dtype.itemsize)))
    rows = rows if rows == height else 2 ** int(math.log2(rows))
    chunk = rows, min(width, _CHUNK_PIXELS // rows)
    scratch = location.join(folder, "partial")
    array = ChunkedArray(folder, "pixels", scratch, shape, reader.dtype, chunk, chunk)
    mark = location.join(folder, "staged.json")
    done = json.dumps([FORMAT_VERSION, reader.fingerprint(), shape, chunk, axes]).encode()
    staged = _StagedReader(reader, axes, array)
    if location.read_bytes(mark) == done:
        return staged
    location.remove(mark)
    for plane in np.ndindex(*lead):
        for row, strip in enumerate(_strips(reader, axes, plane, rows)):
            if strip is None:
                staged.gaps.add((*plane, row))
                continue
            for band, data in enumerate(to_canonical(strip, axes)[(0,) * len(lead)]):
                array.write((*plane, band), row * rows, 0, data)
    if not staged.gaps:
        location.write_bytes(mark, done, scratch)
    return staged


def _strips(
    reader: Reader, axes: str, plane: tuple[int, ...], step: int
) -> Iterator[np.ndarray | None]:
    """Yield a plane from the top down, with None for a corrupt strip if the rest can be read."""
    bands, height, width = canonical_items(reader.shape, axes, 1)[-3:]

    def key(top: int, bottom: int) -> Key:
        spans = slice(0, bands), slice(top, min(bottom, height)), slice(0, width)
        return file_items((*(slice(i, i + 1) for i in plane), *spans), axes)

    reached = 0
    try:
        for strip in reader.scan(key(0, height), axes.index("Y"), step):
            yield strip
            reached += step
    except DamagedInput:
        if reader.blocks[axes.index("Y")] >= height:
            raise
    for top in range(reached, height, step):
        try:
            yield reader.read(key(top, top + step))
        except DamagedInput:
            yield None
