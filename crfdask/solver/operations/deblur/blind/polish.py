"""Bring a sketched kernel closer, using faint detail as well as strong edges.

This is expectation propagation. The sharp gradients are taken to be a guess plus white error.
The guess comes from a prior of locally oriented gradients, less what it merely repeats of the
data. Each step makes the excerpt likelier with that error summed out, so a kernel is not rewarded
for having made the guess, and must have its zeros where the excerpt's spectrum does.
"""

import numpy as np
from scipy import fft, ndimage

from crfdask.solver.operations.deblur.blind import kernel as kernels
from crfdask.solver.operations.deblur.blind.excerpt import Excerpt
from crfdask.solver.operations.deblur.blind.frame import (
    framed,
    gathered,
    gradient,
    gradient_power,
    power,
)

_TURNS, _SETTLING_TURNS = 12, 2
_FILL_STEPS = 3
_DAMPING = 0.6
_OWN_SHARE = 0.3  # Of a gradient in its own prior. The rest is from the 3 × 3 around it.
_SPARSITY = 3.0  # In standard errors. With less, the picture's own correlations become a halo.
_FAINTEST = 0.02  # Of the largest weight.


def polished(excerpt: Excerpt, kernel: np.ndarray, sigma: float) -> np.ndarray:
    """Return a better kernel, given the noise in grey levels."""
    values, unknown = framed(excerpt, len(kernel))
    shape, size, share = values.shape, values.size, 1 - float(unknown.mean())
    steep = gradient_power(shape)
    steep[0, 0] = steep[0, 1]
    guess = np.zeros((2, *shape), np.float32)
    error = 3 * float(np.mean(gradient(values) ** 2))
    for turn in range(_TURNS):
        blur, spread = kernels.response(kernel, shape), error / steep
        trust = 1 / (power(blur) * spread + sigma**2)
        expected = fft.rfft2(gathered(guess)) / steep
        expected[0, 0] = values.sum()
        _fill(values, unknown, blur * expected, trust, _FILL_STEPS * (1 if turn else 3))
        surprise = (fft.rfft2(values) - blur * expected) * trust
        sharp = expected + spread * blur.conj() * surprise
        signal = power(blur) * spread * trust
        if turn >= _SETTLING_TURNS:
            slope = share * blur * spread * trust - sharp.conj() * surprise / size
            curvature = (power(expected) / size + 2 * share * signal * spread) * trust
            slope[0, 0], curvature[0, 0] = 0, curvature[0, 1]
            kernel = kernels.improved(kernel, slope, curvature, shape, _SPARSITY)
            kernel = kernels.tidied(kernel, _FAINTEST)
        # What the data alone say of the gradients. Half of any error is a curl, which they undo.
        settled = (1 + float(signal.mean())) / 2
        seen = guess + (gradient(fft.irfft2(sharp, shape)) - guess) / settled
        guess += _DAMPING * (_guess(seen, error * (1 / settled - 1), unknown) - guess)
        error *= float(np.sum(power(surprise) * signal / trust) / (share * size * signal.sum()))
    return kernel


def _guess(seen: np.ndarray, variance: float, unknown: np.ndarray) -> np.ndarray:
    """Return what the prior alone says of gradients that are seen with noise."""
    down, both, across = (
        _OWN_SHARE * one + (1 - _OWN_SHARE) * ndimage.uniform_filter(one, 3)
        for one in (seen[0] ** 2 + variance, seen[0] * seen[1], seen[1] ** 2 + variance)
    )
    determinant = np.maximum(down * across - both**2, variance**2)
    pull = np.stack([across * seen[0] - both * seen[1], down * seen[1] - both * seen[0]])
    return seen - pull / determinant / np.mean(((down + across) / determinant)[~unknown] / 2)


def _fill(
    values: np.ndarray, unknown: np.ndarray, expected: np.ndarray, trust: np.ndarray, steps: int
) -> None:
    """Move the unknown values towards the least surprising ones, by conjugate gradients."""
    way = rest = fft.irfft2((expected - fft.rfft2(values)) * trust, values.shape) * unknown
    for _ in range(steps):
        bent, before = (
            fft.irfft2(fft.rfft2(way) * trust, values.shape) * unknown,
            np.vdot(rest, rest),
        )
        length = before / np.vdot(way, bent)
        values += length * way
        rest = rest - length * bent
        way = rest + np.vdot(rest, rest) / before * way
