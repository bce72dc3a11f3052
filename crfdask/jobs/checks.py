"""All that can be found wrong with a job before anything is written."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from crfdask.errors import InputError
from crfdask.formats.export import check_export
from crfdask.formats.location import is_remote, redact
from crfdask.jobs.output import Found, Output
from crfdask.jobs.reader import Reader
from crfdask.jobs.record import Record, describe_job, differences
from crfdask.jobs.retries import retried_briefly
from crfdask.jobs.spec import Job


@contextlib.contextmanager
def unreachable_is_bad_input() -> Iterator[None]:
    """Report a file that cannot be reached before a run starts as the user's to mend."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{redact(str(error)).rstrip('.')}. Check the path, and that you may use it."
        ) from None


def check_report_place(path: str, jobs: Sequence[Job]) -> None:
    """Refuse, before hours of work, a report that could not be written after them."""
    if is_remote(path) or not path.lower().endswith((".html", ".htm")) or Path(path).is_dir():
        raise InputError(f"The report must be a local file ending in .html, not {redact(path)}.")
    if len(jobs) > 1:
        raise InputError("A report is about one image. Choose one with --input.")


@dataclass(frozen=True)
class CheckedJob:
    """A job whose input is open and whose output may be written."""

    job: Job
    reader: Reader
    output: Output
    record: Record
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, job: Job) -> CheckedJob:
        """Open a job's files, reading only their headers."""
        output = Output(job.output)
        with unreachable_is_bad_input():
            reader = retried_briefly(
                Reader.open, job.input, job.steps, mask=job.mask, series=job.series, axes=job.axes
            )
            output.check_place(reader.files)
            warnings = check_export(reader.source, job.output, zarr_format=job.zarr_format)
            return cls(job, reader, output, describe_job(job, reader), tuple(warnings))

    def earlier_work(self) -> Found | None:
        """Return what an earlier run of this same job left. Refuse to replace anything else.

        ``overwrite`` still continues an unfinished run of the same job, so that a batch script
        which passes it can be requeued.
        """
        with unreachable_is_bad_input():
            store, file = self.output.find_store(), self.output.find_file()
            if store and store.finished and (self.output.is_file or self.output.needs_repair()):
                store = Found(store.record, finished=False)
        if self.job.overwrite:
            return store if store and not store.finished and not self._changes(store) else None
        found = file or store
        if found is None:
            return None
        name = redact(self.output.url)
        if found.record is None:
            raise InputError(f"{name} exists. Choose another output, or pass --overwrite.")
        if changes := self._changes(found):
            state = "a finished" if found.finished else "an unfinished"
            raise InputError(
                f"{name} is {state} output of another job: {'; '.join(changes)}. "
                "Choose another output, or pass --overwrite to start again."
            )
        return found

    def _changes(self, found: Found) -> list[str]:
        if found.record is None:
            return ["its metadata is damaged"]
        return differences(found.record, self.record, self.job.tile, found.finished)
