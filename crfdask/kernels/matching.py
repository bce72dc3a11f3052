"""Find each reference patch's nearest neighbours, without a branch on the data.

A candidate's key is its squared distance, with the low bits replaced by its rank in the search
window. Keys are unique, so ties break the same way in every tile, and sorting networks can keep
the smallest ones. A patch that holds a NaN has a key above every finite one.
"""

import functools

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from crfdask.kernels.compiler import entry_point
from crfdask.kernels.patches import RUN, gather_square
from crfdask.kernels.simd import (
    INT32,
    INT64,
    INT_VECTOR,
    LANES,
    VECTOR,
    VECTOR_BYTES,
    Arena,
    Matrix,
    broadcast,
    call_llvm,
    element,
    instruction,
    plus,
)

RANK_BITS = 12
_RANK_MASK = (1 << RANK_BITS) - 1
_INFINITY_BITS = 0x7F800000
_BLOCK = 16


@instruction(types.void)
def _run_of_keys(
    builder: ir.IRBuilder,
    area: ir.Value,
    patch: ir.Value,
    centre: ir.Value,
    y: ir.Value,
    x: ir.Value,
    ranks: ir.Value,
    keys: ir.Value,
    at: ir.Value,
) -> None:
    """Write the keys of the eight candidates from (y, x) rightwards to ``keys[at:]``."""
    sums = [cgutils.alloca_once_value(builder, VECTOR(None)) for _ in range(RUN)]
    with cgutils.for_range(builder, patch) as rows:
        own = element(builder, area, builder.add(centre, rows.index), centre)
        other = element(builder, area, builder.add(y, rows.index), x)

        def compare(first: ir.Value, count: int) -> None:
            for column in range(count):
                pixel = builder.load(builder.gep(own, [plus(builder, first, column)]))
                for i, total in enumerate(sums):
                    candidate = builder.load(builder.gep(other, [plus(builder, first, column + i)]))
                    gap = builder.fsub(pixel, candidate)
                    builder.store(
                        call_llvm(builder, "fmuladd", gap, gap, builder.load(total)), total
                    )

        # Two columns at a time share seven of their eight loads.
        even = builder.and_(patch, INT64(-2))
        with cgutils.for_range_slice(builder, INT64(0), even, INT64(2)) as (column, _):
            compare(column, 2)
        with builder.if_then(builder.icmp_signed("!=", even, patch)):
            compare(even, 1)
    for i, total in enumerate(sums):
        bits = builder.bitcast(builder.load(total), INT_VECTOR)
        bits = builder.and_(bits, broadcast(builder, INT32(0x7FFFFFFF & ~_RANK_MASK)))
        rank = broadcast(builder, builder.load(builder.gep(ranks, [plus(builder, x, i)])))
        builder.store(builder.or_(bits, rank), _key(builder, keys, at, i), align=4)


def _key(builder: ir.IRBuilder, keys: ir.Value, start: ir.Value, index: int) -> ir.Value:
    vectors = builder.bitcast(keys, INT_VECTOR.as_pointer())
    return builder.gep(vectors, [plus(builder, start, index)])


def _load_block(builder: ir.IRBuilder, keys: ir.Value, start: ir.Value) -> list[ir.Value]:
    return [builder.load(_key(builder, keys, start, i), align=4) for i in range(_BLOCK)]


def _store_block(
    builder: ir.IRBuilder, block: list[ir.Value], keys: ir.Value, start: ir.Value
) -> None:
    for i, vector in enumerate(block):
        builder.store(vector, _key(builder, keys, start, i), align=4)


def _order(
    builder: ir.IRBuilder, block: list[ir.Value], pairs: list[tuple[int, int]]
) -> list[ir.Value]:
    for i, j in pairs:
        block[i], block[j] = (call_llvm(builder, op, block[i], block[j]) for op in ("smin", "smax"))
    return block


def _merge_pairs(start: int, size: int, step: int) -> list[tuple[int, int]]:
    if 2 * step >= size:
        return [(start, start + step)]
    halves = _merge_pairs(start, size, 2 * step) + _merge_pairs(start + step, size, 2 * step)
    return halves + [(i, i + step) for i in range(start + step, start + size - step, 2 * step)]


def _sort_pairs(start: int, size: int) -> list[tuple[int, int]]:
    """List the comparisons of Batcher's odd-even merge sort."""
    if size == 1:
        return []
    half = size // 2
    return _sort_pairs(start, half) + _sort_pairs(start + half, half) + _merge_pairs(start, size, 1)


_BITONIC_PAIRS = [(i, i + gap) for gap in (8, 4, 2, 1) for i in range(_BLOCK) if not i & gap]


@instruction(types.void)
def _insert_block(builder: ir.IRBuilder, fresh: ir.Value, best: ir.Value, blocks: ir.Value) -> None:
    """Merge sixteen keys into the sorted blocks of ``best``, dropping the sixteen largest."""

    def pick(operation: str, carried: list[ir.Value], held: list[ir.Value]) -> list[ir.Value]:
        chosen = [
            call_llvm(builder, operation, a, b) for a, b in zip(carried, held[::-1], strict=True)
        ]
        return _order(builder, chosen, _BITONIC_PAIRS)

    last = builder.mul(plus(builder, blocks, -1), INT64(_BLOCK))
    carried = _order(builder, _load_block(builder, fresh, INT64(0)), _sort_pairs(0, _BLOCK))
    _store_block(builder, pick("smin", carried, _load_block(builder, best, last)), best, last)
    with cgutils.for_range(builder, plus(builder, blocks, -1)) as loop:
        upper = builder.sub(last, builder.mul(loop.index, INT64(_BLOCK)))
        lower = plus(builder, upper, -_BLOCK)
        carried, held = _load_block(builder, best, upper), _load_block(builder, best, lower)
        _store_block(builder, pick("smax", carried, held), best, upper)
        _store_block(builder, pick("smin", carried, held), best, lower)


@entry_point
def _match_batches(
    guide: np.ndarray,
    references: np.ndarray,
    patch: int,
    ranks: np.ndarray,
    shifts: np.ndarray,
    area: Matrix,
    fresh: np.ndarray,
    best: np.ndarray,
    members: np.ndarray,
) -> None:
    window = ranks.shape[0]
    centre, side = window // 2, window + patch - 1
    square = Matrix(area.address, side * VECTOR_BYTES, VECTOR_BYTES)
    for batch in range(references.shape[0]):
        corners = references[batch]
        gather_square(guide, corners, -centre * (guide.shape[1] + 1), side, area, np.int64(0))
        for slot in range(best.shape[0]):
            for lane in range(LANES):
                best[slot, lane] = 0x7FFFFFFF
        for y in range(0, window, 2):
            for x in range(0, window, RUN):
                for row in range(2):
                    _run_of_keys(
                        square, patch, centre, y + row, x, ranks[y + row], fresh, row * RUN
                    )
                _insert_block(fresh, best, best.shape[0] // _BLOCK)
        for member in range(members.shape[1]):
            for lane in range(LANES):
                key = best[member, lane]
                # Where usable candidates run out, the reference stands in for them.
                rank = key & _RANK_MASK if key < _INFINITY_BITS else 0
                members[batch, member, lane] = corners[lane] + shifts[np.uint64(rank)]


@functools.cache
def window_offsets(window: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column offsets in a search window, nearest first."""
    rows, columns = np.mgrid[:window, :window].reshape(2, -1) - window // 2
    order = np.argsort(rows**2 + columns**2, kind="stable")
    return rows[order], columns[order]


class Matcher:
    """Block matching with buffers of its own. ``window`` is a multiple of 8, at most 64."""

    def __init__(self, patch: int, group: int, window: int, pitch: int) -> None:
        self._patch, self._group = patch, group
        rows, columns = window_offsets(window)
        self._shifts = (rows * pitch + columns).astype(np.int32)
        self._ranks = np.empty((window, window), np.int32)
        self._ranks[rows + window // 2, columns + window // 2] = np.arange(window * window)
        self._arena = Arena()
        self._area = self._arena.matrix(1, (window + patch) ** 2 + RUN)
        self._fresh = self._arena.array(_BLOCK, 1)[:, 0].view(np.int32)
        self._best = self._arena.array(group + -group % _BLOCK, 1)[:, 0].view(np.int32)

    def __call__(self, guide: np.ndarray, references: np.ndarray) -> np.ndarray:
        """Return the groups of ``references`` as (batch, member, lane), nearest member first."""
        spare = np.full(-len(references) % LANES, references[-1])
        batches = np.concatenate([references, spare]).reshape(-1, LANES)
        members = np.empty((len(batches), self._group, LANES), np.int32)
        tables = (self._ranks, self._shifts, self._area, self._fresh, self._best)
        _match_batches(guide, batches, self._patch, *tables, members)
        return members
