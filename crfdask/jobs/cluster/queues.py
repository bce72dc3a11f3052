"""Workers from Slurm, PBS, SGE or LSF, through dask-jobqueue."""

import contextlib
import logging
import math
import re
import shlex
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask

from crfdask.errors import InputError, RunError
from crfdask.jobs.cluster.local import LOOPBACK, WORKER_ENVIRONMENT, has_dashboard
from crfdask.jobs.cluster.queue_jobs import end_of_log, has_ended
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.stored import Json

DEFAULT_MEMORY = 2 * 2**30
_SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}
_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")
# These go into a job script unquoted, so they may hold nothing that a shell would act on.
_PLAIN_WORD = re.compile(r"[\w@%+=:,./-]+")
# A nanny restarts a crashed worker within this time, and then its job has not ended.
_GRACE_SECONDS = 10
_PAUSE_SECONDS = 30
_FIRST_QUESTION_SECONDS, _MOST_QUESTION_SECONDS = 5, 120


def walltime_seconds(text: str) -> int:
    """Read ``HH:MM:SS`` or ``D-HH:MM:SS``. Shorter forms differ from one queue to the next."""
    match = _WALLTIME.fullmatch(text.strip())
    days, hours, minutes, seconds = (int(p or 0) for p in match.groups()) if match else (0,) * 4
    total = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if total < 60:
        raise InputError(
            f'walltime must be "HH:MM:SS" or "D-HH:MM:SS", and a minute or more, not {text!r}.'
        )
    return total


def job_options(spec: ClusterSpec) -> Json:
    """Return the arguments of a dask-jobqueue job: one single-threaded worker for each core."""
    for name in ("queue", "account", "interface", "host", "log_directory"):
        value = getattr(spec, name)
        if value is not None and not _PLAIN_WORD.fullmatch(value):
            raise InputError(
                f"{name} goes into a job script, so it may hold only letters, digits and "
                f"@%+=:,./_- but it is {value!r}."
            )
    if any("\n" in directive for directive in spec.directives):
        raise InputError("Each of the directives must be one line.")
    seconds = walltime_seconds(spec.walltime)
    minutes = math.ceil(seconds / 60)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    # Workers retire early enough to cover their own start, and not all at the same moment.
    margin = min(max(seconds // 10, 30), 300)
    lifetime = ["--lifetime", f"{seconds - margin}s", "--lifetime-stagger", f"{margin // 5}s"]
    options = {
        "cores": spec.cores,
        "processes": spec.cores,
        "memory": f"{(spec.memory_bytes or DEFAULT_MEMORY) * spec.cores}B",
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}" if spec.type == "lsf" else clock,
        "queue": spec.queue,
        "account" if spec.type in ("slurm", "pbs") else "project": spec.account,
        "interface": spec.interface,
        "log_directory": spec.log_directory,
        "job_name": "crfdask",
        "python": shlex.quote(sys.executable),
        "job_extra_directives": list(spec.directives) or None,
        "job_script_prologue": [
            *(f"export {k}={v}" for k, v in WORKER_ENVIRONMENT.items()),
            *spec.prologue,
        ],
        **spec.options,
    }
    extra = [*lifetime, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    options["worker_extra_args"] = [*extra, *spec.options.get("worker_extra_args", [])]
    return {name: value for name, value in options.items() if value is not None}


@contextlib.contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """Importing dask-jobqueue makes Ctrl-C exit with status 0, and fails in other threads."""
    install = signal.signal
    is_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        if is_main and (handler := signal.getsignal(signal.SIGINT)) is not None:
            stack.callback(install, signal.SIGINT, handler)
        elif "dask_jobqueue" not in sys.modules:
            signal.signal = lambda number, _, /: signal.getsignal(number)  # type: ignore[assignment]
            stack.callback(setattr, signal, "signal", install)
        yield


def cluster_class(spec: ClusterSpec) -> Any:
    """Return dask-jobqueue's class for a queue."""
    try:
        with _keeping_ctrl_c():
            import dask_jobqueue
    except ImportError:
        raise InputError(
            f"A {spec.type} cluster needs dask-jobqueue. Install crfdask with its cluster extra, "
            "or run: pip install dask-jobqueue"
        ) from None
    return getattr(dask_jobqueue, f"{str(spec.type).upper()}Cluster")


def tls_options() -> Json:
    """Return the options that make a queue cluster use TLS, if Dask's configuration asks for it."""
    from distributed.security import Security

    security = Security()
    roles = ("scheduler", "worker", "client")
    files = {role: security.get_tls_config_for_role(role) for role in roles}
    paths = [
        found[key] for found in files.values() for key in ("ca_file", "cert", "key") if found[key]
    ]
    is_scheme = str(dask.config.get("distributed.comm.default-scheme", "")).startswith("tls")
    if not (paths or is_scheme or security.require_encryption):
        return {}
    if lacking := [
        role for role, found in files.items() if not (found["ca_file"] and found["cert"])
    ]:
        raise InputError(
            f"Dask's configuration asks for TLS, but has no certificate for the {lacking[0]}. Set "
            f"distributed.comm.tls.ca-file and distributed.comm.tls.{lacking[0]}.cert."
        )
    if not all(_PLAIN_WORD.fullmatch(path) and Path(path).is_file() for path in paths):
        raise InputError(
            "Each file of distributed.comm.tls must exist, and since it is named in a job script, "
            "its path may hold only letters, digits and @%+=:,./_-"
        )
    return {"security": Security(require_encryption=True), "protocol": "tls://"}


class QueueCluster:
    """A scheduler in this process, and batch jobs that are replaced when they end."""

    def __init__(self, stack: contextlib.ExitStack, spec: ClusterSpec) -> None:
        options, make = job_options(spec), cluster_class(spec)
        command = _SUBMIT_COMMANDS[str(spec.type)]
        if "submit_command" not in options and shutil.which(command) is None:
            raise InputError(
                f"{command} was not found, so this machine cannot submit {spec.type} jobs. "
                "Run on a login node, or pass --workers N to run here."
            )
        options |= {} if options.get("security") else tls_options()
        self.has_dashboard = has_dashboard()
        scheduler = {"dashboard_address": f"{LOOPBACK}:0", "dashboard": self.has_dashboard}
        scheduler |= {"host": spec.host} if spec.host else {}
        options["scheduler_options"] = scheduler | options.get("scheduler_options", {})
        try:
            self.cluster = make(silence_logs=logging.CRITICAL, **options)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"Cannot set up the {spec.type} cluster: {error}") from None
        stack.callback(self.cluster.close)
        self._jobs, self._type = spec.jobs, spec.type
        self._last_seen: dict[str, float] = {}
        self._refused_at, self._logs = -math.inf, options.get("log_directory")
        self._asked_at, self._patience = time.monotonic(), _FIRST_QUESTION_SECONDS
        self._submit()

    def _submit(self) -> None:
        self.cluster.scale(jobs=self._jobs)
        try:
            # `scale` submits in the background, where a refusal would go unseen.
            self.cluster.sync(self._settle)
        except RuntimeError as error:
            reason = str(error).rpartition("stderr:")[2].strip()
            raise InputError(f"The {self._type} queue refused the job: {reason}") from None

    async def _settle(self) -> None:
        from distributed.core import Status

        try:
            await self.cluster
            for job in list(self.cluster.workers.values()):
                await job
        finally:
            for job in self.cluster.workers.values():
                if not job.job_id:
                    job.status = Status.failed  # Or Dask could not close the cluster.

    def _check_some_job_lives(self) -> None:
        """A job that dies before its worker connects is known only to the queue."""
        ids = [job.job_id for job in list(self.cluster.workers.values())]
        if ids and all(job and has_ended(str(self._type), job) for job in ids):
            raise RunError(
                f"Every {self._type} job ended before its worker connected. Check the prologue, "
                "and that the nodes can reach this machine. "
                f"Job {ids[0]}: {end_of_log(ids[0], self._logs)}\n"
            )
        self._asked_at = time.monotonic()
        self._patience = min(2 * self._patience, _MOST_QUESTION_SECONDS)

    def tend(self) -> None:
        """Replace each job whose workers have all retired or been pre-empted."""
        now, jobs = time.monotonic(), self.cluster.worker_spec
        present = {str(worker.name) for worker in list(self.cluster.scheduler.workers.values())}
        present |= {name.rpartition("-")[0] for name in present}
        self._last_seen |= dict.fromkeys(present & set(jobs), now)
        if not self._last_seen and now - self._asked_at > self._patience:
            self._check_some_job_lives()
        ended = [name for name, seen in self._last_seen.items() if now - seen > _GRACE_SECONDS]
        if now - self._refused_at > _PAUSE_SECONDS:
            ended += [name for name, job in list(self.cluster.workers.items()) if not job.job_id]
        if not ended:
            return
        for name in ended:
            self._last_seen.pop(name, None)
            jobs.pop(name, None)
        # Some seconds after a worker is lost, Dask cancels the job of that name. It would give
        # the same name to the successor, which may then still be waiting in the queue.
        self.cluster._i += 1
        try:
            # Dask must forget a job before it will submit its successor.
            with contextlib.suppress(RuntimeError):
                self.cluster.sync(self._settle)
            self._submit()
        except InputError:  # A busy or unreachable queue is no reason to stop the other jobs.
            self._refused_at = now
