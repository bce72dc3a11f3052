"""Let the noise measured in one plane earn its place against white noise, plus detail."""

import dataclasses
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import LIKELY, Sign, chance, figures
from crfdask.solver.noise.blocks import Band, BlockGrid, BlockSpectra
from crfdask.solver.noise.curve import Curve
from crfdask.solver.noise.model import BLOCK, WHITE_GRAIN, NoiseModel, band_spectra, grain_size
from crfdask.solver.noise.plain import FINEST, ORDER, Floor, read_plainly
from crfdask.solver.noise.robust import MEDIAN_SQUARE
from crfdask.stored import as_tuples

# The log-odds of correlated noise: at first, and for each unit of each sign.
_PRIOR, _JPEG = -2.0, 2.0
_PER_SCENE, _PER_EXCESS, _PER_FALL, _PER_DETAIL = 2.7, -4.0, 5.0, -0.27
_MOST_SCENE, _MOST_FALL = 2.3, 0.6
# Variances. A level within the first of the plain one stands, and one past the second is a doubt.
AGREES, DISAGREES = 0.85, 0.6

FINE_DETAIL = "fine_detail"
"""The figure in the evidence that the test for speckle reads too."""
DETAIL = "fine detail fills even the calmest places, and cannot be told from noise"
EVEN = "the calmest places hold even noise"


class NoisyPlane(NamedTuple):
    """A band or a mixture of bands, with the noise that was measured in it, in its own units."""

    blocks: BlockSpectra
    limits: tuple[float, float]
    curve: Curve
    spectrum: np.ndarray
    rounding: float


class Verdict(NamedTuple):
    """The curve and the spectrum that the evidence supports."""

    curve: Curve
    spectrum: np.ndarray
    confidence: float
    reason: str
    measured: tuple[tuple[str, float], ...]


def noisy_plane(
    noise: NoiseModel, index: int, band: Band, blocks: BlockSpectra, rounding: float
) -> NoisyPlane:
    """Return one band with its share of a model. `rounding` is a variance in counts."""
    intensities, sigmas = noise.by_intensity(index)
    curve = Curve((intensities - band.offset) / band.spread, (sigmas / band.spread) ** 2)
    spectrum, limits = band_spectra(noise)[index].ravel(), (band.lowest, band.highest)
    return NoisyPlane(
        blocks, limits, curve, spectrum, rounding and (rounding**0.5 / band.spread) ** 2
    )


def judge(
    plane: NoisyPlane, grid: BlockGrid, is_jpeg: bool = False, is_uneven: bool = False
) -> Verdict:
    """Choose between the measured noise and the plain reading, or take the less of two whites."""
    is_white = grain_size(plane.spectrum) < WHITE_GRAIN
    if is_white and is_jpeg:  # Its rounding leaves the finest frequencies uneven.
        return Verdict(plane.curve, plane.spectrum, LIKELY, EVEN, ())
    curve, floor = read_plainly(plane.blocks, plane.limits, grid, plane.curve, is_white)
    measured = figures([("fine_slope", floor.slope), ("fine_unevenness", floor.unevenness)])
    intensity = plane.blocks.intensity[plane.blocks.usable]
    if not is_white:
        signs = _signs_of_correlation(plane, grid, floor)
        confidence = chance(_PRIOR + _JPEG * is_jpeg + sum(one.support for one in signs))
        measured = (*measured, *((one.name, one.value) for one in signs))
        if confidence >= LIKELY:
            return Verdict(plane.curve, plane.spectrum, confidence, EVEN, measured)
        reason = min(signs, key=lambda one: one.support).objection
        return Verdict(lesser(curve, plane.curve), np.ones(BLOCK**2), confidence, reason, measured)
    least = lesser(curve, plane.curve)
    share = float(least.at(intensity).mean() / plane.curve.at(intensity).mean())
    if is_uneven and floor.share > DISAGREES:  # The calmest places are merely the quietest.
        share = 1.0
    if share > AGREES:
        return Verdict(plane.curve, plane.spectrum, share, EVEN, measured)
    return Verdict(least, np.ones(BLOCK**2), share, DETAIL, measured)


def lesser(first: Curve, second: Curve) -> Curve:
    """Return the lower of two curves at each intensity."""
    if first.variance.max() <= second.variance.min():
        return first
    knots = np.unique(np.r_[first.intensity, second.intensity])
    return Curve(knots, np.minimum(first.at(knots), second.at(knots)))


def _calm_for(plane: NoisyPlane, grid: BlockGrid) -> np.ndarray:
    """Return the calmest blocks' power in units of the curve, chosen by their surroundings."""
    blocks = plane.blocks
    power = blocks.coefficients**2 / plane.curve.at(blocks.intensity).astype(np.float32)
    used = (ORDER >= 2) & (ORDER < 8)
    busy = grid.around((power[used] / plane.spectrum[used, None]).mean(axis=0))
    members = np.flatnonzero(blocks.usable)
    return power[:, members[np.argsort(busy[members], kind="stable")[: len(members) // 5 + 1]]]


def _signs_of_correlation(plane: NoisyPlane, grid: BlockGrid, floor: Floor) -> list[Sign]:
    """Return the signs that tell correlated noise from texture. Their support is in log-odds."""
    power, blocks = _calm_for(plane, grid).astype(float) + 1e-30, plane.blocks
    level = plane.curve.at(blocks.intensity[blocks.usable]).mean()
    usable = blocks.coefficients[:, blocks.usable].astype(float)
    variance = (usable[0].var() + np.mean(usable[1:] ** 2, axis=1).sum()) / BLOCK**2
    scene = float(np.log(variance / (level * plane.spectrum.mean())))
    coarse = (ORDER >= 1) & (ORDER <= 3)
    excess = np.log(
        np.mean(np.median(power[coarse], axis=1) / plane.spectrum[coarse]) / MEDIAN_SQUARE
    )
    corner = power[ORDER >= 13].mean()
    fall = float(np.log(power[FINEST & (ORDER < 13)].mean() / corner))
    fall = _MOST_FALL if corner * level < plane.rounding else fall
    return [
        Sign(
            "scene_over_noise",
            scene,
            _PER_SCENE * float(np.clip(scene, 0, _MOST_SCENE)),
            "texture fills the frame, and if it were noise little picture would be left",
        ),
        Sign(
            "calm_over_noise",
            float(excess),
            _PER_EXCESS * max(float(excess), 0),
            "nothing is flat, so its texture cannot be told from coarse noise",
        ),
        Sign(
            "finest_fall",
            fall,
            _PER_FALL * float(np.clip(fall, 0, _MOST_FALL)),
            "white noise lies under a texture that is more likely the picture's",
        ),
        Sign(FINE_DETAIL, floor.detail, _PER_DETAIL * floor.detail, DETAIL),
    ]


def with_band(
    model: NoiseModel, index: int, band: Band, plane: NoisyPlane, verdict: Verdict
) -> NoiseModel:
    """Return the model with one band's entries from a verdict."""
    if verdict.curve is plane.curve:
        return model
    sigma, curve = in_image_units(verdict.curve, plane, band.offset, band.spread)
    sigmas, curves, spectra = list(model.band_sigmas), list(model.curves), list(model.spectra)
    sigmas[index], curves[index] = sigma, curve
    if spectra:
        spectra[index] = as_tuples(np.ones((BLOCK, BLOCK)))
    return dataclasses.replace(
        model,
        band_sigmas=tuple(sigmas),
        curves=tuple(curves),
        spectra=tuple(spectra) if model.opponent or np.any(np.array(spectra) != 1) else (),
    )


def in_image_units(
    curve: Curve, plane: NoisyPlane, offset: float, unit: float
) -> tuple[float, tuple]:
    """Return a model's sigma and curve for one band."""
    typical = curve.at(plane.blocks.intensity[plane.blocks.usable]).mean()
    knots, distinct = np.unique(offset + unit * curve.intensity, return_index=True)
    factors = np.sqrt(curve.variance[distinct] / typical).clip(1e-6, 1e6).round(6)
    kept = slice(None if np.ptp(factors) else 1)
    return unit * float(np.sqrt(typical)), as_tuples(np.c_[knots, factors][kept])
