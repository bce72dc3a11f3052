"""Estimate a noise model from a sample of an image."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import FOUND, Evidence, figures
from crfdask.solver.image.mosaic import kind_of_sites
from crfdask.solver.image.sample import find_mosaic, once, sites_of
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.blocks import Band, BlockGrid, BlockSpectra, CutBand, SampleBlocks
from crfdask.solver.noise.compression import hidden_noise
from crfdask.solver.noise.curve import CAMERA, Curve
from crfdask.solver.noise.flat import RINGS, ring_means
from crfdask.solver.noise.model import BLOCK, OPPONENT, NoiseModel, resolve_noise, root_mean_square
from crfdask.solver.noise.plane import fit_plane
from crfdask.solver.noise.readings import weigh
from crfdask.solver.noise.scattered import scattered_curve
from crfdask.solver.noise.sites import noise_of_sites
from crfdask.solver.noise.speckle import find_speckle
from crfdask.solver.noise.spectrum import measure_spectrum, noise_spectrum, shared_spectra
from crfdask.solver.noise.uneven import with_level_range
from crfdask.solver.noise.verdict import FINE_DETAIL
from crfdask.solver.noise.zeros import zero_is_gap
from crfdask.stored import as_tuples

_WHITE = np.ones(BLOCK**2)
_SHARE_FOR_COLOURS = 0.2
# Correlated speckle drowns the scene and leaves nothing flat. No texture's logarithm has the sigma
# of about one look, and none that is even has that of five.
_ONE_LOOK, _FIVE_LOOKS, _MOST_DETAIL_IN_SPECKLE = 1.1, 0.47, 1.2
_FAINT = 0.02  # Of the band's range.
# A tone curve keeps a camera's noise within these factors of its usual variance.
_CAMERA_RANGE = np.array([0.8, 8])


class _Noise(NamedTuple):
    """One band's entries in a model."""

    sigma: float = 0.0
    curve: np.ndarray = np.array([[0.0, 1.0]])
    spectrum: np.ndarray = _WHITE


def noise_for(
    sigma: float | Sequence[float] | NoiseModel | None, kind: ImageKind, sample: Sequence[Tile]
) -> NoiseModel:
    """Return the model that a user's ``sigma`` stands for; None asks for an estimate."""
    return estimate_noise_model(sample, kind) if sigma is None else resolve_noise(sigma, kind.bands)


class NoiseReading(NamedTuple):
    """The noise as it was measured, as much of that as the evidence supports, and the evidence."""

    measured: NoiseModel
    supported: NoiseModel
    evidence: tuple[Evidence, ...]


def estimate_noise_model(sample: Sequence[Tile], kind: ImageKind) -> NoiseModel:
    """Return the noise that the evidence supports. What cannot be measured counts as 0."""
    if find_mosaic(sample, kind).outcome == FOUND:
        return read_noise(sites_of(sample), kind_of_sites(kind)).supported.band(0)
    return read_noise(sample, kind).supported


def read_noise(
    sample: Sequence[Tile], kind: ImageKind, speckle: str = "", looks: float = 0
) -> NoiseReading:
    """Measure the noise, which may be said to be speckle, and weigh it."""
    return _read_noise(sample, kind, speckle, looks)


@once
def _read_noise(
    sample: Sequence[Tile], kind: ImageKind, speckle: str, looks: float
) -> NoiseReading:
    if has_gaps := zero_is_gap(sample, kind):
        kind = dataclasses.replace(kind, nodata=0)
    is_said = bool(speckle or looks)
    if kind.is_mosaic and not is_said and (of_sites := noise_of_sites(sample, kind)):
        model = dataclasses.replace(of_sites[0], zero_is_gap=has_gaps)
        return NoiseReading(model, model, (of_sites[1],))
    noise = _speckle(sample, kind, speckle, looks)
    if noise is not None:
        noise = dataclasses.replace(noise, zero_is_gap=has_gaps)
        reason = "it grows with the light, and has speckle's long tail towards the dark"
        found = Evidence("noise", FOUND, 1.0, reason, figures([("looks", noise.looks)]))
        return NoiseReading(noise, noise, () if is_said else (found,))
    blocks = SampleBlocks(sample, kind)
    noise = _additive_noise(blocks)
    if hidden := hidden_noise(sample, kind) if noise.sigma else ():
        noise = dataclasses.replace(noise, hidden=hidden, level_range=())
    blotches = noise.opponent or len(hidden) == 2
    noise = dataclasses.replace(noise, blotches=blotches, zero_is_gap=has_gaps)
    return NoiseReading(noise, *weigh(noise, blocks))


def is_speckle(sample: Sequence[Tile], kind: ImageKind) -> bool:
    """Tell whether the noise is a radar's speckle."""
    kind = dataclasses.replace(kind, nodata=0) if zero_is_gap(sample, kind) else kind
    return _speckle(sample, kind, "", 0) is not None


@once
def _speckle(sample: Sequence[Tile], kind: ImageKind, form: str, looks: float) -> NoiseModel | None:
    return find_speckle(
        sample, kind, _additive_noise if form or looks else _sure_noise, form, looks
    )


def _sure_noise(blocks: SampleBlocks) -> NoiseModel:
    """Return the measured noise, or none if it is in doubt."""
    noise = _additive_noise(blocks)
    doubts = [dict(one.measured) for one in weigh(noise, blocks)[1] if one.is_doubt]
    is_even = all(doubt.get(FINE_DETAIL, np.inf) < _MOST_DETAIL_IN_SPECKLE for doubt in doubts)
    is_sure = not doubts or noise.sigma > (_FIVE_LOOKS if is_even else _ONE_LOOK)
    return noise if is_sure else NoiseModel((0,) * blocks.kind.bands)


def _additive_noise(blocks: SampleBlocks) -> NoiseModel:
    """Estimate the noise by band, intensity, frequency and place."""
    kind, grid = blocks.kind, blocks.grid
    found: list[_Noise] = []
    opponent = False
    if kind.bands in (3, 4):  # The fourth may be alpha or infrared.
        found, opponent = _three_bands([blocks.of_band(index) for index in range(3)], grid)
    for index in range(len(found), kind.bands):
        found.append(_one_band(blocks.of_band(index), grid))
    spectra = _short(np.array([noise.spectrum for noise in found]))
    model = NoiseModel(
        tuple(noise.sigma for noise in found),
        tuple(as_tuples(noise.curve) for noise in found),
        as_tuples(spectra.reshape(-1, BLOCK, BLOCK)) if opponent or (spectra != 1).any() else (),
        opponent,
    )
    return with_level_range(model, blocks.sample, kind)


def _one_band(cut: CutBand | None, grid: BlockGrid) -> _Noise:
    if cut is None:
        return _Noise()
    band, blocks = cut
    if grid.is_enough(blocks.usable):
        curve, observed, usable = fit_plane(blocks, band.lowest, band.highest, grid)
        spectrum = noise_spectrum(observed)
        if not np.ptp(spectrum):
            curve = _without_grain(curve, blocks.intensity[usable], band.highest - band.lowest)
        return _entries(curve, spectrum, blocks.intensity[usable], band.offset, band.spread)
    if grid.is_enough(np.isfinite(blocks.intensity)) and blocks.is_drawing:
        return _Noise()
    scattered = scattered_curve(band, grid)
    if scattered is None:
        return _Noise()
    values = np.concatenate([plane[np.isfinite(plane)][::7] for plane in band.planes])
    return _entries(scattered, _WHITE, values, band.offset, band.spread)


def _without_grain(curve: Curve, intensities: np.ndarray, span: float) -> Curve:
    """Level a curve of faint white noise that does not rise: it shows the picture's own grain."""
    variances = curve.at(np.sort(intensities))
    rises = variances[0] <= variances[len(variances) // 2] <= variances[-1]
    if rises or np.sqrt(variances.mean()) > _FAINT * span:
        return curve
    return Curve(curve.intensity[:1], np.quantile(variances, [0.1]))


def _three_bands(maybe: list[CutBand | None], grid: BlockGrid) -> tuple[list[_Noise], bool]:
    """Return the noise of three bands, and whether they share it."""
    cuts = [cut for cut in maybe if cut is not None]
    if len(cuts) < 3:
        return [_one_band(cut, grid) for cut in maybe], False
    shared, white_sigma = _as_colours([c.band for c in cuts], [c.blocks for c in cuts], grid)
    if shared:
        return shared, True
    found = [_one_band(cut, grid) for cut in cuts]
    if white_sigma and (measured := root_mean_square([noise.sigma for noise in found])):
        factor = white_sigma / measured
        factor = min(factor, max(0.9 * factor, 1))
        found = [_Noise(noise.sigma * factor, noise.curve) for noise in found]
    return found, False


def _as_colours(
    bands: list[Band], blocks: list[BlockSpectra], grid: BlockGrid
) -> tuple[list[_Noise], float]:
    """Measure three bands as a brightness and two colour differences.

    Return their noise if they share it. Else, if the differences hold white noise, return its
    sigma, since they show it under less picture than the bands do.
    """
    usable = np.logical_and.reduce([part.usable for part in blocks])
    unit = max(band.spread for band in bands)
    spreads = np.array([band.spread / unit for band in bands])
    if not grid.is_enough(usable):
        return [], 0
    sizes = spreads * [
        np.median(np.abs(part.coefficients[RINGS[2][::3]][:, usable])) for part in blocks
    ]
    if not sizes.max() < 3 * sizes.min():
        return [], 0
    mixing = (OPPONENT * spreads).astype(np.float32)
    first, *others = np.einsum("pb,bfn->pfn", mixing, [part.coefficients for part in blocks])
    intensity = first[0] / (BLOCK * np.sqrt(3))
    lowest, highest = np.mean([[b.lowest, b.highest] for b in bands] * spreads[:, None], axis=0)
    curve, observed, usable = fit_plane(
        BlockSpectra(first, intensity, usable), lowest, highest, grid, CAMERA
    )
    level = curve.at(intensity)
    colours = [
        measure_spectrum(plane, level, usable, grid, _SHARE_FOR_COLOURS, first) for plane in others
    ]
    own = np.mean([colour.rings for colour in colours], axis=0)
    white = all(colour.is_level for colour in colours)
    if (
        ring_means(noise_spectrum(observed, camera=True))[2:4].mean()
        < (4 if white else 2) * own[2:4].mean()
    ):
        return [], white * unit * float(np.sqrt(own[3:].mean() * level[usable].mean()))
    if not observed.is_level:
        limits = np.median(level[usable]) * _CAMERA_RANGE
        curve = Curve(curve.intensity, np.clip(curve.variance, *limits))
    offset = sum(band.offset / 3 for band in bands)
    shared = _entries(curve, shared_spectra(observed, colours), intensity[usable], offset, unit)
    return [shared._replace(spectrum=spectrum) for spectrum in shared.spectrum], 0


def _entries(
    curve: Curve, spectrum: np.ndarray, intensities: np.ndarray, offset: float, unit: float
) -> _Noise:
    """Return a fit in the image's units, with its sigma taken over these intensities."""
    typical = curve.at(intensities).mean()
    knots, distinct = np.unique(offset + unit * curve.intensity, return_index=True)
    factors = _short(np.sqrt(curve.variance[distinct] / typical))
    sigma = unit * float(np.sqrt(typical * spectrum.mean()))
    return _Noise(sigma, np.c_[knots, factors], spectrum / spectrum.mean())


def _short(factors: np.ndarray) -> np.ndarray:
    """Round to four digits, which is more than was measured and easier to read in a file."""
    return np.reshape([float(f"{f:.4g}") for f in np.clip(factors, 1e-6, 1e6).flat], factors.shape)
