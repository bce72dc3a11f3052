"""Feed tasks to a cluster a few at a time, so that no graph grows with the image.

`distributed.as_completed` cannot wait briefly and then go on, which noticing a dead cluster needs.
"""

from __future__ import annotations

import asyncio
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, TypeVar

from crfdask.errors import RunError
from crfdask.jobs.cluster.calls import Packed, crfdask_task
from crfdask.jobs.cluster.manager import Cluster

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


def run_each(
    cluster: Cluster, function: Callable[[_Item], Any], items: Iterable[_Item]
) -> Iterator[tuple[_Item, Any]]:
    """Call a function on the cluster for each item, and yield items and results as they come.

    An exception in a task is raised here. `KilledWorkers` is yielded in place of a result.
    """
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    losses = (KilledWorker, CommClosedError, CancelledError, asyncio.CancelledError)
    client, packed, waiting = cluster.client, Packed.of(function), iter(items)
    loop: Any = client.loop
    running: dict[Future, tuple[_Item, int]] = {}
    finished: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()

    async def collect(future: Future) -> None:
        try:
            finished.put((future, await future))
        except BaseException as error:
            finished.put((future, error))

    def submit(batch: list[_Item], attempt: int) -> None:
        try:
            futures = client.map(crfdask_task, [packed] * len(batch), batch, pure=False)
        except Exception as error:
            raise RunError("The connection to the scheduler was lost.") from error
        for future, item in zip(futures, batch, strict=True):
            running[future] = item, attempt
            # Fetching on the client's own loop leaves this thread free to notice a dead cluster.
            loop.add_callback(collect, future)

    try:
        while True:
            cluster.check()
            room = _TASKS_PER_SLOT * max(cluster.slots, 1) + 1 - len(running)
            # The scheduler takes many tasks at once far more cheaply than one by one.
            if room > cluster.slots // 2 and (batch := list(itertools.islice(waiting, room))):
                submit(batch, 1)
            if not running:
                return
            try:
                future, result = finished.get(timeout=0.25)
            except queue.Empty:
                continue
            item, attempt = running.pop(future)
            future.release()
            is_lost = isinstance(result, losses)
            if isinstance(result, OSError):  # From the task, or from fetching its result?
                cluster.check(at_once=True)
            if is_lost and attempt < _MOST_ROUNDS:
                submit([item], attempt + 1)
            elif isinstance(result, KilledWorker):
                yield (
                    item,
                    KilledWorkers("Each worker that tried it died, perhaps for lack of memory."),
                )
            elif is_lost:
                raise RunError("The scheduler was lost, or it cancelled the run's tasks.")
            elif isinstance(result, BaseException):
                raise _explained(result)
            else:
                yield item, result
    finally:
        for future in running:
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
