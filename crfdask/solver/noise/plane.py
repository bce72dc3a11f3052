"""Fit the noise of one plane: a curve over intensity, times a spectrum."""

from typing import NamedTuple

import numpy as np

from crfdask.solver.noise.blocks import BlockGrid, BlockSpectra
from crfdask.solver.noise.curve import SENSOR, Curve, CurvePrior, Points, fit_curve, intensity_bins
from crfdask.solver.noise.flat import RINGS, busyness, calm_blocks, measure_levels, ring_means
from crfdask.solver.noise.spectrum import CalmSpectrum, measure_spectrum, plausible_rings

_SHARE_OF_BIN = 0.1
_SHARE_OF_PLANE = 0.07
_GLASS = 0.02  # Of the usual variance.


class Fit(NamedTuple):
    """A curve, what the flattest blocks show in units of it, and the blocks that hold noise."""

    curve: Curve
    observed: CalmSpectrum
    usable: np.ndarray


def fit_plane(
    blocks: BlockSpectra, lowest: float, highest: float, grid: BlockGrid, prior: CurvePrior = SENSOR
) -> Fit:
    """Measure the level and the spectrum, each against the other.

    The prior applies only if the noise turns out to be correlated.
    """
    energy, intensity = ring_means(blocks.coefficients**2), blocks.intensity
    busy, usable = busyness(energy, grid), blocks.usable.copy()
    bins = intensity_bins(intensity, usable, grid.overlap)
    calm = [calm_blocks(members, busy, energy, grid, _SHARE_OF_BIN, 8) for members in bins]
    kept = _below_glass(np.array([energy[2:, members].mean() for members in calm]))
    if grid.is_enough(np.ones(sum(map(len, bins[:kept])))):
        for members in bins[kept:]:
            usable[members] = False
        calm = calm[:kept]
    rings = np.ones(len(RINGS))
    for _ in range(2):
        points = measure_levels(energy, intensity, calm, rings, grid)
        if np.ptp(rings):
            curve = fit_curve(_evened(points), lowest, highest, prior)
        else:
            curve = fit_curve(points, lowest, highest)
        observed = measure_spectrum(
            blocks.coefficients, curve.at(intensity), usable, grid, _SHARE_OF_PLANE
        )
        rings = plausible_rings(observed)
        if not np.ptp(rings):
            break
        if observed.texture < prior.most_texture:
            rings = observed.rings
        else:
            prior = SENSOR
    return Fit(curve, observed, usable)


def _below_glass(variances: np.ndarray) -> int:
    """Count the bins below a bright background with next to no noise, such as a slide's glass."""
    for first in range(2, len(variances)):
        if variances[first:].max() < _GLASS * np.quantile(variances[:first], 0.25):
            return first
    return len(variances)


def _evened(points: Points) -> Points:
    """Let no bin lead or mislead, since correlated noise looks much like picture in any one."""
    usual = np.median(points.error)
    sound = points.error < max(0.15, 3 * usual)
    errors = np.maximum(points.error, usual)
    return Points(points.intensity[sound], points.variance[sound], errors[sound])
