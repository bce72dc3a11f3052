"""Many jobs on one cluster, where one bad input does not stop the rest."""

from __future__ import annotations

import dataclasses
import errno
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING

from crfdask.errors import InputError, RunError
from crfdask.formats.location import name_of, redact
from crfdask.jobs.cluster.manager import Cluster, planned_size
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.parts import run_job
from crfdask.jobs.plan import plan_job
from crfdask.jobs.progress import Labelled, Progress
from crfdask.jobs.spec.job import Job
from crfdask.jobs.spec.pipeline import Pipeline
from crfdask.jobs.spec.share import WHOLE, Share
from crfdask.jobs.summary import COUNTS, Incomplete, Summary, add_up, name_job

if TYPE_CHECKING:
    from distributed import Client

# A small image keeps only one worker busy, so several run at once.
_MOST_JOBS_AT_ONCE = 32
_MOST_NAMED = 5
_PLAN_TOTALS = ("tiles_total", "tiles_computed", "tiles_skipped", "output_bytes", "seconds")


def share_of(pipeline: Pipeline, share: Share) -> Pipeline:
    """Return what one part does on its own workers: some tiles of one input, or some inputs."""
    jobs, spec = pipeline.jobs, pipeline.cluster
    own, each = (jobs, share) if len(jobs) == 1 else (jobs[share.places], WHOLE)
    cluster = ClusterSpec(workers=spec.workers, memory=spec.memory)
    return Pipeline(tuple(dataclasses.replace(job, share=each) for job in own), cluster)


def run_pipeline(
    pipeline: Pipeline, *, client: Client | None = None, progress: Progress | None = None
) -> Summary:
    """Run every job of a pipeline, and return their summaries with the totals."""
    started, progress, jobs = time.monotonic(), progress or Progress(), pipeline.jobs
    cluster = Cluster(pipeline.cluster, progress, client)
    at_once = planned_size(pipeline.cluster)[0] + 1 if cluster.is_own else _MOST_JOBS_AT_ONCE

    is_full = threading.Event()

    def attempt(job: Job) -> Summary:
        if is_full.is_set():
            return name_job(job) | {"status": "not started"}
        news = Labelled(progress, name_of(job.input))
        try:
            summary = run_job(job, cluster, news, alone=False)
        except Exception as error:
            if cluster.failure is not None:
                raise
            if _is_from_full_disk(error):
                is_full.set()
            return _failed(job, error, news)
        news.say(f"{summary['status']}: {summary['output']}")
        return summary

    if len(jobs) == 1:
        with cluster:
            summaries = [_run_alone(jobs[0], cluster, progress)]
    else:
        # The cluster stops first, which is what ends the threads after an interrupt.
        with cluster, ThreadPoolExecutor(min(at_once, _MOST_JOBS_AT_ONCE)) as pool:
            try:
                summaries = list(map(_result, [pool.submit(attempt, job) for job in jobs]))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
                cluster.stop()
    seconds = round(time.monotonic() - started, 3)
    summary = add_up(summaries, COUNTS) | {"seconds": seconds}
    if is_full.is_set():
        left = sum(job["status"] in ("failed", "not started") for job in summaries)
        raise Incomplete(
            f"The disk or its quota is full, so the batch stopped with {left:,} of {len(jobs):,} "
            "inputs left. Make room, and run the same command again to continue.",
            summary,
        )
    return _raised_if_failed(summary)


def plan_pipeline(pipeline: Pipeline, *, progress: Progress | None = None) -> Summary:
    """Check every job of a pipeline, and return their plans with the totals."""
    plans = []
    for job in pipeline.jobs:
        try:
            plans.append(plan_job(job, pipeline.cluster))
        except InputError as error:
            if len(pipeline.jobs) == 1:
                raise
            plans.append(_failed(job, error, Labelled(progress or Progress(), name_of(job.input))))
    return _raised_if_failed(add_up(plans, (*_PLAN_TOTALS, "files", "expected_cpu_seconds")))


def _is_from_full_disk(error: BaseException | None) -> bool:
    """Tell it from a limit on one file's size, which the next file may keep within."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        error = error.__cause__ or error.__context__
    return False


def _result(future: Future[Summary]) -> Summary:
    # A wait with no timeout misses Ctrl-C if the system hands the signal to another thread.
    while not wait([future], timeout=0.25).done:
        pass
    return future.result()


def _run_alone(job: Job, cluster: Cluster, progress: Progress) -> Summary:
    try:
        return run_job(job, cluster, progress, alone=True)
    except Incomplete as error:
        return (error.summary or name_job(job)) | {"status": "failed", "error": str(error)}


def _failed(job: Job, error: Exception, news: Progress) -> Summary:
    expected = isinstance(error, InputError | RunError)
    message = redact(str(error) if expected else f"{type(error).__name__}: {error}")
    news.say(f"failed: {message}")
    known = getattr(error, "summary", None) or name_job(job)
    return known | {"status": "failed", "error": message}


def _raised_if_failed(summary: Summary) -> Summary:
    failed = [job for job in summary["jobs"] if job["status"] == "failed"]
    if not failed:
        return summary
    if summary["inputs_total"] == 1:
        raise Incomplete(failed[0]["error"], summary)
    names = ", ".join(name_of(job["input"]) for job in failed[:_MOST_NAMED])
    more = " and more" if len(failed) > _MOST_NAMED else ""
    raise Incomplete(
        f"{len(failed)} of {summary['inputs_total']} inputs failed: {names}{more}.", summary
    )
