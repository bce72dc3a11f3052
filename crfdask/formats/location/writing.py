"""Writing a file in one step, and removing it."""

import contextlib
import contextvars
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from crfdask.formats.location.names import is_remote
from crfdask.formats.location.remote import (
    filesystem,
    inner_path,
    network_errors,
    request,
    silence_seconds,
)
from crfdask.formats.throttling import patiently

_SLOWEST_BYTES_A_SECOND = 50_000
_fence: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar(
    "fence", default=None
)


@contextlib.contextmanager
def fenced(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` just before each `write_bytes` of this thread, which it stops by raising.

    No library repeats such a write behind the check's back.
    """
    token = _fence.set(check)
    try:
        yield
    finally:
        _fence.reset(token)


def write_bytes(path: str, data: bytes, scratch: str, *, sync: bool = False) -> None:
    """Write a file so that it is either complete or not there, whenever the process dies.

    `scratch` is a folder on the same disk. With `sync`, wait until the disk has the file.
    """
    check = _fence.get()
    if is_remote(path):
        patiently(lambda: _upload(path, data, check), silence_seconds())
        return
    if check:
        check()
    partial = Path(scratch, uuid.uuid4().hex)
    partial.parent.mkdir(parents=True, exist_ok=True)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        if check:  # A shared disk may have hung for any time since.
            check()
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def _upload(url: str, data: bytes, check: Callable[[], None] | None) -> None:
    if check:
        check()
    system, inner = filesystem(url, repeats=check is None)
    # No time-out of the libraries covers an upload that stalls.
    seconds = silence_seconds() + len(data) / _SLOWEST_BYTES_A_SECOND
    with network_errors(url):
        system.pipe_file(inner, data, **({"timeout": seconds} if system.async_impl else {}))


def remove(path: str) -> None:
    """Remove one file, if it is there."""
    with contextlib.suppress(FileNotFoundError):
        if not is_remote(path):
            Path(path).unlink()
            return
        request(path, "rm_file", inner_path(path))
