"""A problem as quadratic functions of one real matrix R.

`LowRankPoint` says which rows of R belong to which block. C and the constraints each have a
`Graph`, whose places are the entries of RRᵀ that they read: the diagonal, and then the edges.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.tracing import Numeric, PyTree, pytree, static
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.low_rank import row_starts
from jaxsdp._data.structure import Structure, Values, list_entries
from jaxsdp._methods.low_rank import tuning
from jaxsdp._operators.graph import Graph, plan_graph
from jaxsdp._schur.costs import SCATTER, STREAM


class Terms(NamedTuple):
    """How the caller's values add up to entries. Each term is a sign times one value."""

    source: Array  # the value, among the real parts of all values and then their imaginary parts
    sign: Array
    entry: Array  # that the term adds to

    def entries(self, values: Array, count: int) -> Array:
        """Add up the terms of these values into so many entries."""
        # A Hermitian block that is stored as real numbers has both its parts in each number.
        imaginary = values.imag if jnp.iscomplexobj(values) else values
        parts = jnp.concatenate([values.real.ravel(), imaginary.ravel()])
        terms = take(parts, self.source) * self.sign.astype(parts.dtype)
        return add_at(jnp.zeros(count, parts.dtype), self.entry, terms)


@pytree
class Pattern:
    """The index arrays of a problem, which are planned once for each structure."""

    cost_graph: Graph
    cost_terms: Terms
    graph: Graph  # of the constraints
    terms: Terms
    row: Array  # for each entry of A, its constraint
    place: Array  # for each entry of A, its place in the graph
    is_free: Numeric  # for each row of R, whether it is the first of a free variable's two rows
    rows: int = static()  # of R, without padding
    structure: Structure = static()
    slots: PyTree = None  # the `Slots` of a sparse factor of S
    free_slots: PyTree = None  # the `Slots` of a factor of the rows that no constraint touches

    def links(self) -> scipy.sparse.csr_array:
        """Return the edges of both graphs, each in one direction."""
        i, j = np.hstack([self.cost_graph.ends, self.graph.ends])
        return scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (self.rows, self.rows))

    def product_cost(self, width: int) -> float:
        """Estimate the nanoseconds of one product with the Hessian."""
        rows_read = (
            2 * self.cost_graph.places
            + tuning.CONSTRAINT_PASSES * self.graph.ends.shape[1]
            + tuning.ROW_PASSES * self.rows
        )
        return tuning.PRODUCT_OVERHEAD + STREAM * width * rows_read + 2 * SCATTER * len(self.row)

    def bind(self, values: Values) -> "Quadratics":
        """Return the problem with these values. If it has no constraint, it gets 0 = 0."""
        C = self.cost_terms.entries(values.C, self.cost_graph.places)
        A = self.terms.entries(values.A, len(self.row))
        b = values.b if len(values.b) else jnp.zeros(1, C.dtype)
        return Quadratics(self, C, A, b)


class Quadratics(NamedTuple):
    """A problem's values, with the products that the method needs."""

    pattern: Pattern
    C: Array  # at the places of the cost's graph
    A: Array  # at the pattern's `row` and `place`
    b: Array

    def plus_diagonal(self, diagonal: Array | None) -> "Quadratics":
        """Return the problem with this added to the diagonal of C."""
        if diagonal is None:
            return self
        return self._replace(C=self.C.at[: len(diagonal)].add(diagonal))

    def apply(self, x: Array) -> Array:
        """Return A(X), given X at the places of the constraints' graph."""
        terms = self.A * take(x, self.pattern.place)
        return add_at(jnp.zeros(len(self.b), x.dtype), self.pattern.row, terms)

    def adjoint(self, y: Array) -> Array:
        """Return A*(y) at the places of the constraints' graph."""
        terms = self.A * take(y, self.pattern.row)
        return add_at(jnp.zeros(self.pattern.graph.places, y.dtype), self.pattern.place, terms)

    def row_squares(self) -> Array:
        """Return the squared length of each constraint."""
        return self._replace(A=self.A**2).apply(jnp.ones(self.pattern.graph.places, self.A.dtype))

    def rows(self, R: Array, is_transposable: bool = False) -> Array:
        """Return A(RRᵀ). `Graph.sample` explains the option."""
        return self.apply(self.pattern.graph.sample(R, is_transposable))

    def cost_times(self, V: Array) -> Array:
        return self.pattern.cost_graph.matrix(self.C).times(V)

    def pull(self, y: Array, V: Array) -> Array:
        """Return A*(y)·V."""
        return self.pattern.graph.matrix(self.adjoint(y)).times(V)

    def slack(self, y: Array) -> Callable[[Array], Array]:
        """Return the map V ↦ SV for S = C − A*(y)."""
        C = self.pattern.cost_graph.matrix(self.C)
        A = self.pattern.graph.matrix(self.adjoint(y))
        return lambda V: C.times(V) - A.times(V)

    def slack_sizes(self, y: Array) -> tuple[Array, Array]:
        """Return the diagonal of S, and for each row i a bound on Σ |S_ij| over j ≠ i."""
        order = self.pattern.graph.order
        pulled = self.adjoint(y)
        of_cost = self.pattern.cost_graph.row_sums(jnp.abs(self.C).at[:order].set(0))
        of_constraints = self.pattern.graph.row_sums(jnp.abs(pulled).at[:order].set(0))
        return self.C[:order] - pulled[:order], of_cost + of_constraints


class _RealTerms(NamedTuple):
    """Terms of the form sign·value·(RRᵀ)_ij. `source` is as in `Terms`."""

    source: np.ndarray
    sign: np.ndarray
    i: np.ndarray
    j: np.ndarray


def _real_terms(blocks: tuple[Block, ...], column: np.ndarray) -> _RealTerms:
    """Return the terms of values that multiply these entries of the flattened X.

    Hermitian and free blocks have two halves of rows, U and V. A Hermitian X is
    UUᵀ + VVᵀ + i(VUᵀ − UVᵀ), and free variables are the diagonal of UUᵀ − VVᵀ.
    """
    starts = block_starts(blocks)
    block = np.searchsorted(starts, column, side="right") - 1
    size = np.array([each.size for each in blocks])[block]
    is_matrix = np.array([len(each.shape) == 2 for each in blocks])[block]
    is_free = np.array([each.cone == "free" for each in blocks])[block]
    is_hermitian = np.array([each.cone == "hermitian" for each in blocks])[block]

    first_row = row_starts(blocks)[block]
    i, j = np.divmod(column - starts[block], size)
    i = first_row + np.where(is_matrix, i, j)
    j = first_row + j
    has_imaginary = is_hermitian & (i != j)
    real = np.arange(len(column))
    imaginary = real + len(column)
    plus = np.ones(len(column), int)

    kinds = [
        (np.ones(len(column), bool), _RealTerms(real, plus, i, j)),
        (is_free, _RealTerms(real, -plus, i + size, j + size)),
        (is_hermitian, _RealTerms(real, plus, i + size, j + size)),
        (has_imaginary, _RealTerms(imaginary, plus, i + size, j)),
        (has_imaginary, _RealTerms(imaginary, -plus, i, j + size)),
    ]
    chosen = [[field[applies] for field in terms] for applies, terms in kinds]
    return _RealTerms(*map(np.concatenate, zip(*chosen, strict=True)))


def plan_pattern(structure: Structure, multiple: int = 1) -> Pattern:
    """Plan the index arrays. R's rows are padded to a multiple, so that devices can share them."""
    blocks = structure.blocks
    starts = row_starts(blocks)
    rows = int(starts[-1])
    order = -(-rows // multiple) * multiple

    if structure.cost is None:
        cost = _real_terms(blocks, np.arange(block_starts(blocks)[-1]))
    else:
        cost = _real_terms(blocks, structure.cost.column)
    cost_graph, cost_place = plan_graph(order, cost.i, cost.j)

    # The terms of one constraint at one place merge into an entry of A.
    value_row, value_column = list_entries(structure)
    terms = _real_terms(blocks, value_column)
    graph, term_place = plan_graph(order, terms.i, terms.j)
    term_row = np.tile(value_row, 2)[terms.source]
    keys, entry = np.unique(term_row * graph.places + term_place, return_inverse=True)
    row, place = np.divmod(keys, graph.places)

    is_free = np.zeros(order, bool)
    for block, start in zip(blocks, starts, strict=False):
        is_free[start : start + block.size] = block.cone == "free"
    return Pattern(
        cost_graph=cost_graph,
        cost_terms=Terms(indices(cost.source), indices(cost.sign), indices(cost_place)),
        graph=graph,
        terms=Terms(indices(terms.source), indices(terms.sign), indices(entry)),
        row=indices(row),
        place=indices(place),
        is_free=is_free,
        rows=rows,
        structure=structure,
    )


def pinned_order(pattern: Pattern, values: Values) -> int:
    """Return the size of the largest group if the constraints are pinned, and otherwise 0.

    Constraints are pinned if they only fix lengths of R's rows, and make the rows orthogonal in
    groups. Their gradients are then orthogonal to each other, so R can stay feasible at little
    cost. Values that are not known are NaN.
    """
    order = pattern.graph.order
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    is_edge = place >= order
    m = len(values.b)

    # Each constraint reads either one edge or diagonal entries, and no two read the same place.
    entry_counts = np.bincount(row, minlength=m)
    if m == 0 or not entry_counts.all():
        return 0
    if np.bincount(place).max() > 1 or (entry_counts[row[is_edge]] > 1).any():
        return 0

    source, sign, entry = map(np.asarray, pattern.terms)
    if np.isnan(values.A).any() or np.isnan(values.b).any():
        # A constraint with a single value has the right sign if it can hold at all.
        has_single_values = len(np.unique(source)) == m
        return int(has_single_values and (sign > 0).all() and not is_edge.any())

    # An edge must be set to zero, and a sum of squared lengths to something positive.
    A = np.bincount(entry, np.tile(np.asarray(values.A).real.ravel(), 2)[source] * sign)
    b = np.asarray(values.b)[row]
    if not np.where(is_edge, (b == 0) & (A != 0), A * b > 0).all():
        return 0

    # The edges must form cliques of rows whose lengths are fixed one by one.
    first, second = np.asarray(pattern.graph.ends)
    group = np.arange(order)
    np.minimum.at(group, second, first)
    sizes = np.bincount(group)
    pair_count = (sizes * (sizes - 1) // 2).sum()
    are_cliques = (group[first] == group[second]).all() and pair_count == len(first)
    is_fixed = np.bincount(place[entry_counts[row] == 1], minlength=order)[:order] > 0
    if are_cliques and is_fixed[first].all() and is_fixed[second].all():
        return int(sizes.max())
    return 0
