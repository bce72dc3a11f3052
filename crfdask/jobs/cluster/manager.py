"""The cluster of a run: start or join it, check its workers, and notice when it is gone."""

from __future__ import annotations

import contextlib
import json
import re
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import dask.system

from crfdask.errors import InputError, RunError
from crfdask.formats.location import redact
from crfdask.formats.text import read_text
from crfdask.jobs.cluster.admission import Admission
from crfdask.jobs.cluster.fit_workers import FitWorkers
from crfdask.jobs.cluster.known_workers import KnownWorkers, problem_in, refuse
from crfdask.jobs.cluster.local import LOOPBACK, LocalCluster, has_dashboard
from crfdask.jobs.cluster.queues import DEFAULT_MEMORY, QueueCluster
from crfdask.jobs.cluster.spec import QUEUES, Capacity, ClusterSpec, is_address
from crfdask.jobs.cluster.worker_calls import Packed, call_aside, one_blas_thread
from crfdask.jobs.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

_LEAST_DEFAULT_MEMORY = 2**30
_CLIENT_BYTES = 400 * 2**20
_CONNECT_SECONDS = 15
_SILENCE_SECONDS = 120
_CHECK_SECONDS = 0.5
_PATIENCE_SECONDS = 10


class Stopped(BaseException):
    """Ends the threads of a batch once its main thread has been interrupted, or it is cancelled."""


def planned_size(spec: ClusterSpec) -> tuple[int, Capacity]:
    """Return the number of workers that a cluster of ours would have, and the capacity of each."""
    if spec.type in QUEUES:
        return spec.jobs * spec.cores, Capacity(spec.memory_bytes or DEFAULT_MEMORY)
    from distributed.system import MEMORY_LIMIT  # Unlike psutil, it knows a container's limit.

    available = max(MEMORY_LIMIT - _CLIENT_BYTES, 0)
    affordable = max(available // (spec.memory_bytes or _LEAST_DEFAULT_MEMORY), 1)
    workers = spec.workers or min(dask.system.CPU_COUNT, affordable)
    share = available // workers
    return workers, Capacity(min(spec.memory_bytes or share, share))


class Cluster(contextlib.AbstractContextManager["Cluster"]):
    """Starts when a job first has work for it. Many jobs may share it from their own threads.

    Attributes
    ----------
    slots : int
        How many tiles it can restore at once, as last seen.
    """

    client: Client

    def __init__(self, spec: ClusterSpec, progress: Progress, client: Client | None = None) -> None:
        self.spec, self.slots = spec, 0
        self.is_own = client is None and spec.scheduler is None
        self.is_local = self.is_own and spec.type not in QUEUES
        self._progress, self._given = progress, client
        self._stack, self._mutex = contextlib.ExitStack(), threading.RLock()
        self._own: LocalCluster | QueueCluster | None = None
        self._known: KnownWorkers | None = None
        self._job = threading.local()
        self._started = False
        self.failure: BaseException | None = None
        self._checked = self._had_workers = 0.0
        self._said_waiting = False

    def __exit__(self, *exception: object) -> None:
        self.stop()
        with self._mutex, contextlib.suppress(OSError):  # A lost scheduler cannot say goodbye.
            self._stack.close()

    def stop(self) -> None:
        """Make every job that waits on the cluster give up."""
        self.failure = Stopped()

    def _raise_if_over(self) -> None:
        if self._progress.cancel is not None and self._progress.cancel.is_set():
            self.stop()
        if self.failure is not None:
            raise self.failure

    def start(self, in_process: bool = False, most_workers: int | None = None) -> None:
        """Start or join the cluster, and wait for its first worker. Safe to repeat.

        A small job runs `in_process`, and more than `most_workers` would have nothing to do.
        """
        with self._mutex:
            self._raise_if_over()
            if self._started:
                return
            try:
                self._connect(in_process, most_workers)
                self._wait_for_workers()
            except (InputError, RunError) as error:
                self.failure = error
                raise
            self._started = True

    def look(self) -> None:
        """Join an existing cluster and count its workers, without giving it any work."""
        self.client = self._new_client()
        self._had_workers = time.monotonic()
        self._count_workers()

    def _connect(self, in_process: bool, most_workers: int | None) -> None:
        self._stack.enter_context(one_blas_thread())
        if self.is_local:
            workers, capacity = planned_size(self.spec)
            workers = min(workers, most_workers or workers)
            self._own = LocalCluster(self._stack, workers, capacity.memory, in_process)
        elif self.is_own:
            self._own = QueueCluster(self._stack, self.spec, self._progress)
            self._progress.say(f"Submitted {self.spec.jobs} {self.spec.type} job(s).")
        self.client = self._given or self._new_client()
        self._known = None if self.is_local else KnownWorkers(self.client)
        if self._own.has_dashboard if self._own else _serves_dashboard(self.client):
            link = (self._own.cluster if self._own else self.client).dashboard_link
            if self._own:  # Dask names the scheduler's host, and ours listen on loopback.
                link = re.sub(r"(?<=//)[^/]+(?=:\d+/)", LOOPBACK, link, count=1)
            self._progress.say(f"Dashboard: {link}")

    def _new_client(self) -> Client:
        from distributed import Client

        if self._own is not None:
            client = Client(self._own.cluster, set_as_default=False)
        else:
            address = _scheduler_address(str(self.spec.scheduler))
            try:
                client = Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"Cannot reach a scheduler at {redact(address)}: {redact(str(error))}. "
                    "Check the address, and for tls:// the certificates in Dask's configuration."
                ) from None
        self._stack.callback(_close, client)
        return client

    def _wait_for_workers(self) -> None:
        # A cluster that scales on demand starts no worker until it has a task.
        demand = None if self.is_own else self.client.submit(int, pure=False)
        self._had_workers = time.monotonic()
        while not self.slots:
            self.check(at_once=True)
            time.sleep(0 if self.slots else 0.05 if self.is_local else _CHECK_SECONDS)
        if self._known is not None:
            self._known.check()
        del demand

    def check(self, at_once: bool = False) -> None:
        """Replace dead workers, and raise an error if the run cannot go on."""
        self._raise_if_over()
        with self._mutex:
            if (now := time.monotonic()) - self._checked < _CHECK_SECONDS and not at_once:
                return
            self._checked = now
            try:
                self._count_workers()
                if self._own is not None:
                    self._own.tend()
            except RunError as error:
                self.failure = error
                raise

    def _count_workers(self) -> None:
        try:
            if self.client.status != "running":
                raise ConnectionError
            threads = self.client.sync(
                self.client.scheduler.ncores, callback_timeout=_SILENCE_SECONDS
            )
        except (OSError, AttributeError):
            raise RunError("The connection to the scheduler was lost.") from None
        self.slots = sum(threads.values())
        if self._known is not None:
            # The workers of a queue retire all the time.
            for worker in () if self.is_own else sorted(self._known.present - threads.keys()):
                self._progress.say(f"Worker {worker} has left.")
            self._known.update(threads)
        if self.slots:
            self._had_workers, self._said_waiting = time.monotonic(), False
        waited = time.monotonic() - self._had_workers
        if waited > self.spec.wait_seconds:
            raise RunError(f"The cluster has had no workers for {waited:.0f} s. Start some.")
        if waited > _PATIENCE_SECONDS and not self._said_waiting:
            self._said_waiting = True
            self._progress.say("Waiting for workers.")

    @property
    def size(self) -> int:
        """How many tiles it will restore at once, when all the workers asked for have come."""
        return planned_size(self.spec)[0] if self.is_own else self.slots

    def capacity(self) -> Capacity:
        """Return the capacity of the worker with the least memory for each thread."""
        if self.is_own:
            return planned_size(self.spec)[1]
        workers = self.client.sync(self.client.scheduler.identity)["workers"].values()
        # A worker with no limit says nothing about its machine.
        unlimited = self.spec.memory_bytes or 2**50
        capacities = [
            Capacity(min(worker["memory_limit"] or unlimited, unlimited), worker["nthreads"])
            for worker in workers
        ]
        fallback = Capacity(self.spec.memory_bytes or DEFAULT_MEMORY)
        return min(capacities, key=lambda c: c.memory / c.threads, default=fallback)

    def check_workers(self, find_problem: Callable[[], str | None], remedy: str) -> None:
        """Ask each worker on another machine for a problem, and raise an error if any has one.

        A worker that joins later asks itself, before its first task from this thread's job.
        """
        if self._known is None:
            return
        admission = Admission(find_problem)
        self._job.fit_workers = FitWorkers(self._known, self._progress.warn, admission)
        self.check(at_once=True)
        self._known.wait_for_answers()
        fit = sorted(self._known.present - self._known.unfit().keys())
        answers = self.client.run(call_aside, Packed.of(admission), workers=fit, on_error="return")
        refuse({worker: problem_in(answer) for worker, answer in answers.items()}, remedy)

    def fit_workers(self) -> FitWorkers | None:
        """Return the workers of this thread's job. Local workers are all alike, and need none."""
        if self._known is None:
            return None
        return getattr(self._job, "fit_workers", None) or FitWorkers(
            self._known, self._progress.warn
        )


def _close(client: Client) -> None:
    # A client that was reconnecting raises whatever stopped it, which must not hide the run's end.
    with contextlib.suppress(Exception):
        client.close(timeout=5)


def _serves_dashboard(client: Client) -> bool:
    return has_dashboard() and "dashboard" in client.scheduler_info().get("services", {})


def _scheduler_address(text: str) -> str:
    """Return the address that is given, or the one in a scheduler file."""
    if is_address(text):
        return text
    try:
        return str(json.loads(read_text(text, "scheduler file"))["address"])
    except InputError as error:
        raise InputError(f"{error} An address looks like tcp://host:8786.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{text} holds no address. Write it with: dask scheduler --scheduler-file FILE"
        ) from None
