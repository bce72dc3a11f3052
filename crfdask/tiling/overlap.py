"""Apply a recipe to overlapping tiles. Arrays are laid out as (..., band, row, column)."""

import itertools
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from crfdask.solver.canvas import Region
from crfdask.solver.recipe import Recipe
from crfdask.solver.tile import Tile

Chunks = tuple[int, ...]


def merge_thin(chunks: Sequence[int], halo: int) -> Chunks:
    """Join chunks until none is thinner than the halo, which Dask would rechunk silently."""
    merged = [0]
    for size in chunks:
        if merged[-1] >= max(halo, 1):
            merged.append(0)
        merged[-1] += size
    if len(merged) > 1 and merged[-1] < max(halo, 1):
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def map_tiles(
    recipe: Recipe | Delayed,
    halo: int,
    pixels: da.Array,
    flags: da.Array | None = None,
    infrared: da.Array | None = None,
    *,
    origin: tuple[int, int] = (0, 0),
    core: tuple[slice, slice] | None = None,
    threads: int = 1,
) -> da.Array:
    """Restore each chunk with its halo. Each block of the result is a `Tile`.

    A chunk has one plane and all bands, and is no thinner than the halo. The arrays begin at
    `origin` in the whole image, and only their `core` is wanted.
    """
    rows, columns = pixels.chunks[-2:]
    depth = dict.fromkeys(range(pixels.ndim), 0)
    depth[pixels.ndim - 2] = halo if len(rows) > 1 else 0
    depth[pixels.ndim - 1] = halo if len(columns) > 1 else 0
    layers = {"pixels": pixels, "flags": flags, "infrared": infrared}
    given = {name: layer for name, layer in layers.items() if layer is not None}
    return da.map_overlap(
        _restore_block,
        *given.values(),
        names=tuple(given),
        depth=depth,
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=pixels.chunks,
        meta=np.empty((0,) * pixels.ndim, pixels.dtype),
        recipe=recipe,
        halo=halo,
        edges=tuple((0, *itertools.accumulate(sizes)) for sizes in (rows, columns)),
        origin=origin,
        core=core or Region.whole(pixels.shape).core,
        threads=threads,
    )


def _restore_block(
    *layers: np.ndarray,
    names: tuple[str, ...],
    recipe: Recipe,
    halo: int,
    edges: tuple[Chunks, Chunks],
    origin: tuple[int, int],
    core: tuple[slice, slice],
    threads: int,
    block_id: tuple[int, ...],
) -> Tile:
    # Dask's own array-location describes the overlapped array, not the image.
    starts, spans = [], []
    for cuts, index, offset, wanted in zip(edges, block_id[-2:], origin, core, strict=True):
        first = max(cuts[index] - halo, 0)
        starts.append(offset + first)
        start, stop = max(cuts[index], wanted.start), min(cuts[index + 1], wanted.stop)
        spans.append(slice(start - first, stop - first))
    given = {name: a.reshape(a.shape[-3:]) for name, a in zip(names, layers, strict=True)}
    tile = Tile(given["pixels"], given.get("flags"), infrared=given.get("infrared"))
    return recipe.restore(tile, Region((starts[0], starts[1]), (spans[0], spans[1])), threads)


def restore_window(
    recipe: Recipe, window: Tile, origin: tuple[int, int], rows: slice, columns: slice
) -> Tile:
    """Restore the tile at `rows` and `columns`, from a window that begins at `origin`.

    This runs on the worker that read the window, so the scheduler sees one task for each tile, and
    no halo crosses the network.
    """
    chunks: list[Chunks] = []
    core, block = [], [0]
    for span, first, size in zip((rows, columns), origin, window.pixels.shape[1:], strict=True):
        start, stop = span.start - first, span.stop - first
        # The halo on each side is a chunk of its own, unless the image's edge cuts it short.
        split = stop - start >= recipe.halo > 0
        before = [start] if split and start == recipe.halo else []
        after = [size - stop] if split and size - stop == recipe.halo else []
        chunks.append((*before, size - sum(before + after), *after))
        block.append(len(before))
        core.append(slice(start, stop))
    layout = (-1, *chunks)
    pixels = da.from_array(window.pixels, layout, name=False)
    flags, infrared = (
        None if layer is None else da.from_array(layer, layout, name=False)
        for layer in (window.flags, window.infrared)
    )
    tiles = map_tiles(
        recipe, recipe.halo, pixels, flags, infrared, origin=origin, core=(core[0], core[1])
    )
    result: Tile = tiles.to_delayed(optimize_graph=False)[tuple(block)].compute(
        scheduler="synchronous"
    )
    return result
