"""Try presets and strengths on a few crops, and write them as one page."""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crfdask.formats.location import absolute, is_remote, name_of, redact
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.progress import Progress
from crfdask.jobs.spec.job import make_step
from crfdask.reports import findings, wording
from crfdask.reports.crops import Crop, Sampler, choose_crops, find_candidates
from crfdask.reports.draw import overview
from crfdask.reports.draw.page import write_page
from crfdask.reports.draw.panels import crop_options, crop_panel, rendering_note
from crfdask.reports.draw.plots import noise_plots
from crfdask.reports.draw.rendering import Rendering, as_floats
from crfdask.reports.files import check_html
from crfdask.solver.image.tile import Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel, noise_for
from crfdask.solver.operations import Denoise, Restore
from crfdask.solver.preparation import prepare
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.repair import Finder, unscreened
from crfdask.solver.steps.request import Request
from crfdask.stored import Json
from crfdask.tiling.sampling import survey, whole_image

STRENGTHS = (0.7, 1.0, 1.4)
_OVERVIEW_VALUES = 2**26


class Choice(NamedTuple):
    """A preset at a strength."""

    preset: str
    strength: float

    @property
    def condition(self) -> str:
        """The buttons that select it."""
        return f"preset={self.preset} strength={self.strength:g}"


class _Effort(NamedTuple):
    """How much is tried. The work grows with the bands, so many bands get less."""

    most_bands: float
    presets: tuple[str, ...]
    crops: int
    side: int


_EFFORTS = (
    _Effort(4, ("fast", "balanced", "best"), 3, 192),
    _Effort(16, ("fast", "balanced"), 3, 144),
    _Effort(float("inf"), ("fast", "balanced"), 1, 96),
)


def write_preview(
    image: str | os.PathLike[str],
    page: str | os.PathLike[str],
    *,
    sigma: float | Sequence[float] | None = None,
    noise: str | None = None,
    along: str | None = None,
    fix: str | None = None,
    insist: str | None = None,
    stripes: str | None = None,
    dust: str | None = None,
    sensitivity: float | None = None,
    series: int | str | None = None,
    axes: str | None = None,
    alpha: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Restore a few crops with several presets and strengths, as ``crfdask preview`` asks."""
    image, progress = os.fspath(image), progress or Progress()
    target = check_html(page, overwrite=overwrite, keep=[image, noise])
    finding: Json = {"fix": fix, "insist": insist, "dust": dust, "sensitivity": sensitivity}
    finding |= {"stripes": stripes, "along": along}
    whole_job = make_step(Restore.operation, sigma=sigma, noise=noise, **finding)
    reader = JobInput.open(absolute(image), [whole_job], series=series, axes=axes, alpha=alpha)
    source, nodata = reader.source, reader.kind.nodata
    if reader.needs_staging:
        progress.say("This file cannot be read in small windows, so sampling it takes longer.")
    sampler = Sampler(reader)
    effort = next(effort for effort in _EFFORTS if reader.kind.bands <= effort.most_bands)
    choices = [Choice(preset, strength) for preset in effort.presets for strength in STRENGTHS]
    finders = [part for part in whole_job.parts(reader.kind) if isinstance(part, Finder)]
    whole = whole_image(source.shape, sampler.sample, reader.read_salvaging)
    repairs = prepare(finders, reader.kind, sampler.sample, whole)
    solved = [part for part in whole_job.parts(reader.kind) if not isinstance(part, Finder)]
    model, recipes = _prepare(whole_job, solved, choices, reader, sampler, repairs)
    if not solved:
        choices = [Choice("balanced", 1.0)]
        recipes = {choices[0]: repairs}
    usual = recipes[Choice("balanced", 1.0)]
    for line in usual.repairs.describe():
        progress.say(line)
    for note in sampler.notes:
        progress.warn(note)
    progress.say(f"Noise: {model.describe()}.")

    rendering = Rendering.fit(source, sampler.sample, nodata)
    candidates = find_candidates(sampler.windows, rendering, nodata, effort.side)
    damaged = findings.most_damaged(repairs, sampler.windows, effort.side)
    crops = [*damaged, *choose_crops(candidates, effort.crops)]
    is_across = any(recipe.axis is not None for recipe in recipes.values())
    # With nothing but noise, both commands give the same.
    command = (
        Restore.operation if repairs.steps or fix or insist or is_across else Denoise.operation
    )
    options = _options(sigma, noise, **finding, series=series, axes=axes, alpha=alpha)
    share = wording.share_of_contrast(model, sampler.sample, nodata)
    facts = source.describe()
    write_page(
        target,
        "preview.html",
        name=name_of(source.path),
        subtitle=wording.headline(facts),
        crop_options=crop_options(crops),
        preset_options=[(preset, preset) for preset in dict.fromkeys(c.preset for c in choices)],
        strength_options=[(f"{s:g}",) * 2 for s in dict.fromkeys(c.strength for c in choices)],
        findings=findings.findings_panel(usual, source),
        preset="balanced",
        strength="1",
        crops=_panels(reader, recipes, crops, rendering, progress),
        commands=[
            (choice.condition, command_line(image, choice, options, command)) for choice in choices
        ],
        notes=_notes(image, rendering, effort, source.notes() + sampler.notes),
        noise_rows=wording.noise_rows(model, share, wording.mends_jpeg(usual.steps)),
        noise=noise_plots([model], source, rendering, sampler.sample, nodata),
        image_rows=wording.image_rows(facts),
        overview=_overview(reader, rendering, crops),
    )
    return target


def _prepare(
    request: Request,
    solved: Sequence[Request],
    choices: Sequence[Choice],
    reader: JobInput,
    sampler: Sampler,
    repairs: Recipe,
) -> tuple[NoiseModel, dict[Choice, Recipe]]:
    """Return the noise, and for each choice the very recipe that a run would use."""
    kind, is_estimated = reader.kind, request.sigma is None
    sample = repairs.as_later_steps_see(sampler.sample)
    model = noise_for(request.sigma, kind, unscreened(sample))
    recipes = {}
    for choice in choices if solved else ():
        steps = [dataclasses.replace(part, **choice._asdict()) for part in solved]
        if is_estimated or repairs.steps:
            last = prepare(
                steps, kind, sample, WholeImage(reader.source.shape, sampler.read), repairs
            )
        else:
            last = survey(steps, kind, reader.source.shape, sampler.read, sampler.sample)
        evidence = tuple(dict.fromkeys(repairs.evidence + last.evidence))
        recipes[choice] = Recipe(
            kind, repairs.steps + last.steps, repairs.absent + last.absent, last.axis, evidence
        )
    return model, recipes


def _panels(
    reader: JobInput,
    recipes: dict[Choice, Recipe],
    crops: Sequence[Crop],
    rendering: Rendering,
    progress: Progress,
) -> list[Json]:
    def shown(tile: Tile) -> np.ndarray:
        return as_floats(tile, rendering.bands, reader.kind.nodata)

    befores, results = [], []
    with progress.bar("Restoring crops", 0, len(crops) * len(recipes)) as advance:
        for crop in crops:
            before, afters = findings.restore_crop(reader, list(recipes.values()), crop.rectangle)
            befores.append(shown(before))
            results.append({c.condition: shown(a) for c, a in zip(recipes, afters, strict=True)})
            advance(len(recipes))
    usual = Choice("balanced", 1.0).condition
    limit = rendering.residual_limit([b - r[usual] for b, r in zip(befores, results, strict=True)])
    marks = [
        findings.replaced(reader, recipes[Choice("balanced", 1.0)], c.rectangle) for c in crops
    ]
    return [
        crop_panel(crop, before, result, rendering, limit, replaced=mask)
        for crop, before, result, mask in zip(crops, befores, results, marks, strict=True)
    ]


def _options(
    sigma: float | Sequence[float] | None, noise: str | None, **reading: object
) -> list[str]:
    sigmas = None if sigma is None else ",".join(map(_number, np.ravel(np.array(sigma, object))))
    given = {"--sigma": sigmas, "--noise": noise} | {f"--{k}": v for k, v in reading.items()}
    return [str(part) for pair in given.items() if pair[1] is not None for part in pair]


def _number(value: object) -> str:
    return str(value).removesuffix(".0")


def command_line(
    image: str, choice: Choice, options: Sequence[str] = (), command: str = Denoise.operation
) -> str:
    """Return the command that gives a choice on the whole image, from the same folder."""
    stem = re.sub(r"(?i)(\.ome)?(\.zarr\.zip|\.\w+)$", "", name_of(absolute(image)))
    places = [redact(image) if is_remote(image) else image, f"{stem or 'image'}-{command}d.zarr"]
    # Otherwise the name would pass for an option.
    arguments = ["./" + place if place.startswith("-") else place for place in places]
    arguments += ["--preset", choice.preset]
    if choice.strength != 1:
        arguments += ["--strength", f"{choice.strength:g}"]
    return wording.shell_line(["crfdask", command, *arguments, *options])


def _notes(image: str, rendering: Rendering, effort: _Effort, reading: list[str]) -> list[str]:
    notes = [rendering_note(rendering), *reading]
    if "best" not in effort.presets:
        notes.append("The preset best is left out: it would take too long on so many bands.")
    if is_remote(image) and redact(image) != image:
        notes.append("The URL's credentials and query are left out. Add them to the command.")
    return notes


def _overview(reader: JobInput, rendering: Rendering, crops: Sequence[Crop]) -> Json | None:
    """Return a map of the crops, unless reading the plane would take more than a moment."""
    source, reader = reader.source, overview.reduced(reader)
    if math.prod(reader.source.shape[-3:]) > _OVERVIEW_VALUES:
        return None
    plane = crops[0].rectangle.plane
    values = overview.shrink(reader, plane, rendering.bands)
    return overview.overview_panel(values, rendering, source.shape, crops)
