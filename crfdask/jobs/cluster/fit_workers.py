"""Which workers get one job's tasks, so that one bad machine does not end the run."""

import time
from collections.abc import Callable

from crfdask.errors import RunError
from crfdask.jobs.cluster.admission import Admission, Setback
from crfdask.jobs.cluster.known_workers import KnownWorkers, name_first

# A link or a mount may come back, so a worker is tried again after this time.
_REST_SECONDS = 60


class FitWorkers:
    """The workers of a cluster, less those that are unfit for a job or have just failed at it."""

    def __init__(
        self, known: KnownWorkers, warn: Callable[[str], None], admission: Admission | None = None
    ) -> None:
        self.known, self.admission, self._warn = known, admission, warn
        self._setbacks: dict[str, tuple[Setback, float]] = {}
        self._named: set[str] = set()

    def _resting(self) -> dict[str, Setback]:
        now = time.monotonic()
        return {
            worker: setback
            for worker, (setback, until) in self._setbacks.items()
            if now < until and worker in self.known.present
        }

    def barred(self) -> set[str]:
        """Return the workers that get no tasks now. Raise an error if all there are unfit."""
        resting, present = self._resting(), self.known.present
        unfit = {w: s.problem for w, s in resting.items() if s.is_unfit} | self.known.unfit()
        if unfit and present <= unfit.keys():
            raise RunError(f"{name_first(unfit)} No other worker is left.")
        problems = {worker: setback.problem for worker, setback in resting.items()} | unfit
        if present <= problems.keys():  # One that has failed is better than none.
            problems = unfit
        for worker in sorted(problems.keys() - self._named):
            self._named.add(worker)
            self._warn(f"Worker {worker} {problems[worker]}. The others take its work.")
        return set(problems)

    def excuse(self, setback: Setback) -> bool:
        """Rest a worker if it may be to blame, and tell whether the task gets another try."""
        resting = self._resting()
        if setback.is_unfit and setback.worker not in resting:
            if self.admission is None or self.admission.find_problem():
                # The client sees the same. The files have changed, and the job will say so.
                self.admission = None
                return True
        elif not setback.is_unfit:
            fit = self.known.present - self.known.unfit().keys()
            # If more than half of them fail, the fault is the store's.
            if 2 * len({*resting, setback.worker}) > len(fit | {setback.worker}):
                return False
        self._setbacks[setback.worker] = setback, time.monotonic() + _REST_SECONDS
        return True
