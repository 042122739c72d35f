"""Choose, from the pattern alone, the cheapest way to form each stack's share of the Schur matrix."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsdp._backend.indexing import indices, pairs_within, rank_within
from jaxsdp._cones import Cone, Quadratic, Space
from jaxsdp._cones.metric import compact_length, needs_own_factor
from jaxsdp._operators.sparse import SparsePattern
from jaxsdp._schur.costs import FLOP, GATHER, LOOP_TURN, PASS, SCATTER, STREAM
from jaxsdp._schur.terms import (
    BlockwiseTerm,
    DenseTerm,
    Fill,
    Gram,
    LongRowTerm,
    PatchTerm,
    SweepTerm,
    Term,
    VectorTerm,
)

# The dense way is the most accurate, and compiles fastest. So it is taken regardless if its cost is negligible, and
# otherwise it may cost so many times the other ways: more if it is small, unless a batch would feel that.
_NEGLIGIBLE = 5e4  # nanoseconds, a sixth of a step's overhead
_SMALL = 1e6  # nanoseconds, so that a whole solve takes hundredths of a second
_DENSE_PREFERENCE = 1.5  # times, which is within the error of the prices
_SMALL_DENSE_PREFERENCE = (
    5.0  # times; the other ways need thousands of solves to repay their compilation
)

_MAX_DENSE = 2**25  # entries of a dense copy of sparse rows
_MAX_CHUNK = 2**23  # entries of the local matrices, or pairs of vector entries, held at once
_MAX_SWEPT = 3  # the size of patch up to which a sweep is compiled as one kernel
_BUCKET_RATIO = 3  # blocks whose numbers of rows are within this factor are padded to one shape


class StackEntries(NamedTuple):
    number: np.ndarray  # in A's list
    row: np.ndarray
    block: np.ndarray
    i: np.ndarray
    j: np.ndarray

    def only(self, keep: np.ndarray) -> "StackEntries":
        return StackEntries(*(field[keep] for field in self))

    def loads(self, cone: Cone) -> np.ndarray:
        """For each block, the number of rows that touch it."""
        return np.bincount(
            np.unique(self.row * cone.count + self.block) % cone.count, minlength=cone.count
        )


class Way(NamedTuple):
    """A way to form some terms. They are built only if it is chosen."""

    cost: float
    held: float  # numbers in memory, beyond those of A and the matrix
    build: Callable[[], list]
    dense_size: int = 0


def stack_entries(space: Space, pattern: SparsePattern) -> Iterator[tuple[int, Cone, StackEntries]]:
    """Of each stack that A touches."""
    place = np.asarray(pattern.place)
    for stack, (cone, span) in enumerate(zip(space.cones, space.spans, strict=True)):
        if len(number := np.flatnonzero((place >= span.start) & (place < span.stop))):
            block, inside = np.divmod(
                place[number].astype(np.int64) - span.start, math.prod(cone.shape[1:])
            )
            yield (
                stack,
                cone,
                StackEntries(
                    number,
                    np.asarray(pattern.row, np.int64)[number],
                    block,
                    *np.divmod(inside, cone.size),
                ),
            )


def ways_to_dense_matrix(space: Space, pattern: SparsePattern | None, m: int) -> dict[int, Way]:
    all_dense = {stack: _dense_way(space, stack, m) for stack in range(len(space.cones))}
    if pattern is None or sum(way.cost for way in all_dense.values()) < _NEGLIGIBLE:
        return all_dense
    ways = {}
    for stack, cone, entries in stack_entries(space, pattern):
        dense = all_dense[stack]
        form = space.quadratics[stack]
        preference = _SMALL_DENSE_PREFERENCE if dense.cost < _SMALL else _DENSE_PREFERENCE
        if not has_plain_weights(cone, form):
            other = blockwise_way(stack, cone, form, entries)
        elif cone.is_matrix:
            is_long, cost = _choose_long_rows(cone, m, entries)
            other = Way(cost, 0, partial(_matrix_terms, stack, cone, entries, is_long))
        else:
            pairs = (np.bincount(entries.block * cone.size + entries.j).astype(float) ** 2).sum()
            cost = min(pairs * (3 * GATHER + SCATTER), dense.cost)
            other = Way(cost, 0, partial(_vector_terms, stack, cone, m, entries))
            preference *= dense.cost < _SMALL  # its long columns take a dense product too
        fits = dense.held <= max(_MAX_DENSE, 8 * len(entries.row), other.held)
        ways[stack] = dense if fits and dense.cost < preference * other.cost else other
    # If most of the work is dense, do it all that way: then the factor can come from QR when it has to.
    return all_dense if 2 * sum(way.dense_size for way in ways.values()) >= space.size else ways


def has_plain_weights(cone: Cone, form: Quadratic) -> bool:
    return cone.is_symmetric and (cone.is_separable or not form)


def _dense_way(space: Space, stack: int, m: int) -> Way:
    cone = space.cones[stack]
    span = space.spans[stack]
    size = span.stop - span.start
    cost = _framed_cost(cone, space.quadratics[stack], np.full(cone.count, m))
    return Way(cost, m * size, lambda: [DenseTerm(stack, (span.start, span.stop))], size)


def blockwise_way(stack: int, cone: Cone, form: Quadratic, entries: StackEntries) -> Way:
    """Terms that give a local matrix for each block, as a sparse factor needs them."""
    loads = entries.loads(cone).astype(float)
    scatter = (loads**2).sum() * SCATTER
    length = math.prod(cone.shape[1:])
    cost = _framed_cost(cone, form, loads)
    term = _framed_term
    if cone.is_matrix and not form:
        p = int(_supports(cone, entries)[3].max()) + 1
        if (patch_cost := (loads**2).sum() * p * p * GATHER) < cost:
            cost = patch_cost
            term = _patch_term
            length = p * cone.size
    return Way(
        cost + scatter,
        loads.sum() * length,
        lambda: [term(stack, cone, part) for part in like_loads(cone, entries)],
    )


def like_loads(cone: Cone, entries: StackEntries) -> list[StackEntries]:
    loads = entries.loads(cone)
    bucket = (np.log(loads.max() / loads[entries.block]) / math.log(_BUCKET_RATIO)).astype(int)
    return [entries.only(bucket == b) for b in np.unique(bucket)]


def _congruence_cost(cone: Cone) -> float:
    real_products = 0 if not cone.is_matrix else 4 if cone.has_mirror else 12
    return math.prod(cone.shape) * (PASS + real_products * cone.size * FLOP)


def _framed_cost(cone: Cone, form: Quadratic, loads: np.ndarray) -> float:
    """Of taking so many rows into each block's frame, and multiplying."""
    loads = loads.astype(float)
    length = compact_length(cone)
    per_row = _congruence_cost(cone) / cone.count + needs_own_factor(cone, form) * length**2 * FLOP
    return loads.sum() * per_row + (loads**2).sum() * 2 * length * FLOP


def _supports(
    cone: Cone, entries: StackEntries
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Number the (row, block) pieces. Return their keys, and the piece, index and rank of both ends of each entry."""
    keys, piece = np.unique(entries.row * cone.count + entries.block, return_inverse=True)
    ends = np.stack([entries.i, entries.j])
    touched, which = np.unique((piece * cone.size + ends).ravel(), return_inverse=True)
    return keys, piece, ends, rank_within(touched // cone.size)[which].reshape(2, -1)


def _is_full(cone: Cone, p: int) -> bool:
    """Whether patches of the block's full size, which take a dense product, beat patches of size p."""
    return p == cone.size or p * p * GATHER > 2 * cone.size**2 * FLOP + PASS * cone.size


def long_row_cost(cone: Cone, entries: StackEntries) -> float:
    return LOOP_TURN + 2 * _congruence_cost(cone) + 3 * SCATTER * len(entries.row)


def _choose_long_rows(cone: Cone, m: int, entries: StackEntries) -> tuple[np.ndarray, float]:
    keys, piece, _, rank = _supports(cone, entries)
    piece_row, piece_block = np.divmod(keys, cone.count)
    size = np.zeros(m, int)
    np.maximum.at(size, piece_row[piece], rank.max(0) + 1)
    per_long_row = long_row_cost(cone, entries)

    def cost(p: int) -> float:
        patches = np.bincount(piece_block[size[piece_row] <= p]).astype(float)
        full = _is_full(cone, p)
        held = patches.sum() * cone.size * (cone.size if full else p)
        if held > max(_MAX_DENSE, 8 * len(entries.row)):
            return math.inf
        per_pair = (2 * cone.size**2 * FLOP if full else p * p * GATHER) + SCATTER * (
            cone.count > 1
        )
        per_entry = PASS + 2 * cone.size * FLOP * full
        return (
            (patches**2).sum() * per_pair * (1 if cone.has_mirror else 2)
            + held * per_entry
            + (size > p).sum() * per_long_row
        )

    best = min(np.unique(np.append(size, 0)), key=cost)
    return size > best, cost(best)


def _matrix_terms(stack: int, cone: Cone, entries: StackEntries, is_long: np.ndarray) -> list[Term]:
    m = len(is_long)
    short = entries.only(~is_long[entries.row])
    terms: list[Term] = []
    if len(short.row) and cone.has_mirror and (sweep := _sweep_term(stack, cone, m, short)):
        terms.append(sweep)
    elif len(short.row):
        terms += [_patch_term(stack, cone, part) for part in like_loads(cone, short)]
    return [*terms, long_row_term(stack, cone, entries, is_long)] if is_long.any() else terms


def long_row_term(
    stack: int, cone: Cone, entries: StackEntries, is_long: np.ndarray
) -> LongRowTerm:
    n = cone.size
    ends = (entries.i, entries.j)
    place, mirror = (
        (entries.block * n + i) * n + j for i, j in (ends, ends[::-1] if cone.has_mirror else ends)
    )
    listed = map(indices, (entries.row, place, mirror, entries.number))
    pattern = SparsePattern((len(is_long), math.prod(cone.shape)), *listed)
    return LongRowTerm(stack, indices(np.flatnonzero(is_long)), pattern)


def _sweep_term(stack: int, cone: Cone, m: int, entries: StackEntries) -> SweepTerm | None:
    """The term, if it is cheaper than patches."""
    keys, _, ends, rank = _supports(cone, entries)
    p = int(rank.max()) + 1
    slot = rank_within(entries.row)
    width = int(slot.max()) + 1
    held = p * cone.count * cone.size * m
    patches = np.bincount(keys % cone.count).astype(float)
    patch_cost = (patches**2).sum() * (p * p * GATHER + SCATTER * (cone.count > 1))
    if (
        p > _MAX_SWEPT
        or held > _MAX_DENSE
        or width * m * m * p * STREAM + held * PASS > patch_cost + held * PASS / cone.count
    ):
        return None
    support = np.zeros((p, cone.count, m), int)
    table = np.zeros((width, 2, m), int)
    support[rank, entries.block, entries.row] = ends
    table[slot, :, entries.row] = (ends + entries.block * cone.size).T
    shape = (p, p, cone.count, m)
    number = indices(entries.number)
    fill = Fill(
        shape, indices(np.ravel_multi_index((*rank, entries.block, entries.row), shape)), number
    )
    fill_values = Fill((width, m), indices(slot * m + entries.row), number)
    return SweepTerm(
        stack, indices(support), fill, indices(table), fill_values, indices(np.array(width))
    )


class _Slots(NamedTuple):
    """Where each entry goes among the local matrices."""

    blocks: Array  # (chunks, blocks of a chunk)
    rows: Array
    block: np.ndarray  # for each entry, counted through the chunks
    slot: np.ndarray


def _plan_slots(cone: Cone, entries: StackEntries, per_slot: int) -> _Slots:
    keys, piece = np.unique(entries.row * cone.count + entries.block, return_inverse=True)
    blocks, piece_block = np.unique(keys % cone.count, return_inverse=True)
    slot = rank_within(piece_block)
    count = int(slot.max()) + 1
    chunks = min(len(blocks), math.ceil(len(blocks) * count * max(count, per_slot) / _MAX_CHUNK))
    lead = chunks, math.ceil(len(blocks) / chunks)
    rows = np.full((math.prod(lead), count), -1)
    rows[piece_block, slot] = keys // cone.count
    return _Slots(
        indices(np.resize(blocks, lead)),
        indices(rows.reshape(*lead, count)),
        piece_block[piece],
        slot[piece],
    )


def _framed_term(stack: int, cone: Cone, entries: StackEntries) -> BlockwiseTerm:
    length = math.prod(cone.shape[1:])
    blocks, rows, block, slot = _plan_slots(cone, entries, length)
    index = (block * rows.shape[-1] + slot) * length + entries.i * cone.size + entries.j
    fill = Fill((*rows.shape, *cone.shape[1:]), indices(index), indices(entries.number))
    return BlockwiseTerm(stack, blocks, rows, None, fill, None)


def _patch_term(stack: int, cone: Cone, entries: StackEntries) -> BlockwiseTerm:
    _, _, ends, rank = _supports(cone, entries)
    p = int(rank.max()) + 1
    if _is_full(cone, p):
        p = cone.size
        rank = ends
    blocks, rows, block, slot = _plan_slots(cone, entries, p)
    count = rows.shape[-1]
    support = np.zeros((blocks.size, p, count), int)
    support[block, rank, slot] = ends
    index = np.ravel_multi_index((block, *rank, slot), (blocks.size, p, p, count))
    fill = Fill((*blocks.shape, p, p, count), indices(index), indices(entries.number))
    return PatchTerm(
        stack,
        blocks,
        rows,
        None,
        fill,
        None,
        indices(support.reshape(*blocks.shape, p, count)),
    )


def _vector_terms(stack: int, cone: Cone, m: int, entries: StackEntries) -> list[Term]:
    column = entries.block * cone.size + entries.j
    common = stack, indices(entries.number), indices(column), plan_gram(m, entries.row, column)
    if cone.is_separable:
        return [VectorTerm(*common, None, 0, None)]
    keys, piece = np.unique(entries.row * cone.count + entries.block, return_inverse=True)
    return [
        VectorTerm(*common, indices(piece), len(keys), plan_gram(m, *np.divmod(keys, cone.count)))
    ]


def plan_gram(m: int, row: np.ndarray, column: np.ndarray) -> Gram:
    counts = np.bincount(column)
    order = np.argsort(counts)
    is_long = counts**2 * (3 * GATHER + SCATTER) > 2 * m * m * FLOP + m * PASS
    is_long[order] |= np.cumsum(counts[order] ** 2) > _MAX_CHUNK
    long_columns = np.flatnonzero(is_long)
    long_entries = np.flatnonzero(is_long[column])
    index = row[long_entries] * len(long_columns) + np.searchsorted(
        long_columns, column[long_entries]
    )
    short = np.flatnonzero(~is_long[column])
    first, second = (short[side] for side in pairs_within(column[short]))
    return Gram(
        indices(first),
        indices(second),
        indices(column[first]),
        (indices(row[first]), indices(row[second])),
        indices(long_columns),
        Fill((m, len(long_columns)), indices(index), indices(long_entries)),
    )
