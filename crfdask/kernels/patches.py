"""Move patches between an image and the lanes of a matrix.

A patch is named by the flat index of its first pixel. Rows move in runs of eight pixels, so
images and matrices need seven spare elements after the last one in use.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from crfdask.kernels.compiler import kernel
from crfdask.kernels.fit import SHARE, Settings
from crfdask.kernels.simd import (
    FLOAT,
    INT64,
    LANES,
    Matrix,
    broadcast,
    call_llvm,
    element,
    instruction,
    load_lane,
    plus,
    shuffle,
)

RUN = 8
_ROWS = 4
RUN_VECTOR = ir.VectorType(FLOAT, RUN)


def run_at(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(array, [index]), RUN_VECTOR.as_pointer())


def load_run(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> ir.Value:
    """Emit a load of the eight pixels from a flat index on."""
    return builder.load(run_at(builder, array, index), align=4)


def _transpose_runs(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    """Emit the transpose of each 8x8 block that eight vectors hold side by side."""

    def mix(first: ir.Value, second: ir.Value, pattern: list[int]) -> ir.Value:
        order = [
            start + index % RUN + LANES * (index // RUN)
            for start in range(0, LANES, RUN)
            for index in pattern
        ]
        return shuffle(builder, first, second, order)

    singles = ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
    pairs = ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    halves = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
    rows = [mix(rows[i], rows[i + 1], pattern) for i in (0, 2, 4, 6) for pattern in singles]
    rows = [mix(rows[i], rows[i + 2], pattern) for i in (0, 1, 4, 5) for pattern in pairs]
    return [mix(rows[i], rows[i + 4], pattern) for pattern in halves for i in range(4)]


@instruction(types.void)
def _run_to_lanes(
    builder: ir.IRBuilder,
    image: ir.Value,
    corners: ir.Value,
    shift: ir.Value,
    out: ir.Value,
    row: ir.Value,
    column: ir.Value,
) -> None:
    shifted = builder.gep(image, [shift])
    runs = []
    for lane in range(LANES):
        corner = builder.sext(builder.load(builder.gep(corners, [INT64(lane)])), INT64)
        runs.append(load_run(builder, shifted, corner))
    if LANES > RUN:
        runs = [shuffle(builder, runs[i], runs[i + RUN], list(range(LANES))) for i in range(RUN)]
    for i, vector in enumerate(_transpose_runs(builder, runs)):
        builder.store(vector, element(builder, out, row, plus(builder, column, i)), align=4)


@instruction(types.void)
def _lanes_to_run(
    builder: ir.IRBuilder,
    matrix: ir.Value,
    row: ir.Value,
    column: ir.Value,
    out: ir.Value,
    start: ir.Value,
    lane_step: ir.Value,
) -> None:
    vectors = [
        builder.load(element(builder, matrix, row, plus(builder, column, i)), align=4)
        for i in range(RUN)
    ]
    for i, vector in enumerate(_transpose_runs(builder, vectors)):
        for first in range(0, LANES, RUN):
            run = shuffle(builder, vector, vector, list(range(first, first + RUN)))
            index = builder.add(start, builder.mul(lane_step, INT64(first + i)))
            builder.store(run, run_at(builder, out, index), align=4)


@instruction(types.void)
def _add_run(
    builder: ir.IRBuilder,
    out: ir.Value,
    to: ir.Value,
    source: ir.Value,
    start: ir.Value,
    taper: ir.Value,
    at: ir.Value,
    weight: ir.Value,
) -> None:
    values = load_run(builder, source, start)
    weights = load_run(builder, taper, at)
    weights = builder.fmul(weights, broadcast(builder, weight, RUN))
    pointer = run_at(builder, out, to)
    total = call_llvm(builder, "fmuladd", values, weights, builder.load(pointer, align=4))
    builder.store(total, pointer, align=4)


@instruction(types.void)
def _mean_of_runs(
    builder: ir.IRBuilder,
    image: ir.Value,
    members: ir.Value,
    count: ir.Value,
    shares: ir.Value,
    lane: ir.Value,
    shifts: ir.Value,
    out: ir.Value,
    row: ir.Value,
    columns: ir.Value,
) -> None:
    """Write the weighted means, over one lane's group, of the runs at some shifts."""

    def runs(member: ir.Value) -> list[ir.Value]:
        at = builder.gep(members, [builder.add(builder.mul(member, INT64(LANES)), lane)])
        corner = builder.gep(image, [builder.sext(builder.load(at), INT64)])
        places = cgutils.unpack_tuple(builder, shifts, _ROWS)
        return [load_run(builder, corner, place) for place in places]

    # Summing differences from the first patch keeps a flat group exactly flat.
    firsts = runs(INT64(0))
    sums = [cgutils.alloca_once_value(builder, RUN_VECTOR(None)) for _ in firsts]
    with cgutils.for_range(builder, count, start=INT64(1)) as loop:
        share = builder.load(element(builder, shares, loop.index, INT64(SHARE), FLOAT))
        for total, run, first in zip(sums, runs(loop.index), firsts, strict=True):
            terms = builder.fsub(run, first), broadcast(builder, share, RUN), builder.load(total)
            builder.store(call_llvm(builder, "fmuladd", *terms), total)
    starts = cgutils.unpack_tuple(builder, columns, _ROWS)
    for total, first, start in zip(sums, firsts, starts, strict=True):
        mean = builder.fadd(builder.load(total), first)
        for i in range(RUN):
            cell = element(builder, out, row, plus(builder, start, i), FLOAT)
            builder.store(builder.extract_element(mean, INT64(i)), builder.gep(cell, [lane]))


@kernel
def gather_mean(
    image: np.ndarray,
    members: np.ndarray,
    settings: Settings,
    shares: Matrix,
    out: Matrix,
    row: int,
) -> None:
    """Put the weighted mean of each lane's patches in a row of ``out``, without copying them."""
    pitch, patch, last = image.shape[1], settings.patch, settings.patch - 1
    for lane in range(LANES):
        for z in range(settings.depth):
            for y in range(0, patch, _ROWS):
                a, b, c = min(y + 1, last), min(y + 2, last), min(y + 3, last)
                # Right to left, so that what a run spills into the next row is overwritten.
                for x in range(last // RUN * RUN, -1, -RUN):
                    at, to = z * settings.plane_step + x, z * patch * patch + x
                    shifts = at + y * pitch, at + a * pitch, at + b * pitch, at + c * pitch
                    cells = to + y * patch, to + a * patch, to + b * patch, to + c * patch
                    _mean_of_runs(
                        image, members, settings.group, shares, lane, shifts, out, row, cells
                    )


@kernel
def gather_box(
    image: np.ndarray,
    corners: np.ndarray,
    shift: int,
    box: tuple[int, int, int],
    out: Matrix,
    row: int,
) -> None:
    """Copy each lane's box, which starts at ``corners[lane] + shift``, to a row of ``out``.

    ``box`` is the side of its squares, their number, and the step from one to the next.
    """
    pitch, (side, depth, step) = image.shape[1], box
    for z in range(depth):
        for y in range(side):
            for x in range(0, side, RUN):
                start = shift + z * step + y * pitch + x
                _run_to_lanes(image, corners, start, out, row, (z * side + y) * side + x)


@kernel
def gather_group(
    image: np.ndarray, members: np.ndarray, count: int, settings: Settings, out: Matrix
) -> None:
    """Copy the first ``count`` patches of each lane's group to the rows of ``out``."""
    box = settings.patch, settings.depth, settings.plane_step
    for member in range(count):
        gather_box(image, members[member], np.int64(0), box, out, member)


@kernel
def scatter_group(
    patches: Matrix,
    weights: Matrix,
    members: np.ndarray,
    settings: Settings,
    lanes: int,
    taper: np.ndarray,
    staging: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add weighted patches to the sums, one group after another.

    A fixed order of additions, whatever the batch, keeps the sums reproducible.
    """
    total, weight_at_corner = sums
    patch, taper_pitch = taper.shape
    pitch, count = total.shape[1], settings.keep
    lane_step, member_step = staging.shape[1] * staging.shape[2], staging.shape[2]
    for member in range(count):
        for pixel in range(0, settings.pixels, RUN):
            _lanes_to_run(patches, member, pixel, staging, member * member_step + pixel, lane_step)
    for lane in range(lanes):
        # In a loop of their own, these scattered additions wait for memory all at once.
        for member in range(count):
            weight_at_corner[np.uint64(members[member, lane])] += load_lane(
                weights, member, 0, lane
            )
    for lane in range(lanes):
        for member in range(count):
            weight = load_lane(weights, member, 0, lane)
            for z in range(settings.depth):
                corner = members[member, lane] + z * settings.plane_step
                start = lane * lane_step + member * member_step + z * patch * patch
                for x in range(0, patch, RUN):
                    for y in range(patch):
                        to, at = corner + y * pitch + x, y * taper_pitch + x
                        _add_run(total, to, staging, start + y * patch + x, taper, at, weight)
