"""The workers of a cluster on other machines, and which of them cannot take part in any job."""

from __future__ import annotations

import contextlib
import pkgutil
import threading
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from crfdask._version import __version__
from crfdask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

# Only the standard library is sure to be there.
_QUESTION = (pkgutil.resolve_name, "crfdask:__version__")
_UNREACHABLE = "cannot be reached by the scheduler"


class KnownWorkers:
    """Asks each worker for its crfdask when it is first seen, without holding up the run.

    Attributes
    ----------
    present : frozenset of str
        The workers' addresses, as last seen.
    """

    def __init__(self, client: Client) -> None:
        self.present: frozenset[str] = frozenset()
        self._client = client
        self._answers: dict[str, str | None] = {}
        self._asking: dict[str, threading.Thread] = {}

    def update(self, workers: Collection[str]) -> None:
        """Note who is there now."""
        self.present = frozenset(workers)
        self._asking = {w: thread for w, thread in self._asking.items() if thread.is_alive()}
        # A link may come back, so a worker that could not be reached is asked again.
        unknown = [w for w in workers if self._answers.get(w, _UNREACHABLE) == _UNREACHABLE]
        if new := [worker for worker in unknown if worker not in self._asking]:
            thread = threading.Thread(target=self._ask, args=(new,), daemon=True)
            thread.start()
            self._asking = self._asking | dict.fromkeys(new, thread)

    def _ask(self, workers: list[str]) -> None:
        with contextlib.suppress(Exception):  # The run itself reports a lost scheduler.
            answers = self._client.run(*_QUESTION, workers=workers, on_error="return")
            staying = self._client.nthreads()
            self._answers |= {w: _version_problem(a) for w, a in answers.items() if w in staying}

    def wait_for_answers(self) -> None:
        """Wait until each new worker has answered, or Dask has given up on it."""
        for worker, thread in self._asking.items():
            while worker not in self._answers and thread.is_alive():
                thread.join(0.25)

    def unfit(self) -> dict[str, str]:
        """Return what is wrong with each worker that is known to be of no use."""
        return {worker: found for worker in self.present if (found := self._answers.get(worker))}

    def check(self) -> None:
        """Raise an error unless the scheduler and every worker can run crfdask."""
        self.wait_for_answers()
        unfit = self.unfit()
        refuse(
            {worker: found for worker, found in unfit.items() if found != _UNREACHABLE},
            f"Install crfdask {__version__} for every worker.",
        )
        refuse(unfit, "Open its port, or give it an interface that the scheduler can reach.")
        try:
            self._client.run_on_scheduler(*_QUESTION)
        except ImportError:
            raise InputError(
                "The scheduler has no crfdask, which it needs to read tasks. "
                f"Install crfdask {__version__} there too."
            ) from None


def name_first(problems: Mapping[str, str]) -> str:
    """Name one worker with its problem, and count the others."""
    others = f", and {len(problems) - 1} more cannot take part" if len(problems) > 1 else ""
    return f"Worker {min(problems)} {problems[min(problems)]}{others}."


def refuse(problems: Mapping[str, str | None], remedy: str) -> None:
    """Raise an error if any worker has a problem."""
    if found := {worker: problem for worker, problem in problems.items() if problem}:
        raise InputError(f"{name_first(found)} {remedy}")


def problem_in(answer: str | Exception | None) -> str | None:
    """Return the problem that a worker's answer shows."""
    if isinstance(answer, OSError):  # It died while it was asked; its tiles go to the others.
        return None
    return f"cannot run crfdask ({answer!r})" if isinstance(answer, Exception) else answer


def _version_problem(answer: str | Exception | None) -> str | None:
    if isinstance(answer, ModuleNotFoundError) and "crfdask" in str(answer):
        return "has no crfdask"
    if isinstance(answer, OSError):  # It can take tasks, but their results could not be fetched.
        return _UNREACHABLE
    if isinstance(answer, Exception):
        return problem_in(answer)
    return None if answer == __version__ else f"has crfdask version {answer}"
