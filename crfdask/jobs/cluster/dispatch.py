"""Feed tasks to a cluster a few at a time, so that no graph grows with the image.

`distributed.as_completed` cannot wait briefly and then go on, which noticing a dead cluster needs.
"""

from __future__ import annotations

import asyncio
import itertools
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from crfdask.errors import RunError
from crfdask.jobs.cluster.admission import Guarded, Setback
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.cluster.worker_calls import Packed, crfdask_task

if TYPE_CHECKING:
    from distributed import Future

_Item = TypeVar("_Item")
_TASKS_PER_SLOT = 2
# Dask gives a task up after four dead workers. Pre-emption can be that unlucky; a tile that kills
# this many times over is the cause.
_MOST_ROUNDS = 3
# A task takes more tiles as the cluster grows, so the scheduler's load stays that of this many.
_SLOTS_PER_TILE_IN_TASK = 64
_LEAST_TASKS_PER_SLOT = 4
_RESCUE_SECONDS = 1


class KilledWorkers(RunError):
    """A task killed every worker that tried it."""


def in_runs(indices: Iterable[int], count: int, cluster: Cluster) -> Iterator[list[int]]:
    """Group blocks into tasks: one each, except on a large cluster with much work left."""
    remaining = iter(indices)
    while True:
        slots = max(cluster.slots, 1)
        size = min(slots // _SLOTS_PER_TILE_IN_TASK, count // (_LEAST_TASKS_PER_SLOT * slots))
        if not (run := list(itertools.islice(remaining, max(size, 1)))):
            return
        count -= len(run)
        yield run


class _Task(NamedTuple):
    item: Any
    losses: int = 0
    failures: int = 0
    workers: frozenset[str] | None = None
    """Where it may run, if not anywhere."""


class _Flight:
    """The tasks that the scheduler holds for one function."""

    def __init__(
        self,
        cluster: Cluster,
        function: Callable[[Any], Any],
        find_fault: Callable[[Any], str | None] | None,
    ) -> None:
        self.running: dict[Future, _Task] = {}
        self.finished: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
        self._cluster, self._client, self._fit = cluster, cluster.client, cluster.fit_workers()
        self._function, self._find_fault = function, find_fault
        self._rescued = time.monotonic()
        self._pack()

    def _pack(self) -> None:
        fit_workers, function = self._fit, self._function
        self._admission = fit_workers.admission if fit_workers else None
        guarded = Guarded(function, self._admission, self._find_fault) if fit_workers else function
        self._packed = Packed.of(guarded)

    async def _collect(self, future: Future) -> None:
        try:
            self.finished.put((future, await future))
        except BaseException as error:
            self.finished.put((future, error))

    def submit(self, tasks: list[_Task]) -> None:
        # Naming workers costs the scheduler time, so it is done only while some are barred.
        barred = self._fit and self._fit.barred()
        workers = self._fit.known.present - barred if self._fit and barred else None
        columns = [self._packed] * len(tasks), [task.item for task in tasks]
        try:
            futures = self._client.map(
                crfdask_task, *columns, pure=False, workers=workers and sorted(workers)
            )
        except Exception as error:
            raise RunError("The connection to the scheduler was lost.") from error
        loop: Any = self._client.loop
        for future, task in zip(futures, tasks, strict=True):
            self.running[future] = task._replace(workers=workers)
            # Fetching on the client's own loop leaves this thread free to notice a dead cluster.
            loop.add_callback(self._collect, future)

    def take(self, future: Future) -> _Task:
        future.release()
        return self.running.pop(future)

    def rescue(self) -> None:
        """Submit again the tasks that a barred worker holds, or that have no worker left."""
        if self._fit is None or time.monotonic() - self._rescued < _RESCUE_SECONDS:
            return
        self._rescued, held = time.monotonic(), set[str]()
        if barred := self._fit.barred():
            held.update(*self._client.processing(sorted(barred)).values())
        if unfit := self._fit.known.unfit():  # Their results may be out of reach.
            held.update(*self._client.has_what(sorted(unfit)).values())
        usable = self._fit.known.present - barred
        if stuck := [
            future
            for future, task in self.running.items()
            if future.key in held or (task.workers and task.workers.isdisjoint(usable))
        ]:
            self.submit([self.take(future) for future in stuck])

    def try_elsewhere(self, task: _Task, result: Any) -> bool:
        """Submit a task again if its worker may be why it failed, and tell whether it was."""
        if self._fit is None or not isinstance(result, Setback | Exception):
            return False
        self._cluster.check(at_once=True)
        if isinstance(result, Setback):
            task = task._replace(failures=task.failures + (not result.is_unfit))
            if task.failures >= _MOST_ROUNDS or not self._fit.excuse(result):
                return False
            if self._admission is not self._fit.admission:
                self._pack()
        else:  # A worker with another crfdask cannot say who it is.
            self._fit.known.wait_for_answers()
            unfit = self._fit.known.unfit()
            if not unfit or (task.workers and task.workers.isdisjoint(unfit)):
                return False
        self.submit([task])
        return True


def run_each(
    cluster: Cluster,
    function: Callable[[_Item], Any],
    items: Iterable[_Item],
    find_fault: Callable[[Any], str | None] | None = None,
) -> Iterator[tuple[_Item, Any]]:
    """Call a function on the cluster for each item, and yield items and results as they come.

    An exception in a task is raised here. `KilledWorkers` is yielded in place of a result.
    After an I/O error, or a result in which `find_fault` finds one, another machine tries first.
    """
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    losses = (KilledWorker, CommClosedError, CancelledError, asyncio.CancelledError)
    flight, waiting = _Flight(cluster, function, find_fault), map(_Task, items)
    try:
        while True:
            cluster.check()
            flight.rescue()
            room = _TASKS_PER_SLOT * max(cluster.slots, 1) + 1 - len(flight.running)
            # The scheduler takes many tasks at once far more cheaply than one by one.
            if room > cluster.slots // 2 and (batch := list(itertools.islice(waiting, room))):
                flight.submit(batch)
            if not flight.running:
                return
            try:
                future, result = flight.finished.get(timeout=0.25)
            except queue.Empty:
                continue
            if future not in flight.running:  # It was rescued.
                continue
            task, is_lost = flight.take(future), isinstance(result, losses)
            if isinstance(result, OSError):  # From the task, or from fetching its result?
                cluster.check(at_once=True)
            if not is_lost and flight.try_elsewhere(task, result):
                continue
            result = result.result if isinstance(result, Setback) else result
            if is_lost and task.losses + 1 < _MOST_ROUNDS:
                flight.submit([task._replace(losses=task.losses + 1)])
            elif isinstance(result, KilledWorker):
                yield (
                    task.item,
                    KilledWorkers("Each worker that tried it died, perhaps for lack of memory."),
                )
            elif is_lost:
                raise RunError("The scheduler was lost, or it cancelled the run's tasks.")
            elif isinstance(result, BaseException):
                raise _explained(result)
            else:
                yield task.item, result
    finally:
        for future in flight.running:
            future.release()


def _explained(error: BaseException) -> BaseException:
    if isinstance(error, ImportError):
        return RunError(f"A worker that joined the run cannot run crfdask ({error}).")
    if isinstance(error, MemoryError):
        return RunError("A worker ran out of memory. Give each more, or use fewer workers.")
    return error


def run_once(cluster: Cluster, function: Callable[[Any], Any], argument: Any, what: str) -> Any:
    """Call a function on a worker, and return its result. ``what`` names it in an error."""
    ((_, result),) = run_each(cluster, function, [argument])
    if isinstance(result, KilledWorkers):
        raise RunError(f"Could not {what}. {result}")
    return result
