"""Shorten a step until the linear models of the gradient and of the curved rows hold along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon
from jaxsdp._backend.tracing import iterate
from jaxsdp._core.loop import ETA_1
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.newton import NewtonSystem
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.state import smooth_part


class Trial(NamedTuple):
    """One length that the line search has tried."""

    number: Array
    length: Array
    ratio: Array  # It is 1 if the models are exact. From `ETA_1` on, the outer loop accepts it.
    missed: Array  # This is the decrement of what the gradient's model misses.


def search_line(
    task: Task,
    system: NewtonSystem,
    Z: Variables,
    direction: Variables,
    longest: Array,
    decrement: Array,
    delta: Array,
) -> Trial:
    """Return the first length, from `longest` down, at which the models miss less than it removes.

    `task` has the true functions, and `system` their linearisation at Z. `delta` is the δ of the
    embedding.
    """
    smooth = smooth_part(task)
    linear = system.data
    eps = epsilon(longest)
    curvature = system.curvature(direction.y)
    lag = dot(jnp.abs(Z.X), jnp.abs(linear.A.adjoint(Z.y) + Z.S - linear.C))

    def try_next(last: Trial) -> Trial:
        power = (1 + last.number // tuning.TRIALS_FOR_A_POWER).astype(longest.dtype)
        length = last.length * jnp.where(last.number > 0, tuning.SHORTENING**power, 1)
        y_length = length / (1 + length * delta)
        y = Z.y + y_length * direction.y
        value, primal, dual = smooth.residuals(task.data, Z._replace(y=y))

        modelled_primal = linear.A.apply(Z.X) - linear.b + y_length * curvature
        missed = system.decrement(primal - modelled_primal)
        rows_missed = jnp.zeros_like(missed)
        is_near_tangent = jnp.isfinite(value)
        if smooth.form.has_rows:
            off_tangent = jnp.abs(dual - (linear.A.adjoint(y) + Z.S - linear.C))
            rows_missed = dot(jnp.abs(Z.X), off_tangent)
            # A row's multiplier may still be far too small to show what breaking it costs. So each
            # row must also stay within its own terms of its tangent.
            terms = linear.slack_terms(y) + jnp.abs(Z.S)
            is_off_diagonal = linear.space.identity(y.dtype) == 0
            is_near_tangent &= ((off_tangent <= terms) | is_off_diagonal).all()

        # Once the gap is small, the models predict a fall of half the step's energy. Missing no
        # more than half of that still makes the objective fall.
        step_energy = y_length**2 * jnp.abs(dot(direction.y, curvature))
        allowed = dot(Z.X, Z.S) + lag + (decrement + step_energy) / 4
        ratio = 1 - (1 - ETA_1) * jnp.sqrt((missed + rows_missed) / allowed)
        ratio = jnp.where(is_near_tangent & jnp.isfinite(ratio), ratio, -jnp.inf)
        return Trial(last.number + 1, length, ratio, missed)

    def goes_on(last: Trial) -> Array:
        # A step from a nearly flat start can be many times 1/ε too long.
        return (last.ratio < ETA_1) & (last.length > eps**3)

    farthest = eps**tuning.FARTHEST_POWER * (1 + jnp.abs(Z.y))
    longest = jnp.minimum(longest, divide(farthest, jnp.abs(direction.y), jnp.inf).min())
    start = Trial(number=jnp.int32(0), length=longest, ratio=0 * longest, missed=decrement)
    return iterate(goes_on, try_next, start, like=direction)
