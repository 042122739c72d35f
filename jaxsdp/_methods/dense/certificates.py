"""Turn what a failed solve has found into a certificate, by least squares on the face of the cone that it lies near.

A point proves something only once it is a billion times as large as b and C, and the methods' linear systems often
lose their digits before that. But the face shows much earlier, and on it a certificate solves linear equations.

Equations that contradict each other are the case of the whole space: the part of b outside the range of A is a
certificate, and so is the part of the free variables' cost that no A*y meets.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._backend.tracing import iterate, repeat, select
from jaxsdp._data.accuracy import certificate_errors, certificate_tolerance
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task

_ITERATIONS = 3000  # of CG in a round, which bounds the time where there is no certificate
_MARGIN = 2.0  # an eigenvalue within this many residuals of zero counts as zero
_LEAST_CONTRADICTION = (
    30  # in certificate tolerances; anything smaller could be the round-off of the data
)
_AIM = 1e-3  # of the certificate tolerance
_DIVERGENCE = 1e8  # of the least squared gradient; past round-off, CG runs away
_ROUNDS = 6  # one for the whole space, and then Newton's steps towards a face that may be curved


def find_certificate(task: Task, point: Variables) -> tuple[Variables, Array]:
    """The best rays that are found near a point, and their errors as either proof, in certificate tolerances."""
    data = task.data
    goal = task.goal
    space = data.space
    A = data.A
    tolerance = certificate_tolerance(data.b.dtype)
    identity = space.identity(data.b.dtype)
    tau = jnp.full((), epsilon(data.b) ** 2, data.b.dtype)
    is_flat = (
        data.with_curvature(0 * identity, jnp.ones_like(identity)) == 0
    )  # an unbounded direction has Q∘X = 0
    is_free = space.without_free(jnp.ones_like(identity)) == 0

    def one_round(k: Array, state: tuple) -> tuple:
        X, y = select(k == 0, (-data.C * is_free, data.b), select(k == 1, point[:2], state[:2]))
        X = _of_unit_size(goal.layout.unpadded(X))
        y = _of_unit_size(y)
        # Beside a point's length, b and C are the residuals of its rays. An eigenvalue below them counts as zero.
        X_margin, S_margin = (
            _MARGIN * (divide(1.0, norm(part), 1.0) + epsilon(tau)) for part in point[:2]
        )
        S_margin = jnp.where(k == 0, 1 / epsilon(tau), S_margin)
        least_gain = jnp.where(k == 0, _LEAST_CONTRADICTION * tolerance, epsilon(tau))
        outside_S = space.resolve(A.adjoint(y) + S_margin * identity, tau)
        inside_X = space.resolve(X - X_margin * identity, tau)

        def on_face(X: Array) -> Array:
            return is_flat * space.lift_slope(inside_X, tau, is_flat * X)

        def off_face(S: Array) -> Array:
            return space.lift_slope(outside_S, tau, S)

        y = _into_null_space(
            lambda y: off_face(A.adjoint(y)), lambda S: A.apply(off_face(S)), y, data.b, least_gain
        )
        X = on_face(
            _into_null_space(
                lambda X: A.apply(on_face(X)),
                lambda y: on_face(A.adjoint(y)),
                X,
                -on_face(data.C),
                least_gain,
            )
        )
        Z = _into_cones(data, X, y, tau)
        errors = (
            jnp.stack(certificate_errors(data, goal, Z, A.apply(Z.X), A.adjoint(Z.y) + Z.S))
            / tolerance
        )
        errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
        return X, y, select(errors.min() < state[2][1].min(), (Z, errors), state[2])

    return repeat(_ROUNDS, one_round, (*point[:2], (point, jnp.full(2, jnp.inf, tau.dtype))))[2]


def _into_cones(data: Data, X: Array, y: Array, tau: Array) -> Variables:
    space = data.space
    return Variables(
        space.lift(space.resolve(X, tau), tau),
        y,
        space.lift_dual(space.resolve(data.A.adjoint(y), tau), tau),
    )


def _into_null_space(
    apply: Map, adjoint: Map, ray: Array, objective: Array, least_gain: Array
) -> Array:
    """A ray's projection by CG, of unit size. It is zero once its cosine with the objective falls to `least_gain`."""
    tolerance = certificate_tolerance(ray.dtype)

    def gains(ray: Array) -> Array:
        return (dot(objective, ray) > least_gain * norm(ray) * norm(objective)) & (
            norm(ray) > tolerance
        )

    def step(state: tuple) -> tuple:
        count, ray, direction, last_square, best, _ = state
        gradient = apply(ray)
        square = dot(gradient, gradient)
        best = select(square < best[1], (ray, square), best)
        direction = gradient + divide(square, last_square) * direction
        image = adjoint(direction)
        is_exact = jnp.sqrt(square) <= _AIM * tolerance * dot(objective, ray)
        going = ~is_exact & gains(ray) & (square < _DIVERGENCE * best[1]) & (count < _ITERATIONS)
        return (
            count + 1,
            ray - divide(dot(gradient, direction), dot(image, image)) * image,
            direction,
            square,
            best,
            going,
        )

    zero = jnp.zeros((), ray.dtype)
    start = (
        jnp.int32(0),
        ray,
        jnp.zeros_like(apply(ray)),
        zero,
        (ray, zero + jnp.inf),
        jnp.array(True),
    )
    ray = iterate(lambda state: state[-1], step, start)[4][0]
    return jnp.where(gains(ray), _of_unit_size(ray), 0)


def _of_unit_size(ray: Array) -> Array:
    """By the next power of two above its length, which adds no round-off. That is the nearest one to 1.5 times it."""
    return ray / or_one(lax.reduce_precision(1.5 * norm(ray), jnp.finfo(ray.dtype).nexp, 0))
