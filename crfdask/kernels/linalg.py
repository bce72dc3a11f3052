"""Small matrix products and Cholesky factors, one matrix per lane.

Row and column counts are multiples of ``BLOCK``; callers pad with zeros.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from crfdask.kernels.compiler import kernel
from crfdask.kernels.simd import (
    HAS_AVX512,
    INT64,
    VECTOR,
    Matrix,
    Vector,
    call_llvm,
    element,
    fma,
    instruction,
    load,
    maximum,
    plus,
    splat,
    sqrt,
    store,
)

BLOCK = 4
# Sums and operands must fit in the registers: 32 with AVX-512, 16 with AVX2.
_REGISTER_COLUMNS = 4 if HAS_AVX512 else 2

# Which part of a product is needed, or which triangle of its second factor is not zero.
FULL, LOWER_RESULT, LOWER_FACTOR, UPPER_FACTOR, UPPER_GRAM = map(np.int64, range(5))


def _block_product(subtract: bool) -> Any:
    def emit(
        builder: ir.IRBuilder,
        out: ir.Value,
        a: ir.Value,
        b: ir.Value,
        i: ir.Value,
        j: ir.Value,
        start: ir.Value,
        stop: ir.Value,
    ) -> None:
        rows = [plus(builder, i, row) for row in range(BLOCK)]
        for first in range(0, BLOCK, _REGISTER_COLUMNS):
            columns = [plus(builder, j, first + column) for column in range(_REGISTER_COLUMNS)]
            cells = [element(builder, out, row, column) for row in rows for column in columns]
            sums = [
                cgutils.alloca_once_value(builder, builder.load(cell) if subtract else VECTOR(None))
                for cell in cells
            ]
            with cgutils.for_range_slice(builder, start, stop, INT64(1)) as (t, _):
                right = [builder.load(element(builder, b, column, t)) for column in columns]
                totals = iter(sums)
                for row in rows:
                    left = builder.load(element(builder, a, row, t))
                    left = builder.fneg(left) if subtract else left
                    for factor, total in zip(right, totals, strict=False):
                        value = call_llvm(builder, "fmuladd", left, factor, builder.load(total))
                        builder.store(value, total)
            for cell, total in zip(cells, sums, strict=True):
                builder.store(builder.load(total), cell)

    return instruction(types.void)(emit)


_set_block = _block_product(subtract=False)
_reduce_block = _block_product(subtract=True)


@kernel
def padded(size: int) -> int:
    """Round up to whole blocks."""
    return (size + BLOCK - 1) // BLOCK * BLOCK


@kernel
def multiply(
    out: Matrix, a: Matrix, b: Matrix, rows: int, columns: int, depth: int, shape: int
) -> None:
    """Set ``out = a @ b.T``, skipping what ``shape`` says is zero or not needed."""
    for i in range(0, rows, BLOCK):
        for j in range(0, i + 1 if shape in (LOWER_RESULT, UPPER_GRAM) else columns, BLOCK):
            start = j if shape == UPPER_FACTOR else i if shape == UPPER_GRAM else 0
            stop = j + BLOCK if shape == LOWER_FACTOR else depth
            _set_block(out, a, b, i, j, start, stop)


@kernel
def subtract_product(
    out: Matrix, a: Matrix, b: Matrix, rows: int, columns: int, depth: int
) -> None:
    """Subtract ``a @ b.T`` from ``out``."""
    for j in range(0, columns, BLOCK):
        for i in range(0, rows, BLOCK):
            _reduce_block(out, a, b, i, j, 0, depth)


@kernel
def _solve_panel(rows: Matrix, start: int, stop: int, factor: Matrix, j: int) -> None:
    """Divide four columns of some rows by the diagonal block of the factor at ``j``."""
    d0, d1 = load(factor, j, j), load(factor, j + 1, j + 1)
    d2, d3 = load(factor, j + 2, j + 2), load(factor, j + 3, j + 3)
    l10, l20, l30 = load(factor, j + 1, j), load(factor, j + 2, j), load(factor, j + 3, j)
    l21, l31 = load(factor, j + 2, j + 1), load(factor, j + 3, j + 1)
    l32 = load(factor, j + 3, j + 2)
    for i in range(start, stop):
        x0 = load(rows, i, j) * d0
        x1 = (load(rows, i, j + 1) - x0 * l10) * d1
        x2 = (load(rows, i, j + 2) - fma(x1, l21, x0 * l20)) * d2
        x3 = (load(rows, i, j + 3) - fma(x2, l32, fma(x1, l31, x0 * l30))) * d3
        store(rows, i, j, x0)
        store(rows, i, j + 1, x1)
        store(rows, i, j + 2, x2)
        store(rows, i, j + 3, x3)


@kernel
def cholesky(matrix: Matrix, size: int, least_pivot: Vector) -> None:
    """Replace the lower triangle by its factor L, with reciprocals on the diagonal."""
    for j in range(0, size, BLOCK):
        for i in range(j, size, BLOCK):
            _reduce_block(matrix, matrix, matrix, i, j, 0, j)
        for column in range(j, j + BLOCK):
            scale = 1.0 / sqrt(maximum(load(matrix, column, column), least_pivot))
            store(matrix, column, column, scale)
            for i in range(column + 1, j + BLOCK):
                value = load(matrix, i, column) * scale
                store(matrix, i, column, value)
                for t in range(column + 1, i + 1):
                    store(matrix, i, t, load(matrix, i, t) - value * load(matrix, t, column))
        _solve_panel(matrix, j + BLOCK, size, matrix, j)


@kernel
def invert_factor(out: Matrix, factor: Matrix, size: int) -> None:
    """Set the upper triangle of ``out`` to U = L⁻ᵀ, so that the matrix's inverse is UUᵀ."""
    for j in range(0, size, BLOCK):
        for i in range(j + BLOCK):
            for column in range(j, j + BLOCK):
                store(out, i, column, 0.0)
        for i in range(j, j + BLOCK):
            store(out, i, i, 1.0)
        for i in range(0, j, BLOCK):
            _reduce_block(out, out, factor, i, j, i, j)
        _solve_panel(out, np.int64(0), j + BLOCK, factor, j)


@kernel
def solve_row(factor: Matrix, size: int, values: Matrix, row: int) -> None:
    """Replace one row of ``values`` by its product with (LLᵀ)⁻¹."""
    for j in range(size):
        x = load(values, row, j) * load(factor, j, j)
        store(values, row, j, x)
        for i in range(j + 1, size):
            store(values, row, i, load(values, row, i) - x * load(factor, i, j))
    for j in range(size - 1, -1, -1):
        x = load(values, row, j) * load(factor, j, j)
        store(values, row, j, x)
        for i in range(j):
            store(values, row, i, load(values, row, i) - x * load(factor, j, i))


@kernel
def dot_rows(a: Matrix, b: Matrix, row: int, start: int, stop: int) -> Vector:
    """Return the dot product of one row of ``a`` and of ``b``, over whole blocks."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for j in range(start, stop, BLOCK):
        s0 = fma(load(a, row, j), load(b, row, j), s0)
        s1 = fma(load(a, row, j + 1), load(b, row, j + 1), s1)
        s2 = fma(load(a, row, j + 2), load(b, row, j + 2), s2)
        s3 = fma(load(a, row, j + 3), load(b, row, j + 3), s3)
    return (s0 + s1) + (s2 + s3)
