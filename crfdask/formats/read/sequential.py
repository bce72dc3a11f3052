"""Windows from streams that can only be decoded from the top down."""

import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from crfdask.formats import location
from crfdask.formats.reader import WHOLE_BYTES, Key, Reader, check_piece, damaged, decoding

# How much a stream should yield at a time.
STRIP_BYTES = 4 << 20


class Spool:
    """The rows decoded so far: in memory while they are few, and then in a nameless file."""

    def __init__(
        self,
        start: Callable[[], Iterator[np.ndarray]],
        row_shape: tuple[int, ...],
        dtype: np.typing.DTypeLike,
    ) -> None:
        self._start, self._row_shape, self._dtype = start, row_shape, np.dtype(dtype)
        self._strips: Iterator[np.ndarray] | None = None
        self._rows = 0
        self._lock = threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(WHOLE_BYTES // 2)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Return a window (y, x, ...), decoding as far down as it reaches."""
        width, *samples = self._row_shape
        pixel_bytes = math.prod(samples) * self._dtype.itemsize
        shape = (rows.stop - rows.start, columns.stop - columns.start, *samples)
        out = np.empty(shape, self._dtype)
        with self._lock:
            self._decode_to(rows.stop, width * pixel_bytes)
            for row, line in enumerate(out, rows.start):
                self._file.seek((row * width + columns.start) * pixel_bytes)
                self._file.readinto(line.reshape(-1).view(np.uint8).data)
        return out

    def _decode_to(self, stop: int, row_bytes: int) -> None:
        if self._strips is None and self._rows < stop:
            self._strips, self._rows = self._start(), 0
        try:
            while self._strips is not None and self._rows < stop:
                strip = np.ascontiguousarray(next(self._strips), self._dtype)
                self._file.seek(self._rows * row_bytes)
                self._file.write(strip.reshape(-1).view(np.uint8).data)
                self._rows += len(strip)
        except BaseException:
            # A generator that has failed is spent, so another try starts from the top.
            self._strips = None
            raise


def exactly(path: str, strips: Iterable[np.ndarray], height: int) -> Iterator[np.ndarray]:
    """Yield the first `height` rows, and report damage if there are fewer."""
    with decoding(path):
        for strip in strips:
            if len(strip) >= height:
                break
            height -= len(strip)
            yield strip
        else:
            raise damaged(path, f"its last {height} rows are missing")
    yield strip[:height]


def regroup(strips: Iterable[np.ndarray], step: int) -> Iterator[np.ndarray]:
    """Yield the same rows in strips of `step`."""
    held: list[np.ndarray] = []
    for strip in strips:
        while len(strip):
            wanted = step - sum(map(len, held))
            held.append(strip[:wanted])
            strip = strip[wanted:]
            if len(held[-1]) == wanted:
                yield np.concatenate(held)
                held = []
    if held:
        yield np.concatenate(held)


def whole_rows(pieces: Iterable[bytes], row_bytes: int) -> Iterator[np.ndarray]:
    """Yield a stream of bytes as (y, byte) arrays."""
    held = bytearray()
    for piece in pieces:
        held += piece
        if len(held) >= max(row_bytes, STRIP_BYTES):
            size = len(held) // row_bytes * row_bytes
            yield np.frombuffer(held[:size], np.uint8).reshape(-1, row_bytes)
            del held[:size]
    if size := len(held) // row_bytes * row_bytes:
        yield np.frombuffer(held[:size], np.uint8).reshape(-1, row_bytes)


class SequentialReader(Reader):
    """A picture (y, x) or (y, x, sample) that is decoded from the top down."""

    def __init__(
        self, path: str, shape: tuple[int, ...], dtype: np.typing.DTypeLike, format: str
    ) -> None:
        super().__init__(path, shape, dtype, shape, format)
        self.slow = math.prod(shape) * self.dtype.itemsize > WHOLE_BYTES // 2

    def strips(self) -> Iterator[np.ndarray]:
        """Yield the picture in strips of any height."""
        raise NotImplementedError

    def _checked(self) -> Iterator[np.ndarray]:
        strips = (strip.reshape(len(strip), *self.shape[1:]) for strip in self.strips())
        return exactly(self.path, strips, self.shape[0])

    def read(self, key: Key) -> np.ndarray:
        spool = self.handle(lambda: Spool(self._checked, self.shape[1:], self.dtype))
        return spool.read(*key[:2])[:, :, *key[2:]]

    def scan(self, key: Key, axis: int, step: int) -> Iterator[np.ndarray]:
        if axis != 0:
            return super().scan(key, axis, step)
        return (strip[:, *key[1:]] for strip in regroup(self._checked(), step))


class WholePicture(SequentialReader):
    """A picture (y, x, sample) whose codec decodes it only in one piece."""

    def __init__(
        self,
        path: str,
        shape: tuple[int, ...],
        dtype: np.typing.DTypeLike,
        format: str,
        decode: Callable[[bytes], np.ndarray],
    ) -> None:
        super().__init__(path, shape if shape[2] > 1 else shape[:2], dtype, format)
        self.decode = decode
        size = math.prod(shape) * self.dtype.itemsize
        check_piece(path, size, "a picture", "convert it to a tiled TIFF")

    def strips(self) -> Iterator[np.ndarray]:
        with location.open_file(self.path) as file:
            data = file.read()
        with decoding(self.path):
            pixels = self.decode(data)
            if (pixels.shape, pixels.dtype) != (self.shape, self.dtype):
                raise ValueError("its pixels are not those that its header describes")
        yield pixels
