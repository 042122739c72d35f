"""The phases of the factored method, and when each begins.

    cold start → ENTRY → INTERIOR → FINISH → answer          warm start → WARM_ENTRY → FINISH
                   ↑        ↓       ↑  |
                   |    RESTORATION ┘  |
                   └───────────────────┘ if it fails

An entry measures a point, which takes a turn of the loop but is no step. A warm start that leads nowhere gives way to a
cold one. A solve that would end far from an answer starts once more, in RESTORATION from the first step.

With a smooth part there is no FINISH. RESTORATION is only that last try: it drops the objective, and ends with a
certificate or with a feasible point to enter at.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon, norm
from jaxsdp._backend.tracing import select
from jaxsdp._cones import Frames
from jaxsdp._core.loop import TOLERANCE_MARGIN
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.lifted import point_tau
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import smooth_evidence, smooth_term
from jaxsdp._methods.factored.smooth_term import Expansion, Memory, Report, first_memory, forgotten

# X = S = 2·I is just past the scaled data, and each tenfold costs two more steps. Linear semidefinite problems often
# lack an interior, and there only a start that dominates the solution keeps the last digits.
_START = 2.0
_FAR_STARTS = {
    "float64": 100.0,
    "float32": 4.0,
}  # an unbounded y stays that large, which costs as many digits
_WARM_RESIDUAL = 0.1  # a warm start with a larger residual is no better than a cold one
_WARM_PUSH = 0.01  # how far a warm start that Newton's method cannot use is moved inside the cones, in residuals
_RETRY_PUSH = 1e-6  # the same for a point that has no frame, in scaled units
_RETRY_POWER = 6  # of the radius, which halves with each try, so the push grows 64-fold

# The first finish begins at a scaled error of ε^(3/8), 1.3e-6 in float64, within this bound and `tol`. A second one
# begins at `tol`, but no sooner than after this gain. Later ones go on down to the τ of an answer,
# or to a hundredth of the square of a loose `tol`.
_FINISH_POWER = 3 / 8  # of ε: 1.3e-6 in float64, so that two Newton steps reach round-off
_FINISH_BOUND = 3e-4  # a scaled error, above which the active set is seldom right
_FINISH_GAIN = 0.03  # of the error at the first finish
_LATER_FINISH_GAIN = 1e-3  # between later ones, since a failed finish costs as much as that gain
_FINISH_STEPS = 8
_FINISH_BLOW_UP = 10.0  # Newton's first step may raise the residual this much
_FINISH_RATE = 0.4  # and each later one must leave at most this share

_PATIENCE = 6  # idle steps that make a stall
_CLOSE_PATIENCE = 3  # the same where only round-off is left
_CLOSE = (
    30.0  # within this many tolerances a stall is due to round-off, which restoration cannot help
)
_LOST = 0.1  # of √tol, where NEAR_OPTIMAL ends: an error past this is worth a last try
_COLLAPSED = 1e-4  # the embedding's point keeps its size in exact arithmetic; at this one only round-off lowers h
_VALUE_ROUND_OFFS = 4.0  # in ε times a smooth objective: a smaller fall is none
_SPREADING = 1.2  # A variable that grows so much in a step is still on its way to the center.
_RECOVERY = 0.7  # A step that leaves less of the last error is not idle.
_MU_RISE = 10.0  # in each idle step, so that those of one stall span the range from round-off to the tolerance
_QR_PRODUCTS = 3  # more CG iterations than this show that the Cholesky factor has become poor
_COSTLY_QR_PRODUCTS = (
    12  # half of CG's limit: where QR is dear, CG does the work as long as it has room
)


class Phase(enum.IntEnum):
    WARM_ENTRY = 0
    ENTRY = 1
    INTERIOR = 2
    RESTORATION = 3  # interior steps in the self-dual embedding
    FINISH = 4


class FactoredCandidate(NamedTuple):
    Z: Variables
    kappa: Array
    t: Array
    embedded: Array
    lifted: Array
    last_residual: Array  # of the lifted point that this one follows
    proximal_share: Array  # a factor on the finish's proximal τ
    shift: Array  # for the next factorisation
    is_live: Array  # false for a member of a batch that has ended, which need not be measured
    report: Report | None = None  # this and the next only with a smooth part
    memory: Memory | None = None


class FactoredDetail(NamedTuple):
    frames: Frames
    proximal: Array  # the term on y that goes with them
    proximal_share: Array
    kappa: Array
    t: Array
    lifted: Array
    expansion: Expansion | None = None


class Descent(NamedTuple):
    """What the schedule keeps of a smooth part."""

    memory: Memory
    cold_share: Array  # of the anchor
    least_value: Array  # since the last other progress
    idle: Array
    least_mu: Array
    last_error: Array
    farthest: Array  # the largest size that each variable has had


class Schedule(NamedTuple):
    phase: Array
    course: Array  # INTERIOR or RESTORATION, whichever an entry leads to
    anchor: Variables  # the point to enter: a start, or the interior point that a failed finish goes back to
    warm: Array  # the path began at a warm start, so a cold start is still in reserve
    is_last_try: Array
    finish_steps: Array  # taken in this attempt
    finish_below: Array  # the scaled error that begins the next attempt, or zero if there is none
    shift: Array
    uses_qr: Array  # factor by QR where the Schur matrix is dense
    descent: Descent | None = None

    @property
    def is_entering(self) -> Array:
        return self.phase <= Phase.ENTRY.value


class _Turn(NamedTuple):
    """What the transitions know of the turn that has just ended."""

    task: Task
    point: Point  # the current one, after the verdict
    old: Schedule
    radius: Array
    candidate: FactoredCandidate
    rejected: Array
    is_close: Array
    is_blocked: Array  # steps make no progress, or have been rejected twice in a row
    is_finished: Array
    wants_finish: Array  # the best point is accurate, and an attempt to center it is left


def _code(phase: Phase) -> Array:
    return jnp.int32(phase.value)


def cold_start(task: Task) -> Variables:
    space = task.data.space
    if task.start is not None:  # `interior_pair` makes X and S
        return Variables(jnp.zeros_like(task.data.C), task.start, jnp.zeros_like(task.data.C))
    size = jnp.maximum(
        _FAR_STARTS[task.goal.tau.dtype.name] if space.is_linear_sdp else _START, 10 * task.goal.tau
    )
    far = size * space.identity(size.dtype)
    return Variables(far, jnp.zeros_like(task.data.b), far)


def _first_finish(tol: Array) -> Array:
    return jnp.maximum(min(epsilon(tol) ** _FINISH_POWER, _FINISH_BOUND), tol)


def _next_finish(old: Schedule, tol: Array) -> Array:
    """The scaled error at which the finish is tried again if it fails now, or zero for never.

    Lifting tells X from S only once μ is below the square of the smaller of them, whatever the
    tolerance. Until then the derivative is wrong, so steps go on while their factor is good.
    """
    second = jnp.minimum(tol, _FINISH_GAIN * old.finish_below)
    later = _LATER_FINISH_GAIN * old.finish_below
    least = jnp.maximum(0.01 * tol**2, point_tau(tol) ** 2)
    later = jnp.where(~old.uses_qr & (later > least), later, 0)
    return jnp.where(old.finish_below >= _first_finish(tol), second, later)


def first_schedule(task: Task, warm: Variables, is_warm: Array) -> Schedule:
    phase = jnp.where(is_warm, _code(Phase.WARM_ENTRY), _code(Phase.ENTRY))
    anchor = select(is_warm, warm, cold_start(task))
    tol = task.goal.tol
    no = jnp.array(False)
    none = jnp.int32(0)
    cold_share = (~is_warm).astype(tol.dtype)
    descent = _first_descent(first_memory(task, warm), cold_share) if task.smooth else None
    return Schedule(
        phase,
        _code(Phase.INTERIOR),
        anchor,
        is_warm,
        no,
        none,
        _first_finish(tol),
        0 * tol,
        no,
        descent,
    )


def next_control(
    task: Task,
    point: Point,
    control: Control,
    proposal: Proposal,
    feedback: Feedback,
    restores: bool,
) -> Control:
    """Go on in the same phase, unless a transition applies. A later one overrides an earlier one."""
    old: Schedule = control.detail
    goal = task.goal
    is_lifted = point.detail.lifted
    rejected = feedback.verdict == Verdict.REJECTED.value
    is_close = feedback.best_error <= _CLOSE * goal.tol
    descent = old.descent and _descent(
        task, point, old.descent, proposal.candidate, feedback.idle, is_close
    )
    stalled = (descent or feedback).idle >= jnp.where(is_close, _CLOSE_PATIENCE, _PATIENCE)
    stalled |= (old.phase == Phase.RESTORATION.value if descent else True) & (
        point.detail.t * (1 + norm(point.Z.X) + norm(point.Z.S)) < _COLLAPSED
    )
    is_blocked = stalled | (rejected & (control.radius < 1) & ~is_lifted)
    is_finished = point.has_settled & (point.distances.error <= TOLERANCE_MARGIN * goal.tol)
    wants_finish = (feedback.best_error <= goal.tol) & (old.finish_below > 0)
    # A feasibility problem has its answer long before its gap closes, and a poor factor would not get that far.
    wants_finish &= ~(old.uses_qr & (point.distances.scaled_error > jnp.sqrt(goal.tol)))
    turn = _Turn(
        task,
        point,
        old,
        control.radius,
        proposal.candidate,
        rejected,
        is_close,
        is_blocked,
        is_finished,
        wants_finish,
    )

    new = _go_on(turn, proposal.products, stalled)
    if descent:
        return _smooth_transitions(turn, _with(new, descent=descent), feedback.best_error)
    new = select(is_lifted & ~proposal.tested & ~rejected, _begin_finish(turn, new), new)
    new = select(old.is_entering & rejected, _enter_further_inside(turn, new), new)
    new = select(_finish_fails(turn, new.detail.finish_steps), _abandon_finish(turn, new), new)
    new = select(
        restores & is_blocked & ~is_close & (new.detail.phase == Phase.INTERIOR.value),
        _restore(new),
        new,
    )
    # The embedding removes residuals only as it lowers τ, so it cannot hold τ at the smoothing.
    new = select(point.h[3] < 2 * goal.tau * point.detail.t, _leave_embedding(new), new)
    is_lost = (
        restores
        & new.gave_up
        & ~old.is_last_try
        & (feedback.best_error > _LOST * jnp.sqrt(goal.tol))
    )
    return select(is_lost | _warm_start_fails(turn), _start_cold(turn, new, ~old.warm), new)


def _first_descent(memory: Memory, cold_share: Array) -> Descent:
    endless = cold_share + jnp.inf
    return Descent(
        memory,
        cold_share,
        endless,
        jnp.int32(0),
        0 * cold_share,
        endless,
        jnp.zeros_like(memory.gains),
    )


def _descent(
    task: Task,
    point: Point,
    old: Descent,
    candidate: FactoredCandidate,
    idle: Array,
    is_close: Array,
) -> Descent:
    """Count the steps without progress, of which the loop's records of the error see only a part.

    Far from the answer the errors may stay level for long, while the objective falls or a variable
    leaves a pole. Near it, a variable that only loose bounds hold doubles in each step until it is
    central. And after an overshoot the error may fall fast for long without a new record.
    """
    memory = candidate.memory
    assert memory is not None
    value = point.detail.expansion.value
    error = point.distances.scaled_error
    sizes = jnp.abs(point.Z.y)
    is_accurate = error <= task.goal.tol
    falls = value < old.least_value - _VALUE_ROUND_OFFS * epsilon(value) * jnp.abs(value)
    spreads = (
        is_accurate & ((sizes > _SPREADING * old.farthest) & (sizes * epsilon(value) < 1)).any()
    )
    moves = (idle == 0) | ((falls | spreads | memory.is_escaping) & ~is_close)
    recovers = ~is_accurate & (error < _RECOVERY * old.last_error)
    # Where round-off keeps the steps from centering at the last μ, a larger one may serve.
    is_noisy = ~moves & ~is_close & is_accurate
    return Descent(
        memory,
        cold_share=0 * value,
        least_value=jnp.where(falls | (idle == 0), value, old.least_value),
        idle=jnp.where(moves, 0, old.idle + ~recovers),
        least_mu=jnp.where(is_noisy, _MU_RISE * point.h[3] ** 2, old.least_mu),
        last_error=error,
        farthest=jnp.maximum(sizes, old.farthest),
    )


def _smooth_transitions(turn: _Turn, new: Control, best_error: Array) -> Control:
    point = turn.point
    old = turn.old
    tol = turn.task.goal.tol
    descent = new.detail.descent
    cold = cold_start(turn.task)
    has_failed = turn.is_blocked | (old.is_entering & turn.rejected)
    is_feasible = smooth_evidence.is_feasible(
        turn.task, point.Z, point.dual, point.detail.expansion
    )
    memory = smooth_term.noting_feasible(descent.memory, point.Z.y, is_feasible & ~turn.rejected)
    descent = descent._replace(memory=memory)
    new = _with(new, descent=descent)
    warms = (old.phase == Phase.WARM_ENTRY.value) & ~turn.rejected
    resumes = (old.phase == Phase.RESTORATION.value) & is_feasible
    goes_cold = has_failed & old.warm & ~turn.is_close
    restores = (
        has_failed
        & ~old.warm
        & ~old.is_last_try
        & ~old.is_entering
        & ~is_feasible
        & ~(best_error <= tol**0.5)
    )
    # A warm start is mixed with the cold one in proportion to its residuals. Blocks that hold at both still do.
    misses = dot(jnp.abs(point.primal), jnp.abs(point.Z.y)) + dot(
        jnp.abs(point.dual), jnp.abs(point.Z.X)
    )
    share = jnp.where(
        warms, jnp.clip(misses / point.detail.expansion.terms, epsilon(tol) ** 0.5, 1), 1
    )
    anchor = point.Z._replace(y=point.Z.y + jnp.where(resumes, 0, share) * (cold.y - point.Z.y))
    entered = _afresh(
        new,
        phase=_code(Phase.ENTRY),
        course=jnp.where(restores, _code(Phase.RESTORATION), _code(Phase.INTERIOR)),
        anchor=select(goes_cold | restores, cold, anchor),
        warm=warms,
        is_last_try=old.is_last_try | restores,
        descent=_first_descent(forgotten(descent.memory), share),
    )
    new = new._replace(gave_up=has_failed, polishes=(best_error <= tol) & ~turn.is_finished)
    return select(warms | resumes | goes_cold | restores, entered, new)


def _with(control: Control, **changes: Any) -> Control:
    return control._replace(detail=control.detail._replace(**changes))


def _afresh(control: Control, **changes: Any) -> Control:
    radius = jnp.ones_like(control.radius)
    yes = jnp.array(True)
    return _with(control._replace(radius=radius, restarted=yes, gave_up=~yes), **changes)


def _pushed(task: Task, Z: Variables, distance: Array) -> Variables:
    push = distance * task.data.space.identity(distance.dtype)
    return Variables(Z.X + push, Z.y, Z.S + push)


def _go_on(turn: _Turn, products: Array, stalled: Array) -> Control:
    old = turn.old
    is_lifted = turn.point.detail.lifted
    most_products = _COSTLY_QR_PRODUCTS if turn.task.workspace.qr_is_costly else _QR_PRODUCTS
    schedule = old._replace(
        phase=jnp.where(is_lifted, _code(Phase.FINISH), old.course),
        finish_steps=jnp.where(is_lifted, old.finish_steps + 1, 0),
        shift=jnp.where(is_lifted, old.shift, turn.candidate.shift),
        uses_qr=old.uses_qr | (products > most_products),
    )
    polishes = ~turn.is_finished & (is_lifted | turn.wants_finish)
    return Control(
        jnp.where(turn.rejected, turn.radius / 2, 1), jnp.array(False), polishes, stalled, schedule
    )


def _begin_finish(turn: _Turn, new: Control) -> Control:
    """Remember where to go back to, and when to try again. A warm start uses up no attempt."""
    old = turn.old
    again = _next_finish(old, turn.task.goal.tol)
    inside = _pushed(turn.task, turn.point.Z, _WARM_PUSH * turn.point.infeasibility)
    return _with(
        new._replace(restarted=jnp.array(True)),
        anchor=select(old.is_entering, inside, turn.candidate.Z),
        finish_steps=jnp.int32(0),
        finish_below=jnp.where(old.is_entering, old.finish_below, again),
    )


def _enter_further_inside(turn: _Turn, new: Control) -> Control:
    anchor = _pushed(turn.task, turn.candidate.Z, _RETRY_PUSH / turn.radius**_RETRY_POWER)
    return _with(new, phase=_code(Phase.ENTRY), anchor=anchor)


def _finish_fails(turn: _Turn, steps: Array) -> Array:
    """With smoothing there is no other way to the answer, so there the finish is damped and never abandoned."""
    point = turn.point
    allowed = jnp.where(steps > 1, _FINISH_RATE, _FINISH_BLOW_UP) * turn.candidate.last_residual
    is_stuck = turn.rejected | (point.infeasibility > allowed) | (steps >= _FINISH_STEPS)
    is_under_way = point.detail.lifted & ~turn.is_finished & ~(turn.old.is_entering & turn.rejected)
    return is_under_way & is_stuck & (turn.task.goal.tau == 0)


def _abandon_finish(turn: _Turn, new: Control) -> Control:
    return _afresh(new._replace(polishes=turn.wants_finish), phase=_code(Phase.ENTRY))


def _restore(new: Control) -> Control:
    return _afresh(new, phase=_code(Phase.RESTORATION), course=_code(Phase.RESTORATION))


def _leave_embedding(new: Control) -> Control:
    phase = jnp.where(
        new.detail.phase == Phase.RESTORATION.value, _code(Phase.INTERIOR), new.detail.phase
    )
    return _with(new, phase=phase, course=_code(Phase.INTERIOR))


def _warm_start_fails(turn: _Turn) -> Array:
    is_far = (turn.old.phase == Phase.WARM_ENTRY.value) & (
        turn.point.infeasibility > _WARM_RESIDUAL
    )
    return turn.old.warm & (turn.is_blocked | (turn.old.is_entering & turn.rejected) | is_far)


def _start_cold(turn: _Turn, new: Control, embedded: Array) -> Control:
    """The embedding lowers τ and the residuals together, which finds an infimum that no point attains."""
    course = jnp.where(embedded, _code(Phase.RESTORATION), _code(Phase.INTERIOR))
    no = jnp.array(False)
    new = _with(
        new, anchor=cold_start(turn.task), warm=no, is_last_try=embedded, shift=0 * turn.old.shift
    )
    return _afresh(new, phase=_code(Phase.ENTRY), course=course)
