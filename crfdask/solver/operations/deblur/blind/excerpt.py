"""The one grey window on which a blur is estimated."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage

from crfdask.grid import Rectangle
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import MOST_WINDOW_VALUES, WholeImage
from crfdask.solver.operations.deblur.windows import span_around
from crfdask.solver.values.filling import smooth_fill
from crfdask.solver.values.grey_level import grey_levels

LEAST_SIDE = 64
"""In pixels. A smaller picture has too few edges to tell its blur from its content."""
_LARGEST_SIDE = 1024
_PLANES = 3  # Tried at the chosen place, as a sample's tile does not say which is its own.
_MOST_CLIPPED = 0.2  # A larger share at the top value is paper or sky, whose edges are needed.
_BIN = 4  # Pixels. Detail is counted at this scale, at which noise and blur matter little.


@dataclass(frozen=True)
class Excerpt:
    """Grey levels about their mean, and where they are only stand-ins."""

    values: np.ndarray = field(compare=False)
    unknown: np.ndarray = field(compare=False)
    digest: bytes = b""
    """Tells excerpts apart, where their estimates are remembered."""

    def resized(self, factor: float) -> "Excerpt":
        """Return it smaller, with no aliasing and with noise that stays white."""
        if factor == 1:
            return self
        rows, columns = shape = [round(size * factor) for size in self.values.shape]
        kept = fft.dctn(self.values, norm="forward")[:rows, :columns]
        share = ndimage.uniform_filter(self.unknown.astype(np.float32), round(1 / factor))
        share = ndimage.zoom(share, np.divide(shape, share.shape), order=0, mode="nearest")
        return Excerpt(fft.idctn(kept, norm="forward"), share > 0.5)

    def richest(self, side: int) -> "Excerpt":
        """Return the part of at most this side that has the most detail."""
        detail = _detail(np.where(self.unknown, np.nan, self.values))
        sums = ndimage.uniform_filter(detail, side // _BIN, mode="constant")
        middle = np.unravel_index(sums.argmax(), sums.shape)
        part = tuple(
            span_around(_BIN * int(at), side, size)
            for at, size in zip(middle, self.values.shape, strict=True)
        )
        return Excerpt(self.values[part], self.unknown[part])


def excerpt_of(kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Excerpt | None:
    """Return the surroundings of the sample's richest tile, unless they are tiny or blank."""
    levels = grey_levels(sample, kind)[:, None, None]

    def grey(tile: Tile) -> np.ndarray:
        return (tile.floats(kind.nodata) / levels).mean(axis=0)

    def richest(tiles: Sequence[Tile]) -> Tile:
        return max(tiles, key=lambda tile: _detail(grey(tile)).sum())

    tile = richest(sample)
    if whole and tile.pixels.shape[1:] != whole.shape[-2:]:
        side = min(_LARGEST_SIDE, math.isqrt(MOST_WINDOW_VALUES // kind.bands))
        middle = np.add(tile.origin, np.array(tile.pixels.shape[1:]) // 2).tolist()
        spans = [
            span_around(at, side, size) for at, size in zip(middle, whole.shape[-2:], strict=True)
        ]
        planes = dict.fromkeys(whole.spread_planes(_PLANES))
        tile = richest(whole.read([Rectangle(plane, *spans) for plane in planes]))
    values = grey(tile)
    unknown = np.isnan(values)
    if min(values.shape) < LEAST_SIDE or not _detail(values).any():
        return None
    values = (values - np.nanmean(values)).astype(np.float32)
    values = np.nan_to_num(smooth_fill(values, (0, 0), max(values.shape).bit_length()))
    # Light beyond the top value is lost, so a highlight's rim is sharper than the blur.
    clipped = (tile.pixels == tile.pixels[:, ~unknown].max()).any(axis=0)
    unknown |= clipped & (clipped.mean() < _MOST_CLIPPED)
    digest = hashlib.sha256(f"{values.shape}".encode() + values.tobytes() + unknown.tobytes())
    return Excerpt(values, unknown, digest.digest())


def _detail(values: np.ndarray) -> np.ndarray:
    """Return how much each bin differs from the next ones, and 0 where that is unknown."""
    rows, columns = (size // _BIN for size in values.shape)
    bins = values[: rows * _BIN, : columns * _BIN].reshape(rows, _BIN, columns, _BIN).mean((1, 3))
    down, right = np.diff(bins, axis=0)[:, :-1], np.diff(bins, axis=1)[:-1]
    return np.nan_to_num(np.hypot(down, right))
