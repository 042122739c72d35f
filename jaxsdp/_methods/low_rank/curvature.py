"""The quadratic model of the merit in R.

With J the derivative of A(RRᵀ), the Hessian of the augmented Lagrangian takes a move V to

    2SV + Jᵀ diag(σw) JV,    where Jᵀz = 2A*(z)R.

On pinned constraints it takes V to the projection of 2SV on the null space of J.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.indexing import take
from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, short_sum
from jaxsdp._methods.low_rank import tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics


def slope(data: Quadratics, R: Array, V: Array) -> Array:
    """Return JV, the derivative of A(RRᵀ) along V."""
    return jax.jvp(data.rows, (R,), (V,))[1]


def unit_penalties(data: Quadratics) -> Array:
    """Return w, the penalties for σ = 1. With them each constraint counts as if of length 1."""
    return divide(1.0, data.row_squares())


def gram_diagonal(data: Quadratics, R: Array, weights: Array) -> Array:
    """Return the diagonal of J diag(1/weights) Jᵀ, for one weight in each row of R.

    It leaves out the cross terms between entries of a constraint, which pinned constraints lack.
    """
    squares = short_sum(R * R, 1)
    weights = weights[:, 0]
    first, second = data.pattern.graph.ends
    of_first = take(squares, second) / take(weights, first)
    of_second = take(squares, first) / take(weights, second)
    at_places = jnp.concatenate([4 * squares / weights, of_second + of_first])
    return data._replace(A=data.A**2).apply(at_places)


def penalty_diagonal(data: Quadratics, R: Array, penalties: Array) -> Array:
    """Return the curvature of the penalty in each entry of R."""
    graph = data.pattern.graph
    loads = data._replace(A=data.A**2).adjoint(penalties)
    is_diagonal = jnp.arange(graph.places) < graph.order
    return graph.matrix(jnp.where(is_diagonal, 4, 2) * loads).times(R * R)


def floored(weights: Array) -> Array:
    """Add a small share of their mean to the weights, so that all are positive."""
    return weights + jnp.where(weights.mean() > 0, tuning.LEAST_WEIGHT * weights.mean(), 1)


class Hessian(NamedTuple):
    """The damped Hessian in the variables √weights·R."""

    data: Quadratics
    R: Array
    y: Array  # the multipliers of S
    scale: Array  # 1/√weights
    row_factors: Array  # σw, or for pinned constraints the inverse of `gram_diagonal`
    damping: Array

    def products(self, is_pinned: bool) -> Map:
        """Return the function that multiplies a step by the Hessian."""
        data = self.data
        slack = data.slack(self.y)

        # The barriers keep XLA from computing an array again in each gather that reads it.
        def product(step: Array) -> Array:
            V = lax.optimization_barrier(self.scale * step)
            image = 2 * jax.jvp(slack, (self.R,), (V,))[1]
            if is_pinned:
                image = lax.optimization_barrier(image)
                change = -self.row_factors * slope(data, self.R, self.scale**2 * image)
            else:
                change = self.row_factors * slope(data, self.R, V)
            return self.scale * (image + 2 * data.pull(change, self.R)) + self.damping * step

        return product
