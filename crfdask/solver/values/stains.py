"""Tell whether bands are separate stains, between which nothing may leak."""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise import NoiseModel

_CELL = 4
_LEAST_CELLS = 200
_DARK = 0.12  # How far up its range a dark field's median lies.
_EMPTY = 3  # The same, in sigmas of a pixel's noise.
_ALIKE = 0.75


def look_like_stains(sample: Sequence[Tile], kind: ImageKind, noise: NoiseModel) -> bool:
    """Tell whether two of three signs show: a dark field, photon noise, and bands that differ."""
    if noise.opponent or noise.speckle:
        return False
    means, details = [np.empty((kind.bands, 0))], [np.empty((kind.bands, 0))]
    for tile in sample:
        rows, columns = (size // _CELL for size in tile.pixels.shape[1:])
        part = tile.crop(slice(rows * _CELL), slice(columns * _CELL))
        values, unknown = part.pixels, part.unknown(kind.nodata)
        values = np.where(unknown, np.nan, values) if unknown.any() else values
        with np.errstate(over="ignore", invalid="ignore"):
            strips = values.reshape(kind.bands, rows, _CELL, columns * _CELL).sum(
                axis=2, dtype=float
            )
            cells = sum(strips[..., x::_CELL] for x in range(1, _CELL)) + strips[..., ::_CELL]
        cells[np.abs(cells) > 1e30] = np.nan
        means.append(np.reshape(cells, (kind.bands, -1)))
        details += [np.diff(cells, axis=axis).reshape(kind.bands, -1) for axis in (1, 2)]
    mean, detail = (np.hstack(parts) for parts in (means, details))
    mean, detail = (part[:, np.isfinite(part).all(axis=0)] for part in (mean, detail))
    if detail.shape[1] < _LEAST_CELLS or (varies := np.ptp(detail, axis=1) > 0).sum() < 2:
        return False
    low, middle, high = np.quantile(mean[varies], [0.02, 0.5, 0.998], axis=1)
    is_dark = np.median((middle - low) / np.maximum(high - low, 1e-300)) < _DARK
    # A few bright roofs or clouds do not make a landscape dark. A dark field is empty.
    sigmas = np.array(noise.band_sigmas)[varies] * _CELL**2
    is_dark &= not sigmas.all() or np.median((middle - low) / sigmas) < _EMPTY
    # Judged at edges, since noise alone would make any two bands differ.
    detail = detail[varies] / np.abs(detail[varies]).mean(axis=1, keepdims=True)
    edges = np.abs(detail).max(axis=0)
    differ = np.abs(np.corrcoef(detail[:, edges >= np.quantile(edges, 0.9)])).min() < _ALIKE
    # Calm water beside busy land makes a curve too, but one that soon levels off.
    curves = [noise.by_intensity(band) for band in np.flatnonzero(varies).tolist()]
    rising = [
        sigmas[-1] > 1.2 * np.interp(at[-1] / 2 + at[0] / 2, at, sigmas) for at, sigmas in curves
    ]
    has_photons = 2 * sum(rising) >= len(rising)
    return int(is_dark) + int(differ) + int(has_photons) >= 2
