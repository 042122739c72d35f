"""Rows of R that no constraint touches, such as the translations of poses. A linear solve gives their best values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._backend.tracing import iterate, repeat
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics
from jaxsdp._schur.panels import SparseTriangle, blank_triangle

_SHIFT_POWER = 0.85  # of ε, in a row's size: it gives a singular matrix a factor, and is below any true eigenvalue
_SHIFT_GROWTH = 30.0  # after a failed factorisation
_ITERATIONS = 3  # of inverse iteration; each gains the ratio of that shift to the next eigenvalue
_ROUND_OFFS = 10.0  # in ε: a Rayleigh quotient that counts as zero
_MOST_DIRECTIONS = 20  # along which one component of the free rows can move at no cost


def find_free_rows(pattern: Pattern) -> np.ndarray:
    return np.bincount(np.asarray(pattern.place), minlength=pattern.rows)[: pattern.rows] == 0


def pinned_rows(data: Quadratics) -> Array:
    """A column that says which rows are not free."""
    return (
        data._replace(A=jnp.ones_like(data.A)).adjoint(jnp.ones_like(data.b))[
            : data.pattern.graph.order, None
        ]
        > 0
    )


class FreeRows(NamedTuple):
    held: Array  # added to C's diagonal. Where free rows can move together at no cost, it holds one of them at zero.
    triangle: SparseTriangle  # of their part of that C

    @staticmethod
    def of(data: Quadratics) -> "FreeRows":
        """Each turn finds a null vector on every component that has one, and holds that vector's largest row."""
        slots = data.pattern.free_slots
        is_free = ~pinned_rows(data)[:, 0]
        zeros = 0 * data.b
        own = data._replace(
            C=data.C * data.pattern.cost_graph.sample(is_free.astype(zeros.dtype)[:, None])
        )
        (diagonal, others) = own.slack_sizes(zeros)
        component = slots.components
        eps = epsilon(zeros)
        sizes = jnp.where((sums := jnp.abs(diagonal) + others) > 0, sums, curvature.floored(sums))
        rows = jnp.arange(len(sizes), dtype=component.dtype)

        def over_components(
            values: Array, reduce: Callable[..., Array] = jax.ops.segment_sum
        ) -> Array:
            return reduce(values, component, len(sizes))[component]

        def turn(state: tuple[FreeRows, Array, Array]) -> tuple[FreeRows, Array, Array]:
            (held, _), count, is_last = state
            holding = own.holding(held)
            shift = jnp.where(is_last, 0, eps**_SHIFT_POWER).astype(sizes.dtype)
            triangle, _ = slots.definite(slots.store(holding, zeros), sizes, shift, _SHIFT_GROWTH)

            def inverse_iteration(_: Array, v: Array) -> Array:
                v = slots.solve(triangle, (sizes * v)[:, None])[:, 0]
                return jnp.where(is_free, v * lax.rsqrt(over_components(sizes * v * v)), 0)

            v = repeat(
                _ITERATIONS * ~is_last,
                inverse_iteration,
                2 + noise(3, sizes.shape, sizes.dtype),
                like=data,
            )
            quotient = over_components(v * holding.slack(zeros)(v[:, None])[:, 0])
            is_large = 2 * jnp.abs(v) >= over_components(jnp.abs(v), jax.ops.segment_max)
            is_first = rows == over_components(
                jnp.where(is_large, rows, len(rows)), jax.ops.segment_min
            )
            holds = is_free & is_first & (jnp.abs(quotient) <= _ROUND_OFFS * eps) & ~is_last
            is_done = ~holds.any() | (count >= _MOST_DIRECTIONS)
            return (
                FreeRows(jnp.where(holds, sizes, held), triangle),
                jnp.where(is_last, -1, count + 1),
                is_done,
            )

        start = (
            FreeRows(0 * sizes, blank_triangle(slots.sweeps, sizes.dtype)),
            jnp.int32(0),
            jnp.array(False),
        )
        return iterate(lambda state: state[1] >= 0, turn, start, like=data)[0]

    def best(self, data: Quadratics, V: Array, force: Array | float = 0.0) -> Array:
        """V with the free rows at which CV equals the force. `data` is holding."""
        return V - data.pattern.free_slots.solve(self.triangle, data.cost_times(V) - force)
