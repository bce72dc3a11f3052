"""Sketch a free-form kernel from an excerpt's strong edges, coarse to fine.

A cartoon of the excerpt, with few edges and all of them sharp (an L0 penalty on gradients, after
Xu, Zheng and Jia, 2013), takes turns with the kernel that best blurs it into the excerpt.
"""

import math

import numpy as np
from scipy import fft

from crfdask.solver.operations.deblur.blind import kernel as kernels
from crfdask.solver.operations.deblur.blind.excerpt import Excerpt
from crfdask.solver.operations.deblur.blind.frame import (
    framed,
    gathered,
    gradient,
    gradient_power,
    power,
)

REACH = 16
"""How far a kernel reaches, in pixels, if the excerpt is large enough."""
REACHES_IN_SIDE = 8
"""An excerpt must be so many times as wide as that, or it has too few edges for the weights."""
_COARSEST_REACH = 3
_ZOOM = math.sqrt(2)
_TURNS = 8  # At each scale.
# The price of an edge, for grey levels from 0 to 1. While it is high only the boldest edges
# stay, and no blur at all is not a cheap explanation.
_FIRST_PRICE, _LAST_PRICE = 2e-2, 8e-4
_NOISE_PRICE = 5  # In variances of the noise, whose grains would otherwise pass for edges.
_STIFFEST, _STIFFENING = 4.0, 2.5  # Of the tie between the cartoon and its sparse gradients.
_RIDGE = 0.02  # Of the edges' mean power.
_FAINTEST = 0.03  # Of the largest weight.


def sketch(excerpt: Excerpt, sigma: float) -> np.ndarray:
    """Return the kernel, given the noise in grey levels."""
    reach = min(REACH, min(excerpt.values.shape) // REACHES_IN_SIDE)
    levels = math.ceil(math.log(reach / _COARSEST_REACH, _ZOOM))
    last = np.clip(_NOISE_PRICE * (sigma / 255) ** 2, _LAST_PRICE, _FIRST_PRICE)
    prices = np.geomspace(_FIRST_PRICE, last, (levels + 1) * _TURNS).reshape(-1, _TURNS)
    kernel = np.ones((1, 1), np.float32)
    for level, of_level in zip(range(levels, -1, -1), prices.tolist(), strict=True):
        factor = _ZOOM**-level
        kernel = kernels.enlarged(kernel, _ZOOM, math.ceil(reach * factor))
        values, unknown = framed(excerpt.resized(factor), len(kernel))
        for price in of_level:
            blur = kernels.response(kernel, values.shape)
            edges = fft.rfft2(_edges(values, unknown, blur, price))
            misfit = edges * blur - fft.rfft2(gradient(values))
            curvature = power(edges).sum(axis=0)
            ridge = _RIDGE * curvature.mean()
            slope = (edges.conj() * misfit).sum(axis=0) + ridge * blur
            kernel = kernels.improved(kernel, slope, curvature + ridge, values.shape)
            kernel = kernels.tidied(kernel, _FAINTEST)
    return kernel


def _edges(values: np.ndarray, unknown: np.ndarray, blur: np.ndarray, price: float) -> np.ndarray:
    """Return the cartoon's gradients, and set the unknown values to what it predicts."""
    shape, stiffness = values.shape, 2 * price
    passed, steep = power(blur), gradient_power(shape)
    seen = blur.conj() * fft.rfft2(values)
    cartoon = seen / (passed + stiffness * steep)
    while True:
        edges = gradient(fft.irfft2(cartoon, shape))
        edges *= edges[0] ** 2 + edges[1] ** 2 > 255**2 * price / stiffness
        if stiffness * _STIFFENING > _STIFFEST:
            return edges
        cartoon = (seen + stiffness * fft.rfft2(gathered(edges))) / (passed + stiffness * steep)
        stiffness *= _STIFFENING
        if stiffness < 1:  # A stiffer cartoon hardly moves.
            np.copyto(values, fft.irfft2(blur * cartoon, shape), where=unknown)
            seen = blur.conj() * fft.rfft2(values)
