"""A job whose file holds several images: the pages of a document, or all its series.

Each is restored as a job of its own, into a collection that becomes the one output.
"""

import dataclasses
import functools
import math
import re
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from crfdask.errors import InputError
from crfdask.formats import Source, location, open_source
from crfdask.formats.export.single_file import check_export, check_several, export, with_encoding
from crfdask.formats.labels import label_names
from crfdask.formats.location import redact
from crfdask.formats.store.collection import write_parts
from crfdask.jobs.checks import CheckedJob, as_begun
from crfdask.jobs.cluster.dispatch import run_once
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.output.destination import Output
from crfdask.jobs.output.lock import Lock
from crfdask.jobs.progress import Labelled, Progress
from crfdask.jobs.restore import SMALL_JOB, Run, failures_explained, locked
from crfdask.jobs.retries import retried, retried_briefly, unreachable_is_bad_input
from crfdask.jobs.spec.job import Job
from crfdask.jobs.summary import COUNTS, Summary, name_job, summarise

if TYPE_CHECKING:
    from distributed import Client

EACH = "{series}"


def restore_file(
    job: Job,
    cluster: ClusterSpec | None = None,
    *,
    client: "Client | None" = None,
    progress: Progress | None = None,
) -> Summary:
    """Run a job, or continue it, on a cluster of its own or a lent ``client``.

    After an `InputError` nothing is written. After a `RunError`, all is kept for the next run.
    """
    progress = progress or Progress()
    with Cluster(cluster or ClusterSpec(), progress, client) as running:
        return run_job(job, running, progress, alone=True)


def run_job(job: Job, cluster: Cluster, progress: Progress, *, alone: bool) -> Summary:
    """Run a job, on a cluster that other jobs may share unless it runs ``alone``."""
    started, begun = time.monotonic(), as_begun(job)
    if begun.in_part and _was_misread(job, begun):
        progress.warn(
            f"{redact(job.output)} was begun by an earlier crfdask, which missed a page or a band "
            "of the input. Remove it to restore them all."
        )
    parts = split(begun)
    if list(parts.values()) == [begun]:
        return Run(begun, cluster, progress, alone).run()
    checked = [CheckedJob.of(part) for part in parts.values()]
    alone = alone and sum(math.prod(one.reader.source.shape) for one in checked) <= SMALL_JOB

    def run_parts() -> list[Summary]:
        news = [Labelled(progress, name) for name in parts]
        return [
            Run(part, cluster, its, alone, warns=EACH in job.output).run()
            for part, its in zip(parts.values(), news, strict=True)
        ]

    if EACH in job.output:
        for one in checked:
            one.earlier_work()
        summaries = run_parts()
    else:
        whole = whole_of(job, checked)
        summaries = _collect(whole, list(parts), run_parts, cluster, progress)
        summaries[0]["warnings"] = [*whole.warnings, *summaries[0]["warnings"]]
    return join(job, summaries, COUNTS) | {"seconds": round(time.monotonic() - started, 3)}


def _was_misread(job: Job, begun: Job) -> bool:
    try:
        return _source(job).pages + _source(job).shape != _source(begun).shape
    except InputError:  # Reading it rightly needs an extra, and finishing the old run does not.
        return True


def _collect(
    whole: CheckedJob,
    names: list[str],
    run_parts: Callable[[], list[Summary]],
    cluster: Cluster,
    progress: Progress,
) -> list[Summary]:
    """Restore the parts into a collection, and export that if the output is a single file."""
    output, url = whole.output, whole.output.store_url
    whole.earlier_work()
    with locked(output, Lock(url, progress.say)), failures_explained(output):
        earlier = whole.earlier_work()
        if earlier and earlier.finished and earlier.record and output.is_file:
            done = summarise(whole.job, earlier.record, "already finished", {})
            return [done | {"tiles_total": 0, "warnings": []}]
        if earlier and earlier.finished:
            return run_parts()
        progress.say(f"The file holds {len(names)} images, which are restored one by one.")
        for warning in whole.warnings:
            progress.warn(warning)
        if earlier is None:
            output.begin_afresh()
        retried(functools.partial(write_parts, url, names, whole.record, finished=False))
        output.confirm_created()
        summaries = run_parts()
        retried(functools.partial(write_parts, url, names, whole.record, finished=True))
        if output.is_file:
            progress.say(f"Writing {redact(output.url)}.")
            whole.earlier_work()  # Refuses a file that has appeared there meanwhile.
            cluster.start(in_process=True)
            write = functools.partial(export, url, overwrite=True, encoding=whole.job.encoding)
            for warning in run_once(cluster, write, output.url, "write it"):
                if warning not in whole.warnings:
                    progress.warn(warning)
                    summaries[0]["warnings"].append(warning)
            output.remove_work()
        output.tidy()
        return summaries


def join(job: Job, parts: list[Summary], totals: Sequence[str]) -> Summary:
    """Return the summary or plan of a whole job: its first part's, with the totals of all."""
    first = next((part for part in parts if part["status"] != "already finished"), parts[0])
    sums = {name: sum(part.get(name, 0) for part in parts) for name in totals}
    warnings = list(dict.fromkeys(warning for part in parts for warning in part["warnings"]))
    doubts = [doubt for part in parts for doubt in part.get("doubts", ())]
    return first | name_job(job) | sums | {"warnings": warnings, "doubts": doubts, "parts": parts}


def _source(job: Job, **changes: object) -> Source:
    with unreachable_is_bad_input():
        return retried_briefly(open_source, job.input, **job.reading | changes)


def split(job: Job) -> dict[str, Job]:
    """Return by name a job for each image that is to be restored. Most jobs are their only part."""
    wants_all = isinstance(job.series, str) and job.series.lower() == "all"
    source = _source(job, series=None) if wants_all else _source(job)
    series: dict[str, int | str | None] = {name: name for name in source.pages}
    if wants_all and not series:
        places = [n for n in range(len(source.series_names)) if n not in source.side_pictures]
        names = [source.series_names[n] or f"series {n}" for n in places]
        names = names if len(set(names)) == len(names) else [f"series {n}" for n in places]
        series = dict(zip(names, places, strict=True)) if len(places) > 1 else {"0": None}
    series = series or {str(source.series): job.series}
    if EACH not in job.output:
        check_several(job.output, len(series), job.keep_label and bool(label_names(source)))
    parts = {}
    for number, (name, choice) in enumerate(series.items()):
        output = job.output.replace(EACH, re.sub(r"[^\w-]+", "-", name))
        part = dataclasses.replace(job, series=choice, output=output)
        if len(series) > 1 and EACH not in job.output:
            # The collection as a whole is replaced or continued.
            inside = location.join(Output(job.output).store_url, str(number))
            part = dataclasses.replace(part, output=inside, overwrite=False)
            if Output(job.output).is_file:
                part = dataclasses.replace(part, compression=None, quality=None)
        if len(series) > 1 and (image := _source(part)).dtype.kind != "c" and image.refusal():
            part = dataclasses.replace(part, steps=(), mask=None)
        parts[name] = part
    if not any(part.steps for part in parts.values()):
        raise InputError(str(_source(next(iter(parts.values()))).refusal()))
    if len({part.output for part in parts.values()}) < len(parts):
        raise InputError(f"Two images would get the same name. Leave {EACH} out of the output.")
    return parts


def whole_of(job: Job, parts: list[CheckedJob]) -> CheckedJob:
    """Check the one output of all the parts. Its record is the first restored part's."""
    output, warnings = Output(job.output), []
    with unreachable_is_bad_input():
        for part in parts:
            output.check_place(part.reader.files)
            warnings += check_export(part.reader.source, job.output, **job.writing)
    first = next(part for part in parts if part.job.steps)
    record = first.record | {"parts": len(parts), "first": parts.index(first)}
    record |= {"tile": job.tile} if job.tile else {}
    if output.is_file:
        record = with_encoding(record, job.encoding.to_json())
    return CheckedJob(job, first.reader, output, record, tuple(dict.fromkeys(warnings)))
