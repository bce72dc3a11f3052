"""Reading a file, whole or in ranges."""

import errno
import functools
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from crfdask.formats.location.lookup import stat
from crfdask.formats.location.names import is_remote, redact
from crfdask.formats.location.remote import (
    filesystem,
    inner_path,
    network_errors,
    no_ranges,
    request,
    silence_seconds,
)
from crfdask.formats.throttling import patiently

_HEADER_BLOCK = 1 << 16
_CACHED_BLOCKS = 8
# A request costs about as much as this many bytes, so nearer ranges are fetched as one.
_MERGE_GAP = 1 << 18
_MERGE_LIMIT = 1 << 23
_REQUESTS_AT_ONCE = 8


def open_file(path: str, block: int = _HEADER_BLOCK) -> IO[bytes]:
    """Open a file for reading. A remote one is fetched in ranges of `block` bytes."""
    if not is_remote(path):
        return Path(path).open("rb")
    found = stat(path)
    if found is None:
        raise FileNotFoundError(errno.ENOENT, "No such file", redact(path))
    return io.BufferedReader(_RemoteFile(path, found["size"], block))


class _RemoteFile(io.RawIOBase):
    """Like fsspec's own file, but with the errors of `read_ranges` and a small, fixed cache."""

    def __init__(self, path: str, size: int, block: int) -> None:
        self._size, self._block, self._position = size, block, 0
        self._fetch = functools.lru_cache(_CACHED_BLOCKS)(
            lambda start: read_range(path, start, min(block, size - start))
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if not 0 <= self._position < self._size:
            return 0
        skip = self._position % self._block
        data = self._fetch(self._position - skip)[skip : skip + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def read_bytes(path: str) -> bytes | None:
    """Return a whole file, or None if there is no such file."""
    try:
        return read_remote(path) if is_remote(path) else Path(path).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def read_remote(url: str, start: int | None = None, end: int | None = None) -> bytes | None:
    """Return a slice of a remote file, or None if there is no such file."""
    try:
        data = request(url, "cat_file", inner_path(url), start=start, end=end)
    except FileNotFoundError:
        return None
    if start is not None and (start < 0 or end is not None) and len(data) > (end or 0) - start:
        raise no_ranges(url)
    return data


def read_ranges(path: str, ranges: Sequence[tuple[int, int]]) -> Iterator[bytes]:
    """Yield the bytes of each (offset, length) in turn. They are short if the file is."""
    if not is_remote(path):
        with Path(path).open("rb") as file:
            for offset, length in ranges:
                file.seek(offset)
                yield file.read(length)
        return
    groups: list[list[tuple[int, int]]] = []
    for offset, length in ranges:
        near = groups and 0 <= offset - sum(groups[-1][-1]) <= _MERGE_GAP
        if near and offset + length - groups[-1][0][0] <= _MERGE_LIMIT:
            groups[-1].append((offset, length))
        else:
            groups.append([(offset, length)])
    system, inner = filesystem(path)
    for first in range(0, len(groups), _REQUESTS_AT_ONCE):
        batch = groups[first : first + _REQUESTS_AT_ONCE]
        starts, ends = [group[0][0] for group in batch], [sum(group[-1]) for group in batch]
        answers = system.cat_ranges([inner] * len(batch), starts, ends, on_error="return")
        for group, start, end, outcome in zip(batch, starts, ends, answers, strict=True):
            answer = _settled(path, outcome, start, end)
            if len(answer) > end - start:
                raise no_ranges(path)
            for offset, length in group:
                yield answer[offset - start : offset - start + length]


def _settled(url: str, outcome: bytes | Exception, start: int, end: int) -> bytes:
    """Return one of several ranges that were fetched together, alone again if it was refused."""
    system, inner = filesystem(url)
    outcomes = [outcome]

    @network_errors(url)
    def attempt() -> bytes:
        answer = outcomes.pop() if outcomes else system.cat_file(inner, start=start, end=end)
        if isinstance(answer, Exception):
            raise answer
        return answer

    return patiently(attempt, silence_seconds())


def read_range(path: str, offset: int, length: int) -> bytes:
    """Return part of a file."""
    (data,) = read_ranges(path, [(offset, length)])
    return data
