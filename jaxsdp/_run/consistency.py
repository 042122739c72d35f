"""Prove that constraints contradict each other, whatever the cone.

If b is outside the range of A, its part outside is a certificate: A*y = 0 and bᵀy = ‖y‖². The methods approach it
only slowly, because it lies in the null space of their linear systems.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import iterate, select
from jaxsdp._core.loop import Best
from jaxsdp._core.method import Task, examine
from jaxsdp._data.accuracy import certificate_tolerance
from jaxsdp._data.residual import Variables

_ITERATIONS = 1000
_LEAST_CONTRADICTION = 30  # in certificate tolerances; anything smaller could be the round-off of b


def prefer_contradiction(task: Task, best: Best) -> Best:
    """That certificate if there is one, and otherwise `best`. It is the residual of least squares by CG."""
    A, b = task.data.A, task.data.b
    tolerance = certificate_tolerance(b.dtype)

    def is_large(y: Array) -> Array:
        return norm(y) > _LEAST_CONTRADICTION * tolerance * norm(b)

    def step(state: tuple) -> tuple:
        count, y, direction, last_square, _ = state
        gradient = A.adjoint(y)
        square = dot(gradient, gradient)
        direction = gradient + divide(square, last_square) * direction
        image = A.apply(direction)
        going = (jnp.sqrt(square) > 1e-3 * tolerance * dot(y, y)) & is_large(y) & (count < _ITERATIONS)
        y -= jnp.where(going, divide(dot(gradient, direction), dot(image, image)), 0) * image
        return count + 1, y, direction, square, going

    zero = jnp.zeros_like(best.Z.X)
    y = iterate(lambda state: state[-1], step, (jnp.int32(0), b, zero, jnp.zeros_like(best.score), jnp.array(True)))[1]
    Z = Variables(zero, y, zero)
    *_, distances = examine(task, Z)
    proves = is_large(y) & (distances.primal_infeasible <= tolerance)
    return select(proves, best._replace(Z=Z, distances=distances), best)
