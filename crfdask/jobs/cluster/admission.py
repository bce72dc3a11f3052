"""On a worker: do nothing for a job before its files are in sight, and own up to failures."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from crfdask.formats.location import redact
from crfdask.jobs.retries import is_out_of_room

_passed: set[str] = set()


@dataclass(frozen=True)
class Admission:
    """A job's question to each worker. A worker that has passed is not asked again."""

    find_problem: Callable[[], str | None]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> str | None:
        """Say why this worker cannot take part, if it cannot."""
        if self.token not in _passed and (problem := self.find_problem()):
            return problem
        _passed.add(self.token)
        return None


@dataclass(frozen=True)
class Setback:
    """A task went wrong in a way that may be its worker's alone.

    `result` is what the task returned or raised. An unfit worker has none.
    """

    worker: str
    problem: str
    result: Any = None

    @property
    def is_unfit(self) -> bool:
        """Whether the worker does not see the job's files."""
        return self.result is None


@dataclass(frozen=True)
class Guarded:
    """A task's function. `find_fault` returns the failed read or write in a result, if any."""

    function: Callable[[Any], Any]
    admission: Admission | None
    find_fault: Callable[[Any], str | None] | None

    def __call__(self, item: Any) -> Any:
        if self.admission and (problem := self.admission()):
            return _setback(problem)
        try:
            result = self.function(item)
        except Exception as error:
            if is_out_of_room(error):
                raise
            if isinstance(error, OSError):
                return _failure(str(error), error)
            # A disk that is no longer mounted looks like a file that was removed.
            if self.admission and (problem := self.admission.find_problem()):
                return _setback(problem)
            raise
        fault = self.find_fault and self.find_fault(result)
        return _failure(fault, result) if fault else result


def _failure(fault: str, result: Any) -> Setback:
    return _setback(f"failed to read or write ({redact(fault).rstrip('.')})", result)


def _setback(problem: str, result: Any = None) -> Setback:
    from distributed import get_worker

    return Setback(get_worker().address, problem, result)
