"""Where a tile lies in its image, and the padded planes on which the kernels work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crfdask.grid import Rectangle, with_halo
from crfdask.solver.stage import Stage

_GRID_SHIFT = 2  # Moving the reference grid at each stage evens out the coverage.


@dataclass(frozen=True)
class Region:
    """A tile with its halo.

    Attributes
    ----------
    origin : tuple of int
        The image row and column of the tile's first pixel, halo included.
    core : tuple of slice
        The rows and columns of the tile whose result is wanted, with explicit ends.
    """

    origin: tuple[int, int]
    core: tuple[slice, slice]

    @classmethod
    def whole(cls, shape: Sequence[int]) -> Region:
        """Return the region of an image that is not tiled."""
        return cls((0, 0), (slice(0, shape[-2]), slice(0, shape[-1])))

    def widened(self, margin: int, shape: Sequence[int]) -> Region:
        """Return the region with a larger core, as far as a tile of this shape allows."""
        rows, columns = map(with_halo, self.core, (margin, margin), shape[-2:])
        return Region(self.origin, (rows, columns))

    def within(self, outer: Region) -> Region:
        """Return the same core, in a tile that was cropped to the core of ``outer``."""
        top, left = outer.core[0].start, outer.core[1].start
        core = Rectangle((), *self.core).within(Rectangle((), *outer.core))
        return Region((self.origin[0] + top, self.origin[1] + left), core)


class Canvas:
    """Float32 planes with a border of NaN, which keeps matching inside the tile."""

    def __init__(self, shape: Sequence[int], region: Region, stages: Sequence[Stage]) -> None:
        self.bands, self.height, self.width = shape
        self.region = region
        self.border = max(max(stage.window // 2, stage.patch) for stage in stages) + 8
        # An odd number of cache lines per row keeps a patch's rows out of one cache set.
        self.pitch = (-(-(self.width + 2 * self.border) // 16) | 1) * 16
        self.shape = (self.bands, self.height + 2 * self.border, self.pitch)

    def inside(self, planes: np.ndarray) -> np.ndarray:
        """Return a view of the tile's own pixels."""
        start = self.border
        return planes[..., start : start + self.height, start : start + self.width]

    def pad(self, pixels: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Copy a plane, or a stack of planes, onto a new canvas."""
        planes = np.full(pixels.shape[:-2] + self.shape[1:], fill, np.float32)
        self.inside(planes)[...] = pixels
        return planes

    def references(
        self, stage: Stage, index: int, margin: int, wanted: np.ndarray | None
    ) -> list[list[np.ndarray]]:
        """List the flat indices of the references whose groups can touch the core or its margin.

        The grid is anchored to the whole image. With ``wanted``, only patches that hold a
        wanted pixel are listed. They come as two rounds of horizontal strips. The groups of two
        strips of one round never meet, so threads can share a round and still add in one order.
        """
        rows, columns = (
            _grid(size, origin, core, stage, index, margin)
            for size, origin, core in zip(
                (self.height, self.width), self.region.origin, self.region.core, strict=True
            )
        )
        corners = (rows[:, None] + self.border) * self.pitch + (columns + self.border)
        corners = corners.astype(np.int32)
        listed = np.ones(corners.shape, bool)
        if wanted is not None:
            by_row = np.logical_or.reduce([wanted[rows + y] for y in range(stage.patch)])
            listed = np.logical_or.reduce([by_row[:, columns + x] for x in range(stage.patch)])
        strips = (rows + self.region.origin[0]) // (stage.window + stage.patch)
        rounds: list[list[np.ndarray]] = [[], []]
        for strip in np.unique(strips):
            # Column by column, so that neighbouring groups find their pixels in the cache.
            if len(chosen := corners[strips == strip].T[listed[strips == strip].T]):
                rounds[strip % 2].append(chosen)
        return rounds


def _grid(size: int, origin: int, core: slice, stage: Stage, index: int, margin: int) -> np.ndarray:
    last = size - stage.patch
    first = (index * _GRID_SHIFT - origin) % stage.stride
    corners = np.unique(np.r_[0, first : last + 1 : stage.stride, last])
    spread = margin + stage.window // 2
    return corners[(corners > core.start - spread - stage.patch) & (corners < core.stop + spread)]
