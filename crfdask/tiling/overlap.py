"""Apply a recipe to overlapping tiles. Arrays are laid out as (..., band, row, column)."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import Tile
from crfdask.solver.recipe import Recipe
from crfdask.solver.steps.stack import stacked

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


class Reach(NamedTuple):
    """The halo of a recipe, which may be known before the recipe itself."""

    halo: int
    axis: int | None = None
    plane_halo: int = 0

    @classmethod
    def of(cls, recipe: Recipe) -> "Reach":
        return cls(recipe.halo, recipe.axis, recipe.plane_halo)

    def by_axis(self, dimensions: int) -> dict[int, int]:
        """Return the halo along the stack if there is one, the rows and the columns."""
        across = {} if self.axis is None else {self.axis: self.plane_halo}
        return across | {dimensions - 2: self.halo, dimensions - 1: self.halo}


def map_tiles(
    recipe: Recipe | Delayed,
    reach: Reach,
    layers: Sequence[da.Array | None],
    *,
    origin: Sequence[int] = (0, 0, 0),
    core: Sequence[slice] | None = None,
    threads: int = 1,
) -> da.Array:
    """Restore each chunk with its halo. Each block of the result has a `Tile` for each plane.

    The layers are the pixels, the flags and the infrared. A chunk has all bands, has one plane
    unless the recipe works along a stack, and is no thinner than the halo. The arrays begin at the
    plane, row and column `origin` of the whole image, and only their `core` is wanted.
    """
    names = "pixels", "flags", "infrared"
    given = {name: layer for name, layer in zip(names, layers, strict=True) if layer is not None}
    pixels = given["pixels"]
    halos = reach.by_axis(pixels.ndim)
    cuts = {axis: (0, *itertools.accumulate(pixels.chunks[axis])) for axis in halos}
    return da.map_overlap(
        _restore_block,
        *given.values(),
        names=tuple(given),
        depth={
            axis: halos.get(axis, 0) * (count > 1) for axis, count in enumerate(pixels.numblocks)
        },
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=pixels.chunks,
        meta=np.empty((0,) * pixels.ndim, pixels.dtype),
        recipe=recipe,
        edges=tuple((axis, halo, cuts[axis]) for axis, halo in halos.items()),
        origin=tuple(origin[-len(halos) :]),
        core=tuple(core or [slice(0, pixels.shape[axis]) for axis in halos])[-len(halos) :],
        threads=threads,
    )


def _restore_block(
    *layers: np.ndarray,
    names: tuple[str, ...],
    recipe: Recipe,
    edges: tuple[tuple[int, int, Chunks], ...],
    origin: tuple[int, ...],
    core: tuple[slice, ...],
    threads: int,
    block_id: tuple[int, ...],
) -> list[Tile]:
    # Dask's own array-location describes the overlapped array, not the image.
    starts, spans = [0], [slice(0, 1)]
    for (axis, halo, cuts), offset, wanted in zip(edges, origin, core, strict=True):
        index = block_id[axis]
        first = max(cuts[index] - halo, 0)
        starts.append(offset + first)
        start, stop = max(cuts[index], wanted.start), min(cuts[index + 1], wanted.stop)
        spans.append(slice(start - first, stop - first))
    by_plane = zip(*(layer.reshape(-1, *layer.shape[-3:]) for layer in layers), strict=True)
    box = [Tile(**dict(zip(names, plane, strict=True))) for plane in by_plane]
    planes = range(spans[-3].start, spans[-3].stop)
    region = Region((starts[-2], starts[-1]), (spans[-2], spans[-1]), starts[-3], planes)
    return recipe.restore_box(box, region, threads)


def restore_window(recipe: Recipe, window: Sequence[Tile], region: Region) -> list[Tile]:
    """Restore the core of a window of one plane or several.

    This runs on the worker that read the window, so the scheduler sees one task for each tile, and
    no halo crosses the network.
    """
    reach = Reach(recipe.halo, 0, recipe.plane_halo)
    core = slice(region.planes.start, region.planes.stop), *region.core
    sizes = len(window), *window[0].pixels.shape[1:]
    chunks: list[Chunks] = []
    block = []
    for span, halo, size in zip(core, reach.by_axis(4).values(), sizes, strict=True):
        # The halo on each side is a chunk of its own, unless the image's edge cuts it short.
        split = span.stop - span.start >= halo > 0
        before = [span.start] if split and span.start == halo else []
        after = [size - span.stop] if split and size - span.stop == halo else []
        chunks.append((*before, size - sum(before + after), *after))
        block.append(len(before))

    def layer(name: str) -> da.Array | None:
        planes = [getattr(tile, name) for tile in window]
        if planes[0] is None:
            return None
        array = stacked(planes).swapaxes(0, 1)
        return da.from_array(array, (chunks[0], -1, *chunks[1:]), name=False)

    layers = [layer(name) for name in ("pixels", "flags", "infrared")]
    tiles = map_tiles(recipe, reach, layers, origin=(region.first_plane, *region.origin), core=core)
    own = tiles.to_delayed(optimize_graph=False)[block[0], 0, block[1], block[2]]
    return list(own.compute(scheduler="synchronous"))
