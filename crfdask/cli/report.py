"""``--report``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from crfdask.errors import InputError
from crfdask.jobs.spec import Job


def check_report(path: str | None, jobs: Sequence[Job]) -> None:
    """Refuse, before hours of work, a report that could not be written after them."""
    if path is None:
        return
    from crfdask.pages import check_page

    if len(jobs) > 1:
        raise InputError("A report is about one image. Choose one with --input.")
    (job,) = jobs
    check_page(path, overwrite=job.overwrite, keep=[job.input, job.output, job.mask])


def write_report(path: str | None, summary: dict[str, Any], job: Job) -> None:
    """Write the page about a finished job, if one was asked for."""
    if path is not None:
        from crfdask import pages

        written = pages.write_report(summary, path, job=job, overwrite=job.overwrite)
        click.echo(f"Wrote the report {written}.", err=True)
