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
from crfdask.formats.export.single_file import check_export, check_several, with_encoding
from crfdask.formats.labels import label_names
from crfdask.formats.location import redact
from crfdask.formats.store.collection import read_parts, write_parts
from crfdask.jobs.attempt import Attempt
from crfdask.jobs.checks import CheckedJob, as_begun
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.output.destination import ExistingOutput, Output, unfinished_images
from crfdask.jobs.output.lock import Lock
from crfdask.jobs.progress import Labelled, Progress
from crfdask.jobs.retries import retried, retried_briefly, unreachable_is_bad_input
from crfdask.jobs.runner import SMALL_JOB, Run
from crfdask.jobs.sharing import do_share
from crfdask.jobs.spec.job import Job
from crfdask.jobs.spec.share import WHOLE, Share
from crfdask.jobs.summary import COUNTS, PART_DONE, Summary, name_job, nothing_to_do, summarise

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
    if begun.in_part and (missed := _missed(job, begun)):
        progress.warn(
            f"{redact(job.output)} was begun by an earlier crfdask, which missed {missed} of the "
            "input. Remove it to restore the input in full."
        )
    parts = split(begun)
    if list(parts.values()) == [begun]:
        return do_share(Run(begun, cluster, progress, alone))
    checked = [CheckedJob.of(part) for part in parts.values()]
    alone = alone and sum(math.prod(one.reader.source.shape) for one in checked) <= SMALL_JOB

    def run_images(share: Share) -> list[Summary]:
        summaries = []
        for name, part in list(parts.items())[share.places]:
            part = dataclasses.replace(part, share=part.share and WHOLE)
            news = Labelled(progress, name)
            summaries.append(Run(part, cluster, news, alone, warns=EACH in job.output).run())
        return summaries or [nothing_to_do(job)]

    share = job.share or WHOLE
    if EACH in job.output:
        for one in checked[share.places]:
            one.earlier_work()
        summary = join(job, run_images(share), COUNTS)
        summary |= {} if share == WHOLE else {"status": PART_DONE, "part": str(share)}
    else:
        whole = _Collection(whole_of(job, checked), list(parts), run_images, cluster, progress)
        summary = do_share(whole)
    return summary | {"seconds": round(time.monotonic() - started, 3)}


def _missed(job: Job, begun: Job) -> str | None:
    """Name what the release that began an output did not read."""
    try:
        now, then = _source(job), _source(begun)
    except InputError:  # Reading it rightly needs an extra, and finishing the old run does not.
        return "a page or a band"
    if now.metadata.is_georeferenced and not then.metadata.is_georeferenced:
        return "the georeferencing"
    return "a page or a band" if now.pages + now.shape != then.shape else None


class _Collection(Attempt):
    """Restores the images into a collection, and exports that if the output is a single file."""

    def __init__(
        self,
        whole: CheckedJob,
        names: list[str],
        run_images: Callable[[Share], list[Summary]],
        cluster: Cluster,
        progress: Progress,
    ) -> None:
        super().__init__(whole, cluster, progress)
        self._names, self._run_images, self._url = names, run_images, whole.output.store_url

    def run(self) -> Summary:
        """Do whatever remains to be done."""
        self.checked.earlier_work()
        with self._locked():
            earlier = self.checked.earlier_work()
            if earlier and earlier.finished and earlier.record and self._output.is_file:
                done = summarise(self._job, earlier.record, "already finished", {})
                return self._joined([done | {"tiles_total": 0, "warnings": []}])
            if earlier and earlier.finished:
                return self._joined(self._run_images(WHOLE))
            self._lock.progress = {"stage": "images"}
            self._begin(earlier)
            summaries = self._run_images(WHOLE)
            self._describe(finished=True)
            if self._output.is_file:
                self._cluster.start(in_process=True)
                self._export()
            self._output.tidy()
            # The parts of a job array may have finished every image.
            return self._joined(summaries) | {"status": "finished"}

    def is_open(self) -> bool:
        """Tell whether the collection is there, and hidden from readers."""
        return not (read_parts(self._url) or {"finished": True})["finished"]

    def write_share(self, share: Share, lease: Lock, earlier: ExistingOutput) -> Summary:
        """Restore the images of one part."""
        return self._joined(self._run_images(share)) | {"status": PART_DONE}

    def is_written(self) -> bool:
        """Tell whether every image is finished."""
        return not unfinished_images(self._url, len(self._names))

    def _begin(self, earlier: ExistingOutput | None) -> None:
        count = len(self._names)
        self.progress.say(f"The file holds {count} images, which are restored one by one.")
        self._warn(*self.checked.warnings)
        if earlier is None:
            self._empty_store()
        self._describe(finished=False)
        self._output.confirm_created()

    def _describe(self, *, finished: bool) -> None:
        record = self.checked.record
        retried(functools.partial(write_parts, self._url, self._names, record, finished=finished))

    def _joined(self, summaries: list[Summary]) -> Summary:
        of_export = [one for one in self._warnings if one not in self.checked.warnings]
        summaries[0]["warnings"] = [*self.checked.warnings, *summaries[0]["warnings"], *of_export]
        return join(self._job, summaries, COUNTS)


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
