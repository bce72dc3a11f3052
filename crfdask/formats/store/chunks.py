"""The chunks and shards of the Zarr arrays that we write.

zarr-python reads these arrays but does not write them. A resumable job needs each object's
checksum, needs a missing chunk to mean damage, and must hold back the array's metadata to the end.
"""

import contextlib
import contextvars
import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from crfdask.formats import location
from crfdask.formats.metadata import strict_json
from crfdask.formats.reader import damaged, decoding, overlaps
from crfdask.formats.store.compressors import ZARR_2_OPTIONS, ZARR_3_OPTIONS, compress, decompress
from crfdask.stored import Json

CHUNK = 512
SHARD = 1024
_SMALLEST_CHUNK = 128
_LARGEST_SHARD = 4096
# Up to this side in px, one request for a shard costs less than three for its size, index and part.
_LARGEST_WHOLE_READ = 4096
_Fetch = Callable[[list[tuple[int, int]]], Iterator[bytes]]
# Compressed chunks by their row and column in a shard.
_Chunks = dict[tuple[int, int], bytes]
_gathered: contextvars.ContextVar[dict[str, _Chunks] | None] = contextvars.ContextVar(
    "gathered", default=None
)


@contextlib.contextmanager
def gathering() -> Iterator[None]:
    """Let this thread write shards piece by piece. Each is held, compressed, until it is whole."""
    token = _gathered.set({})
    try:
        yield
    finally:
        _gathered.reset(token)


def chunk_and_unit(tile: int | None, zarr_format: int, shard: int | None = None) -> tuple[int, int]:
    """Return the side of a chunk, and of a stored object, that whole tiles are made of.

    A `shard` that is given spans several tiles instead.
    """
    if tile is None:
        return CHUNK, SHARD if zarr_format == 3 else CHUNK
    sides = range(_SMALLEST_CHUNK, min(tile, _LARGEST_SHARD) + 1)
    divisors = [side for side in sides if tile % side == 0] or [tile]
    chunk = max((side for side in divisors if side <= CHUNK), default=divisors[0])
    shard = shard or max(side for side in divisors if side % chunk == 0)
    return chunk, shard if zarr_format == 3 else chunk


def level_unit_for(shard: int | None) -> int:
    """Return the side of a shard at the smaller levels, given one that spans several tiles."""
    return -(-(shard or 1) // SHARD) * SHARD


@dataclass(frozen=True)
class ChunkedArray:
    """An array (*outer, y, x) whose every stored object holds a rectangle of one 2-D slice.

    Attributes
    ----------
    root, name
        The store, and the array's key within it.
    scratch
        The folder for objects that are still being written.
    chunk, unit
        The rows and columns of a chunk, and of a stored object: a shard in Zarr 3, else a chunk.
    compressor
        ``zstd``, or else ``blosc`` in Zarr 2 and ``gzip`` in Zarr 3.
    """

    root: str
    name: str
    scratch: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk: tuple[int, ...]
    unit: tuple[int, ...]
    zarr_format: int = 2
    fill: float | None = None
    compressor: str = "zstd"

    def key(self, outer: tuple[int, ...], row: int, column: int) -> str:
        """Return the key of one stored object."""
        prefix = [self.name, "c"] if self.zarr_format == 3 else [self.name]
        return "/".join([*prefix, *map(str, (*outer, row, column))])

    def write(
        self, outer: tuple[int, ...], top: int, left: int, data: np.ndarray
    ) -> dict[str, int]:
        """Write a rectangle made of whole objects, and return the CRC-32 of each by key.

        While `gathering`, whole chunks will do, and only the shards that they complete are named.
        """
        gathered = _gathered.get()
        sides = self.unit if gathered is None else self.chunk
        spans = slice(top, top + data.shape[0]), slice(left, left + data.shape[1])
        for span, unit, size in zip(spans, sides, self.shape[-2:], strict=True):
            if span.start % unit or span.stop > size or (span.stop % unit and span.stop != size):
                raise ValueError(f"{span} of {size} does not cover whole chunks of {unit}")
        checksums = {}
        for row, inner_rows, rows in overlaps(spans[0], self.unit[0]):
            for column, inner_columns, columns in overlaps(spans[1], self.unit[1]):
                key = self.key(outer, row, column)
                chunks = self._encode(data[rows, columns], inner_rows, inner_columns)
                count = self._chunks_in(row, column)
                if gathered is not None and len(chunks) < count:
                    chunks = gathered[key] = gathered.get(key, {}) | chunks
                if len(chunks) == count:
                    stored = self._shard(chunks) if self.zarr_format == 3 else chunks[0, 0]
                    location.write_bytes(location.join(self.root, key), stored, self.scratch)
                    checksums[key] = zlib.crc32(stored)
        return checksums

    def read(self, outer: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        """Read a rectangle. A missing or corrupt chunk raises `DamagedInput`."""
        out = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        for row, inner_rows, out_rows in overlaps(rows, self.unit[0]):
            for column, inner_columns, out_columns in overlaps(columns, self.unit[1]):
                path = location.join(self.root, self.key(outer, row, column))
                if (fetch := self._fetcher(path)) is None:
                    raise damaged(self.root, f"{self.key(outer, row, column)} is missing")
                with decoding(path):
                    self._decode(*fetch, inner_rows, inner_columns, out[out_rows, out_columns])
        return out

    def _encode_chunk(self, data: np.ndarray) -> bytes:
        if data.shape != self.chunk:
            padded = np.full(self.chunk, self.fill or 0, self.dtype)
            padded[: data.shape[0], : data.shape[1]] = data
            data = padded
        return compress(self.compressor, np.ascontiguousarray(data, self.dtype.newbyteorder("<")))

    def _encode(self, data: np.ndarray, rows: slice, columns: slice) -> _Chunks:
        return {
            (row, column): self._encode_chunk(data[its_rows, its_columns])
            for row, _, its_rows in overlaps(rows, self.chunk[0])
            for column, _, its_columns in overlaps(columns, self.chunk[1])
        }

    def _chunks_in(self, *place: int) -> int:
        sides = zip(place, self.unit, self.chunk, self.shape[-2:], strict=True)
        return math.prod(-(-min(unit, size - n * unit) // chunk) for n, unit, chunk, size in sides)

    def _shard(self, chunks: _Chunks) -> bytes:
        index = np.full((*self._chunks_per_unit, 2), np.iinfo(np.uint64).max, "<u8")
        offset, places = 0, sorted(chunks)
        for place in places:
            index[place] = offset, len(chunks[place])
            offset += len(chunks[place])
        return b"".join([*map(chunks.__getitem__, places), _with_crc32c(index.tobytes())])

    def _fetcher(self, path: str) -> tuple[int, _Fetch] | None:
        """Return an object's size and a way to read it. A shard of many tiles is read in part."""
        if max(self.unit) > _LARGEST_WHOLE_READ and self.zarr_format == 3:
            found = location.stat(path)
            return (found["size"], functools.partial(location.read_ranges, path)) if found else None
        if (stored := location.read_bytes(path)) is None:
            return None
        return len(stored), lambda ranges: (stored[at : at + length] for at, length in ranges)

    def _decode(
        self, size: int, fetch: _Fetch, rows: slice, columns: slice, out: np.ndarray
    ) -> None:
        index = np.array([[[0, size]]])
        if self.zarr_format == 3:
            length = min(16 * math.prod(self._chunks_per_unit) + 4, size)
            (tail,) = fetch([(size - length, length)])
            if _with_crc32c(tail[:-4]) != tail:
                raise ValueError("the shard's index fails its checksum")
            index = np.frombuffer(tail[:-4], "<u8").reshape(*self._chunks_per_unit, 2)
        wanted = list(itertools.product(*map(overlaps, (rows, columns), self.chunk)))
        parts = fetch([tuple(index[down[0], across[0]].tolist()) for down, across in wanted])
        for (down, across), part in zip(wanted, parts, strict=True):
            chunk = decompress(self.compressor, memoryview(part), self.dtype.newbyteorder("<"))
            out[down[2], across[2]] = chunk.reshape(self.chunk)[down[1], across[1]]

    @property
    def objects(self) -> int:
        """How many stored objects it has."""
        counts = (-(-size // unit) for size, unit in zip(self.shape[-2:], self.unit, strict=True))
        return math.prod((*self.shape[:-2], *counts))

    @property
    def _chunks_per_unit(self) -> tuple[int, ...]:
        return tuple(unit // chunk for unit, chunk in zip(self.unit, self.chunk, strict=True))

    def documents(self, dimensions: list[str], attributes: Json) -> Json:
        """Return the JSON documents that make the chunks a Zarr array, by key."""
        outer = [1] * (len(self.shape) - 2)
        if self.zarr_format == 2:
            compressor = ZARR_2_OPTIONS[self.compressor]
            layout = {"chunks": [*outer, *self.chunk], "compressor": compressor}
            return array_documents(self, dimensions, attributes, layout)
        little = {"name": "bytes", "configuration": {"endian": "little"}}
        codec = {"name": self.compressor, "configuration": ZARR_3_OPTIONS[self.compressor]}
        sharding = {
            "chunk_shape": [*outer, *self.chunk],
            "codecs": [little, codec],
            "index_codecs": [little, {"name": "crc32c"}],
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": sharding}]
        layout = {"chunks": [*outer, *self.unit], "codecs": codecs}
        return array_documents(self, dimensions, attributes, layout)


@dataclass(frozen=True)
class SmallArray:
    """An array of one raw chunk, such as a coordinate."""

    name: str
    values: np.ndarray
    zarr_format: int
    fill = None
    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)

    def documents(self, dimensions: list[str], attributes: Json) -> Json:
        """Return the chunk and the JSON documents of the array, by key."""
        layout = {
            "chunks": list(self.shape),
            "compressor": None,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        }
        key = "0" if self.zarr_format == 2 else "c" + "/0" * len(self.shape)
        chunk = self.values.astype(self.dtype.newbyteorder("<")).tobytes()
        return {f"{self.name}/{key}": chunk} | array_documents(self, dimensions, attributes, layout)


def array_documents(
    array: ChunkedArray | SmallArray,
    dimensions: list[str],
    attributes: Json,
    layout: Json,
) -> Json:
    """Return the metadata documents of an array whose chunks and codecs are in `layout`."""
    fill = None if array.fill is None else strict_json(array.dtype.type(array.fill))
    if array.zarr_format == 2:
        described = {
            "zarr_format": 2,
            "shape": list(array.shape),
            "chunks": layout["chunks"],
            "dtype": array.dtype.newbyteorder("<").str,
            "compressor": layout["compressor"],
            "fill_value": fill,
            "filters": None,
            "order": "C",
            "dimension_separator": "/",
        }
        attributes = {"_ARRAY_DIMENSIONS": dimensions, **attributes}
        return {f"{array.name}/.zattrs": attributes, f"{array.name}/.zarray": described}
    described = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(array.shape),
        "data_type": array.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": layout["chunks"]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": array.dtype.type(0).item() if fill is None else fill,
        "codecs": layout["codecs"],
        "dimension_names": dimensions,
        "attributes": attributes,
    }
    return {f"{array.name}/zarr.json": described}


def group_documents(name: str, attributes: Json, zarr_format: int) -> Json:
    """Return the documents of a group. The last one makes it visible."""
    prefix = f"{name}/" if name else ""
    if zarr_format == 2:
        return {f"{prefix}.zattrs": attributes, f"{prefix}.zgroup": {"zarr_format": 2}}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return {f"{prefix}zarr.json": group}


def _with_crc32c(data: bytes) -> bytes:
    import google_crc32c

    return data + google_crc32c.value(data).to_bytes(4, "little")
