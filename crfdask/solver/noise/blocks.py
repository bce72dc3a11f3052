"""Cut a sample into small blocks, and measure the detail in each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.model import BLOCK

_WANTED_BLOCKS = 5000
_LEAST_BLOCKS = 30
MOST_BANDS = 16
"""The bands whose blocks are held in memory together."""
_LARGEST = 1e9  # In units of the band's spread. Anything larger is a sentinel.
_MOST_CLIPPED = 0.25
_BLANK = 1e-6  # Of the power of the busier blocks.


@dataclass(frozen=True)
class Band:
    """One band of a sample, as ``(pixels - offset) / spread``, with NaN where it is unknown."""

    planes: list[np.ndarray]
    offset: float
    spread: float
    lowest: float
    highest: float


def _cut_band(sample: Sequence[Tile], kind: ImageKind, index: int) -> Band | None:
    """Return one band in units that do not depend on its own, or None if it is constant."""
    tiles = [tile.band(index) for tile in sample]
    unknown = [tile.unknown(kind.nodata)[0] for tile in tiles]
    known = [
        t.pixels[0][~u] if u.any() else t.pixels.ravel()
        for t, u in zip(tiles, unknown, strict=True)
    ]
    step = 1 + 2 * (sum(map(len, known)) // 10_000)
    for every in (step, 1):  # The second is for a few specks on a blank.
        values = np.concatenate([[], *(part[::every] for part in known)]).astype(float)
        if values.size and values.min() < values.max():
            break
    else:
        return None
    offset = float(np.quantile(values, 0.5, method="lower"))
    spread = float(
        np.quantile(np.abs(values[values != offset] / 2 - offset / 2), 0.5, method="lower")
    )
    spread = max(spread, float(np.finfo(float).smallest_subnormal))  # Halving may leave 0.
    planes = []
    for tile, hidden in zip(tiles, unknown, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            shifted = np.subtract(tile.pixels[0], offset, dtype=float)
            plane = np.divide(shifted, spread, out=shifted).astype(np.float32)
        plane[hidden | (np.abs(plane) > _LARGEST)] = np.nan
        planes.append(plane)
    lowest = np.fmin.reduce([np.fmin.reduce(plane, axis=None) for plane in planes])
    highest = np.fmax.reduce([np.fmax.reduce(plane, axis=None) for plane in planes])
    return Band(planes, offset, spread, float(lowest), float(highest))


class BlockGrid:
    """Where the blocks of a sample lie, and which lie round each."""

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        area = sum(map(math.prod, shapes))
        # Odd, so that the blocks meet those of a JPEG at every offset.
        self.step = int(np.clip(2 * (math.sqrt(area / _WANTED_BLOCKS) // 2) + 1, 3, 9))
        self.overlap = max(BLOCK / self.step, 1) ** 2
        apart = -(-BLOCK // self.step)
        around, first = [np.empty((8, 0), np.intp)], 0
        for shape in shapes:
            rows, columns = (max((size - BLOCK) // self.step + 1, 0) for size in shape)
            numbers = np.arange(first, first + rows * columns).reshape(rows, columns)
            padded = np.pad(numbers, apart, constant_values=-1)
            shifts = [(y * apart, x * apart) for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)]
            around.append(
                np.array([padded[y : y + rows, x : x + columns].ravel() for y, x in shifts])
            )
            first += rows * columns
        self._around = np.hstack(around)

    def is_enough(self, usable: np.ndarray) -> bool:
        """Tell whether these blocks are enough to measure a spectrum."""
        return bool(usable.sum() >= _LEAST_BLOCKS * math.sqrt(self.overlap))

    def cut(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the blocks of the planes as (row, column, block)."""
        parts = [np.empty((BLOCK, BLOCK, 0), np.float32)]
        for plane in planes:
            if min(plane.shape) >= BLOCK:
                view = sliding_window_view(plane, (BLOCK, BLOCK))[:: self.step, :: self.step]
                parts.append(view.transpose(2, 3, 0, 1).reshape(BLOCK, BLOCK, -1))
        return np.concatenate(parts, axis=2)

    def around(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over the blocks round each that are not NaN, or else its own value."""
        theirs = np.append(values, np.nan)[self._around]
        counts = np.sum(theirs == theirs, axis=0)
        return np.where(counts, np.nansum(theirs, axis=0) / np.maximum(counts, 1), values)


@dataclass(frozen=True)
class BlockSpectra:
    """The DCTs of one band's blocks, as (frequency, block), and which of them tell of noise."""

    coefficients: np.ndarray
    intensity: np.ndarray
    usable: np.ndarray
    is_drawing: bool = False
    """Whether there is little but blank areas and their edges."""


def _transform_blocks(band: Band, grid: BlockGrid) -> BlockSpectra:
    """Transform the blocks, and rule out those in or beside blank and clipped areas."""
    pixels = grid.cut(band.planes)
    at_top = (pixels == np.float32(band.highest)).sum(axis=(0, 1), dtype=np.uint8)
    coefficients = fft.dctn(pixels, axes=(0, 1), norm="ortho", overwrite_x=True)
    # A smooth background has none of this, whatever its slope.
    detail = np.einsum("yxn,yxn->n", coefficients[2:, 2:], coefficients[2:, 2:])
    coefficients = coefficients.reshape(BLOCK**2, -1)
    intensity = coefficients[0] / BLOCK
    known = np.isfinite(intensity)
    if not known.any():
        return BlockSpectra(coefficients, intensity, known)
    blank = detail <= _BLANK * np.quantile(detail[known], 0.95) + (1e-6 * intensity) ** 2
    usable = known & ~blank & (at_top <= _MOST_CLIPPED * BLOCK**2)
    inner = usable & (grid.around(blank) == 0)
    if 4 * inner.sum() > usable.sum() or not usable.any():
        return BlockSpectra(coefficients, intensity, inner, bool(blank.any()))
    # Blank blocks lie everywhere. The rest hold either single photons or edges.
    power = np.mean(coefficients[:, usable] ** 2, axis=1).reshape(BLOCK, BLOCK)
    edges = bool(power[0, 1] + power[1, 0] > 8 * power[4:, 4:].mean())
    return BlockSpectra(coefficients, intensity, inner if edges else usable, edges)


class CutBand(NamedTuple):
    """A band and its blocks."""

    band: Band
    blocks: BlockSpectra


class SampleBlocks:
    """The blocks of a sample's bands, for the fit of the noise and then for its weighing."""

    def __init__(self, sample: Sequence[Tile], kind: ImageKind) -> None:
        self.sample, self.kind = sample, kind
        self.grid = BlockGrid([tile.pixels.shape[1:] for tile in sample])
        self._held: dict[int, CutBand | None] = {}

    def of_band(self, index: int) -> CutBand | None:
        """Return one band, unless it is constant."""
        if index in self._held:
            return self._held[index]
        band = _cut_band(self.sample, self.kind, index)
        cut = CutBand(band, _transform_blocks(band, self.grid)) if band else None
        if index < MOST_BANDS:
            self._held[index] = cut
        return cut
