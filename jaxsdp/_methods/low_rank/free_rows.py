"""Free rows of R, which no constraint touches, such as the translations of poses.

The cost is quadratic in them, so a linear solve gives their best values. Where free rows can move
together at no cost, that solve is singular. An anchor, which is an addition to C's diagonal, then
holds one of them at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._backend.tracing import iterate, repeat
from jaxsdp._methods.low_rank import curvature, tuning
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics
from jaxsdp._schur.panels import SparseTriangle, blank_triangle


def find_free_rows(pattern: Pattern) -> np.ndarray:
    """Return for each row of R whether it is free, for planning."""
    return np.bincount(np.asarray(pattern.place), minlength=pattern.rows)[: pattern.rows] == 0


def pinned_rows(data: Quadratics) -> Array:
    """Return a column that marks the rows that are not free, in a compiled program."""
    constraint_counts = data._replace(A=jnp.ones_like(data.A)).adjoint(jnp.ones_like(data.b))
    return constraint_counts[: data.pattern.graph.order, None] > 0


class FreeRows(NamedTuple):
    anchors: Array
    triangle: SparseTriangle  # the factor of the free rows' part of C, with the anchors

    def at_best(self, data: Quadratics, V: Array, force: Array | float = 0.0) -> Array:
        """Return V with the free rows at which CV equals the force. C must include the anchors."""
        return V - data.pattern.free_slots.solve(self.triangle, data.cost_times(V) - force)


class _Search(NamedTuple):
    found: FreeRows
    turns: Array  # or −1 once the search has ended
    is_last: Array  # the anchors are complete, and the next turn only factors


def factor_free_rows(data: Quadratics) -> FreeRows:
    """Choose the anchors, and factor the free rows' part of C.

    Each turn finds a null vector on every component that has one, by inverse iteration, and
    anchors a large row of that vector. A last turn factors without a shift.
    """
    slots = data.pattern.free_slots
    dtype = data.b.dtype
    eps = epsilon(data.b)
    no_y = 0 * data.b
    is_free = ~pinned_rows(data)[:, 0]
    free_part = data._replace(
        C=data.C * data.pattern.cost_graph.sample(is_free.astype(dtype)[:, None])
    )
    diagonal, others = free_part.slack_sizes(no_y)
    sums = jnp.abs(diagonal) + others
    sizes = jnp.where(sums > 0, sums, curvature.floored(sums))
    rows = jnp.arange(len(sizes), dtype=slots.components.dtype)

    def over_component(reduce: Callable[..., Array], values: Array) -> Array:
        """Reduce the values over each component, and give each row its component's result."""
        return reduce(values, slots.components, len(sizes))[slots.components]

    def turn(state: _Search) -> _Search:
        anchored = free_part.plus_diagonal(state.found.anchors)
        shift = jnp.where(state.is_last, 0, eps**tuning.LEAST_SHIFT_POWER).astype(dtype)
        store = slots.store(anchored, no_y)
        triangle, _ = slots.factor(store, sizes, shift, tuning.FAST_SHIFT_GROWTH)

        def inverse_iteration(_: Array, v: Array) -> Array:
            v = slots.solve(triangle, (sizes * v)[:, None])[:, 0]
            squares = over_component(jax.ops.segment_sum, sizes * v * v)
            return jnp.where(is_free, v * lax.rsqrt(squares), 0)

        iterations = tuning.NULL_ITERATIONS * ~state.is_last
        v = repeat(iterations, inverse_iteration, 2 + noise(3, sizes.shape, dtype), like=data)
        quotient = over_component(jax.ops.segment_sum, v * anchored.slack(no_y)(v[:, None])[:, 0])
        is_null = jnp.abs(quotient) <= tuning.NULL_ROUND_OFFS * eps

        # The first of the large rows is chosen, so that round-off cannot decide between equals.
        is_large = 2 * jnp.abs(v) >= over_component(jax.ops.segment_max, jnp.abs(v))
        first_large = over_component(jax.ops.segment_min, jnp.where(is_large, rows, len(rows)))
        is_new = is_free & (rows == first_large) & is_null & ~state.is_last
        return _Search(
            found=FreeRows(jnp.where(is_new, sizes, state.found.anchors), triangle),
            turns=jnp.where(state.is_last, -1, state.turns + 1),
            is_last=~is_new.any() | (state.turns >= tuning.MOST_NULL_DIRECTIONS),
        )

    blank = FreeRows(anchors=0 * sizes, triangle=blank_triangle(slots.sweeps, dtype))
    start = _Search(found=blank, turns=jnp.int32(0), is_last=jnp.array(False))
    return iterate(lambda state: state.turns >= 0, turn, start, like=data).found
