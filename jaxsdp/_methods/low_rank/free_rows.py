"""Rows of R that no constraint touches, such as the translations of poses. A linear solve gives their best values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._backend.tracing import repeat
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics
from jaxsdp._schur.panels import Triangle, blank_triangle

_PIVOT_ROUND_OFFS = 10.0  # times √n·ε and a row's size: a pivot that is zero but for round-off
_ZERO_POWER = 0.6  # of ε: an entry that is zero beside random ones of size 1


def has_free_rows(pattern: Pattern) -> bool:
    return len(np.unique(np.asarray(pattern.place)[pattern.place < pattern.graph.order])) < pattern.rows


def pinned_rows(data: Quadratics) -> Array:
    """A column that says which rows are not free."""
    return data._replace(A=jnp.ones_like(data.A)).adjoint(jnp.ones_like(data.b))[: data.pattern.graph.order, None] > 0


class FreeRows(NamedTuple):
    held: Array  # added to C's diagonal. Where free rows can move together at no cost, it holds one of them at zero.
    triangle: Triangle  # of their part of that C

    @staticmethod
    def of(data: Quadratics) -> "FreeRows":
        """A first factor replaces zero pivots by huge ones. Its solutions are zero in their rows, and only there."""
        slots, is_pinned, zeros = data.pattern.slots, pinned_rows(data)[:, 0], 0 * data.b
        own = data._replace(C=data.C * data.pattern.cost_graph.sample((~is_pinned).astype(zeros.dtype)[:, None]))
        diagonal, others = own.slack_sizes(zeros)
        store, sizes = slots.store(own, zeros), jnp.abs(diagonal) + others
        sizes = jnp.where(sizes > 0, sizes, curvature.floored(sizes))
        right = own.slack(zeros)(noise(3, (len(sizes), 2), zeros.dtype))

        def turn(k: Array, old: FreeRows) -> FreeRows:
            limits = jnp.where(k == 0, _PIVOT_ROUND_OFFS * len(sizes) ** 0.5 * sizes, 0)
            triangle = slots.factor(store, jnp.where(is_pinned, sizes, old.held), limits)
            is_zero = jnp.abs(slots.solve(triangle, right)).max(1) <= epsilon(sizes) ** _ZERO_POWER
            return FreeRows(jnp.where((k == 0) & is_zero & ~is_pinned, sizes, old.held), triangle)

        return repeat(2, turn, FreeRows(0 * sizes, blank_triangle(slots.sweeps, sizes.dtype)), like=data)

    def best(self, data: Quadratics, V: Array, force: Array | float = 0.0) -> Array:
        """V with the free rows at which CV equals the force. `data` is holding."""
        left = jnp.where(pinned_rows(data), 0, data.pattern.cost_graph.matrix(data.C).times(V) - force)
        return V - data.pattern.slots.solve(self.triangle, left)
