"""What a step needs on pinned constraints: weights and damping for R's rows, and the way back.

Constraints are pinned if they only fix lengths of R's rows, and make the rows orthogonal in
groups. `pinned_order` recognises them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.indexing import take
from jaxsdp._backend.linalg import divide, epsilon, short_sum
from jaxsdp._backend.tracing import iterate
from jaxsdp._data.judge import usual_size
from jaxsdp._methods.low_rank import curvature, tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics


def row_weights(data: Quadratics, y: Array) -> Array:
    """Return a column that estimates the Hessian's diagonal in each row. y gives only a shape."""
    lengths = _nominal_lengths(data)
    scaled = data._replace(C=data.C * data.pattern.cost_graph.sample(lengths[:, None]))
    diagonal, others = scaled.slack_sizes(0 * y)
    sizes = 2 * others + tuning.COST_DIAGONAL_SHARE * jnp.abs(diagonal)
    return (curvature.floored(sizes) / lengths**2)[:, None]


def row_damping(data: Quadratics, y: Array, SR: Array) -> Array:
    """Return what each diagonal entry of S would gain if its row alone turned to its best place.

    A large graph always has a few rows that point nearly the wrong way. Their curvature is
    negative, so CG would stop early and give one of them the whole radius, which is √n times a
    row's length. With this added to S, no single row has negative curvature. Near a solution it
    vanishes as the square of the gradient, so Newton's convergence stays.
    """
    order = data.pattern.graph.order
    diagonal = data.C[:order] - data.adjoint(y)[:order]
    sideways = jnp.sqrt(short_sum(SR * SR, 1)) / _nominal_lengths(data)
    return jnp.hypot(sideways, diagonal) - diagonal


def _nominal_lengths(data: Quadratics) -> Array:
    """Return the length that the constraints suggest for each row, or a usual one if it is free."""
    sizes = divide(jnp.abs(data.b), data.row_squares() ** 0.5)
    squares = data._replace(A=jnp.ones_like(data.A)).adjoint(sizes)[: data.pattern.graph.order]
    return jnp.sqrt(jnp.where(squares > 0, squares, usual_size(squares)))


class _Retraction(NamedTuple):
    steps: Array
    R: Array
    cosine: Array  # the largest between two rows of a group, before the last step


def retract(data: Quadratics, R: Array, group_size: int) -> Array:
    """Return a nearby R that meets the constraints.

    The rows are scaled to their lengths, and Newton's method turns those of a group apart.
    """
    graph = data.pattern.graph
    order = graph.order
    length_constraints = data._replace(A=(data.pattern.place < order).astype(R.dtype))

    def rescale(R: Array) -> Array:
        factors = jnp.sqrt(data.b / jnp.where(data.b != 0, data.rows(R), 1))
        growth = length_constraints.adjoint(factors - 1)
        return R * (1 + growth[:order, None])

    def turn_apart(state: _Retraction) -> _Retraction:
        x = graph.sample(state.R)
        first, second = take(x, graph.ends)  # the squared lengths of each pair of rows
        cosine = jnp.abs(x[order:] * lax.rsqrt(first * second)).max()
        # A row turns away from all the others of its group, so large turns are damped.
        turns = divide(x[order:], first + second) / jnp.maximum((group_size - 1) * cosine, 1)
        turned = state.R - graph.matrix(jnp.pad(2 * turns, (order, 0))).times(state.R)
        return _Retraction(steps=state.steps + 1, R=rescale(turned), cosine=cosine)

    def is_skewed(state: _Retraction) -> Array:
        has_steps = state.steps < tuning.MOST_RETRACTION_STEPS
        return has_steps & (state.cosine > tuning.ORTHOGONAL_ROUND_OFFS * epsilon(R))

    if group_size == 1:
        return rescale(R)
    start = _Retraction(steps=jnp.int32(0), R=rescale(R), cosine=jnp.ones((), R.dtype))
    return iterate(is_skewed, turn_apart, start, like=data).R
