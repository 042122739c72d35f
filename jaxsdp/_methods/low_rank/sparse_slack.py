"""Sparse Cholesky factors of matrices with the pattern of S, and whether they are cheap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.tracing import iterate
from jaxsdp._data.structure import Structure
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

_WIDEST_LEVEL = (
    20.0  # times √n rows at one distance from a row; a planar graph has a few, and a random one n/3
)
_LEAST_LEVELS = (
    20  # links across the graph, which CG covers in the iterations that a step takes anyway
)
_USUAL_WIDTH = 8  # columns of R, for pricing
_PRODUCTS_PER_LINK = (
    2.0  # that a step needs with a diagonal preconditioner, for each link across the graph
)
_LEVER = 100.0  # times as many with free rows, whose lengths grow with the distance and magnify every turn
_MOST_SHIFT = 1e8  # in a row's weights: past it only the free rows can be at fault


class Placement(NamedTuple):
    """Where the entries of a vector go in a factor's store."""

    source: Array | None  # the entries that have an address, or None if all have
    address: Array

    def add(self, store: Array, vector: Array) -> Array:
        values = vector if self.source is None else take(vector, self.source)
        return add_at(store, self.address, values)


class Slots(NamedTuple):
    """Where the places of the two graphs lie in a factor's store."""

    sweeps: Sweeps
    diagonal: Placement
    cost: Placement
    constraints: Placement
    rows: Array | None = None  # of S, if it covers only some
    components: Array | None = None  # for each row of S, its component in the graph of those rows

    def store(self, data: Quadratics, y: Array) -> Array:
        """Of S = C − A*(y)."""
        store = jnp.zeros(store_size(self.sweeps), y.dtype)
        order = data.pattern.graph.order
        for placement, vector in (self.cost, data.C), (self.constraints, -data.adjoint(y)):
            entries = jnp.where(jnp.arange(len(vector)) < order, vector, vector / 2)
            store = placement.add(store, entries)
        return store

    def definite(
        self, store: Array, diagonal: Array, shift: Array, growth: float
    ) -> tuple[SparseTriangle, Array]:
        """The factor with the first multiple of the diagonal that has one, from `shift` up, and that multiple."""

        def attempt(
            state: tuple[SparseTriangle, Array, Array],
        ) -> tuple[SparseTriangle, Array, Array]:
            shift = jnp.where(state[2] > 0, growth * state[1], state[1])
            shifted = self.diagonal.add(store, shift * diagonal)
            no_weights = jnp.zeros(len(self.sweeps.slots), store.dtype)  # see `usable_pivot`
            triangle = factor_panels(self.sweeps, shifted, no_weights)
            return triangle, shift, jnp.where(triangle.has_failed(), state[2] + 1, -1)

        start = blank_triangle(self.sweeps, store.dtype), shift, jnp.int32(0)
        triangle, shift, failures = iterate(
            lambda state: (
                (state[2] == 0) | ((state[2] > 0) & (state[1] > 0) & (state[1] < _MOST_SHIFT))
            ),
            attempt,
            start,
            like=(store, diagonal),
        )
        return triangle, jnp.where(failures < 0, shift, jnp.inf)

    def solve(self, triangle: SparseTriangle, V: Array) -> Array:
        """It is zero in the rows that the factor does not cover."""
        if self.rows is None:
            return solve_panels(self.sweeps, triangle, V)
        return add_at(
            jnp.zeros_like(V), self.rows, solve_panels(self.sweeps, triangle, take(V, self.rows))
        )


def level_sizes(structure: Structure) -> np.ndarray:
    """How many rows lie at each distance from one. Each level separates the graph."""
    links = structure.planned(plan_pattern).links()
    distances = dijkstra(
        links,
        directed=False,
        unweighted=True,
        indices=links.indices[links.nnz // 2] if links.nnz else 0,
    )
    return np.bincount(distances[np.isfinite(distances)].astype(int))


def cheap_elimination(structure: Structure) -> Elimination | None:
    """None if a factor would cost more than the products that it saves."""
    pattern: Pattern = structure.planned(plan_pattern)
    levels = structure.planned(level_sizes)
    has_free = bool(find_free_rows(pattern).any())
    if (
        levels.max() > _WIDEST_LEVEL * pattern.rows**0.5
    ):  # then even ordering the rows would take long
        return None
    if len(levels) < _LEAST_LEVELS and not has_free:
        return None
    saved = (
        _PRODUCTS_PER_LINK
        * len(levels)
        * (_LEVER if has_free else 1)
        * pattern.product_cost(_USUAL_WIDTH)
    )
    links = pattern.links()
    return plan_elimination(scipy.sparse.csc_array(links + links.T), saved, members=1)


def elimination_of(structure: Structure) -> Elimination:
    elimination = structure.planned(cheap_elimination)
    assert elimination is not None
    return elimination


def plan_slots(structure: Structure) -> Slots:
    pattern: Pattern = structure.planned(plan_pattern)
    return _slots(pattern, elimination_of(structure), np.arange(pattern.rows))


def plan_free_slots(structure: Structure) -> Slots:
    """The free rows are a quarter of a pose graph's, so their factor is a sixteenth of the whole."""
    pattern: Pattern = structure.planned(plan_pattern)
    rows = np.flatnonzero(find_free_rows(pattern))
    number = np.full(pattern.rows, -1)
    links = pattern.links()[rows][:, rows]
    number[rows] = np.arange(len(rows))
    elimination = plan_elimination(scipy.sparse.csc_array(links + links.T), np.inf, members=1)
    assert elimination is not None
    components = np.arange(pattern.rows)
    found = connected_components(links, directed=False)[1]
    components[rows] = rows[np.unique(found, return_index=True)[1]][found]
    return _slots(pattern, elimination, number)._replace(
        rows=indices(rows), components=indices(components)
    )


def _slots(pattern: Pattern, elimination: Elimination, number: np.ndarray) -> Slots:
    """`number` has each row's place in the eliminated matrix, or −1."""
    sweeps, address = lay_out(elimination)

    def place(ends: np.ndarray) -> Placement:
        is_covered = (ends >= 0).all(0)
        source = None if is_covered.all() else indices(np.flatnonzero(is_covered))
        return Placement(source, indices(address(*ends[:, is_covered])))

    diagonal = np.stack([number, number])
    cost = np.hstack([diagonal, number[pattern.cost_graph.ends]])
    constraints = np.hstack([diagonal, number[pattern.graph.ends]])
    return Slots(sweeps, place(diagonal), place(cost), place(constraints))
