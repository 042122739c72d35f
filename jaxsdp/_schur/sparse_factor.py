"""Factor the Schur matrix as a sparse matrix K plus a few terms of rank one.

A long column of A, or a large second-order cone, would make the matrix dense. So such a share is
kept apart as Uᵀ diag(signs) U, where U has few rows, and Woodbury's identity gives

    M⁻¹ = K⁻¹ − K⁻¹Uᵀ (diag(signs) + U K⁻¹Uᵀ)⁻¹ U K⁻¹.

The matrix in brackets is the capacitance. `elimination` plans the factor of K, and `panels`
computes it. The entries of K are added straight into that factor's store.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, pairs_within, take
from jaxsdp._backend.linalg import epsilon, inverse, matmul
from jaxsdp._backend.tracing import iterate, pytree, static
from jaxsdp._backend.triangle import shift_weights
from jaxsdp._cones import Cone, Metric, Metrics, Quadratic, Space
from jaxsdp._cones.free import MOST_BORDERED
from jaxsdp._cones.soc import SecondOrder
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.elimination import Addressing, Elimination, Sweeps, lay_out, plan_elimination
from jaxsdp._schur.panels import (
    SparseTriangle,
    blank_triangle,
    factor_panels,
    solve_panels,
    store_size,
)
from jaxsdp._schur.protocol import LOW_RANK_SHIFT_POWER, Offer, Shift
from jaxsdp._schur.term_plan import (
    StackEntries,
    Way,
    blockwise_way,
    has_plain_weights,
    stack_entries,
)
from jaxsdp._schur.terms import BlockwiseTerm, Fill

# A sparse factor compiles for some seconds longer and keeps fewer digits. So it must be this many
# times as fast as a dense one, which in turn must take this many short steps for the whole batch.
_LEAST_GAIN = 1.5
_LEAST_DENSE_STEPS = 2

_MOST_PAIRS = 10**8  # of rows that meet in a block or a column, with repeats
_MOST_FILLED = 0.5  # the same, as a share of the matrix
_MOST_HESSIAN_ENTRIES = 2**22  # Ordering more takes longer than a dense solve.
# A column is long from this many times √m entries, where its pairs alone would cost as much as the
# rows of a hundred solves.
_LONG = 10

_SHIFT_POWER = 0.93  # The least shift is this power of ε, which is some ten round-offs.
_SHIFT_GROWTH = 10.0  # after a factorisation that fails


class RankOneTerms(NamedTuple):
    """Some rows u of U, each of which adds sign·uuᵀ to the matrix."""

    rows: Array
    sign: int


@pytree
class ColumnTerm:
    """The share of a vector stack, column by column.

    The stack's metric is a diagonal. A second-order cone adds one term of rank one and takes away
    another.
    """

    stack: int = static()
    entry: Array  # the numbers of the stack's entries in A
    row: Array
    column: Array
    first: Array  # the pairs of entries in the short columns
    second: Array
    addresses: Array  # of those pairs in the store
    long_columns: Array
    fill: Fill  # of the long columns, as rows
    values: Array | None = None

    def bind(self, A: Operator, cone: Cone) -> "ColumnTerm":
        return replace(self, values=take(A.values, self.entry))

    def add_to(self, store: Array, metric: Metric) -> Array:
        """Add the share of the short columns."""
        assert self.values is not None
        diagonal, _ = _column_weights(metric)
        weighed = self.values * take(diagonal.ravel(), self.column)
        products = take(weighed, self.first) * take(self.values, self.second)
        return add_at(store, self.addresses, products)

    def low_rank(self, metric: Metric) -> list[RankOneTerms]:
        """Return the rest of the share: the long columns, and the cones' terms of rank one."""
        assert self.values is not None
        cone = metric.cone
        diagonal, vectors = _column_weights(metric)
        long_columns = self.fill(self.values)
        roots = jnp.sqrt(take(diagonal.ravel(), self.long_columns))
        parts = [RankOneTerms(long_columns * roots[:, None], 1)]
        if vectors is not None:
            m = self.fill.shape[1]
            for vector, sign in zip(vectors, (1, -1), strict=True):
                zeros = jnp.zeros((cone.count, m), diagonal.dtype)
                products = self.values * take(vector.ravel(), self.column)
                rows = add_at(zeros, (self.column // cone.size, self.row), products)
                parts.append(RankOneTerms(rows, sign))
        return [part for part in parts if len(part.rows)]


def _column_weights(metric: Metric) -> tuple[Array, Array | None]:
    """Return the metric's diagonal, and for second-order cones its two vectors of rank one."""
    if isinstance(metric.cone, SecondOrder):
        return metric.cone.spectral_weights(metric.scaling)
    assert metric.weights is not None
    return metric.weights.main, None


@pytree
class SparseFactor:
    sweeps: Sweeps
    triangle: SparseTriangle
    shift: Array
    solved: Array | None = None  # U K⁻¹
    inverse_capacitance: Array | None = None
    # U and its signs are kept only if a solve takes a second pass.
    rows: Array | None = None
    signs: Array | None = None

    def solve(self, rows: Array) -> Array:
        solution = solve_panels(self.sweeps, self.triangle, rows.T).T
        if self.solved is None or self.inverse_capacitance is None:
            return solution
        multipliers = matmul(matmul(rows, self.solved.T), self.inverse_capacitance)
        solution -= matmul(multipliers, self.solved)
        if self.rows is None or self.signs is None:
            return solution
        misses = matmul(solution, self.rows.T) - self.signs[None] * multipliers
        return solution - matmul(matmul(misses, self.inverse_capacitance), self.solved)


class _Factorisation(NamedTuple):
    triangle: SparseTriangle
    shift: Array
    must_repeat: Array


@pytree
class SparseFactoring:
    borders_free: bool = static()
    terms: tuple[BlockwiseTerm | ColumnTerm, ...]
    sweeps: Sweeps
    diagonal: Array  # the addresses of K's diagonal
    hessian_entries: Array  # the numbers of the entries in a Hessian's lower triangle
    hessian_addresses: Array

    @property
    def qr_is_costly(self) -> bool:
        return False

    def bind(self, A: Operator, space: Space) -> "SparseFactoring":
        terms = tuple(term.bind(A, space.cones[term.stack]) for term in self.terms)
        return replace(self, terms=terms)

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> SparseFactor:
        store = jnp.zeros(store_size(self.sweeps), least.relative.dtype)
        for term in self.terms:
            store = term.add_to(store, metrics[term.stack])
        if least.hessian is not None:
            hessian = jnp.append(least.hessian.block, least.hessian.listed)
            store = add_at(store, self.hessian_addresses, take(hessian, self.hessian_entries))
        parts = []
        for term in self.terms:
            if isinstance(term, ColumnTerm):
                parts += term.low_rank(metrics[term.stack])

        power = LOW_RANK_SHIFT_POWER if parts else _SHIFT_POWER
        triangle, shift = self._shifted_triangle(store, least, epsilon(store) ** power)
        factor = SparseFactor(self.sweeps, triangle, shift)
        if not parts:
            return factor

        rows = jnp.vstack([part.rows for part in parts])
        signs = np.concatenate([np.full(len(part.rows), part.sign, shift.dtype) for part in parts])
        solved = solve_panels(self.sweeps, triangle, rows.T).T
        capacitance = jnp.diag(signs) + matmul(solved, rows.T)
        factor = replace(factor, solved=solved, inverse_capacitance=inverse(capacitance))
        # `WOODBURY_PASSES` explains the second pass. A conic step refines its solves anyway.
        if least.hessian is None:
            return factor
        return replace(factor, rows=rows, signs=jnp.asarray(signs))

    def _shifted_triangle(
        self, store: Array, least: Shift, least_relative: float
    ) -> tuple[SparseTriangle, Array]:
        """Factor K with a growing shift until that succeeds. Return the factor and its shift."""
        weights = shift_weights(take(store, self.diagonal), least.floor)
        first_shift = jnp.maximum(least.relative, least_relative)

        def attempt(last: _Factorisation) -> _Factorisation:
            shift = last.shift * _SHIFT_GROWTH
            shifted = add_at(store, self.diagonal, shift * weights + least.proximal)
            triangle = factor_panels(self.sweeps, shifted, weights)
            return _Factorisation(triangle, shift, must_repeat=triangle.has_failed() & (shift < 1))

        start = _Factorisation(
            triangle=blank_triangle(self.sweeps, store.dtype),
            shift=first_shift / _SHIFT_GROWTH,
            must_repeat=jnp.array(True),
        )
        done = iterate(lambda last: last.must_repeat, attempt, start, like=store)
        return done.triangle, done.shift


class _Share(NamedTuple):
    """The pattern of one stack's share of K."""

    stack: int
    cone: Cone
    entries: StackEntries
    is_by_columns: bool  # for a `ColumnTerm`; the others are taken block by block
    is_short: np.ndarray  # whether each entry counts in K
    long_columns: int
    # This has a column for each block or short column. The rows that meet there are linked in K.
    meetings: scipy.sparse.csc_array


def _plan_share(stack: int, cone: Cone, form: Quadratic, entries: StackEntries, m: int) -> _Share:
    longest = _LONG * m**0.5
    is_large = cone.count <= MOST_BORDERED and entries.loads(cone).max() > longest / 2
    is_large_vector = is_large and not cone.is_matrix and has_plain_weights(cone, form)
    is_by_columns = bool(cone.is_separable or is_large_vector)
    if is_by_columns:
        group = entries.columns(cone)
        is_short = np.bincount(group)[group] <= longest
    else:
        group = entries.block
        is_short = np.ones(len(group), bool)
    places = entries.row[is_short], group[is_short]
    return _Share(
        stack=stack,
        cone=cone,
        entries=entries,
        is_by_columns=is_by_columns,
        is_short=is_short,
        long_columns=len(np.unique(group[~is_short])),
        meetings=scipy.sparse.csc_array((is_short[is_short], places), (m, group.max() + 1)),
    )


def offer_sparse(
    space: Space,
    pattern: SparsePattern,
    dense_cost: float,
    members: int,
    curvature: Curvature | None = None,
    prices: Prices = CPU,
) -> Offer | None:
    """Offer a sparse factor, or return None unless it clearly beats a dense one.

    Both costs are for one member of a batch, and `prices` are for a single problem.
    """
    if members * dense_cost < _LEAST_DENSE_STEPS * prices.short_step:
        return None
    if curvature is not None and curvature.size > _MOST_HESSIAN_ENTRIES:
        return None
    m = pattern.shape[0]
    shares = [
        _plan_share(stack, cone, space.quadratics[stack], entries, m)
        for stack, cone, entries in stack_entries(space, pattern)
    ]
    if not shares and curvature is None:
        return None
    pairs = sum((np.diff(share.meetings.indptr).astype(float) ** 2).sum() for share in shares)
    rank = sum(share.long_columns for share in shares)
    if pairs > min(_MOST_PAIRS, _MOST_FILLED * m * m) or rank > m**0.5 + MOST_BORDERED:
        return None

    member_prices = prices.per_member(members)
    ways = [
        blockwise_way(
            each.stack, each.cone, space.quadratics[each.stack], each.entries, member_prices
        )
        for each in shares
        if not each.is_by_columns
    ]
    assembly = pairs * (prices.gather + prices.scatter) / 2 + sum(way.cost for way in ways)
    no_entries = np.zeros(0, int), np.zeros(0, int)
    hessian = no_entries if curvature is None else curvature.entries()
    most_cost = dense_cost / _LEAST_GAIN - assembly
    elimination = plan_elimination(_links(m, shares, hessian), most_cost, members, prices)
    if elimination is None:
        return None
    borders_free = space.free.stop - space.free.start <= MOST_BORDERED
    by_columns = [share for share in shares if share.is_by_columns]
    return Offer(
        cost=assembly + elimination.cost,
        held=elimination.held + pairs + 3 * rank * m + sum(way.held for way in ways),
        build=partial(_build, elimination, by_columns, ways, hessian, borders_free),
    )


def _links(
    m: int, shares: list[_Share], hessian: tuple[np.ndarray, np.ndarray]
) -> scipy.sparse.csc_array:
    """Return the pattern of K."""
    no_columns = scipy.sparse.csc_array((m, 0), dtype=bool)
    meetings = scipy.sparse.hstack([no_columns, *(share.meetings for share in shares)], "csr")
    curved = scipy.sparse.coo_array((np.ones(len(hessian[0]), bool), hessian), (m, m))
    return scipy.sparse.csc_array(meetings @ meetings.T + curved)


def _build(
    elimination: Elimination,
    by_columns: list[_Share],
    ways: list[Way],
    hessian: tuple[np.ndarray, np.ndarray],
    borders_free: bool,
) -> SparseFactoring:
    sweeps, address = lay_out(elimination)
    column_terms = [_column_term(share, address) for share in by_columns]
    blockwise_terms = [_with_addresses(term, address) for way in ways for term in way.build()]
    every_row = np.arange(len(sweeps.slots))
    hessian_row, hessian_column = hessian
    lower = np.flatnonzero(hessian_row >= hessian_column)
    return SparseFactoring(
        borders_free=borders_free,
        terms=(*column_terms, *blockwise_terms),
        sweeps=sweeps,
        diagonal=indices(address(every_row, every_row)),
        hessian_entries=indices(lower),
        hessian_addresses=indices(address(hessian_row[lower], hessian_column[lower])),
    )


def _with_addresses(term: BlockwiseTerm, address: Addressing) -> BlockwiseTerm:
    i, j = np.tril_indices(term.rows.shape[-1])
    chunks = [address(rows[:, i], rows[:, j]) for rows in np.asarray(term.rows)]
    return replace(term, addresses=indices(np.stack(chunks)))


def _column_term(share: _Share, address: Addressing) -> ColumnTerm:
    m = share.meetings.shape[0]
    row = share.entries.row
    column = share.entries.columns(share.cone)
    short = np.flatnonzero(share.is_short)
    pairs = short[np.stack(pairs_within(column[short]))]
    first, second = pairs[:, pairs[0] >= pairs[1]]
    long = np.flatnonzero(~share.is_short)
    long_columns, among_long = np.unique(column[long], return_inverse=True)
    return ColumnTerm(
        stack=share.stack,
        entry=indices(share.entries.number),
        row=indices(row),
        column=indices(column),
        first=indices(first),
        second=indices(second),
        addresses=indices(address(row[first], row[second])),
        long_columns=indices(long_columns),
        fill=Fill((len(long_columns), m), indices(among_long * m + row[long]), indices(long)),
    )
