"""Spoil a real photograph in four ways, and restore each on a local cluster."""

import hashlib
import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin
from scipy import ndimage

from crfdask.errors import InputError
from crfdask.formats import open_source
from crfdask.formats.location import name_of
from crfdask.jobs.batch import run_pipeline
from crfdask.jobs.cluster.manager import planned_size
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.output.destination import Output
from crfdask.jobs.progress import Progress
from crfdask.jobs.spec.job import Job, make_step
from crfdask.jobs.spec.pipeline import Pipeline
from crfdask.reports.files import check_file, write_file
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.stored import to_json

CREDIT = "Photograph: Eileen Collins by NASA, public domain, as shipped with scikit-image."
PICTURE = "before-after.png"
_MASK = "mask.png"
_NOISE, _MISSING, _BLUR, _NOISE_ON_BLUR = 25, 0.7, "motion:15,30", 2
_TILE, _MOST_WORKERS = 256, 2
_MARK = "crfdask demo"
_CROP, _ZOOM, _GAP, _HEADING, _FOOT = 160, 2, 10, 38, 26


class _Case(NamedTuple):
    operation: str
    input: str
    output: str
    damage: str
    corner: tuple[int, int]  # Of the crop that the picture shows.
    psf: str | None = None
    mask: str | None = None


_CASES = (
    _Case("restore", "damaged.png", "restored.zarr", "stripes, spots and noise", (45, 145)),
    _Case("denoise", "noisy.png", "denoised.zarr", f"noise of sigma {_NOISE}", (340, 160)),
    _Case(
        "inpaint",
        "gappy.png",
        "inpainted.zarr",
        f"{_MISSING:.0%} of pixels lost",
        (285, 90),
        mask=_MASK,
    ),
    _Case("deblur", "blurred.png", "deblurred.zarr", "motion blur", (110, 340), _BLUR),
)


class Score(NamedTuple):
    """The PSNR in dB against the original, before and after one operation."""

    operation: str
    before: float
    after: float
    tiles: int
    store: Path


class Demo(NamedTuple):
    """What the demo measured and wrote."""

    scores: list[Score]
    picture: Path

    def lines(self) -> Iterator[str]:
        """Say it in words."""
        for operation, before, after, tiles, store in self.scores:
            yield f"{operation:8} PSNR {before:.2f} dB -> {after:.2f} dB, {tiles} tiles, {store}"
        yield f"Before and after: {self.picture}"
        yield CREDIT


def run_demo(
    folder: str | os.PathLike[str] = "crfdask-demo", *, progress: Progress | None = None
) -> Demo:
    """Restore a photograph in four ways. Only an earlier demo's files are ever replaced."""
    clean, folder, progress = _photograph(), Path(folder).expanduser(), progress or Progress()
    spoiled = _spoil(clean)
    jobs = tuple(_job(case, folder) for case in _CASES)
    _check_folder(folder, [*spoiled, PICTURE], jobs)
    for name, pixels in spoiled.items():
        _save(Image.fromarray(pixels), folder / name)
    workers = min(planned_size(ClusterSpec())[0], _MOST_WORKERS)
    progress.say(f"Restoring four spoiled copies of a photograph on {workers} local worker(s).")
    summary = run_pipeline(Pipeline(jobs, ClusterSpec(workers=workers)), progress=progress)

    scores, pairs = [], []
    for case, done in zip(_CASES, summary["jobs"], strict=True):
        store = folder / case.output
        restored = open_source(store).read((), slice(None), slice(None)).pixels
        before, after = spoiled[case.input], np.moveaxis(restored, 0, -1)
        pairs.append((before, after))
        figures = _psnr(clean, before), _psnr(clean, after), done["tiles_total"]
        scores.append(Score(case.operation, *figures, store))
    _save(_draw(pairs, scores), folder / PICTURE)
    return Demo(scores, folder / PICTURE)


def _photograph() -> np.ndarray:
    try:
        from skimage import data
    except ImportError:
        raise InputError(
            "The demo takes its photograph from scikit-image, which is not installed. Install "
            "crfdask with its demo extra, or run: pip install scikit-image"
        ) from None
    return np.asarray(data.astronaut())


def _spoil(clean: np.ndarray) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    missing = random.random(clean.shape[:2]) < _MISSING
    psf = np.array(checked_psf(_BLUR))
    blurred = ndimage.convolve(clean.astype(float), psf[..., None] / psf.sum())
    damaged = random.normal(clean + random.normal(0, 12, (clean.shape[1], 1)), 8)
    damaged[random.random(clean.shape[:2]) < 0.004] = 255
    images = (
        damaged,
        random.normal(clean, _NOISE),
        np.where(missing[..., None], 0, clean),
        random.normal(blurred, _NOISE_ON_BLUR),
    )
    named = {case.input: image for case, image in zip(_CASES, images, strict=True)}
    named[_MASK] = 255 * missing
    return {name: np.rint(image).clip(0, 255).astype(np.uint8) for name, image in named.items()}


def _job(case: _Case, folder: Path) -> Job:
    return Job(
        input=str(folder / case.input),
        output=str(folder / case.output),
        steps=(make_step(case.operation, psf=case.psf, has_mask=bool(case.mask)),),
        mask=case.mask and str(folder / case.mask),
        tile=_TILE,
        overwrite=True,
    )


def _psnr(clean: np.ndarray, other: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((clean.astype(float) - other) ** 2)))


def _check_folder(folder: Path, pictures: Sequence[str], jobs: Sequence[Job]) -> None:
    """Raise an error if anything that the demo would replace is someone else's work."""
    foreign = [path for name in pictures if not _is_free_or_ours(path := folder / name)]
    foreign += [Path(job.output) for job in jobs if not _is_free_or_our_store(job)]
    if foreign:
        raise InputError(
            f"{foreign[0]} exists, and is not as the demo wrote it. Move it, or give the demo "
            "another folder: crfdask demo FOLDER"
        )
    check_file(folder / PICTURE, overwrite=True)


def _is_free_or_ours(path: Path) -> bool:
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            return picture.info.get(_MARK) == _digest(picture)
    except (OSError, ValueError, Image.DecompressionBombError):
        return not os.path.lexists(path)


def _is_free_or_our_store(job: Job) -> bool:
    try:
        found = Output(job.output).find_store()
    except InputError:
        return False
    if found is None or found.record is None:
        return found is None
    same_input = name_of(found.record["input"]["path"]) == name_of(job.input)
    same_tile = found.record["tile"] == job.tile
    return same_input and same_tile and found.record["settings"]["steps"] == to_json(job.steps)


def _digest(picture: Image.Image) -> str:
    return hashlib.sha256(picture.tobytes()).hexdigest()[:16]


def _save(picture: Image.Image, path: Path) -> None:
    """Write a PNG with a digest of its pixels, by which the next demo knows it to be unedited."""
    text, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    text.add_text(_MARK, _digest(picture))
    text.add_text("Source", CREDIT)
    picture.save(buffer, "PNG", pnginfo=text)
    write_file(path, buffer.getvalue())


def _draw(pairs: Sequence[tuple[np.ndarray, np.ndarray]], scores: Sequence[Score]) -> Image.Image:
    """Return a column for each operation, with a crop before above the same crop after."""
    side = _CROP * _ZOOM
    pitch = side + _GAP
    sheet = Image.new("RGB", (_GAP + len(pairs) * pitch, _HEADING + 2 * pitch + _FOOT), "white")
    pen, font = ImageDraw.Draw(sheet, "RGBA"), ImageFont.load_default
    for column, (case, pair, score) in enumerate(zip(_CASES, pairs, scores, strict=True)):
        left, baseline, (y, x) = _GAP + column * pitch, _HEADING - 11, case.corner
        title = case.operation.capitalize()
        pen.text((left, baseline), title, "#111827", font(21), "ls")
        beside = left + pen.textlength(title, font(21)) + 12
        pen.text((beside, baseline), case.damage, "#4b5563", font(15), "ls")
        labels = f"Before  {score.before:.1f} dB", f"After  {score.after:.1f} dB"
        for row, (pixels, label) in enumerate(zip(pair, labels, strict=True)):
            top = _HEADING + row * pitch
            crop = Image.fromarray(pixels).crop((x, y, x + _CROP, y + _CROP))
            sheet.paste(crop.resize((side, side), Image.Resampling.NEAREST), (left, top))
            corner = left + 8, top + side - 32
            far = corner[0] + pen.textlength(label, font(15)) + 16, corner[1] + 24
            pen.rounded_rectangle((*corner, *far), 4, (0, 0, 0, 200))
            pen.text((corner[0] + 8, corner[1] + 17), label, "white", font(15), "ls")
    foot = f"Crops at {_ZOOM}x. PSNR is of the whole picture. {CREDIT}"
    pen.text((_GAP, sheet.height - 14), foot, "#4b5563", font(13), "ls")
    return sheet
