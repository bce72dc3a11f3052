"""Update the patches of a group that share one noise variance.

The Gaussian filter is P = C(C + sI)⁻¹, and the update removes E = R(I − P) from the target. With
covariance v·C it removes E(I + (v − 1)P)⁻¹, which is taken to first order in P about P = ½.
"""

import numpy as np

from crfdask.kernels.compiler import kernel
from crfdask.kernels.fit import ENERGY, Buffers, Settings, map_scale
from crfdask.kernels.linalg import (
    FULL,
    LOWER_FACTOR,
    UPPER_FACTOR,
    UPPER_GRAM,
    dot_rows,
    multiply,
    padded,
    subtract_product,
)
from crfdask.kernels.simd import Matrix, Vector, fma, load, maximum, splat, store, transposed


@kernel
def _scaled_inverse(buffers: Buffers, size: int, ridge: Vector) -> None:
    """Overwrite the Gram matrix with ridge · (Gram + ridge)⁻¹."""
    out, factor = buffers.gram, buffers.inverse_factor
    multiply(out, factor, factor, size, size, size, UPPER_GRAM)
    for i in range(size):
        for j in range(i + 1):
            value = load(out, i, j) * ridge
            store(out, i, j, value)
            store(out, j, i, value)


@kernel
def _solve_coefficients(
    buffers: Buffers, rows: int, size: int, source: Matrix, out: Matrix
) -> None:
    # Through the two triangles in turn: an explicit inverse is not stable here in float32.
    factor, half = buffers.inverse_factor, buffers.gram
    multiply(half, source, transposed(factor), rows, size, size, LOWER_FACTOR)
    multiply(out, half, factor, rows, size, size, UPPER_FACTOR)


@kernel
def _scale_step(settings: Settings, energy: Vector, rank: Vector) -> Vector:
    scale = map_scale(energy, rank, settings.gamma_shape)
    return (scale - 1.0) * 2.0 / (scale + 1.0)


@kernel
def update_in_pixel_space(
    settings: Settings, buffers: Buffers, residual: Matrix, ridge: Vector, rank: Vector
) -> None:
    """Update with the factor of AᵀA."""
    pixels, rows = padded(settings.pixels), padded(settings.keep)
    removed, twice = buffers.removed, buffers.spare
    _scaled_inverse(buffers, pixels, ridge)
    multiply(removed, residual, buffers.gram, rows, pixels, pixels, FULL)
    if settings.gamma_shape == 0 and settings.weight_by_patch == 0:
        return
    for i in range(settings.keep):
        overlap = dot_rows(removed, residual, i, np.int64(0), pixels)
        overlap -= dot_rows(removed, removed, i, np.int64(0), pixels)
        store(buffers.weights, i, ENERGY, maximum(overlap * settings.group / ridge, 0.0))
    if settings.gamma_shape == 0:
        return
    multiply(twice, removed, buffers.gram, rows, pixels, pixels, FULL)
    for i in range(settings.keep):
        step = _scale_step(settings, load(buffers.weights, i, ENERGY), rank)
        for j in range(pixels):
            once = load(removed, i, j)
            store(removed, i, j, fma(load(twice, i, j) - once, step, once))


@kernel
def update_in_group_space(
    settings: Settings, buffers: Buffers, residual: Matrix, ridge: Vector, rank: Vector
) -> Matrix:
    """Update with the factor of AAᵀ: each patch becomes a combination W of the group's patches."""
    pixels, rows, size = padded(settings.pixels), padded(settings.keep), padded(settings.group)
    spread, mix, twice = buffers.spread, buffers.coefficients, buffers.spare_coefficients
    if settings.target_is_estimate:
        # R = A, so W = I − ridge · (AAᵀ + ridge)⁻¹ needs no product with the patches.
        _scaled_inverse(buffers, size, ridge)
        for i in range(rows):
            for j in range(size):
                store(mix, i, j, splat(1.0 if i == j else 0.0) - load(buffers.gram, i, j))
    else:
        multiply(mix, residual, spread, rows, size, settings.pixels, FULL)
        _solve_coefficients(buffers, rows, size, mix, mix)
    for i in range(settings.keep):
        energy = dot_rows(mix, mix, i, np.int64(0), size) * settings.group
        store(buffers.weights, i, ENERGY, energy)
    if settings.gamma_shape != 0:
        _solve_coefficients(buffers, rows, size, mix, twice)
        for i in range(settings.keep):
            step = _scale_step(settings, load(buffers.weights, i, ENERGY), rank) * ridge
            for j in range(size):
                store(mix, i, j, fma(load(twice, i, j), step, load(mix, i, j)))
    if not settings.target_is_estimate:
        subtract_product(residual, mix, transposed(spread), rows, pixels, settings.group)
        return residual
    for i in range(rows):
        for j in range(size):
            store(mix, i, j, splat(1.0 if i == j else 0.0) - load(mix, i, j))
    multiply(buffers.removed, mix, transposed(spread), rows, pixels, settings.group, FULL)
    return buffers.removed
