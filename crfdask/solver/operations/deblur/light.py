"""The observation model of blurred light: it is never negative, and its noise is Poisson.

With u = Hx for the data and z = x for the light, each step of ADMM is one Fourier solve for x and
two closed forms. A variance that follows Hx makes least squares the Poisson likelihood. The patch
prior draws z towards its estimate, more loosely where it is bright.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from crfdask.kernels.images import blend
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.operations.deblur.blur import Blur
from crfdask.stored import stored

# ADMM weighs u = Hx by _PENALTY over the noise's variance, and z = x by _RIDGE times that.
_PENALTY, _RIDGE, _RELAXATION = 0.25, 0.014, 1.7
_HEAVY_NOISE = 0.05  # Of the scale. With more, the data are trusted less than the tables say.
_FIRST_STEPS, _STEPS = 10, 4  # Of ADMM: before the first stage, and after each.
# The patches see (light + _LIFT) ** _POWER, in units of the scale.
_LIFT, _POWER = 0.1, 0.75
_CONTINUITY = 2  # Pixels over which the light beyond an edge stays like that at the edge.
_LIGHT_BOX = (33, 49, 49)  # Planes and pixels over which the light is kept, so that noise cancels.
_MOST_RESCALING = 0.5  # The share by which that may change the light, where there is hardly any.
_LEAST_KNOWN = 0.02  # Of a 5 × 5 square. Less than one pixel's share means that none is known.
_USUAL_LIGHT = 0.3  # Of the scale, at which the misfit adds to the typical noise.
_USUAL_NOISE = 0.01  # Of the scale. The tables of stages are written for it.
# The share of the PSF's radius by which the unknown light beyond each two sides is kept apart.
_RIMS = (1, 1.5, 1.5)


@stored("Light")
@dataclass(frozen=True)
class Light:
    """What was measured of one band's light.

    Attributes
    ----------
    floor : float
        About the darkest value.
    scale : float
        How far bright parts lie above the floor. It is 0 if the band is left alone.
    sigma : float
        The typical noise, as a share of the scale.
    misfit : float
        The PSF's error, as a share of the light that it spreads.
    is_signed : bool
        The values are no light, and may be negative.
    is_dark : bool
        The floor is a dark field's background. The result goes below it only where the data do.
    """

    floor: float
    scale: float
    sigma: float
    misfit: float = 0.0
    is_signed: bool = False
    is_dark: bool = False


class Lit:
    """The `Observation` of one band, as (plane, row, column) in units of its scale above its floor.

    ``noise`` gives the variance at such values. NaN is unknown, and ``saturated`` is a lower bound.
    """

    def __init__(
        self,
        data: np.ndarray,
        saturated: np.ndarray,
        psf: np.ndarray,
        light: Light,
        noise: Callable[[np.ndarray], np.ndarray],
        region: Region,
        stages: Sequence[Stage],
    ) -> None:
        self.reach = max(psf.shape) // 2
        wider = region.widened(self.reach, data.shape).deepened(len(psf) // 2, len(data))
        self.canvas = Canvas((1, *data.shape), wider, stages)
        self._known, self._saturated = ~np.isnan(data), np.nonzero(saturated)
        self.wanted = None if self._known.all() else self._known
        self._data, self._light, self._noise = np.nan_to_num(data), light, noise
        self._inside = tuple(map(slice, data.shape))
        shape = [
            fft.next_fast_len(max(size + int(width // 2 * rim), width), real=True)
            for size, width, rim in zip(data.shape, psf.shape, _RIMS, strict=True)
        ]
        typical = math.hypot(light.sigma, light.misfit * _USUAL_LIGHT)
        self._penalty, self._level = _PENALTY / typical**2, (typical / _USUAL_NOISE) ** 2
        self._unit = math.sqrt(typical * _USUAL_NOISE)
        excess = max(typical / _HEAVY_NOISE, 1)
        self._ridge, self._pull = _RIDGE * excess, math.sqrt(excess)
        blur = Blur(psf, shape)
        self._response, self._inverse = blur.response, 1 / (blur.power + self._ridge)
        smooth = _smoothed(self._data, self._known)
        self._least = _least_light(smooth, light, shape)
        self._weigh(smooth)
        self._sharp = _wrapped(np.where(self._known, self._data, smooth), shape)
        self._blurred = self._sharp.copy()
        self._duals = np.zeros((2, *shape), np.float32)
        self._freedom = _freedom(data.shape, shape)
        self._stage = stages[0]
        self._previous: np.ndarray | None = None

    def _weigh(self, blurred: np.ndarray) -> None:
        """Set the share of the way from its prediction to the data that u goes."""
        variance = self._noise(blurred) + (self._light.misfit * blurred) ** 2
        self._trust = self._known / (1 + self._penalty * variance)

    def _iterate(self, count: int, prior: np.ndarray | None, pull: np.ndarray | float) -> None:
        shape, inside = self._sharp.shape, self._inside
        for _ in range(count):
            spectrum = fft.rfftn(self._blurred - self._duals[0])
            spectrum *= self._response.conj()
            spectrum += self._ridge * fft.rfftn(self._sharp - self._duals[1])
            spectrum *= self._inverse
            self.predicted = fft.irfftn(spectrum * self._response, shape, overwrite_x=True)
            _relax(self._blurred, self.predicted, self._duals[0])
            change = self._trust * (self._data - self._blurred[inside])
            change[self._saturated] = change[self._saturated].clip(0)
            self._blurred[inside] += change
            self._duals[0] -= self._blurred
            _relax(self._sharp, fft.irfftn(spectrum, shape, overwrite_x=True), self._duals[1])
            if prior is not None:
                self._sharp += pull * (prior - self._sharp)
            np.maximum(self._sharp, self._least, out=self._sharp)
            self._duals[1] -= self._sharp
        self._weigh(self.predicted[inside])

    def _for_patches(self) -> np.ndarray:
        """Return the light on a scale on which its error is about even."""
        values = self._sharp[self._inside]
        if self._light.is_dark:
            values = np.maximum(values + _LIFT, 0) ** _POWER / _POWER
        return values / self._unit

    def start(self) -> np.ndarray:
        self._iterate(_FIRST_STEPS, None, 0)
        return self.canvas.pad(self._for_patches()[None])

    def refit(self, estimate: np.ndarray) -> None:
        """Fit the light to the data again, drawn towards what the last stage made of it."""
        values, stage = self.canvas.inside(estimate)[0] * self._unit, self._stage
        if self._light.is_dark:
            values = np.maximum(values * _POWER, 0) ** (1 / _POWER) - _LIFT
        before, self._previous = values if self._previous is None else self._previous, values
        prior = _wrapped(values + stage.momentum * (values - before), self._sharp.shape)
        prior += self._freedom * (self._sharp - prior)
        spread = (
            self._variance(stage)
            * self._unit**2
            * self._penalty
            * self._ridge
            / stage.pull
            / self._pull
        )
        if self._light.is_dark:
            spread = spread * (np.maximum(prior, 0) + _LIFT) ** (2 - 2 * _POWER)
        self._iterate(_STEPS, prior, 1 / (1 + spread))

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        if index:
            self.refit(estimate)
        self._stage, target = stage, self.canvas.pad(self._for_patches()[None])
        blend(estimate.ravel(), target.ravel(), estimate.ravel(), np.float32(stage.blend))
        return Target(target, self._variance(stage))

    def _variance(self, stage: Stage) -> float:
        return stage.variance + stage.noise_factor * self._level

    def keep_light(self) -> None:
        """Scale the light smoothly, so that once blurred it sums to the data everywhere.

        The prior takes a little from skewed noise, and the bound adds a little to dark places.
        """
        light, shape = self._light, self._sharp.shape
        if light.is_signed:
            return
        zero = -light.floor / light.scale
        blurred = fft.irfftn(fft.rfftn(self._sharp) * self._response, shape)[self._inside]
        seen = self._known.copy()
        seen[self._saturated] = False
        missing, held = (
            ndimage.uniform_filter(values * seen, _LIGHT_BOX)
            for values in (self._data - blurred, blurred - zero)
        )
        sharp = self._sharp[self._inside]
        sharp += (sharp - zero) * (missing / np.maximum(held, 1e-6)).clip(
            -_MOST_RESCALING, _MOST_RESCALING
        )

    @property
    def sharp(self) -> np.ndarray:
        """The light."""
        return self._sharp[self._inside]

    @property
    def residual(self) -> np.ndarray:
        """What the blurred light leaves of the data."""
        return self._known * (self._data - self.predicted[self._inside])


def _relax(split: np.ndarray, fitted: np.ndarray, dual: np.ndarray) -> None:
    """Set a split variable, and for now its dual too, to where the Fourier solve points."""
    split *= 1 - _RELAXATION
    split += _RELAXATION * fitted
    dual += split
    split[...] = dual


def _smoothed(data: np.ndarray, known: np.ndarray) -> np.ndarray:
    size = (1, 5, 5)
    if known.all():
        return ndimage.uniform_filter(data, size)
    share = ndimage.uniform_filter(known.astype(np.float32), size)
    return ndimage.uniform_filter(data, size) / np.maximum(share, _LEAST_KNOWN)


def _least_light(smooth: np.ndarray, light: Light, shape: Sequence[int]) -> np.ndarray | float:
    zero = -np.inf if light.is_signed else -light.floor / light.scale
    return _wrapped(np.clip(2 * smooth, zero, 0), shape) if light.is_dark else zero


def _freedom(inside: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Return how far the light beyond the edges may differ from that at them, from 0 to 1."""
    bound = np.ones((1, 1, 1), np.float32)
    for size, places in zip(inside, np.ix_(*map(np.arange, shape)), strict=True):
        distance = np.minimum(places - size + 1, places.size - places).clip(0)
        bound = bound * np.exp(-distance / _CONTINUITY).astype(np.float32)
    return 1 - bound


def _wrapped(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Extend each side by its own edge, half of the way round the period of a transform."""
    places = [
        ((np.arange(total) + (total - size) // 2) % total - (total - size) // 2).clip(0, size - 1)
        for size, total in zip(values.shape, shape, strict=True)
    ]
    return values[np.ix_(*places)]
