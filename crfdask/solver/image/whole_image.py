"""A look at a whole image, for damage that no sample of windows can map."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crfdask.grid import Rectangle
from crfdask.solver.image.tile import Tile

ReadWindows = Callable[[Sequence[Rectangle]], Sequence[Tile]]
MOST_WINDOW_VALUES = 2**22
BOX_PLANES = 5
_BOXES = 6


@dataclass(frozen=True)
class WholeImage:
    """An image of shape (..., band, row, column), which is read one bounded window at a time."""

    shape: tuple[int, ...]
    read: ReadWindows

    @property
    def planes(self) -> int:
        """The number of planes."""
        return math.prod(self.shape[:-3])

    def of_band(self, band: int) -> "WholeImage":
        """Return one band of it."""
        shape = (*self.shape[:-3], 1, *self.shape[-2:])
        return WholeImage(shape, lambda places: [tile.band(band) for tile in self.read(places)])

    def spread_planes(self, count: int) -> list[tuple[int, ...]]:
        """Return the indices of this many planes, evenly spread. They repeat if need be."""
        lead, numbers = self.shape[:-3], (np.arange(count) + 0.5) * self.planes // count
        return [tuple(map(int, np.unravel_index(int(n), lead))) if lead else () for n in numbers]

    def boxes(self, axis: int, count: int | None = None) -> list[list[Tile]]:
        """Return a few small boxes of consecutive planes, spread over the image."""
        (bands, height, width), length, boxes = self.shape[-3:], self.shape[axis], []
        side = max(min(128, math.isqrt(2**17 // bands)), 32)
        for number, plane in enumerate(self.spread_planes(_BOXES)):
            if count and number not in np.linspace(1, _BOXES - 2, count).round():
                continue
            top, left = (
                max(size - side, 0) * (number * step % 7 + 1) // 8
                for size, step in ((height, 3), (width, 5))
            )
            spans = slice(top, min(top + side, height)), slice(left, min(left + side, width))
            first = max(length - BOX_PLANES, 0) * number // (_BOXES - 1)
            places = Rectangle(plane, *spans).through(
                axis, range(first, min(first + BOX_PLANES, length))
            )
            boxes.append([replace(tile, origin=(top, left)) for tile in self.read(places)])
        return boxes

    def strips(self, by_row: bool, count: int, depth: int) -> Iterator[Iterator[Tile]]:
        """Yield evenly spread strips that cross every column, or every row, each in pieces.

        The pieces are turned so that the lines that they cross are their columns.
        """
        bands, length, across = (self.shape[-3], *self.shape[-2:][:: -1 if by_row else 1])
        depth = min(depth, length)
        rows = min(count, length // depth)
        starts = np.linspace(0, length - depth, rows) if rows > 1 else [(length - depth) // 2]
        count = min(count, rows * self.planes)
        step = max(MOST_WINDOW_VALUES // (bands * depth), 16)

        def pieces(plane: tuple[int, ...], start: int) -> Iterator[Tile]:
            for left in range(0, across, step):
                spans = slice(start, start + depth), slice(left, min(left + step, across))
                (tile,) = self.read([Rectangle(plane, *spans[:: -1 if by_row else 1])])
                yield tile.turned() if by_row else tile

        for number, plane in enumerate(self.spread_planes(count)):
            yield pieces(plane, int(starts[number % rows]))
