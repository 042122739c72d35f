"""Give the caller's own functions the last word on an answer of `minimize`.

The solver has judged a model that was read from those functions, and has taken it to be convex.
Here its status is lowered if `agreement.py` finds that the two differ, or if `refutation.py` finds
that they are not convex.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import divide, epsilon
from jaxsdp._backend.tracing import (
    Numeric,
    is_traced,
    on_host,
    only_if,
    select,
    without_derivatives,
)
from jaxsdp._core.implicit import moving_if, optimal_value, with_derivatives_of
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.smooth import Survey
from jaxsdp._data.status import Cause, Status, demoted, has_point, is_solved, shown_value
from jaxsdp._minimize import agreement, jumps, refutation
from jaxsdp._minimize.idle import full_lagrangian
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._minimize.refutation import all_of
from jaxsdp._minimize.samples import Samples, rules_that_hold, take_samples
from jaxsdp._minimize.screening import code, has_cause, largest

# A point that is larger than the start by this power of ε has run away.
_FAR_POWER = -0.4
# An objective is still falling if the error exceeds so many √tol. A point that is accurate but not
# central has an error of 2√tol.
_STILL_FALLING = 3.0
# A start that breaks no row by more than so many tolerances is feasible.
_START_SLACK = 100.0


class Verdict(NamedTuple):
    """A point, with the objective's value there and what is claimed of it."""

    y: Array
    value: Array
    status: Array
    error: Array
    cause: Array  # see `screening.code`

    def unless(self, is_refuted: Array, status: Status, cause: Array) -> "Verdict":
        """Return this verdict, with another status and cause where it is refuted."""
        return self._replace(
            status=jnp.where(is_refuted, status.value, self.status).astype(jnp.int32),
            cause=jnp.where(is_refuted, cause, self.cause),
        )


class _Feasibility(NamedTuple):
    of_answer: Array
    of_start: Array


def judged(
    model: LiftedModel,
    is_affine: tuple[bool, ...],
    request: Request[Closures],
    fault: Numeric,
    answer: Answer,
) -> Answer:
    """Return the answer with the caller's value, and a status that their functions bear out."""
    y = answer.Z.x
    z = answer.Z.z
    cause: Any = np.int32(0) if answer.cause is None else answer.cause
    claim = Verdict(y, answer.primal_objective, answer.status, answer.error, cause)
    given, tol, claim, multipliers, survey = without_derivatives(
        (request.values, request.tol, claim, z, answer.survey)
    )
    static = model, is_affine, request.smoothing is not None
    verdict, is_in_doubt = on_host(
        call(_examine, static, given, tol, claim, multipliers, survey, fault)
    )
    if survey is not None:
        # This is rarely needed, so a call whose values are known does not compile it.
        confirm = partial(call, _confirm, (model,), given, survey, multipliers, verdict)
        verdict = on_host(only_if(is_in_doubt, confirm, verdict))
    solved = is_solved(verdict.status)
    value = shown_value(verdict.status, verdict.value)
    if is_traced(request):
        value = _with_derivatives(model, request, value, y, z, solved)
    y = with_derivatives_of(verdict.y, y, solved) if is_traced(y) else verdict.y
    answer = answer._replace(Z=answer.Z._replace(x=y), cause=verdict.cause, survey=None)
    answer = answer._replace(primal_objective=value, dual_objective=value)
    return answer.with_status(verdict.status, verdict.error)


def _with_derivatives(
    model: LiftedModel, request: Request[Closures], value: Array, y: Array, z: Array, solved: Array
) -> Array:
    """Attach to the optimal value its derivative, which is that of the Lagrangian."""
    given = moving_if(solved, request.values)
    if request.smoothing is not None:
        return with_derivatives_of(value, model.own_value(given, y[: model.own_length]), solved)
    lagrangian = partial(full_lagrangian, model)
    moving = optimal_value(lagrangian, value, given, (y, z))
    return with_derivatives_of(value, moving, solved)


def _examine(
    model: LiftedModel,
    is_affine: tuple[bool, ...],
    is_smoothed: bool,
    given: Closures,
    tol: Array,
    claim: Verdict,
    z: Array,
    survey: Survey | None,
    fault: Array,
) -> tuple[Verdict, Array]:
    """Return the verdict, and whether negative curvature that the solver saw would overturn it.

    `fault` is the code of what `screening.py` found before the solve, or zero.
    """
    own = model.own_length
    y = _point_to_examine(claim, given.start, survey)
    if survey is None:
        lengths = jnp.full(own, jnp.maximum(largest(y[:own], given.own_start), 1))
    else:
        lengths = survey.lengths[:own]
    is_curved = [not is_affine[k] for k in model.own_places]
    looks_far = survey is not None and (bool(model.kept_names) or any(is_curved))
    inside = None if survey is None else survey.inside[:own]
    samples = take_samples(model, given, y[:own], z, lengths, inside, looks_far)

    verdict = claim._replace(value=samples.answer.value)
    verdict = _by_agreement(model, is_affine, is_curved, given, tol, verdict, y, lengths, samples)

    holds = rules_that_hold(samples.answer, samples.answer_terms, tol**0.5)
    holds_at_start = rules_that_hold(samples.start, samples.start_terms, _START_SLACK * tol)
    is_start_feasible = all_of(holds_at_start)
    is_in_doubt = jnp.array(False)
    if survey is not None:
        if model.has_kinks and model.kept_names:
            is_split = refutation.is_on_concave_kink(model, given, survey, z)
            is_refuted = is_solved(verdict.status) & is_split
            verdict = verdict.unless(is_refuted, Status.STALLED, code(Cause.ON_A_KINK))
        # The functions need only be convex where the constraints hold.
        is_feasible = is_solved(verdict.status) | (has_point(verdict.status) & all_of(holds))
        feasibility = _Feasibility(is_feasible, is_start_feasible)
        verdict = _by_convexity(
            model, is_curved, is_smoothed, tol, verdict, survey.size, samples, feasibility
        )
        rests_on_tangents = (verdict.status == Status.PRIMAL_INFEASIBLE.value) & any(is_curved)
        is_in_doubt = (survey.downhill != 0).any() & (is_feasible | rests_on_tangents)

    if model.comparison_names:
        origins = jnp.stack([y[:own], given.own_start if inside is None else inside])
        culprit = jumps.find_jump(model, given, origins, samples, tol, is_smoothed)
        is_refuted = is_solved(verdict.status) & (culprit > 0)
        verdict = verdict.unless(is_refuted, Status.INVALID_INPUT, code(Cause.ABOVE_CHORD, culprit))

    explained = _explained(verdict, tol, y, given.own_start, samples, holds, is_start_feasible)
    verdict = select(has_point(verdict.status), explained, verdict)
    # The solver cannot tell which function is not finite, and the last number stands for any.
    no_start = code(Cause.NOT_FINITE_AT_START, len(model.outline.rules) + 1)
    cause = jnp.where(verdict.cause == Cause.NOT_FINITE_AT_START.value, no_start, verdict.cause)
    return verdict._replace(cause=jnp.where(fault > 0, fault, cause)), is_in_doubt


def _by_convexity(
    model: LiftedModel,
    is_curved: list[bool],
    is_smoothed: bool,
    tol: Array,
    claim: Verdict,
    size: Array,
    samples: Samples,
    feasibility: _Feasibility,
) -> Verdict:
    """Lower a status that the sampled values refute. `size` is that of the objective's terms."""
    verdict = claim
    solved = is_solved(claim.status)
    slack = jnp.fmax(jnp.where(solved, claim.error, 0), tol) ** 0.5
    if not is_smoothed:  # A smoothed answer is above the minimum on purpose.
        is_beaten = refutation.has_lower_point(samples, feasibility.of_start, size, slack)
        verdict = verdict.unless(solved & is_beaten, Status.STALLED, code(Cause.BEATEN))
    if any(is_curved) and samples.far is not None:
        is_proof = claim.status == Status.PRIMAL_INFEASIBLE.value
        breaks_far_out = refutation.breaks_the_proof(model, samples.far, is_curved)
        is_broken = feasibility.of_start | breaks_far_out
        verdict = verdict.unless(is_proof & is_broken, Status.STALLED, code(Cause.FALSE_PROOF))
    is_round_off = refutation.is_behind_a_hill(samples, size)
    verdict = verdict.unless(solved & is_round_off, Status.STALLED, code(Cause.NOISY_HESSIAN))
    leaves_chord = refutation.leaves_its_chord(samples, is_curved, size, slack)
    is_bent = feasibility.of_answer & ~is_round_off & leaves_chord
    return verdict.unless(is_bent, Status.INVALID_INPUT, code(Cause.ABOVE_CHORD))


def _point_to_examine(claim: Verdict, start: Array, survey: Survey | None) -> Array:
    """Return the answer, a far point on a ray of descent, or the point that gave a proof."""
    if survey is not None:
        return jnp.where(claim.status == Status.PRIMAL_INFEASIBLE.value, survey.y, claim.y)
    reach = epsilon(start) ** _FAR_POWER * divide(1 + largest(start), largest(claim.y))
    return jnp.where(claim.status == Status.DUAL_INFEASIBLE.value, start + reach * claim.y, claim.y)


def _by_agreement(
    model: LiftedModel,
    is_affine: tuple[bool, ...],
    is_curved: list[bool],
    given: Closures,
    tol: Array,
    claim: Verdict,
    y: Array,
    lengths: Array,
    samples: Samples,
) -> Verdict:
    """Add what the caller's functions miss to the error. A gross miss is a fault of the model."""
    affine_errors = agreement.affine_errors(model, is_affine, given, y)
    worst = affine_errors.max()
    if any(is_curved):
        worst = jnp.maximum(worst, agreement.curved_error(is_curved, samples))
    lifting = None
    if model.has_kinks:
        lifting = agreement.lifting_errors(model, given, y, lengths, samples)
        worst = jnp.maximum(worst, lifting.errors.max())
        # An unstable loop has terms so large that they excuse anything. At a stationary point the
        # objective loses the square of the states' drift.
        if lifting.drifts is not None:
            worst = jnp.maximum(worst, lifting.drifts.max() ** 2)
    # NaN fails every comparison above, and the solver may not have met it.
    values = samples.answer.value, *samples.answer.margins
    is_number = all_of([~jnp.isnan(part).any() for part in values])
    worst = jnp.where(is_number, worst, jnp.inf)
    error = jnp.where(is_solved(claim.status), jnp.maximum(claim.error, worst), claim.error)
    verdict = claim._replace(status=demoted(claim.status, error, tol), error=error)

    claims_descent = is_solved(claim.status) | (claim.status == Status.DUAL_INFEASIBLE.value)
    if lifting is not None:
        is_gross = lifting.errors.max() ** 2 > tol
        wrong_sign = code(Cause.WRONG_SIGN, lifting.slacks.argmax())
        # A variable that runs away shows a wrong sign only if it also improves the model.
        is_far = lifting.slacks.max() > epsilon(y) ** _FAR_POWER
        has_run_away = has_point(claim.status) & is_far & is_gross
        verdict = verdict._replace(cause=jnp.where(has_run_away, wrong_sign, verdict.cause))
        verdict = verdict.unless(claims_descent & is_gross, Status.INVALID_INPUT, wrong_sign)
        if lifting.drifts is not None:
            drift = code(Cause.WRONG_SIGN, lifting.drifts.argmax())
            has_drifted = lifting.drifts.max() ** 2 > tol**0.5
            verdict = verdict.unless(is_solved(claim.status) & has_drifted, Status.STALLED, drift)
        has_claim = claims_descent | (claim.status == Status.PRIMAL_INFEASIBLE.value)
        is_misread = has_claim & lifting.is_misread
        verdict = verdict.unless(is_misread, Status.INVALID_INPUT, code(Cause.MISREAD))
    jumps = claims_descent & (affine_errors.max() ** 2 > tol)
    disagrees = code(Cause.DISAGREES, affine_errors.argmax())
    return verdict.unless(jumps, Status.INVALID_INPUT, disagrees)


def _explained(
    verdict: Verdict,
    tol: Array,
    y: Array,
    start: Array,
    samples: Samples,
    holds: list[Array],
    is_start_feasible: Array,
) -> Verdict:
    """Find the cause of a failure. A feasible start is never given up for a worse point."""
    first = samples.start.value
    last = samples.answer.value
    cause = verdict.cause
    if holds:
        broken = code(Cause.NO_FEASIBLE_POINT, jnp.stack(holds).argmin())
        cause = jnp.where(all_of(holds) | is_start_feasible, cause, broken)
    # A solve that is cut short may still be on its way to a far answer.
    has_stalled = verdict.status == Status.STALLED.value
    reach = jnp.where(has_stalled, epsilon(y) ** _FAR_POWER, 1 / epsilon(y))
    falls = (last < first) & (jnp.abs(y[: len(start)]).max() > reach * (1 + jnp.abs(start).max()))
    falls &= all_of(holds) & (verdict.error > _STILL_FALLING * tol**0.5)
    cause = jnp.where(falls, code(Cause.FALLS_WITHOUT_BOUND), cause)
    is_established = has_cause(verdict.cause, Cause.WRONG_SIGN)
    is_established |= has_cause(verdict.cause, Cause.FALSE_PROOF)
    goes_back = is_start_feasible & ~(all_of(holds) & (last <= first))
    return verdict._replace(
        y=jnp.where(goes_back, y.at[: len(start)].set(start), y),
        value=jnp.where(goes_back, first, last),
        cause=jnp.where(is_established, verdict.cause, cause),
    )


def _confirm(
    model: LiftedModel, given: Closures, survey: Survey, z: Array, verdict: Verdict
) -> Verdict:
    """Overturn the verdict if the caller's values show the curvature that the solver saw."""
    is_proof = verdict.status == Status.PRIMAL_INFEASIBLE.value
    is_confirmed = refutation.confirms_curvature(model, given, survey, z, is_proof)
    verdict = verdict._replace(y=jnp.where(is_confirmed & is_proof, survey.y, verdict.y))
    # A proof's point is not feasible, and there the functions need not be convex.
    verdict = verdict.unless(is_confirmed & is_proof, Status.STALLED, code(Cause.FALSE_PROOF))
    is_not_convex = is_confirmed & ~is_proof
    return verdict.unless(is_not_convex, Status.INVALID_INPUT, code(Cause.NEGATIVE_CURVATURE))
