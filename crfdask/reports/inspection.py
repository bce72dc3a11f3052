"""What a file holds, what is wrong with it, and what a run on it would take."""

import json
import os
import textwrap

from dask.utils import format_bytes

from crfdask.errors import InputError
from crfdask.formats import DamagedInput, open_source
from crfdask.formats.location import absolute
from crfdask.formats.metadata import strict_json
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.plan import plan_image
from crfdask.jobs.progress import duration
from crfdask.jobs.retries import unreachable_is_bad_input
from crfdask.jobs.spec.job import make_step
from crfdask.reports import psf, wording
from crfdask.reports.crops import Sampler
from crfdask.reports.files import check_file, write_file
from crfdask.reports.findings import finding_rows
from crfdask.solver.diagnosis import Diagnosis
from crfdask.solver.evidence import FOUND, Evidence
from crfdask.solver.noise import NoiseModel, estimate_noise_model
from crfdask.solver.operations import Deblur, Denoise, Restore
from crfdask.solver.operations.deblur.blind.choice import estimate_blur
from crfdask.solver.operations.deblur.focus.follower import follow_focus
from crfdask.solver.preparation import prepare
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.request import PRESETS
from crfdask.stored import Json
from crfdask.tiling.sampling import survey, whole_image

_PLAN_ITEMS = (
    "expected_seconds",
    "expected_cpu_seconds",
    "workers",
    "memory_bytes",
    "tile",
    "halo",
    "tiles_total",
)
_LABEL_WIDTH = 17


def inspect_image(
    image: str | os.PathLike[str],
    *,
    fix: str | None = None,
    insist: str | None = None,
    stripes: str | None = None,
    dust: str | None = None,
    sensitivity: float | None = None,
    series: int | str | None = None,
    axes: str | None = None,
    alpha: str | None = None,
    save_noise: str | os.PathLike[str] | None = None,
    save_psf: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Json:
    """Describe an image from its headers and a bounded sample. ``docs/preview.md`` has the keys."""
    finding: Json = {"fix": fix, "insist": insist, "dust": dust, "sensitivity": sensitivity}
    request = make_step(Restore.operation, stripes=stripes, **finding)
    with unreachable_is_bad_input():
        source = open_source(absolute(image), series=series, axes=axes, alpha=alpha)
        facts, refusal = source.describe(), source.refusal()
        if refusal is not None:
            if save_noise is not None or save_psf is not None:
                what = "PSF" if save_noise is None else "noise model"
                raise InputError(f"There is no {what} to save. {refusal}")
            return strict_json(facts | {"restorable": False, "refusal": refusal})
        target = psf_target = None
        if save_psf is not None:
            keep = (*source.reader.files, save_noise)
            psf_target = psf.check_psf_file(save_psf, overwrite=overwrite, keep=keep)
        if save_noise is not None:
            target = check_file(save_noise, overwrite=overwrite, keep=source.reader.files)
        with JobInput(source).readable() as reader:
            sampler = Sampler(reader)
            sample = sampler.sample
            noise = estimate_noise_model(sample, reader.kind)
            whole = whole_image(source.shape, sample, reader.read_salvaging)
            found = Diagnosis(
                survey([request], reader.kind, source.shape, whole.read, sample)
            ).to_dict()
            weights, blur = estimate_blur(reader.kind, sample, whole)
            if varying := follow_focus(Deblur(), reader.kind, sample, whole):
                blur = varying.evidence[0]
            # A model alone would leave out a JPEG's limits.
            sigma = None if reader.kind.quantisation else noise
            recipes = {
                p: prepare([Denoise(sigma=sigma, preset=p)], reader.kind, sample) for p in PRESETS
            }
            runs = {preset: _cost(reader, recipe, sampler) for preset, recipe in recipes.items()}
    if target is not None:
        write_file(target, f"{json.dumps(noise.to_dict())}\n".encode())
    sharpness = blur.to_dict() | {"description": _sharpness_in_words(blur)}
    if psf_target is not None:
        sharpness["saved"] = psf.save_psf(
            psf_target, [weights] * (blur.outcome == FOUND and not varying)
        )
    if sampler.notes:
        facts["notes"] = facts.get("notes", []) + sampler.notes
    measured = {
        "sigma": noise.sigma,
        "band_sigmas": noise.band_sigmas,
        "share_of_contrast": wording.share_of_contrast(noise, sample, source.metadata.nodata),
        "mends_jpeg": any(wording.mends_jpeg(recipe.steps) for recipe in recipes.values()),
        "description": noise.describe(),
        "model": noise.to_dict(),
    }
    return strict_json(
        facts
        | {"restorable": True, "findings": found, "noise": measured}
        | {"blur": sharpness, "runs": runs}
    )


def _sharpness_in_words(blur: Evidence) -> str:
    if blur.outcome == FOUND:
        return f"Blurred: {blur.reason}. To undo it, use restore --fix blur,noise"
    softness = dict(blur.measured).get("softness")
    if softness is None:
        return f"Not measured: {blur.reason}"
    if blur.is_doubt:
        return f"Unsure: {blur.reason}. Its softness is {softness:.1f} pixels"
    # Sharp edges or fine texture overrule a spectrum that looks soft.
    return "Sharp" + f". Its softness is {softness:.1f} pixels" * (softness < 1)


def _cost(reader: JobInput, recipe: Recipe, sampler: Sampler) -> Json:
    try:
        plan = plan_image(reader, [], recipe=recipe, read=sampler.read)
    except DamagedInput:
        raise
    except InputError as error:  # It does not fit in this machine's memory.
        return {"refusal": str(error)}
    return {name: plan[name] for name in _PLAN_ITEMS}


def inspection_text(found: Json, width: int = 100) -> str:
    """Lay out what `inspect_image` returns for a terminal."""
    facts = wording.image_rows(found) + [("Note", note) for note in found.get("notes", [])]
    blocks = [[wording.printable(found["path"]), *_lines(facts, width)]]
    if not found["restorable"]:
        blocks.append(_lines([("Not restorable", found["refusal"])], width))
    else:
        noise = NoiseModel.from_dict(found["noise"]["model"])
        share, mends_jpeg = (found["noise"][key] for key in ("share_of_contrast", "mends_jpeg"))
        blocks.append(_lines(wording.noise_rows(noise, share, mends_jpeg), width))
        blocks.append(_lines([("Sharpness", found["blur"]["description"])], width))
        rows = finding_rows(found["findings"]["description"])
        blocks.append(["crfdask restore would find:", *_lines(rows, width)])
        costs = [(preset, _cost_in_words(run)) for preset, run in found["runs"].items()]
        blocks.append(["Denoising on this machine would take about:", *_lines(costs, width)])
    return "\n\n".join("\n".join(block) for block in blocks)


def _cost_in_words(run: Json) -> str:
    if "refusal" in run:
        return str(run["refusal"])
    workers = wording.counted(min(run["workers"], run["tiles_total"]), "worker")
    return (
        f"{duration(run['expected_seconds'])} on {workers} "
        f"({duration(run['expected_cpu_seconds'])} of CPU), "
        f"{format_bytes(run['memory_bytes'])} each, {wording.counted(run['tiles_total'], 'tile')}"
    )


def _lines(rows: wording.Rows, width: int) -> list[str]:
    return [
        textwrap.fill(
            wording.printable(value),
            max(width, 2 * _LABEL_WIDTH + 10),
            initial_indent=f"  {label}".ljust(_LABEL_WIDTH + 2),
            subsequent_indent=" " * (_LABEL_WIDTH + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, value in rows
    ]
