"""Feed tasks to a cluster a few at a time, so that no graph grows with the image."""

from __future__ import annotations

import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from crfdask.errors import RunError
from crfdask.jobs.cluster import Cluster
from crfdask.jobs.remote import Packed, crfdask_task

_Item = TypeVar("_Item")
_TASKS_PER_SLOT = 2
# Dask gives a task up after four dead workers. Pre-emption can be that unlucky; a tile that kills
# this many times over is the cause.
_MOST_ROUNDS = 3
# A task takes more tiles as the cluster grows, so the scheduler's load stays that of this many.
_SLOTS_PER_TILE_IN_TASK = 128
_LEAST_TASKS_PER_SLOT = 4


class Lethal(RunError):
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

    An exception in a task is raised here. `Lethal` is yielded in place of a result.
    """
    from distributed import KilledWorker

    packed, waiting = Packed.of(function), iter(items)
    executor = cluster.client.get_executor(pure=False)
    running: dict[Future[Any], tuple[_Item, int]] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def submit(item: _Item, attempt: int) -> None:
        try:
            future = executor.submit(crfdask_task, packed, item)
        except Exception as error:
            raise RunError("The connection to the scheduler was lost.") from error
        running[future] = item, attempt
        future.add_done_callback(finished.put)

    try:
        while True:
            cluster.check()
            room = _TASKS_PER_SLOT * max(cluster.slots, 1) + 1 - len(running)
            for item in itertools.islice(waiting, max(room, 0)):
                submit(item, 1)
            if not running:
                return
            try:
                future = finished.get(timeout=0.25)
            except queue.Empty:
                continue
            item, attempt = running.pop(future)
            try:
                result = future.result()
            except (KilledWorker, CancelledError) as error:
                if attempt < _MOST_ROUNDS:
                    submit(item, attempt + 1)
                    continue
                if isinstance(error, CancelledError):
                    raise RunError("The scheduler cancelled the run's tasks.") from None
                result = Lethal("Each worker that tried it died, perhaps for lack of memory.")
            yield item, result
    finally:
        if cluster.client.status == "running" and not cluster.is_own:
            for future in running:
                future.cancel()


def run_once(cluster: Cluster, function: Callable[[Any], Any], argument: Any, what: str) -> Any:
    """Call a function on a worker, and return its result. ``what`` names it in an error."""
    ((_, result),) = run_each(cluster, function, [argument])
    if isinstance(result, Lethal):
        raise RunError(f"Could not {what}. {result}")
    return result
