"""Turn the point of a failed solve into a certificate of infeasibility, by least squares.

The two certificates are rays:

    the primal is infeasible if  bᵀy > 0  and  S = −A*(y) is in the dual cone;
    the dual is infeasible if    C•X < 0,  A(X) = 0,  Q∘X = 0  and  X is in the cone.

An iterate is such a ray only once it is a billion times as large as b and C, and the methods'
linear systems often lose their digits before that. But the face of the cone that holds the ray
shows much earlier, and on that face the conditions are linear equations. Each round of the search
reads the face from the current rays, and projects the rays onto the solutions of those equations.

The first round looks for equations that contradict each other, whatever the cone. The part of b
outside the range of A is such a certificate, and so is the part of the free variables' cost that
no A*(y) meets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._backend.tracing import iterate, repeat, select
from jaxsdp._data.accuracy import certificate_errors, certificate_tolerance
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task

# One round looks for a contradiction. The others are Newton steps to a face that may be curved.
_ROUNDS = 6
# An eigenvalue within this many residuals of zero counts as zero.
_MARGIN = 2.0
# A contradiction below this many certificate tolerances could be the round-off of the data.
_LEAST_CONTRADICTION = 30
# CG takes at most this many iterations, which bounds the time where there is no certificate.
_CG_LIMIT = 3000
# CG aims at this share of the certificate tolerance.
_CG_AIM = 1e-3
# CG diverges after it reaches round-off. It stops at this multiple of its least squared residual.
_CG_DIVERGENCE = 1e8


class Rays(NamedTuple):
    Z: Variables
    errors: Array  # as proofs of primal and of dual infeasibility, in certificate tolerances


class _Search(NamedTuple):
    """The state between two rounds."""

    X: Array  # the last round's rays, which may be outside the cones
    y: Array
    best: Rays


class _Projection(NamedTuple):
    """The state of CG."""

    iterations: Array
    ray: Array
    direction: Array
    last_square: Array  # the squared residual in the previous iteration
    best_ray: Array
    best_square: Array
    proceeds: Array


def find_certificate(task: Task, point: Variables) -> Rays:
    """Search for both kinds of certificate near a scaled point, and return the best rays found."""
    data = task.data
    goal = task.goal
    space = data.space
    A = data.A
    tolerance = certificate_tolerance(data.b.dtype)
    identity = space.identity(data.b.dtype)
    # At this τ a lift is the projection onto the cone, and its slope projects onto a face.
    tau = jnp.full((), epsilon(data.b) ** 2, data.b.dtype)
    is_flat = data.with_curvature(0 * identity, jnp.ones_like(identity)) == 0  # where Q is zero
    is_free = space.without_free(jnp.ones_like(identity)) == 0

    def margin(part: Array) -> Array:
        # b and C have length 1, and are the residuals of the point as a ray.
        return _MARGIN * (divide(1.0, norm(part), 1.0) + epsilon(tau))

    def one_round(k: Array, search: _Search) -> _Search:
        # Round 0 starts from the data, round 1 from the point, and the others from the last round.
        from_data = (-data.C * is_free, data.b)
        X, y = select(k == 0, from_data, select(k == 1, (point.X, point.y), (search.X, search.y)))
        X = _of_unit_size(goal.layout.unpadded(X))
        y = _of_unit_size(y)

        # Read the faces. In round 0 all of S must vanish.
        X_margin = margin(point.X)
        S_margin = jnp.where(k == 0, 1 / epsilon(tau), margin(point.y))
        least_gain = jnp.where(k == 0, _LEAST_CONTRADICTION * tolerance, epsilon(tau))
        where_S_vanishes = space.resolve(A.adjoint(y) + S_margin * identity, tau)
        where_X_is_positive = space.resolve(X - X_margin * identity, tau)

        def off_face(S: Array) -> Array:
            return space.lift_slope(where_S_vanishes, tau, S)

        def on_face(X: Array) -> Array:
            return is_flat * space.lift_slope(where_X_is_positive, tau, is_flat * X)

        # Solve the linear equations on them.
        y = _into_null_space(
            apply=lambda y: off_face(A.adjoint(y)),
            adjoint=lambda S: A.apply(off_face(S)),
            ray=y,
            objective=data.b,
            least_gain=least_gain,
        )
        X = _into_null_space(
            apply=lambda X: A.apply(on_face(X)),
            adjoint=lambda y: on_face(A.adjoint(y)),
            ray=X,
            objective=-on_face(data.C),
            least_gain=least_gain,
        )
        X = on_face(X)

        # Judge the nearest rays inside the cones.
        Z = _into_cones(data, X, y, tau)
        errors = jnp.stack(certificate_errors(data, goal, Z, A.apply(Z.X), A.adjoint(Z.y) + Z.S))
        errors /= tolerance
        errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
        best = select(errors.min() < search.best.errors.min(), Rays(Z, errors), search.best)
        return _Search(X=X, y=y, best=best)

    nothing = Rays(point, errors=jnp.full(2, jnp.inf, tau.dtype))
    return repeat(_ROUNDS, one_round, _Search(X=point.X, y=point.y, best=nothing)).best


def _into_cones(data: Data, X: Array, y: Array, tau: Array) -> Variables:
    """Project X onto the cone, and S = −A*(y) onto the dual cone."""
    space = data.space
    X = space.lift(space.resolve(X, tau), tau)
    S = space.lift_dual(space.resolve(data.A.adjoint(y), tau), tau)
    return Variables(X, y, S)


def _into_null_space(
    apply: Map, adjoint: Map, ray: Array, objective: Array, least_gain: Array
) -> Array:
    """Project a ray onto the null space of `apply`, by CG on the normal equations.

    Returns:
        The projection at about unit length, or zeros if it vanishes or its cosine with the
        objective falls to `least_gain`.
    """
    tolerance = certificate_tolerance(ray.dtype)

    def gains(ray: Array) -> Array:
        is_aligned = dot(objective, ray) > least_gain * norm(ray) * norm(objective)
        return is_aligned & (norm(ray) > tolerance)

    def step(state: _Projection) -> _Projection:
        ray = state.ray
        residual = apply(ray)
        square = dot(residual, residual)
        best_ray, best_square = select(
            square < state.best_square, (ray, square), (state.best_ray, state.best_square)
        )
        direction = residual + divide(square, state.last_square) * state.direction
        image = adjoint(direction)

        is_exact = jnp.sqrt(square) <= _CG_AIM * tolerance * dot(objective, ray)
        proceeds = ~is_exact & gains(ray)
        proceeds &= square < _CG_DIVERGENCE * best_square
        proceeds &= state.iterations < _CG_LIMIT
        return _Projection(
            iterations=state.iterations + 1,
            ray=ray - divide(dot(residual, direction), dot(image, image)) * image,
            direction=direction,
            last_square=square,
            best_ray=best_ray,
            best_square=best_square,
            proceeds=proceeds,
        )

    zero = jnp.zeros((), ray.dtype)
    start = _Projection(
        iterations=jnp.int32(0),
        ray=ray,
        direction=jnp.zeros_like(apply(ray)),
        last_square=zero,
        best_ray=ray,
        best_square=zero + jnp.inf,
        proceeds=jnp.array(True),
    )
    ray = iterate(lambda state: state.proceeds, step, start).best_ray
    return jnp.where(gains(ray), _of_unit_size(ray), 0)


def _of_unit_size(ray: Array) -> Array:
    """Divide a ray by the next power of two above its length, which adds no round-off."""
    # That is the power of two nearest to 1.5 times the length.
    power = lax.reduce_precision(1.5 * norm(ray), jnp.finfo(ray.dtype).nexp, mantissa_bits=0)
    return ray / or_one(power)
