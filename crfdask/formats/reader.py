"""What each file format provides: slices of its array, in the file's own order of axes."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import itertools
import re
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.failures import proves_damage, words_of
from crfdask.formats.jpeg_header import JpegHeader
from crfdask.stored import Json

Key = tuple[slice, ...]
T = TypeVar("T")

# A piece up to this size is decoded whole. Larger ones are streamed if their format allows it.
WHOLE_BYTES = 64 << 20
# The largest piece that is decoded whole when there is no other way.
MAX_PIECE_BYTES = 1 << 30
# Smaller pieces than this are cheap to decode again.
KEPT_BYTES = 1 << 20
_OPEN_FILES = 8
_UNKNOWN = re.compile("codec not available|unknown codec|not supported|no zarr data type", re.I)

_handles: OrderedDict[str, Any] = OrderedDict()
_handles_lock = threading.RLock()
_pieces: OrderedDict[tuple[str, object], np.ndarray] = OrderedDict()
_pieces_lock = threading.Lock()


class DamagedInput(InputError):
    """The file is cut short or corrupt, so reading it again will not help."""


def damaged(path: str, reason: object) -> DamagedInput:
    """Return the error for a corrupt file."""
    reason = str(reason).rstrip(".")
    return DamagedInput(
        location.redact(f"{path} is damaged: {reason}. Copy or export it again from its origin.")
    )


def unreadable(path: str, error: BaseException) -> DamagedInput:
    """Return the error for a library's failure, which calls the file damaged only on proof."""
    words = words_of(error)
    if proves_damage(error):
        return damaged(path, words)
    return DamagedInput(
        location.redact(
            f"{path} could not be read: {words or 'its contents are not laid out as expected'}. "
            "If the program that wrote it opens it, export it from there as TIFF or OME-TIFF. "
            "Otherwise copy it again from its origin."
        )
    )


def unsupported(path: str, reason: object) -> InputError:
    """Return the error for a sound file that uses something which cannot be decoded here."""
    reason = str(reason).rstrip(".")
    return InputError(
        location.redact(f"{path} uses a feature that crfdask lacks: {reason}. Convert it to TIFF.")
    )


@contextlib.contextmanager
def decoding(path: str) -> Iterator[None]:
    """Explain a parser's or decoder's failure. Failures of the disk pass through."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except OSError as error:
        # Pillow and gzip report bad data with no number, and a wild offset is "invalid".
        if error.errno not in (None, errno.EINVAL):
            raise
        raise unreadable(path, error) from error
    except Exception as error:
        if isinstance(error, NotImplementedError | ImportError) or _UNKNOWN.search(str(error)):
            raise unsupported(path, error) from error
        raise unreadable(path, error) from error


def check_piece(path: str, size: int, what: str, remedy: str) -> None:
    """Refuse a file whose smallest decodable piece would exhaust the memory."""
    if size > MAX_PIECE_BYTES:
        raise InputError(
            f"{location.redact(path)} claims {what} of {size / 2**30:,.1f} GiB, which can only be "
            f"decoded whole; the limit is {MAX_PIECE_BYTES >> 30} GiB. If that is true, {remedy}."
        )


class Reader:
    """A picklable handle on one array in one file.

    Attributes
    ----------
    shape, dtype
        Of the array, with any alpha band.
    blocks
        The shape of the smallest piece that can be decoded.
    format
        The format's name, for people. Nothing is decided by it.
    mask_bands
        The number of bands that `read_mask` returns; 0 if the file has no mask.
    slow
        Whether a small window costs far more than its share of the whole.
    is_bare_array
        Whether the format says nothing of colour, so that only the axes can.
    is_store
        Whether it is a Zarr store, which has levels as a matter of course and may be our own.
    is_lossy
        Whether flat areas beside an edge may ring.
    jpeg
        How the array was rounded, if it is one JPEG or a grid of them.
    has_true_alpha
        Whether the format's alpha is never anything but transparency.
    files
        The files that the pixels and metadata come from.
    """

    mask_bands = 0
    slow = False
    is_bare_array = False
    is_store = False
    is_lossy = False
    jpeg: JpegHeader | None = None
    has_true_alpha = False

    def __init__(
        self,
        path: str,
        shape: tuple[int, ...],
        dtype: np.typing.DTypeLike,
        blocks: tuple[int, ...],
        format: str,
    ) -> None:
        self.path = path
        self.shape = tuple(int(size) for size in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.blocks = tuple(int(size) for size in blocks)
        self.format = format
        self.files = [path]
        self._token = uuid.uuid4().hex

    def read(self, key: Key) -> np.ndarray:
        """Return a new array for one in-range slice per axis."""
        raise NotImplementedError

    def read_mask(self, key: Key) -> np.ndarray:
        """Return where there is no data, with the axes of `read` and `mask_bands` bands."""
        raise NotImplementedError

    def overviews(self) -> list[Reader]:
        """Return the smaller copies of the array that the file holds."""
        return []

    def scan(self, key: Key, axis: int, step: int) -> Iterator[np.ndarray]:
        """Yield a whole plane in strips of `step` along `axis`, the cheapest way there is."""
        for start in range(0, self.shape[axis], step):
            strip = slice(start, min(start + step, self.shape[axis]))
            yield self.read((*key[:axis], strip, *key[axis + 1 :]))

    def fingerprint(self) -> Json:
        """Return values that change when the file does."""
        found = location.stat(self.path) or {"size": 0}
        length = min(1 << 14, found["size"])
        starts = sorted({(found["size"] - length) * part // 4 for part in range(5)})
        digest = hashlib.sha256()
        for sample in location.read_ranges(self.path, [(start, length) for start in starts]):
            digest.update(sample)
        for other in self.files[1:]:
            digest.update(repr(location.stat(other)).encode())
        return {**found, "content": digest.hexdigest()[:32]}

    def piece(self, name: object, decode: Callable[[], np.ndarray]) -> np.ndarray:
        """Return a decoded strip or tile, which is kept a while for the neighbouring windows."""
        with _pieces_lock:
            piece = _pieces.get((self._token, name))
        piece = decode() if piece is None else piece
        with _pieces_lock:
            _pieces[self._token, name] = piece
            _pieces.move_to_end((self._token, name))
            while sum(kept.nbytes for kept in _pieces.values()) > WHOLE_BYTES:
                _pieces.popitem(last=False)
        return piece

    def handle(self, make: Callable[[], T], name: object = "") -> T:
        """Return this process's open file, which all copies of the reader share."""
        token = f"{self._token}{name}"
        with _handles_lock:
            if token not in _handles:
                _handles[token] = make()
                if len(_handles) > _OPEN_FILES:
                    _handles.popitem(last=False)
            _handles.move_to_end(token)
            return _handles[token]


def extent(key: Key) -> tuple[int, ...]:
    """Return the shape that `key` selects."""
    return tuple(part.stop - part.start for part in key)


def indices(key: Key) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield each index that `key` selects, with its place in the selection."""
    places = itertools.product(*(range(size) for size in extent(key)))
    for place in places:
        yield tuple(part.start + i for part, i in zip(key, place, strict=True)), place


def overlaps(span: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield the blocks of `size` under `span`: number, part of the block, part of the span."""
    for number in range(span.start // size, -(-span.stop // size)):
        start, stop = max(span.start, number * size), min(span.stop, (number + 1) * size)
        yield (
            number,
            slice(start - number * size, stop - number * size),
            slice(start - span.start, stop - span.start),
        )
