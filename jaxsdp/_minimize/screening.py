"""Find the faults of a model that show before the solve."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._core.results import all_finite
from jaxsdp._data.status import Cause
from jaxsdp._minimize.lifted_model import Arguments, Closures, LiftedModel

# The functions are checked at a point of this size, so that rounding and signs show.
_PROBE_SIZE = 10.3
_CAUSES = len(Cause)


class Fault(Exception):
    """A fault of the model. The exception's argument is its `code`."""


def code(cause: Cause, number: Array | int = 0) -> Array:
    """Encode a cause and its culprit as one integer.

    The culprit is a lifted kink, or one of the caller's rules. The objective follows the rules.
    For `ABOVE_CHORD` it is a comparison, counted from 1, or 0 if none is known.
    """
    return jnp.asarray(cause.value + _CAUSES * number, jnp.int32)


def decoded(found: int) -> tuple[Cause, int]:
    """Return the cause and the culprit's number of a `code`."""
    return Cause(found % _CAUSES), found // _CAUSES


def has_cause(found: Array, cause: Cause) -> Array:
    return lax.rem(found, jnp.int32(_CAUSES)) == cause.value


def largest(*parts: Array) -> Array:
    """Return the largest finite size in any of the arrays."""
    sizes = (jnp.abs(jnp.where(jnp.isfinite(part), part, 0)).max(initial=0) for part in parts)
    return reduce(jnp.maximum, sizes)


def chosen_arguments(model: LiftedModel, given: Closures, flags: list[bool], y: Array) -> Arguments:
    """Return the arguments of each rule and then the objective, or [] where a flag is false."""
    value, arguments = model.evaluate(given, y)
    return [parts if flag else [] for parts, flag in zip([*arguments, [value]], flags, strict=True)]


def _is_skew(M: Array) -> Array:
    return largest(M - M.conj().mT) > epsilon(M) ** 0.5 * largest(M)


def find_fault(
    model: LiftedModel, is_affine: tuple[bool, ...], checks_start: bool, given: Closures
) -> Array:
    """Return the code of a fault, or zero. `checks_start` also checks the curved functions."""
    own = len(model.outline.rules)
    # The objective has the number after the caller's rules, and all epigraphs have the next.
    numbers = [*(number if number < own else own + 1 for number in model.numbers), own]
    kinds = [*(rule.kind for rule in model.rules), "objective"]
    point = _PROBE_SIZE * noise(0, given.start.shape, given.start.dtype)
    is_start_finite = jnp.isfinite(given.start[: model.own_length]).all()
    fault = jnp.where(is_start_finite, 0, code(Cause.NOT_FINITE_AT_START, own))

    if checks_start and not all(is_affine):
        curved = partial(chosen_arguments, model, given, [not flag for flag in is_affine])
        at_start, changes = jax.jvp(curved, (given.start,), (point,))
        for kind, number, parts, slopes in zip(kinds, numbers, at_start, changes, strict=True):
            if not parts:
                continue
            value = jnp.minimum(parts[0], 0) if kind in ("nonneg", "soc") else parts[0]
            is_fine = all_finite((value, slopes)) | (fault > 0)
            fault = jnp.where(is_fine, fault, code(Cause.NOT_FINITE_AT_START, number))

    for place, kind, number in zip(range(len(kinds)), kinds, numbers, strict=True):
        if kind == "psd" and number < own and not is_affine[place]:
            is_chosen = [k == place for k in range(len(kinds))]
            (M,) = chosen_arguments(model, given, is_chosen, point)[place]
            fault = jnp.where(_is_skew(M), code(Cause.NOT_SYMMETRIC, number), fault)

    affine = partial(chosen_arguments, model, given, list(is_affine))
    at_zero, changes = jax.jvp(affine, (jnp.zeros_like(point),), (point,))
    slack = epsilon(point) ** 0.5
    described = zip(kinds, numbers, at_zero, changes, affine(point), strict=True)
    for kind, number, sides, slopes, wholes in described:
        if not sides:
            continue
        misses = [
            whole - side - slope for side, slope, whole in zip(sides, slopes, wholes, strict=True)
        ]
        disagrees = largest(*misses) > slack * largest(*sides, *slopes)
        fault = jnp.where(disagrees, code(Cause.DISAGREES, number), fault)
        first = jnp.minimum(sides[0], 0) if kind == "nonneg" else sides[0]
        is_finite = all_finite((first, sides[1:], slopes))
        fault = jnp.where(is_finite, fault, code(Cause.NOT_FINITE, number))
        if kind == "psd" and number < own:
            for M in sides[0], slopes[0]:
                fault = jnp.where(_is_skew(M), code(Cause.NOT_SYMMETRIC, number), fault)
    return fault
