"""The tiles of a job, and the choice of their size. Nothing here grows with the image."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from crfdask.errors import InputError
from crfdask.formats import Source
from crfdask.solver.recipe import Recipe
from crfdask.tiling.overlap import with_halo
from crfdask.tiling.sampling import Place

# Python, Dask, Numba, Zarr and GDAL, in a worker that holds no pixels.
PROCESS_BYTES = 300 * 2**20
# Dask pauses a worker that uses more than this share of its memory.
USABLE_SHARE = 0.8
_SIDES = (4096, 3072, 2048, 1536, 1024, 512, 256, 128)
_USUAL_SIDE, LEAST_USUAL_SIDE = 2048, 512
# Beyond this a larger tile saves too little halo to be worth its memory.
_USUAL_TILE_BYTES = 640 * 2**20
_HALOS_PER_SIDE = 12
_LEAST_TILES = 4


@dataclass(frozen=True)
class Grid:
    """Square tiles over each plane of an image shaped (..., band, row, column)."""

    shape: tuple[int, ...]
    side: int

    @property
    def _counts(self) -> tuple[int, ...]:
        return (*self.shape[:-3], *(-(-size // self.side) for size in self.shape[-2:]))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, index: int) -> Place:
        *plane, row, column = map(int, np.unravel_index(index, self._counts))
        return Place(tuple(plane), self._span(row, -2), self._span(column, -1))

    def _span(self, cell: int, axis: int) -> slice:
        return slice(cell * self.side, min((cell + 1) * self.side, self.shape[axis]))

    def padded(self, place: Place, halo: int) -> Place:
        """Return a tile with its halo."""
        plane, rows, columns = place
        height, width = self.shape[-2:]
        return Place(plane, with_halo(rows, halo, height), with_halo(columns, halo, width))

    def halo_overhead(self, halo: int) -> float:
        """The pixels that are read twice or more, as a share of the image."""
        ratio = 1.0
        for axis in (-2, -1):
            size = self.shape[axis]
            starts = np.arange(0, size, self.side)
            ratio *= (np.minimum(starts + self.side + halo, size) - (starts - halo).clip(0)).sum()
            ratio /= size
        return float(ratio - 1)

    def describe(self, index: int) -> str:
        """Name a tile's region in words."""
        plane, rows, columns = self[index]
        where = f"rows {rows.start}–{rows.stop - 1}, columns {columns.start}–{columns.stop - 1}"
        return f"plane {', '.join(map(str, plane))}, {where}" if plane else where


@dataclass(frozen=True)
class Capacity:
    """The memory of one worker, and the number of tiles that it restores at once."""

    memory: int
    threads: int = 1

    def needed(self, per_tile: int) -> int:
        """Return the memory that such a worker needs for tiles of a given cost."""
        return math.ceil((PROCESS_BYTES + self.threads * per_tile) / USABLE_SHARE)


def tile_bytes(source: Source, recipe: Recipe, side: int) -> int:
    """Return the peak memory of one tile, from decoding to writing."""
    height, width = (min(side + 2 * recipe.halo, size) for size in source.shape[-2:])
    block = math.prod(map(min, source.block_shape, source.shape[-2:]))
    decoding = 2 * block * source.shape[-3] * np.dtype(source.dtype).itemsize
    return height * width * recipe.bytes_per_pixel + decoding


def choose_side(
    source: Source, recipe: Recipe, capacity: Capacity, fixed: int | None, workers: int = 1
) -> int:
    """Return the side of a tile, or raise an error if the tile cannot fit in a worker.

    The number of workers plays a part only where the tiling cannot change the result.
    """
    least_tiles = max(_LEAST_TILES, 2 * workers if _is_exact(recipe) else 0)
    for side in [fixed] if fixed else _sides_worth_trying(source, recipe, least_tiles):
        needed = capacity.needed(tile_bytes(source, recipe, side))
        if needed <= capacity.memory:
            return side
    threads = f" with {capacity.threads} threads" if capacity.threads > 1 else ""
    other = "choose a smaller --tile for a new output" if fixed else "choose a smaller --halo"
    raise InputError(
        f"A worker{threads} needs {format_bytes(needed)} of memory for tiles of {side} px with a "
        f"halo of {recipe.halo}, and has {format_bytes(capacity.memory)}. Give each worker more "
        f"(--memory, or fewer --workers), or {other}."
    )


def _is_exact(recipe: Recipe) -> bool:
    return all(
        step.name == "denoise" and step.halo >= operation.exact_halo
        for step in recipe.steps
        for operation in step.operations
    )


def _sides_worth_trying(source: Source, recipe: Recipe, least_tiles: int) -> list[int]:
    *lead, _, height, width = source.shape
    fair_share = math.prod(lead) * height * width / least_tiles

    def too_large(side: int, smaller: int) -> bool:
        if smaller >= max(_USUAL_SIDE, _HALOS_PER_SIDE * recipe.halo):
            return True
        if smaller < max(LEAST_USUAL_SIDE, 4 * recipe.halo):
            return False
        too_few = min(side, height) * min(side, width) > fair_share
        return too_few or tile_bytes(source, recipe, side) > _USUAL_TILE_BYTES

    sides = list(_SIDES)
    while too_large(*sides[:2]):
        del sides[0]
    return sides
