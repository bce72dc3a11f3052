"""What JPEG can hold, and the quality at which a slide stays near the size of its source."""

import math
from collections.abc import Sequence

import numpy as np

from crfdask.errors import InputError
from crfdask.formats.export.losses import applying
from crfdask.formats.export.raster import TILE, Raster

MOST_GROWTH = 1.5
Setting = tuple[int, int]
"""A quality, and the step between samples of colour."""
# Stains have fine colour, so halving it pays only where the source had it halved already.
_SETTINGS = [(quality, step) for quality in range(90, 45, -5) for step in (1, 2)]
BEST = _SETTINGS[0]
_SAMPLED_TILES = 64
_GOLDEN = (math.sqrt(5) - 1) / 2


def check(raster: Raster, samples: int) -> None:
    """Refuse JPEG for pages of this many samples, if it cannot hold them or would do harm."""
    if not raster.encoding.is_lossy:
        return
    metadata = raster.metadata
    obstacles = {
        f"{raster.dtype} values": raster.dtype != np.uint8,
        f"the {metadata.extra_band} band": metadata.extra_band is not None,
        f"{samples} bands that are not RGB": samples > 1
        and (samples, metadata.color) != (3, "rgb"),
        "a nodata value, which would not stay exact": metadata.nodata is not None,
    }
    for obstacle in applying(obstacles):
        raise InputError(f"JPEG cannot hold {obstacle}. Use --compression zstd or deflate.")


def most_bytes(rasters: Sequence[Raster]) -> float:
    """Return the size that a slide's file should not exceed. Other files have no such limit."""
    source = rasters[0].record.get("input", {})
    size = source.get("bytes") or source.get("fingerprint", {}).get("size")
    is_slide = any(raster.is_slide for raster in rasters)
    return MOST_GROWTH * size if size and is_slide else math.inf


def settings_to_try(rasters: Sequence[Raster], limit: float) -> list[Setting]:
    """Return the settings at which a sample of tiles fits, the most faithful first.

    Each is smaller than the one before. If none fits, the smallest remains.
    """
    if limit == math.inf:
        return [BEST]
    trials = [_trial(raster, level) for raster in rasters for level in range(raster.layout.levels)]
    sizes, errors = np.sum(trials, axis=0).T
    chosen = []
    for place in np.argsort(errors, kind="stable"):
        if sizes[place] < limit:
            chosen.append(_SETTINGS[place])
            limit = sizes[place]
    return chosen or [_SETTINGS[-1]]


def padded(tile: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Continue a tile at the image's edge to the end of JPEG's blocks, or black would ring in."""
    rows, columns = (min(-n % 16, most - n) for n, most in zip(tile.shape, shape, strict=False))
    return np.pad(tile, [(0, rows), (0, columns), (0, 0)], "edge")


def _trial(raster: Raster, level: int) -> np.ndarray:
    """Estimate the bytes and the squared error of one level, at each setting."""
    import imagecodecs

    height, width = raster.layout.size(level)
    down, across = -(-height // TILE), -(-width // TILE)
    count = max(_SAMPLED_TILES >> 2 * level, 4)
    places = list(np.ndindex(down, across)) if down * across <= count else []
    # A Fibonacci lattice covers the slide evenly, and keeps in step with no row or column.
    places = places or [(n * down // count, int(n * _GOLDEN % 1 * across)) for n in range(count)]
    totals = np.zeros((len(_SETTINGS), 2))
    for row, column in places:
        rows = slice(row * TILE, min((row + 1) * TILE, height))
        columns = slice(column * TILE, min((column + 1) * TILE, width))
        tile = raster.read(next(raster.planes), range(raster.bands), rows, columns, level)
        for part in [np.dstack(list(tile))] if raster.metadata.color == "rgb" else tile:
            for total, (quality, step) in zip(totals, _SETTINGS, strict=True):
                stream = imagecodecs.jpeg8_encode(part, level=quality, subsampling=(step, step))
                error = imagecodecs.jpeg8_decode(stream)[::3].astype(np.float32) - part[::3]
                total += len(stream), np.vdot(error, error)
    return totals * down * across / len(places)
