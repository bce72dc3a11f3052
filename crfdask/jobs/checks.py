"""All that can be found wrong with a job before anything is written."""

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import Self

from crfdask.errors import InputError
from crfdask.formats import open_source
from crfdask.formats.export.single_file import check_export, filled_name
from crfdask.formats.location import redact, stat
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.output.destination import ExistingOutput, Output
from crfdask.jobs.output.record import Record, describe_job, differences, encoding_differences
from crfdask.jobs.retries import retried_briefly, unreachable_is_bad_input
from crfdask.jobs.spec.job import Job
from crfdask.stored import Json


@dataclass(frozen=True)
class CheckedJob:
    """A job whose input is open and whose output may be written."""

    job: Job
    reader: JobInput
    output: Output
    record: Record
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, job: Job) -> Self:
        """Open a job's files, reading only their headers."""
        output = Output(job.output)
        with unreachable_is_bad_input():
            reader = retried_briefly(
                JobInput.open, job.input, job.steps, **job.masking, **job.reading
            )
            output.check_place(reader.files)
            warnings = check_export(reader.source, job.output, **job.writing)
            return cls(job, reader, output, describe_job(job, reader), tuple(warnings))

    def earlier_work(self) -> ExistingOutput | None:
        """Return what an earlier run of this same job left. Refuse to replace anything else.

        ``overwrite`` still continues an unfinished run of the same job, so that a batch script
        which passes it can be requeued. A part, which may be repeated, keeps a finished one too.
        """
        with unreachable_is_bad_input():
            store, file = self.output.find_store(), self.output.find_file()
            if store and store.finished and (self.output.is_file or self.output.needs_repair()):
                store = dataclasses.replace(store, finished=False)
        found = file or store
        if self.job.overwrite:
            if self.job.share and found and found.finished and not self._changes(found):
                return found
            return store if store and not store.finished and not self._changes(store) else None
        if found is None:
            self._check_room_for_filled_mask()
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

    def _check_room_for_filled_mask(self) -> None:
        fills = any(step.fills for step in self.job.steps)
        if fills and self.output.is_file and stat(beside := filled_name(self.output.url)):
            raise InputError(
                f"{redact(beside)} exists, where the record of filled pixels would go. "
                "Choose another output, or pass --overwrite."
            )

    def _changes(self, found: ExistingOutput) -> list[str]:
        if found.record is None:
            return ["its metadata is damaged"]
        # What is settled only at the end may change until then, and no tile is lost by it.
        settled = [] if self.output.is_file else ["compression"]
        settled = ["compression", "quality", "keep_label"] if found.finished else settled
        changes = differences(found.record, self.record, self.job.tile)
        return changes + encoding_differences(found.record, self.record, settled)


def as_begun(job: Job) -> Job:
    """Return the job so that it reads its files as the release did that began its output."""
    output = Output(job.output)
    with contextlib.suppress(InputError, OSError):
        found = output.find_store() or output.find_file()
        if found and (record := found.record):
            older = dataclasses.replace(job, version=record["format_version"], in_part=True)
            # The record of several images is that of the first one.
            is_whole = str(job.series).lower() == "all" or (job.series is None and found.parts)
            first = {"series": record["settings"]["series"]} if is_whole else {}
            is_kept = output.needs_repair() or not (job.overwrite and found.finished)
            if is_kept and (older.version < job.version or _reads_more(job, record, first)):
                now = CheckedJob.of(dataclasses.replace(older, **first)).record
                if not differences(record, now | {"parts": record.get("parts")}, job.tile):
                    return older
    return job


def _reads_more(job: Job, record: Record, first: Json) -> bool:
    """Tell whether the input now gives another shape, more images, or a place on a map.

    A picture with a place is not turned upright, so its pixels may differ in the same shape.
    """
    try:
        source = open_source(job.input, **job.reading | first)
    except InputError:  # A preview that was restored is now refused.
        return True
    is_newly_placed = source.metadata.is_georeferenced and Output(job.output).is_unplaced(record)
    return list(source.shape) != record["shape"] or bool(source.pages) or is_newly_placed
