"""The change of basis between an image's bands and the planes that the solver restores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crfdask.kernels.images import mix_planes
from crfdask.solver.plain import as_tuples, stored
from crfdask.solver.tile import ImageKind, Tile

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# Sums of squares must fit in float32. Anything larger is a sentinel, not a measurement.
_LARGEST = 1e12
# Under this many deviations from zero, float32 resolves the noise with no offset.
_FAR_FROM_ZERO = 1e4


@stored
@dataclass(frozen=True)
class Basis:
    """Planes = rotation · (bands − offset) / scale. One basis serves the whole image.

    A band with a scale of 0 takes no part. The first plane guides the matching.
    """

    offset: tuple[float, ...]
    scale: tuple[float, ...]
    rotation: tuple[tuple[float, ...], ...]

    def normalise(self, pixels: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Return the shifted and scaled bands as float32, with NaN where they are not signal."""
        out = np.zeros(pixels.shape, np.float32)
        for band, (offset, scale) in enumerate(zip(self.offset, self.scale, strict=True)):
            if scale:
                with np.errstate(over="ignore", invalid="ignore"):
                    out[band] = _shifted(pixels[band], offset) / scale
                out[band][~(np.abs(out[band]) < _LARGEST)] = np.nan
        out[unknown] = np.nan
        return out

    def rotate(self, bands: np.ndarray) -> np.ndarray:
        """Return the planes of normalised bands. It may return its argument."""
        return _mix(np.array(self.rotation), bands)

    def unrotate(self, planes: np.ndarray) -> np.ndarray:
        """Return the normalised bands of planes. It may return its argument."""
        return _mix(np.array(self.rotation).T, planes)


def _shifted(pixels: np.ndarray, offset: float) -> np.ndarray:
    if pixels.dtype.kind != "f" and pixels.dtype.itemsize == 8 and abs(offset) > 2**52:
        start = min(int(offset), np.iinfo(pixels.dtype).max)
        return (pixels - start).astype(np.int64).astype(float)
    small = pixels.dtype.itemsize <= 2
    return np.subtract(pixels, offset, dtype=np.float32 if small else float)


def _mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    if np.array_equal(matrix, np.eye(len(planes))):
        return planes
    out = np.empty((len(matrix), *planes.shape[1:]), np.float32)
    # Not BLAS, whose rounding can depend on where in the tile a pixel lies.
    mix_planes(out, np.ascontiguousarray(matrix, np.float32), np.ascontiguousarray(planes))
    return out


def basis_needs_sample(kind: ImageKind) -> bool:
    """Tell whether `choose_basis` has to see pixels."""
    dtype = np.dtype(kind.dtype)
    exceeds_float32 = dtype.itemsize > (4 if dtype.kind == "f" else 2)
    return exceeds_float32 or not (kind.bands == 1 or kind.is_rgb)


def choose_basis(kind: ImageKind, scale: Sequence[float], sample: Sequence[Tile]) -> Basis:
    """Return opponent colours for RGB, and principal components for other sets of bands."""
    scales = np.array(scale, float)
    offset = np.zeros(kind.bands)
    values = known_values(sample, kind) if basis_needs_sample(kind) else np.empty((kind.bands, 0))
    if values.size:
        middle = np.median(values, axis=1)
        offset = np.where(np.abs(middle) > _FAR_FROM_ZERO * scales, middle, 0)
    active = scales > 0
    rotation = np.eye(kind.bands)[active]
    if kind.is_rgb and active.all():
        rotation = OPPONENT
    elif active.sum() > 1 and values.shape[1] > kind.bands:
        scaled = (values - middle[:, None])[active] / scales[active, None]
        _, vectors = np.linalg.eigh(np.cov(np.clip(scaled, -_LARGEST, _LARGEST)))
        rotation = vectors.T[::-1] @ rotation
    return Basis(as_tuples(offset), as_tuples(scales), as_tuples(rotation))


def known_values(sample: Sequence[Tile], kind: ImageKind) -> np.ndarray:
    """Return a bounded (band, count) selection of the pixels that are known in every band."""
    parts = [np.empty((kind.bands, 0))]
    for tile in sample:
        known = tile.pixels[:, ~tile.unknown(kind.nodata).any(axis=0)]
        parts.append(known[:, :: 1 + known.shape[1] * len(sample) // 100_000].astype(float))
    return np.concatenate(parts, axis=1)
