"""Fit a Gaussian to each group of patches.

With the centred patches as the rows of A, the covariance is AᵀA/k. When there are fewer patches
than pixels the kernels factor the smaller AAᵀ instead; the two forms give the same update.
"""

from typing import NamedTuple

from crfdask.kernels.compiler import kernel
from crfdask.kernels.linalg import (
    BLOCK,
    LOWER_RESULT,
    cholesky,
    dot_rows,
    invert_factor,
    multiply,
    padded,
)
from crfdask.kernels.simd import Matrix, Vector, fma, load, maximum, splat, sqrt, store, transposed

# Below this share of the trace, float32 cannot tell a ridge from rounding error.
LEAST_RIDGE = 1e-6

# Columns of ``Buffers.weights``, which has a row for each member. The last three are constant.
WEIGHT, ENERGY, SHARE, ROOT_WEIGHT, RANK_WEIGHT = range(5)


class Settings(NamedTuple):
    """What a stage asks of the kernels. `crfdask.Stage` explains the fields."""

    patch: int
    depth: int
    pixels: int
    plane_step: int  # From a pixel to the same one in the next plane.
    group: int
    keep: int
    pixel_space: bool
    target_is_estimate: bool
    variance: float
    recentre: float
    weight_power: float
    weight_by_patch: float
    weight_decay: float
    softness: float
    self_weight: float
    gamma_shape: float  # ν of the scale mixture; 0 for the Gaussian prior
    flat_below: float
    flat_rank: float
    clear_above: float


class Buffers(NamedTuple):
    """Scratch matrices for one batch of groups."""

    spread: Matrix  # A: the estimate's patches, less their mean
    residual: Matrix  # R: the target's patches, less the centre
    removed: Matrix  # T − Z: what the update takes from the target
    spare: Matrix
    weighted: Matrix
    gram: Matrix
    inverse_factor: Matrix
    coefficients: Matrix
    spare_coefficients: Matrix
    means: Matrix
    weights: Matrix


@kernel
def column_means(patches: Matrix, count: int, pixels: int, buffers: Buffers, row: int) -> None:
    """Put the weighted mean of a group's patches in a row of means."""
    means, shares = buffers.means, buffers.weights
    for j in range(0, pixels, BLOCK):
        # Summing differences from the first patch keeps a flat group exactly flat.
        x0, x1 = load(patches, 0, j), load(patches, 0, j + 1)
        x2, x3 = load(patches, 0, j + 2), load(patches, 0, j + 3)
        s0 = s1 = s2 = s3 = splat(0.0)
        for i in range(1, count):
            share = load(shares, i, SHARE)
            s0 = fma(load(patches, i, j) - x0, share, s0)
            s1 = fma(load(patches, i, j + 1) - x1, share, s1)
            s2 = fma(load(patches, i, j + 2) - x2, share, s2)
            s3 = fma(load(patches, i, j + 3) - x3, share, s3)
        store(means, row, j, s0 + x0)
        store(means, row, j + 1, s1 + x1)
        store(means, row, j + 2, s2 + x2)
        store(means, row, j + 3, s3 + x3)


@kernel
def subtract_mean(patches: Matrix, count: int, pixels: int, buffers: Buffers, weigh: bool) -> None:
    """Centre the patches on the first row of means, and clear the padding after their pixels."""
    for i in range(count):
        scale = load(buffers.weights, i, ROOT_WEIGHT) if weigh else splat(1.0)
        for j in range(pixels):
            store(patches, i, j, (load(patches, i, j) - load(buffers.means, 0, j)) * scale)
        for j in range(pixels, padded(pixels)):
            store(patches, i, j, 0.0)


@kernel
def form_gram(settings: Settings, spread: Matrix, out: Matrix) -> tuple[int, Vector]:
    """Set the lower triangle of ``out`` to AᵀA or AAᵀ. Return its size and its trace."""
    pixels = settings.pixels
    if settings.pixel_space:
        size, depth, rows = padded(pixels), settings.group, transposed(spread)
    else:
        size, depth, rows = padded(settings.group), pixels, spread
    multiply(out, rows, rows, size, size, depth, LOWER_RESULT)
    trace = splat(0.0)
    for i in range(size):
        trace += load(out, i, i)
    return size, trace


@kernel
def factor_gram(buffers: Buffers, size: int, ridge: Vector) -> Vector:
    """Factor and invert the Gram matrix plus a ridge. Return the group's effective rank."""
    gram, inverse = buffers.gram, buffers.inverse_factor
    for i in range(size):
        store(gram, i, i, load(gram, i, i) + ridge)
    cholesky(gram, size, ridge * 0.5)
    invert_factor(inverse, gram, size)
    trace = splat(0.0)
    for i in range(size):
        trace += dot_rows(inverse, inverse, i, i // BLOCK * BLOCK, size)
    return maximum(size - ridge * trace, 0.0)


@kernel
def map_scale(energy: Vector, rank: Vector, shape: float) -> Vector:
    """Return the most probable v ~ Gamma(shape, shape), given a patch's Mahalanobis energy."""
    b = rank * 0.5 + (1.0 - shape)
    return (sqrt(fma(b, b, energy * (2.0 * shape))) - b) * (0.5 / shape)
