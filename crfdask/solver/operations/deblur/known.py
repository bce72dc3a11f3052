"""Settle how a known PSF is undone."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crfdask.solver.crf import tables
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel, noise_for, relative_variance, varies_with_intensity
from crfdask.solver.operations.deblur.blur import ringing_distance
from crfdask.solver.operations.deblur.deblurrer import Deblurrer
from crfdask.solver.operations.deblur.deconvolver import Deconvolver, counts_light
from crfdask.solver.operations.deblur.misfit import misfit_of
from crfdask.solver.operations.deblur.sensor import rounding_sigma, saturated_value
from crfdask.solver.steps.request import Request
from crfdask.solver.values.bands import choose_basis, known_values
from crfdask.solver.values.grey_level import Units
from crfdask.stored import as_tuples

# In grey levels. No PSF is known exactly, and with no noise at all the inverse has no bound.
_LEAST_SIGMA = 0.1
# In grey levels: the noise that may come from beyond the halo. A seam is under a quarter of it.
_SEAM = 0.2
_COVERED = 0.9  # The share of the image whose noise is no higher than the level that is assumed.


def restorer_for(
    request: Request,
    kernel: np.typing.ArrayLike,
    kind: ImageKind,
    sample: Sequence[Tile],
    whole: WholeImage | None,
) -> Deblurrer | Deconvolver:
    """Return what undoes one PSF in all bands, with the solver's options of a request."""
    psf, noise = as_tuples(_trimmed(np.array(kernel))), noise_for(request.sigma, kind, sample)
    if counts_light(request, np.ndim(psf), noise, kind, sample):
        return Deconvolver.measure(request, psf, noise, kind, sample, whole)
    return deblurrer_for(request, psf, noise, kind, sample)


def deblurrer_for(
    request: Request,
    psf: tuple,
    noise: NoiseModel,
    kind: ImageKind,
    sample: Sequence[Tile],
    rough: float = 0.0,
) -> Deblurrer:
    """Return what undoes a PSF under Gaussian noise.

    The misfit of a `rough` PSF is not measured: with the noise, it makes so many grey levels.
    """
    units = Units.measure(replace(request, sigma=noise), kind, sample)
    sigma = max(units.sigma * _noisier_parts(units, kind, sample), _LEAST_SIGMA)
    if rounding := rounding_sigma(kind):
        sigma = max(sigma, rounding / float(np.mean(units.basis.scale)))
    top, misfit = saturated_value(kind, sample) if request.is_tuned else math.inf, 0.0
    if request.sigma is None and request.strength and np.ndim(psf) == 2:
        plain = max(sigma / request.strength, _LEAST_SIGMA)
        if rough:
            misfit = request.strength * math.sqrt(max(rough**2 - plain**2, 0))
        else:
            misfit = request.strength * misfit_of(np.array(psf), units, plain, top, kind, sample)
    sigma, preset = math.hypot(sigma, misfit), request.preset
    name = "balanced-stack" if np.ndim(psf) == 3 else preset
    stages = tables.load(f"deblur-{name}") if isinstance(preset, str) else preset
    ridge = min(s.pull * sigma**2 / (s.variance + s.noise_factor * sigma**2) for s in stages)
    ringing = ringing_distance(np.array(psf), ridge, _SEAM / sigma) if np.ndim(psf) == 2 else 0
    schedule = Schedule(tuple(stages), request.prior or "gaussian")
    noise, blanks = units.noise, request.blanks_to_smooth(kind, units.noise)
    scale = [one * request.strength for one in noise.band_sigmas]
    found = Deblurrer(
        schedule, units, psf, sigma, ringing, misfit=misfit, top=top, solves_margins=True
    )
    if varies_with_intensity(noise) and known_values(sample, kind).min(initial=0) >= 0:
        found = replace(found, is_light=True)
    if blanks == "none" or np.ndim(psf) == 3 or not all(scale):
        return found
    basis = choose_basis(kind, scale, sample, opponent=noise.opponent)
    return replace(found, blanks=blanks, noise_basis=basis)


def _noisier_parts(units: Units, kind: ImageKind, sample: Sequence[Tile]) -> float:
    """Return the factor on sigma that covers most of the image.

    One level serves a whole Fourier solve, and too low a level amplifies the noise.
    """
    values = known_values(sample, kind)[:, None]
    if not values.size:
        return 1.0
    basis = units.basis
    bands = basis.normalise(values, np.zeros(values.shape, bool))
    variances = relative_variance(units.noise, bands, basis.offset, basis.scale)
    return max(float(np.sqrt(np.quantile(variances, _COVERED))), 1.0)


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Drop an empty border, such as a PSF's picture has, without moving the centre."""
    for axis in range(psf.ndim):
        offsets = np.unique(np.nonzero(psf)[axis]) - psf.shape[axis] // 2
        centre, half = psf.shape[axis] // 2, np.abs(offsets).max()
        psf = psf.take(range(centre - half, min(centre + half + 1, psf.shape[axis])), axis)
    return psf / psf.sum()
