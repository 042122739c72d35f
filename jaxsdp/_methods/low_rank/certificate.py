"""A proof that no X meets the constraints.

It comes from the minimum over R of ½ Σ w_i r_i², where r = A(RRᵀ) − b. There y = −wr has
A*(y) ⪯ 0 and bᵀy = Σ w_i r_i², which is positive unless the problem is feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import divide, dot, epsilon, noise, norm
from jaxsdp._backend.tracing import iterate, select, when
from jaxsdp._data.accuracy import certificate_tolerance
from jaxsdp._methods.low_rank import curvature, tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics
from jaxsdp._methods.low_rank.spectrum import bound_spectrum


class _Search(NamedTuple):
    steps: Array
    R: Array
    radius: Array  # as a share of R's length
    is_done: Array


def find_certificate(data: Quadratics, width: int) -> tuple[Array, Array]:
    """Return a y with bᵀy = 1, and whether −A*(y) is semidefinite, which makes y a proof."""
    weights = divide(1.0, data.row_squares(), 1.0)
    b_norm = jnp.sqrt(dot(weights, data.b**2))
    data = data._replace(C=0 * data.C, b=data.b * divide(1.0, b_norm))

    y = _ray(data, weights, _least_squares(data, weights, width))
    gain = dot(data.b, y)
    y *= divide(1.0, gain)

    # The tolerance must hold both for a b of length 1 and in the caller's units.
    allowed = certificate_tolerance(y.dtype) * jnp.minimum(b_norm, 1)
    is_proof = when(
        gain > _least_gain(y), lambda: _is_semidefinite(data, weights, y, allowed), jnp.array(False)
    )
    return y / b_norm, is_proof


def _ray(data: Quadratics, weights: Array, R: Array) -> Array:
    return weights * (data.b - data.rows(R))


def _least_gain(like: Array) -> float:
    """Return the Σ w_i r_i² below which the constraints count as met."""
    return epsilon(like) ** 1.5


def _least_squares(data: Quadratics, weights: Array, width: int) -> Array:
    """Minimise the squared residual by trust-region steps from a random R, and return R."""
    tolerance = certificate_tolerance(data.b.dtype)
    order = data.pattern.graph.order

    def step(old: _Search) -> _Search:
        R = old.R
        y = _ray(data, weights, R)
        diagonal, _ = data.slack_sizes(y)
        sizes = 2 * jnp.abs(diagonal)[:, None] + curvature.penalty_diagonal(data, R, weights)
        scale = lax.rsqrt(curvature.floored(sizes))
        SR = data.slack(y)(R)
        gradient = 2 * scale * SR
        R_norm = norm(R / scale)

        damping = tuning.SEARCH_FORCING * norm(gradient) / R_norm
        product = curvature.Hessian(data, R, y, scale, weights, damping).products(is_pinned=False)
        found = steihaug(
            product, gradient, old.radius * R_norm, tuning.SEARCH_FORCING, tuning.SEARCH_CG_LIMIT
        )

        move = scale * found.x
        rows_change = curvature.slope(data, R + move / 2, move)
        twice_gain = dot(rows_change, 2 * y - weights * rows_change)
        ratio = divide(twice_gain, dot(found.x, found.residual - gradient))
        shrunk = found.length / R_norm / tuning.SHRINKAGE
        grown = jnp.minimum(tuning.RADIUS_GROWTH * old.radius, 1)
        radius = jnp.where(ratio < tuning.POOR_RATIO, shrunk, grown)

        allowed = tuning.SEARCH_SHARE * tolerance * dot(data.b, y) / order**0.5
        is_stationary = divide(norm(SR), norm(R)) <= allowed
        is_feasible = dot(y, y / weights) <= _least_gain(y)
        return _Search(
            steps=old.steps + 1,
            R=select(ratio > 0, R + move, R),
            radius=radius,
            is_done=is_stationary | is_feasible | ~(radius > epsilon(y)),
        )

    def is_running(search: _Search) -> Array:
        return ~search.is_done & (search.steps < tuning.SEARCH_STEPS)

    R = noise(1, (order, width), data.b.dtype)
    R *= divide(1.0, dot(weights, data.rows(R) ** 2), 1.0) ** 0.25
    start = _Search(steps=jnp.int32(0), R=R, radius=jnp.ones((), R.dtype), is_done=jnp.array(False))
    return iterate(is_running, step, start, like=data).R


def _is_semidefinite(data: Quadratics, weights: Array, y: Array, allowed: Array) -> Array:
    """Test whether S = −A*(y) has no eigenvalue below −allowed.

    A row of S in which A is small is scaled up first, so that the test is strict for it too.
    """
    sizes_of_A = data._replace(A=jnp.abs(data.A)).adjoint(jnp.sqrt(weights))
    squares = jnp.maximum(divide(1.0, data.pattern.graph.row_sums(sizes_of_A), 1.0), 1)
    scale = jnp.sqrt(squares)[:, None]
    diagonal, others = data.slack_sizes(y)
    slack = data.slack(y)
    # The test is skipped if Gershgorin's bound is within `allowed`, and otherwise tries one shift.
    enough = jnp.clip((squares * (others - diagonal)).max(), allowed, 2 * allowed)
    bound = bound_spectrum(
        lambda v: (scale * slack(scale * v[:, None]))[:, 0],
        sizes=squares * (jnp.abs(diagonal) + others),
        noise=noise(0, diagonal.shape, y.dtype),
        shift=allowed,
        most=enough,
    )
    return bound.above <= allowed
