"""The Schur matrix as a sparse one, plus a few terms of rank one for long columns and large second-order cones."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, pairs_within, take
from jaxsdp._backend.linalg import epsilon, inverse, matmul
from jaxsdp._backend.tracing import iterate, pytree, static
from jaxsdp._backend.triangle import shift_weights
from jaxsdp._cones import Cone, Metric, Metrics, Space
from jaxsdp._cones.free import MOST_BORDERED
from jaxsdp._cones.soc import SecondOrder
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import GATHER, SCATTER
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

# A sparse factor compiles for some seconds longer and keeps fewer digits. So it must be this much cheaper than a dense
# one, which in turn must cost at least this much.
_LEAST_GAIN = 1.5  # times as cheap
_LEAST_DENSE_COST = 2e6  # nanoseconds
_MOST_PAIRS = 10**8  # of rows that meet in a block or a column, with repeats
_MOST_BENDS = 2**22  # entries of a Hessian; ordering more takes longer than a dense solve
_MOST_FILLED = 0.5  # the same, as a share of the matrix
_LONG = 10  # a column is long from this many times √m entries, where its pairs alone would cost a hundred solves' rows
_SHIFT_POWER = 0.93  # of ε: the least shift, some ten round-offs
_SHIFT_GROWTH = 10.0  # after a factorisation that fails


@pytree
class ColumnTerm:
    """A vector stack whose metric is a diagonal, and for second-order cones two terms of rank one for each block."""

    stack: int = static()
    entry: Array
    row: Array
    column: Array
    first: Array  # the pairs of entries in the short columns
    second: Array
    addresses: Array
    long_columns: Array
    fill: Fill
    values: Array | None = None

    def bind(self, A: Operator, cone: Cone) -> "ColumnTerm":
        return replace(self, values=take(A.values, self.entry))

    def _weights(self, metric: Metric) -> tuple[Array, Array | None]:
        if isinstance(metric.cone, SecondOrder):
            return metric.cone.spectral_weights(metric.scaling)
        assert metric.weights is not None
        return metric.weights.main, None

    def add_to(self, store: Array, metric: Metric) -> Array:
        assert self.values is not None
        weighed = self.values * take(self._weights(metric)[0].ravel(), self.column)
        return add_at(
            store, self.addresses, take(weighed, self.first) * take(self.values, self.second)
        )

    def low_rank(self, metric: Metric) -> list[tuple[Array, int]]:
        """Matrices of rows r, each with the sign of its rrᵀ."""
        assert self.values is not None
        (main, sides) = self._weights(metric)
        cone = metric.cone
        parts = [
            (self.fill(self.values) * jnp.sqrt(take(main.ravel(), self.long_columns))[:, None], 1)
        ]
        for side, sign in () if sides is None else zip(sides, (1, -1), strict=True):
            zeros = jnp.zeros((cone.count, self.fill.shape[1]), main.dtype)
            terms = self.values * take(side.ravel(), self.column)
            parts.append((add_at(zeros, (self.column // cone.size, self.row), terms), sign))
        return [part for part in parts if len(part[0])]


@pytree
class SparseFactor:
    sweeps: Sweeps
    triangle: SparseTriangle
    shift: Array
    solved: Array | None = (
        None  # the terms of rank one after a solve, and below the inverse of their capacitance
    )
    capacitance: Array | None = None
    terms: tuple[Array, Array] | None = None  # those terms and their signs, for a second pass

    def solve(self, rows: Array) -> Array:
        plain = solve_panels(self.sweeps, self.triangle, rows.T).T
        if self.solved is None or self.capacitance is None:
            return plain
        multipliers = matmul(matmul(rows, self.solved.T), self.capacitance)
        solution = plain - matmul(multipliers, self.solved)
        if self.terms is None:
            return solution
        terms, signs = self.terms
        misses = matmul(solution, terms.T) - signs[None] * multipliers
        return solution - matmul(matmul(misses, self.capacitance), self.solved)


@pytree
class SparseFactoring:
    borders_free: bool = static()
    terms: tuple[BlockwiseTerm | ColumnTerm, ...]
    sweeps: Sweeps
    diagonal: Array
    bends: (
        Array  # for the lower triangle of a Hessian, the numbers of its entries and their addresses
    )

    @property
    def qr_is_costly(self) -> bool:
        return False

    def bind(self, A: Operator, space: Space) -> "SparseFactoring":
        return replace(
            self, terms=tuple(term.bind(A, space.cones[term.stack]) for term in self.terms)
        )

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> SparseFactor:
        shift, proximal, hessian, _ = least
        store = jnp.zeros(store_size(self.sweeps), shift.dtype)
        for term in self.terms:
            store = term.add_to(store, metrics[term.stack])
        if hessian is not None:
            store = add_at(
                store, self.bends[1], take(jnp.append(hessian.block, hessian.listed), self.bends[0])
            )
        parts = [
            part
            for t in self.terms
            if isinstance(t, ColumnTerm)
            for part in t.low_rank(metrics[t.stack])
        ]
        weights = shift_weights(take(store, self.diagonal), least.floor)
        shift = jnp.maximum(
            shift, epsilon(shift) ** (LOW_RANK_SHIFT_POWER if parts else _SHIFT_POWER)
        )

        def attempt(
            state: tuple[SparseTriangle, Array, Array],
        ) -> tuple[SparseTriangle, Array, Array]:
            shift = state[1] * _SHIFT_GROWTH
            triangle = factor_panels(
                self.sweeps, add_at(store, self.diagonal, shift * weights + proximal), weights
            )
            return triangle, shift, triangle.has_failed() & (shift < 1)

        start = blank_triangle(self.sweeps, store.dtype), shift / _SHIFT_GROWTH, jnp.array(True)
        triangle, shift, _ = iterate(lambda state: state[2], attempt, start, like=store)
        if not parts:
            return SparseFactor(self.sweeps, triangle, shift)
        rows = jnp.vstack([rows for rows, _ in parts])
        signs = np.concatenate([np.full(len(rows), sign, shift.dtype) for rows, sign in parts])
        solved = solve_panels(self.sweeps, triangle, rows.T).T
        capacitance = inverse(jnp.diag(signs) + matmul(solved, rows.T))
        # See `WOODBURY_PASSES`. A conic step always refines its solves, so it needs only one.
        terms = None if hessian is None else (rows, jnp.asarray(signs))
        return SparseFactor(self.sweeps, triangle, shift, solved, capacitance, terms)


def offer_sparse(
    space: Space,
    pattern: SparsePattern,
    dense_cost: float,
    members: int,
    curvature: Curvature | None = None,
) -> Offer | None:
    """None unless it clearly beats a dense factor."""
    if members * dense_cost < _LEAST_DENSE_COST or (curvature and curvature.size > _MOST_BENDS):
        return None
    m = pattern.shape[0]
    stacks = []
    meetings = []
    for stack, cone, entries in stack_entries(space, pattern):
        is_large = cone.count <= MOST_BORDERED and entries.loads(cone).max() > _LONG * m**0.5 / 2
        by_columns = cone.is_separable or (
            is_large and not cone.is_matrix and has_plain_weights(cone, space.quadratics[stack])
        )
        group = entries.block * cone.size + entries.j if by_columns else entries.block
        is_short = (
            np.bincount(group)[group] <= _LONG * m**0.5 if by_columns else np.ones(len(group), bool)
        )
        meetings.append(
            scipy.sparse.csc_array(
                (np.ones(is_short.sum(), bool), (entries.row[is_short], group[is_short])),
                (m, group.max() + 1),
            )
        )
        stacks.append(
            (
                stack,
                cone,
                entries,
                is_short if by_columns else None,
                len(np.unique(group[~is_short])),
            )
        )
    pairs = sum((np.diff(meeting.indptr).astype(float) ** 2).sum() for meeting in meetings)
    rank = sum(long for *_, long in stacks)
    if (
        not (stacks or curvature)
        or pairs > min(_MOST_PAIRS, _MOST_FILLED * m * m)
        or rank > m**0.5 + MOST_BORDERED
    ):
        return None
    ways = [
        blockwise_way(k, cone, space.quadratics[k], entries)
        for k, cone, entries, short, _ in stacks
        if short is None
    ]
    assembly = pairs * (GATHER + SCATTER) / 2 + sum(way.cost for way in ways)
    touches = scipy.sparse.hstack([scipy.sparse.csc_array((m, 0), dtype=bool), *meetings], "csr")
    bends = curvature.entries() if curvature else (np.zeros(0, int),) * 2
    links = touches @ touches.T + scipy.sparse.coo_array(
        (np.ones(len(bends[0]), bool), bends), (m, m)
    )
    elimination = plan_elimination(
        scipy.sparse.csc_array(links), dense_cost / _LEAST_GAIN - assembly, members
    )
    if elimination is None:
        return None
    columns = [
        partial(_column_term, k, cone, m, entries, short)
        for k, cone, entries, short, _ in stacks
        if short is not None
    ]
    held = elimination.held + pairs + 3 * rank * m + sum(way.held for way in ways)
    borders_free = space.free.stop - space.free.start <= MOST_BORDERED
    return Offer(
        assembly + elimination.cost,
        held,
        partial(_build, elimination, ways, columns, borders_free, bends),
    )


def _build(
    elimination: Elimination,
    ways: list[Way],
    columns: list[partial],
    borders_free: bool,
    bends: tuple[np.ndarray, ...],
) -> SparseFactoring:
    sweeps, address = lay_out(elimination)
    terms = [plan(address) for plan in columns]
    for term in (term for way in ways for term in way.build()):
        i, j = np.tril_indices(term.rows.shape[-1])
        terms.append(
            replace(
                term,
                addresses=indices(
                    np.stack([address(rows[:, i], rows[:, j]) for rows in term.rows])
                ),
            )
        )
    every_row = np.arange(len(elimination.top))
    (lower,) = np.nonzero(bends[0] >= bends[1])
    placed = np.stack([lower, address(bends[0][lower], bends[1][lower]) if len(lower) else lower])
    return SparseFactoring(
        borders_free, tuple(terms), sweeps, indices(address(every_row, every_row)), indices(placed)
    )


def _column_term(
    stack: int, cone: Cone, m: int, entries: StackEntries, is_short: np.ndarray, address: Addressing
) -> ColumnTerm:
    row = entries.row
    column = entries.block * cone.size + entries.j
    short = np.flatnonzero(is_short)
    first, second = (short[side] for side in pairs_within(column[short]))
    first, second = first[first >= second], second[first >= second]
    long_columns, which = np.unique(column[~is_short], return_inverse=True)
    fill = Fill(
        (len(long_columns), m),
        indices(which * m + row[~is_short]),
        indices(np.flatnonzero(~is_short)),
    )
    listed = (
        entries.number,
        row,
        column,
        first,
        second,
        address(row[first], row[second]),
        long_columns,
    )
    return ColumnTerm(stack, *map(indices, listed), fill)  # type: ignore[call-arg, arg-type]
