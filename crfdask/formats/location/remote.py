"""Requests to the file system of a URL, with their time limits and errors."""

import contextlib
import errno
from collections.abc import Iterator
from typing import Any

from crfdask.errors import InputError
from crfdask.formats.location.names import is_remote, redact
from crfdask.formats.throttling import BusyError, as_busy, patiently, status_of
from crfdask.stored import Json

# Some servers call it a bad request if a signature was made for another file.
_REFUSALS = (400, 401, 403)
# s3fs repeats what botocore has repeated. Their own 5 and 5 make a dead link look like a hang.
_BOTOCORE_ATTEMPTS, _S3FS_ATTEMPTS = 3, 2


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


def inner_path(url: str) -> str:
    """Return the name by which its file system knows a URL."""
    return filesystem(url)[1]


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


def no_ranges(path: str) -> InputError:
    """Return the error for a server that can only send whole files."""
    return InputError(
        f"The server of {redact(path)} does not answer range requests. Download the file first."
    )
