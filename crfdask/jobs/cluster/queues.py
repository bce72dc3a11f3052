"""Workers from Slurm, PBS, SGE or LSF, through dask-jobqueue."""

import contextlib
import itertools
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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from crfdask.errors import InputError, RunError
from crfdask.jobs.cluster.local import LOOPBACK, WORKER_ENVIRONMENT, has_dashboard
from crfdask.jobs.cluster.queue_jobs import end_of_log, job_class, refusal_in, why_ended
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.progress import Progress
from crfdask.stored import Json

DEFAULT_MEMORY = 2 * 2**30
_SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}
_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")
# These go into a job script unquoted, so they may hold nothing that a shell would act on.
_PLAIN_WORD = re.compile(r"[\w@%+=:,./-]+")
# A nanny restarts a crashed worker within this time, and then its job has not ended.
_GRACE_SECONDS = 10
# A queue that refused a job is left alone for this long.
_PAUSE_SECONDS = 30
# A bad job mostly dies at once, and sites ask not to be polled often, so the pauses double.
_FIRST_QUESTION_SECONDS, _MOST_QUESTION_SECONDS = 5, 120
# Successors for each job while none connects: enough to get past a bad node, and no flood.
_RETRIES = 2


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
        is_quoted = name == "log_directory"
        if value is not None and not _PLAIN_WORD.fullmatch(
            value.replace(" ", "") if is_quoted else value
        ):
            spaces = ", spaces" if is_quoted else ""
            raise InputError(
                f"{name} goes into a job script, so it may hold only letters, digits{spaces} and "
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


@dataclass
class _Submitted:
    """A job in the queue. Times are seconds of the monotonic clock."""

    id: str
    logs: str | None
    asked_at: float
    patience: float
    seen_at: float | None = None
    ending: str | None = None


class QueueCluster:
    """A scheduler in this process, and batch jobs that are replaced when they end."""

    def __init__(self, stack: contextlib.ExitStack, spec: ClusterSpec, progress: Progress) -> None:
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
        options["job_cls"] = job_class(options.get("job_cls") or make.job_cls)
        options.setdefault("name", "crfdask")
        try:
            self.cluster = make(silence_logs=logging.CRITICAL, **options)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise InputError(f"Cannot set up the {spec.type} cluster: {error}") from None
        stack.callback(self.cluster.close)
        self._size, self._type, self._progress = spec.jobs, str(spec.type), progress
        self._jobs: dict[str, _Submitted] = {}
        # Some seconds after a worker is lost, Dask cancels the job of that name. Its own `scale`
        # would give the same name to the successor, which may then still be in the queue.
        self._names = (f"{self.cluster.name}-{number}" for number in itertools.count())
        self._has_connected, self._failures = False, 0
        self._refused_at, self._refusal = -math.inf, ""
        self._asking = threading.Thread()
        self._submit()

    @property
    def _wanted(self) -> int:
        """How many jobs to keep. Once the retries are spent, a job that fails leaves a gap."""
        return self._size - max(self._failures - _RETRIES * self._size, 0)

    def _submit(self) -> None:
        """Cancel the jobs that were given up, and submit those that are lacking."""
        (template,) = self.cluster.new_worker_spec().values()
        new = list(itertools.islice(self._names, max(self._wanted - len(self._jobs), 0)))
        self.cluster.worker_spec = dict.fromkeys([*self._jobs, *new], template)
        try:
            self.cluster.sync(self._settle)
        except (RuntimeError, ValueError, OSError) as error:
            reason = refusal_in(error)
            raise InputError(f"The {self._type} queue refused the job: {reason}") from None
        finally:
            now = time.monotonic()
            for name in new:
                if (job := self.cluster.workers.get(name)) and job.job_id:
                    self._jobs[name] = _Submitted(
                        job.job_id, job.log_directory, now, _FIRST_QUESTION_SECONDS
                    )

    async def _settle(self) -> None:
        await self.cluster

    def tend(self) -> None:
        """Replace each job that has ended, whether or not its workers ever connected."""
        now, before = time.monotonic(), len(self._jobs)
        self._drop_departed(now)
        if not self._asking.is_alive():
            self._drop_failed()
            self._ask_about_unseen(now)
        is_short = len(self._jobs) < self._wanted and now - self._refused_at > _PAUSE_SECONDS
        if is_short or len(self._jobs) < before:
            try:
                self._submit()
            except InputError as error:  # A busy queue is no reason to stop the other jobs.
                if str(error) != self._refusal:
                    self._progress.warn(f"{error} (Trying again every {_PAUSE_SECONDS} s.)")
                self._refused_at, self._refusal = now, str(error)

    def _drop_departed(self, now: float) -> None:
        """Give up the jobs whose workers have all retired, died or been pre-empted."""
        present = {str(worker.name) for worker in list(self.cluster.scheduler.workers.values())}
        present |= {name.rpartition("-")[0] for name in present}
        for name, job in list(self._jobs.items()):
            is_overdue = job.seen_at is not None and now - job.seen_at > _GRACE_SECONDS
            if name in present:
                if job.seen_at is None:
                    self._has_connected, self._failures = True, 0
                job.seen_at = now
            elif is_overdue or name not in self.cluster.workers:
                del self._jobs[name]
                self._progress.say(f"The workers of job {job.id} have left. Replacing it.")

    def _ask_about_unseen(self, now: float) -> None:
        """A job that dies before its worker connects is known only to the queue."""
        unseen = [job for job in self._jobs.values() if job.seen_at is None]
        if due := [job for job in unseen if now - job.asked_at > job.patience]:
            # A busy queue takes many seconds to answer, and the workers need tasks meanwhile.
            self._asking = threading.Thread(target=self._ask, args=(due, now), daemon=True)
            self._asking.start()

    def _ask(self, jobs: list[_Submitted], now: float) -> None:
        for job in jobs:
            job.ending = why_ended(self._type, job.id)
            job.asked_at, job.patience = now, min(2 * job.patience, _MOST_QUESTION_SECONDS)

    def _drop_failed(self) -> None:
        """Give up the jobs that ended unseen, and the run if there is no hope for others."""
        names = [name for name, job in self._jobs.items() if job.ending and job.seen_at is None]
        if not names:
            return
        failed = [self._jobs.pop(name) for name in names]
        self._failures += len(failed)
        first = failed[0]
        evidence = f"Job {first.id} ({first.ending}): {end_of_log(first.id, first.logs)}"
        if not self._jobs and (self._wanted <= 0 or not self._has_connected):
            raise RunError(
                f"Every {'new ' if self._has_connected else ''}{self._type} job ended before its "
                "worker connected. Check the prologue, and that the nodes can reach this machine. "
                f"{evidence}\n"
            )
        successors = min(max(self._wanted - len(self._jobs), 0), len(failed))
        rest = "" if successors == len(failed) else ", and no more until one connects"
        self._progress.warn(
            f"{len(failed)} {self._type} job(s) ended before a worker connected. "
            f"Replacing {successors}{rest}. {evidence}"
        )
