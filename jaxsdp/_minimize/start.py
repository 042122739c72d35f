"""From the caller's start to one for all of y."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import epsilon, noise, or_one
from jaxsdp._backend.tracing import iterate
from jaxsdp._minimize import idle
from jaxsdp._minimize.lifted_model import Closures, LiftedModel

_MARGIN = 0.1  # of a kink's size: how far above it its variable starts
_MARGIN_SHRINKING = 0.03  # while that start is outside the functions' domains
_LEAST_MARGIN = 1e-7
_NUDGE_POWER = 0.75  # of ε: a move that survives the round-off of a sum, and that no solve notices


class _Trial(NamedTuple):
    margin: Array
    y: Array
    value: Array  # of the objective
    is_finite: Array


def prepared(model: LiftedModel, given: Closures, tol: Array) -> Closures:
    """Complete the start, and find the idle kinks."""
    x = lax.stop_gradient(given.start)
    nudged = _off_the_kinks(x) if model.kept_names else x
    if not model.has_kinks:
        return given._replace(start=nudged)
    fixed = lax.stop_gradient(given)

    def try_start(last: _Trial) -> _Trial:
        margin = last.margin * _MARGIN_SHRINKING
        variables = []

        def lift(number: int, u: Array, *dropped: Array) -> Array:
            variables.append(model.epigraphs[number].start(u, margin))
            return model.epigraphs[number].value(variables[-1])

        value, arguments = model.run(fixed, x, lift)
        rows = (jnp.minimum(part.real, 0).sum() for own in arguments for part in own)
        return _Trial(margin, model.joined(nudged, variables), value, jnp.isfinite(sum(rows, value)))

    def goes_on(last: _Trial) -> Array:
        return ~last.is_finite & (last.margin > _LEAST_MARGIN)

    zeros = jnp.zeros(model.length, x.dtype)
    before_first = _Trial(zeros[0] + _MARGIN / _MARGIN_SHRINKING, zeros, zeros[0], jnp.array(False))
    found = iterate(goes_on, try_start, before_first, like=fixed)
    is_idle = idle.find_idle(model, fixed, found.y)
    given = given._replace(start=found.y, is_idle=is_idle)
    if not model.detaches_idle:
        return given
    cost = idle.holding_cost(model, is_idle, found.y, tol * or_one(jnp.abs(found.value)))
    return given._replace(cost=cost if given.cost is None else cost + given.cost)


def _off_the_kinks(x: Array) -> Array:
    """At a tie each operation picks its own side, and then kinks that cancel elsewhere do not."""
    sizes = jnp.where(x == 0, 1, jnp.abs(x))
    return x + epsilon(x) ** _NUDGE_POWER * sizes * (2 + noise(0, x.shape, x.dtype))
