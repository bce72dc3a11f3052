"""Where a tile lies in its image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from crfdask.grid import Rectangle, with_halo
from crfdask.solver.image.tile import Tile


@dataclass(frozen=True)
class Region:
    """A tile with its halo.

    Attributes
    ----------
    origin : tuple of int
        The image row and column of the tile's first pixel, halo included.
    core : tuple of slice
        The rows and columns of the tile whose result is wanted, with explicit ends.
    first_plane, planes
        The same along a stack, for a box of several planes.
    """

    origin: tuple[int, int]
    core: tuple[slice, slice]
    first_plane: int = 0
    planes: range = range(1)

    @classmethod
    def whole(cls, shape: Sequence[int]) -> Region:
        """Return the region of an image that is not tiled."""
        return cls((0, 0), (slice(0, shape[-2]), slice(0, shape[-1])))

    @classmethod
    def of_sample(cls, tile: Tile) -> Region:
        """Return the region of all of a sample's tile, where it lies in the image."""
        return replace(cls.whole(tile.pixels.shape), origin=tile.origin)

    @classmethod
    def of(cls, core: Rectangle, window: Rectangle, own: range, held: range) -> Region:
        """Return the region of a core and its `own` planes, in a window that has those `held`."""
        planes = range(own.start - held.start, own.stop - held.start)
        return cls(
            (window.rows.start, window.columns.start), core.within(window), held.start, planes
        )

    def turned(self) -> Region:
        """Return the region with rows and columns swapped."""
        return replace(self, origin=self.origin[::-1], core=self.core[::-1])

    def widened(self, margin: int, shape: Sequence[int]) -> Region:
        """Return the region with a larger core, as far as a tile of this shape allows."""
        rows, columns = map(with_halo, self.core, (margin, margin), shape[-2:])
        return replace(self, core=(rows, columns))

    def within(self, outer: Region) -> Region:
        """Return the same core, in a tile that was cropped to the core of ``outer``."""
        top, left = outer.core[0].start, outer.core[1].start
        core = Rectangle((), *self.core).within(Rectangle((), *outer.core))
        return replace(self, origin=(self.origin[0] + top, self.origin[1] + left), core=core)

    def deepened(self, margin: int, count: int) -> Region:
        """Do as `widened`, along a box of `count` planes."""
        start, stop = max(self.planes.start - margin, 0), min(self.planes.stop + margin, count)
        return replace(self, planes=range(start, stop))

    def among(self, outer: Region) -> Region:
        """Do as `within`, along the stack."""
        skipped = outer.planes.start
        planes = range(self.planes.start - skipped, self.planes.stop - skipped)
        return replace(self, first_plane=self.first_plane + skipped, planes=planes)
