"""Sparse Cholesky factors of matrices with the pattern of S, and whether those are cheap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.tracing import iterate
from jaxsdp._data.structure import Structure
from jaxsdp._methods.low_rank import tuning
from jaxsdp._methods.low_rank.free_rows import find_free_rows
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics, plan_pattern
from jaxsdp._schur.elimination import Elimination, Sweeps, lay_out, plan_elimination
from jaxsdp._schur.panels import (
    SparseTriangle,
    blank_triangle,
    factor_panels,
    solve_panels,
    store_size,
)


class Placement(NamedTuple):
    """Where the entries of a vector go in the store, which is the flat array of a factor."""

    source: Array | None  # the entries that have an address, or None if all have one
    address: Array

    def add(self, store: Array, vector: Array) -> Array:
        values = vector if self.source is None else take(vector, self.source)
        return add_at(store, self.address, values)


class _Factoring(NamedTuple):
    triangle: SparseTriangle
    shift: Array
    failures: Array  # or −1 once a factorisation has succeeded


class Slots(NamedTuple):
    """The plan of a factor of S, or of the part of S in some rows."""

    sweeps: Sweeps
    diagonal: Placement
    cost: Placement  # of the places of the cost's graph
    constraints: Placement  # of the places of the constraints' graph
    rows: Array | None = None  # that the factor covers, or None for all
    components: Array | None = None  # for each row, the first row of its component among those

    def store(self, data: Quadratics, y: Array) -> Array:
        """Return a store that holds S = C − A*(y)."""
        store = jnp.zeros(store_size(self.sweeps), y.dtype)
        order = data.pattern.graph.order
        for placement, vector in (self.cost, data.C), (self.constraints, -data.adjoint(y)):
            # An edge holds the sum of two entries.
            entries = jnp.where(jnp.arange(len(vector)) < order, vector, vector / 2)
            store = placement.add(store, entries)
        return store

    def factor(
        self, store: Array, diagonal: Array, shift: Array, growth: float
    ) -> tuple[SparseTriangle, Array]:
        """Factor the stored matrix plus shift·diag(diagonal), and raise the shift until that works.

        Returns:
            The factor and its shift. The shift is infinite if none has worked.
        """

        def attempt(state: _Factoring) -> _Factoring:
            shift = jnp.where(state.failures > 0, growth * state.shift, state.shift)
            shifted = self.diagonal.add(store, shift * diagonal)
            # With zero weights `usable_pivot` mends no pivot, so an indefinite matrix fails.
            no_weights = jnp.zeros(len(self.sweeps.slots), store.dtype)
            triangle = factor_panels(self.sweeps, shifted, no_weights)
            failures = jnp.where(triangle.has_failed(), state.failures + 1, -1)
            return _Factoring(triangle=triangle, shift=shift, failures=failures)

        def needs_attempt(state: _Factoring) -> Array:
            can_grow = (state.shift > 0) & (state.shift < tuning.MOST_SHIFT)
            return (state.failures == 0) | ((state.failures > 0) & can_grow)

        blank = blank_triangle(self.sweeps, store.dtype)
        start = _Factoring(triangle=blank, shift=shift, failures=jnp.int32(0))
        found = iterate(needs_attempt, attempt, start, like=(store, diagonal))
        return found.triangle, jnp.where(found.failures < 0, found.shift, jnp.inf)

    def solve(self, triangle: SparseTriangle, V: Array) -> Array:
        """Solve for each column of V. The result is zero in the rows that the factor leaves out."""
        if self.rows is None:
            return solve_panels(self.sweeps, triangle, V)
        solved = solve_panels(self.sweeps, triangle, take(V, self.rows))
        return add_at(jnp.zeros_like(V), self.rows, solved)


def level_sizes(structure: Structure) -> np.ndarray:
    """Count the rows at each distance from one row. Each such level separates the graph."""
    links = structure.planned(plan_pattern).links()
    root = links.indices[links.nnz // 2] if links.nnz else 0
    distances = dijkstra(links, directed=False, unweighted=True, indices=root)
    return np.bincount(distances[np.isfinite(distances)].astype(int))


def cheap_elimination(structure: Structure) -> Elimination | None:
    """Plan a factor of S, or return None if it would cost more than the products that it saves."""
    pattern: Pattern = structure.planned(plan_pattern)
    levels = structure.planned(level_sizes)
    has_free_rows = bool(find_free_rows(pattern).any())
    # On a graph with a wide level, even ordering the rows would take long.
    if levels.max() > tuning.WIDEST_LEVEL * pattern.rows**0.5:
        return None
    if len(levels) < tuning.LEAST_LEVELS and not has_free_rows:
        return None
    saved_products = tuning.PRODUCTS_PER_LINK * len(levels)
    if has_free_rows:
        saved_products *= tuning.FREE_ROW_FACTOR
    return _eliminate(pattern.links(), saved_products * pattern.product_cost(tuning.USUAL_WIDTH))


def _eliminate(links: scipy.sparse.csr_array, most_cost: float) -> Elimination | None:
    return plan_elimination(scipy.sparse.csc_array(links + links.T), most_cost, members=1)


def elimination_of(structure: Structure) -> Elimination:
    """Return the plan of a factor that the planner has found cheap."""
    elimination = structure.planned(cheap_elimination)
    assert elimination is not None
    return elimination


def plan_slots(structure: Structure) -> Slots:
    pattern: Pattern = structure.planned(plan_pattern)
    return _slots(pattern, elimination_of(structure), np.arange(pattern.rows))


def plan_free_slots(structure: Structure) -> Slots:
    """Plan a factor of the free rows alone.

    It needs no price. Free rows are a quarter of a pose graph's, so their factor is a sixteenth of
    the whole.
    """
    pattern: Pattern = structure.planned(plan_pattern)
    rows = np.flatnonzero(find_free_rows(pattern))
    links = pattern.links()[rows][:, rows]
    elimination = _eliminate(links, np.inf)
    assert elimination is not None
    number = np.full(pattern.rows, -1)
    number[rows] = np.arange(len(rows))

    _, labels = connected_components(links, directed=False)
    _, first_with_label = np.unique(labels, return_index=True)
    components = np.arange(pattern.rows)
    components[rows] = rows[first_with_label][labels]
    slots = _slots(pattern, elimination, number)
    return slots._replace(rows=indices(rows), components=indices(components))


def _slots(pattern: Pattern, elimination: Elimination, number: np.ndarray) -> Slots:
    """Lay out a factor. `number` has each row's index in the factored matrix, or −1 for none."""
    sweeps, address = lay_out(elimination)

    def place(ends: np.ndarray) -> Placement:
        is_covered = (ends >= 0).all(0)
        source = None if is_covered.all() else indices(np.flatnonzero(is_covered))
        return Placement(source, indices(address(*ends[:, is_covered])))

    diagonal = np.stack([number, number])
    return Slots(
        sweeps=sweeps,
        diagonal=place(diagonal),
        cost=place(np.hstack([diagonal, number[pattern.cost_graph.ends]])),
        constraints=place(np.hstack([diagonal, number[pattern.graph.ends]])),
    )
