"""One page about a finished job: an overview, crops, settings, timings and warnings."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats.location import name_of, redact
from crfdask.grid import Rectangle
from crfdask.jobs.output.record import digest
from crfdask.jobs.progress import duration
from crfdask.reports import findings, wording
from crfdask.reports.crops import Crop, Sampler, choose_crops, find_candidates, is_apart, parts
from crfdask.reports.draw.overview import overview_panel
from crfdask.reports.draw.page import write_page
from crfdask.reports.draw.panels import crop_options, crop_panel, rendering_note
from crfdask.reports.draw.plots import noise_plots
from crfdask.reports.draw.rendering import Rendering, filled_pixels
from crfdask.reports.files import check_page, place_digest, read_report_mark
from crfdask.reports.finished import Finished
from crfdask.solver.noise import NoiseModel
from crfdask.solver.recipe import Step
from crfdask.solver.steps.repair import Finder
from crfdask.solver.steps.request import Request
from crfdask.stored import Json
from crfdask.tiling.sampling import sample_rounds

if TYPE_CHECKING:
    from crfdask.jobs.spec.job import Job

_SIDE = 288
_CROPS = 3
_TILE_FATES = {
    "tiles_total": "in all",
    "tiles_computed": "computed in this run",
    "tiles_resumed": "written by an earlier run",
    "tiles_empty": "with nothing to do",
}


def write_report(
    summary: Mapping[str, Any],
    path: str | os.PathLike[str],
    *,
    job: Job | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a page about the finished job of a summary, in bounded memory.

    If the run had nothing to do, its earlier report is left as it is. The ``job`` itself is needed
    where the summary leaves out a URL's credentials.
    """
    summary = _only_job(summary)
    names = ("input", "output", "mask")
    places: Json = {name: getattr(job, name, summary.get(name)) for name in names}
    target = check_page(path, overwrite=overwrite, keep=places.values())
    run = Finished.open(places)
    mark = place_digest(places["output"]), digest(run.record)
    if not summary.get("tiles_computed") and read_report_mark(target) == mark:
        return target

    source, nodata = run.before.source, run.before.kind.nodata
    sampler = Sampler(run.before)
    rendering = Rendering.fit(source, sampler.sample, nodata)
    operations = [step.operation for step in run.steps]
    requests = run.recipe.requests_of_steps(run.steps)
    crops = findings.most_damaged(run.recipe, sampler.windows, _SIDE)
    if any(request.fills and not isinstance(request, Finder) for request in requests):
        crops += _filled_crops(run, rendering)
    usual = choose_crops(find_candidates(sampler.windows, rendering, nodata, _SIDE), _CROPS)
    crops = [*crops, *(crop for crop in usual if is_apart(crop.rectangle, crops))][:_CROPS]
    pairs = [run.read(crop.rectangle, rendering.bands) for crop in crops]
    limit = rendering.residual_limit([before - after for before, after in pairs])
    small, is_coarse = run.overview(crops[0].rectangle.plane, rendering.bands)
    write_page(
        target,
        "report.html",
        mark=mark,
        name=name_of(places["output"]),
        subtitle=f"{', then '.join(operations).capitalize()} · {wording.headline(run.facts)}",
        warnings=[redact(str(warning)) for warning in summary.get("warnings", [])],
        overview=overview_panel(small, rendering, source.shape, crops),
        overview_words=f"The result{', coarsely sampled' * is_coarse}, with the crops marked.",
        run_rows=_run_rows(summary, run, places),
        crop_options=crop_options(crops),
        crops=[
            crop_panel(
                crop,
                before,
                {"": after},
                rendering,
                limit,
                run.unmasked(crop.rectangle, rendering.bands),
                findings.replaced(run.before, run.recipe, crop.rectangle),
            )
            for crop, (before, after) in zip(crops, pairs, strict=True)
        ],
        residual_words=" ".join(dict.fromkeys(step.change_caption for step in requests)),
        findings=findings.findings_panel(run.recipe, source),
        notes=[rendering_note(rendering)],
        steps=[
            {
                "title": f"Settings: {step.name}",
                "rows": _step_rows(request, step, sampler, nodata),
                "noise": noise_plots(_models(step), source, rendering, sampler.sample, nodata),
            }
            for request, step in zip(requests, run.recipe.steps, strict=True)
            if not isinstance(request, Finder)
        ],
        image_rows=wording.image_rows(run.facts),
    )
    return target


def _only_job(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    jobs = summary.get("jobs", [summary])
    if len(jobs) != 1:
        raise InputError(
            f"A report covers one input, and this run had {len(jobs)}. "
            "Pass one of the summary's jobs."
        )
    return {**summary, **jobs[0]}


def _filled_crops(run: Finished, rendering: Rendering) -> list[Crop]:
    """Find where many pixels were filled. Dust is rare, so this may look at several samples."""
    found: list[tuple[int, Rectangle]] = []
    for places in sample_rounds(run.before.source.shape):
        for place in places:
            filled = filled_pixels(*run.read(place, rendering.bands))
            found += [(int(filled[inside].sum()), part) for part, inside in parts(place, _SIDE)]
        if any(count for count, _ in found):
            break
    crops: list[Crop] = []
    for count, place in sorted(found, key=lambda item: -item[0]):
        if count and len(crops) < 2 and is_apart(place, crops):
            crops.append(Crop("More gaps" if crops else "Most gaps", place))
    return crops


def _run_rows(summary: Mapping[str, Any], run: Finished, places: Mapping[str, Any]) -> wording.Rows:
    rows = [(name.capitalize(), redact(str(place))) for name, place in places.items() if place]
    earlier = ", not counting earlier runs" if summary.get("tiles_resumed") else ""
    rows.append(("Time", duration(summary["seconds"]) + earlier))
    if timings := summary.get("timings"):
        phases = (f"{phase} {duration(seconds)}" for phase, seconds in timings.items())
        rows.append(("Of which", ", ".join(phases)))
    if summary.get("workers"):
        rows.append(("Workers", str(summary["workers"])))
    tiles = [f"{n:,} {fate}" for key, fate in _TILE_FATES.items() if (n := summary.get(key))]
    rows.append(("Tiles", ", ".join(tiles)))
    rows.append(("Tile size", f"{run.record['tile']} px, with a halo of {run.recipe.halo}"))
    shape = run.before.source.shape
    pixels = np.prod(shape, dtype=float) / shape[-3]
    if run.recipe.fills:
        for key, label in (("pixels_filled", "Filled"), ("pixels_left", "Left missing")):
            if key in summary:
                share = f"{100 * summary[key] / pixels:.3g} %"
                rows.append((label, f"{wording.counted(summary[key], 'pixel')} ({share})"))
    return [*rows, ("Version", f"crfdask {run.record['version']}")]


def _models(step: Step) -> list[NoiseModel]:
    models = [restorer.noise for restorer in step.restorers]
    return [models[0].band(0)] if step.on_sites else models


def _step_rows(
    request: Request, step: Step, sampler: Sampler, nodata: float | None
) -> wording.Rows:
    preset = request.preset if isinstance(request.preset, str) else "a schedule of your own"
    schedule = step.restorers[0].schedule
    rows = [
        ("Preset", f"{preset}: {wording.counted(len(schedule.stages), 'stage')}"),
        ("Prior", schedule.prior),
        ("Strength", f"{request.strength:g}"),
    ]
    if request.independent_channels or step.found_stains:
        rows.append(("Channels", "Each on its own"))
    return rows + request.own_settings() + _noise_rows(request, step, sampler, nodata)


def _noise_rows(
    request: Request, step: Step, sampler: Sampler, nodata: float | None
) -> wording.Rows:
    models = _models(step)
    if request.sigma is not None and not any(model.sigma for model in models):
        return [("Noise", "None assumed")]
    rows = [("Noise source", "Estimated from the image" if request.sigma is None else "Given")]
    if len(models) > 1:
        return [*rows, ("Sigma by band", wording.listed([model.sigma for model in models]))]
    share = wording.share_of_contrast(models[0], sampler.sample, nodata)
    return rows + wording.noise_rows(models[0], share, wording.mends_jpeg([step]))
