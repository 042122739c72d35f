"""Decide the phase of the next turn, for a problem with a smooth part.

    warm start → WARM_ENTRY → ENTRY → INTERIOR → answer
                 cold start ↗   ↑        ↓ if it fails before any point is feasible
                                └─ RESTORATION

Restoration drops the objective and starts from the cold point. It ends with a certificate, or with
a feasible point to enter at. A warm start that leads nowhere gives way to a cold one.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon
from jaxsdp._backend.tracing import select
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.phases import is_close, is_finished, patience
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.start import cold_start
from jaxsdp._methods.factored.smooth.state import (
    KeptHessian,
    Progress,
    Schedule,
    linearised,
    smooth_part,
)
from jaxsdp._methods.factored.state import Phase, is_entering, iterate_of, restarted, tau_of


def first_schedule(task: Task, warm: Variables, is_warm: Array) -> Schedule:
    return Schedule(
        phase=jnp.where(is_warm, Phase.WARM_ENTRY.code, Phase.ENTRY.code),
        phase_after_entry=Phase.INTERIOR.code,
        entry_point=select(is_warm, warm, cold_start(task)),
        cold_share=(~is_warm).astype(warm.y.dtype),
        began_warm=is_warm,
        has_restored=jnp.array(False),
        first_feasible=jnp.full_like(warm.y, jnp.nan),
        kept=KeptHessian.blank(smooth_part(task), warm),
        progress=Progress.at_entry(warm.y),
    )


def next_control(
    task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
) -> Control:
    """Go on in the same phase, give up, or enter at a new point."""
    old: Schedule = control.detail
    kept: KeptHessian = proposal.candidate.kept
    tol = task.goal.tol
    is_rejected = feedback.verdict == Verdict.REJECTED.value
    is_restoring = old.phase == Phase.RESTORATION.value
    is_feasible = _is_feasible(task, point)

    # The path has failed after a stall, after two rejections in a row, or at a rejected entry.
    progress = _updated_progress(task, point, old.progress, kept.is_escaping, feedback)
    has_failed = progress.idle >= patience(task, feedback)
    has_failed |= is_restoring & iterate_of(point).has_collapsed
    has_failed |= is_rejected & ((control.radius < 1) | is_entering(old.phase))

    # The front end tests the model's convexity between a second feasible point and the answer.
    is_first_feasible = is_feasible & ~is_rejected & jnp.isnan(old.first_feasible)
    schedule = old._replace(
        phase=old.phase_after_entry,
        cold_share=jnp.zeros_like(old.cold_share),
        first_feasible=jnp.where(is_first_feasible, point.Z.y, old.first_feasible),
        kept=kept,
        progress=progress,
    )
    going_on = Control(
        radius=jnp.where(is_rejected, control.radius / 2, 1),
        restarted=jnp.array(False),
        polishes=(feedback.best_error <= tol) & ~is_finished(task, point),
        gave_up=has_failed,
        detail=schedule,
    )

    # There are four reasons for a new entry.
    takes_warm_start = (old.phase == Phase.WARM_ENTRY.value) & ~is_rejected
    ends_restoration = is_restoring & is_feasible
    drops_warm_start = has_failed & old.began_warm & ~is_close(task, feedback)
    may_be_infeasible = ~is_feasible & ~(feedback.best_error <= tol**0.5)
    may_restore = ~old.began_warm & ~old.has_restored & ~is_entering(old.phase)
    begins_restoration = has_failed & may_be_infeasible & may_restore

    cold = cold_start(task)
    cold_share = jnp.where(takes_warm_start, _cold_share(point), 1)
    y = point.Z.y + jnp.where(ends_restoration, 0, cold_share) * (cold.y - point.Z.y)
    entering = restarted(
        going_on._replace(polishes=jnp.array(False)),
        phase=Phase.ENTRY.code,
        phase_after_entry=jnp.where(
            begins_restoration, Phase.RESTORATION.code, Phase.INTERIOR.code
        ),
        entry_point=select(drops_warm_start | begins_restoration, cold, point.Z._replace(y=y)),
        cold_share=cold_share,
        began_warm=takes_warm_start,
        has_restored=old.has_restored | begins_restoration,
        kept=kept.expired(),
        progress=Progress.at_entry(y),
    )
    enters = takes_warm_start | ends_restoration | drops_warm_start | begins_restoration
    return select(enters, entering, going_on)


def _cold_share(warm: Point) -> Array:
    """Return the cold start's share in its mixture with a warm one, which grows with the residuals.

    A block that holds at both starts also holds at their mixture.
    """
    X, y, _ = warm.Z
    misses = dot(jnp.abs(warm.primal), jnp.abs(y)) + dot(jnp.abs(warm.dual), jnp.abs(X))
    return jnp.clip(misses / warm.detail.expansion.size, epsilon(y) ** 0.5, 1)


def _is_feasible(task: Task, point: Point) -> Array:
    """Whether each row has a positive slack, or holds nearly to the round-off of its own terms."""
    data = linearised(task, point.detail.expansion.data).data
    scaling = task.goal.scaling
    _, y, S = point.Z
    floors = scaling.units.columns * scaling.columns / scaling.dual
    terms = data.slack_terms(y) + jnp.abs(S) + floors
    holds = jnp.abs(point.dual) <= epsilon(y) ** tuning.FEASIBLE_POWER * terms

    has_slack = []
    for cone, slack in zip(data.space.cones, data.space.split(S - point.dual), strict=True):
        is_inequality = cone.is_separable and not cone.is_free
        has_slack.append((slack > 0).ravel() & is_inequality)
    return (holds | jnp.concatenate(has_slack)).all()


def _updated_progress(
    task: Task, point: Point, old: Progress, is_escaping: Array, feedback: Feedback
) -> Progress:
    """Count the steps without progress, of which the loop's records of the error see only a part.

    Far from the answer the errors may stay level for long, while the objective falls or a variable
    leaves a pole. Near it, a variable that only loose bounds hold doubles in each step until it is
    central. And after an overshoot the error may fall fast for long without a new record.
    """
    value = point.detail.expansion.value
    error = point.distances.scaled_error
    eps = epsilon(value)
    sizes = jnp.abs(point.Z.y)
    is_accurate = error <= task.goal.tol
    is_far = ~is_close(task, feedback)

    has_new_record = feedback.idle == 0
    falls = value < old.least_value - tuning.VALUE_ROUND_OFFS * eps * jnp.abs(value)
    spreads = is_accurate & ((sizes > tuning.SPREADING * old.farthest) & (sizes * eps < 1)).any()
    progresses = has_new_record | (is_far & (falls | spreads | is_escaping))
    recovers = ~is_accurate & (error < tuning.RECOVERY * old.last_error)

    # Where round-off keeps the steps from centering at the last μ, a larger one may serve.
    is_noisy = ~progresses & is_far & is_accurate
    return Progress(
        idle=jnp.where(progresses, 0, old.idle + ~recovers),
        least_value=jnp.where(falls | has_new_record, value, old.least_value),
        last_error=error,
        farthest=jnp.maximum(sizes, old.farthest),
        least_mu=jnp.where(is_noisy, tuning.IDLE_MU_RISE * tau_of(point) ** 2, old.least_mu),
    )
