"""The padded planes on which the kernels work, and the grid of reference patches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region

_GRID_SHIFT = 2  # Moving the reference grid at each stage evens out the coverage.


class References(NamedTuple):
    """Flat indices in one plane, and how many planes on each side can start a patch too."""

    corners: np.ndarray
    before: int
    after: int


class Canvas:
    """Float32 planes with a border of NaN, which keeps matching inside the tile.

    The tile is (band, row, column) or (band, plane, row, column). Planes lie one below another.
    """

    def __init__(self, shape: Sequence[int], region: Region, stages: Sequence[Stage]) -> None:
        self.bands, *self._lead, self.height, self.width = shape
        self.region, self.planes = region, self._lead[0] if self._lead else 1
        self.border = max(max(stage.span // 2, stage.patch) for stage in stages) + 8
        # An odd number of cache lines per row keeps a patch's rows out of one cache set.
        self.pitch = (-(-(self.width + 2 * self.border) // 16) | 1) * 16
        self.rows = self.height + 2 * self.border
        self.shape = (self.bands, self.planes * self.rows, self.pitch)

    def inside(self, planes: np.ndarray) -> np.ndarray:
        """Return a view of the tile's own pixels."""
        start, planes = self.border, planes.reshape(len(planes), *self._lead, self.rows, -1)
        return planes[..., start : start + self.height, start : start + self.width]

    def pad(self, pixels: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Copy bands onto a new canvas."""
        planes = np.full((len(pixels), *self.shape[1:]), fill, np.float32)
        self.inside(planes)[...] = pixels
        return planes

    def references(
        self, stage: Stage, index: int, margins: tuple[int, int], wanted: np.ndarray | None
    ) -> list[list[References]]:
        """List the references whose groups can touch the core or its margin, in pixels and planes.

        The grid is anchored to the whole image. With ``wanted``, only patches that hold a
        wanted pixel are listed. They come as rounds of horizontal strips. The groups of two
        strips of one round never meet, so threads can share a round and still add in one order.
        """
        region, depth = self.region, min(stage.depth, self.planes)
        spread, last = margins[1] + stage.nearby_planes, self.planes - depth
        steps = (index - region.first_plane) % stage.plane_stride, stage.plane_stride
        core = slice(region.planes.start, region.planes.stop)
        rounds = []
        for plane in map(int, _grid(last, steps, core, spread, depth)):
            own = wanted
            if wanted is not None:
                own = wanted.reshape(self.planes, self.height, -1)[plane : plane + depth].max(
                    axis=0
                )
            # Neighbouring planes have different grids, which cover each other's gaps.
            turn = (region.first_plane + plane) // stage.plane_stride * (stage.plane_reach > 0)
            shifts = [index * _GRID_SHIFT + turn * (stage.stride // 2 + k) for k in (0, 1)]
            for strips in self._rounds(stage, shifts, margins[0], own):
                start = np.int32(plane * self.rows * self.pitch)
                rounds.append([References(s + start, plane, last - plane) for s in strips])
        return rounds

    def _rounds(
        self, stage: Stage, shifts: Sequence[int], margin: int, wanted: np.ndarray | None
    ) -> list[list[np.ndarray]]:
        spread, origin = margin + stage.span // 2 + (stage.nearby_planes > 1), self.region.origin
        rows, columns = (
            _grid(
                size - stage.patch,
                ((shift - at) % stage.stride, stage.stride),
                core,
                spread,
                stage.patch,
            )
            for size, shift, at, core in zip(
                (self.height, self.width), shifts, origin, self.region.core, strict=True
            )
        )
        corners = (rows[:, None] + self.border) * self.pitch + (columns + self.border)
        corners = corners.astype(np.int32)
        listed = np.ones(corners.shape, bool)
        if wanted is not None:
            by_row = np.logical_or.reduce([wanted[rows + y] for y in range(stage.patch)])
            listed = np.logical_or.reduce([by_row[:, columns + x] for x in range(stage.patch)])
        strips = (rows + origin[0]) // (stage.span + stage.patch)
        rounds: list[list[np.ndarray]] = [[], []]
        for strip in np.unique(strips):
            # Column by column, so that neighbouring groups find their pixels in the cache.
            if len(chosen := corners[strips == strip].T[listed[strips == strip].T]):
                rounds[strip % 2].append(chosen)
        return rounds


def _grid(last: int, steps: tuple[int, int], core: slice, spread: int, patch: int) -> np.ndarray:
    corners = np.unique(np.r_[0, steps[0] : last + 1 : steps[1], last])
    return corners[(corners > core.start - spread - patch) & (corners < core.stop + spread)]
