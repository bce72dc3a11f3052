"""Fit the noise's variance against intensity."""

from typing import NamedTuple

import numpy as np

_BINS = 8
_LEAST_IN_BIN = 24
_MISFIT = 0.04  # The relative error of even the best-measured point.


class Points(NamedTuple):
    """Variances measured at rising intensities, each with its relative error."""

    intensity: np.ndarray
    variance: np.ndarray
    error: np.ndarray


class CurvePrior(NamedTuple):
    """How readily a curve bends. Errors are in standard errors.

    Attributes
    ----------
    price : float
        The squared error that each further term of the polynomial must save.
    tolerance : float
        How far above the curve a point may lie before it is taken for texture.
    most_texture : float
        With more than this in the flattest blocks, the curve would follow the texture.
    """

    price: float
    tolerance: float
    most_texture: float


SENSOR = CurvePrior(price=6, tolerance=0.8, most_texture=0.2)
# After a tone curve and noise reduction, the noise is seldom the same at all intensities.
CAMERA = CurvePrior(price=2.5, tolerance=1.8, most_texture=0.6)


class Curve(NamedTuple):
    """Straight lines between variances at rising intensities."""

    intensity: np.ndarray
    variance: np.ndarray

    def at(self, intensity: np.ndarray) -> np.ndarray:
        """Return the variance at these intensities."""
        return np.interp(intensity, self.intensity, self.variance)


def intensity_bins(intensity: np.ndarray, usable: np.ndarray, overlap: float) -> list[np.ndarray]:
    """Split the usable blocks by count, and also by value, so that a few bright ones are seen."""
    order = np.flatnonzero(usable)
    order = order[np.argsort(intensity[order], kind="stable")]
    values, least = intensity[order], _LEAST_IN_BIN * np.sqrt(overlap)
    by_value = np.searchsorted(values, np.linspace(values[0], values[-1], _BINS + 1)[1:-1])
    cuts = [0]
    for cut in np.sort(np.r_[by_value, np.arange(1, _BINS) * len(order) // _BINS]):
        if cut - cuts[-1] >= least <= len(order) - cut:
            cuts.append(cut)
    return np.split(order, cuts[1:])


def fit_curve(points: Points, lowest: float, highest: float, prior: CurvePrior = SENSOR) -> Curve:
    """Return the simplest polynomial that explains the points.

    A constant is read noise, a line is shot noise, a parabola is speckle, and a cubic follows
    a camera's tone curve.
    """
    span = max(highest - lowest, 1e-30)
    position = (points.intensity - lowest) / span
    degrees = range(min(4, max(len(np.unique(position)) - 1, 1)))
    fits = [_fit_polynomial(position, points, degree, prior.tolerance) for degree in degrees]
    degree = int(np.argmin([cost + prior.price * degree for degree, (cost, _) in enumerate(fits)]))
    terms = fits[degree][1]
    if degree == 0:
        return Curve(np.array([np.median(points.intensity)]), terms)
    knots = np.unique(np.r_[0, position, 1].round(6))
    variance = np.polyval(terms, knots)
    inner = np.polyval(terms, position[[0, -1]])
    if degree > 1:  # Beyond the points, follow only a rise that goes on from end to end.
        rising = degree == 2 and terms[0] > 0 and inner[1] > 2 * inner[0]
        variance[0] = min(variance[0], inner[0]) if rising else inner[0]
        variance[-1] = max(variance[-1], inner[1]) if rising else inner[1]
    return Curve(lowest + knots * span, np.maximum(variance, points.variance.min() / 4))


def _fit_polynomial(
    position: np.ndarray, points: Points, degree: int, tolerance: float
) -> tuple[float, np.ndarray]:
    """Fit by reweighted least squares. Texture only adds, so a point above the fit counts less."""
    design, error = np.vander(position, degree + 1), np.hypot(points.error, _MISFIT)
    fitted, weight = points.variance, np.ones(len(position))
    for _ in range(8):
        scale = np.sqrt(weight) / (error * np.sqrt(fitted * points.variance))
        terms = np.linalg.lstsq(design * scale[:, None], points.variance * scale)[0]
        fitted = np.maximum(design @ terms, points.variance.min() / 4)
        excess = np.log(points.variance / fitted) / error
        knee = np.where(excess > 0, tolerance, 3.0)
        weight = 1 / (1 + (excess / knee) ** 2)
    return float(np.sum(knee**2 * np.log1p((excess / knee) ** 2))), terms
