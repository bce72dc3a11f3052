"""Restore NumPy and Dask arrays that are laid out as (..., band, row, column)."""

import logging
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from crfdask.grid import Rectangle
from crfdask.solver.image.tile import MISSING, ImageKind, Tile
from crfdask.solver.image.whole_image import ReadWindows
from crfdask.solver.preparation import prepare
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.request import Request, Sampling
from crfdask.solver.steps.stack import stacked
from crfdask.tiling.overlap import Reach, map_tiles, merge_thin
from crfdask.tiling.sampling import sample_rounds, survey

Pixels = np.ndarray | da.Array
_TILE_BYTES = 600 * 2**20


class Layers(NamedTuple):
    """The arrays of a `Tile`, for a whole image."""

    pixels: Pixels
    flags: Pixels | None = None
    infrared: Pixels | None = None


def array_reader(layers: Layers) -> ReadWindows:
    """Return a reader of windows from NumPy or Dask arrays."""

    def read(rectangles: Sequence[Rectangle]) -> list[Tile]:
        (windows,) = dask.compute(_cut(layers, rectangles))
        return _as_tiles(windows)

    return read


def _cut(layers: Layers, rectangles: Sequence[Rectangle]) -> list[tuple]:
    indices: list[tuple] = [
        (*rectangle.plane, slice(None), rectangle.rows, rectangle.columns)
        for rectangle in rectangles
    ]
    return [tuple(None if a is None else a[index] for a in layers) for index in indices]


def _as_tiles(windows: list[tuple]) -> list[Tile]:
    return [Tile(pixels, flags, infrared=infrared) for pixels, flags, infrared in windows]


def restore_lazily(
    request: Request, image: ImageKind, layers: Layers, tile: int | None
) -> da.Array:
    """Return the restored image as a Dask array."""
    pixels = da.asarray(layers.pixels)
    if request.sampling(image) == Sampling.FIXED:
        request.check(image, pixels.shape)
        recipe = task = prepare([request], image, [])
        windows = _cut(layers, next(sample_rounds(pixels.shape)))
        task = dask.delayed(_prepare_later, pure=True)(_opaque(request), _opaque(image), windows)
    else:
        recipe = task = _surveyed(request, image, layers)
    if tile is None:
        side = _largest_tile(recipe, pixels.shape)
        chunks = [_near_own_chunks(sizes, side) for sizes in pixels.chunks[-2:]]
    else:
        chunks = [_cut_evenly(size, tile) for size in pixels.shape[-2:]]
    return _map(task, recipe, layers, chunks, 1, _warn_of_unfilled)


def restore_now(
    request: Request,
    image: ImageKind,
    layers: Layers,
    tile: int | None,
    workers: int | None,
) -> np.ndarray:
    """Return the restored image, using threads. The result does not depend on their number."""
    pixels = layers.pixels
    recipe = _surveyed(request, image, layers)
    largest = _largest_tile(recipe, pixels.shape)
    chunks = [
        _cut_evenly(size, tile) if tile else _near_own_chunks([size], largest)
        for size in pixels.shape[-2:]
    ]
    workers = workers or CPU_COUNT
    tiles = (
        math.prod(pixels.shape[:-3])
        // recipe.box_depth(pixels.shape)
        * len(chunks[0])
        * len(chunks[1])
    )
    left: list[int] = []
    lazy = _map(recipe, recipe, layers, chunks, -(-workers // tiles), left.append)
    out = np.empty(pixels.shape, pixels.dtype)
    scheduler = "threads" if min(workers, tiles) > 1 else "synchronous"
    da.store(lazy, out, lock=False, scheduler=scheduler, num_workers=workers)
    if left:
        _warn_of_unfilled(sum(left), stacklevel=5)
    return out


def _surveyed(request: Request, image: ImageKind, layers: Layers) -> Recipe:
    recipe = survey([request], image, layers.pixels.shape, array_reader(layers))
    # Not `warnings`, which a program may have turned into errors.
    for doubt in recipe.doubts:
        logging.getLogger("crfdask").warning("%s", doubt.line())
    return recipe


def _warn_of_unfilled(count: int, stacklevel: int = 1) -> None:
    warnings.warn(
        f"{count:,} missing pixels were not filled, because they lie outside the scene or in a "
        "hole wider than max_gap. A larger max_gap fills wider holes.",
        stacklevel=stacklevel,
    )


def _opaque(value: object) -> Delayed:
    """Keep Dask from taking a dataclass apart."""
    return dask.delayed(value, pure=True, traverse=False)


def _prepare_later(request: Request, image: ImageKind, windows: list[tuple]) -> Recipe:
    return prepare([request], image, _as_tiles(windows))


def _map(
    task: Recipe | Delayed,
    recipe: Recipe,
    layers: Layers,
    chunks: list[tuple[int, ...]],
    threads: int,
    unfilled: Callable[[int], None],
) -> da.Array:
    shape, reach = layers.pixels.shape, Reach.of(recipe)
    layout: list = [
        *[1] * (len(shape) - 3),
        -1,
        *(merge_thin(sizes, reach.halo) for sizes in chunks),
    ]
    if reach.axis is not None:
        depths = _cut_evenly(shape[reach.axis], recipe.box_depth(shape))
        layout[reach.axis] = merge_thin(depths, reach.plane_halo)

    def chunked(array: Pixels) -> da.Array:
        if isinstance(array, da.Array):
            return array.rechunk(tuple(layout))
        return da.from_array(array, tuple(layout), name=False)

    arrays = [None if layer is None else chunked(layer) for layer in layers]
    task = _opaque(task) if isinstance(task, Recipe) else task
    lead = tuple(-1 if axis == reach.axis else 1 for axis in range(len(shape) - 3))
    meta = np.empty((0,) * len(shape), layers.pixels.dtype)
    return map_tiles(task, reach, arrays, threads=threads).map_blocks(
        _pixels_of, lead, unfilled, meta=meta
    )


def _pixels_of(
    box: list[Tile], lead: tuple[int, ...], unfilled: Callable[[int], None]
) -> np.ndarray:
    flags = [tile.flags for tile in box if tile.flags is not None]
    if count := sum(int((plane & MISSING).any(axis=0).sum()) for plane in flags):
        unfilled(count)
    pixels = stacked([tile.pixels for tile in box]).swapaxes(0, 1)
    return pixels.reshape(lead + box[0].pixels.shape)


def _largest_tile(recipe: Recipe, shape: Sequence[int]) -> int:
    area = _TILE_BYTES // (recipe.bytes_per_pixel * recipe.planes_held(shape))
    return max(math.isqrt(area) - 2 * recipe.halo, 2 * recipe.halo, 256)


def _cut_evenly(size: int, side: int) -> tuple[int, ...]:
    return (side,) * (size // side) + ((size % side,) if size % side else ())


def _near_own_chunks(sizes: Sequence[int], largest: int) -> tuple[int, ...]:
    """Keep an array's own chunks, but split those that would not fit in memory."""
    parts: list[int] = []
    for size in sizes:
        parts += _cut_evenly(size, math.ceil(size / math.ceil(size / largest))) if size else ()
    return tuple(parts)
