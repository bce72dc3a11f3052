"""Fit, update and aggregate batches of matched groups."""

import numpy as np

from crfdask.kernels.compiler import entry_point, kernel
from crfdask.kernels.fit import (
    ENERGY,
    LEAST_RIDGE,
    RANK_WEIGHT,
    ROOT_WEIGHT,
    SHARE,
    WEIGHT,
    Buffers,
    Settings,
    column_means,
    factor_gram,
    form_gram,
    subtract_mean,
)
from crfdask.kernels.patches import RUN, gather_group, gather_mean, scatter_group
from crfdask.kernels.simd import (
    LANES,
    Arena,
    Matrix,
    Vector,
    any_below_one,
    fma,
    load,
    matrix_of,
    maximum,
    rough_power,
    splat,
    store,
    store_lane,
)
from crfdask.kernels.update import update_in_group_space, update_in_pixel_space

_ESTIMATE, _TARGET, _LEVEL = map(np.int64, range(3))  # Rows of ``Buffers.means``.


@kernel
def centre_group(
    settings: Settings,
    buffers: Buffers,
    estimate: np.ndarray,
    target: np.ndarray,
    group: np.ndarray,
) -> Matrix:
    """Cut out and centre the estimate's patches A and the target's patches R. Return R."""
    pixels, means = settings.pixels, buffers.means
    gather_group(estimate, group, settings.group, settings, buffers.spread)
    column_means(buffers.spread, settings.group, pixels, buffers, _ESTIMATE)
    subtract_mean(buffers.spread, settings.group, pixels, buffers, np.bool_(True))
    if settings.target_is_estimate:
        return buffers.spread
    gather_group(target, group, settings.keep, settings, buffers.residual)
    if settings.recentre:
        gather_mean(target, group, settings, buffers.weights, means, _TARGET)
        for j in range(pixels):
            mean = load(means, _ESTIMATE, j)
            store(means, _ESTIMATE, j, fma(load(means, _TARGET, j) - mean, settings.recentre, mean))
    subtract_mean(buffers.residual, settings.keep, pixels, buffers, np.bool_(False))
    return buffers.residual


@kernel
def weigh_patches(settings: Settings, buffers: Buffers, rank: Vector) -> None:
    """Trust a patch less the more noise its update lets through and the worse it matched."""
    weights = buffers.weights
    weight = rough_power(rank + 1.0, -settings.weight_power)
    for i in range(settings.keep):
        if settings.weight_by_patch:
            own = fma(load(weights, i, ENERGY) - rank, settings.weight_by_patch, rank)
            weight = rough_power(maximum(own, 0.0) + 1.0, -settings.weight_power)
        store(weights, i, WEIGHT, weight * load(weights, i, RANK_WEIGHT))


@kernel
def _group_level(level: np.ndarray, group: np.ndarray, count: int, means: Matrix) -> Vector:
    if level.size == 0:
        return splat(1.0)
    for lane in range(LANES):
        total = np.float32(0)
        for member in range(count):
            total += level[np.uint64(group[member, lane])]
        store_lane(means, _LEVEL, 0, lane, total)
    return maximum(load(means, _LEVEL, 0) / count, 1e-12)


@entry_point
def restore_groups(
    settings: Settings,
    buffers: Buffers,
    staging: np.ndarray,
    taper: np.ndarray,
    members: np.ndarray,
    count: int,
    estimate: np.ndarray,
    target: np.ndarray,
    level: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add what each of ``count`` groups removes from the target, weighted, to the sums.

    Those are the total at each pixel, and the weight at the flat index of each patch's corner.
    ``level`` is empty, or scales the noise variance of the patch at each flat index.
    """
    for batch in range(-(-count // LANES)):
        group = members[batch]
        residual = centre_group(settings, buffers, estimate, target, group)
        size, trace = form_gram(settings, buffers.spread, buffers.gram)
        wanted = _group_level(level, group, settings.group, buffers.means)
        wanted *= settings.variance * settings.group
        ridge = maximum(wanted, trace * LEAST_RIDGE)
        rank = factor_gram(buffers, size, ridge)
        removed, weights = buffers.removed, buffers.weights
        if settings.pixel_space:
            update_in_pixel_space(settings, buffers, residual, ridge, rank)
        else:
            removed = update_in_group_space(settings, buffers, residual, ridge, rank)
        _undo_raised_ridge(settings, removed, wanted / ridge)
        weigh_patches(settings, buffers, rank)
        lanes = min(LANES, count - batch * LANES)
        scatter_group(removed, weights, group, settings, lanes, taper, staging, sums)


@kernel
def _undo_raised_ridge(settings: Settings, removed: Matrix, share: Vector) -> None:
    """Remove less where the ridge had to exceed the noise, such as round a very bright star."""
    if any_below_one(share):
        for i in range(settings.keep):
            for j in range(settings.pixels):
                store(removed, i, j, load(removed, i, j) * share)


class Workspace:
    """The memory that the group kernels need for one stage."""

    def __init__(self, settings: Settings) -> None:
        pixels, rows = settings.pixels + RUN, settings.group + 3
        side = max(pixels if settings.pixel_space else 0, rows)
        self._arena = Arena()
        matrix = self._arena.matrix
        weights = self._arena.array(rows, 5)
        member = np.arange(settings.group)[:, None]
        fit = 1 - settings.softness * (member + 0.5) / settings.group
        weights[: settings.group, SHARE] = fit / fit.sum()
        weights[: settings.group, ROOT_WEIGHT] = np.sqrt(fit / fit.mean())
        fade = 1 - settings.softness * (member + 0.5) / settings.keep
        decay = 1 + settings.weight_decay * member / settings.group
        weights[: settings.group, RANK_WEIGHT] = fade / decay
        self.buffers = Buffers(
            **{name: matrix(rows, pixels) for name in Buffers._fields[:5]},
            **{name: matrix(side, side) for name in Buffers._fields[5:9]},
            means=matrix(3, pixels),
            weights=matrix_of(weights),
        )
        runs = -(-pixels // RUN)
        self.staging = np.zeros((LANES, settings.keep | 1, runs * RUN), np.float32)
        width = settings.patch + -settings.patch % RUN
        means = np.zeros((2, settings.depth, settings.patch * width), np.float32)
        self.of_one_group = np.zeros(settings.group, np.int32), means
