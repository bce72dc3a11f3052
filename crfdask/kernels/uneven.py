"""Update patches whose pixels differ in variance, as they do when some are missing.

With D the diagonal of variances, a patch's update removes D(vC + D)⁻¹r from its target. No two
patches share D, so each needs a factorisation of its own.
"""

import numpy as np

from crfdask.kernels.compiler import entry_point, kernel
from crfdask.kernels.fit import (
    ENERGY,
    LEAST_RIDGE,
    Buffers,
    Settings,
    factor_gram,
    form_gram,
    map_scale,
)
from crfdask.kernels.groups import centre_group, weigh_patches
from crfdask.kernels.linalg import (
    LOWER_FACTOR,
    LOWER_RESULT,
    cholesky,
    dot_rows,
    multiply,
    padded,
    solve_row,
)
from crfdask.kernels.patches import gather_group, scatter_group
from crfdask.kernels.simd import LANES, Vector, fma, load, maximum, splat, store, transposed


@kernel
def _measure_energies(settings: Settings, buffers: Buffers, size: int, ridge: Vector) -> None:
    """Record each patch's Mahalanobis energy under the group's covariance plus the ridge."""
    factor, whitened = buffers.inverse_factor, buffers.removed
    if settings.pixel_space:
        rows = padded(settings.keep)
        multiply(whitened, buffers.spread, transposed(factor), rows, size, size, LOWER_FACTOR)
    for i in range(settings.keep):
        if settings.pixel_space:
            leverage = dot_rows(whitened, whitened, i, np.int64(0), size)
        else:
            leverage = 1.0 - ridge * dot_rows(factor, factor, i, padded(i + 1) - 4, size)
        store(buffers.weights, i, ENERGY, maximum(leverage, 0.0) * settings.group)


@kernel
def _solve_for_pixels(
    settings: Settings, buffers: Buffers, i: int, scale: Vector, least: Vector
) -> None:
    pixels, system, variances = settings.pixels, buffers.coefficients, buffers.spare
    size, spread = padded(pixels), buffers.spread
    for row in range(size):
        own = load(spread, i, row) * (settings.self_weight - 1.0)
        for column in range(row + 1):
            entry = fma(own, load(spread, i, column), load(buffers.gram, row, column))
            store(system, row, column, entry * scale)
        variance = load(variances, i, row) * settings.group if row < pixels else splat(1.0)
        store(variances, i, row, maximum(variance, least))
        store(system, row, row, load(system, row, row) + load(variances, i, row))
    cholesky(system, size, least * 0.5)
    solve_row(system, size, buffers.residual, i)
    for j in range(size):
        store(buffers.removed, i, j, load(buffers.residual, i, j) * load(variances, i, j))


@kernel
def _solve_for_members(
    settings: Settings, buffers: Buffers, i: int, scale: Vector, least: Vector
) -> None:
    pixels, size = settings.pixels, padded(settings.group)
    spread, variances, weighted = buffers.spread, buffers.spare, buffers.weighted
    system, mix = buffers.coefficients, buffers.spare_coefficients
    for j in range(pixels):
        store(variances, i, j, scale / maximum(load(variances, i, j) * settings.group, least))
    for member in range(size):
        total = splat(0.0)
        for j in range(pixels):
            value = load(spread, member, j) * load(variances, i, j)
            store(weighted, member, j, value)
            total = fma(value, load(buffers.residual, i, j), total)
        store(mix, 0, member, total)
    multiply(system, weighted, spread, size, size, pixels, LOWER_RESULT)
    for member in range(size):
        prior = 1.0 / settings.self_weight if member == i else 1.0
        store(system, member, member, load(system, member, member) + prior)
    cholesky(system, size, splat(0.5))
    solve_row(system, size, mix, np.int64(0))
    for j in range(pixels):
        store(buffers.removed, i, j, load(buffers.residual, i, j))
    for member in range(settings.group):
        share = load(mix, 0, member)
        for j in range(pixels):
            store(
                buffers.removed, i, j, load(buffers.removed, i, j) - share * load(spread, member, j)
            )


@entry_point
def restore_uneven_groups(
    settings: Settings,
    buffers: Buffers,
    staging: np.ndarray,
    taper: np.ndarray,
    members: np.ndarray,
    count: int,
    estimate: np.ndarray,
    target: np.ndarray,
    variance: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Do as `restore_groups`, with a plane of variances. The target is not the estimate."""
    for batch in range(members.shape[0]):
        group = members[batch]
        centre_group(settings, buffers, estimate, target, group)
        gather_group(variance, group, settings.keep, settings, buffers.spare)
        size, trace = form_gram(settings, buffers.spread, buffers.gram)
        least = maximum(trace * LEAST_RIDGE, 1e-12)
        ridge = maximum(settings.variance * settings.group, least)
        rank = factor_gram(buffers, size, ridge)
        _measure_energies(settings, buffers, size, ridge)
        if settings.pixel_space:
            form_gram(settings, buffers.spread, buffers.gram)
        for i in range(settings.keep):
            scale = splat(1.0)
            if settings.gamma_shape != 0:
                scale = map_scale(load(buffers.weights, i, ENERGY), rank, settings.gamma_shape)
            if settings.pixel_space:
                _solve_for_pixels(settings, buffers, i, scale, least)
            else:
                _solve_for_members(settings, buffers, i, scale, least)
        weigh_patches(settings, buffers, rank)
        lanes = min(LANES, count - batch * LANES)
        removed, weights = buffers.removed, buffers.weights
        scatter_group(removed, weights, group, settings, lanes, taper, staging, sums)
