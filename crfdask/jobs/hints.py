"""What a run tells its user of options that would serve the image better."""

from collections.abc import Iterator

from crfdask.jobs.job_input import JobInput
from crfdask.jobs.spec.job import Job
from crfdask.solver.recipe import Recipe


def stack_hints(job: Job, reader: JobInput) -> Iterator[str]:
    """Point to ``--along`` if planes that could help each other are restored alone."""
    kind, shape = reader.kind, reader.source.shape
    parts = [part for step in job.steps for part in step.parts(kind)]
    is_unsaid = all(part.stack_axis(kind) is None and part.along != "none" for part in parts)
    letters = [a for a, n in zip(kind.lead, shape, strict=False) if n > 1 and a in "ZTQI"]
    if is_unsaid and letters and any(part.gains_from_stacks for part in parts):
        named = [a for a in "ZT" if a in letters]
        option = f"--along {named[0]}" if named else "--along T for time, or Z for depth,"
        yield (
            f"Each plane is restored alone. {option} uses its neighbours too, which is slower "
            "and better."
        )


def filling_warnings(job: Job, recipe: Recipe, pixels: dict[str, int]) -> Iterator[str]:
    """Warn if nothing was missing, or if masked pixels were left and do not show it."""
    was_told = job.mask or any(step.gap_marker is not None for step in job.steps)
    if was_told and not any(pixels.values()):
        yield "No pixel was missing. Check --missing or --mask."
    if pixels["pixels_left"] and recipe.image.nodata is None and job.mask:
        yield (
            f"{pixels['pixels_left']:,} masked pixels were not filled, and keep the input's "
            "values because it has no nodata value. A larger --max-gap fills wider holes."
        )
