"""Choose, from the pattern alone, the cheapest way to form each stack's share of the Schur matrix."""

import math
from typing import NamedTuple

import numpy as np

from jaxsdp._backend.indexing import indices, rank_within
from jaxsdp._cones import Cone, Space
from jaxsdp._operators.sparse import SparsePattern
from jaxsdp._schur.terms import DenseTerm, Fill, Gram, LongRowTerm, PatchTerm, SweepTerm, Term, VectorTerm

# Costs in nanoseconds, measured on one CPU. Only their ratios matter.
_FLOP = 0.015
_GATHER = 1.5
_STREAM = 0.5  # a product of entries that lie in rows of memory
_SCATTER = 2.5
_PASS = 3.0  # one entry of an array that is written, transposed and read
_LONG_ROW = 2e4  # the overhead of one turn of a loop
# Below this cost the dense way is taken regardless, for its accuracy and its short compile time.
_NEGLIGIBLE = 1e6
_DENSE_PREFERENCE = 1.5  # for the same reasons it may cost this many times the other ways

_MAX_DENSE = 2**25  # entries of a dense copy of sparse rows
_MAX_CHUNK = 2**23  # entries of the local matrices, or pairs of vector entries, held at once
_MAX_SWEPT = 3  # the size of patch up to which a sweep is compiled as one kernel
_BUCKET_RATIO = 4  # blocks whose numbers of rows are within this factor are padded to one shape


class _Entries(NamedTuple):
    number: np.ndarray  # in A's list
    row: np.ndarray
    block: np.ndarray
    i: np.ndarray
    j: np.ndarray

    def only(self, keep: np.ndarray) -> "_Entries":
        return _Entries(*(field[keep] for field in self))


def plan_schur(space: Space, pattern: SparsePattern | None) -> tuple[Term, ...]:
    terms: list[Term] = []
    for stack, (cone, span) in enumerate(zip(space.cones, space.spans, strict=True)):
        dense = DenseTerm(stack, (span.start, span.stop))
        if pattern is None:
            terms.append(dense)
            continue
        m, place = pattern.shape[0], np.asarray(pattern.place)
        number = np.flatnonzero((place >= span.start) & (place < span.stop))
        if not len(number):
            continue
        block, inside = np.divmod(place[number] - span.start, math.prod(cone.shape[1:]))
        entries = _Entries(number, np.asarray(pattern.row, np.int64)[number], block, *np.divmod(inside, cone.size))
        dense_cost = _dense_cost(cone, m)
        if dense_cost < _NEGLIGIBLE:
            terms.append(dense)
        elif not cone.is_matrix:
            terms.append(_vector_term(stack, cone, m, entries))
        else:
            is_long, cost = _choose_long_rows(cone, m, entries)
            fits = m * math.prod(cone.shape) <= max(_MAX_DENSE, 8 * len(number))
            terms += (
                [dense]
                if fits and dense_cost < _DENSE_PREFERENCE * cost
                else _matrix_terms(stack, cone, entries, is_long)
            )
    # If most of the work is dense, do it all that way: then the factor can come from QR when it has to.
    dense_size = sum(term.span[1] - term.span[0] for term in terms if isinstance(term, DenseTerm))
    if pattern is not None and 2 * dense_size >= space.size:
        return plan_schur(space, None)
    return tuple(terms)


def _congruence_cost(cone: Cone) -> float:
    return math.prod(cone.shape) * (_PASS + 4 * cone.size * _FLOP * cone.is_matrix)


def _dense_cost(cone: Cone, m: int) -> float:
    return m * (_congruence_cost(cone) + m * math.prod(cone.shape) * _FLOP * (1 if cone.is_matrix else 2))


def _supports(cone: Cone, entries: _Entries) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Number the (row, block) pieces. Return their keys, and the piece, index and rank of both ends of each entry."""
    keys, piece = np.unique(entries.row * cone.count + entries.block, return_inverse=True)
    ends = np.stack([entries.i, entries.j])
    touched, which = np.unique((piece * cone.size + ends).ravel(), return_inverse=True)
    return keys, piece, ends, rank_within(touched // cone.size)[which].reshape(2, -1)


def _is_full(cone: Cone, p: int) -> bool:
    """Whether patches of the block's full size, which take a dense product, beat patches of size p."""
    return p == cone.size or p * p * _GATHER > 2 * cone.size**2 * _FLOP + _PASS * cone.size


def _choose_long_rows(cone: Cone, m: int, entries: _Entries) -> tuple[np.ndarray, float]:
    keys, piece, _, rank = _supports(cone, entries)
    piece_row, piece_block = np.divmod(keys, cone.count)
    size = np.zeros(m, int)
    np.maximum.at(size, piece_row[piece], rank.max(0) + 1)
    per_long_row = _LONG_ROW + 2 * _congruence_cost(cone) + 3 * _SCATTER * len(entries.row)

    def cost(p: int) -> float:
        patches = np.bincount(piece_block[size[piece_row] <= p]).astype(float)
        full = _is_full(cone, p)
        held = patches.sum() * cone.size * (cone.size if full else p)
        if held > max(_MAX_DENSE, 8 * len(entries.row)):
            return math.inf
        per_pair = (2 * cone.size**2 * _FLOP if full else p * p * _GATHER) + _SCATTER * (cone.count > 1)
        per_entry = _PASS + 2 * cone.size * _FLOP * full
        return (patches**2).sum() * per_pair + held * per_entry + (size > p).sum() * per_long_row

    best = min(np.unique(np.append(size, 0)), key=cost)
    return size > best, cost(best)


def _matrix_terms(stack: int, cone: Cone, entries: _Entries, is_long: np.ndarray) -> list[Term]:
    m, n = len(is_long), cone.size
    short = entries.only(~is_long[entries.row])
    terms: list[Term] = []
    if len(short.row) and (sweep := _sweep_term(stack, cone, m, short)):
        terms.append(sweep)
    elif len(short.row):
        load = np.bincount(np.unique(short.row * cone.count + short.block) % cone.count)
        bucket = (np.log(load.max() / load[short.block]) / math.log(_BUCKET_RATIO)).astype(int)
        terms += [_patch_term(stack, cone, m, short.only(bucket == b)) for b in np.unique(bucket)]
    if is_long.any():
        place, mirror = ((entries.block * n + i) * n + j for i, j in ((entries.i, entries.j), (entries.j, entries.i)))
        pattern = SparsePattern((m, math.prod(cone.shape)), *map(indices, (entries.row, place, mirror, entries.number)))
        terms.append(LongRowTerm(stack, indices(np.flatnonzero(is_long)), pattern))
    return terms


def _sweep_term(stack: int, cone: Cone, m: int, entries: _Entries) -> SweepTerm | None:
    """The term, if it is cheaper than patches."""
    keys, _, ends, rank = _supports(cone, entries)
    p, slot = int(rank.max()) + 1, rank_within(entries.row)
    width, held = int(slot.max()) + 1, p * cone.count * cone.size * m
    patches = np.bincount(keys % cone.count).astype(float)
    patch_cost = (patches**2).sum() * (p * p * _GATHER + _SCATTER * (cone.count > 1))
    if (
        p > _MAX_SWEPT
        or held > _MAX_DENSE
        or width * m * m * p * _STREAM + held * _PASS > patch_cost + held * _PASS / cone.count
    ):
        return None
    ends = ends + entries.block * cone.size
    support, table = np.zeros((p, cone.count, m), int), np.zeros((width, 2, m), int)
    support[rank, entries.block, entries.row] = ends
    table[slot, :, entries.row] = ends.T
    shape, number = (p, p, cone.count, m), indices(entries.number)
    fill = Fill(shape, indices(np.ravel_multi_index((*rank, entries.block, entries.row), shape)), number)
    fill_values = Fill((width, m), indices(slot * m + entries.row), number)
    return SweepTerm(stack, indices(support), fill, indices(table), fill_values, indices(np.array(width)))


def _patch_term(stack: int, cone: Cone, m: int, entries: _Entries) -> PatchTerm:
    keys, piece, ends, rank = _supports(cone, entries)
    blocks, piece_block = np.unique(keys % cone.count, return_inverse=True)
    piece_row = keys // cone.count
    p = int(rank.max()) + 1
    if _is_full(cone, p):
        p, rank = cone.size, ends
    # Empty patches for the other rows cost less than scattering the local matrix.
    aligned = len(blocks) == 1 and m * m * p * p * _GATHER <= len(keys) ** 2 * (p * p * _GATHER + _SCATTER)
    slot = piece_row if aligned else rank_within(piece_block)
    count = m if aligned else int(slot.max()) + 1
    chunks = min(len(blocks), math.ceil(len(blocks) * count**2 / _MAX_CHUNK))
    lead = chunks, math.ceil(len(blocks) / chunks)
    total = math.prod(lead)
    rows, support = np.zeros((total, count), int), np.zeros((total, p, count), int)
    rows[piece_block, slot] = piece_row
    support[piece_block[piece], rank, slot[piece]] = ends
    index = np.ravel_multi_index((piece_block[piece], *rank, slot[piece]), (total, p, p, count))
    return PatchTerm(
        stack,
        indices(np.resize(blocks, lead)),
        None if aligned else indices(rows.reshape(*lead, count)),
        indices(support.reshape(*lead, p, count)),
        Fill((*lead, p, p, count), indices(index), indices(entries.number)),
    )


def _vector_term(stack: int, cone: Cone, m: int, entries: _Entries) -> VectorTerm:
    column = entries.block * cone.size + entries.j
    common = stack, indices(entries.number), indices(column), _gram(m, entries.row, column)
    if not cone.has_rank_one:
        return VectorTerm(*common, None, 0, None)
    keys, piece = np.unique(entries.row * cone.count + entries.block, return_inverse=True)
    return VectorTerm(*common, indices(piece), len(keys), _gram(m, *np.divmod(keys, cone.count)))


def _gram(m: int, row: np.ndarray, column: np.ndarray) -> Gram:
    counts = np.bincount(column)
    order = np.argsort(counts)
    is_long = counts**2 * (3 * _GATHER + _SCATTER) > 2 * m * m * _FLOP + m * _PASS
    is_long[order] |= np.cumsum(counts[order] ** 2) > _MAX_CHUNK
    long_columns, long_entries = np.flatnonzero(is_long), np.flatnonzero(is_long[column])
    index = row[long_entries] * len(long_columns) + np.searchsorted(long_columns, column[long_entries])
    short = np.flatnonzero(~is_long[column])
    short = short[np.argsort(column[short], kind="stable")]
    first = np.repeat(np.arange(len(short)), counts[column[short]])
    second = (np.arange(len(short)) - rank_within(column[short]))[first] + rank_within(first)
    first, second = short[first], short[second]
    return Gram(
        indices(first),
        indices(second),
        indices(column[first]),
        (indices(row[first]), indices(row[second])),
        indices(long_columns),
        Fill((m, len(long_columns)), indices(index), indices(long_entries)),
    )
