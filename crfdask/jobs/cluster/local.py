"""A cluster on this machine, which listens on loopback only.

Its workers are plain subprocesses. Dask's nannies would import the user's script again, which
needs a ``__main__`` guard, and would start only after the scheduler's own imports.
"""

import contextlib
import importlib.util
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import dask

from crfdask.errors import RunError
from crfdask.stored import Json

LOOPBACK = "127.0.0.1"
CONFIG = {
    # Python 3.11 can deadlock if garbage is collected while the profiler lists the frames.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    # Tasks return a few numbers, so there is nothing to spill and pausing would free nothing.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
}
WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
_MOST_CRASHES_EACH = 3


def has_dashboard() -> bool:
    """Tell whether Dask can show its dashboard."""
    return importlib.util.find_spec("bokeh") is not None


def _private_options() -> Json:
    from distributed import Security

    # Certificates in the user's configuration are meant for their real cluster.
    security = Security(require_encryption=False)
    return {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "security": security}


def worker_options(scratch: str, memory: int, threads: int) -> Json:
    """Return the arguments of a local `distributed.Worker`."""
    options = {"nthreads": threads, "memory_limit": memory, "local_directory": scratch}
    return {**_private_options(), "protocol": "tcp://", "dashboard": False, **options}


class _Processes:
    """Worker processes, replaced when they die."""

    def __init__(self, count: int, memory: int, scratch: str) -> None:
        self._command = [
            sys.executable,
            "-P",
            "-m",
            "crfdask.jobs.cluster.worker",
            scratch,
            str(memory),
        ]
        self._log = Path(scratch, "workers.log")
        self._address: str | None = None
        self._crashes = 0
        self._running = [self._launch() for _ in range(count)]

    def _launch(self) -> subprocess.Popen[bytes]:
        search_path = os.pathsep.join(folder or str(Path.cwd()) for folder in sys.path)
        with self._log.open("ab") as log:
            # In a session of its own, a worker leaves Ctrl-C to the client.
            return subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                env={**os.environ, **WORKER_ENVIRONMENT, "PYTHONPATH": search_path},
                start_new_session=True,
            )

    def connect(self, address: str) -> None:
        self._address = address
        for process in self._running:
            self._send_address(process)

    def _send_address(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None
        with contextlib.suppress(OSError):  # It is dead already, and `tend` will replace it.
            process.stdin.write(f"{self._address}\n".encode())

    def tend(self) -> None:
        for number, process in enumerate(self._running):
            if (status := process.poll()) is None:
                continue
            self._crashes += status > 0
            if self._crashes > _MOST_CRASHES_EACH * len(self._running):
                lines = self._log.read_text(errors="replace").strip().splitlines() or ["no message"]
                raise RunError(f"The workers keep crashing: {lines[-1]}.")
            _end(process)
            self._running[number] = self._launch()
            self._send_address(self._running[number])

    def close(self) -> None:
        for process in self._running:
            process.kill()
        for process in self._running:
            _end(process)


def _end(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    process.wait()
    process.stdin.close()


class LocalCluster:
    """A scheduler in this process, with worker processes or, for a small job, worker threads."""

    def __init__(
        self, stack: contextlib.ExitStack, workers: int, memory: int, in_process: bool
    ) -> None:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="crfdask-", ignore_cleanup_errors=True)
        )
        self._processes = None if in_process else _Processes(workers, memory, scratch)
        if self._processes is not None:
            stack.callback(self._processes.close)

        from distributed import Scheduler, SpecCluster, Worker

        options = _private_options() | {"protocol": "tcp://", "port": 0}
        options["dashboard"] = self.has_dashboard = not in_process and has_dashboard()
        threads = {"cls": Worker, "options": worker_options(scratch, 0, workers)}
        with dask.config.set({**CONFIG, "temporary-directory": scratch}):
            self.cluster = SpecCluster(
                workers={"threads": threads} if in_process else {},
                scheduler={"cls": Scheduler, "options": options},
                security=options["security"],
                silence_logs=logging.CRITICAL,
            )
        stack.callback(self.cluster.close)
        if self._processes is None:
            # An interrupt must not wait for the tiles in progress.
            stack.callback(
                self.cluster.sync, self.cluster.workers["threads"].close, executor_wait=False
            )
        else:
            stack.callback(self._processes.close)  # First, or the scheduler would wait for them.
            self._processes.connect(self.cluster.scheduler_address)

    def tend(self) -> None:
        """Replace workers that have died."""
        if self._processes is not None:
            self._processes.tend()
