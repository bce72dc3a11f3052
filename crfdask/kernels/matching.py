"""Find each reference patch's nearest neighbours, without a branch on the data.

A candidate's key is its squared distance, with the low bits replaced by its rank in the search
window. Keys are unique, so ties break the same way in every tile, and sorting networks can keep
the smallest ones. A patch that holds a NaN has a key above every finite one.
"""

import functools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from crfdask.kernels.compiler import entry_point, kernel
from crfdask.kernels.patches import RUN, gather_box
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


def _keys_with_step(step: int) -> Any:
    """Make the instruction that compares every `step`-th row and column of the patches."""

    def emit(
        builder: ir.IRBuilder,
        area: ir.Value,
        own_patch: ir.Value,
        shape: ir.Value,
        y: ir.Value,
        x: ir.Value,
        ranks: ir.Value,
        keys: ir.Value,
        at: ir.Value,
    ) -> None:
        """Write the keys of the eight candidates from (y, x) rightwards to ``keys[at:]``."""
        sums = [cgutils.alloca_once_value(builder, VECTOR(None)) for _ in range(RUN)]
        patch, depth, side = cgutils.unpack_tuple(builder, shape, 3)

        def compare(row: tuple[ir.Value, ir.Value], first: ir.Value, count: int) -> None:
            for column in range(0, count * step, step):
                pixel = builder.load(builder.gep(row[0], [plus(builder, first, column)]))
                for i, total in enumerate(sums):
                    other = builder.load(builder.gep(row[1], [plus(builder, first, column + i)]))
                    gap = builder.fsub(pixel, other)
                    builder.store(
                        call_llvm(builder, "fmuladd", gap, gap, builder.load(total)), total
                    )

        # Two columns at a time share most of their loads.
        paired = builder.and_(plus(builder, patch, step - 1), INT64(-2 * step))
        with (
            cgutils.for_range(builder, depth) as planes,
            cgutils.for_range_slice(builder, INT64(0), patch, INT64(step)) as (down, _),
        ):
            own_row = builder.add(builder.mul(planes.index, patch), down)
            other_row = builder.add(builder.mul(planes.index, side), builder.add(y, down))
            row = (
                element(builder, own_patch, own_row, INT64(0)),
                element(builder, area, other_row, x),
            )
            with cgutils.for_range_slice(builder, INT64(0), paired, INT64(2 * step)) as (first, _):
                compare(row, first, 2)
            with builder.if_then(builder.icmp_signed("<", paired, patch)):
                compare(row, paired, 1)
        for i, total in enumerate(sums):
            bits = builder.bitcast(builder.load(total), INT_VECTOR)
            bits = builder.and_(bits, broadcast(builder, INT32(0x7FFFFFFF & ~_RANK_MASK)))
            rank = broadcast(builder, builder.load(builder.gep(ranks, [plus(builder, x, i)])))
            builder.store(builder.or_(bits, rank), _key(builder, keys, at, i), align=4)

    return instruction(types.void)(emit)


_run_of_keys, _run_of_sparse_keys = _keys_with_step(1), _keys_with_step(2)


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


@instruction(types.void)
def _keep_least(builder: ir.IRBuilder, fresh: ir.Value, least: ir.Value) -> None:
    """Lower one key for each lane to the least of sixteen."""
    place = _key(builder, least, INT64(0), 0)
    keys = [builder.load(place, align=4), *_load_block(builder, fresh, INT64(0))]
    builder.store(functools.reduce(partial(call_llvm, builder, "smin"), keys), place, align=4)


class Search(NamedTuple):
    """The geometry of a search, and its scratch memory."""

    patch: int
    depth: int
    plane_step: int
    is_sparse: bool
    ranks: np.ndarray  # (plane, y, x), for the planes in the order in which they are searched
    offsets: np.ndarray  # The row, the column and the turn of each rank
    area: Matrix
    own: Matrix
    fresh: np.ndarray
    best: np.ndarray
    nearest: np.ndarray  # The least key in the plane being searched
    moved: np.ndarray  # (plane, 2, lane): the rows and columns by which each window is moved
    centres: np.ndarray  # (plane, lane)


@kernel
def _search_plane(guide: np.ndarray, search: Search, turn: int, follows: bool) -> None:
    patch, ranks, fresh, best = search.patch, search.ranks[turn], search.fresh, search.best
    window = ranks.shape[0]
    side = window + patch - 1
    box, shift = (side, search.depth, search.plane_step), -(window // 2) * (guide.shape[1] + 1)
    gather_box(guide, search.centres[turn], shift, box, search.area, np.int64(0))
    area = Matrix(search.area.address, side * VECTOR_BYTES, VECTOR_BYTES)
    own = Matrix(search.own.address, patch * VECTOR_BYTES, VECTOR_BYTES)
    shape, nearest = (patch, search.depth, side), search.nearest
    for lane in range(LANES):
        nearest[lane] = 0x7FFFFFFF
    for y in range(0, window, 2):
        for x in range(0, window, RUN):
            for row in range(2):
                down, at = y + row, row * RUN
                if search.is_sparse:
                    _run_of_sparse_keys(area, own, shape, down, x, ranks[down], fresh, at)
                else:
                    _run_of_keys(area, own, shape, down, x, ranks[down], fresh, at)
            if follows:
                _keep_least(fresh, nearest)
            _insert_block(fresh, best, best.shape[0] // _BLOCK)


@entry_point
def _match_batches(
    guide: np.ndarray,
    references: np.ndarray,
    search: Search,
    planes: np.ndarray,
    members: np.ndarray,
) -> None:
    """Search the planes at these distances: 0, then outwards on one side, then on the other."""
    window, pitch = search.ranks.shape[1], guide.shape[1]
    best, moved, centres, offsets = search.best, search.moved, search.centres, search.offsets
    for batch in range(references.shape[0]):
        corners, box = references[batch], (search.patch, search.depth, search.plane_step)
        gather_box(guide, corners, np.int64(0), box, search.own, np.int64(0))
        for slot in range(best.shape[0]):
            for lane in range(LANES):
                best[slot, lane] = 0x7FFFFFFF
        for turn in range(len(planes)):
            for lane in range(LANES):
                # Follow motion: centre the window on the best match in the plane before.
                key = search.nearest[lane]
                for axis in range(2):
                    move = 0
                    if abs(planes[turn]) > 1 and key < _INFINITY_BITS:
                        move = moved[turn - 1, axis, lane] + offsets[axis, key & _RANK_MASK]
                    moved[turn, axis, lane] = min(max(move, -window // 2), window // 2)
                across = moved[turn, 0, lane] * pitch + moved[turn, 1, lane]
                centres[turn, lane] = corners[lane] + planes[turn] * search.plane_step + across
            _search_plane(guide, search, turn, planes[turn] != 0)
        for member in range(members.shape[1]):
            for lane in range(LANES):
                key = best[member, lane]
                # Where usable candidates run out, the reference stands in for them.
                rank = np.uint64(key & _RANK_MASK if key < _INFINITY_BITS else 0)
                centre = centres[np.uint64(offsets[2, rank]), lane]
                members[batch, member, lane] = centre + offsets[0, rank] * pitch + offsets[1, rank]


@functools.cache
def window_offsets(window: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column offsets in a search window, nearest first."""
    rows, columns = np.mgrid[:window, :window].reshape(2, -1) - window // 2
    order = np.argsort(rows**2 + columns**2, kind="stable")
    return rows[order], columns[order]


class Matcher:
    """Block matching with buffers of its own, in a reference's plane and `reach` on each side.

    ``window`` is a multiple of 8, and all the windows have at most 4096 places.
    """

    def __init__(
        self,
        patch: int,
        group: int,
        window: int,
        depth: int = 1,
        reach: int = 0,
        step: int = 0,
        sparse: bool = False,
    ) -> None:
        self._group, self._reach, turns = group, reach, 2 * reach + 1
        rows, columns = window_offsets(window)
        ranks = np.empty((turns, window, window), np.int32)
        places = np.arange(ranks.size).reshape(turns, -1)
        ranks[:, rows + window // 2, columns + window // 2] = places
        offsets = [np.tile(rows, turns), np.tile(columns, turns), places.ravel() // window**2]
        self._arena = arena = Arena()
        keys = (arena.array(n, 1)[:, 0].view(np.int32) for n in (_BLOCK, group + -group % _BLOCK))
        area, own = (arena.matrix(1, depth * side**2 + RUN) for side in (window + patch, patch))
        lanes = (np.zeros((*shape, LANES), np.int32) for shape in ((), (turns, 2), (turns,)))
        tables = ranks, np.array(offsets, np.int32)
        self._search = Search(patch, depth, step, sparse, *tables, area, own, *keys, *lanes)

    def __call__(
        self, guide: np.ndarray, references: np.ndarray, before: int = 0, after: int = 0
    ) -> np.ndarray:
        """Return the groups of ``references`` as (batch, member, lane), nearest member first.

        Patches can start in so many planes `before` theirs, and `after`.
        """
        spare = np.full(-len(references) % LANES, references[-1])
        batches = np.concatenate([references, spare]).reshape(-1, LANES)
        members = np.empty((len(batches), self._group, LANES), np.int32)
        planes = np.r_[0 : min(after, self._reach) + 1, -np.arange(min(before, self._reach)) - 1]
        _match_batches(guide, batches, self._search, planes.astype(np.int64), members)
        return members
