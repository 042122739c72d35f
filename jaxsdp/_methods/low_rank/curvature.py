"""The quadratic model of one step, and the way back onto constraints that are pinned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.indexing import take
from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, epsilon, short_sum
from jaxsdp._backend.tracing import iterate
from jaxsdp._methods.low_rank.quadratics import Quadratics

_LEAST_WEIGHT = 1e-3  # of the mean, for rows that the cost hardly touches
_MOST_CORRECTIONS = (
    60  # Newton steps of a retraction; nearly parallel rows double their angle in each
)
_ROUND_OFFS = 20.0  # in ε: the cosine at which two rows count as orthogonal


def slope(data: Quadratics, R: Array, V: Array) -> Array:
    """The derivative of A(RRᵀ) along V."""
    return jax.jvp(data.rows, (R,), (V,))[1]


def gram_diagonal(data: Quadratics, R: Array, weights: Array) -> Array:
    """The squared length of each constraint's gradient, with R's rows weighted by 1/weights. It has no cross terms."""
    squares = short_sum(R * R, 1)
    weights = weights[:, 0]
    (first, second) = data.pattern.graph.ends
    edges = take(squares, first) / take(weights, second) + take(squares, second) / take(
        weights, first
    )
    return data._replace(A=data.A**2).apply(jnp.concatenate([4 * squares / weights, edges]))


def penalty_diagonal(data: Quadratics, R: Array, penalties: Array) -> Array:
    """The penalty's curvature in each entry of R."""
    graph = data.pattern.graph
    loads = data._replace(A=data.A**2).adjoint(penalties)
    return graph.matrix(jnp.where(jnp.arange(graph.places) < graph.order, 4, 2) * loads).times(
        R * R
    )


def floored(weights: Array) -> Array:
    return weights + jnp.where(weights.mean() > 0, _LEAST_WEIGHT * weights.mean(), 1)


class Hessian(NamedTuple):
    """The Hessian of the augmented Lagrangian, or of the cost along pinned constraints, for R times √weights."""

    data: Quadratics
    R: Array
    y: Array  # the multipliers of S
    scale: Array  # 1/√weights
    penalties: Array  # or for pinned constraints the inverse of `gram_diagonal`
    damping: Array

    def products(self, is_pinned: bool) -> Map:
        data, R, y, scale, penalties, damping = self
        slack = data.slack(y)

        def product(step: Array) -> Array:
            V = lax.optimization_barrier(scale * step)
            image = 2 * jax.jvp(slack, (R,), (V,))[1]
            if is_pinned:
                image = lax.optimization_barrier(image)
                change = -penalties * slope(data, R, scale**2 * image)
            else:
                change = penalties * slope(data, R, V)
            return scale * (image + 2 * data.pull(change, R)) + damping * step

        return product


def retract(data: Quadratics, R: Array, group: int) -> Array:
    """A nearby R that meets pinned constraints: scale the rows, and turn those of a group apart by Newton's method."""
    pattern = data.pattern
    order = data.pattern.graph.order
    is_length = data._replace(A=(pattern.place < order).astype(R.dtype))

    def scaled(R: Array) -> Array:
        growth = is_length.adjoint(jnp.sqrt(data.b / jnp.where(data.b != 0, data.rows(R), 1)) - 1)
        return R * (1 + growth[:order, None])

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, R, _ = state
        x = pattern.graph.sample(R)
        first, second = take(x, pattern.graph.ends)
        cosine = jnp.abs(x[order:] * lax.rsqrt(first * second)).max()
        turns = divide(x[order:], first + second) / jnp.maximum((group - 1) * cosine, 1)
        return (
            count + 1,
            scaled(R - pattern.graph.matrix(jnp.pad(2 * turns, (order, 0))).times(R)),
            cosine,
        )

    if group == 1:
        return scaled(R)
    start = jnp.int32(0), scaled(R), jnp.ones((), R.dtype)
    return iterate(
        lambda s: (s[0] < _MOST_CORRECTIONS) & (s[2] > _ROUND_OFFS * epsilon(R)),
        turn,
        start,
        like=data,
    )[1]
