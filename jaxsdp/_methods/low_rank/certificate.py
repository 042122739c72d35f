"""A proof that no X meets the constraints, from the least of ½ Σ w_i r_i² over R, where r = A(RRᵀ) − b.

There y = −wr has A*(y) ⪯ 0 and bᵀy = Σ w_i r_i², which is positive unless the problem is feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import divide, dot, epsilon, noise, norm
from jaxsdp._backend.tracing import iterate, select, when
from jaxsdp._data.accuracy import certificate_tolerance
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.quadratics import Quadratics
from jaxsdp._methods.low_rank.spectrum import bound_spectrum

_MOST_STEPS = 100
_CG_LIMIT = 200
_FORCING = 0.01  # of the gradient, that CG may leave
_POOR_RATIO = 0.25  # of actual to predicted decrease, below which the radius shrinks
_SHARE = 0.1  # of the tolerance, for S·R; the rest is for the directions that R misses


class _Search(NamedTuple):
    steps: Array
    R: Array
    radius: Array
    is_done: Array


def find_certificate(data: Quadratics, width: int) -> tuple[Array, Array]:
    """A y with bᵀy = 1, and whether −A*(y) is semidefinite."""
    data, weights = data._replace(C=0 * data.C), divide(1.0, data.row_squares(), 1.0)
    size = jnp.sqrt(dot(weights, data.b**2))
    tolerance = certificate_tolerance(data.b.dtype)
    data = data._replace(b=data.b * divide(1.0, size))

    def ray(R: Array) -> Array:
        return weights * (data.b - data.rows(R))

    def step(old: _Search) -> _Search:
        y = ray(R := old.R)
        sizes = jnp.abs(data.slack_sizes(y)[0])[:, None]
        scale = lax.rsqrt(
            curvature.floored(2 * sizes + curvature.penalty_diagonal(data, R, weights))
        )
        SR = data.slack(y)(R)
        gradient = 2 * scale * SR
        reach = norm(R / scale)
        hessian = curvature.Hessian(data, R, y, scale, weights, _FORCING * norm(gradient) / reach)
        found = steihaug(hessian.products(False), gradient, old.radius * reach, _FORCING, _CG_LIMIT)
        move = scale * found.x
        change = curvature.slope(data, R + move / 2, move)
        ratio = divide(
            dot(change, 2 * y - weights * change), dot(found.x, found.residual - gradient)
        )
        radius = jnp.where(
            ratio < _POOR_RATIO, found.length / reach / 3, jnp.minimum(2 * old.radius, 1)
        )
        is_stationary = (
            divide(norm(SR), norm(R)) <= _SHARE * tolerance * dot(data.b, y) / R.shape[0] ** 0.5
        )
        is_feasible = dot(y, y / weights) <= epsilon(y) ** 1.5
        is_done = is_stationary | is_feasible | ~(radius > epsilon(y))
        return _Search(old.steps + 1, select(ratio > 0, R + move, R), radius, is_done)

    R = noise(1, (data.pattern.graph.order, width), size.dtype)
    R *= divide(1.0, dot(weights, data.rows(R) ** 2), 1.0) ** 0.25
    start = _Search(jnp.int32(0), R, jnp.ones_like(size), jnp.array(False))
    y = ray(
        iterate(
            lambda search: ~search.is_done & (search.steps < _MOST_STEPS), step, start, like=data
        ).R
    )
    gain = dot(data.b, y)
    y *= divide(1.0, gain)

    def is_semidefinite() -> Array:
        """To the tolerance where b has length 1, in the caller's units, and beside each row's own part of A."""
        (diagonal, others) = data.slack_sizes(y)
        allowed = tolerance * jnp.minimum(size, 1)
        parts = data.pattern.graph.row_sums(
            data._replace(A=jnp.abs(data.A)).adjoint(jnp.sqrt(weights))
        )
        squares = jnp.maximum(divide(1.0, parts, 1.0), 1)
        scale = jnp.sqrt(squares)[:, None]
        slack = data.slack(y)
        sizes = squares * (jnp.abs(diagonal) + others)
        enough = jnp.clip((squares * (others - diagonal)).max(), allowed, 2 * allowed)
        right = noise(0, diagonal.shape, y.dtype)
        bound = bound_spectrum(
            lambda v: (scale * slack(scale * v[:, None]))[:, 0], sizes, right, allowed, enough
        )
        return bound.above <= allowed

    return y / size, when(gain > epsilon(y) ** 1.5, is_semidefinite, jnp.array(False))
