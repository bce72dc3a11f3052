"""What `restore` found by itself: in words, in plots, and on the picture."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from dask.system import CPU_COUNT

from crfdask.formats import Source
from crfdask.grid import Rectangle, TileGrid
from crfdask.jobs.cluster.worker_calls import one_blas_thread
from crfdask.jobs.job_input import JobInput, filled_mask
from crfdask.reports import wording
from crfdask.reports.crops import Crop, parts
from crfdask.reports.draw.focus import focus_panels
from crfdask.reports.draw.plots import stripe_plots
from crfdask.reports.psf import psf_pictures
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.repair import Repair
from crfdask.stored import Json

_THREAD_BYTES = 2**30


def finding_rows(lines: Sequence[str]) -> wording.Rows:
    """Return the lines of `Recipe.describe` with one row for each kind."""
    found: dict[str, list[str]] = {}
    for kind, _, words in (line.partition(": ") for line in lines):
        found.setdefault(kind.capitalize(), []).append(words)
    return [(kind, "; ".join(words)) for kind, words in found.items()]


def findings_panel(recipe: Recipe, source: Source) -> Json:
    """Return what a page needs to tell of a recipe's repairs."""
    steps = [step for step in recipe.steps if not step.on_sites]  # The plots are by band.
    repairs = [one for step in steps for one in step.restorers if isinstance(one, Repair)]
    return {
        "rows": finding_rows(recipe.repairs.describe()),
        "focus": focus_panels(recipe, source),
        "stripes": stripe_plots([one for repair in repairs for one in repair.profiles()], source),
        "psfs": psf_pictures(recipe),
    }


def replaced(reader: JobInput, recipe: Recipe, place: Rectangle) -> np.ndarray | None:
    """Return a mask of the pixels that the repairs replace, unless they never do."""
    if not recipe.repairs.fills:
        return None
    return np.asarray(filled_mask(restore_crop(reader, [recipe.repairs], place)[1][0]).any(axis=0))


def most_damaged(
    recipe: Recipe, windows: Sequence[tuple[Rectangle, Tile]], side: int
) -> list[Crop]:
    """Return the crop in which the repairs replace most, if they replace anything."""
    best, most = [], 0
    for place, tile in windows if recipe.repairs.fills else ():
        region = Region(
            (place.rows.start, place.columns.start), Region.whole(tile.pixels.shape).core
        )
        filled = filled_mask(recipe.repairs.restore(tile, region))
        for part, inside in parts(place, side):
            if (count := filled[:, *inside].sum()) > most:
                best, most = [Crop("Most damage", part)], count
    return best


def restore_crop(
    reader: JobInput, recipes: Sequence[Recipe], place: Rectangle
) -> tuple[Tile, list[Tile]]:
    """Return a crop, and what each recipe makes of it as a tile of the whole image."""
    shape, axes = reader.source.shape, [one.axis for one in recipes if one.axis is not None]
    grid = TileGrid(shape, 1, axes[0] if axes else None)
    widest = place.padded(max(recipe.halo for recipe in recipes), shape)
    deepest = grid.planes(place, max(recipe.plane_halo for recipe in recipes))
    window = dict(
        zip(deepest, reader.read_salvaging(widest.through(grid.axis, deepest)), strict=True)
    )
    before = window[grid.planes(place).start].crop(*place.within(widest))

    def restore(recipe: Recipe) -> Tile:
        own, held = place.padded(recipe.halo, shape), grid.planes(place, recipe.plane_halo)
        box = [window[plane].crop(*own.within(widest)) for plane in held]
        return recipe.restore_box(box, Region.of(place, own, grid.planes(place), held))[0]

    each = sum(tile.pixels[0].size for tile in window.values())
    each *= max(recipe.bytes_per_pixel for recipe in recipes)
    threads = max(min(CPU_COUNT, _THREAD_BYTES // each), 1)
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return before, list(pool.map(restore, recipes))
