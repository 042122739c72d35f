"""Choose the cheapest `terms` for each stack's share of the Schur matrix, and plan their tables.

Everything here is computed from the pattern of A, in NumPy. A *piece* is the part of one row in one
block, its *support* is the set of that block's indices that it touches, and the *load* of a block
is the number of its pieces.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsdp._backend.indexing import indices, pairs_within, rank_within
from jaxsdp._cones import Cone, Quadratic, Space
from jaxsdp._cones.metric import compact_length, needs_own_factor
from jaxsdp._operators.sparse import SparsePattern
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.terms import (
    UNROLLED_SIZE,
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

# The dense way is the most accurate, and it compiles fastest. So it is taken without a comparison
# if it costs less than this share of `Prices.short_step`.
_NEGLIGIBLE_SHARE = 0.05
# Otherwise it may cost so many times as much as another way, which is within the prices' error.
_DENSE_PREFERENCE = 1.5
# In a short step it may cost more, since another way needs thousands of solves to repay compiling.
_SHORT_DENSE_PREFERENCE = 5.0

_MAX_DENSE = 2**25  # entries of a dense copy of sparse rows
_DENSE_PER_ENTRY = 8  # A larger copy is allowed if it has only so many for each entry of A.
_MAX_CHUNK = 2**23  # entries of the local matrices, or pairs of vector entries, held at once
_BUCKET_RATIO = 3  # Blocks whose loads are within this factor are padded to one shape.

_LONG_ROW_KERNELS = 12  # for each long row
_PAIR_KERNELS = 2  # for each turn of the loop over a large patch


class StackEntries(NamedTuple):
    """The entries of A that lie in one stack."""

    number: np.ndarray  # in A's list
    row: np.ndarray
    block: np.ndarray
    i: np.ndarray  # zero in a vector block
    j: np.ndarray

    def only(self, keep: np.ndarray) -> "StackEntries":
        return StackEntries(*(field[keep] for field in self))

    def loads(self, cone: Cone) -> np.ndarray:
        """Return for each block the number of rows that touch it."""
        return np.bincount(_pieces(cone, self).block, minlength=cone.count)

    def columns(self, cone: Cone) -> np.ndarray:
        """Return each entry's place in a stack of vector blocks."""
        return self.block * cone.size + self.j


class Way(NamedTuple):
    """A way to form a stack's share. Its terms are built only if it is chosen."""

    cost: float
    held: float  # numbers in memory, beyond those of A and the matrix
    build: Callable[[], list]
    dense_size: int = 0  # the stack's length if the way is the dense one


class _Pieces(NamedTuple):
    row: np.ndarray
    block: np.ndarray
    of_entry: np.ndarray


def _pieces(cone: Cone, entries: StackEntries) -> _Pieces:
    keys, of_entry = np.unique(entries.row * cone.count + entries.block, return_inverse=True)
    row, block = np.divmod(keys, cone.count)
    return _Pieces(row=row, block=block, of_entry=of_entry)


def _places_in_support(cone: Cone, entries: StackEntries, pieces: _Pieces) -> np.ndarray:
    """Return the positions of each entry's i and j in its piece's support, as two rows."""
    keys = pieces.of_entry * cone.size + np.stack([entries.i, entries.j])
    touched, which = np.unique(keys.ravel(), return_inverse=True)
    return rank_within(touched // cone.size)[which].reshape(2, -1)


def stack_entries(space: Space, pattern: SparsePattern) -> Iterator[tuple[int, Cone, StackEntries]]:
    """Yield the number, the cone and the entries of each stack that A touches."""
    place = np.asarray(pattern.place)
    for stack, (cone, span) in enumerate(zip(space.cones, space.spans, strict=True)):
        number = np.flatnonzero((place >= span.start) & (place < span.stop))
        if not len(number):
            continue
        in_stack = place[number].astype(np.int64) - span.start
        block, in_block = np.divmod(in_stack, math.prod(cone.shape[1:]))
        i, j = np.divmod(in_block, cone.size)
        row = np.asarray(pattern.row, np.int64)[number]
        yield stack, cone, StackEntries(number=number, row=row, block=block, i=i, j=j)


def has_plain_weights(cone: Cone, form: Quadratic) -> bool:
    """Say whether the metric is given by G or by a vector block's weights, as sparse ways need."""
    return cone.is_symmetric and (cone.is_separable or not form)


def like_loads(cone: Cone, entries: StackEntries) -> list[StackEntries]:
    """Split the entries into groups of blocks with similar loads."""
    loads = entries.loads(cone)
    bucket = (np.log(loads.max() / loads[entries.block]) / math.log(_BUCKET_RATIO)).astype(int)
    return [entries.only(bucket == each) for each in np.unique(bucket)]


# The ways and their prices.


def ways_to_dense_matrix(
    space: Space, pattern: SparsePattern | None, m: int, prices: Prices
) -> dict[int, Way]:
    """Return the best way for each stack that has a share in the matrix."""
    all_dense = {stack: _dense_way(space, stack, m, prices) for stack in range(len(space.cones))}
    dense_cost = sum(way.cost for way in all_dense.values())
    if pattern is None or dense_cost < _NEGLIGIBLE_SHARE * prices.short_step:
        return all_dense
    ways = {
        stack: _best_way(stack, cone, space.quadratics[stack], m, entries, all_dense[stack], prices)
        for stack, cone, entries in stack_entries(space, pattern)
    }
    # If most of the work is dense, all of it may as well be. Then QR can give the factor.
    is_mostly_dense = 2 * sum(way.dense_size for way in ways.values()) >= space.size
    return all_dense if is_mostly_dense else ways


def _best_way(
    stack: int,
    cone: Cone,
    form: Quadratic,
    m: int,
    entries: StackEntries,
    dense: Way,
    prices: Prices,
) -> Way:
    is_short = dense.cost < prices.short_step
    if not has_plain_weights(cone, form):
        sparse = blockwise_way(stack, cone, form, entries, prices)
    elif cone.is_matrix:
        is_long, cost = _choose_long_rows(cone, m, entries, prices)
        sparse = Way(cost, 0, partial(_matrix_terms, stack, cone, entries, is_long, prices))
    else:
        pairs = (np.bincount(entries.columns(cone)).astype(float) ** 2).sum()
        cost = min(pairs * pair_cost(prices), dense.cost)
        sparse = Way(cost, 0, partial(_vector_terms, stack, cone, m, entries, prices))
        if not is_short:  # This way is never slower, since its long columns take a dense product.
            return sparse
    fits = dense.held <= max(_most_held(entries), sparse.held)
    preference = _SHORT_DENSE_PREFERENCE if is_short else _DENSE_PREFERENCE
    return dense if fits and dense.cost < preference * sparse.cost else sparse


def _most_held(entries: StackEntries) -> int:
    return max(_MAX_DENSE, _DENSE_PER_ENTRY * len(entries.row))


def _dense_way(space: Space, stack: int, m: int, prices: Prices) -> Way:
    cone = space.cones[stack]
    span = space.spans[stack]
    size = span.stop - span.start
    cost = _framed_cost(cone, space.quadratics[stack], np.full(cone.count, float(m)), prices)
    return Way(cost, m * size, lambda: [DenseTerm(stack, (span.start, span.stop))], size)


def blockwise_way(
    stack: int, cone: Cone, form: Quadratic, entries: StackEntries, prices: Prices
) -> Way:
    """Return the best way that gives a local matrix for each block, as a sparse factor needs."""
    loads = entries.loads(cone).astype(float)
    pairs = (loads**2).sum()
    cost = _framed_cost(cone, form, loads, prices)
    piece_length = math.prod(cone.shape[1:])
    plan_term = partial(_framed_term, stack, cone)
    if cone.is_matrix and not form:
        p = int(_places_in_support(cone, entries, _pieces(cone, entries)).max()) + 1
        patch_cost = pairs * p * p * prices.gather + _patch_latency(p, prices)
        if patch_cost < cost:
            cost = patch_cost
            piece_length = p * cone.size
            plan_term = partial(_patch_term, stack, cone, prices=prices)
    return Way(
        cost=cost + pairs * prices.scatter,
        held=loads.sum() * piece_length,
        build=lambda: [plan_term(part) for part in like_loads(cone, entries)],
    )


def pair_cost(prices: Prices) -> float:
    """Price one pair of entries in a `Gram`."""
    return 3 * prices.gather + prices.scatter


def _congruence_cost(cone: Cone, prices: Prices) -> float:
    """Price taking one point of the stack into the frame."""
    flops = 0  # for each entry
    if cone.is_matrix:
        flops = (4 if cone.has_mirror else 12) * cone.size
    return math.prod(cone.shape) * (prices.array_pass + flops * prices.flop)


def _framed_cost(cone: Cone, form: Quadratic, loads: np.ndarray, prices: Prices) -> float:
    """Price taking so many rows into each block's frame, and multiplying them."""
    length = compact_length(cone)
    per_piece = _congruence_cost(cone, prices) / cone.count
    if needs_own_factor(cone, form):
        per_piece += length**2 * prices.flop
    return loads.sum() * per_piece + (loads**2).sum() * 2 * length * prices.flop


def long_row_cost(cone: Cone, entries: StackEntries, prices: Prices) -> float:
    """Price one row of a `LongRowTerm`."""
    latency = prices.loop_turn + _LONG_ROW_KERNELS * prices.launch
    return latency + 2 * _congruence_cost(cone, prices) + 3 * prices.scatter * len(entries.row)


def _patch_latency(p: int, prices: Prices) -> float:
    return p * p * _PAIR_KERNELS * prices.launch if p > UNROLLED_SIZE else 0


def _prefers_full_patches(cone: Cone, p: int, prices: Prices) -> bool:
    """Say whether patches of the block's size, which take a dense product, beat those of size p."""
    full_cost = 2 * cone.size**2 * prices.flop + prices.array_pass * cone.size
    return p == cone.size or p * p * prices.gather > full_cost


def _choose_long_rows(
    cone: Cone, m: int, entries: StackEntries, prices: Prices
) -> tuple[np.ndarray, float]:
    """Find the best size of patch. Return which rows are too long for it, and the whole cost."""
    pieces = _pieces(cone, entries)
    largest_support = np.zeros(m, int)
    np.maximum.at(
        largest_support, entries.row, _places_in_support(cone, entries, pieces).max(0) + 1
    )
    per_long_row = long_row_cost(cone, entries, prices)

    def cost(p: int) -> float:
        loads = np.bincount(pieces.block[largest_support[pieces.row] <= p]).astype(float)
        if _prefers_full_patches(cone, p, prices):
            held = loads.sum() * cone.size**2
            per_pair = 2 * cone.size**2 * prices.flop
            preparing = held * (prices.array_pass + 2 * cone.size * prices.flop)
        else:
            held = loads.sum() * cone.size * p
            per_pair = p * p * prices.gather
            preparing = held * prices.array_pass + _patch_latency(p, prices)
        if held > _most_held(entries):
            return math.inf
        if cone.count > 1:
            per_pair += prices.scatter
        pairing = (loads**2).sum() * per_pair * (1 if cone.has_mirror else 2)
        return pairing + preparing + (largest_support > p).sum() * per_long_row

    best = min(np.unique(np.append(largest_support, 0)), key=cost)
    return largest_support > best, cost(best)


def _prefers_sweep(cone: Cone, m: int, entries: StackEntries, prices: Prices) -> bool:
    """Say whether a `SweepTerm` can take these rows, and is cheaper than patches."""
    if not cone.has_mirror:
        return False
    pieces = _pieces(cone, entries)
    p = int(_places_in_support(cone, entries, pieces).max()) + 1
    held = p * cone.count * cone.size * m
    if p > UNROLLED_SIZE or held > _MAX_DENSE:
        return False
    width = int(np.bincount(entries.row).max())
    per_turn = m * m * p * prices.stream + 4 * prices.launch  # Each turn waits for its bound.
    sweep_cost = width * per_turn + held * prices.array_pass
    per_pair = p * p * prices.gather + (prices.scatter if cone.count > 1 else 0)
    pairs = (np.bincount(pieces.block).astype(float) ** 2).sum()
    return sweep_cost <= pairs * per_pair + held * prices.array_pass / cone.count


# The terms' tables.


def _matrix_terms(
    stack: int, cone: Cone, entries: StackEntries, is_long: np.ndarray, prices: Prices
) -> list[Term]:
    m = len(is_long)
    short = entries.only(~is_long[entries.row])
    terms: list[Term] = []
    if len(short.row):
        if _prefers_sweep(cone, m, short, prices):
            terms.append(_sweep_term(stack, cone, m, short))
        else:
            terms += [_patch_term(stack, cone, part, prices) for part in like_loads(cone, short)]
    if is_long.any():
        terms.append(long_row_term(stack, cone, entries, is_long))
    return terms


def long_row_term(
    stack: int, cone: Cone, entries: StackEntries, is_long: np.ndarray
) -> LongRowTerm:
    n = cone.size
    place = (entries.block * n + entries.i) * n + entries.j
    mirror = (entries.block * n + entries.j) * n + entries.i if cone.has_mirror else place
    pattern = SparsePattern(
        shape=(len(is_long), math.prod(cone.shape)),
        row=indices(entries.row),
        place=indices(place),
        mirror=indices(mirror),
        merged=indices(entries.number),
    )
    return LongRowTerm(stack, indices(np.flatnonzero(is_long)), pattern)


def _sweep_term(stack: int, cone: Cone, m: int, entries: StackEntries) -> SweepTerm:
    ends = np.stack([entries.i, entries.j])
    in_support = _places_in_support(cone, entries, _pieces(cone, entries))
    p = int(in_support.max()) + 1
    support = np.zeros((p, cone.count, m), int)
    support[in_support, entries.block, entries.row] = ends
    shape = (p, p, cone.count, m)
    in_patches = np.ravel_multi_index((*in_support, entries.block, entries.row), shape)

    turn = rank_within(entries.row)
    width = int(turn.max()) + 1
    stacked_ends = np.zeros((width, 2, m), int)
    stacked_ends[turn, :, entries.row] = (ends + entries.block * cone.size).T
    number = indices(entries.number)
    return SweepTerm(
        stack=stack,
        support=indices(support),
        fill=Fill(shape, indices(in_patches), number),
        ends=indices(stacked_ends),
        fill_values=Fill((width, m), indices(turn * m + entries.row), number),
        width=indices(np.array(width)),
    )


class _Slots(NamedTuple):
    """The layout of a `BlockwiseTerm`."""

    blocks: np.ndarray  # (chunks, blocks of a chunk)
    rows: np.ndarray  # (chunks, blocks of a chunk, slots)
    block: np.ndarray  # of each entry, counted through the chunks
    slot: np.ndarray  # of each entry


def _plan_slots(pieces: _Pieces, piece_length: int) -> _Slots:
    blocks, block = np.unique(pieces.block, return_inverse=True)
    slot = rank_within(block)
    slots = int(slot.max()) + 1
    held = len(blocks) * slots * max(slots, piece_length)
    chunks = min(len(blocks), math.ceil(held / _MAX_CHUNK))
    chunk_size = math.ceil(len(blocks) / chunks)
    rows = np.full((chunks * chunk_size, slots), -1)
    rows[block, slot] = pieces.row
    return _Slots(
        blocks=np.resize(blocks, (chunks, chunk_size)),
        rows=rows.reshape(chunks, chunk_size, slots),
        block=block[pieces.of_entry],
        slot=slot[pieces.of_entry],
    )


def _framed_term(stack: int, cone: Cone, entries: StackEntries) -> BlockwiseTerm:
    length = math.prod(cone.shape[1:])
    slots = _plan_slots(_pieces(cone, entries), length)
    piece = slots.block * slots.rows.shape[-1] + slots.slot
    index = piece * length + entries.i * cone.size + entries.j
    fill = Fill((*slots.rows.shape, *cone.shape[1:]), indices(index), indices(entries.number))
    return BlockwiseTerm(stack, indices(slots.blocks), indices(slots.rows), fill)


def _patch_term(stack: int, cone: Cone, entries: StackEntries, prices: Prices) -> BlockwiseTerm:
    pieces = _pieces(cone, entries)
    ends = np.stack([entries.i, entries.j])
    in_support = _places_in_support(cone, entries, pieces)
    p = int(in_support.max()) + 1
    if _prefers_full_patches(cone, p, prices):
        p = cone.size
        in_support = ends
    slots = _plan_slots(pieces, p)
    chunks, chunk_size, count = slots.rows.shape
    support = np.zeros((chunks * chunk_size, p, count), int)
    support[slots.block, in_support, slots.slot] = ends
    shape = (chunks * chunk_size, p, p, count)
    index = np.ravel_multi_index((slots.block, *in_support, slots.slot), shape)
    return PatchTerm(
        stack=stack,
        blocks=indices(slots.blocks),
        rows=indices(slots.rows),
        fill=Fill((chunks, chunk_size, p, p, count), indices(index), indices(entries.number)),
        support=indices(support.reshape(chunks, chunk_size, p, count)),
    )


def _vector_terms(
    stack: int, cone: Cone, m: int, entries: StackEntries, prices: Prices
) -> list[Term]:
    column = entries.columns(cone)
    diagonal = plan_gram(m, entries.row, column, prices)
    term = partial(VectorTerm, stack, indices(entries.number), indices(column), diagonal)
    if cone.is_separable:
        return [term()]
    pieces = _pieces(cone, entries)
    rank_one = plan_gram(m, pieces.row, pieces.block, prices)
    return [term(piece=indices(pieces.of_entry), pieces=len(pieces.row), rank_one=rank_one)]


def plan_gram(m: int, row: np.ndarray, column: np.ndarray, prices: Prices = CPU) -> Gram:
    """Plan the `Gram` matrix of a B that has m rows, and entries at these places."""
    lengths = np.bincount(column)
    is_long = lengths**2 * pair_cost(prices) > 2 * m * m * prices.flop + m * prices.array_pass
    # The longest of the others count as long too, if their pairs would take too much memory.
    by_length = np.argsort(lengths)
    is_long[by_length] |= np.cumsum(lengths[by_length] ** 2) > _MAX_CHUNK

    long_columns = np.flatnonzero(is_long)
    long_entries = np.flatnonzero(is_long[column])
    among_long = np.searchsorted(long_columns, column[long_entries])
    index = row[long_entries] * len(long_columns) + among_long
    short_entries = np.flatnonzero(~is_long[column])
    first, second = (short_entries[side] for side in pairs_within(column[short_entries]))
    return Gram(
        first=indices(first),
        second=indices(second),
        pair_column=indices(column[first]),
        targets=(indices(row[first]), indices(row[second])),
        long_columns=indices(long_columns),
        fill=Fill((m, len(long_columns)), indices(index), indices(long_entries)),
    )
