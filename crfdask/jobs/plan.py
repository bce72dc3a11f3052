"""What a run would take, found without a cluster and without writing anything."""

import math
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dask.utils import format_bytes

from crfdask.formats.location import is_remote, redact
from crfdask.grid import TileGrid
from crfdask.jobs.checks import CheckedJob, as_begun
from crfdask.jobs.cluster.manager import Cluster, planned_size
from crfdask.jobs.cluster.spec import PROCESS_BYTES, Capacity, ClusterSpec
from crfdask.jobs.cluster.worker_calls import one_blas_thread
from crfdask.jobs.file_count import choose_shard, file_warnings, planned_files
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.output.destination import ExistingOutput
from crfdask.jobs.output.ledger import Ledger
from crfdask.jobs.output.record import job_id
from crfdask.jobs.parts import EACH, join, split, whole_of
from crfdask.jobs.progress import Progress
from crfdask.jobs.retries import unreachable_is_bad_input
from crfdask.jobs.sizing import choose_side, tile_bytes
from crfdask.jobs.spec.job import Job
from crfdask.jobs.spec.share import WHOLE
from crfdask.jobs.summary import name_job
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.image.whole_image import ReadWindows
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.request import Request
from crfdask.stored import Json
from crfdask.tiling.sampling import sample_rounds

Plan = Json
_PART_TOTALS = ["tiles_total", "tiles_skipped", "output_bytes", "files", "seconds"]
_PART_TOTALS += ("expected_seconds", "expected_cpu_seconds")
_TIMED_SIDE, _TIMED_PLANES = 256, 12
_TIMING_SECONDS = 1.0
_PYRAMID_FACTOR = 4 / 3
# Decoding, compressing and the pyramid, which cost the same whether or not the solver runs.
_FILE_SECONDS_PER_BYTE = 20e-9
_START_SECONDS = 3


def plan_job(job: Job, cluster: ClusterSpec | None = None) -> Plan:
    """Check a job as a run would, and return its tiles, memory, output size and expected time."""
    job = as_begun(job)
    parts = [CheckedJob.of(part) for part in split(job).values()]
    if [part.job for part in parts] == [job]:
        return _plan_part(parts[0], parts[0].earlier_work(), cluster)
    whole = None if EACH in job.output else whole_of(job, parts)
    is_fresh = whole is not None and whole.earlier_work() is None
    plans = [_plan_part(part, None if is_fresh else part.earlier_work(), cluster) for part in parts]
    return join(job, plans, _PART_TOTALS) | ({"warnings": list(whole.warnings)} if whole else {})


def _plan_part(
    checked: CheckedJob, earlier: ExistingOutput | None, cluster: ClusterSpec | None
) -> Plan:
    started, job = time.monotonic(), checked.job
    record = earlier.record if earlier else None
    recipe = Recipe.from_dict(record["recipe"]) if record else None
    side = record["tile"] if record else job.tile
    shard = record.get("shard") if record else None
    plan = plan_image(
        checked.reader, job.steps, cluster, tile=side, recipe=recipe, job=job, shard=shard
    )
    done = 0
    if earlier and record:
        ledger = Ledger(checked.output.store_url, job_id(record))
        done = plan["tiles_total"] if earlier.finished else ledger.count(0)
    left = 1 - done / plan["tiles_total"]
    if job.share and job.share != WHOLE:
        plan["part"], left = str(job.share), left / job.share.count
    for name in ("expected_cpu_seconds", "expected_seconds"):
        plan[name] = round(plan[name] * left, 1)
    plan["warnings"] = [*checked.warnings, *_disk_warnings(job.output, plan["output_bytes"])]
    plan["warnings"] += file_warnings(job, plan["files"])
    plan["seconds"] = round(time.monotonic() - started, 3)
    return {**name_job(job), **plan, "status": "planned", "tiles_skipped": done}


def plan_image(
    reader: JobInput,
    steps: Sequence[Request],
    cluster: ClusterSpec | None = None,
    *,
    tile: int | None = None,
    recipe: Recipe | None = None,
    job: Job | None = None,
    shard: int | None = None,
    read: ReadWindows | None = None,
) -> Plan:
    """Return the plan for an image, with the number of files if it is a `job`'s.

    The time is measured on this machine, on windows of the sample. `read` may have them at hand.
    """
    workers, capacity = _size(cluster or ClusterSpec())
    with unreachable_is_bad_input(), reader.readable() as readable:
        source = readable.source
        is_new, recipe = recipe is None, recipe or readable.survey(steps)
        side = choose_side(source, recipe, capacity, tile, workers, shard)
        if job and is_new:
            shard = choose_shard(job, source, recipe, side, capacity)
        grid = TileGrid(source.shape, side, recipe.axis, recipe.box_depth(source.shape))
        windows = (read or readable.read_salvaging)(next(sample_rounds(source.shape)))
        pace = _seconds_per_pixel(windows, recipe, source.shape)
    *lead, _, height, width = source.shape
    overhead, size = (
        grid.halo_overhead(recipe.halo, recipe.plane_halo),
        math.prod(source.shape) * source.dtype.itemsize,
    )
    # Each stage of the solver leaves out the part of the halo that later ones do not need.
    solved = (
        math.prod(lead)
        * height
        * width
        * (1 + grid.halo_overhead(recipe.halo // 2, recipe.plane_halo // 2))
    )
    cpu_seconds = pace * solved + _FILE_SECONDS_PER_BYTE * size
    tasks = len(replace(grid, side=shard or side))
    files = {"files": planned_files(job, source, recipe, side, shard)} if job else {}
    return {
        "shape": list(source.shape),
        "dtype": source.dtype.name,
        **recipe.report(),
        "tile": grid.side,
        "halo": recipe.halo,
        "tile_planes": grid.depth,
        "halo_overhead": round(overhead, 4),
        "tiles_total": tasks,
        **({"shard": shard} if shard else {}),
        **files,
        "tiles_computed": 0,
        "workers": workers,
        "memory_bytes": PROCESS_BYTES + capacity.threads * tile_bytes(source, recipe, side, shard),
        "memory_limit_bytes": capacity.memory,
        "output_bytes": round(size * _PYRAMID_FACTOR),
        "expected_cpu_seconds": round(cpu_seconds, 1),
        "expected_seconds": round(_START_SECONDS + cpu_seconds / min(workers, tasks), 1),
    }


def _size(spec: ClusterSpec) -> tuple[int, Capacity]:
    if spec.scheduler is None:
        return planned_size(spec)
    with Cluster(spec, Progress()) as cluster:
        cluster.look()
        return max(cluster.slots, 1), cluster.capacity()


def _seconds_per_pixel(windows: Sequence[Tile], recipe: Recipe, shape: Sequence[int]) -> float:
    """Time the solver on windows of the image. Blank ones count, as they do in a run."""
    seconds, pixels, warm = 0.0, 0, False
    with one_blas_thread():
        for window in windows:
            piece = window.crop(*map(_middle, window.pixels.shape[1:]))
            # The cost hardly depends on what the planes show, so copies stand in for a stack.
            box = [piece] * min(recipe.planes_held(shape), _TIMED_PLANES)
            region = replace(Region.whole(piece.pixels.shape), planes=range(len(box)))
            # The first call that reaches the kernels loads or compiles them.
            warm = warm or recipe.restore(piece).solved
            started = time.process_time()
            recipe.restore_box(box, region)
            seconds += time.process_time() - started
            pixels += piece.pixels[0].size * len(box)
            if seconds > _TIMING_SECONDS:
                break
    return seconds / pixels


def _middle(size: int) -> slice:
    start = max(size - _TIMED_SIDE, 0) // 2
    return slice(start, start + _TIMED_SIDE)


def _disk_warnings(output: str, size: int) -> list[str]:
    if is_remote(output):
        return []
    free = shutil.disk_usage(next(p for p in Path(output).parents if p.exists())).free
    if size <= free:
        return []
    return [
        f"The disk of {redact(output)} has {format_bytes(free)} free, and the output is "
        f"{format_bytes(size)} before compression."
    ]
