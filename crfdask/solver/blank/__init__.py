"""Sparing the solver where there is nothing but noise: a slide's glass, an even sky."""

from collections.abc import Callable

import numpy as np

from crfdask.grid import Rectangle
from crfdask.solver.blank.cells import REACH, Cells, Noise, look
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile, add_change, row_blocks
from crfdask.solver.values import brightness
from crfdask.solver.values.bands import Basis

__all__ = ["REACH", "Noise", "restore_sparingly"]

# Below this many counts, rounding a flat area could shift its brightness by a percent.
_DIM = 64

Solve = Callable[[Tile, Region, np.ndarray | None], Tile]
"""Restores a tile's core. The mask, if there is one, marks the pixels that need the solver."""


def restore_sparingly(
    tile: Tile,
    nodata: float | None,
    region: Region,
    noise: Noise,
    solve: Solve,
    halo: int,
) -> Tile:
    """Smooth what is blank, solve the rest with this `halo`, and fade from one to the other."""
    unknown = tile.unknown(nodata)
    cells = look(tile.pixels, unknown, region.origin, noise)
    if cells.busy.all() and not unknown.any():
        return solve(tile, region, None)
    flags = tile.crop(*region.core).flags
    result = Tile(_smoothed(tile, nodata, region, noise, cells), flags, solved=True)
    share = cells.at_pixels(cells.busy, *region.core)
    needed = (share > 0) & ~unknown[:, *region.core].all(axis=0)
    if not needed.any():
        return result
    rows, columns = (_span(np.flatnonzero(needed.any(axis=axis))) for axis in (1, 0))
    busy = Region(region.origin, Rectangle((), *region.core).part(rows, columns)[1:])
    wider = busy.widened(halo, unknown.shape)
    wanted = cells.at_pixels(cells.busy, *wider.core) > 0
    solved = solve(tile.crop(*wider.core), busy.within(wider), wanted).pixels
    _fade(result.pixels[:, rows, columns], solved, share[rows, columns], nodata)
    return result


def _span(places: np.ndarray) -> slice:
    return slice(int(places[0]), int(places[-1]) + 1)


def _smoothed(
    tile: Tile, nodata: float | None, region: Region, noise: Noise, cells: Cells
) -> np.ndarray:
    """Return a core whose blank pixels went towards their background, as far as noise explains."""
    wider = region.widened(brightness.CELL - 1, tile.pixels.shape)
    pixels, inner = tile.crop(*wider.core).pixels.copy(), region.within(wider)
    is_blank = cells.at_pixels(cells.busy, *wider.core) < 1
    pull, basis = cells.at_pixels(cells.pull, *wider.core), noise.basis
    for band, (offset, scale) in enumerate(zip(basis.offset, basis.scale, strict=True)):
        if not (scale and is_blank.any()):
            continue
        step = cells.at_pixels(cells.means[band], *wider.core)
        is_dim = np.abs(step * scale + offset) < _DIM if noise.model.curves else np.False_
        step -= Basis((offset,), (scale,), ()).normalise(pixels[[band]], np.zeros(1, bool))[0]
        step = np.where(is_blank, step * pull, 0)
        if pixels.dtype.kind != "f" and is_dim.any():
            rounded = brightness.rounded_in_cells(step * scale, inner.origin)
            np.copyto(step, rounded / scale, where=is_dim)
        for rows in row_blocks(step.shape):
            result = add_change(pixels[band, rows], step[rows] * np.float64(scale), nodata)
            np.copyto(pixels[band, rows], result, where=is_blank[rows])
    return pixels[:, *inner.core]


def _fade(smooth: np.ndarray, solved: np.ndarray, share: np.ndarray, nodata: float | None) -> None:
    """Put the solver's pixels in place of the smooth ones, or this share of the difference."""
    between = (share > 0) & (share < 1)
    for ours, theirs in zip(smooth, solved, strict=True):
        before = ours[between]
        change = (theirs[between].astype(float) - before) * share[between]
        np.copyto(ours, theirs, where=share == 1)
        ours[between] = add_change(before, change, nodata)
