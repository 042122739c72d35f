"""Judge a model by the caller's own functions: for faults before the solve, and at its answer.

The solver sees a model that was read from them. That one is wrong where they jump, where they hide a derivative, or
where a lifted kink has the wrong sign. If they disagree with it at the answer, the answer is not optimal.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import divide, eigh, epsilon, noise
from jaxsdp._backend.tracing import Numeric, is_traced, on_host, when, without_derivatives
from jaxsdp._core.implicit import moving_if, optimal_value, with_derivatives_of
from jaxsdp._core.results import Answer, Request, all_finite
from jaxsdp._data.status import Cause, Status, demoted, has_point, is_solved, shown_value
from jaxsdp._minimize.constraints import Rule
from jaxsdp._minimize.lifted_model import Closures, LiftedModel

_PROBE_SIZE = 10.3  # of the point at which the functions are checked, so that rounding and signs show
_ROW_SLACK = 100.0  # as in the judge, an error in a row's own terms counts as this much less
_VALUE_SLACK = 10.0  # the same for the objective
_ROUND_OFFS = 100.0  # in ε times the terms of a function
_FAR_POWER = -0.4  # of ε: a point that is this many times as large as the start has run away
_CAUSES = len(Cause)


class Fault(Exception):
    """Its argument is a code."""


def code(cause: Cause, number: Array | int = 0) -> Array:
    """With the number of a rule among the caller's and the objective, or that of a kink."""
    return jnp.asarray(cause.value + _CAUSES * number, jnp.int32)


def decoded(found: int) -> tuple[Cause, int]:
    return Cause(found % _CAUSES), found // _CAUSES


def _largest(*parts: Array) -> Array:
    return reduce(jnp.maximum, (jnp.abs(jnp.where(jnp.isfinite(part), part, 0)).max(initial=0) for part in parts))


def _arguments(model: LiftedModel, given: Closures, y: Array) -> list[list[Array]]:
    value, arguments = model.evaluate(given, y)
    return [*arguments, [value]]


def find_fault(model: LiftedModel, is_affine: tuple[bool, ...], checks_start: bool, given: Closures) -> Array:
    """Zero if there is none. The solver finds for itself whether the start is in the functions' domains."""
    origin, point = jnp.zeros_like(given.start), _PROBE_SIZE * noise(0, given.start.shape, given.start.dtype)
    slack, arguments, own = epsilon(origin) ** 0.5, partial(_arguments, model, given), len(model.outline.rules)
    fault = jnp.where(jnp.isfinite(given.start[: model.own_length]).all(), 0, code(Cause.NOT_FINITE_AT_START, own))
    kinds, numbers = [*(rule.kind for rule in model.rules), "objective"], [*model.numbers, own]
    if checks_start and not all(is_affine):
        at_start, changes = (
            jax.jvp(arguments, (given.start,), (point,)) if not model.has_custom_vjp else [arguments(given.start)] * 2
        )
        for number, flag, parts, slopes in zip(numbers, is_affine, at_start, changes, strict=True):
            if not flag:
                is_number = all_finite((jnp.minimum(parts[0].real, 0 if number < own else jnp.inf), slopes))
                fault = jnp.where(is_number | (fault > 0), fault, code(Cause.NOT_FINITE_AT_START, min(number, own + 1)))

    def affine(y: Array) -> list[list[Array]]:
        return [parts if flag else [] for parts, flag in zip(arguments(y), is_affine, strict=True)]

    listed = zip(kinds, numbers, *jax.jvp(affine, (origin,), (point,)), affine(point), strict=True)
    for kind, number, sides, slopes, wholes in filter(lambda item: item[2], listed):
        number = own + 1 if kind != "objective" and number >= own else number
        misses = [whole - side - slope for side, slope, whole in zip(sides, slopes, wholes, strict=True)]
        is_finite = all_finite((jnp.minimum(sides[0], 0) if kind == "nonneg" else sides[0], sides[1:], slopes))
        checks = [
            (_largest(*misses) > slack * _largest(*sides, *slopes), Cause.DISAGREES),
            (~is_finite, Cause.NOT_FINITE),
        ]
        for M in (sides[0], slopes[0]) if kind == "psd" and number < own else ():
            checks.append((_largest(M - M.conj().mT) > slack * _largest(M), Cause.NOT_SYMMETRIC))
        for holds, cause in checks:
            fault = jnp.where(holds, code(cause, number), fault)
    return fault


def judged(
    model: LiftedModel, is_affine: tuple[bool, ...], request: Request[Closures], fault: Numeric, answer: Answer
) -> Answer:
    """With the caller's value, and a status that their own functions bear out."""
    (y, z), cause = answer.Z[:2], np.int32(0) if answer.cause is None else answer.cause
    given, tol, y_fixed, status, error = without_derivatives(
        (request.values, request.tol, y, answer.status, answer.error)
    )
    found = call(_compare, (model, is_affine), given, tol, y_fixed, status, error, cause, fault)
    value, status, error, cause = found = on_host(found)
    if is_traced(found) or not is_solved(status):
        y_shown, value, cause = call(_explain, (model,), given, tol, y_fixed, *found)
        y = with_derivatives_of(y_shown, y, is_solved(status)) if is_traced(found) else y_shown
    if is_traced(request):
        value = _with_derivatives(model, request, value, y, z, is_solved(status))
    result = answer._replace(Z=answer.Z._replace(x=y), primal_objective=value, dual_objective=value, cause=cause)
    return result.with_status(status, error)


def _with_derivatives(
    model: LiftedModel, request: Request[Closures], value: Array, y: Array, z: Array, solved: Array
) -> Array:
    given = moving_if(solved, request.values)
    if request.smoothing is not None:
        return with_derivatives_of(value, model.own_value(given, y[: model.own_length]), solved)
    if model.has_kinks:  # the value's slope in a kink's weight is that kink, even where the weight is zero
        y = with_derivatives_of(model.tightened(*lax.stop_gradient((given, y)))[0], y, solved)
    return with_derivatives_of(value, optimal_value(model.lagrangian, value, given, (y, z)), solved)


def _margin(rule: Rule, arguments: list[Array]) -> Array:
    """By how much each of a rule's cones holds."""
    if rule.kind == "soc" and rule.length:
        return arguments[0] - jnp.sqrt((jnp.abs(arguments[1]) ** 2).reshape(*arguments[0].shape, -1).sum(-1))
    if rule.kind == "psd" and rule.length:
        return eigh(arguments[0])[0]
    return -jnp.abs(arguments[0]) if rule.kind == "zero" else arguments[0].real


def _compare(
    model: LiftedModel,
    is_affine: tuple[bool, ...],
    given: Closures,
    tol: Array,
    y: Array,
    status: Array,
    error: Array,
    cause: Array,
    fault: Array,
) -> tuple[Array, Array, Array, Array]:
    """The value, and the status, error and cause that remain."""
    given, own_rules, eps = model.prepared(given, tol), model.outline.rules, epsilon(y)
    is_ray = status == Status.DUAL_INFEASIBLE.value
    y = jnp.where(is_ray, given.start + eps**_FAR_POWER * divide(1 + _largest(given.start), _largest(y)) * y, y)
    x, places = y[: model.own_length], [*np.argsort(model.numbers)[: len(own_rules)], -1]
    value = model.own_value(given, x)

    def affine(y: Array) -> list[list[Array]]:
        return [parts if flag else [] for parts, flag in zip(_arguments(model, given, y), is_affine, strict=True)]

    # What the solver saw of an affine rule is its tangent at zero. A second one shows the size of its terms.
    sides, tangent = jax.linearize(affine, jnp.zeros_like(y))
    slopes, terms = (
        tangent(y),
        tangent((jnp.abs(y) + eps**0.5 * _largest(y, given.start)) * (1 + noise(0, y.shape, y.dtype) ** 2)),
    )
    lifted, owns, misses = _arguments(model, given, y), [*model.own_arguments(given, x), [value]], []
    for rule, k, own in zip([*own_rules, None], places, owns, strict=True):
        if not (is_affine[k] or model.has_kinks):
            misses.append(0 * error)
            continue
        seen = list(map(jnp.add, sides[k], slopes[k])) if is_affine[k] else lifted[k]
        size = _largest(*own, *seen, *sides[k], *terms[k]) + (0 if is_affine[k] and not model.has_kinks else 1)
        if rule is None:
            size = jnp.minimum(size, 1) + jnp.abs(value)
            miss = value - seen[0] if model.has_kinks else jnp.abs(value - seen[0])
            miss = divide(miss - _ROUND_OFFS * eps * _largest(*sides[k], *terms[k], value), _VALUE_SLACK * size)
        elif rule.kind in ("nonneg", "soc"):
            # A far bound in the same array must not hide a row.
            size = (
                jnp.minimum(size, jnp.abs(sides[k][0]) + jnp.abs(terms[k][0]) + 1 + eps**0.5 * size)
                if rule.kind == "nonneg" and is_affine[k]
                else size
            )
            short = jnp.minimum(_margin(rule, seen), 0) - _margin(rule, own)
            miss = divide(jnp.maximum(short, 0), _ROW_SLACK * size).max(initial=0)
        else:
            miss = divide(_largest(own[0] - seen[0]), _ROW_SLACK * size)
        misses.append(miss)
    worst = jnp.nan_to_num(jnp.stack(misses), nan=jnp.inf)
    blame = code(Cause.DISAGREES, worst.argmax())
    if model.has_kinks:
        slacks = model.tightened(given, y)[1]
        blame = jnp.where(slacks.max() > tol**0.5, code(Cause.WRONG_SIGN, slacks.argmax()), blame)
        cause = jnp.where(has_point(status) & (slacks.max() > eps**_FAR_POWER), blame, cause)
    is_false = (is_solved(status) | is_ray) & (worst.max() ** 2 > tol)
    error = jnp.where(is_solved(status), jnp.maximum(error, worst.max()), error)
    status = jnp.where(is_false, Status.INVALID_INPUT.value, demoted(status, error, tol))
    cause = jnp.where(
        cause == Cause.NOT_FINITE_AT_START.value, code(Cause.NOT_FINITE_AT_START, len(own_rules) + 1), cause
    )
    return value, status, error, jnp.where(fault > 0, fault, jnp.where(is_false, blame, cause))


def _explain(
    model: LiftedModel, given: Closures, tol: Array, y: Array, value: Array, status: Array, error: Array, cause: Array
) -> tuple[Array, Array, Array]:
    """The point, value and cause of a solve that may have failed. A feasible start is never given up for less."""

    def examine(x: Array) -> tuple[Array, Array]:
        """The value, and the number of a rule that is broken or −1."""
        broken = jnp.int32(-1)
        for k, (rule, own) in enumerate(zip(model.outline.rules, model.own_arguments(given, x), strict=True)):
            holds = (_margin(rule, own) >= -tol * (1 + _largest(*own))).all()
            broken = jnp.where(holds, broken, k)
        return model.own_value(given, x), broken

    def compare() -> tuple[Array, Array, Array]:
        x, start = y[: model.own_length], given.start
        (first, last), (first_broken, broken) = lax.map(examine, jnp.stack([start, x]))
        goes_back = (first_broken < 0) & ~((broken < 0) & (last <= first))
        # A solve that is cut short may still be on its way to a far answer.
        reach = jnp.where(status == Status.STALLED.value, epsilon(y) ** _FAR_POWER, 1 / epsilon(y))
        falls = (last < first) & (_largest(x) > reach * (1 + _largest(start)))
        found = jnp.where((broken >= 0) & (first_broken >= 0), code(Cause.NO_FEASIBLE_POINT, broken), cause)
        found = jnp.where(falls, code(Cause.FALLS_WITHOUT_BOUND), found)
        found = jnp.where(cause % _CAUSES == Cause.WRONG_SIGN.value, cause, found)
        return jnp.where(goes_back, y.at[: len(x)].set(start), y), jnp.where(goes_back, first, last), found

    y, value, cause = when(has_point(status), compare, (y, value, cause))  # type: ignore[arg-type]
    return y, shown_value(status, value), cause
