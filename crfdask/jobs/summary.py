"""The summary of a run: what ``--json`` prints and `crfdask.run` returns."""

from collections.abc import Mapping, Sequence

from crfdask.errors import RunError
from crfdask.formats.location import redact
from crfdask.grid import TileGrid
from crfdask.jobs.output.record import Record
from crfdask.jobs.spec.job import Job
from crfdask.solver.recipe import Recipe
from crfdask.stored import Json

Summary = Json
PART_DONE = "part done"
"""The status of a part that leaves the output for another to complete."""
COUNTS = (
    "tiles_total",
    "tiles_computed",
    "tiles_skipped",
    "tiles_resumed",
    "tiles_empty",
    "tiles_failed",
    "pixels_filled",
    "pixels_left",
)


class Incomplete(RunError):
    """A run that did all it could, and left some tiles or inputs unrestored."""

    def __init__(self, message: str, summary: Summary | None = None) -> None:
        super().__init__(message)
        self.summary = summary


def name_job(job: Job) -> Summary:
    """Return the items that say which job a summary is about."""
    return {
        "input": redact(job.input),
        "output": redact(job.output),
        "mask": job.mask and redact(job.mask),
        "series": job.series,
        "axes": job.axes,
    }


def nothing_to_do(job: Job) -> Summary:
    """Return the summary of a part that has none of a file's images."""
    return name_job(job) | dict.fromkeys(COUNTS, 0) | {"status": PART_DONE, "warnings": []}


def summarise(job: Job, record: Record, status: str, counts: Mapping[str, int]) -> Summary:
    """Return the summary of one job, without its times and warnings."""
    recipe = Recipe.from_dict(record["recipe"])
    numbers = {name: counts.get(name, 0) for name in COUNTS}
    numbers["tiles_total"] = len(TileGrid.of(record))
    numbers["tiles_skipped"] = numbers["tiles_resumed"] + numbers["tiles_empty"]
    return {
        **name_job(job),
        "status": status,
        **numbers,
        "shape": record["shape"],
        "dtype": recipe.image.dtype,
        "tile": record["tile"],
        "halo": recipe.halo,
        **recipe.report(),
        **{name: record[name] for name in ("version", "settings", "recipe")},
    }


def add_up(jobs: Sequence[Summary], names: Sequence[str]) -> Summary:
    """Return the totals of several jobs' summaries or plans."""
    return {
        "inputs_total": len(jobs),
        "inputs_failed": sum(job["status"] == "failed" for job in jobs),
        **{name: sum(job.get(name, 0) for job in jobs) for name in names},
        "jobs": list(jobs),
    }
