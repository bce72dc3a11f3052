"""Estimate a noise model from a sample of an image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.noise.blocks import Band, Blocks, Grid, cut_band, transform_blocks
from crfdask.solver.noise.curve import Curve, Points, T, fit_curve, intensity_bins
from crfdask.solver.noise.flat import busyness, calm_blocks, measure_levels, ring_means
from crfdask.solver.noise.model import BLOCK, OPPONENT, NoiseModel, root_mean_square
from crfdask.solver.noise.scattered import scattered_curve
from crfdask.solver.noise.spectrum import look, noise_spectrum
from crfdask.solver.plain import as_tuples
from crfdask.solver.tile import ImageKind, Tile

_WHITE = np.ones(BLOCK**2)
_LEAST_BLOCKS = 30


class _BandNoise(NamedTuple):
    """One band's noise, in the units of its `Band`. Its spectrum has a mean of 1."""

    band: Band
    variance: float
    curve: Curve
    spectrum: np.ndarray
    blocks: Blocks | None = None


def estimate_noise_model(sample: Sequence[Tile], kind: ImageKind) -> NoiseModel:
    """Estimate the noise by band, intensity and frequency. What cannot be measured counts as 0."""
    grid = Grid([tile.pixels.shape[1:] for tile in sample])
    may_be_colour = kind.bands in (3, 4)
    found = []
    for index in range(kind.bands):
        band = cut_band(sample, kind, index)
        noise = None if band is None else _band_noise(band, grid)
        found.append(noise if may_be_colour or noise is None else noise._replace(blocks=None))
    sigmas = np.array([n.band.spread * np.sqrt(n.variance) if n else 0 for n in found])
    spectra = np.array([n.spectrum if n else _WHITE for n in found])
    shared = _shared_spectra(found[:3], sigmas[:3], grid) if may_be_colour else None
    opponent = False
    if shared is not None:
        if not np.ptp(shared[1:], axis=1).any() and shared[0].mean() < T["indep"] * shared[1:].mean():
            # Each band has noise of its own, and colour differences show it with less picture.
            sigmas[:3] *= np.sqrt(min(shared[1:].mean(), 1))
            spectra[:3] = _WHITE
        else:
            opponent = True
            sigmas[:3] *= np.sqrt(shared.mean())
            spectra[:3] = np.maximum(shared / shared.mean(), 1e-6)
    coloured = opponent or np.ptp(spectra, axis=1).any()
    return NoiseModel(
        as_tuples(sigmas),
        tuple(as_tuples(_in_image_units(noise)) for noise in found),
        as_tuples(_short(spectra).reshape(-1, BLOCK, BLOCK)) if coloured else (),
        opponent,
    )

T.update(indep=3)

def _band_noise(band: Band, grid: Grid) -> _BandNoise | None:
    blocks = transform_blocks(band, grid)
    if blocks.usable.sum() < _LEAST_BLOCKS * np.sqrt(grid.overlap):
        curve = scattered_curve(band, grid)
        if curve is None:
            return None
        values = np.concatenate([plane[np.isfinite(plane)][::7] for plane in band.planes])
        return _BandNoise(band, float(curve.at(values).mean()), curve, _WHITE)
    energy, intensity = ring_means(blocks.coefficients**2), blocks.intensity
    busy = busyness(energy, blocks.usable, grid)
    bins = intensity_bins(intensity, blocks.usable, grid.overlap)
    calm = [calm_blocks(members, busy, energy, grid, T["flat"], 8) for members in bins]
    rings = np.ones(5)
    # The level and the spectrum are each measured against the other.
    for _ in range(2):
        points = measure_levels(energy, intensity, calm, rings, grid)
        curve = fit_curve(points, band.lowest, band.highest)
        level = curve.at(intensity)
        seen = look(blocks.coefficients, level, blocks.usable, grid)
        spectrum = noise_spectrum(seen)
        if not np.ptp(spectrum):
            break
        rings = ring_means(spectrum)
    curve = Curve(curve.intensity, curve.variance * spectrum.mean())
    variance = float(level[blocks.usable].mean() * spectrum.mean())
    return _BandNoise(band, variance, curve, spectrum / spectrum.mean(), blocks)


def _shared_spectra(found, sigmas: np.ndarray, grid: Grid) -> np.ndarray | None:
    """Return the spectra of the opponent colours of three bands, in units of their variance."""
    if any(n is None or n.blocks is None for n in found) or sigmas.max() > 2 * sigmas.min():
        return None
    usable = np.logical_and.reduce([noise.blocks.usable for noise in found])
    if usable.sum() < _LEAST_BLOCKS * np.sqrt(grid.overlap):
        return None
    levels = np.array([n.curve.at(n.blocks.intensity) / n.variance for n in found])
    mixing = OPPONENT * [n.band.spread / root_mean_square(sigmas) for n in found]
    planes = np.einsum("pb,bfn->pfn", mixing.astype(np.float32), [n.blocks.coefficients for n in found])
    seen = [look(plane, level, usable, grid) for plane, level in zip(planes, np.einsum("pb,bn->pn", OPPONENT**2, levels), strict=True)]
    return np.array([noise_spectrum(seen[0]), *(noise_spectrum(s, seen[0]) for s in seen[1:])])


def _in_image_units(noise: _BandNoise | None) -> np.ndarray:
    if noise is None:
        return np.array([[0, 1]])
    intensities = noise.band.offset + noise.band.spread * noise.curve.intensity
    _, distinct = np.unique(intensities, return_index=True)
    return np.c_[intensities, _short(np.sqrt(noise.curve.variance / noise.variance))][distinct]


def _short(factors: np.ndarray) -> np.ndarray:
    """Round to four digits, which is more than was measured and easier to read in a file."""
    return np.reshape([float(f"{f:.4g}") for f in np.clip(factors, 1e-6, 1e6).flat], factors.shape)
