"""Choose the simplest blur that explains an excerpt, and weigh the evidence for it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import ABSENT, FOUND, LEFT, LIKELY, Evidence, figures, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.deblur.blind import shapes
from crfdask.solver.operations.deblur.blind.edges import REACH, REACHES_IN_SIDE, sketch
from crfdask.solver.operations.deblur.blind.excerpt import LEAST_SIDE, Excerpt, excerpt_of
from crfdask.solver.operations.deblur.blind.polish import polished
from crfdask.solver.operations.deblur.blind.spectrum import Periodogram, SpectrumFit
from crfdask.solver.operations.deblur.blind.texture import textured_share

DAMAGE = "blur"
_ZOOMS = (4, 2, 1)  # A blur too wide for a kernel is estimated on a reduced excerpt.
_SIDE = 384  # Pixels of that excerpt.
_FITS_FINER = 0.8 * REACH  # The span, in pixels, of a kernel that has room at twice the size.
# Standard deviations, in pixels. The spectra of sharp photographs show 0.3 to 0.8. Under the first
# nothing is sought. Over the second a failure is said, and over the third even if edges are sharp.
_SHARP, _BLURRED, _SURELY_BLURRED = 0.6, 0.85, 1.4
_SOFT, _SURELY_SOFT = 1.0, 1.15  # Undoing less softness may harm a sharp picture.
# In nats for each frequency above the noise: what a kernel's dips add to a smooth spectrum's fit.
_DIPS, _SURE_DIPS = 0.06, 0.09
_NEARLY = 0.9  # A simple shape is taken if it gains this share of what a free one does.
# Shares of the picture with fine texture. Over the first a free kernel would fit the texture, and
# more than the second does not survive a blur.
_PLAIN, _TEXTURED = 0.04, 0.14
_PEAK, _LOW_PEAK = 0.4, 0.3  # The share of its light that a shake leaves in one pixel.
_FULL, _ROOMY = 0.9, 0.83  # The share of its square that a kernel spans. A lost one fills it.
_MISSED, _HARDLY_MISSED = 0.25, 0.15  # The share of a kernel's energy that a Gaussian leaves.
# The polish allows for this many times the noise, and for so many grey levels at least.
_NOISE_MARGIN, _LEAST_SIGMA = 1.3, 1.5
_HARDLY = "it is hardly softer than a sharp picture"
_TOO_WIDE = "the shake is too wide to trace in a picture of this size"
_FAILED = "no one blur explains the picture"
_NO_BLUR = np.ones((1, 1))


class Estimate(NamedTuple):
    """The likeliest PSF, which is to be used only if the evidence says that it is found."""

    weights: np.ndarray
    evidence: Evidence


def estimate_blur(kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Estimate:
    """Estimate one blur for all bands and planes, where the image has the most detail."""
    if (excerpt := excerpt_of(kind, sample, whole)) is None:
        reason = f"an estimate needs detail over {LEAST_SIDE} × {LEAST_SIDE} pixels"
        return Estimate(_NO_BLUR, Evidence(DAMAGE, LEFT, 0.0, reason, overrule="deblur --psf"))
    return _estimate(excerpt)


@functools.lru_cache(maxsize=1)  # A preview prepares a recipe for each preset and strength.
def _estimate(excerpt: Excerpt) -> Estimate:
    for zoom in _ZOOMS[:-1]:
        if min(excerpt.values.shape) >= REACHES_IN_SIDE * REACH * zoom:
            coarse = _at_zoom(excerpt, zoom)
            if coarse.evidence.outcome == FOUND:
                return coarse
    return _at_zoom(excerpt, 1)


def _at_zoom(excerpt: Excerpt, zoom: int) -> Estimate:
    excerpt = excerpt.resized(1 / zoom).richest(_SIDE)
    spectrum = Periodogram(excerpt.values)
    overall = spectrum.softness()
    measured = figures([("softness", zoom * overall.width)])
    sharp = Estimate(_NO_BLUR, Evidence(DAMAGE, ABSENT, 0.0, "the picture is sharp", measured))
    if overall.width < _SHARP or textured_share(excerpt.values) > _TEXTURED:
        return sharp
    kernel = sketch(excerpt, overall.sigma)
    if zoom > 1 and _span(kernel) < _FITS_FINER:
        return sharp  # At this size.
    weights, evidence = _simplest(excerpt, kernel, spectrum, spectrum.fit(near=overall), zoom)
    if evidence.outcome != FOUND:
        has_sharp_edges = (evidence.outcome, evidence.reason) == (ABSENT, _HARDLY)
        if overall.width < (_SURELY_BLURRED if has_sharp_edges else _BLURRED):
            return sharp
        reason = _FAILED if has_sharp_edges else evidence.reason
        evidence = replace(evidence, outcome=LEFT, reason=reason)
    return Estimate(weights, replace(evidence, measured=measured + evidence.measured))


def _span(kernel: np.ndarray) -> int:
    return int(np.ptp(np.argwhere(kernel), axis=0).max())


def _simplest(
    excerpt: Excerpt, kernel: np.ndarray, spectrum: Periodogram, smooth: SpectrumFit, zoom: int
) -> Estimate:
    """Take a blur whose dips the spectrum shows, or else softness if the kernel has that form."""

    def gain(candidate: shapes.Explanation) -> float:
        return (smooth.cost - candidate.fit.cost) / smooth.clear

    free = shapes.shake(kernel, spectrum, zoom)
    trail = shapes.trail(kernel, spectrum.echo(smooth), spectrum, zoom)
    plain = max(shapes.defocus(kernel, spectrum, zoom), trail, key=gain)
    may_be_free = textured_share(excerpt.values) < _PLAIN
    best = free if may_be_free and gain(plain) < _NEARLY * gain(free) else plain
    dips = sign("dips", gain(best), _DIPS, _SURE_DIPS, _FAILED)
    if dips.support >= LIKELY:
        signs = [dips]
        if best is free:
            signs.append(sign("peak", kernel.max(), _PEAK, _LOW_PEAK, _HARDLY))
            signs.append(sign("span", _span(kernel) / len(kernel), _FULL, _ROOMY, _TOO_WIDE))
            sigma = max(_NOISE_MARGIN * free.fit.sigma, _LEAST_SIGMA)
            best = shapes.shake(polished(excerpt, kernel, sigma), spectrum, zoom)
        return Estimate(best.weights, Evidence.of(DAMAGE, signs, best.words))
    of_edges, missed = shapes.gaussian_like(kernel)
    is_one = sign("misfit", missed, _MISSED, _HARDLY_MISSED, _FAILED)
    if is_one.support < LIKELY:
        return Estimate(free.weights, Evidence.of(DAMAGE, [is_one, dips], ""))
    # Smooth content misleads the spectrum, and thin lines the edges, so both must agree.
    width = min(np.sqrt(np.linalg.eigvalsh(of_edges)[1]), smooth.width)
    is_soft = sign("width", width, _SOFT, _SURELY_SOFT, _HARDLY)
    soft = shapes.softness((of_edges + smooth.spread) / 2, smooth, zoom)
    return Estimate(soft.weights, Evidence.of(DAMAGE, [is_soft, is_one], soft.words))
