"""What a JPEG file says of its original: between which limits each coefficient lay."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from crfdask.kernels.images import mix_planes
from crfdask.kernels.jpeg_blocks import Holding, Transform, hold_blocks, transform_plane
from crfdask.stored import stored

SIDE = 8
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
ORDERS = np.add(*np.indices((SIDE, SIDE))).ravel()
"""The sum of each coefficient's two frequencies."""
# The mean of libjpeg's steps for luma at quality 50: of all, and of those up to order 2.
_USUAL_STEP, _USUAL_COARSE_STEP = 57.6, 12.5


@stored("Quantisation")
@dataclass(frozen=True)
class Quantisation:
    """The rounding of each component of an upright image.

    Attributes
    ----------
    steps
        The 64 multiples to which the coefficients of a block were rounded, row by row.
    cells
        The rows and columns of pixels that share one sample.
    is_ycbcr
        Whether the components are luma and chroma, and not the bands themselves.
    corner
        A row and a column at which blocks begin.
    """

    steps: tuple[tuple[int, ...], ...]
    cells: tuple[tuple[int, ...], ...]
    is_ycbcr: bool
    corner: tuple[int, int] = (0, 0)

    @property
    def reach(self) -> int:
        """How far apart two pixels of one block can be."""
        return SIDE * max(map(max, self.cells)) - 1

    @property
    def quality(self) -> int:
        """The quality at which libjpeg has steps like the first component's."""
        steps = np.array(self.steps[0])
        percent = 100 * steps.mean() / _USUAL_STEP
        if steps.max() >= 255:  # The fine ones were cut off to fit in a byte.
            percent = 100 * steps[ORDERS <= 2].mean() / _USUAL_COARSE_STEP
        return round(100 - percent / 2 if percent < 100 else 5000 / percent)

    def blocks(self, component: int, origin: tuple[int, int]) -> "BlockCosines":
        """Return the transform of one component, in a tile whose first pixel is at `origin`."""
        return BlockCosines(self, component, origin)


class BlockCosines:
    """Turns a plane of a tile into (coefficient, row, column) of its blocks, in steps."""

    def __init__(self, quantisation: Quantisation, component: int, origin: tuple[int, int]) -> None:
        self.steps = np.array(quantisation.steps[component], np.float32)
        self.cell = quantisation.cells[component]
        self.sides = SIDE * np.array(self.cell)
        self._before = np.subtract(origin, quantisation.corner) % self.sides

    def of(self, plane: np.ndarray, fill: float | None = None) -> np.ndarray:
        """Return the coefficients. Cut blocks go on with `fill`, or else as a coder pads them."""
        edges = self._edges(plane.shape)
        if fill is None:
            whole = np.pad(plane, edges, "edge")
        else:
            whole = np.pad(plane, edges, constant_values=fill)
        (rows, columns), width = whole.shape // self.sides, whole.shape[1]
        whole = np.require(whole, np.float32, ["C", "W"]).reshape(rows, -1, width)
        out = np.empty((rows, SIDE, columns * SIDE), np.float32)
        transform_plane(out, whole, _cosines(*self.cell)[0], np.empty(width, np.float32))
        out /= self._along(columns)
        return (
            out.reshape(rows, SIDE, columns, SIDE).transpose(1, 3, 0, 2).reshape(-1, rows, columns)
        )

    def hold(
        self,
        planes: np.ndarray,
        data: np.ndarray,
        box: tuple[int, int, int, int],
        mixing: tuple[np.ndarray, np.ndarray],
        limit: float,
        slope: float,
    ) -> None:
        """Keep the component's coefficients softly within `limit` steps of the data's, in place.

        The tile is a `box` of the planes. `mixing` has each plane's share in the component, and
        the component's in each plane. `slope` is the share of a small change that stays.
        """
        width = box[3] + self._edges(box[2:])[1].sum()
        per_limit = 1 / (np.float32(limit) * self._along(width // self.sides[1]))
        before = int(self._before[0]), int(self._before[1])
        of_planes, to_planes = (np.array(shares, np.float32) for shares in mixing)
        there, back = _cosines(*self.cell)
        shapes = (self.sides[0], width), per_limit.shape, width
        scratch = (np.empty(shape, np.float32) for shape in shapes)
        how = Holding(
            box, before, of_planes, to_planes, there, back, per_limit, np.float32(slope), *scratch
        )
        hold_blocks(planes, data, how)

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a plane with each block's value at all its pixels."""
        rows, columns = map(
            np.floor_divide, map(np.arange, self._before, self._before + shape), self.sides
        )
        return values[:, columns][rows]

    def _edges(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return how many rows and columns the cut blocks lack, before and after."""
        return np.c_[self._before, -(self._before + shape) % self.sides]

    def _along(self, columns: int) -> np.ndarray:
        """Return the steps of a row of blocks."""
        return np.tile(self.steps.reshape(SIDE, SIDE), columns)


@functools.cache
def _cosines(*cell: int) -> tuple[Transform, Transform]:
    """Return the transforms from a block's pixels to the DCT of its cells' means, and back.

    The way back gives the smoothest pixels that have those coefficients.
    """
    there = [fft.dct(np.eye(SIDE), axis=0, norm="ortho").repeat(n, axis=1) / n for n in cell]
    waves = [fft.dct(np.eye(SIDE * n), axis=0, norm="ortho")[:SIDE].T for n in cell]
    back = [wave / np.diag(one @ wave) for one, wave in zip(there, waves, strict=True)]
    first, second = (
        Transform(*(np.array(one, np.float32, order="C") for one in (down, across.T)))
        for down, across in (there, back)
    )
    return first, second


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Return combinations of planes. Not by BLAS, whose rounding depends on a pixel's place."""
    out = np.empty((len(matrix), *planes.shape[1:]), np.float32)
    mix_planes(out, *(np.require(one, np.float32, ["C", "W"]) for one in (matrix, planes)))
    return out
