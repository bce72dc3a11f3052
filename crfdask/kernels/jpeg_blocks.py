"""The cosines of JPEG's blocks, taken a row of blocks at a time so that it stays in the cache."""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from crfdask.kernels.compiler import entry_point, kernel
from crfdask.kernels.patches import RUN, RUN_VECTOR, run_at
from crfdask.kernels.simd import INT64, broadcast, call_llvm, instruction, plus


class Transform(NamedTuple):
    """Turns each block into ``down @ block @ across``. All sides are multiples of eight."""

    down: np.ndarray
    across: np.ndarray


class Holding(NamedTuple):
    """How one component of some planes is kept near the data, and scratch for a row of blocks."""

    box: tuple[int, int, int, int]  # The top, left, height and width of the pixels that count.
    before: tuple[int, int]  # How many rows and columns of the first block lie outside them.
    of_planes: np.ndarray
    to_planes: np.ndarray
    there: Transform
    back: Transform
    per_limit: np.ndarray  # For each coefficient of a row of blocks.
    slope: np.float32
    pixels: np.ndarray
    cosines: np.ndarray
    line: np.ndarray


@instruction(types.void)
def _product_run(
    builder: ir.IRBuilder,
    out: ir.Value,
    to: ir.Value,
    values: ir.Value,
    start: ir.Value,
    matrix: ir.Value,
    shape: ir.Value,
    column: ir.Value,
) -> None:
    """Write eight columns of ``values[start:] @ matrix`` to ``out[to:]``."""
    rows, pitch = cgutils.unpack_tuple(builder, shape, 2)
    total = cgutils.alloca_once_value(builder, RUN_VECTOR(None))
    with cgutils.for_range_slice(builder, INT64(0), rows, INT64(RUN)) as (first, _):
        for row in (plus(builder, first, i) for i in range(RUN)):
            value = builder.load(builder.gep(values, [builder.add(start, row)]))
            at = run_at(builder, matrix, builder.add(builder.mul(row, pitch), column))
            terms = broadcast(builder, value, RUN), builder.load(at, align=4), builder.load(total)
            builder.store(call_llvm(builder, "fmuladd", *terms), total)
    builder.store(builder.load(total), run_at(builder, out, to), align=4)


@kernel
def _transform_row(out: np.ndarray, blocks: np.ndarray, how: Transform, line: np.ndarray) -> None:
    (side, new_side), width = how.across.shape, blocks.shape[1]
    for i in range(len(out)):
        for x in range(width):
            line[x] = 0
        for j in range(0, len(blocks), 4):
            a, b, c, d = how.down[i, j], how.down[i, j + 1], how.down[i, j + 2], how.down[i, j + 3]
            p, q, r, s = blocks[j], blocks[j + 1], blocks[j + 2], blocks[j + 3]
            for x in range(width):
                line[x] += (a * p[x] + b * q[x]) + (c * r[x] + d * s[x])
        row = out[i]
        for column in range(0, new_side, RUN):
            for block in range(width // side):
                to = block * new_side + column
                _product_run(row, to, line, block * side, how.across, how.across.shape, column)


@entry_point
def transform_plane(out: np.ndarray, plane: np.ndarray, how: Transform, line: np.ndarray) -> None:
    """Transform a plane of whole blocks. Both arrays are (row of blocks, row, column)."""
    for number in range(len(plane)):
        _transform_row(out[number], plane[number], how, line)


@kernel
def _read_change(
    row: np.ndarray, estimate: np.ndarray, data: np.ndarray, y: int, how: Holding
) -> None:
    """Set a row of the component's change, with 0 for NaN, padded as a coder pads it."""
    (_, left, _, width), first = how.box, how.before[1]
    own = row[first:]
    for x in range(width):
        own[x] = 0
    for plane in range(len(estimate)):
        share, new, old = how.of_planes[plane], estimate[plane, y, left:], data[plane, y, left:]
        for x in range(width if share else 0):
            change = new[x] - old[x]
            own[x] += np.float32(0) if np.isnan(change) else share * change
    for x in range(first):
        row[x] = own[0]
    for x in range(width, len(own)):
        own[x] = own[width - 1]


@entry_point
def hold_blocks(estimate: np.ndarray, data: np.ndarray, how: Holding) -> None:
    """Squeeze each coefficient of ``estimate − data`` softly within its limit, in place."""
    (top, left, height, width), pixels, one = how.box, how.pixels, np.float32(1)
    for start in range(-how.before[0], height, len(pixels)):
        for y in range(len(pixels)):
            _read_change(pixels[y], estimate, data, top + min(max(start + y, 0), height - 1), how)
        _transform_row(how.cosines, pixels, how.there, how.line)
        for y in range(len(how.cosines)):
            moved, per_limit = how.cosines[y], how.per_limit[y]
            for x in range(len(moved)):
                reach = moved[x] * how.slope * per_limit[x]
                moved[x] *= how.slope / np.sqrt(one + reach * reach) - one
        _transform_row(pixels, how.cosines, how.back, how.line)
        for y in range(max(start, 0), min(start + len(pixels), height)):
            step = pixels[y - start, how.before[1] :]
            for plane in range(len(estimate)):
                share, row = how.to_planes[plane], estimate[plane, top + y, left:]
                for x in range(width if share else 0):
                    row[x] += share * step[x]
