"""The change of basis between an image's bands and the planes that the solver restores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crfdask.solver.image.quantisation import mixed
from crfdask.solver.image.tile import ImageKind, Tile, row_blocks
from crfdask.solver.noise.model import OPPONENT, root_mean_square
from crfdask.stored import as_tuples, stored

# Sums of squares must fit in float32. Anything larger is a sentinel, not a measurement.
_LARGEST = 1e12
# Under this many deviations from zero, float32 resolves the noise with no offset.
_FAR_FROM_ZERO = 1e4
_DETAIL_STEP = 3  # Pixels this far apart differ much as the pixels of a patch do.
# Opponent colours stay unless principal components shrink the product of variances this much.
_WORTH_LEAVING_OPPONENT = 1.5


@stored("Basis")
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
                for rows in row_blocks(pixels.shape):
                    block = out[band, rows]
                    with np.errstate(over="ignore", invalid="ignore"):
                        block[...] = _shifted(pixels[band, rows], offset) / scale
                    block[~(np.abs(block) < _LARGEST)] = np.nan
        out[unknown] = np.nan
        return out

    def rotate(self, bands: np.ndarray) -> np.ndarray:
        """Return the planes of normalised bands. It may return its argument."""
        return _mix(np.array(self.rotation), bands)

    def rotate_variance(self, variances: np.ndarray) -> np.ndarray:
        """Return the variances of the planes, given those of independent normalised bands."""
        return _mix(np.square(self.rotation), variances)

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
    rows = planes.reshape(len(planes), -1, planes.shape[-1])
    return mixed(matrix, rows).reshape(len(matrix), *planes.shape[1:])


def basis_needs_sample(kind: ImageKind) -> bool:
    """Tell whether `choose_basis` has to see pixels."""
    dtype = np.dtype(kind.dtype)
    exceeds_float32 = dtype.itemsize > (4 if dtype.kind == "f" else 2)
    return exceeds_float32 or kind.bands > 1


def choose_basis(
    kind: ImageKind, scale: Sequence[float], sample: Sequence[Tile], *, opponent: bool = False
) -> Basis:
    """Return the principal components of the bands' detail, or opponent colours if they do as well.

    With ``opponent``, the first three bands share one scale and always become opponent colours.
    """
    scales = np.array(scale, float)
    if opponent:
        scales[:3] = root_mean_square(scales[:3])
    offset = np.zeros(kind.bands)
    values = known_values(sample, kind) if basis_needs_sample(kind) else np.empty((kind.bands, 0))
    if values.size:
        middle = np.quantile(values, 0.5, axis=1, method="lower")
        offset = np.where(np.abs(middle) / _FAR_FROM_ZERO > scales, middle, 0)
    active = scales > 0
    rotation = np.eye(kind.bands)
    colours = (opponent or kind.is_rgb) and active[:3].all()
    if colours:
        rotation[:3, :3] = OPPONENT
    rotation = rotation[active]
    if not opponent and active.sum() > 1:
        covariance = _detail_covariance(sample, kind, scales)
        variances, vectors = np.linalg.eigh(covariance[active][:, active])
        as_is = np.diag(rotation @ covariance @ rotation.T)
        if covariance.any() and not (colours and _compacts_as_well(as_is, variances)):
            rotation = vectors.T[::-1] @ np.eye(kind.bands)[active]
    return Basis(as_tuples(offset), as_tuples(scales), as_tuples(rotation))


def _compacts_as_well(variances: np.ndarray, best: np.ndarray) -> bool:
    """Compare planes by the variances of their detail, of which the noise makes up 1."""
    loss = np.sum(np.log(np.maximum(variances, 1)) - np.log(np.maximum(best, 1)))
    guides_well = variances[0] - 1 > 0.85 * (best.max() - 1) - 0.03
    return bool(guides_well and loss < np.log(_WORTH_LEAVING_OPPONENT))


def _detail_covariance(sample: Sequence[Tile], kind: ImageKind, scales: np.ndarray) -> np.ndarray:
    """Return the covariance between the scaled bands of differences of nearby pixels."""
    total, count = np.zeros((kind.bands, kind.bands)), 0
    step = _DETAIL_STEP
    for tile in sample:
        grid = tile.crop(slice(None, None, step), slice(None, None, step))
        with np.errstate(all="ignore"):
            bands = np.where(grid.unknown(kind.nodata), np.nan, grid.pixels.astype(float))
            bands /= np.where(scales, scales, 1)[:, None, None]
            bands[scales == 0] = 0
            details = np.hstack([np.diff(bands, axis=a).reshape(kind.bands, -1) for a in (1, 2)])
        details = details[:, (np.abs(details) < _LARGEST).all(axis=0)]
        total += np.einsum("ai,bi->ab", details, details)
        count += 2 * details.shape[1]
    return total / max(count, 1)


def known_values(sample: Sequence[Tile], kind: ImageKind) -> np.ndarray:
    """Return a bounded (band, count) selection of the pixels that are known in every band."""
    parts = [np.empty((kind.bands, 0))]
    for tile in sample:
        known = np.flatnonzero(~tile.unknown(kind.nodata).any(axis=0))
        chosen = known[:: 1 + len(known) * len(sample) // 20_000]
        parts.append(tile.pixels[:, *np.divmod(chosen, tile.pixels.shape[2])].astype(float))
    return np.concatenate(parts, axis=1)
