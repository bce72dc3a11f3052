"""What the commands print: news and progress on standard error, JSON on standard output."""

from __future__ import annotations

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterator

import click
import rich.progress
from dask.utils import format_bytes
from rich.console import Console

from crfdask.errors import RunError
from crfdask.formats.export import is_store_name
from crfdask.formats.export.single_file import filled_name
from crfdask.jobs.progress import Progress, duration
from crfdask.jobs.summary import PART_DONE
from crfdask.stored import Json

# A log gets its first line soon, and then fewer and fewer.
_FIRST_LINE_SECONDS, _LONGEST_SILENCE_SECONDS = 2.0, 60.0


class Terminal(Progress, contextlib.AbstractContextManager["Terminal"]):
    """Bars on a terminal, and plain lines anywhere else."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._bars: rich.progress.Progress | None = None
        console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        if console.file.isatty() and not console.is_dumb_terminal:
            self._bars = rich.progress.Progress(
                rich.progress.TextColumn("{task.description}", markup=False),
                rich.progress.BarColumn(),
                rich.progress.TextColumn("{task.fields[figures]}"),
                console=console,
                transient=True,
                redirect_stdout=False,
                refresh_per_second=4,
            )

    def __enter__(self) -> Terminal:
        if self._bars is not None:
            self._bars.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bars is not None:
            with contextlib.suppress(OSError):
                self._bars.stop()

    def say(self, text: str) -> None:
        # A log that is closed or full must not end a run.
        with self._mutex, contextlib.suppress(OSError):
            if self._bars is None:
                click.echo(text, err=True)
            else:
                self._bars.console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}")

    @contextlib.contextmanager
    def bar(self, label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        bars, first, started = self._bars, done, time.monotonic()
        next_line = _FIRST_LINE_SECONDS
        task = None
        if bars is not None:
            task = bars.add_task(label, total=total, completed=done, figures=f"{done}/{total}")

        def advance(count: int) -> None:
            nonlocal done, next_line
            done += count
            elapsed = max(time.monotonic() - started, 1e-3)
            rate = (done - first) / elapsed
            figures = (
                f"{done:,}/{total:,} ({done / total:.0%}), {rate:,.2f}/s, "
                f"{duration((total - done) / rate)} left"
            )
            if bars is not None and task is not None:
                bars.update(task, completed=done, figures=figures)
            elif elapsed >= next_line or (done == total and label == "tiles"):
                next_line = elapsed + min(max(elapsed / 4, 2), _LONGEST_SILENCE_SECONDS)
                self.say(f"{label}: {figures}")

        try:
            yield advance
        finally:
            if bars is not None and task is not None:
                bars.remove_task(task)


def print_json(values: Json) -> None:
    """Print one object on standard output."""
    click.echo(json.dumps(values))


@contextlib.contextmanager
def json_even_if_failed(as_json: bool) -> Iterator[None]:
    """Print the summary of a run that did all it could, before its error is reported."""
    try:
        yield
    except RunError as error:
        if as_json and (summary := getattr(error, "summary", None)):
            print_json({**summary, "error": str(error)})
        raise


def summary_lines(summary: Json) -> Iterator[str]:
    """Describe a finished job."""
    if summary["status"] == "already finished":
        hint = "" if "part" in summary else " Pass --overwrite to make it again."
        yield f"{summary['output']} is already finished.{hint}"
        return
    if summary["status"] == PART_DONE:
        tiles = summary["tiles_computed"] + summary["tiles_skipped"]
        yield (
            f"Part {summary['part']} has written its {tiles:,} tile(s) of {summary['output']}. "
            "The last part to end completes the output."
        )
        return
    if summary["pixels_filled"] or summary["pixels_left"]:
        why = " (outside the scene, or in holes wider than --max-gap)" * bool(
            summary["pixels_left"]
        )
        filled, left = summary["pixels_filled"], summary["pixels_left"]
        yield f"Filled {filled:,} pixels, and left {left:,} missing{why}."
    if summary["pixels_filled"] and not is_store_name(summary["output"]):
        yield f"{filled_name(summary['output'])} marks the filled pixels."
    yield f"Wrote {summary['output']} in {duration(summary['seconds'])}: {tile_counts(summary)}."


def tile_counts(summary: Json) -> str:
    """Say what became of the tiles."""
    words = {"computed": "computed", "resumed": "already written", "empty": "with nothing to do"}
    parts = [f"{n:,} {word}" for key, word in words.items() if (n := summary[f"tiles_{key}"])]
    return f"{summary['tiles_total']:,} tile(s), {', '.join(parts)}"


def plan_lines(plan: Json) -> Iterator[str]:
    """Describe what a run would take."""
    *lead, bands, height, width = plan["shape"]
    planes = f"{' × '.join(map(str, lead))} planes of " if lead else ""
    deep = f" and {plan['tile_planes']} planes" * (plan["tile_planes"] > 1)
    done = plan.get("tiles_skipped")
    yield f"Image:   {planes}{height:,} × {width:,}, {bands} band(s), {plan['dtype']}"
    yield from (f"         {line}" for line in plan["measured"])
    side = plan.get("shard", plan["tile"])
    deep += f", restored {plan['tile']} px at a time" * ("shard" in plan)
    yield f"Tiles:   {plan['tiles_total']:,} of {side} px{deep}" + (
        f", {done:,} already written" if done else ""
    )
    yield f"Halo:    {plan['halo']} px, an overhead of {plan['halo_overhead']:.0%} in pixels read"
    yield f"Memory:  {format_bytes(plan['memory_bytes'])} for each worker"
    yield f"Output:  {format_bytes(plan['output_bytes'])} before compression"
    if "files" in plan:
        until = "" if is_store_name(plan["output"]) else ", until the output is made of them"
        yield f"Files:   about {plan['files']:,}{until}"
    yield (
        f"Time:    about {duration(plan['expected_seconds'])} on {plan['workers']:,} core(s) like "
        f"this machine's, {duration(plan['expected_cpu_seconds'])} of CPU"
    )
    if "part" in plan:
        yield f"         for part {plan['part']} alone"
    yield from (f"Warning: {warning}" for warning in plan.get("warnings", ()))


def pipeline_lines(summary: Json, is_plan: bool) -> Iterator[str]:
    """Describe a pipeline that has run, or what it would take."""
    jobs = summary["jobs"]
    for job in jobs if is_plan else ():
        yield f"{job['input']} → {job['output']}"
        yield from plan_lines(job)
    if not jobs:
        yield "There are fewer inputs than parts, and this part has none."
    elif len(jobs) == 1:
        yield from () if is_plan else summary_lines(jobs[0])
    elif is_plan:
        yield (
            f"In all: {len(jobs):,} inputs, {format_bytes(summary['output_bytes'])}, "
            f"{summary['files']:,} files and "
            f"{duration(summary['expected_cpu_seconds'])} of CPU."
        )
    else:
        yield f"{len(jobs):,} inputs in {duration(summary['seconds'])}: {tile_counts(summary)}."
