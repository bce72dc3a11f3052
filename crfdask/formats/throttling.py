"""Repeat the one request that a busy server turned away."""

import errno
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")
# Object stores ask their clients to repeat all of these.
_BUSY_STATUSES = (429, 500, 502, 503, 504)
# If one request in ten is refused, one in 10¹⁰ fails for good. The pauses add up to 8 s on average.
ATTEMPTS = 10
FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 5.0


class BusyError(OSError):
    """A server cannot answer now. That says nothing of the file."""

    asked_seconds = 0.0


def status_of(error: BaseException) -> int | None:
    """Return the HTTP status behind an error of aiohttp, gcsfs or s3fs."""
    answer = getattr(error.__cause__ or error, "response", None)
    if isinstance(answer, dict):
        return answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "status", None) or getattr(error, "code", None)


def as_busy(error: BaseException, shown: str) -> BusyError | None:
    """Return a library's error as ours, if it is that of a busy server."""
    if (status := status_of(error)) not in _BUSY_STATUSES:
        return None
    busy = BusyError(errno.EBUSY, f"the server is busy or failing (HTTP {status})", shown)
    asked = (getattr(error, "headers", None) or {}).get("Retry-After", "")
    busy.asked_seconds = float(asked) if asked.isdecimal() else 0.0
    return busy


def advice(error: OSError, otherwise: str) -> str:
    """Return what a user can do about an error."""
    return "Try again later, or with fewer workers." if isinstance(error, BusyError) else otherwise


def patiently(request: Callable[[], _Result], seconds: float) -> _Result:
    """Make a request, and again while the server is busy, for up to `seconds`.

    The pauses double, and are random so that workers do not all come back at once.
    """
    import tenacity

    backoff = tenacity.wait_random_exponential(FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)

    def pause(state: tenacity.RetryCallState) -> float:
        error = state.outcome and state.outcome.exception()
        return backoff(state) + min(getattr(error, "asked_seconds", 0.0), seconds)

    return tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(BusyError),
        wait=pause,
        stop=tenacity.stop_after_attempt(ATTEMPTS) | tenacity.stop_after_delay(seconds),
        reraise=True,
    )(request)
