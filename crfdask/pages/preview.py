"""Try presets and strengths on a few crops, and write them as one page."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import threadpoolctl
from dask.system import CPU_COUNT

from crfdask.formats.location import is_remote, name_of, redact
from crfdask.jobs.places import absolute
from crfdask.jobs.progress import Progress
from crfdask.jobs.reader import Reader
from crfdask.jobs.spec import make_step
from crfdask.pages import overview, words
from crfdask.pages.crops import Crop, Sampler, choose_crops, find_candidates
from crfdask.pages.display import Display, as_floats
from crfdask.pages.files import check_html
from crfdask.pages.panels import crop_options, crop_panel, display_note
from crfdask.pages.plots import noise_plots
from crfdask.pages.render import write_page
from crfdask.solver.canvas import Region
from crfdask.solver.noise import NoiseModel, estimate_noise_model, resolve_noise
from crfdask.solver.recipe import Recipe, prepare
from crfdask.solver.request import Request
from crfdask.solver.tile import Tile
from crfdask.tiling.overlap import with_halo
from crfdask.tiling.sampling import Place, survey

STRENGTHS = (0.7, 1.0, 1.4)
_OVERVIEW_VALUES = 2**26
_THREAD_BYTES = 2**30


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
    series: int | str | None = None,
    axes: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Denoise a few crops of an image with several presets and strengths, and write a page.

    Parameters
    ----------
    image : path or URL
        Of any size: only a bounded part of it is read.
    page : path
        The HTML file to write.
    sigma : float or sequence of float, optional
        The noise level. By default it is estimated, just as a run would.
    noise : path, optional
        A saved noise model, in place of ``sigma``.
    series, axes : optional
        As for `crfdask.open_image`.
    overwrite : bool
        Replace a file that stands at ``page``.
    progress : Progress, optional
        Receives the news.

    Returns
    -------
    pathlib.Path
        The page.
    """
    image, progress = os.fspath(image), progress or Progress()
    target = check_html(page, overwrite=overwrite, keep=[image, noise])
    request = make_step("denoise", sigma=sigma, noise=noise)
    reader = Reader.open(absolute(image), [request], series=series, axes=axes)
    source, nodata = reader.source, reader.kind.nodata
    if reader.needs_staging:
        progress.say("This file cannot be read in small windows, so sampling it takes longer.")
    sampler = Sampler(reader)
    effort = next(effort for effort in _EFFORTS if reader.kind.bands <= effort.most_bands)
    choices = [Choice(preset, strength) for preset in effort.presets for strength in STRENGTHS]
    model, recipes = _prepare(request, choices, reader, sampler)
    for note in sampler.notes:
        progress.warn(note)
    progress.say(f"Noise: {model.describe()}.")

    display = Display.fit(source, sampler.sample, nodata)
    candidates = find_candidates(sampler.windows, display, nodata, effort.side)
    crops = choose_crops(candidates, effort.crops)
    options = _options(sigma, noise, series, axes)
    share = words.share_of_contrast(model, sampler.sample, nodata)
    facts = source.describe()
    write_page(
        target,
        "preview.html",
        name=name_of(source.path),
        subtitle=words.headline(facts),
        crop_options=crop_options(crops),
        preset_options=[(preset, preset) for preset in effort.presets],
        strength_options=[(f"{strength:g}",) * 2 for strength in STRENGTHS],
        preset="balanced",
        strength="1",
        crops=_panels(reader, recipes, crops, display, progress),
        commands=[(choice.condition, command_line(image, choice, options)) for choice in choices],
        notes=_notes(image, display, effort, source.notes() + sampler.notes),
        noise_rows=words.noise_rows(model, share),
        noise=noise_plots([model], source, display, sampler.sample, nodata),
        image_rows=words.image_rows(facts),
        overview=_overview(reader, display, crops),
    )
    return target


def _prepare(
    request: Request, choices: Sequence[Choice], reader: Reader, sampler: Sampler
) -> tuple[NoiseModel, dict[Choice, Recipe]]:
    """Return the noise, and for each choice the very recipe that a run would use."""
    kind, is_estimated = reader.kind, request.sigma is None
    if is_estimated:
        model = estimate_noise_model(sampler.sample, kind)
    else:
        model = resolve_noise(request.sigma, kind.bands)
    recipes = {}
    for choice in choices:
        steps = [dataclasses.replace(request, sigma=model, **choice._asdict())]
        if is_estimated:
            recipes[choice] = prepare(steps, kind, sampler.sample)
        else:
            recipes[choice] = survey(steps, kind, reader.source.shape, sampler.read)
    return model, recipes


def _panels(
    reader: Reader,
    recipes: dict[Choice, Recipe],
    crops: Sequence[Crop],
    display: Display,
    progress: Progress,
) -> list[dict[str, Any]]:
    def shown(tile: Tile) -> Any:
        return as_floats(tile, display.bands, reader.kind.nodata)

    befores, results = [], []
    with progress.bar("Restoring crops", 0, len(crops) * len(recipes)) as advance:
        for crop in crops:
            before, afters = restore_crop(reader, list(recipes.values()), crop.place)
            befores.append(shown(before))
            results.append({c.condition: shown(a) for c, a in zip(recipes, afters, strict=True)})
            advance(len(recipes))
    usual = Choice("balanced", 1.0).condition
    limit = display.residual_limit([b - r[usual] for b, r in zip(befores, results, strict=True)])
    return [
        crop_panel(*panel, display, limit) for panel in zip(crops, befores, results, strict=True)
    ]


def restore_crop(
    reader: Reader, recipes: Sequence[Recipe], place: Place
) -> tuple[Tile, list[Tile]]:
    """Return a crop, and what each recipe makes of it as a tile of the whole image."""
    spans, sizes = (place.rows, place.columns), reader.source.shape[-2:]

    def padded(halo: int) -> list[slice]:
        return [with_halo(span, halo, size) for span, size in zip(spans, sizes, strict=True)]

    def within(inner: Sequence[slice], outer: Sequence[slice]) -> tuple[slice, slice]:
        rows, columns = (
            slice(part.start - whole.start, part.stop - whole.start)
            for part, whole in zip(inner, outer, strict=True)
        )
        return rows, columns

    widest = padded(max(recipe.halo for recipe in recipes))
    (window,) = reader.read_salvaging([Place(place.plane, *widest)])

    def restore(recipe: Recipe) -> Tile:
        own = padded(recipe.halo)
        region = Region((own[0].start, own[1].start), within(spans, own))
        return recipe.restore(window.crop(*within(own, widest)), region)

    each = window.pixels[0].size * max(recipe.bytes_per_pixel for recipe in recipes)
    threads = max(min(CPU_COUNT, _THREAD_BYTES // each), 1)
    with threadpoolctl.threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        return window.crop(*within(spans, widest)), list(pool.map(restore, recipes))


def _options(sigma: Any, noise: str | None, series: Any, axes: str | None) -> list[str]:
    if isinstance(sigma, list | tuple):
        sigma = ",".join(map(_number, sigma))
    elif sigma is not None:
        sigma = _number(sigma)
    given = {"--sigma": sigma, "--noise": noise, "--series": series, "--axes": axes}
    return [str(part) for pair in given.items() if pair[1] is not None for part in pair]


def _number(value: Any) -> str:
    return str(value).removesuffix(".0")


def command_line(image: str, choice: Choice, options: Sequence[str] = ()) -> str:
    """Return the command that gives a choice on the whole image, from the same folder."""
    stem = re.sub(r"(?i)(\.ome)?(\.zarr\.zip|\.\w+)$", "", name_of(absolute(image)))
    places = [redact(image) if is_remote(image) else image, f"{stem or 'image'}-denoised.zarr"]
    # Otherwise the name would pass for an option.
    arguments = ["./" + place if place.startswith("-") else place for place in places]
    arguments += ["--preset", choice.preset]
    if choice.strength != 1:
        arguments += ["--strength", f"{choice.strength:g}"]
    return words.shell_line(["crfdask", "denoise", *arguments, *options])


def _notes(image: str, display: Display, effort: _Effort, reading: list[str]) -> list[str]:
    notes = [display_note(display), *reading]
    if "best" not in effort.presets:
        notes.append("The preset best is left out: it would take too long on so many bands.")
    if is_remote(image) and redact(image) != image:
        notes.append("The URL's credentials and query are left out. Add them to the command.")
    return notes


def _overview(reader: Reader, display: Display, crops: Sequence[Crop]) -> dict[str, Any] | None:
    """Return a map of the crops, unless reading the plane would take more than a moment."""
    source, reader = reader.source, overview.reduced(reader)
    if overview.values_in_plane(reader.source) > _OVERVIEW_VALUES:
        return None
    plane = crops[0].place.plane
    values = overview.shrink(reader, plane, display.bands)
    return overview.overview_panel(values, display, source.shape, crops)
