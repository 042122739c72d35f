"""A problem as quadratics in the rows of one real matrix R. `LowRankPoint` says which rows belong to which block."""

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
from jaxsdp._operators.graph import Graph, plan_graph
from jaxsdp._schur.costs import SCATTER, STREAM

_PRODUCT_OVERHEAD = 3e4  # nanoseconds, for the kernels of one product
_ROW_PASSES = 12  # over R in one iteration of CG
_CONSTRAINT_PASSES = 8  # over the two rows of each entry that a constraint reads


class Terms(NamedTuple):
    """Each is a sign times one of the caller's values, times the entry of RRᵀ at a place. They add up to entries."""

    source: Array  # among the real parts of the values, and then their imaginary parts
    sign: Array
    entry: Array

    def entries(self, values: Array, count: int) -> Array:
        # A Hermitian block that is stored as real numbers has both its parts in each.
        parts = jnp.concatenate(
            [values.real.ravel(), (values.imag if jnp.iscomplexobj(values) else values).ravel()]
        )
        return add_at(
            jnp.zeros(count, parts.dtype),
            self.entry,
            take(parts, self.source) * self.sign.astype(parts.dtype),
        )


@pytree
class Pattern:
    cost_graph: Graph
    cost_terms: Terms
    graph: Graph  # of the constraints
    terms: Terms
    row: Array  # of each of A's entries
    place: Array
    is_free: Numeric  # for each row of R, whether it is the first of a free variable
    rows: int = static()  # of R that are no padding
    structure: Structure = static()
    slots: PyTree = (
        None  # of a sparse factor, and below of one of the free rows alone; see `sparse_slack`
    )
    free_slots: PyTree = None

    def links(self) -> scipy.sparse.csr_array:
        """The edges of both graphs, each in one direction."""
        i, j = np.hstack([self.cost_graph.ends, self.graph.ends])
        return scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (self.rows,) * 2)

    def product_cost(self, width: int) -> float:
        """The nanoseconds of one product with the Hessian."""
        entries = (
            2 * self.cost_graph.places
            + _CONSTRAINT_PASSES * self.graph.ends.shape[1]
            + _ROW_PASSES * self.rows
        )
        return _PRODUCT_OVERHEAD + STREAM * width * entries + 2 * SCATTER * len(self.row)

    def bind(self, values: Values) -> "Quadratics":
        C = self.cost_terms.entries(values.C, self.cost_graph.places)
        A = self.terms.entries(values.A, len(self.row))
        return Quadratics(self, C, A, values.b if len(values.b) else jnp.zeros(1, C.dtype))


class Quadratics(NamedTuple):
    """C and A over the places of their graphs."""

    pattern: Pattern
    C: Array
    A: Array
    b: Array

    def holding(self, held: Array | None) -> "Quadratics":
        """With this added to the diagonal of C."""
        return self if held is None else self._replace(C=self.C.at[: len(held)].add(held))

    def apply(self, x: Array) -> Array:
        return add_at(
            jnp.zeros(len(self.b), x.dtype), self.pattern.row, self.A * take(x, self.pattern.place)
        )

    def adjoint(self, y: Array) -> Array:
        return add_at(
            jnp.zeros(self.pattern.graph.places, y.dtype),
            self.pattern.place,
            self.A * take(y, self.pattern.row),
        )

    def row_squares(self) -> Array:
        return self._replace(A=self.A**2).apply(jnp.ones(self.pattern.graph.places, self.A.dtype))

    def rows(self, R: Array, is_transposable: bool = False) -> Array:
        """A(RRᵀ)."""
        return self.apply(self.pattern.graph.sample(R, is_transposable))

    def cost_times(self, V: Array) -> Array:
        return self.pattern.cost_graph.matrix(self.C).times(V)

    def pull(self, y: Array, V: Array) -> Array:
        """A*(y)·V."""
        return self.pattern.graph.matrix(self.adjoint(y)).times(V)

    def slack(self, y: Array) -> Callable[[Array], Array]:
        """The map V ↦ SV for S = C − A*(y)."""
        C = self.pattern.cost_graph.matrix(self.C)
        A = self.pattern.graph.matrix(self.adjoint(y))
        return lambda V: C.times(V) - A.times(V)

    def slack_sizes(self, y: Array) -> tuple[Array, Array]:
        """The diagonal of S, and for each row a bound on the sum of the sizes of its other entries."""
        order = self.pattern.graph.order
        pulled = self.adjoint(y)
        pairs = (self.pattern.cost_graph, self.C), (self.pattern.graph, pulled)
        first, second = (
            graph.row_sums(jnp.abs(vector).at[:order].set(0)) for graph, vector in pairs
        )
        return self.C[:order] - pulled[:order], first + second


def _real_terms(blocks: tuple[Block, ...], column: np.ndarray) -> list[np.ndarray]:
    """For values at these columns, each term's source, sign and two rows of R."""
    starts = block_starts(blocks)
    count = len(column)
    block = np.searchsorted(starts, column, side="right") - 1
    n = np.array([b.size for b in blocks])[block]
    is_matrix = np.array([len(b.shape) == 2 for b in blocks])[block]
    i, j = np.divmod(column - starts[block], n)
    i, j = (row_starts(blocks)[block] + index for index in (np.where(is_matrix, i, j), j))
    free, complex_ = (
        np.flatnonzero(np.array([b.cone == word for b in blocks])[block])
        for word in ("free", "hermitian")
    )
    off = complex_[i[complex_] != j[complex_]]
    # The entries, whether they take the imaginary part, their sign, and whether each row is from the second half.
    kinds = (
        (np.arange(count), 0, 1, 0, 0),
        (free, 0, -1, 1, 1),
        (complex_, 0, 1, 1, 1),
        (off, 1, 1, 1, 0),
        (off, 1, -1, 0, 1),
    )
    parts = [
        (k + part * count, np.full(len(k), sign), i[k] + a * n[k], j[k] + b * n[k])
        for k, part, sign, a, b in kinds
    ]
    return [np.concatenate(field) for field in zip(*parts, strict=True)]


def plan_pattern(structure: Structure, multiple: int = 1) -> Pattern:
    """R's rows are padded to a multiple of the given number, so that devices can share them evenly."""
    blocks = structure.blocks
    starts = row_starts(structure.blocks)
    order = -(-int(starts[-1]) // multiple) * multiple
    source, sign, i, j = _real_terms(
        blocks,
        np.arange(block_starts(blocks)[-1]) if structure.cost is None else structure.cost.column,
    )
    cost_graph, place = plan_graph(order, i, j)
    cost_terms = Terms(*map(indices, (source, sign, place)))
    row, column = list_entries(structure)
    source, sign, i, j = _real_terms(blocks, column)
    graph, place = plan_graph(order, i, j)
    keys, entry = np.unique(np.tile(row, 2)[source] * graph.places + place, return_inverse=True)
    is_free = np.zeros(order, bool)
    for block, start in zip(blocks, starts, strict=False):
        is_free[start : start + block.size] = block.cone == "free"
    terms = Terms(*map(indices, (source, sign, entry)))
    row, place = np.divmod(keys, graph.places)
    return Pattern(
        cost_graph,
        cost_terms,
        graph,
        terms,
        indices(row),
        indices(place),
        is_free,
        int(starts[-1]),
        structure,
    )


def pinned_order(pattern: Pattern, values: Values) -> int:
    """d if the constraints only fix the lengths of R's rows, and make them orthogonal in groups of up to d. Else 0.

    Then R can stay feasible at little cost, since the gradients of the constraints are orthogonal to each other.
    Values that are not known are NaN.
    """
    order = pattern.graph.order
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    m = len(values.b)
    lengths = np.bincount(row, minlength=m)
    is_edge = place >= order
    if (
        not m
        or not lengths.all()
        or np.bincount(place).max() > 1
        or (lengths[row[is_edge]] > 1).any()
    ):
        return 0
    source, sign, entry = map(np.asarray, pattern.terms)
    if (
        np.isnan(values.A).any() or np.isnan(values.b).any()
    ):  # a row of one value has the right sign if it can hold at all
        is_single = len(np.unique(source)) == m and (sign > 0).all() and not is_edge.any()
        return int(is_single)
    A = np.bincount(entry, np.tile(np.asarray(values.A).real.ravel(), 2)[source] * sign)
    b = np.asarray(values.b)
    if not np.where(is_edge, (b[row] == 0) & (A != 0), A * b[row] > 0).all():
        return 0
    # The edges must form cliques of rows whose lengths are fixed one by one.
    first, second = np.asarray(pattern.graph.ends)
    group = np.arange(order)
    np.minimum.at(group, second, first)
    sizes = np.bincount(group)
    is_fixed = np.bincount(place[lengths[row] == 1], minlength=order)[:order] > 0
    is_closed = (group[first] == group[second]).all() and (sizes * (sizes - 1) // 2).sum() == len(
        first
    )
    return int(sizes.max()) if is_closed and is_fixed[first].all() and is_fixed[second].all() else 0
