"""Noise whose level changes from place to place, or from plane to plane.

The sample shows whether it does, and over what range. Each tile then measures the level in cells
that are anchored to the whole image, so no map has to be stored.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from crfdask.solver.image.quantisation import mixed
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.fields import relative_variance
from crfdask.solver.noise.model import BLOCK, NoiseModel, band_spectra, grain_size
from crfdask.solver.noise.robust import MEDIAN_SQUARE

CELL = 2 * BLOCK
REACH = 4 * CELL
"""How far one pixel can affect `local_variance`."""
_DCT = fft.dct(np.eye(BLOCK, dtype=np.float32), axis=0, norm="ortho")
_BY_FINENESS = np.argsort(-np.hypot(*np.indices((BLOCK, BLOCK))).ravel(), kind="stable")[:-1]
_LEAST_CELLS = 64
# Ratios of variances.
_MOST_PICTURE = 1.5  # Between rings of frequencies, where there is only noise.
_LEAST_OF_THREE = 1.07
_LEAST_SPREAD = 1.9
_LEAST_IF_CORRELATED = 5  # Texture, such as grass, has the spectrum of correlated noise.
_CURVE_MUST_SAVE = 1.5
_SPARE = 4  # The sample may have missed the extremes.


def with_level_range(noise: NoiseModel, sample: Sequence[Tile], kind: ImageKind) -> NoiseModel:
    """Return the model with the limits of its level, unless one level serves the image."""
    if noise.opponent or not noise.sigma:
        return noise
    noisy = np.flatnonzero(noise.band_sigmas)
    band = int(noisy[len(noisy) // 2])
    levels = _levels(noise, band, sample, kind)
    is_white = grain_size(band_spectra(noise)[band]) < 1.15
    if levels[2] < (_LEAST_SPREAD if is_white else _LEAST_IF_CORRELATED) * levels[1]:
        return noise
    # The curve may have followed the places, where those differ in brightness too.
    flat = dataclasses.replace(noise, curves=tuple(((c[0][0], 1.0),) for c in noise.curves))
    if flat != noise:
        others = _levels(flat, band, sample, kind)
        sigmas = noise.by_intensity(band)[1]
        rises = (np.diff(sigmas) >= 0).all()
        if not rises or np.log(others[2] / others[1]) < _CURVE_MUST_SAVE * np.log(
            levels[2] / levels[1]
        ):
            noise, levels = flat, others
    limits = np.sqrt([levels[0] / _SPARE, levels[3] * _SPARE]).clip(1e-3, 1e3)
    return dataclasses.replace(noise, level_range=tuple(float(f"{x:.3g}") for x in limits))


def _levels(noise: NoiseModel, band: int, sample: Sequence[Tile], kind: ImageKind) -> np.ndarray:
    """Return the least, a low, a high and the most variance of the cells that hold only noise."""
    noise, found = noise.band(band), [np.empty(0)]
    for tile in sample:
        if min(tile.pixels.shape[1:]) < 3 * CELL:
            continue
        tile = tile.band(band)
        with np.errstate(all="ignore"):
            plane = np.where(tile.unknown(kind.nodata), np.nan, tile.pixels / noise.sigma)[0]
            offset = float(np.nan_to_num(np.fmin.reduce(plane, axis=None)))
            power = _power(noise, (plane - offset).astype(np.float32), offset * noise.sigma)
        fine, middle, coarse = _by_ring(noise, power)
        is_noise = (coarse < _MOST_PICTURE * fine) & (fine < _MOST_PICTURE * coarse)
        found.append(((fine + middle) / 2)[is_noise])
    levels = np.concatenate(found)
    if len(levels) < _LEAST_CELLS:
        return np.ones(4)
    return np.quantile(levels, [0.01, 0.1, 0.9, 0.99])


def local_variance(
    noise: NoiseModel, plane: np.ndarray, offset: float, origin: tuple[int, int]
) -> np.ndarray:
    """Return the factor on the variance at each pixel of ``(band - offset) / sigma``."""
    top, left = (start % CELL for start in origin)
    height, width = plane.shape
    edges = ((top, -(top + height) % CELL), (left, -(left + width) % CELL))
    power = _power(noise, np.pad(plane, edges, constant_values=np.nan), offset)
    cells = _by_ring(noise, power).min(axis=0) * np.float32(_LEAST_OF_THREE)
    # Cells at a gap or at the edge take after their neighbours.
    cells = np.where(np.isnan(cells), _median_nearby(cells), cells)
    low, high = np.square(noise.level_range, dtype=np.float32)
    cells = np.clip(np.nan_to_num(cells, nan=1), low, high)
    return enlarged(cells, CELL)[top : top + height, left : left + width]


def enlarged(plane: np.ndarray, factor: int) -> np.ndarray:
    """Return a plane made larger by an even factor, with straight lines between its pixels."""
    shares = ((np.arange(factor, dtype=np.float32) + 0.5) / factor)[:, None]
    for _ in range(2):
        padded = np.pad(plane, ((1, 1), (0, 0)), "edge")[:, None]
        lines = padded[:-1] + shares * (padded[1:] - padded[:-1])
        plane = lines.reshape(-1, plane.shape[1])[factor // 2 : -factor // 2].T
    return plane


def _by_ring(noise: NoiseModel, power: np.ndarray) -> np.ndarray:
    """Return the variance round each cell at three rings of frequencies. Picture only adds."""
    spectrum = band_spectra(noise)[0].ravel()[_BY_FINENESS]
    held = _BY_FINENESS[spectrum >= min(0.02, np.sort(spectrum)[-24])]
    return np.array([_typical(power[ring]) for ring in np.array_split(held, 3)])


def _power(noise: NoiseModel, plane: np.ndarray, offset: float) -> np.ndarray:
    """Return each block's power against the model's, as (frequency, row, column)."""
    rows, columns = (size // CELL * 2 for size in plane.shape)
    blocks = plane[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK)
    blocks = blocks.transpose(1, 3, 0, 2)
    for _ in range(2):
        blocks = mixed(_DCT, blocks.reshape(BLOCK, BLOCK * rows, columns))
        blocks = blocks.reshape(BLOCK, BLOCK, rows, columns).swapaxes(0, 1)
    expected = relative_variance(noise, blocks[0, :1] / BLOCK, [offset], noise.band_sigmas)
    spectrum = band_spectra(noise)[0].astype(np.float32)[..., None, None]
    power = np.square(blocks, order="C")
    power /= spectrum
    power /= expected
    return power.reshape(BLOCK**2, rows, columns)


def _typical(power: np.ndarray) -> np.ndarray:
    """Return the variance round each cell. Medians ignore sparse detail, and keep steps sharp."""
    count, rows, columns = power.shape
    cells = power.reshape(count, rows // 2, 2, columns // 2, 2).transpose(1, 3, 0, 2, 4)
    cells = np.sort(cells.reshape(rows // 2, columns // 2, -1))
    middle = np.where(np.isnan(cells[..., -1]), np.nan, cells[..., 2 * count])
    return _median_nearby(middle / np.float32(MEDIAN_SQUARE))


def _median_nearby(cells: np.ndarray) -> np.ndarray:
    """Return the median of each 3×3 cells that are not NaN."""
    padded = np.pad(cells, 1, constant_values=np.nan)
    rows, columns = cells.shape
    near = np.sort([padded[y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3)], axis=0)
    known = ndimage.correlate((~np.isnan(cells)).astype(int), np.ones((3, 3), int), mode="constant")
    return np.take_along_axis(near, known[None] // 2, axis=0)[0]
