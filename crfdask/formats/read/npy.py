"""NumPy's own files, read in place."""

import math

import numpy as np

from crfdask.formats import location
from crfdask.formats.axes import guess_axes
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.reader import Key, Reader, damaged, extent, indices
from crfdask.formats.source import Source

_SHORTEST_READ = 4096


def read_raw(
    path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype, key: Key
) -> np.ndarray:
    """Read a slice of an uncompressed C-ordered array, fetching little more than the slice."""
    # Each read covers the axes from `split` on: the wanted part of that one, and all of the rest.
    split = len(shape) - 1
    while split and (
        extent(key)[split] == shape[split]
        or math.prod(shape[split:]) * dtype.itemsize < _SHORTEST_READ
    ):
        split -= 1
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    run = (extent(key)[split], *shape[split + 1 :])
    length, first = math.prod(run) * dtype.itemsize, offset + key[split].start * strides[split]
    out = np.empty(extent(key), dtype.newbyteorder("="))
    if not out.size:
        return out
    runs = list(indices(key[:split]))
    ranges = [(first + sum(map(int.__mul__, index, strides)), length) for index, _ in runs]
    for (_, place), data in zip(runs, location.read_ranges(path, ranges), strict=True):
        if len(data) < length:
            raise damaged(path, "it is truncated")
        out[place] = np.frombuffer(data, dtype).reshape(run)[:, *key[split + 1 :]]
    return out


class _NpyReader(Reader):
    is_bare_array = True

    def __init__(self, path: str) -> None:
        with location.open_file(path) as file:
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            parse = np.lib.format.read_array_header_2_0
            if is_first_version:
                parse = np.lib.format.read_array_header_1_0
            shape, self.is_fortran, self.stored_dtype = parse(file)
            self.offset = file.tell()
        super().__init__(path, shape, self.stored_dtype, (1,) * len(shape), "NPY")

    def read(self, key: Key) -> np.ndarray:
        if self.is_fortran:
            return read_raw(
                self.path, self.offset, self.shape[::-1], self.stored_dtype, key[::-1]
            ).T
        return read_raw(self.path, self.offset, self.shape, self.stored_dtype, key)


def open_npy(path: str, size: int, how: ReadOptions) -> Source:
    """Open an .npy file of `size` bytes. Nothing is ever unpickled."""
    choose_series(path, [""], how.series)
    reader = _NpyReader(path)
    needed = reader.offset + math.prod(reader.shape) * reader.dtype.itemsize
    if size < needed and not reader.dtype.hasobject:
        raise damaged(path, f"it is truncated, with {size:,} of the {needed:,} bytes it claims")
    source = Source(reader, guess_axes(reader.shape))
    # np.save appends to an open file.
    magic = np.lib.format.MAGIC_PREFIX
    has_more = 0 < needed < size and location.read_range(path, needed, len(magic)) == magic
    return source.lacking("the arrays after the first") if has_more else source
