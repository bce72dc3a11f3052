"""Ask a batch queue what became of a job, and find its log."""

import re
import subprocess
from pathlib import Path

from crfdask.formats.location import redact

# By queue: the command that tells of a job, and what it prints of one that has ended.
_QUESTIONS = {
    "slurm": (
        ("squeue", "--noheader", "--format=%T", "--jobs"),
        r"\A\s*\Z|Invalid job id|COMPLETED|FAIL|CANCELLED|TIMEOUT|OUT_OF_MEMORY",
    ),
    "pbs": (("qstat", "-f"), r"Unknown Job|Job has finished|job_state = [CF]\b"),
    "sge": (("qstat", "-j"), r"jobs do not exist"),
    "lsf": (("bjobs", "-noheader", "-o", "stat"), r"is not found|\b(EXIT|DONE)\b"),
}
_LOG_BYTES, _LOG_LINES = 4096, 15


def has_ended(queue: str, job: str) -> bool:
    """Tell whether a job is surely over. A queue that does not answer says nothing."""
    command, ended = _QUESTIONS[queue]
    try:
        answer = subprocess.run([*command, job], capture_output=True, errors="replace", timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return False
    words = answer.stdout + answer.stderr
    return bool(re.search(ended, words)) and bool(words.strip() or not answer.returncode)


def end_of_log(job: str, folder: str | None) -> str:
    """Quote the last lines that a job wrote, or say how to get them."""
    number, quotes = re.escape(job.partition(".")[0]), []
    name = re.compile(rf"(slurm|crfdask)[-.][oe]?{number}(\.out|\.err)?|{number}\..*\.(OU|ER)")
    for path in sorted(Path(folder or ".").glob("*")):
        if name.fullmatch(path.name) and path.is_file() and (size := path.stat().st_size):
            with path.open("rb") as log:
                log.seek(max(size - _LOG_BYTES, 0))
                lines = log.read().decode(errors="replace").splitlines()[-_LOG_LINES:]
            quotes.append("\n    ".join([f"{path} ends:", *map(redact, lines)]))
    return "\n".join(quotes) or "It left no log here. Set log_directory to a shared folder."
