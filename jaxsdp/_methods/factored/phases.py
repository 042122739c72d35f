"""The phases of the factored method, and when each begins.

    cold start → interior steps → finish → answer          warm start → finish
                   ↓        ↑________|  if it fails
              restoration

A phase is entered by measuring a point, which takes a turn of the loop but is no step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.tracing import select
from jaxsdp._cones import Frames
from jaxsdp._core.loop import TOLERANCE_MARGIN
from jaxsdp._core.method import Control, Outcome, Point, Proposal, Task, Verdict
from jaxsdp._data.residual import Variables

_START = 100.0  # X = S = 100·I dominates the solution of most scaled problems; 10 loses a digit on qap and gpp
_WARM_RESIDUAL = 0.1  # a warm start with a larger residual is no better than a cold one
_WARM_PUSH = 0.01  # how far a warm start that Newton's method cannot use is moved inside the cones, in residuals
_RETRY_PUSH, _RETRY_POWER = 1e-6, 6  # the same for a point that has no frame; it grows 64-fold with each try

# The first finish begins at a scaled error of ε^(3/8), 1.3e-6 in float64, within this bound and `tol`. A second one
# begins at `tol`, but no sooner than after this gain.
_FINISH_POWER, _FINISH_BOUND, _FINISH_GAIN = 3 / 8, 3e-4, 0.03
_FINISH_STEPS = 8
_FINISH_BLOW_UP = 10.0  # Newton's first step may raise the residual this much
_FINISH_RATE = 0.4  # and each later one must leave at most this share

_PATIENCE, _CLOSE_PATIENCE = 6, 3  # idle steps that make a stall
_CLOSE = 30.0  # within this many tolerances a stall is due to round-off, which restoration cannot help
_CAREFUL_PRODUCTS = 3  # more CG iterations than this show that the Cholesky factor has become poor


class Candidate(NamedTuple):
    Z: Variables
    kappa: Array
    t: Array
    embedded: Array
    lifted: Array
    last_residual: Array  # of the lifted point that this one follows
    shift: Array  # for the next factorisation


class Detail(NamedTuple):
    frames: Frames
    kappa: Array
    t: Array
    gap_residual: Array
    lifted: Array


class Plan(NamedTuple):
    anchor: Variables  # the point to enter: a start, or the interior point that a failed finish goes back to
    entering: Array
    enters_lifted: Array
    warm: Array  # the path began at a warm start, so a cold start is still in reserve
    embedded: Array
    finish_steps: Array  # taken in this attempt
    finish_below: Array  # the scaled error that begins the next attempt, or zero if there is none
    shift: Array
    careful: Array  # factor by QR where the Schur matrix is dense


def cold_start(task: Task) -> Variables:
    far = jnp.maximum(_START, 10 * task.goal.tau) * task.data.space.identity(task.data.b.dtype)
    return Variables(far, jnp.zeros_like(task.data.b), far)


def _first_finish(tol: Array) -> Array:
    return jnp.maximum(min(epsilon(tol) ** _FINISH_POWER, _FINISH_BOUND), tol)


def first_plan(task: Task, warm: Variables, is_warm: Array) -> Plan:
    no, zero = jnp.array(False), jnp.zeros_like(task.goal.tol)
    finish_below = _first_finish(task.goal.tol)
    return Plan(
        select(is_warm, warm, cold_start(task)), ~no, is_warm, is_warm, no, jnp.int32(0), finish_below, zero, no
    )


def next_control(
    task: Task, point: Point, control: Control, proposal: Proposal, outcome: Outcome, restores: bool
) -> Control:
    plan: Plan = control.detail
    candidate: Candidate = proposal.candidate
    goal, is_lifted, residual = task.goal, point.detail.lifted, point.infeasibility
    rejected, smoothing = outcome.verdict == Verdict.REJECTED.value, goal.tau > 0
    accurate, close = point.distances.error <= TOLERANCE_MARGIN * goal.tol, outcome.best_error <= _CLOSE * goal.tol
    stalled = outcome.idle >= jnp.where(close, _CLOSE_PATIENCE, _PATIENCE)
    blocked = stalled | (rejected & (control.radius < 1) & ~is_lifted)
    not_entered = plan.entering & rejected

    # With smoothing there is no other way to the answer, so the finish is damped and never abandoned.
    began = is_lifted & ~proposal.tested & ~rejected
    finish_steps = jnp.where(is_lifted & ~began, plan.finish_steps + 1, 0)
    allowed = jnp.where(finish_steps > 1, _FINISH_RATE, _FINISH_BLOW_UP) * candidate.last_residual
    failing = rejected | point.centered | (residual > allowed) | (finish_steps >= _FINISH_STEPS)
    finished = point.centered & accurate
    abandoned = is_lifted & failing & ~finished & ~smoothing & ~not_entered
    first = _first_finish(goal.tol)
    second_attempt = jnp.where(plan.finish_below >= first, jnp.minimum(goal.tol, _FINISH_GAIN * first), 0)
    finish_below = jnp.where(began & ~plan.entering, second_attempt, plan.finish_below)

    cold = plan.warm & (blocked | not_entered | (plan.enters_lifted & (residual > _WARM_RESIDUAL)))
    restore = restores & blocked & ~plan.embedded & ~is_lifted & ~cold & ~close
    # The embedding removes residuals only as it lowers τ, so it cannot hold τ at the smoothing.
    embedded = (plan.embedded | restore) & ~cold & ~(point.h[3] < 2 * goal.tau * point.detail.t)

    push = jnp.where(rejected, _RETRY_PUSH / control.radius**_RETRY_POWER, _WARM_PUSH * residual)
    push = jnp.where(plan.entering, push, 0) * task.data.space.identity(push.dtype)
    X, y, S = select(plan.entering & ~rejected, point.Z, candidate.Z)
    anchor = select(cold, cold_start(task), select(began | not_entered, Variables(X + push, y, S + push), plan.anchor))
    switched = abandoned | restore | cold
    return Control(
        radius=jnp.where(rejected & ~switched, control.radius / 2, 1),
        restarted=began | switched,
        insists=~finished & ((is_lifted & ~abandoned) | ((outcome.best_error <= goal.tol) & (finish_below > 0))),
        gave_up=stalled & ~switched,
        detail=Plan(
            anchor,
            entering=abandoned | cold | not_entered,
            enters_lifted=jnp.array(False),
            warm=plan.warm & ~cold,
            embedded=embedded,
            finish_steps=finish_steps,
            finish_below=finish_below,
            shift=jnp.where(is_lifted | cold, plan.shift, candidate.shift),
            careful=plan.careful | (proposal.products > _CAREFUL_PRODUCTS),
        ),
    )
