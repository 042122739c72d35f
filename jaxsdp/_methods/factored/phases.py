"""Decide the phase of the factored method's next turn.

    cold start → ENTRY → INTERIOR → FINISH → answer          warm start → WARM_ENTRY → FINISH
                   ↑        ↓       ↑  |
                   |    RESTORATION ┘  |
                   └───────────────────┘ if it fails

An entry only measures a point, so it takes a turn of the loop but counts as no step. Restoration
begins when interior steps are blocked. A warm start that leads nowhere gives way to a cold one. A
solve that would end far from an answer starts once more, in restoration from its first step.

The loop's `radius` is here the share of its lengths that the next step takes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.tracing import select
from jaxsdp._core.loop import TOLERANCE_MARGIN
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.lifted import point_tau
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import tuning
from jaxsdp._methods.factored.state import (
    Candidate,
    Phase,
    Schedule,
    is_entering,
    iterate_of,
    rescheduled,
    restarted,
    tau_of,
)


def first_schedule(task: Task, warm: Variables, is_warm: Array) -> Schedule:
    tol = task.goal.tol
    return Schedule(
        phase=jnp.where(is_warm, Phase.WARM_ENTRY.code, Phase.ENTRY.code),
        phase_after_entry=Phase.INTERIOR.code,
        entry_point=select(is_warm, warm, _cold_start(task)),
        began_warm=is_warm,
        is_last_try=jnp.array(False),
        finish_steps=jnp.int32(0),
        finish_below=_first_finish(tol),
        shift=jnp.zeros_like(tol),
        uses_qr=jnp.array(False),
    )


def is_close(task: Task, feedback: Feedback) -> Array:
    """Whether the best point is so near the tolerance that only round-off can be in the way."""
    return feedback.best_error <= tuning.CLOSE * task.goal.tol


def patience(task: Task, feedback: Feedback) -> Array:
    """Return the number of idle steps that make a stall."""
    return jnp.where(is_close(task, feedback), tuning.CLOSE_PATIENCE, tuning.PATIENCE)


def is_finished(task: Task, point: Point) -> Array:
    """Whether the point is accurate, and central enough to differentiate at."""
    return point.has_settled & (point.distances.error <= TOLERANCE_MARGIN * task.goal.tol)


class _Turn(NamedTuple):
    """What the transitions know of the turn that has just ended."""

    task: Task
    point: Point  # It is the current one, after the verdict.
    schedule: Schedule  # This and the step's share are those with which the turn began.
    step_share: Array
    candidate: Candidate
    is_rejected: Array
    has_failed_entry: Array
    has_stalled: Array
    is_blocked: Array  # The steps have stalled, or two in a row were rejected.
    is_finished: Array
    wants_finish: Array  # The best point is accurate, and a finish is left to center it.


def next_control(
    task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
) -> Control:
    """Go on in the same phase unless a transition applies. A later one overrides an earlier one."""
    turn = _describe_turn(task, point, control, proposal, feedback)
    goal = task.goal
    new = _go_on(turn, proposal.products)

    has_just_lifted = point.detail.is_lifted & ~proposal.tested & ~turn.is_rejected
    new = select(has_just_lifted, _begin_finish(turn, new), new)

    new = select(turn.has_failed_entry, _enter_further_inside(turn, new), new)

    new = select(_finish_fails(turn, new.detail.finish_steps), _abandon_finish(turn, new), new)

    is_interior = new.detail.phase == Phase.INTERIOR.value
    new = select(is_interior & turn.is_blocked & ~is_close(task, feedback), _restore(new), new)

    # The embedding removes residuals only as it lowers τ, so it cannot hold τ at the smoothing.
    is_near_smoothing = tau_of(point) < tuning.NEAR_SMOOTHING * goal.tau * point.detail.t
    new = select(is_near_smoothing, _leave_embedding(new), new)

    is_far_off = feedback.best_error > tuning.LAST_TRY_SHARE * jnp.sqrt(goal.tol)
    needs_last_try = new.gave_up & is_far_off & ~turn.schedule.is_last_try
    return select(needs_last_try | _warm_start_fails(turn), _start_cold(turn, new), new)


def _describe_turn(
    task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
) -> _Turn:
    schedule: Schedule = control.detail
    tol = task.goal.tol
    is_rejected = feedback.verdict == Verdict.REJECTED.value
    has_stalled = (feedback.idle >= patience(task, feedback)) | iterate_of(point).has_collapsed
    is_rejected_again = is_rejected & (control.radius < 1) & ~point.detail.is_lifted
    # A feasibility problem has its answer long before its gap closes. A poor factor would not get
    # as far as the finish then.
    is_finish_too_far = schedule.uses_qr & (point.distances.scaled_error > jnp.sqrt(tol))
    is_finish_left = (schedule.finish_below > 0) & ~is_finish_too_far
    return _Turn(
        task,
        point,
        schedule,
        step_share=control.radius,
        candidate=proposal.candidate,
        is_rejected=is_rejected,
        has_failed_entry=is_entering(schedule.phase) & is_rejected,
        has_stalled=has_stalled,
        is_blocked=has_stalled | is_rejected_again,
        is_finished=is_finished(task, point),
        wants_finish=(feedback.best_error <= tol) & is_finish_left,
    )


def _go_on(turn: _Turn, products: Array) -> Control:
    """Return the control for another step of the same kind."""
    old = turn.schedule
    is_lifted = turn.point.detail.is_lifted
    if turn.task.workspace.qr_is_costly:
        is_factor_poor = products > tuning.PRODUCTS_BEFORE_COSTLY_QR
    else:
        is_factor_poor = products > tuning.PRODUCTS_BEFORE_QR
    schedule = old._replace(
        phase=jnp.where(is_lifted, Phase.FINISH.code, old.phase_after_entry),
        finish_steps=jnp.where(is_lifted, old.finish_steps + 1, 0),
        shift=jnp.where(is_lifted, old.shift, turn.candidate.shift),
        uses_qr=old.uses_qr | is_factor_poor,
    )
    return Control(
        radius=jnp.where(turn.is_rejected, turn.step_share / 2, 1),
        restarted=jnp.array(False),
        polishes=~turn.is_finished & (is_lifted | turn.wants_finish),
        gave_up=turn.has_stalled,
        detail=schedule,
    )


def _first_finish(tol: Array) -> Array:
    """Return the scaled error at which the first finish begins."""
    usual = min(epsilon(tol) ** tuning.FIRST_FINISH_POWER, tuning.LATEST_FINISH_ERROR)
    return jnp.maximum(usual, tol)


def _next_finish(old: Schedule, tol: Array) -> Array:
    """Return the scaled error at which the finish is tried again if it fails, or zero for never.

    A lift tells X from S only once μ is below the square of the smaller of them, whatever the
    tolerance. Until then the derivative is wrong, so steps go on while their factor is good.
    """
    second = jnp.minimum(tol, tuning.SECOND_FINISH_GAIN * old.finish_below)
    later = tuning.LATER_FINISH_GAIN * old.finish_below
    least = jnp.maximum(tuning.LAST_FINISH_SHARE * tol**2, point_tau(tol) ** 2)
    later = jnp.where(~old.uses_qr & (later > least), later, 0)
    return jnp.where(old.finish_below >= _first_finish(tol), second, later)


def _begin_finish(turn: _Turn, new: Control) -> Control:
    """Remember where to return if the finish fails, and when to try it again."""
    old = turn.schedule
    is_warm_start = is_entering(old.phase)
    inside = _pushed(turn.task, turn.point.Z, tuning.WARM_PUSH * turn.point.infeasibility)
    next_finish = _next_finish(old, turn.task.goal.tol)
    return rescheduled(
        new._replace(restarted=jnp.array(True)),
        entry_point=select(is_warm_start, inside, turn.candidate.iterate.Z),
        finish_steps=jnp.int32(0),
        finish_below=jnp.where(is_warm_start, old.finish_below, next_finish),
    )


def _enter_further_inside(turn: _Turn, new: Control) -> Control:
    distance = tuning.RETRY_PUSH / turn.step_share**tuning.RETRY_PUSH_POWER
    inside = _pushed(turn.task, turn.candidate.iterate.Z, distance)
    return rescheduled(new, phase=Phase.ENTRY.code, entry_point=inside)


def _finish_fails(turn: _Turn, steps: Array) -> Array:
    point = turn.point
    allowed_share = jnp.where(steps > 1, tuning.FINISH_RATE, tuning.FINISH_BLOW_UP)
    is_slow = point.infeasibility > allowed_share * turn.candidate.last_residual
    is_stuck = turn.is_rejected | is_slow | (steps >= tuning.FINISH_STEPS)
    is_under_way = point.detail.is_lifted & ~turn.is_finished & ~turn.has_failed_entry
    # With smoothing there is no other way to the answer, so the finish only shortens its steps.
    return is_under_way & is_stuck & (turn.task.goal.tau == 0)


def _abandon_finish(turn: _Turn, new: Control) -> Control:
    return restarted(new._replace(polishes=turn.wants_finish), phase=Phase.ENTRY.code)


def _restore(new: Control) -> Control:
    return restarted(new, phase=Phase.RESTORATION.code, phase_after_entry=Phase.RESTORATION.code)


def _leave_embedding(new: Control) -> Control:
    phase = new.detail.phase
    phase = jnp.where(phase == Phase.RESTORATION.value, Phase.INTERIOR.code, phase)
    return rescheduled(new, phase=phase, phase_after_entry=Phase.INTERIOR.code)


def _warm_start_fails(turn: _Turn) -> Array:
    old = turn.schedule
    is_at_start = old.phase == Phase.WARM_ENTRY.value
    is_far = is_at_start & (turn.point.infeasibility > tuning.WORST_WARM_RESIDUAL)
    return old.began_warm & (turn.is_blocked | turn.has_failed_entry | is_far)


def _start_cold(turn: _Turn, new: Control) -> Control:
    """Start anew. If the path began cold already, this is the last try.

    That one runs in the embedding, which lowers τ and the residuals together. So it finds an
    infimum that no point attains.
    """
    is_last_try = ~turn.schedule.began_warm
    return restarted(
        new,
        phase=Phase.ENTRY.code,
        phase_after_entry=jnp.where(is_last_try, Phase.RESTORATION.code, Phase.INTERIOR.code),
        entry_point=_cold_start(turn.task),
        began_warm=jnp.array(False),
        is_last_try=is_last_try,
        shift=jnp.zeros_like(turn.schedule.shift),
    )


def _cold_start(task: Task) -> Variables:
    """Return y = 0, and the same multiple of the identity for X and S."""
    space = task.data.space
    smoothing = task.goal.tau
    usual = tuning.FAR_STARTS[smoothing.dtype.name] if space.is_linear_sdp else tuning.START
    start = jnp.maximum(usual, tuning.START_SMOOTHINGS * smoothing) * space.identity(
        smoothing.dtype
    )
    return Variables(start, jnp.zeros_like(task.data.b), start)


def _pushed(task: Task, Z: Variables, distance: Array) -> Variables:
    """Move X and S into their cones."""
    push = distance * task.data.space.identity(distance.dtype)
    return Variables(Z.X + push, Z.y, Z.S + push)
