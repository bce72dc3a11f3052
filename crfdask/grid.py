"""The tiles of an image. Nothing here grows with their number."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Rectangle(NamedTuple):
    """Rows and columns of one plane of an image laid out as (..., band, row, column)."""

    plane: tuple[int, ...]
    rows: slice
    columns: slice

    def describe(self, digits: str = "") -> str:
        """Name the rectangle in words, with numbers in this format."""
        rows, columns = (f"{span.start:{digits}}–{span.stop - 1:{digits}}" for span in self[1:])
        where = f"rows {rows}, columns {columns}"
        return f"plane {', '.join(map(str, self.plane))}, {where}" if self.plane else where

    def padded(self, halo: int, shape: Sequence[int]) -> Rectangle:
        """Return the rectangle with its halo, as far as an image of this shape has one."""
        return Rectangle(self.plane, *map(with_halo, self[1:], (halo, halo), shape[-2:]))

    def through(self, axis: int | None, planes: range) -> list[Rectangle]:
        """Return the rectangle in some planes along an axis. With no axis, it is its only plane."""
        if axis is None:
            return [self]
        return [
            self._replace(plane=(*self.plane[:axis], n, *self.plane[axis + 1 :])) for n in planes
        ]

    def part(self, rows: slice, columns: slice) -> Rectangle:
        """Return a part, which is given in the rectangle's own coordinates."""
        top, left = self.rows.start, self.columns.start
        return Rectangle(self.plane, _moved(rows, top), _moved(columns, left))

    def within(self, outer: Rectangle) -> tuple[slice, slice]:
        """Undo `part`: return the rows and columns that this takes up in a larger rectangle."""
        return _moved(self.rows, -outer.rows.start), _moved(self.columns, -outer.columns.start)


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


@dataclass(frozen=True)
class TileGrid:
    """Square tiles of an image shaped (..., band, row, column), with a `depth` along `axis`."""

    shape: tuple[int, ...]
    side: int
    axis: int | None = None
    depth: int = 1

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> TileGrid:
        """Return the tiles of a run, from its record. Those that share a shard count as one."""
        side = record.get("shard", record["tile"])
        return cls(tuple(record["shape"]), side, *record.get("stack", ()))

    @property
    def _counts(self) -> tuple[int, ...]:
        lead = (-(-n // self.depth) if i == self.axis else n for i, n in enumerate(self.shape[:-3]))
        return (*lead, *(-(-size // self.side) for size in self.shape[-2:]))

    def planes(self, tile: Rectangle, halo: int = 0) -> range:
        """Return the planes along the axis of the tile that begins here, with a halo."""
        if self.axis is None:
            return range(1)
        first = tile.plane[self.axis]
        return range(self.shape[self.axis])[max(first - halo, 0) : first + self.depth + halo]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, index: int) -> Rectangle:
        *plane, row, column = map(int, np.unravel_index(range(len(self))[index], self._counts))
        plane = [n * self.depth if i == self.axis else n for i, n in enumerate(plane)]
        return Rectangle(tuple(plane), self._span(row, -2), self._span(column, -1))

    def _span(self, cell: int, axis: int) -> slice:
        return slice(cell * self.side, min((cell + 1) * self.side, self.shape[axis]))

    def halo_overhead(self, halo: int, plane_halo: int = 0) -> float:
        """The pixels that are read twice or more, as a share of the image."""
        ratio, cuts = 1.0, [(-2, self.side, halo), (-1, self.side, halo)]
        for axis, side, extra in cuts + (
            [] if self.axis is None else [(self.axis, self.depth, plane_halo)]
        ):
            size = self.shape[axis]
            starts = np.arange(0, size, side)
            ratio *= (np.minimum(starts + side + extra, size) - (starts - extra).clip(0)).sum()
            ratio /= size
        return float(ratio - 1)


def with_halo(span: slice, halo: int, size: int) -> slice:
    """Return a tile's rows or columns with their halo, as far as the image has them."""
    return slice(max(span.start - halo, 0), min(span.stop + halo, size))
