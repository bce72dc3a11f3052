"""What the bands tell of each other's noise."""

import dataclasses
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import LIKELY, chance
from crfdask.solver.noise.blocks import Band, BlockGrid, BlockSpectra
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
from crfdask.solver.noise.verdict import (
    AGREES,
    DISAGREES,
    EVEN,
    NoisyPlane,
    Verdict,
    in_image_units,
    judge,
    lesser,
    with_band,
)
from crfdask.stored import as_tuples

_WHITE_COLOUR = 1.1  # The most `Floor.coarse` of a colour difference that no camera has smoothed.
_LEAST_CAMERA_COLOUR = 0.1  # The coarse noise in a camera's colours, against its brightness.
_LEAST_WEIGHT = 0.02  # A band with less of the quietest mixture may hide anything.
_ONE_SENSOR = 30  # Bands whose floors are within this factor probably have the same noise.


class Quietest(NamedTuple):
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


def quietest(kept: dict[int, tuple[Band, NoisyPlane]], grid: BlockGrid) -> Quietest | None:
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
    return Quietest(floor, mixture**2, floors, calm)


def with_help_of_other_bands(
    model: NoiseModel,
    verdicts: dict[int, Verdict],
    kept: dict[int, tuple[Band, NoisyPlane]],
    quiet: Quietest,
) -> tuple[NoiseModel, dict[int, Verdict]]:
    """Settle the doubtful white levels so that they add up to the quietest mixture's."""
    judged = [verdicts[index] for index in kept]
    is_open = np.array([one.reason != EVEN for one in judged])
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
        if one.reason != EVEN:
            factor **= say if factor > 1 else min(4 * quiet.weights[is_open].sum(), 1)
            # What rises beyond the calm blocks' level may be the detail of brighter places.
            usual = one.curve.at(plane.blocks.intensity[quiet.calm]).mean()
            variance = np.minimum(one.curve.variance, usual / AGREES) * factor
            curve = lesser(Curve(one.curve.intensity, variance), plane.curve)
            measured = (*one.measured, ("quietest_share", quiet.floor.share))
            verdicts = verdicts | {index: one._replace(curve=curve, measured=measured)}
            model = with_band(model, index, band, plane, verdicts[index])
    return model, verdicts


def weigh_colours(
    model: NoiseModel, kept: list[tuple[Band, NoisyPlane]], grid: BlockGrid
) -> tuple[NoiseModel, dict[int, Verdict]]:
    """Weigh noise that three colours share. It needs a cause, as it recurs just as detail does."""
    spectra = np.array(model.spectra).reshape(-1, BLOCK**2)
    unit = max(band.spread for band, _ in kept)
    offset = sum(band.offset / 3 for band, _ in kept)
    brightness = _brightness(model, kept, offset, unit)
    coarse = spectra[:3, (ORDER >= 1) & (ORDER <= 2)].mean(axis=1)
    colour = float(coarse[1:].mean() / coarse[0])
    # JPEG rounds the colour away, but that vouches for no more than the noise that it hides.
    of_brightness = model.band_sigmas[0] * np.sqrt(spectra[0].mean())
    is_hidden = bool(model.hidden) and of_brightness <= model.hidden[0]
    if is_hidden or colour > _LEAST_CAMERA_COLOUR or not grid.is_enough(brightness.blocks.usable):
        confidence = 0.9 if is_hidden else chance(2 * np.log(colour / _LEAST_CAMERA_COLOUR))
        measured = (("colour_over_brightness", colour),)
        verdict = Verdict(brightness.curve, spectra[0], max(confidence, LIKELY), EVEN, measured)
        return model, dict.fromkeys(range(3), verdict)
    verdict = judge(brightness, grid)
    if verdict.curve is not brightness.curve:
        sigma, curve = in_image_units(verdict.curve, brightness, offset, unit)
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
    model: NoiseModel, kept: list[tuple[Band, NoisyPlane]], offset: float, unit: float
) -> NoisyPlane:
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
    return NoisyPlane(blocks, (lowest, highest), curve, spectrum / spectrum.mean(), rounding)


def has_noise_of_its_own(quiet: Quietest, kept: dict[int, tuple[Band, NoisyPlane]]) -> bool:
    """Tell whether the quietest mixture holds white noise, which demosaicking never leaves."""
    rounding = np.array([plane.rounding for _, plane in kept.values()]) / quiet.floors
    is_loud = quiet.floor.power > max(2 * rounding @ quiet.weights, 1e-6)
    return bool(is_loud and quiet.floor.share > DISAGREES and quiet.floor.coarse < _WHITE_COLOUR)


def bands_apart(
    model: NoiseModel, kept: dict[int, tuple[Band, NoisyPlane]], grid: BlockGrid, quiet: Quietest
) -> tuple[NoiseModel, dict[int, Verdict]]:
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
        verdicts[index] = Verdict(curve, np.ones(BLOCK**2), floor.share, reason, measured)
        model = with_band(model, index, band, plane, verdicts[index])
    return model, verdicts
