"""One job of a batch queue: how it is submitted and cancelled, what became of it, and its log."""

import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import Any

from crfdask.formats.location import redact

# By queue: the command that tells of a job, and what it prints of one that will run no more.
_QUESTIONS = {
    "slurm": (
        ("squeue", "--noheader", "--format=%T", "--jobs"),
        r"Invalid job id|COMPLETED|FAIL|CANCELLED|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED",
    ),
    "pbs": (("qstat", "-f"), r"Unknown Job|Job has finished|job_state = [CF]\b"),
    # SGE keeps a job that it could not start, in the state Eqw, until someone deletes it.
    "sge": (("qstat", "-j"), r"jobs do not exist|^error reason\b|Job is in error state"),
    "lsf": (("bjobs", "-noheader", "-o", "stat"), r"is not found|\b(EXIT|DONE)\b"),
}
_LOG_BYTES, _LOG_LINES = 4096, 15


def job_class(base: type[Any]) -> type[Any]:
    """Return one of dask-jobqueue's job classes with its faults mended."""
    from distributed.core import Status

    class Job(base):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self.job_header: str = _quote_logs(self.job_header, str(self.log_directory))
            # dask-jobqueue's own redirection throws away what bsub says of a refusal.
            if getattr(self, "use_stdin", False):
                redirected = f'{self.submit_command} < "$0"'
                self.submit_command: str = shlex.join(["sh", "-c", redirected])
                self.use_stdin = False
            if filters := [f"-u{name}" for name in os.environ if name.startswith("SCANCEL_")]:
                self.cancel_command: str = f"{shlex.join(['env', *filters])} {self.cancel_command}"

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # Or Dask could not close the cluster.

    return Job


def _quote_logs(header: str, folder: str) -> str:
    if " " not in folder or '"' in folder:
        return header
    return re.sub(rf"(?m)^(#\S+ -[eo] )({re.escape(folder)}/.*)$", r'\1"\2"', header)


def refusal_in(error: Exception) -> str:
    """Return what the submitting command said, without dask-jobqueue's words around it."""
    said = re.split(r"(?m)^(?:stdout|stderr|.* output is):$", str(error))
    return redact(" ".join(" ".join(said[1:] or said).split())) or "It gave no reason."


def why_ended(queue: str, job: str) -> str | None:
    """Return the queue's words on a job that is surely over. No answer proves nothing."""
    command, ended = _QUESTIONS[queue]
    # A user's SQUEUE_PARTITION and the like filter even a job that is asked for by its id.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            [*command, job], capture_output=True, errors="replace", timeout=20, env=environment
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    lines = f"{answer.stdout}\n{answer.stderr}".strip().splitlines()
    if queue == "slurm" and not lines and not answer.returncode:
        return "no longer listed"
    found = (line for line in lines if re.search(ended, line))
    return next((redact(" ".join(line.split())).rstrip(":") for line in found), None)


def end_of_log(job: str, folder: str | None) -> str:
    """Quote the last lines that a job wrote, or say how to get them."""
    number, quotes = re.escape(job.partition(".")[0]), []
    name = re.compile(rf".+-{number}\.(out|err)|.+\.[oe]{number}|{number}\..*\.(OU|ER)")
    for path in sorted(Path(folder or ".").glob("*")):
        if name.fullmatch(path.name) and path.is_file() and (size := path.stat().st_size):
            with path.open("rb") as log:
                log.seek(max(size - _LOG_BYTES, 0))
                lines = log.read().decode(errors="replace").splitlines()[-_LOG_LINES:]
            quotes.append("\n    ".join([f"{path} ends:", *map(redact, lines)]))
    none = f"It left no log in {folder or 'this folder'}. Set log_directory to a shared folder."
    return "\n".join(quotes) or none
