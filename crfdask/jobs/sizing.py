"""The size of a job's tiles, from the memory of its workers."""

import math

import numpy as np
from dask.utils import format_bytes

from crfdask.errors import InputError
from crfdask.formats import Source
from crfdask.jobs.cluster.spec import Capacity
from crfdask.solver.recipe import Recipe

_SIDES = (4096, 3072, 2048, 1536, 1024, 512, 256, 128)
_USUAL_SIDE, LEAST_USUAL_SIDE = 2048, 512
# Beyond this a larger tile saves too little halo to be worth its memory.
_USUAL_TILE_BYTES = 640 * 2**20
_HALOS_PER_SIDE = 24
_LEAST_TILES = 4


def tile_bytes(source: Source, recipe: Recipe, side: int, shard: int | None = None) -> int:
    """Return the peak memory of one tile, from decoding to writing, with the `shard` it is in."""
    height, width = (min(side + 2 * recipe.halo, size) for size in source.shape[-2:])
    block = math.prod(map(min, source.block_shape, source.shape[-2:]))
    decoding = 2 * block * source.shape[-3] * np.dtype(source.dtype).itemsize
    solving = height * width * recipe.planes_held(source.shape) * recipe.bytes_per_pixel
    # At worst the chunks do not compress. One more band's worth is joined into a shard.
    bands = source.shape[-3] + (source.metadata.extra_band is not None)
    values = math.prod(min(shard or 0, size) for size in source.shape[-2:])
    held = values * (bands * recipe.box_depth(source.shape) + 1) * np.dtype(source.dtype).itemsize
    return solving + decoding + held


def choose_side(
    source: Source,
    recipe: Recipe,
    capacity: Capacity,
    fixed: int | None,
    workers: int = 1,
    shard: int | None = None,
) -> int:
    """Return the side of a tile, or raise an error if the tile cannot fit in a worker.

    The number of workers plays a part only where the tiling cannot change the result.
    """
    least_tiles = max(_LEAST_TILES, 2 * workers if recipe.any_tiling_agrees else 0)
    for side in [fixed] if fixed else _sides_worth_trying(source, recipe, least_tiles):
        needed = capacity.needed(tile_bytes(source, recipe, side, shard))
        if needed <= capacity.memory:
            return side
    threads = f" with {capacity.threads} threads" if capacity.threads > 1 else ""
    other = "choose a smaller --tile for a new output" if fixed else "choose a smaller --halo"
    raise InputError(
        f"A worker{threads} needs {format_bytes(needed)} of memory for tiles of {side} px with a "
        f"halo of {recipe.halo}, and has {format_bytes(capacity.memory)}. Give each worker more "
        f"(--memory, or fewer --workers), or {other}."
    )


def _sides_worth_trying(source: Source, recipe: Recipe, least_tiles: int) -> list[int]:
    *lead, _, height, width = source.shape
    fair_share = math.prod(lead) * height * width / least_tiles / recipe.box_depth(source.shape)

    def too_large(side: int, smaller: int) -> bool:
        if smaller >= max(_USUAL_SIDE, _HALOS_PER_SIDE * recipe.halo):
            return True
        if smaller < max(LEAST_USUAL_SIDE if recipe.axis is None else 256, 4 * recipe.halo):
            return False
        too_few = min(side, height) * min(side, width) > fair_share
        return too_few or tile_bytes(source, recipe, side) > _USUAL_TILE_BYTES

    sides = list(_SIDES)
    while too_large(*sides[:2]):
        del sides[0]
    return sides
