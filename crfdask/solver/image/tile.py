"""Pixels in memory, with what is known about each of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from crfdask.solver.image.quantisation import Quantisation
from crfdask.stored import stored

# Bits of `Tile.flags`.
NODATA = 1  # Outside the data: never signal, and left as it is.
MISSING = 2  # Unknown, and to be filled.
FILLED = 4  # Invented.


@stored("ImageKind")
@dataclass(frozen=True)
class ImageKind:
    """What the solver must know about a whole image."""

    bands: int
    dtype: str
    nodata: float | None = None
    is_rgb: bool = False
    bits: int | None = None
    """The depth that the file declares, if its type holds more."""
    stains: bool | None = None
    """Whether the bands are separate stains, if the file tells."""
    has_infrared: bool = False
    lead: str = ""
    """The letters of the axes that index a plane."""
    is_mosaic: bool = False
    """Whether the bands are the four sites of a raw colour mosaic."""
    quantisation: Quantisation | None = None
    """How the file was rounded, if it is a JPEG."""
    optics: tuple[tuple[tuple[str, float], ...], ...] = ()
    """For each band, the numbers that a microscope's file states, by name."""
    voxel: tuple[float, ...] = (0, 0, 0)
    """Micrometres between planes along Z, rows and columns, or 0 where they are not known."""

    @property
    def top(self) -> float:
        """The largest value that its type and declared depth allow. Floats have none."""
        if np.dtype(self.dtype).kind == "f":
            return math.inf
        return min(np.iinfo(self.dtype).max, 2 ** (self.bits or 64) - 1)


@dataclass(frozen=True)
class Tile:
    """A rectangle of one plane.

    Attributes
    ----------
    pixels : ndarray
        (band, row, column), in the image's own dtype.
    flags : ndarray, optional
        uint8 bits per pixel, for one band or for each. None means no bit is set.
    solved : bool
        Whether the solver ran on it, as opposed to there being nothing to do.
    infrared : ndarray, optional
        A film scanner's infrared, as (1, row, column), where a step needs it.
    origin : tuple of int
        For a tile of a sample: the row and column of its corner in the image.
    """

    pixels: np.ndarray
    flags: np.ndarray | None = None
    solved: bool = False
    infrared: np.ndarray | None = None
    origin: tuple[int, int] = (0, 0)

    @classmethod
    def from_masks(
        cls, pixels: np.ndarray, nodata: np.ndarray | None = None, missing: np.ndarray | None = None
    ) -> Tile:
        """Make a tile from boolean masks that are true at nodata and at missing pixels."""
        flags = None
        for mask, bit in ((nodata, NODATA), (missing, MISSING)):
            if mask is not None:
                bits = mask.astype(bool, copy=False) * np.uint8(bit)
                flags = bits if flags is None else flags | bits
        return cls(pixels, flags)

    def crop(self, rows: slice, columns: slice) -> Tile:
        """Return a view of a part."""
        return self.mapped(lambda planes: planes[:, rows, columns])

    def part(self, rows: slice, columns: slice) -> Tile:
        """Return a view of a part of a sample's tile, which knows where it lies."""
        origin = self.origin[0] + rows.start, self.origin[1] + columns.start
        return replace(self.crop(rows, columns), origin=origin)

    def turned(self) -> Tile:
        """Return a view with rows and columns swapped."""
        return self.mapped(lambda planes: planes.swapaxes(1, 2))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> Tile:
        """Return the tile with the same change of shape made to each of its arrays."""
        flags, infrared = (None if a is None else change(a) for a in (self.flags, self.infrared))
        return replace(self, pixels=change(self.pixels), flags=flags, infrared=infrared)

    def floats(self, nodata: float | None) -> np.ndarray:
        """Return the pixels as floats that hold them exactly, with NaN for what is not signal."""
        values = self.pixels.astype(np.result_type(self.pixels.dtype, np.float32), order="C")
        unknown = self.unknown(nodata)
        if self.pixels.dtype.itemsize > 2:  # Smaller types cannot hold such sentinels.
            unknown |= np.abs(values) > 1e15
        values[unknown] = np.nan
        return values

    def with_filled(self, pixels: np.ndarray, filled: np.ndarray) -> Tile:
        """Return the tile with other pixels, of which those in a mask were invented."""
        flags = filled * np.uint8(FILLED)
        return Tile(pixels, flags if self.flags is None else flags | self.flags, bool(filled.any()))

    def band(self, index: int) -> Tile:
        """Return a view of one band."""
        flags = self.flags
        if flags is not None and len(flags) > 1:
            flags = flags[index : index + 1]
        return Tile(self.pixels[index : index + 1], flags, origin=self.origin)

    def flagged(self, bits: int) -> np.ndarray:
        """Return a read-only mask, shaped like the pixels, of those with any of these bits."""
        mask = False if self.flags is None else self.flags & bits != 0
        return np.broadcast_to(mask, self.pixels.shape)

    def unknown(self, nodata: float | None) -> np.ndarray:
        """Return a mask of the pixels that are not signal: flagged, nodata or not finite."""
        mask = holds_value(self.pixels, nodata)
        if self.flags is not None:
            mask |= self.flagged(NODATA | MISSING)
        if self.pixels.dtype.kind == "f":
            mask |= ~np.isfinite(self.pixels)
        return mask


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Cut a plane's rows into blocks whose temporary arrays stay in the cache."""
    step = 1 + 2**15 // shape[-1]
    return [slice(start, start + step) for start in range(0, shape[-2], step)]


def holds_value(pixels: np.ndarray, value: float | None) -> np.ndarray:
    """Return a mask of the pixels equal to a value, as their own dtype would store it."""
    if value is None:
        return np.zeros(pixels.shape, bool)
    if np.isnan(value):
        return np.isnan(pixels)
    with np.errstate(over="ignore"):
        return pixels == (pixels.dtype.type(value) if pixels.dtype.kind == "f" else value)


def add_change(pixels: np.ndarray, change: np.ndarray, nodata: float | None) -> np.ndarray:
    """Return ``pixels + change`` in the pixels' dtype: rounded, clipped, and never nodata."""
    dtype = pixels.dtype
    if dtype.kind == "f":
        largest = np.finfo(dtype).max
        with np.errstate(over="ignore"):
            result = np.clip(pixels + change, -largest, largest).astype(dtype)
    else:
        result = _add_to_integers(pixels, change)
    if nodata is not None and (hit := holds_value(result, nodata)).any():
        result[hit] = _beside(result[hit], pixels[hit] + change[hit] >= nodata)
    return result


def _add_to_integers(pixels: np.ndarray, change: np.ndarray) -> np.ndarray:
    limits, steps = np.iinfo(pixels.dtype), np.rint(change)
    rough = pixels + steps
    if pixels.dtype.itemsize < 8:
        return np.clip(rough, limits.min, limits.max, out=rough).astype(pixels.dtype)
    # A float cannot hold every 64-bit integer, so add in integers and then mend overflow.
    size = np.minimum(np.abs(steps, dtype=float), 2.0**64 - 4096).astype(np.uint64)
    size = size.astype(pixels.dtype)
    result = np.where(steps < 0, pixels - size, pixels + size).astype(pixels.dtype)
    result[(steps > 0) & (result < pixels)] = limits.max
    result[(steps < 0) & (result > pixels)] = limits.min
    return result


def _beside(values: np.ndarray, upwards: np.ndarray) -> np.ndarray:
    """Return the next value of the dtype, in the given direction where there is one."""
    if values.dtype.kind == "f":
        largest = np.finfo(values.dtype).max
        upwards = (upwards | (values == -largest)) & (values != largest)
        # GDAL takes floats within a few rounding errors of nodata for nodata.
        step = np.maximum(
            np.abs(values) * (16 * np.finfo(values.dtype).eps), np.finfo(values.dtype).tiny
        )
        return values + np.where(upwards, step, -step)
    limits = np.iinfo(values.dtype)
    upwards = (upwards | (values == limits.min)) & (values != limits.max)
    return np.where(upwards, values + 1, values - 1)
