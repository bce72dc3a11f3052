"""A noise model laid out over pixels and over frequencies, for the solver."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from crfdask.kernels.filters import apply_curve
from crfdask.solver.noise.model import BLOCK, NoiseModel, band_spectra, root_mean_square
from crfdask.stored import as_tuples

_LEAST_VARIANCE = 1e-6
_COSINES = 5  # Terms along each axis of the smooth form of a spectrum.


def varies_with_intensity(noise: NoiseModel) -> bool:
    """Tell whether `relative_variance` is anything other than 1."""
    return any(factor != 1 for curve in noise.curves for _, factor in curve)


def with_hidden_noise(noise: NoiseModel) -> NoiseModel:
    """Return a model whose sigmas, curves and spectra include what JPEG has hidden."""
    count = 3 if len(noise.hidden) == 2 else 1
    if not noise.hidden or len(noise.band_sigmas) < count:
        return noise
    if count == 1 and not noise.opponent:
        count, floors = len(noise.band_sigmas), np.full(len(noise.band_sigmas), noise.hidden[0])
    else:
        count, floors = 3, np.array(noise.hidden)[[0, -1, -1]]
    opponent = noise.opponent or len(noise.hidden) == 2
    spectra = np.array(noise.spectra) if noise.opponent else band_spectra(noise)
    sigmas = np.array(noise.band_sigmas)
    if opponent:
        sigmas[:3] = root_mean_square(sigmas[:3])
    measured = spectra[:count] * sigmas[:count, None, None] ** 2
    if opponent and not noise.opponent:
        measured[:] = measured.mean(axis=0)
    power = np.maximum(measured, floors[:, None, None] ** 2)
    variances = power.mean(axis=(1, 2))
    sigmas[:count] = np.sqrt(variances.mean() if opponent else variances)
    spectra[:count] = power / sigmas[:count, None, None] ** 2
    # Only the share that was measured follows the intensity.
    share = float(np.mean(power > floors[:, None, None] ** 2))
    curves = [np.array(curve) for curve in noise.curves]
    for curve in curves[:count]:
        curve[:, 1] = np.sqrt(1 + share * (curve[:, 1] ** 2 - 1)) if share > 0.2 else 1
    return dataclasses.replace(
        noise,
        band_sigmas=as_tuples(sigmas),
        curves=tuple(map(as_tuples, curves)),
        spectra=as_tuples(spectra),
        opponent=opponent,
        hidden=(),
    )


def scaled(noise: NoiseModel, bands: set[int], factor: float) -> NoiseModel:
    """Return the model with less noise in some bands, and in those that share theirs."""
    if (noise.opponent or noise.hidden) and bands & {0, 1, 2}:
        bands = bands | {0, 1, 2}
    if noise.speckle:
        bands = set(range(len(noise.band_sigmas)))
    sigmas = [s * factor if band in bands else s for band, s in enumerate(noise.band_sigmas)]
    if 0 not in bands:
        return dataclasses.replace(noise, band_sigmas=tuple(sigmas))
    if factor:
        hidden = tuple(factor * sigma for sigma in noise.hidden)
        return dataclasses.replace(noise, band_sigmas=tuple(sigmas), hidden=hidden)
    spectra = as_tuples(band_spectra(noise)) if noise.spectra else ()
    kept = {"level_range": noise.level_range, "zero_is_gap": noise.zero_is_gap}
    return NoiseModel(tuple(sigmas), noise.curves, spectra, **kept)  # type: ignore[arg-type]


def relative_variance(
    noise: NoiseModel, bands: np.ndarray, offset: Sequence[float], scale: Sequence[float]
) -> np.ndarray:
    """Return the noise's variance at each pixel, in units of its band's sigma squared.

    ``bands`` estimates ``(clean - offset) / scale`` as (band, y, x). The result is float32, and
    finite and positive even at NaN.
    """
    if not noise.curves:
        return np.ones(bands.shape, np.float32)
    out = np.array(bands, np.float32, order="C")
    if noise.opponent and max(scale[:3]):  # Three colours, one brightness.
        unit = max(scale[:3])
        out[:3] = sum(out[band] * np.float32(scale[band] / unit / 3) for band in range(3))
        offset, scale = [sum(offset[:3]) / 3] * 3 + [*offset[3:]], [unit] * 3 + [*scale[3:]]
    row = np.empty(out.shape[-1], np.float32)
    for plane, curve, shift, unit in zip(out, noise.curves, offset, scale, strict=True):
        intensities, factors = np.transpose(curve)
        with np.errstate(over="ignore"):
            knots = np.clip((intensities - shift) / (unit or 1), -1e15, 1e15)
        variances = np.maximum(factors**2, _LEAST_VARIANCE)
        if len(knots) > 1 and variances[-1] > variances[-2]:
            # Shot noise goes on growing in an image brighter than the one that was measured.
            knots = np.r_[knots, knots[-1] + 1000 * (knots[-1] - knots[-2])]
            variances = np.r_[variances, variances[-1] + 1000 * (variances[-1] - variances[-2])]
        apply_curve(plane, knots.astype(np.float32), variances.astype(np.float32), row)
    return np.maximum(out, _LEAST_VARIANCE, out=out)


def relative_power(noise: NoiseModel, shape: Sequence[int]) -> np.ndarray:
    """Return each band's power spectrum on the grid of ``rfft2``. White noise has all ones."""
    rows, columns = np.fft.fftfreq(shape[-2]), np.fft.rfftfreq(shape[-1])
    if not noise.spectra:
        return np.ones((len(noise.band_sigmas), len(rows), len(columns)), np.float32)
    return np.array([smooth_power(p, rows, columns) for p in band_spectra(noise)], np.float32)


def plane_spectra(noise: NoiseModel, rotation: Sequence[Sequence[float]]) -> np.ndarray:
    """Return the (plane, 8, 8) spectra of the planes that `choose_basis` chose for this model."""
    if noise.opponent:
        return np.array(noise.spectra)[np.array(noise.band_sigmas) > 0]
    return np.einsum("pb,byx->pyx", np.square(rotation), band_spectra(noise))


def smooth_power(power: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate an 8×8 spectrum to a grid of frequencies, in cycles per pixel."""
    fit = np.linalg.pinv(cosines(np.arange(BLOCK) / (2 * BLOCK), _COSINES))
    down, across = cosines(rows, _COSINES) @ fit, cosines(columns, _COSINES) @ fit
    return np.exp(np.einsum("iy,yj->ij", down, np.einsum("yx,jx->yj", np.log(power), across)))


def cosines(frequencies: np.ndarray, count: int) -> np.ndarray:
    """Return the response at each frequency of an even pair of taps at each distance."""
    return np.cos(2 * np.pi * np.outer(frequencies, np.arange(count)))
