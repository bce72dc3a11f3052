"""Update without a factorisation the groups that are flat, or that noise hardly touches.

Either kind has a Gaussian filter near to a multiple of the identity: 0 for the one and 1 for the
other. So a patch becomes the group's centre, plus one share of its own deviation in the estimate.
That needs no matrix, and works on the rows of the patches where they lie.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from crfdask.kernels.compiler import entry_point, kernel
from crfdask.kernels.fit import RANK_WEIGHT, WEIGHT, Buffers, Settings
from crfdask.kernels.patches import RUN, RUN_VECTOR, load_run, run_at
from crfdask.kernels.simd import (
    FLOAT,
    INT32,
    INT64,
    LANES,
    broadcast,
    call_llvm,
    instruction,
    load_lane,
    rough_power,
    shuffle,
    splat,
    store,
)

# A mean of 2×2 pixels keeps a quarter of the noise left in a group, and all of its shading.
# So that faint shading does not pass for that noise, the mean's variance counts this many times.
_SHADING_COUNTS = 3.0
_ZEROS = RUN_VECTOR(None)
_TWO_FLOATS = types.UniTuple(types.float32, 2)


def _within_patch(builder: ir.IRBuilder, values: ir.Value, taper: ir.Value) -> ir.Value:
    """Emit zeros for the end of a run that lies beyond its patch, and may hold NaN."""
    return builder.select(builder.fcmp_ordered("!=", taper, _ZEROS), values, _ZEROS)


def _sum_of(builder: ir.IRBuilder, run: ir.Value) -> ir.Value:
    parts = [builder.extract_element(run, INT32(i)) for i in range(RUN)]
    while len(parts) > 1:
        parts = [builder.fadd(*parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


@instruction(_TWO_FLOATS)
def _moments_of_runs(
    builder: ir.IRBuilder,
    image: ir.Value,
    corners: ir.Value,
    count: ir.Value,
    shifts: ir.Value,
    taper: ir.Value,
    means: ir.Value,
    cells: ir.Value,
) -> ir.Value:
    """Write the means of two runs of some patches, one above the other.

    Return the sum of their pixels' variances, and that of the variances of their sums of 2×2.
    """

    def with_squares(upper: ir.Value, lower: ir.Value) -> list[ir.Value]:
        both = builder.fadd(upper, lower)
        beside = shuffle(builder, both, both, [i ^ 1 for i in range(RUN)])
        return [upper, lower, builder.fadd(both, beside)]

    def runs(member: ir.Value) -> list[ir.Value]:
        corner = builder.sext(builder.load(builder.gep(corners, [member])), INT64)
        start = builder.gep(image, [corner])
        return [
            load_run(builder, start, shift) for shift in cgutils.unpack_tuple(builder, shifts, 2)
        ]

    # Summing differences from the first patch keeps a flat group exactly flat.
    firsts = runs(INT64(0))
    sums, squares = ([cgutils.alloca_once_value(builder, _ZEROS) for _ in range(n)] for n in (2, 3))
    with cgutils.for_range(builder, count, start=INT64(1)) as loop:
        gaps = list(map(builder.fsub, runs(loop.index), firsts))
        for total, gap in zip(sums, gaps, strict=True):
            builder.store(builder.fadd(builder.load(total), gap), total)
        for square, gap in zip(squares, with_squares(*gaps), strict=True):
            builder.store(call_llvm(builder, "fmuladd", gap, gap, builder.load(square)), square)
    share = broadcast(builder, builder.fdiv(FLOAT(1), builder.sitofp(count, FLOAT)), RUN)
    gaps, powers = (
        [builder.fmul(builder.load(one), share) for one in of] for of in (sums, squares)
    )
    places = cgutils.unpack_tuple(builder, cells, 2)
    for gap, first, cell in zip(gaps, firsts, places, strict=True):
        builder.store(builder.fadd(gap, first), run_at(builder, means, cell), align=4)
    upper, lower, coarse = (
        builder.fsub(power, builder.fmul(gap, gap))
        for power, gap in zip(powers, with_squares(*gaps), strict=True)
    )
    window = load_run(builder, taper, places[0])
    at_odd_columns = shuffle(builder, window, _ZEROS, [i if i % 2 else RUN for i in range(RUN)])
    fine = _within_patch(builder, builder.fadd(upper, lower), window)
    coarse = _within_patch(builder, coarse, at_odd_columns)
    return cgutils.pack_array(builder, [_sum_of(builder, fine), _sum_of(builder, coarse)])


@instruction(types.void)
def _add_removed_run(
    builder: ir.IRBuilder,
    total: ir.Value,
    estimate: ir.Value,
    target: ir.Value,
    to: ir.Value,
    taper: ir.Value,
    shared: ir.Value,
    cell: ir.Value,
    kept: ir.Value,
    weight: ir.Value,
) -> None:
    """Add ``weight · taper · (target − shared − kept · estimate)`` to a run of the total."""
    terms = (
        broadcast(builder, kept, RUN),
        load_run(builder, estimate, to),
        load_run(builder, shared, cell),
    )
    removed = builder.fsub(load_run(builder, target, to), call_llvm(builder, "fmuladd", *terms))
    window = load_run(builder, taper, cell)
    terms = (
        _within_patch(builder, removed, window),
        builder.fmul(window, broadcast(builder, weight, RUN)),
        load_run(builder, total, to),
    )
    builder.store(call_llvm(builder, "fmuladd", *terms), run_at(builder, total, to), align=4)


@kernel
def _moments(
    settings: Settings, image: np.ndarray, corners: np.ndarray, taper: np.ndarray, means: np.ndarray
) -> tuple[float, float]:
    """Set ``means`` to a group's mean patch. Return the variance of a pixel, and of a 2×2 mean."""
    (patch, width), pitch, fine, coarse = taper.shape, image.shape[1], 0.0, 0.0
    for z in range(settings.depth):
        for upper in range(0, patch, 2):
            lower = min(upper + 1, patch - 1)  # A lone last row is taken twice.
            for x in range(0, patch, RUN):
                start, cells = z * settings.plane_step + x, (upper * width + x, lower * width + x)
                shifts = start + upper * pitch, start + lower * pitch
                of_pixels, of_squares = _moments_of_runs(
                    image, corners, settings.group, shifts, taper, means[z], cells
                )
                fine += of_pixels if lower > upper else of_pixels / 2
                coarse += of_squares if lower > upper else 0
    return max(fine, 0) / settings.pixels, coarse / (16 * settings.depth * (patch // 2) ** 2)


@kernel
def _add_group(
    settings: Settings,
    buffers: Buffers,
    corners: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray],
    taper: np.ndarray,
    means: np.ndarray,
    detail: float,
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Update a group, as if its covariance had ``flat_rank`` equal eigenvalues."""
    (estimate, target), (total, weight_at_corner), (patch, width) = planes, sums, taper.shape
    kept = np.float32(detail / (detail + settings.flat_rank / settings.pixels))
    recentre = np.float32(0 if settings.target_is_estimate else settings.recentre)
    if recentre:
        _moments(settings, target, corners, taper, means[1])
    for z in range(settings.depth):
        shared, other = means[0, z], means[1 if recentre else 0, z]
        for j in range(len(shared)):
            shared[j] += recentre * (other[j] - shared[j]) - kept * shared[j]
    rank = splat(1.0 + kept * settings.flat_rank)
    store(buffers.weights, 0, WEIGHT, rough_power(rank, -settings.weight_power))
    of_group, pitch = load_lane(buffers.weights, 0, WEIGHT, 0), total.shape[1]
    for member in range(settings.keep):
        weight = of_group * load_lane(buffers.weights, member, RANK_WEIGHT, 0)
        weight_at_corner[np.uint64(corners[member])] += weight
        for z in range(settings.depth):
            corner, shared = corners[member] + z * settings.plane_step, means[0, z]
            for x in range(0, patch, RUN):
                for y in range(patch):
                    to, cell = corner + y * pitch + x, y * width + x
                    _add_removed_run(total, estimate, target, to, taper, shared, cell, kept, weight)


@entry_point
def settle_easy_groups(
    settings: Settings,
    buffers: Buffers,
    scratch: tuple[np.ndarray, np.ndarray],
    taper: np.ndarray,
    members: np.ndarray,
    count: int,
    planes: tuple[np.ndarray, np.ndarray],
    level: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
    hard: np.ndarray,
) -> int:
    """Do as `restore_groups` for the easy ones. Pack the others into ``hard``, and count those."""
    (corners, means), left = scratch, 0
    for number in range(count):
        group, lane, noise = members[number // LANES], number % LANES, np.float32(0)
        for member in range(settings.group):
            corners[member] = group[member, lane]
            noise += level[np.uint64(corners[member])] if level.size else np.float32(1)
        variance = max(float(noise) / settings.group, 1e-12) * settings.variance
        fine, coarse = _moments(settings, planes[0], corners, taper, means[0])
        detail, shading = fine / variance, _SHADING_COUNTS * coarse / variance
        if max(detail, shading) < settings.flat_below or detail > settings.clear_above:
            _add_group(settings, buffers, corners, planes, taper, means, detail, sums)
            continue
        # A batch's spare lanes repeat its first group.
        batch, place = hard[left // LANES], left % LANES
        for member in range(settings.group):
            for spare in range(place, place + 1 if place else LANES):
                batch[member, spare] = corners[member]
        left += 1
    return left
