"""Look for values of the caller's functions that no convex model has.

A stationary point is optimal, and tangents prove infeasibility, only if the model is convex. No
test can show that it is. These refute it by values, which round-off in a derivative cannot spoil.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import take
from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._data.smooth import Survey
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._minimize.samples import Sample, Samples, weighted_rows

# A step along negative curvature is halved so often, which leaves a loss of 1e-12 of the terms.
_HALVINGS = 20
_STEADY_RUN = 7  # So many halvings in a row must shrink that loss, which round-off does not do.
_NOISE_POWER = 0.75  # This power of ε, times its terms, exceeds the round-off of an objective.
_KINK_POWER = 0.45  # A step of this power of ε crosses a kink, and hardly feels curvature.
_KINK_ROUND_OFFS = 100.0  # in ε times the objective's terms


def all_of(flags: list[Array]) -> Array:
    return reduce(jnp.logical_and, flags, jnp.array(True))


def _second_differences(values: Array) -> Array:
    return values[:-2] - 2 * values[1:-1] + values[2:]


def leaves_its_chord(samples: Samples, is_curved: list[bool], size: Array, slack: Array) -> Array:
    """Return whether the objective is above a chord between feasible points, or a row below one."""
    assert samples.segment is not None
    values = samples.segment.value
    found = (_second_differences(values) < -slack * (size + jnp.abs(values).max())).any()
    terms = samples.answer_terms.margins
    for flag, margins, own_terms in zip(is_curved, samples.segment.margins, terms, strict=True):
        if flag:
            allowed = slack * (own_terms + jnp.abs(margins).max(0))
            found |= (_second_differences(margins) > allowed).any()
    return found


def is_behind_a_hill(samples: Samples, size: Array) -> Array:
    """Return whether the objective rose far above both ends of the way to the answer.

    Terms that cancel leave only round-off far enough out, and that may look like a minimum.
    """
    assert samples.segment is not None and samples.outset is not None
    ends = jnp.abs(samples.segment.value[0]) + jnp.abs(samples.segment.value[-1])
    return (samples.outset > 2 * ends + epsilon(size) ** _NOISE_POWER * size).any()


def feasible_among(points: Sample, counts: list[bool]) -> Array:
    """Return for each of several points whether it meets the rules that count."""
    margins = [part for part, flag in zip(points.margins, counts, strict=True) if flag]
    return all_of([(part >= 0).reshape(len(part), -1).all(1) for part in margins])


def has_lower_point(samples: Samples, is_start_feasible: Array, size: Array, slack: Array) -> Array:
    """Return whether a feasible sample beats the answer."""
    bar = samples.answer.value - slack * (size + jnp.abs(samples.answer.value))
    found = is_start_feasible & (samples.start.value < bar)
    if samples.far is None:
        return found
    is_feasible = feasible_among(samples.far, [True] * len(samples.far.margins))
    return found | (is_feasible & (samples.far.value < bar)).any()


def breaks_the_proof(model: LiftedModel, far: Sample, is_curved: list[bool]) -> Array:
    """Return whether the weighted rows, which a proof holds below −1, are positive somewhere.

    A smooth row need only be concave where the affine inequalities hold, so only such points count.
    Past a kink that was taken for smooth the tangents say nothing, so there every point does.
    """
    assert far.weighted is not None
    rules = zip(model.outline.rules, is_curved, strict=True)
    is_affine_inequality = [not flag and rule.kind != "zero" for rule, flag in rules]
    counts = [False] * len(is_curved) if model.kept_names else is_affine_inequality
    return (feasible_among(far, counts) & (far.weighted > 0)).any()


def confirms_curvature(
    model: LiftedModel, given: Closures, survey: Survey, z: Array, is_proof: Array
) -> Array:
    """Return whether the Lagrangian is steadily above its chords along a ray from the answer.

    Each side of `survey.downhill` is tried alone, since a kink at the answer would hide the loss.
    Near a corner of the domain both may leave it, and the ray to another feasible point cannot.
    """
    own = model.own_length
    x = survey.y[:own]
    rays = jnp.stack([survey.downhill[:own], -survey.downhill[:own], survey.inside[:own] - x])
    steps = np.append(0.5 ** np.arange(_HALVINGS), 0).astype(x.dtype)

    def lagrangian(move: tuple[Array, Array]) -> Array:
        step, ray = move
        point = x + step * lax.dynamic_index_in_dim(rays, ray, keepdims=False)
        value = jnp.where(is_proof, 0, model.own_value(given, point))
        return value - weighted_rows(model, model.own_arguments(given, point), z)

    moves = np.tile(steps, len(rays)), np.arange(len(rays), dtype=np.uint32).repeat(len(steps))
    values = lax.map(lagrangian, moves).reshape(len(rays), -1)
    losses = 2 * values[:, 1:-1] - values[:, :-2] - values[:, -1:]
    # Half the step leaves a quarter of the loss on a parabola, and half of it at a pole.
    longer = losses[:, :-1]
    shorter = losses[:, 1:]
    is_steady = (shorter > 0) & (longer > 1.5 * shorter) & (longer < 5 * shorter)
    places = np.arange(is_steady.shape[1], dtype=np.int32)
    runs = np.lib.stride_tricks.sliding_window_view(places, _STEADY_RUN)
    return take(is_steady, runs, 1).all(-1).any()


def is_on_concave_kink(model: LiftedModel, given: Closures, survey: Survey, z: Array) -> Array:
    """Return whether the answer lies on a concave kink whose cancelling partner was lifted.

    The solver then saw only one side. Across such a kink the lifted Lagrangian loses in proportion
    to the step, and not to its square.
    """
    y = survey.y
    direction = epsilon(y) ** _KINK_POWER * survey.lengths * noise(0, y.shape, y.dtype)
    steps = np.array([0, 1, -1, 10, -10], y.dtype)
    values = lax.map(lambda step: model.lagrangian(given, y + step * direction, z), steps)
    near_loss, far_loss = 2 * values[0] - values[1:].reshape(2, 2).sum(1)
    round_off = _KINK_ROUND_OFFS * epsilon(y) * (survey.size + jnp.abs(values[0]))
    return (near_loss > round_off) & (far_loss > 5 * near_loss) & (far_loss < 20 * near_loss)
