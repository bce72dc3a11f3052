"""A float32 vector type for Numba, and matrices whose elements are such vectors.

LLVM lowers the vectors to AVX-512, AVX2, SSE or NEON, whichever Numba targets.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

from crfdask.kernels.compiler import kernel

_configured = getattr(numba.config, "CPU_FEATURES", None)
HAS_AVX512 = "+avx512f" in (get_host_cpu_features() if _configured is None else _configured)
LANES = 16 if HAS_AVX512 else 8
VECTOR_BYTES = 4 * LANES

FLOAT, INT32, INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
VECTOR, INT_VECTOR = ir.VectorType(FLOAT, LANES), ir.VectorType(INT32, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


vector_type = _VectorType()
Vector = Any
"""In a kernel, a float32 for each lane. Python has no such value."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


class Matrix(NamedTuple):
    """One matrix per lane, in memory that the caller owns. Steps are in bytes."""

    address: int
    row_step: int
    column_step: int


class Arena:
    """Allocates aligned, zeroed matrices and keeps them alive."""

    def __init__(self) -> None:
        self._buffers: list[np.ndarray] = []

    def array(self, rows: int, columns: int) -> np.ndarray:
        """Return a (rows, columns, LANES) array that starts on a cache line."""
        # An odd number of whole cache lines in a row spreads a column over all cache sets.
        lines = -(-columns * LANES // 16) | 1
        size = rows * (lines * 16 if columns > 1 else LANES)
        raw = np.zeros(size + 16, np.float32)
        self._buffers.append(raw)
        start = -raw.ctypes.data % 64 // 4
        return raw[start : start + size].reshape(rows, -1, LANES)

    def matrix(self, rows: int, columns: int) -> Matrix:
        """Return a matrix of at least this size."""
        return matrix_of(self.array(rows, columns))


def matrix_of(array: np.ndarray) -> Matrix:
    """Return a view of an array from an `Arena`."""
    return Matrix(array.ctypes.data, array.strides[0], array.strides[1])


def instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into an operation that kernels can call."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(typing_context: Any, *argument_types: Any) -> Any:
            packed = types.StarArgTuple.from_types([types.unliteral(t) for t in argument_types])

            def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                values = [
                    context.make_array(kind)(context, builder, value).data
                    if isinstance(kind, types.Array)
                    else context.cast(builder, value, kind, types.int64)
                    if isinstance(kind, types.Integer)
                    else value
                    for kind, value in zip(
                        packed, cgutils.unpack_tuple(builder, arguments[0]), strict=True
                    )
                ]
                value = emit(builder, *values)
                return context.get_dummy_value() if result is types.void else value

            return result(packed), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def element(
    builder: ir.IRBuilder, matrix: ir.Value, row: ir.Value, column: ir.Value, kind: ir.Type = VECTOR
) -> ir.Value:
    """Emit the address of a matrix element."""
    address, row_step, column_step = cgutils.unpack_tuple(builder, matrix, 3)
    offset = builder.add(builder.mul(row, row_step), builder.mul(column, column_step))
    start = builder.inttoptr(address, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())


def plus(builder: ir.IRBuilder, index: ir.Value, constant: int) -> ir.Value:
    """Emit ``index + constant``."""
    return builder.add(index, INT64(constant))


def call_llvm(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    """Emit a call of an element-wise LLVM intrinsic."""
    kind = operands[0].type
    suffix = f"v{kind.count}{'f32' if kind.element == FLOAT else 'i32'}"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
    """Emit a selection of elements from two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(order))(order))


def broadcast(builder: ir.IRBuilder, scalar: ir.Value, width: int = LANES) -> ir.Value:
    """Emit a vector with one value in every lane."""
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * width)


def _as_vector(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == VECTOR:
        return value
    if isinstance(value.type, ir.IntType):
        value = builder.sitofp(value, FLOAT)
    elif value.type != FLOAT:
        value = builder.fptrunc(value, FLOAT)
    return broadcast(builder, value)


def _elementwise(emit: Callable[..., Any]) -> Any:
    """Make a vector operation that also takes scalars."""
    return instruction(vector_type)(
        lambda builder, *values: emit(builder, *(_as_vector(builder, value) for value in values))
    )


splat = _elementwise(lambda builder, a: a)
fma = _elementwise(lambda builder, a, b, c: call_llvm(builder, "fmuladd", a, b, c))
sqrt = _elementwise(lambda builder, a: call_llvm(builder, "sqrt", a))
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_floor = _elementwise(lambda builder, a: call_llvm(builder, "floor", a))
_bits_as_number = _elementwise(
    lambda builder, a: builder.sitofp(builder.bitcast(a, INT_VECTOR), VECTOR)
)
_number_as_bits = _elementwise(
    lambda builder, a: builder.bitcast(builder.fptosi(a, INT_VECTOR), VECTOR)
)


def _define_operator(symbols: tuple[Any, ...], name: str) -> None:
    operation = _elementwise(lambda builder, a, b: getattr(builder, name)(a, b))

    def select(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda a, b: operation(a, b)) if vector_type in (a, b) else None

    for symbol in symbols:
        overload(symbol)(select)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


@instruction(vector_type)
def load(builder: ir.IRBuilder, matrix: ir.Value, row: ir.Value, column: ir.Value) -> ir.Value:
    """Read ``matrix[row, column]``."""
    return builder.load(element(builder, matrix, row, column), align=4)


@instruction(types.void)
def store(
    builder: ir.IRBuilder, matrix: ir.Value, row: ir.Value, column: ir.Value, value: ir.Value
) -> None:
    """Write ``matrix[row, column]``."""
    builder.store(_as_vector(builder, value), element(builder, matrix, row, column), align=4)


@instruction(types.float32)
def load_lane(
    builder: ir.IRBuilder, matrix: ir.Value, row: ir.Value, column: ir.Value, lane: ir.Value
) -> ir.Value:
    """Read one lane of ``matrix[row, column]``."""
    return builder.load(builder.gep(element(builder, matrix, row, column, FLOAT), [lane]))


@instruction(types.void)
def store_lane(
    builder: ir.IRBuilder,
    matrix: ir.Value,
    row: ir.Value,
    column: ir.Value,
    lane: ir.Value,
    value: ir.Value,
) -> None:
    """Write a float32 to one lane of ``matrix[row, column]``."""
    builder.store(value, builder.gep(element(builder, matrix, row, column, FLOAT), [lane]))


@instruction(types.boolean)
def any_below_one(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Tell whether some lane is less than 1."""
    below = builder.fcmp_ordered("<", vector, broadcast(builder, FLOAT(1)))
    return builder.icmp_unsigned(
        "!=", builder.bitcast(below, ir.IntType(LANES)), ir.IntType(LANES)(0)
    )


@kernel
def transposed(matrix: Matrix) -> Matrix:
    """Return a transposed view."""
    return Matrix(matrix.address, matrix.column_step, matrix.row_step)


@kernel
def rough_power(base: Vector, exponent: float) -> Vector:
    """Return ``base ** exponent`` for positive bases, to about 1 % per unit of the exponent."""
    # A float's bits are a piecewise linear log2; a parabola corrects each piece.
    log = _bits_as_number(base) * 2.0**-23 - 127.0
    part = log - _floor(log)
    log = maximum((log + 0.346607 * part * (1.0 - part)) * exponent, -80.0)
    part = log - _floor(log)
    return _number_as_bits((log + 127.0 - 0.33971 * part * (1.0 - part)) * 2.0**23)
