"""Check that the model which the solver saw agrees with the caller's, at the answer.

They differ if a function that looks affine jumps or hides a derivative, if a kink was misread,
or if a lifted kink has the wrong sign. The errors here are on the solver's scale, to be compared
with the tolerance. A list has one for each of the caller's rules, and a last one for the objective.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import divide, epsilon, noise, or_one
from jaxsdp._data.judge import own_terms_error
from jaxsdp._minimize.epigraphs import States
from jaxsdp._minimize.kinks import Operands
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._minimize.samples import Samples, margins_of, nearby_point
from jaxsdp._minimize.screening import chosen_arguments, largest

_ROUND_OFFS = 100.0  # in ε times the terms of a function
# States that are all near zero count as this share of their size at the start, or of 1.
_LEAST_STATE = 1e-3
_VALUE_SLACK = 10.0  # As in the judge, an error in the objective counts as this much less.


class Lifting(NamedTuple):
    """What the lifted kinks do to the caller's functions.

    Attributes:
        errors: By how much each function is worse than the solver took it to be.
        is_misread: Whether any differs from the model whose variables lie on their kinks.
        slacks: For each epigraph, the largest relative gap between a variable and its kink.
        drifts: The same gap for the states of each loop that no kink drives, if there is one.
    """

    errors: Array
    is_misread: Array
    slacks: Array
    drifts: Array | None


class _Way(NamedTuple):
    """Where to evaluate the lifted model, and which variables are moved onto their kinks."""

    point: Array
    lifts_those_below: Array
    lowers_those_above: Array
    keeps_kinks: Array


def _worst(misses: Array, sizes: Array) -> Array:
    """Return the largest miss as a share of its size."""
    return jnp.where(misses > 0, misses / sizes, 0).max(initial=0)


def affine_errors(
    model: LiftedModel, is_affine: tuple[bool, ...], given: Closures, y: Array
) -> Array:
    """Compare each affine function at y with its tangent at zero, which the solver saw."""
    affine = partial(chosen_arguments, model, given, list(is_affine))
    sizes = jnp.abs(y) + epsilon(y) ** 0.5 * largest(y, given.start)
    positive = sizes * (2 + noise(0, y.shape, y.dtype))
    signed = sizes * noise(1, y.shape, y.dtype)

    def tangent(direction: Array) -> tuple:
        return jax.jvp(affine, (jnp.zeros_like(y),), (direction,))

    at_zero, changes = jax.vmap(tangent, out_axes=(None, 0))(jnp.stack([y, positive, signed]))
    at_y = affine(y)
    errors = []
    for k in [*model.own_places, -1]:
        misses = []
        for side, change, whole in zip(at_zero[k], changes[k], at_y[k], strict=True):
            terms = jnp.abs(change).max(0)
            # Some entries may be sums whose terms cancel, as those of a Hermitian product are.
            floor = epsilon(y) ** 0.5 * terms.max(initial=0)
            misses.append(_worst(jnp.abs(whole - side - change[0]), jnp.abs(side) + terms + floor))
        errors.append(reduce(jnp.maximum, misses) if misses else np.zeros((), y.dtype))
    return own_terms_error(jnp.stack(errors))


def curved_error(is_curved: list[bool], samples: Samples) -> Array:
    """Return by how much the worst curved row is broken, relative to its own terms alone."""
    rules = zip(is_curved, samples.answer.margins, samples.answer_terms.margins, strict=True)
    misses = [_worst(-margins, terms) for flag, margins, terms in rules if flag]
    return own_terms_error(reduce(jnp.maximum, misses))


def lifting_errors(
    model: LiftedModel, given: Closures, y: Array, lengths: Array, samples: Samples
) -> Lifting:
    """Evaluate the lifted model in several ways, and compare each with the caller's functions."""
    assert given.is_idle is not None and samples.nearby is not None
    is_idle = given.is_idle
    variables = model.variables(y)

    def evaluate(way: _Way) -> tuple[list[Array], Array]:
        gaps = []

        def lift(number: int, operands: Operands) -> Array:
            epigraph = model.epigraphs[number]
            value = epigraph.value(variables[number])
            exact = epigraph.exact(operands)
            if epigraph.kind.is_of_loop:
                at_start = or_one(largest(*model.variables(given.start)[number], y[:0]))
                size = largest(value, _LEAST_STATE * jnp.minimum(at_start, 1))
                gaps.append(divide(largest(value - exact), size))
                # A row in the states has no part that is due to kinks alone, and NaN says so.
                chosen = jnp.where(way.lowers_those_above, exact, value)
                return jnp.where(way.keeps_kinks, chosen, np.nan)
            slack = epigraph.kind.sign * (value - exact)
            gaps.append(jnp.where(is_idle[number], 0, slack / (1 + jnp.abs(exact))).max())
            is_moved = jnp.where(slack < 0, way.lifts_those_below, way.lowers_those_above)
            return jnp.where(way.keeps_kinks, jnp.where(is_moved, exact, value), 0)

        value, arguments = model.run(given, way.point, lift)
        return [*margins_of(model.outline.rules, arguments), -value], jnp.stack(gaps)

    x = y[: model.own_length]
    yes = jnp.array(True)
    ways = {
        "solved": _Way(x, ~yes, ~yes, yes),
        "covered": _Way(x, yes, ~yes, yes),
        "tight": _Way(x, yes, yes, yes),
        "tight nearby": _Way(nearby_point(x, lengths), yes, yes, yes),
        "without kinks": _Way(x, yes, yes, ~yes),
    }
    found, gaps = lax.map(evaluate, _Way(*map(jnp.stack, zip(*ways.values(), strict=True))))

    own = ([*sample.margins, -sample.value] for sample in (samples.answer, samples.nearby))
    all_terms = [*samples.answer_terms.margins, samples.answer_terms.value]
    errors = []
    is_misread = jnp.array(False)
    functions = zip(found, *own, all_terms, strict=True)
    for k, (in_each_way, here, nearby, terms) in enumerate(functions):
        solved, covered, tight, tight_nearby, without_kinks = in_each_way
        size = largest(terms, here, nearby)
        for read, written in (tight, here), (tight_nearby, nearby):
            is_misread |= (jnp.abs(read - written) > epsilon(y) ** 0.5 * size).any()
        is_rule = k < len(model.outline.rules)
        if is_rule:
            # A variable that has run away gives a row so much room that its round-off would excuse
            # anything. So room counts for nothing.
            solved = jnp.minimum(solved, 0)
        # The solver's judge has accepted the residuals of its rows, and those of the epigraphs.
        residual = jnp.maximum(solved - covered, 0)
        accepted = residual + jnp.abs(tight - here) + _ROUND_OFFS * epsilon(y) * terms
        # The terms are too large if the variables' units differ by many digits. The part that is
        # due to the kinks is not.
        terms = jnp.fmin(terms, jnp.abs(without_kinks - tight) + jnp.abs(here))
        if is_rule:
            errors.append(own_terms_error(_worst(solved - here - accepted, terms)))
        else:
            value_size = jnp.abs(here) + jnp.minimum(terms, 1)
            miss = jnp.maximum(solved - here - accepted, 0)
            errors.append(divide(miss, _VALUE_SLACK * value_size))
    gaps = gaps[list(ways).index("covered")]
    is_kink = np.array([not each.kind.is_of_loop for each in model.epigraphs])
    is_exact = np.array([isinstance(e, States) and not e.is_relaxed for e in model.epigraphs])
    return Lifting(
        errors=jnp.stack(errors),
        is_misread=is_misread,
        slacks=jnp.where(is_kink, gaps, 0),
        drifts=jnp.where(is_exact, gaps, 0) if is_exact.any() else None,
    )
