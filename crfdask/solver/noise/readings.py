"""Let a measured noise model earn its place against the plain reading: white noise, plus detail."""

import dataclasses
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import FOUND, GENTLE, LIKELY, Evidence, Sign, chance, figures
from crfdask.solver.image.tile import ImageKind
from crfdask.solver.noise.blocks import MOST_BANDS, Band, BlockGrid, BlockSpectra, SampleBlocks
from crfdask.solver.noise.curve import Curve
from crfdask.solver.noise.model import (
    BLOCK,
    OPPONENT,
    WHITE_GRAIN,
    NoiseModel,
    band_spectra,
    grain_size,
)
from crfdask.solver.noise.plain import FINEST, ORDER, Floor, calmest, floor_of, read_plainly
from crfdask.stored import as_tuples

_ROUNDING = 0.3  # Rounding to whole numbers leaves a white floor of up to this variance.
# The log-odds of correlated noise: at first, and for each unit of each sign.
_PRIOR, _JPEG = -2.0, 2.0
_PER_SCENE, _PER_EXCESS, _PER_FALL, _PER_DETAIL = 2.7, -4.0, 5.0, -0.27
_MOST_SCENE, _MOST_FALL = 2.3, 0.6
# Variances. A level within the first of the plain one stands, and one past the second is a doubt.
_AGREES, _DISAGREES = 0.85, 0.6
_WHITE_COLOUR = 1.1  # The most `Floor.coarse` of a colour difference that no camera has smoothed.
_LEAST_CAMERA_COLOUR = 0.1  # The coarse noise in a camera's colours, against its brightness.
_LEAST_WEIGHT = 0.02  # A band with less of the quietest mixture may hide anything.
_ONE_SENSOR = 30  # Bands whose floors are within this factor probably have the same noise.

_DETAIL = "fine detail fills even the calmest places, and cannot be told from noise"
_EVEN = "the calmest places hold even noise"


class _Plane(NamedTuple):
    """A band or a mixture of bands, with the noise that was measured in it, in its own units."""

    blocks: BlockSpectra
    limits: tuple[float, float]
    curve: Curve
    spectrum: np.ndarray
    rounding: float


class _Verdict(NamedTuple):
    """The curve and the spectrum that the evidence supports."""

    curve: Curve
    spectrum: np.ndarray
    confidence: float
    reason: str
    measured: tuple[tuple[str, float], ...]


def weigh(measured: NoiseModel, blocks: SampleBlocks) -> tuple[NoiseModel, tuple[Evidence, ...]]:
    """Return as much of a measured model as the sample supports, and the evidence."""
    if not measured.sigma:
        return measured, (Evidence.none("noise", "there is none to measure"),)
    sample, kind, grid = blocks.sample, blocks.kind, blocks.grid
    is_whole = all(np.array_equal(p := t.pixels[:, ::9, ::9], np.rint(p)) for t in sample)
    rounding, model, verdicts = _ROUNDING * is_whole, measured, {}
    kept: dict[int, tuple[Band, _Plane]] = {}
    for index in np.flatnonzero(measured.band_sigmas).tolist():
        cut = blocks.of_band(index)
        if cut is None or not grid.is_enough(cut.blocks.usable):
            continue
        band, plane = cut.band, _plane(measured, index, *cut, rounding)
        if len(kept) < MOST_BANDS:
            kept[index] = band, plane
        if not measured.opponent or index > 2:
            verdicts[index] = _judge(plane, grid, bool(measured.hidden), bool(measured.level_range))
            model = _with_band(model, index, band, plane, verdicts[index])
    quiet = _quietest(kept, grid)
    if quiet and not model.hidden and _has_noise_of_its_own(quiet, kept):
        model, apart = _bands_apart(model, kept, grid, quiet)
        verdicts |= apart
    elif measured.opponent and {0, 1, 2} <= set(kept):
        model, shared = _weigh_colours(model, [kept[index] for index in range(3)], grid)
        verdicts |= shared
    if quiet and not model.opponent and not model.hidden:
        model, verdicts = _with_help_of_other_bands(model, verdicts, kept, quiet)
    if model.sigma < _DISAGREES**0.5 * measured.sigma:
        model = dataclasses.replace(model, level_range=())
    if not verdicts:
        return model, (Evidence("noise", FOUND, LIKELY, "too few whole blocks tell of detail"),)
    return model, tuple(
        _evidence(measured, model, index, verdict, kind) for index, verdict in verdicts.items()
    )


def _evidence(
    measured: NoiseModel, model: NoiseModel, band: int, verdict: _Verdict, kind: ImageKind
) -> Evidence:
    before, after = measured.band_sigmas[band], model.band_sigmas[band]
    is_doubt = (after / before) ** 2 < _DISAGREES
    reason = verdict.reason if is_doubt == (verdict.reason != _EVEN) else (_EVEN, _DETAIL)[is_doubt]
    return Evidence(
        "noise",
        GENTLE if is_doubt else FOUND,
        round(verdict.confidence, 2),
        reason,
        figures([("sigma_measured", before), ("sigma_supported", after), *verdict.measured]),
        (band,) * (kind.bands > 1),
    )


def _plane(
    noise: NoiseModel, index: int, band: Band, blocks: BlockSpectra, rounding: float
) -> _Plane:
    intensities, sigmas = noise.by_intensity(index)
    curve = Curve((intensities - band.offset) / band.spread, (sigmas / band.spread) ** 2)
    spectrum, limits = band_spectra(noise)[index].ravel(), (band.lowest, band.highest)
    return _Plane(blocks, limits, curve, spectrum, rounding and (rounding**0.5 / band.spread) ** 2)


def _judge(
    plane: _Plane, grid: BlockGrid, is_jpeg: bool = False, is_uneven: bool = False
) -> _Verdict:
    """Choose between the measured noise and the plain reading, or take the less of two whites."""
    is_white = grain_size(plane.spectrum) < WHITE_GRAIN
    if is_white and is_jpeg:  # Its rounding leaves the finest frequencies uneven.
        return _Verdict(plane.curve, plane.spectrum, LIKELY, _EVEN, ())
    curve, floor = read_plainly(plane.blocks, plane.limits, grid, plane.curve, is_white)
    measured = figures([("fine_slope", floor.slope), ("fine_unevenness", floor.unevenness)])
    intensity = plane.blocks.intensity[plane.blocks.usable]
    if not is_white:
        signs = _signs_of_correlation(plane, grid, floor)
        confidence = chance(_PRIOR + _JPEG * is_jpeg + sum(one.support for one in signs))
        measured = (*measured, *((one.name, one.value) for one in signs))
        if confidence >= LIKELY:
            return _Verdict(plane.curve, plane.spectrum, confidence, _EVEN, measured)
        reason = min(signs, key=lambda one: one.support).objection
        return _Verdict(
            _lesser(curve, plane.curve), np.ones(BLOCK**2), confidence, reason, measured
        )
    least = _lesser(curve, plane.curve)
    share = float(least.at(intensity).mean() / plane.curve.at(intensity).mean())
    if is_uneven and floor.share > _DISAGREES:  # The calmest places are merely the quietest.
        share = 1.0
    if share > _AGREES:
        return _Verdict(plane.curve, plane.spectrum, share, _EVEN, measured)
    return _Verdict(least, np.ones(BLOCK**2), share, _DETAIL, measured)


def _lesser(first: Curve, second: Curve) -> Curve:
    if first.variance.max() <= second.variance.min():
        return first
    knots = np.unique(np.r_[first.intensity, second.intensity])
    return Curve(knots, np.minimum(first.at(knots), second.at(knots)))


def _calm_for(plane: _Plane, grid: BlockGrid) -> np.ndarray:
    """Return the calmest blocks' power in units of the curve, chosen by their surroundings."""
    blocks = plane.blocks
    power = blocks.coefficients**2 / plane.curve.at(blocks.intensity).astype(np.float32)
    used = (ORDER >= 2) & (ORDER < 8)
    busy = grid.around((power[used] / plane.spectrum[used, None]).mean(axis=0))
    members = np.flatnonzero(blocks.usable)
    return power[:, members[np.argsort(busy[members], kind="stable")[: len(members) // 5 + 1]]]


def _signs_of_correlation(plane: _Plane, grid: BlockGrid, floor: Floor) -> list[Sign]:
    """Return the signs that tell correlated noise from texture. Their support is in log-odds."""
    power, blocks = _calm_for(plane, grid).astype(float) + 1e-30, plane.blocks
    level = plane.curve.at(blocks.intensity[blocks.usable]).mean()
    usable = blocks.coefficients[:, blocks.usable].astype(float)
    variance = (usable[0].var() + np.mean(usable[1:] ** 2, axis=1).sum()) / BLOCK**2
    scene = float(np.log(variance / (level * plane.spectrum.mean())))
    coarse = (ORDER >= 1) & (ORDER <= 3)
    excess = np.log(np.mean(np.median(power[coarse], axis=1) / plane.spectrum[coarse]) / 0.455)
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
        Sign("fine_detail", floor.detail, _PER_DETAIL * floor.detail, _DETAIL),
    ]


def _with_band(
    model: NoiseModel, index: int, band: Band, plane: _Plane, verdict: _Verdict
) -> NoiseModel:
    """Return the model with one band's entries from a verdict."""
    if verdict.curve is plane.curve:
        return model
    sigma, curve = _in_image_units(verdict.curve, plane, band.offset, band.spread)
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


def _in_image_units(curve: Curve, plane: _Plane, offset: float, unit: float) -> tuple[float, tuple]:
    typical = curve.at(plane.blocks.intensity[plane.blocks.usable]).mean()
    knots, distinct = np.unique(offset + unit * curve.intensity, return_index=True)
    factors = np.sqrt(curve.variance[distinct] / typical).clip(1e-6, 1e6).round(6)
    kept = slice(None if np.ptp(factors) else 1)
    return unit * float(np.sqrt(typical)), as_tuples(np.c_[knots, factors][kept])


class _Quietest(NamedTuple):
    """The mixture of the bands that has least detail.

    Attributes
    ----------
    floor : Floor
        Its power is in units of ``floors``.
    weights, floors : ndarray
        Each band's share in its variance, and each band's own floor in the calm blocks.
    """

    floor: Floor
    weights: np.ndarray
    floors: np.ndarray
    calm: np.ndarray


def _quietest(kept: dict[int, tuple[Band, _Plane]], grid: BlockGrid) -> _Quietest | None:
    """Detail recurs in other bands and a sensor's noise does not, so some mixture is cleaner."""
    blocks = [plane.blocks for _, plane in kept.values()]
    if len(blocks) < 2 or not grid.is_enough(usable := np.all([b.usable for b in blocks], axis=0)):
        return None
    members = np.flatnonzero(usable)
    power = sum(
        b.coefficients**2 / np.mean(b.coefficients[FINEST][:, members] ** 2) for b in blocks
    )
    calm = calmest(np.asarray(power), members, grid)
    values = np.array([b.coefficients[:, calm] for b in blocks], float)
    floors = np.mean(values[:, FINEST] ** 2, axis=(1, 2)) + 1e-300
    values /= np.sqrt(floors)[:, None, None]
    # The mixture is chosen on other coefficients than those that measure it.
    middle = values[:, (ORDER >= 5) & (ORDER < 8)].reshape(len(values), -1)
    mixture = np.linalg.eigh(np.einsum("an,bn->ab", middle, middle))[1][:, 0]
    floor = floor_of(np.einsum("b,bfn->fn", mixture, values) ** 2, grid)
    return _Quietest(floor, mixture**2, floors, calm)


def _with_help_of_other_bands(
    model: NoiseModel,
    verdicts: dict[int, _Verdict],
    kept: dict[int, tuple[Band, _Plane]],
    quiet: _Quietest,
) -> tuple[NoiseModel, dict[int, _Verdict]]:
    """Settle the doubtful white levels so that they add up to the quietest mixture's."""
    judged = [verdicts[index] for index in kept]
    is_open = np.array([one.reason != _EVEN for one in judged])
    if not is_open.any() or any(np.ptp(one.spectrum) > 0.5 for one in judged):
        return model, verdicts
    planes = [plane for _, plane in kept.values()]
    own = [
        one.curve.at(plane.blocks.intensity[quiet.calm]).mean()
        for one, plane in zip(judged, planes, strict=True)
    ] / quiet.floors
    sizes = np.log(quiet.floors) + [2 * np.log(band.spread) for band, _ in kept.values()]
    alike = np.exp(sizes.min() - sizes) if np.ptp(sizes) < np.log(_ONE_SENSOR) else own
    trials = np.minimum(np.geomspace(1e-3, 1e3, 400)[:, None] * alike, 1)
    trials = np.where(is_open, trials, np.minimum(own, 1))
    wanted = quiet.floor.power * quiet.floor.share
    best = trials[np.argmin(np.abs(trials @ quiet.weights - wanted))]
    # The mixture speaks for a band as far as it holds noise, and holds enough of the open bands.
    say = quiet.floor.share * min(4 * quiet.weights[is_open].sum(), 1)
    for (index, (band, plane)), one, factor in zip(kept.items(), judged, best / own, strict=True):
        if one.reason != _EVEN:
            factor **= say if factor > 1 else min(4 * quiet.weights[is_open].sum(), 1)
            # What rises beyond the calm blocks' level may be the detail of brighter places.
            usual = one.curve.at(plane.blocks.intensity[quiet.calm]).mean()
            variance = np.minimum(one.curve.variance, usual / _AGREES) * factor
            curve = _lesser(Curve(one.curve.intensity, variance), plane.curve)
            measured = (*one.measured, ("quietest_share", quiet.floor.share))
            verdicts = verdicts | {index: one._replace(curve=curve, measured=measured)}
            model = _with_band(model, index, band, plane, verdicts[index])
    return model, verdicts


def _weigh_colours(
    model: NoiseModel, kept: list[tuple[Band, _Plane]], grid: BlockGrid
) -> tuple[NoiseModel, dict[int, _Verdict]]:
    """Weigh noise that three colours share. It needs a cause, as it recurs just as detail does."""
    spectra = np.array(model.spectra).reshape(-1, BLOCK**2)
    unit = max(band.spread for band, _ in kept)
    offset = sum(band.offset / 3 for band, _ in kept)
    brightness = _brightness(model, kept, offset, unit)
    coarse = spectra[:3, (ORDER >= 1) & (ORDER <= 2)].mean(axis=1)
    colour = float(coarse[1:].mean() / coarse[0])
    if (
        model.hidden
        or colour > _LEAST_CAMERA_COLOUR
        or not grid.is_enough(brightness.blocks.usable)
    ):
        confidence = 0.9 if model.hidden else chance(2 * np.log(colour / _LEAST_CAMERA_COLOUR))
        measured = (("colour_over_brightness", colour),)
        verdict = _Verdict(brightness.curve, spectra[0], max(confidence, LIKELY), _EVEN, measured)
        return model, dict.fromkeys(range(3), verdict)
    verdict = _judge(brightness, grid)
    if verdict.curve is not brightness.curve:
        sigma, curve = _in_image_units(verdict.curve, brightness, offset, unit)
        spectra[:3] *= (model.band_sigmas[0] / sigma) ** 2
        spectra[0], mean = 1, (1 + spectra[1:3].mean(axis=1).sum()) / 3
        spectra[:3] = np.clip(spectra[:3] / mean, 1e-6, 1e6)
        model = dataclasses.replace(
            model,
            band_sigmas=(sigma * mean**0.5,) * 3 + model.band_sigmas[3:],
            curves=(curve,) * 3 + model.curves[3:],
            spectra=as_tuples(spectra.reshape(-1, BLOCK, BLOCK)),
        )
    return model, dict.fromkeys(range(3), verdict)


def _brightness(
    model: NoiseModel, kept: list[tuple[Band, _Plane]], offset: float, unit: float
) -> _Plane:
    weights = [
        weight * band.spread / unit for weight, (band, _) in zip(OPPONENT[0], kept, strict=True)
    ]
    planes = [plane for _, plane in kept]
    first = sum(np.float32(w) * p.blocks.coefficients for w, p in zip(weights, planes, strict=True))
    first, root = np.asarray(first), np.sqrt(3)
    usable = np.all([plane.blocks.usable for plane in planes], axis=0)
    lowest, highest = np.dot(weights, [plane.limits for plane in planes]) / root
    spectrum = np.ravel(model.spectra[0])
    intensities, sigmas = model.by_intensity(0)
    curve = Curve((intensities - offset) / unit, (sigmas / unit) ** 2 * spectrum.mean())
    blocks = BlockSpectra(first, first[0] / (BLOCK * root), usable)
    rounding = 3 * min(plane.rounding for plane in planes)
    return _Plane(blocks, (lowest, highest), curve, spectrum / spectrum.mean(), rounding)


def _has_noise_of_its_own(quiet: _Quietest, kept: dict[int, tuple[Band, _Plane]]) -> bool:
    """Tell whether the quietest mixture holds white noise, which demosaicking never leaves."""
    rounding = np.array([plane.rounding for _, plane in kept.values()]) / quiet.floors
    is_loud = quiet.floor.power > max(2 * rounding @ quiet.weights, 1e-6)
    return bool(is_loud and quiet.floor.share > _DISAGREES and quiet.floor.coarse < _WHITE_COLOUR)


def _bands_apart(
    model: NoiseModel, kept: dict[int, tuple[Band, _Plane]], grid: BlockGrid, quiet: _Quietest
) -> tuple[NoiseModel, dict[int, _Verdict]]:
    """Read plainly the bands whose shared or correlated noise cancels in the quietest mixture."""
    suspects = [
        index
        for index, weight in zip(kept, quiet.weights, strict=True)
        if (model.opponent and index < 3)
        or (grain_size(band_spectra(model)[index]) >= WHITE_GRAIN and weight > _LEAST_WEIGHT)
    ]
    if model.opponent:
        spectra = as_tuples(band_spectra(model))
        model = dataclasses.replace(model, opponent=False, blotches=False, spectra=spectra)
    reason, verdicts = "what the bands share is more likely detail, as each has its own noise", {}
    for index in suspects:
        band, plane = kept[index]
        curve, floor = read_plainly(plane.blocks, plane.limits, grid, plane.curve, False)
        measured = ("fine_slope", floor.slope), ("fine_unevenness", floor.unevenness)
        verdicts[index] = _Verdict(curve, np.ones(BLOCK**2), floor.share, reason, measured)
        model = _with_band(model, index, band, plane, verdicts[index])
    return model, verdicts
