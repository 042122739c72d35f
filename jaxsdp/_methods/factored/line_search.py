"""What a step with a smooth part aims at, and how far it goes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon
from jaxsdp._backend.tracing import iterate
from jaxsdp._core.loop import ETA_1
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import newton
from jaxsdp._methods.factored.smooth_term import (
    MOST_RISE,
    Expansion,
)

_FARTHEST_POWER = -0.4  # of ε: the most that any step moves a variable, in its sizes
_LAG_SHARE = 0.1  # the least gap, beside what the linear models have missed; a smaller one would run ahead of them
_JAMMED_REACH = 0.1  # A step of which the cones allow less has removed next to nothing.
_STUCK_REACH = 0.5  # A centering step of which they allow less has not made room.
_SHORTENING = 0.7  # of a step whose gradient misses its model. It is squared every few times.


class Aim(NamedTuple):
    """What the next step is for."""

    least_mu: Array
    only_centers: Array  # It leaves the rows' residuals as they are.
    is_jammed: Array


def aim(
    task: Task, Z: Variables, dual: Array, decrement: Array, expansion: Expansion, embedded: Array
) -> Aim:
    """μ may not run ahead of the residuals. `task` is linearised."""
    assert task.smooth is not None
    degree = task.data.space.degree
    gap = dot(Z.X, Z.S)
    lag = dot(jnp.abs(Z.X), jnp.abs(dual))
    for_decrement = jnp.minimum(_LAG_SHARE * decrement, MOST_RISE * gap)
    for_lag = jnp.minimum(_LAG_SHARE * lag, gap)
    least_mu = jnp.maximum(jnp.maximum(for_decrement, for_lag) / degree, expansion.last_mu)

    # A point that is near the boundary while a row is still broken has no room to mend it.
    is_jammed = (expansion.report.reach < _JAMMED_REACH) & (lag * degree > gap)
    least_mu = jnp.where(is_jammed, MOST_RISE * gap / degree, least_mu)

    # Tangents prove infeasibility only where their slopes cancel, and the embedding keeps y moving.
    # So once they would, the steps stay with the present rows and go to their center.
    nears_proof = task.smooth.form.has_rows & (dot(task.data.C, Z.X) < 0)
    return Aim(
        least_mu=jnp.where(embedded, nears_proof * gap / degree, least_mu),
        only_centers=jnp.where(embedded, nears_proof, is_jammed),
        is_jammed=is_jammed & ~embedded,
    )


def with_more_mu(Z: Variables, aim: Aim, reach: Array) -> Variables:
    """A step that the cones cut short cannot raise μ, so there the multipliers are raised at once."""
    is_stuck = aim.is_jammed & (reach < _STUCK_REACH)
    return Z._replace(X=Z.X * jnp.where(is_stuck, MOST_RISE, 1))


class _Trial(NamedTuple):
    """One length that the line search has tried."""

    number: Array
    length: Array
    ratio: Array
    missed: Array


def search_line(
    task: Task,
    system: newton.NewtonSystem,
    Z: Variables,
    step: Variables,
    longest: Array,
    decrement: Array,
    delta: Array,
) -> tuple[Array, Array, Array]:
    """Shorten the step until the linear models hold to within what it removes. `task` is not linearised.

    Return the length, a ratio for the loop's test, and the decrement of what the gradient's model misses.
    """
    smooth = task.smooth
    linear = system.data
    assert smooth is not None
    curvature = system.curvature(step.y)
    lag = dot(jnp.abs(Z.X), jnp.abs(linear.A.adjoint(Z.y) + Z.S - linear.C))

    def shorten(last: _Trial) -> _Trial:
        power = (1 + last.number // 3).astype(longest.dtype)
        length = last.length * jnp.where(last.number > 0, _SHORTENING**power, 1)
        reach = length / (1 + length * delta)
        y = Z.y + reach * step.y
        value, primal, dual = smooth.residuals(task.data, Z._replace(y=y))
        missed = system.decrement(primal - (linear.A.apply(Z.X) - linear.b) - reach * curvature)
        bent = 0 * missed
        is_near_tangent = jnp.isfinite(value)
        if smooth.form.has_rows:
            # The multiplier of a row may still be far too small to show what breaking it costs.
            off_tangent = jnp.abs(dual - (linear.A.adjoint(y) + Z.S - linear.C))
            terms = linear.slack_terms(y) + jnp.abs(Z.S)
            bent = dot(jnp.abs(Z.X), off_tangent)
            is_near_tangent &= (
                (off_tangent <= terms) | (linear.space.identity(y.dtype) == 0)
            ).all()
        # Once the gap is small, this much makes g fall.
        allowed = dot(Z.X, Z.S) + lag + (decrement + reach**2 * jnp.abs(dot(step.y, curvature))) / 4
        ratio = 1 - (1 - ETA_1) * jnp.sqrt((missed + bent) / allowed)
        ratio = jnp.where(is_near_tangent & jnp.isfinite(ratio), ratio, -jnp.inf)
        return _Trial(last.number + 1, length, ratio, missed)

    def goes_on(last: _Trial) -> Array:
        return (last.ratio < ETA_1) & (last.length > epsilon(longest) ** 3)

    # Much further out, round-off may cancel a function's terms and make it look flat.
    farthest = epsilon(longest) ** _FARTHEST_POWER * (1 + jnp.abs(Z.y))
    longest = jnp.minimum(longest, divide(farthest, jnp.abs(step.y), jnp.inf).min())
    found = iterate(
        goes_on, shorten, _Trial(jnp.int32(0), longest, 0 * longest, decrement), like=step
    )
    return found.length, found.ratio, found.missed
