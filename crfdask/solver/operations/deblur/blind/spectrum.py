"""Judge a kernel by how well it explains an excerpt's power spectrum.

A picture's own spectrum is smooth: a power law that varies with direction, softened by a Gaussian,
over noise. A disk, a trail or a shake cuts dips into it, which no smooth spectrum can mimic.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from crfdask.solver.operations.deblur.blind.frame import power
from crfdask.solver.operations.deblur.blind.kernel import centred, response

_TAPER = 0.2  # Of each side, at each end.
_DENSE_RINGS = 30  # Beyond so many cycles in the excerpt, frequencies are thinned out.
_LEAST_CYCLES = 3  # In the excerpt. The taper smears longer waves into its mean.
_COARSE, _FINE = 0.08, 0.4  # Cycles per pixel: the scene rules below one, noise above the other.
_USUAL_SLOPE = -2.5  # Of a sharp photograph's log power against log frequency.
_LOOSE, _FIRM = 30.0, 1e6  # Precisions of the slope about that.
_TAILS = 6  # Degrees of freedom. Straight edges and textures make peaks that must count little.
_DIP_FLOOR = 0.02  # Of the power nearby. No real blur has perfect zeros.
_MOST_STEPS = 25
_SETTLED = 0.5  # In nats.
_LEVEL, _SLOPE = 3, 4  # Places among the terms, after the Gaussian's three. The noise is last.


class SpectrumFit(NamedTuple):
    """The best smooth spectrum under one kernel."""

    cost: float
    """The negative log likelihood, in nats."""
    terms: np.ndarray
    clear: float
    """How many frequencies stand above the noise."""

    @property
    def sigma(self) -> float:
        """The noise, in grey levels."""
        return float(np.exp(self.terms[-1] / 2))

    @property
    def spread(self) -> np.ndarray:
        """The Gaussian's covariance, in square pixels."""
        return self.terms[np.array([[0, 1], [1, 2]])]

    @property
    def width(self) -> float:
        """Its standard deviation along its long axis."""
        return float(np.sqrt(max(np.linalg.eigvalsh(self.spread)[1], 0)))


class Periodogram:
    """An excerpt's power at some thousands of frequencies."""

    def __init__(self, values: np.ndarray) -> None:
        self._shape = values.shape
        ends = (np.minimum(np.arange(n) + 0.5, np.arange(n, 0, -1) - 0.5) / n for n in values.shape)
        taper = np.outer(*(np.sin(np.pi / 2 * np.minimum(end / _TAPER, 1)) ** 2 for end in ends))
        powers = power(fft.rfft2((values - np.average(values, weights=taper)) * taper))
        down, across = np.meshgrid(
            fft.fftfreq(len(values)), fft.rfftfreq(values.shape[1]), indexing="ij"
        )
        radius = np.hypot(down, across)
        cycles = radius * np.sqrt(values.size)
        luck = np.random.default_rng(0).random(radius.shape)
        self._kept = kept = (
            (luck * cycles**1.5 < _DENSE_RINGS**1.5) & (cycles > _LEAST_CYCLES) & (radius < 0.5)
        )
        down, across, radius = down[kept], across[kept], radius[kept]
        self._powers = powers[kept] / np.sum(taper**2) + 1e-6
        angle = np.arctan2(down, across)
        gaussian = [-4 * np.pi**2 * one for one in (down**2, 2 * down * across, across**2)]
        turns = [wave(n * angle) for n in (2, 4, 8) for wave in (np.cos, np.sin)]
        self._basis = np.stack([*gaussian, np.ones_like(angle), np.log(10 * radius), *turns], 1)
        self._usual = np.zeros(self._basis.shape[1] + 1)
        flattened = self._powers * (10 * radius) ** -_USUAL_SLOPE
        self._usual[_LEVEL] = np.log(np.median(flattened[radius < _COARSE]))
        self._usual[_SLOPE] = _USUAL_SLOPE
        self._usual[-1] = np.log(np.median(self._powers[radius > _FINE]))

    def softness(self) -> SpectrumFit:
        """Return the fit in which a Gaussian alone explains all that a sharp picture would lack."""
        return self._fit(1.0, self._usual, _FIRM)

    def fit(self, kernel: np.ndarray | None = None, near: SpectrumFit | None = None) -> SpectrumFit:
        """Return the fit under a kernel, or under none."""
        start = self._usual if near is None else near.terms
        if kernel is None:
            return self._fit(1.0, start, _LOOSE)
        passed = power(response(kernel / kernel.sum(), self._shape))
        period = [max(size // len(centred(kernel)), 1) for size in self._shape]
        nearby = ndimage.uniform_filter(passed, period, mode=("wrap", "mirror"))
        return self._fit((passed + _DIP_FLOOR * nearby)[self._kept], start, _LOOSE)

    def echo(self, smooth: SpectrumFit) -> np.ndarray:
        """Return the rows and columns between a trail's ends, from the period of the dips."""
        signal = np.exp(np.clip(self._basis @ smooth.terms[:-1], -60, 60))
        total = signal + smooth.sigma**2
        ripples = np.zeros(self._kept.shape)
        ripples[self._kept] = np.log(self._powers / total + _DIP_FLOOR)
        ripples[self._kept] = (ripples[self._kept] - ripples[self._kept].mean()) * signal / total
        reach = min(self._shape) // 5
        lags = np.arange(-reach, reach + 1)
        cepstrum = fft.irfft2(ripples, self._shape)[np.ix_(lags, lags)]
        return lags[list(np.unravel_index(cepstrum.argmin(), cepstrum.shape))]

    def _fit(self, passed: np.ndarray | float, terms: np.ndarray, firmness: float) -> SpectrumFit:
        """Run Fisher scoring, with steps that are halved until they gain."""
        precision = np.ones(len(terms))
        precision[_SLOPE] = firmness

        def weigh(terms: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            signal = passed * np.exp(np.clip(self._basis @ terms[:-1], -60, 60))
            total = signal + np.exp(np.clip(terms[-1], -60, 60))
            ratio = self._powers / total
            cost = np.sum(np.log(total) + (_TAILS + 1) * np.log1p(ratio / _TAILS))
            return cost + precision @ (terms - self._usual) ** 2 / 2, signal / total, ratio

        cost, share, ratio = weigh(terms)
        for _ in range(_MOST_STEPS):
            slopes = np.column_stack([self._basis * share[:, None], 1 - share])
            pull = slopes.T @ ((_TAILS + 1) * ratio / (_TAILS + ratio) - 1)
            pull -= precision * (terms - self._usual)
            step = np.linalg.solve(slopes.T @ slopes + np.diag(precision), pull)
            step /= max(abs(step[-1]), 1)
            while step @ pull > _SETTLED and (trial := weigh(terms + step))[0] >= cost:
                step /= 2
            if step @ pull <= _SETTLED:
                break
            terms, (cost, share, ratio) = terms + step, trial
        return SpectrumFit(float(cost), terms, float(share @ share) + 1)
