"""Look for a jump of the caller's functions where one of their comparisons changes sides.

The derivatives do not show a jump, so the solver may stop at a local minimum before one. Here four
close points are placed on a line across each comparison. A jump makes one of their two second
differences negative, which no convex function does. Only feasible points count.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxsdp._backend.linalg import dot, epsilon
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._minimize.samples import Samples, margins_of
from jaxsdp._minimize.screening import largest

_MOST_ENTRIES = 128  # Each entry costs a few evaluations, so only the nearest are crossed.
_OFFSETS = -3, -1, 1, 3
_STEP_POWER = 0.4  # The offsets are in this power of ε, which is far above the round-off of a root.
_PROJECTION_STEPS = 100
_ROUND_OFFS = 100.0  # A projection is exact if its residual is so many ε.


def find_jump(
    model: LiftedModel,
    given: Closures,
    origins: Array,
    samples: Samples,
    tol: Array,
    is_smoothed: bool,
) -> Array:
    """Return the number of a comparison that refutes the answer, counted from 1, or else 0.

    The lines start at `origins`, which are the answer and another point that may be feasible.
    """
    x = origins[0]

    def differences(point: Array) -> Array:
        return jnp.concatenate(model.differences(given, point))

    at_answer = model.differences(given, x)
    owners = np.repeat(np.arange(len(at_answer), dtype=np.int32), list(map(len, at_answer)))
    if not len(owners):
        return jnp.zeros((), jnp.int32)
    distances = jnp.abs(jnp.concatenate(at_answer))
    entries = jnp.argsort(distances)[:_MOST_ENTRIES]
    along_equations = _projection(model, given, x)
    answer = samples.answer
    slack = tol**0.5
    size = jnp.abs(answer.value) + samples.answer_terms.value

    def sample(point: Array) -> tuple[Array, Array]:
        """Return the objective, and whether the point is as feasible as the answer."""
        rules = model.outline.rules
        margins = margins_of(rules, model.own_arguments(given, point))
        holds = jnp.array(True)
        described = zip(rules, margins, answer.margins, samples.answer_terms.margins, strict=True)
        for rule, margin, reached, terms in described:
            allowed = tol * largest(terms) if rule.kind == "zero" else 0
            holds &= (margin >= jnp.minimum(reached, 0) - allowed).all()
        return model.own_value(given, point), holds

    def refutes(line: tuple[Array, Array]) -> Array:
        entry, number = line
        origin = origins[number]
        difference, slope = jax.value_and_grad(lambda point: differences(point)[entry])(origin)
        direction = along_equations(slope)
        root = origin - difference / dot(slope, direction) * direction
        reach = largest(jnp.where(slope == 0, 0, jnp.abs(root) + jnp.abs(origin)))
        step = epsilon(x) ** _STEP_POWER * reach / largest(direction) * direction
        values, holds = lax.map(sample, root + np.array(_OFFSETS, x.dtype)[:, None] * step)
        # A value that dwarfs all others stands for infinity, as in where(x > 0, f, 1e10).
        is_barrier = slack * values > 1 + size + largest(samples.start.value)
        losses = 2 * values[1:-1] - values[:-2] - values[2:]
        jumps = (holds & ~is_barrier).all() & (losses > slack * (size + largest(values))).any()
        if is_smoothed:  # A smoothed answer is above the minimum on purpose.
            return jumps
        # A rule that jumps may leave better points on its other side.
        bar = answer.value - slack * (size + largest(values))
        return jumps | (holds & (values < bar)).any()

    numbers = np.arange(len(origins), dtype=np.int32)
    lines = jnp.repeat(entries, len(origins)), np.tile(numbers, len(entries))
    is_refuted = lax.map(refutes, lines)
    culprit = jnp.asarray(owners)[lines[0][is_refuted.argmax()]]
    return jnp.where(is_refuted.any(), culprit + 1, 0)


def _projection(model: LiftedModel, given: Closures, x: Array) -> Callable[[Array], Array]:
    """Return the projection onto the directions that keep the caller's equations."""
    rules = model.outline.rules
    if not any(rule.kind == "zero" and rule.length for rule in rules):
        return lambda direction: direction

    def equations(point: Array) -> Array:
        pairs = zip(rules, model.own_arguments(given, point), strict=True)
        return jnp.concatenate([rule.rows(*own) for rule, own in pairs if rule.kind == "zero"])

    forward = jax.linearize(equations, x)[1]
    backward = jax.linear_transpose(forward, x)

    def project(direction: Array) -> Array:
        weights, _ = cg(
            lambda weights: forward(*backward(weights)),
            forward(direction),
            tol=_ROUND_OFFS * epsilon(x),
            maxiter=_PROJECTION_STEPS,
        )
        return direction - backward(weights)[0]

    return project
