"""Extend the caller's start x0 to a start for all variables y of the lifted model."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import epsilon, noise, or_one
from jaxsdp._backend.tracing import blank, iterate, select, without_derivatives
from jaxsdp._core.results import Answer, Request
from jaxsdp._minimize import idle
from jaxsdp._minimize.kinks import Operands
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._presolve.rewriting import Rewriting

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


@dataclass(frozen=True)
class Preparing(Rewriting):
    """The rewriting that completes the start and finds the idle kinks, for all later stages."""

    model: LiftedModel

    def forward(self, request: Request[Closures]) -> Request[Closures]:
        given = request.values
        if not (self.model.has_kinks or self.model.kept_names):
            return request
        found = call(_prepare, (self.model,), *without_derivatives((given, request.tol)))
        prepared = given._replace(
            start=found.start, x0=given.start, is_idle=found.is_idle, cost=found.cost
        )
        return request._replace(values=prepared)

    def back(self, request: Request[Closures], answer: Answer) -> Answer:
        return answer


class _Prepared(NamedTuple):
    """The fields of `Closures` that `Preparing` fills in."""

    start: Array
    is_idle: list[Array] | None = None
    cost: Array | None = None


def _prepare(model: LiftedModel, given: Closures, tol: Array) -> _Prepared:
    x = _off_the_kinks(given.start) if model.kept_names else given.start
    if not model.has_kinks:
        return _Prepared(x)
    found = _inside_the_domains(model, given)
    if model.detaches_idle and len(model.epigraphs) > model.objective_epigraphs:
        found = _with_room(model, given, found)
    y = found.y.at[: len(x)].set(x)
    is_idle = idle.find_idle(model, given, y)
    if not model.detaches_idle:
        return _Prepared(y, is_idle)
    cost = idle.holding_cost(model, is_idle, y, tol * or_one(jnp.abs(found.value)))
    return _Prepared(y, is_idle, cost)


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
