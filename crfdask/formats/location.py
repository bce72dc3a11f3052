"""Local paths and URLs behind one small interface. A local path is never read as a pattern."""

import contextlib
import contextvars
import errno
import functools
import io
import os
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote, unquote

from crfdask.errors import InputError
from crfdask.formats.throttling import BusyError, as_busy, patiently, status_of
from crfdask.stored import Json

_Found = TypeVar("_Found")
_WEB = ("http://", "https://")
# Some servers call it a bad request if a signature was made for another file.
_REFUSALS = (400, 401, 403)
_HEADER_BLOCK = 1 << 16
_CACHED_BLOCKS = 8
# A request costs about as much as this many bytes, so nearer ranges are fetched as one.
_MERGE_GAP = 1 << 18
_MERGE_LIMIT = 1 << 23
_REQUESTS_AT_ONCE = 8
# s3fs repeats what botocore has repeated. Their own 5 and 5 make a dead link look like a hang.
_BOTOCORE_ATTEMPTS, _S3FS_ATTEMPTS = 3, 2
_SLOWEST_BYTES_A_SECOND = 50_000
_fence: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar(
    "fence", default=None
)


def is_remote(path: str) -> bool:
    """Return whether `path` is a URL."""
    return re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path) is not None


def normalise(path: str | os.PathLike[str]) -> str:
    """Return a form of `path` that means the same in any working directory."""
    text = os.fspath(path)
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    if is_remote(text):
        place, query = _split_query(text)
        return place.rstrip("/") + query
    return str(Path(text).expanduser().absolute())


def _split_query(path: str) -> tuple[str, str]:
    """Return a place, and the query with which a web server lets one read it and its neighbours."""
    place, mark, query = path.partition("?") if path.startswith(_WEB) else (path, "", "")
    return place, mark + query


def redact(text: str) -> str:
    """Return `text` without the user, password and query of any URL in it."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def name_of(path: str) -> str:
    """Return the last part of a path or URL."""
    return redact(path).rsplit("/", 1)[-1] if is_remote(path) else Path(path).name


def join(path: str, *keys: str) -> str:
    """Return the location of `keys` inside a folder."""
    place, query = _split_query(path)
    spelt = [quote(key) if path.startswith(_WEB) else key for key in keys if key]
    return "/".join([place, *spelt]) + query


def parent(path: str) -> str | None:
    """Return the folder that holds `path`, or None at the top of a server, bucket or disk."""
    place, query = _split_query(path)
    folder = place.rpartition("/")[0]
    return folder + query if folder and not folder.endswith("/") else None


def sibling(path: str, name: str) -> str:
    """Return the location of the file `name` in the same folder as `path`."""
    if not is_remote(path):
        return str(Path(path).with_name(name))
    place, query = _split_query(path)
    # A URL with a query is sent as it stands, and `name` may be encoded already.
    name = quote(name, safe="/%") if query else name
    return f"{place.rpartition('/')[0]}/{name}{query}"


def silence_seconds() -> float:
    """Return how long a connection may be silent before it counts as dead: as long as in Dask."""
    import dask.config
    import dask.utils

    return dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp", "30s"))


def storage_options(url: str, *, repeats: bool = True) -> Json:
    """Return fsspec's options for a URL, with which no read waits long on a dead link."""
    import fsspec.config

    protocol, silence = url.split("://")[0], silence_seconds()
    # Other processes write to our stores, so a remembered listing would be stale.
    options: Json = {"use_listings_cache": False}
    users = fsspec.config.conf.get(protocol, {})
    if protocol in ("http", "https"):
        import aiohttp

        # A signed URL must reach the server exactly as it was given.
        options["encoded"] = "?" in url
        timeout = aiohttp.ClientTimeout(sock_connect=silence, sock_read=silence)
        options["client_kwargs"] = {"timeout": timeout} | users.get("client_kwargs", {})
    elif protocol == "s3":
        retries = {"total_max_attempts": _BOTOCORE_ATTEMPTS if repeats else 1}
        limits = {"connect_timeout": silence / 6, "read_timeout": silence / 2, "retries": retries}
        options["config_kwargs"] = limits | users.get("config_kwargs", {})
        options["config_kwargs"] |= {} if repeats else {"retries": retries}
    return options


def filesystem(url: str, *, repeats: bool = True) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path within it.

    Unless it `repeats`, it makes each request once only.
    """
    import fsspec

    protocol = url.split("://")[0]
    try:
        system = fsspec.filesystem(protocol, **storage_options(url, repeats=repeats))
    except ImportError as error:
        remedy = "Install crfdask[s3]." if protocol == "s3" else f"{error}."
        raise InputError(f"{protocol}:// needs a package that is missing. {remedy}") from None
    except ValueError:
        raise InputError(
            f"{protocol}:// is not a known kind of URL. Use a path, s3:// or https://."
        ) from None
    if protocol == "s3":
        system.retries = _S3FS_ATTEMPTS if repeats else 1
    return system, system._strip_protocol(url)


@contextlib.contextmanager
def network_errors(path: str) -> Iterator[None]:
    """Turn whatever a remote file system raises into an OSError that holds no credentials."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not is_remote(path):
            raise
        # fsspec reports every HTTP failure as a missing file.
        hides_cause = isinstance(error, FileNotFoundError) and path.startswith("http")
        cause = (hides_cause and error.__cause__) or error
        if busy := cause if isinstance(cause, BusyError) else as_busy(cause, redact(path)):
            raise busy from None
        is_missing = isinstance(cause, FileNotFoundError) or status_of(cause) in (404, 410)
        is_denied = isinstance(cause, PermissionError) or status_of(cause) in _REFUSALS
        number = errno.ENOENT if is_missing else errno.EACCES if is_denied else errno.EIO
        raise OSError(number, redact(str(cause) or type(cause).__name__), redact(path)) from None


def request(url: str, method: str, *arguments: Any, **options: Any) -> Any:
    """Call a method of a URL's file system, and again while its server is busy."""
    call = getattr(filesystem(url)[0], method)
    return patiently(network_errors(url)(lambda: call(*arguments, **options)), silence_seconds())


def _inner(url: str) -> str:
    return filesystem(url)[1]


def stat(path: str) -> Json | None:
    """Return the size and modification mark of a file, or None if there is no such file."""
    try:
        if not is_remote(path):
            found = Path(path).stat()
            is_folder = Path(path).is_dir()
            return None if is_folder else {"size": found.st_size, "modified": found.st_mtime_ns}
        info = request(path, "info", _inner(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    if info["type"] != "file":
        return None
    mark = info.get("ETag") or info.get("Last-Modified") or info.get("mtime")
    return {"size": info["size"], "modified": None if mark is None else str(mark)}


def if_present(look: Callable[[str], _Found | None], path: str) -> _Found | None:
    """Call `stat` or `read_bytes` for a file that need not exist."""
    try:
        return look(path)
    except PermissionError:
        if may_be_absent(path):
            return None
        raise


def may_be_absent(path: str) -> bool:
    """Tell whether a forbidden file gets the same answer as one that is surely not there.

    A bucket that may not be listed says "forbidden" in place of "not found".
    """
    if not is_remote(path) or (folder := parent(path)) is None:
        return is_remote(path)
    # Servers forbid names by their first dot or by their suffix, so both stay.
    name = unquote(name_of(path))
    for place in (join(folder, f"{name[:1]}-absent-{name[1:]}"), path):
        with contextlib.suppress(PermissionError):
            stat(place)
            return False
    return True


def matches(url: str) -> list[str]:
    """Return the URL if there is such a file or folder, and else what it matches as a pattern."""
    system, inner = filesystem(url)
    # Where nothing may be listed, it cannot be a pattern.
    with contextlib.suppress(PermissionError):
        if not (if_present(stat, url) or list_folder(url)):
            return [system.unstrip_protocol(path) for path in request(url, "glob", inner)]
    return [url]


def list_folder(path: str) -> list[str] | None:
    """Return the names in a folder, or None if there is no such folder."""
    try:
        if not is_remote(path):
            return sorted(entry.name for entry in Path(path).iterdir())
        inner = _inner(path)
        found = [entry.rstrip("/") for entry in request(path, "ls", inner, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return None
    names = [entry.rsplit("/", 1)[-1] for entry in found if entry != inner]
    return sorted(map(unquote, names) if path.startswith(_WEB) else names) or None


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
        data = request(url, "cat_file", _inner(url), start=start, end=end)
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


def no_ranges(path: str) -> InputError:
    """Return the error for a server that can only send whole files."""
    return InputError(
        f"The server of {redact(path)} does not answer range requests. Download the file first."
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
        request(path, "rm_file", _inner(path))


def absolute(place: str | os.PathLike[str], base: Path | None = None) -> str:
    """Return a place as a worker with another working folder must name it."""
    text = os.fspath(place)
    if base is not None and not is_remote(text):
        text = str(base / Path(text).expanduser())
    text = normalise(text)
    if is_remote(text) or ".." not in Path(text).parts:
        return text
    return str(Path(text).parent.resolve() / Path(text).name)


def contains(outer: str, inner: str) -> bool:
    """Tell whether one place is another, or lies within it, by any link."""
    if is_remote(outer) or is_remote(inner):
        return f"{inner}/".startswith(f"{outer}/")
    real = Path(os.path.realpath(inner))
    for candidate in (real, *real.parents):
        with contextlib.suppress(OSError):
            if candidate.samefile(outer):
                return True
    return real.is_relative_to(os.path.realpath(outer))
