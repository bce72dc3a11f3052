"""How chunks are compressed. Any decoder notices damage in each form."""

import gzip
import struct

import numpy as np

from crfdask.errors import InputError

LEVEL = 1
# By Zarr format. Java's readers of Zarr 2 lack zstd, and Rust's lack plain zlib.
USUAL_COMPRESSION = {2: "deflate", 3: "zstd"}
_DEFLATE = {2: "blosc", 3: "gzip"}
ZARR_3_OPTIONS = {"zstd": {"level": LEVEL, "checksum": True}, "gzip": {"level": LEVEL}}
ZARR_2_OPTIONS = {
    # Zarr 2 is not told of zstd's checksum, because older readers reject the option.
    "zstd": {"id": "zstd", "level": LEVEL},
    "blosc": {"id": "blosc", "cname": "zlib", "clevel": LEVEL, "shuffle": 1, "blocksize": 0},
}
# Format 2 with zlib's format 1; shuffled, in one piece, by zlib.
_BLOSC_START = bytes([2, 1, 0b0111_0001])
_BLOSC_HEADER = 24


def compressor_for(compression: str | None, zarr_format: int) -> str:
    """Return the name of the compressor that gives a store this compression."""
    if compression == "jpeg":
        raise InputError(
            "Zarr viewers cannot read JPEG chunks. Write .tif or .ome.tif, or use --compression "
            "zstd or deflate."
        )
    is_zstd = (compression or USUAL_COMPRESSION[zarr_format]) == "zstd"
    return "zstd" if is_zstd else _DEFLATE[zarr_format]


def compress(name: str, values: np.ndarray) -> bytes:
    """Compress a contiguous array of little-endian values."""
    if name == "zstd":
        from numcodecs import Zstd

        return bytes(Zstd(level=LEVEL, checksum=True).encode(values))
    if name == "gzip":
        return gzip.compress(values.tobytes(), LEVEL, mtime=0)
    import imagecodecs

    # Blosc itself would store a noisy chunk raw, with no checksum. A zlib stream always has one.
    shuffled = values.reshape(-1, 1).view(np.uint8).T.tobytes()
    stream = bytes(imagecodecs.deflate_encode(shuffled, level=LEVEL, out=2 * values.nbytes + 64))
    stream += bytes(len(stream) == values.nbytes)  # That length would mean "raw".
    return _blosc_header(values.itemsize, values.nbytes, len(stream)) + stream


def decompress(name: str, stored: memoryview, dtype: np.dtype) -> np.ndarray:
    """Undo `compress`, and return the values in one row."""
    from numcodecs import Blosc, Zstd

    if name == "zstd":
        return np.frombuffer(Zstd().decode(stored), dtype)
    if name == "gzip":
        return np.frombuffer(gzip.decompress(stored), dtype)
    # Blosc trusts the length in the header, and would read past the end of a torn chunk.
    if stored[12:16] != struct.pack("<I", len(stored)):
        raise ValueError("a chunk is not as long as it claims")
    return np.frombuffer(Blosc().decode(stored), dtype)


def _blosc_header(itemsize: int, size: int, length: int) -> bytes:
    """Describe one block of `size` bytes, which follows at once in `length` bytes."""
    sizes = struct.pack("<5I", size, size, _BLOSC_HEADER + length, _BLOSC_HEADER - 4, length)
    return _BLOSC_START + bytes([itemsize]) + sizes
