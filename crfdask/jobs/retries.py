"""Try a whole step again after a passing failure. `formats.throttling` repeats single requests."""

import contextlib
import errno
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import tenacity

from crfdask.errors import InputError, RunError
from crfdask.formats.location import redact, silence_seconds
from crfdask.formats.throttling import advice

_Result = TypeVar("_Result")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
ATTEMPTS = 7
_ATTEMPTS_AT_START, _SECONDS_AT_START = 4, 10
FIRST_PAUSE_SECONDS = 0.25


def is_out_of_room(error: BaseException) -> bool:
    """Tell whether a disk, a quota or a limit on file size is used up."""
    return isinstance(error, OSError) and error.errno in _NO_ROOM


def retried(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function, and again after doubling pauses while it has I/O errors."""
    return _retrying(ATTEMPTS, _Overdue())(function, *arguments)


def retried_briefly(function: Callable[..., _Result], *arguments: Any, **options: Any) -> _Result:
    """Like `retried`, before a run starts: the user is waiting, and has nothing to lose."""
    overdue = tenacity.stop_after_delay(_SECONDS_AT_START)
    return _retrying(_ATTEMPTS_AT_START, overdue)(function, *arguments, **options)


class _Overdue(tenacity.stop.stop_base):
    """Ends attempts that each wait for a time-out. The first may have been long and useful."""

    _first_failure: float | None = None

    def __call__(self, retry_state: tenacity.RetryCallState) -> bool:
        self._first_failure = self._first_failure or time.monotonic()
        return time.monotonic() - self._first_failure > silence_seconds()


def _retrying(attempts: int, overdue: tenacity.stop.stop_base) -> tenacity.Retrying:
    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(
            lambda e: isinstance(e, OSError) and not is_out_of_room(e)
        ),
        wait=tenacity.wait_exponential(FIRST_PAUSE_SECONDS)
        + tenacity.wait_random(0, FIRST_PAUSE_SECONDS),
        stop=tenacity.stop_after_attempt(attempts) | overdue,
        reraise=True,
    )


@contextlib.contextmanager
def unreachable_is_bad_input() -> Iterator[None]:
    """Report a file that cannot be reached before a run starts as the user's to mend."""
    try:
        yield
    except OSError as error:
        if is_out_of_room(error):
            raise RunError(
                f"No room to write ({error.strerror}). Make some, and run again."
            ) from None
        remedy = advice(error, "Check the path, and that you may use it.")
        raise InputError(f"{redact(str(error)).rstrip('.')}. {remedy}") from None
