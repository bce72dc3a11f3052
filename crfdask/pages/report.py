"""One page about a finished job: an overview, crops, settings, timings and warnings."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats.location import name_of, redact
from crfdask.jobs.progress import duration
from crfdask.jobs.record import digest
from crfdask.pages import words
from crfdask.pages.crops import Crop, Sampler, choose_crops, find_candidates, is_apart, parts
from crfdask.pages.display import Display, filled_pixels
from crfdask.pages.files import check_page, place_digest, read_report_mark
from crfdask.pages.finished import Finished
from crfdask.pages.overview import overview_panel
from crfdask.pages.panels import crop_options, crop_panel, display_note
from crfdask.pages.plots import noise_plots
from crfdask.pages.render import write_page
from crfdask.solver.noise import NoiseModel
from crfdask.solver.recipe import Step
from crfdask.solver.request import Request
from crfdask.tiling.sampling import Place, sample_rounds

if TYPE_CHECKING:
    from crfdask.jobs.spec import Job

_SIDE = 288
_CROPS = 3
_TILE_FATES = {
    "tiles_total": "in all",
    "tiles_computed": "computed in this run",
    "tiles_resumed": "written by an earlier run",
    "tiles_empty": "with nothing to do",
}
_RESIDUALS = {
    "denoise": "What was removed, amplified. It should look like noise.",
    "inpaint": "Orange pixels were filled in. They are not measurements.",
    "deblur": "Before minus after, amplified. Edges show where they were sharpened.",
}


def write_report(
    summary: Mapping[str, Any],
    path: str | os.PathLike[str],
    *,
    job: Job | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a self-contained page about a finished job, in bounded memory.

    Parameters
    ----------
    summary : dict
        The summary of a run with one input.
    path : path
        The HTML file. If the run had nothing to do, its earlier report is left as it is.
    job : Job, optional
        The job itself. It is needed where the summary leaves out a URL's credentials.
    overwrite : bool
        Replace any file at ``path``, and not only an earlier report on the same output.

    Returns
    -------
    pathlib.Path
        The page.
    """
    summary = _only_job(summary)
    names = ("input", "output", "mask")
    places: dict[str, Any] = {name: getattr(job, name, summary.get(name)) for name in names}
    target = check_page(path, overwrite=overwrite, keep=places.values())
    run = Finished.open(places)
    mark = place_digest(places["output"]), digest(run.record)
    if not summary.get("tiles_computed") and read_report_mark(target) == mark:
        return target

    source, nodata = run.before.source, run.before.kind.nodata
    sampler = Sampler(run.before)
    display = Display.fit(source, sampler.sample, nodata)
    operations = [step.operation for step in run.steps]
    crops = _filled_crops(run, display) if "inpaint" in operations else []
    usual = choose_crops(find_candidates(sampler.windows, display, nodata, _SIDE), _CROPS)
    crops = [*crops, *(crop for crop in usual if is_apart(crop.place, crops))][:_CROPS]
    pairs = [run.read(crop.place, display.bands) for crop in crops]
    limit = display.residual_limit([before - after for before, after in pairs])
    small, is_coarse = run.overview(crops[0].place.plane, display.bands)
    write_page(
        target,
        "report.html",
        mark=mark,
        name=name_of(places["output"]),
        subtitle=f"{', then '.join(operations).capitalize()} · {words.headline(run.facts)}",
        warnings=[redact(str(warning)) for warning in summary.get("warnings", [])],
        overview=overview_panel(small, display, source.shape, crops),
        overview_words=f"The result{', coarsely sampled' * is_coarse}, with the crops marked.",
        run_rows=_run_rows(summary, run, places),
        crop_options=crop_options(crops),
        crops=[
            crop_panel(
                crop, before, {"": after}, display, limit, run.unmasked(crop.place, display.bands)
            )
            for crop, (before, after) in zip(crops, pairs, strict=True)
        ],
        residual_words=" ".join(_RESIDUALS[name] for name in dict.fromkeys(operations)),
        notes=[display_note(display)],
        steps=[
            {
                "title": f"Settings: {step.name}",
                "rows": _step_rows(request, step, sampler, nodata),
                "noise": noise_plots(_models(step), source, display, sampler.sample, nodata),
            }
            for request, step in zip(run.steps, run.recipe.steps, strict=True)
        ],
        image_rows=words.image_rows(run.facts),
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


def _filled_crops(run: Finished, display: Display) -> list[Crop]:
    """Find where many pixels were filled. Dust is rare, so this may look at several samples."""
    found: list[tuple[int, Place]] = []
    for places in sample_rounds(run.before.source.shape):
        for place in places:
            filled = filled_pixels(*run.read(place, display.bands))
            found += [(int(filled[inside].sum()), part) for part, inside in parts(place, _SIDE)]
        if any(count for count, _ in found):
            break
    crops: list[Crop] = []
    for count, place in sorted(found, key=lambda item: -item[0]):
        if count and len(crops) < 2 and is_apart(place, crops):
            crops.append(Crop("More gaps" if crops else "Most gaps", place))
    return crops


def _run_rows(summary: Mapping[str, Any], run: Finished, places: Mapping[str, Any]) -> words.Rows:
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
    if any(step.operation == "inpaint" for step in run.steps):
        for key, label in (("pixels_filled", "Filled"), ("pixels_left", "Left missing")):
            if key in summary:
                share = f"{100 * summary[key] / pixels:.3g} %"
                rows.append((label, f"{words.counted(summary[key], 'pixel')} ({share})"))
    return [*rows, ("Version", f"crfdask {run.record['version']}")]


def _models(step: Step) -> list[NoiseModel]:
    return [operation.noise for operation in step.operations]


def _step_rows(request: Request, step: Step, sampler: Sampler, nodata: float | None) -> words.Rows:
    preset = request.preset if isinstance(request.preset, str) else "a schedule of your own"
    schedule = getattr(step.operations[0], "schedule")  # noqa: B009 - not part of the protocol
    rows = [
        ("Preset", f"{preset}: {words.counted(len(schedule.stages), 'stage')}"),
        ("Prior", schedule.prior),
        ("Strength", f"{request.strength:g}"),
    ]
    if request.independent_channels:
        rows.append(("Channels", "Each on its own"))
    if request.operation == "deblur":
        rows.append(("Blur", "A kernel of {}×{} pixels".format(*np.shape(request.psf))))
    if request.operation == "inpaint":
        value = request.missing_value
        missing = "The mask" if value is None else str(value).removesuffix(".0")
        rows += [("Missing", missing), ("Gap limit", f"{request.max_gap} px")]
    return rows + _noise_rows(request, _models(step), sampler, nodata)


def _noise_rows(
    request: Request, models: Sequence[NoiseModel], sampler: Sampler, nodata: float | None
) -> words.Rows:
    if request.sigma is not None and not any(model.sigma for model in models):
        return [("Noise", "None assumed")]
    rows = [("Noise source", "Estimated from the image" if request.sigma is None else "Given")]
    if len(models) > 1:
        return [*rows, ("Sigma by band", words.listed([model.sigma for model in models]))]
    share = words.share_of_contrast(models[0], sampler.sample, nodata)
    return rows + words.noise_rows(models[0], share)
