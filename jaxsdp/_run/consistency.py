"""Prove that linear equations contradict each other, whatever the cone.

If b is outside the range of A, its part outside is a certificate: A*y = 0 and bᵀy = ‖y‖². So is the part of the free
variables' cost that no A*y meets. The methods approach these only slowly, because they lie in the null space of their
linear systems.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import iterate, select
from jaxsdp._core.krylov import Map
from jaxsdp._core.loop import Best
from jaxsdp._core.method import Task
from jaxsdp._data.accuracy import certificate_errors, certificate_tolerance
from jaxsdp._data.residual import Variables

_ITERATIONS = 1000
_LEAST_CONTRADICTION = 30  # in certificate tolerances; anything smaller could be the round-off of the data


def prefer_contradiction(task: Task, best: Best) -> Best:
    """Such a certificate if there is one, and otherwise `best`."""
    data, goal, _ = task
    A, zero, free = data.A, jnp.zeros_like(best.Z.X), data.space.free
    y, X = _outside_range(A.apply, A.adjoint, data.b), zero
    if free.stop:
        is_flat = zero.at[free].set(1) * (data.with_curvature(zero, zero + 1) == 0)
        X = _outside_range(lambda y: is_flat * A.adjoint(y), lambda X: A.apply(is_flat * X), -is_flat * data.C)
    Z = Variables(X, y, zero)
    primal, dual = certificate_errors(data, goal, Z, A.apply(X), A.adjoint(y))
    found = best._replace(Z=Z, distances=best.distances._replace(primal_infeasible=primal, dual_infeasible=dual))
    return select(jnp.minimum(primal, dual) <= certificate_tolerance(y.dtype), found, best)


def _outside_range(apply: Map, adjoint: Map, right: Array) -> Array:
    """The residual of least squares by CG, or zero if it could be round-off."""
    tolerance = certificate_tolerance(right.dtype)

    def is_large(residual: Array) -> Array:
        return norm(residual) > _LEAST_CONTRADICTION * tolerance * norm(right)

    def step(state: tuple) -> tuple:
        count, residual, direction, last_square, _ = state
        gradient = adjoint(residual)
        square = dot(gradient, gradient)
        direction = gradient + divide(square, last_square) * direction
        image = apply(direction)
        going = (
            (jnp.sqrt(square) > 1e-3 * tolerance * dot(residual, residual)) & is_large(residual) & (count < _ITERATIONS)
        )
        residual -= jnp.where(going, divide(dot(gradient, direction), dot(image, image)), 0) * image
        return count + 1, residual, direction, square, going

    start = jnp.int32(0), right, jnp.zeros_like(adjoint(right)), jnp.zeros((), right.dtype), jnp.array(True)
    residual = iterate(lambda state: state[-1], step, start)[1]
    return jnp.where(is_large(residual), residual, 0)
