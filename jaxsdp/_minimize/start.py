"""Extend the caller's start x0 to a start for all variables y of the lifted model."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import epsilon, noise, or_one
from jaxsdp._backend.tracing import blank, iterate, select
from jaxsdp._minimize import idle
from jaxsdp._minimize.kinks import Operands
from jaxsdp._minimize.lifted_model import Closures, LiftedModel

_MARGIN = 0.1  # A kink's variable starts above the kink by this share of the kink's size.
_MARGIN_FACTOR = 30.0  # the ratio of two margins that are tried in turn
_LEAST_MARGIN = 1e-7
_MOST_MARGIN = 1e9
# A relative move by this power of ε survives the round-off of a sum, and no solve notices it.
_NUDGE_POWER = 0.75


class _Trial(NamedTuple):
    """A start, with the margin of the constraints' kinks and the functions' values there."""

    margin: Array
    y: Array
    value: Array
    slacks: Array  # the first argument of each of the caller's rules


class _Widening(NamedTuple):
    best: _Trial
    has_room: Array


def prepared(model: LiftedModel, given: Closures, tol: Array) -> Closures:
    """Return the closures with a start for y, the idle kinks, and the cost that holds those."""
    x = lax.stop_gradient(given.start)
    nudged = _off_the_kinks(x) if model.kept_names else x
    if not model.has_kinks:
        return given._replace(start=nudged)
    fixed = lax.stop_gradient(given)
    found = _inside_the_domains(model, fixed)
    if model.detaches_idle and len(model.epigraphs) > model.objective_epigraphs:
        found = _with_room(model, fixed, found)
    y = found.y.at[: len(x)].set(nudged)
    is_idle = idle.find_idle(model, fixed, y)
    given = given._replace(start=y, is_idle=is_idle)
    if not model.detaches_idle:
        return given
    cost = idle.holding_cost(model, is_idle, y, tol * or_one(jnp.abs(found.value)))
    return given._replace(cost=cost if given.cost is None else cost + given.cost)


def _try(model: LiftedModel, given: Closures, in_objective: Array, in_rules: Array) -> _Trial:
    """Start the variables of the objective's and of the constraints' kinks at these margins."""
    variables = []

    def lift(number: int, operands: Operands) -> Array:
        margin = in_objective if number < model.objective_epigraphs else in_rules
        variables.append(model.epigraphs[number].start(operands, margin))
        return model.epigraphs[number].value(variables[-1])

    value, arguments = model.run(given, given.start, lift)
    slacks = jnp.concatenate([given.start[:0], *(own[0].real.ravel() for own in arguments)])
    return _Trial(in_rules, model.joined(given.start, variables), value, slacks)


def _inside_the_domains(model: LiftedModel, given: Closures) -> _Trial:
    """Shrink the margin until the functions are finite."""

    def shrink(last: _Trial) -> _Trial:
        margin = last.margin / _MARGIN_FACTOR
        return _try(model, given, margin, margin)

    def goes_on(last: _Trial) -> Array:
        is_finite = jnp.isfinite(last.value + jnp.minimum(last.slacks, 0).sum())
        return ~is_finite & (last.margin > _LEAST_MARGIN)

    margin = jnp.asarray(_MARGIN * _MARGIN_FACTOR, given.start.dtype)
    empty = blank(partial(_try, model, given), margin, margin)
    before_first = empty._replace(margin=margin, value=margin * jnp.nan)
    return iterate(goes_on, shrink, before_first, like=given)


def _with_room(model: LiftedModel, given: Closures, first: _Trial) -> _Trial:
    """Widen the margin of the constraints' kinks while each row keeps half its slack.

    A kink that starts at zero has no size of its own. Its variable would confine the first steps to
    a margin that may be a millionth of what its row allows.
    """
    least_slacks = jnp.minimum(first.slacks, first.slacks / 2)

    def widen(state: _Widening) -> _Widening:
        wider = _try(model, given, first.margin, state.best.margin * _MARGIN_FACTOR)
        has_room = (wider.slacks >= least_slacks).all() & (wider.margin < _MOST_MARGIN)
        return _Widening(select(has_room, wider, state.best), has_room)

    start = _Widening(best=first, has_room=jnp.array(True))
    return iterate(lambda state: state.has_room, widen, start, like=given).best


def _off_the_kinks(x: Array) -> Array:
    """Move the start a little, so that it lies on no kink that the solver takes for smooth.

    At a tie each operation picks its own side, and then kinks that cancel elsewhere do not.
    """
    sizes = jnp.where(x == 0, 1, jnp.abs(x))
    return x + epsilon(x) ** _NUDGE_POWER * sizes * (2 + noise(0, x.shape, x.dtype))
