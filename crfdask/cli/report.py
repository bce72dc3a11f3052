"""``--report``."""

from collections.abc import Sequence

import click

from crfdask.errors import InputError
from crfdask.jobs.spec.job import Job
from crfdask.stored import Json


def check_report(path: str | None, jobs: Sequence[Job]) -> None:
    """Refuse, before hours of work, a report that could not be written after them."""
    if path is None:
        return
    from crfdask.reports.files import check_page

    if len(jobs) > 1:
        raise InputError("A report is about one image. Choose one with --input.")
    (job,) = jobs
    check_page(path, overwrite=job.overwrite, keep=[job.input, job.output, job.mask])


def write_report(path: str | None, summary: Json, job: Job) -> None:
    """Write the page about a finished job, if one was asked for."""
    if path is not None:
        from crfdask.reports import report

        written = report.write_report(summary, path, job=job, overwrite=job.overwrite)
        click.echo(f"Wrote the report {written}.", err=True)
