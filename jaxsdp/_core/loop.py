"""The outer loop of every method: the ratio test, the filter, the best point, the history and stopping."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._backend.tracing import iterate, select, vary_together
from jaxsdp._core.filter import Filter
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Stepper, Verdict
from jaxsdp._data.accuracy import Distances, certificate_tolerance

T = TypeVar("T")
Z = TypeVar("Z")

ETA_1 = 0.1  # the least ratio that accepts a step, as in the paper
# The loop estimates the error from scaled data. It aims lower, so that round-off cannot undo an OPTIMAL.
TOLERANCE_MARGIN = 0.7
_PROGRESS = 0.9  # a step is idle unless a measure of progress falls to this share of its record


class History(NamedTuple):
    """One row for each step, filled up to `steps`."""

    h: Array  # at the trial point
    radius: Array
    ratio: Array
    verdict: Array
    products: Array
    error: Array  # at the current point, after the step


class Best(NamedTuple, Generic[Z]):
    Z: Z
    distances: Distances
    has_settled: Array
    score: Array  # at most 1 if the point is an answer


class State(NamedTuple):
    point: Point
    control: Control
    filter: Filter
    best: Best
    history: History
    steps: Array
    idle: Array  # steps since the last progress
    records: Array  # the least value so far of each measure of progress


def start(point: Point, control: Control, max_steps: int, like: object) -> State:
    dtype = point.h.dtype
    reals = jnp.zeros(max_steps, dtype)
    counts = jnp.zeros(max_steps, jnp.int32)
    worst = jnp.array(jnp.inf, dtype)
    history = History(jnp.zeros((max_steps, 4), dtype), reals, reals, counts, counts, reals)
    best = Best(point.Z, Distances(worst, worst, worst, worst), jnp.array(False), worst)
    zero = jnp.int32(0)
    state = State(
        point,
        control,
        Filter.empty(dtype),
        best,
        history,
        steps=zero,
        idle=zero,
        records=jnp.full(5, worst),
    )
    return vary_together(state, like)


def run(method: Stepper[T], task: T, state: State, until: ArrayLike) -> State:
    """Step until the solve ends or `until` steps are done. The state can be resumed."""
    return iterate(
        lambda s: is_running(s) & (s.steps < until), lambda s: _step(method, task, s), state
    )


def is_running(state: State) -> Array:
    answered = (state.best.score <= 1) & ~state.control.polishes
    return ~answered & ~state.control.gave_up & (state.steps < len(state.history.ratio))


def _step(method: Stepper[T], task: T, state: State) -> State:
    proposal = method.propose(task, state.point, state.control._replace(gave_up=~is_running(state)))
    trial = method.measure(task, proposal.candidate)
    ratio, verdict = _judge(method, state.filter, proposal, trial.h)
    accepted = verdict != Verdict.REJECTED
    point = select(accepted, trial, state.point)
    candidate = as_best(trial, method.tolerance(task))
    best = select(accepted & (candidate.score < state.best.score), candidate, state.best)

    measures = jnp.stack([candidate.score, *trial.distances[1:], trial.h.max()])
    progress = accepted & (measures < _PROGRESS * state.records)
    idle = jnp.where(progress.any(), 0, state.idle + 1)
    control = method.respond(
        task, point, state.control, proposal, Feedback(verdict, ratio, idle, best.distances.error)
    )

    filter = select(verdict == Verdict.FILTER, state.filter.add(trial.h), state.filter)
    row = History(
        trial.h, state.control.radius, ratio, verdict, proposal.products, point.distances.error
    )
    slot = jnp.where(proposal.counted, state.steps, len(state.history.ratio))
    return State(
        point,
        control,
        filter._replace(live=filter.live & ~control.restarted),
        best,
        jax.tree.map(
            lambda column, value: column.at[slot].set(value, mode="drop"), state.history, row
        ),
        state.steps + proposal.counted,
        jnp.where(control.restarted, 0, idle),
        jnp.where(control.restarted, jnp.inf, jnp.where(progress, measures, state.records)),
    )


def _judge(method: Stepper, filter: Filter, proposal: Proposal, h: Array) -> tuple[Array, Array]:
    """Steps 3 and 4 of Algorithm 3.8."""
    before = dot(proposal.before, proposal.before)
    ratio = divide(before - dot(h, h), before - dot(proposal.predicted, proposal.predicted))
    ratio = ratio if proposal.ratio is None else proposal.ratio
    is_acceptable = filter.accepts(h, method.filter_growth * jnp.sqrt(before))
    verdict = jnp.where(is_acceptable, Verdict.FILTER.value, Verdict.REJECTED.value)
    verdict = jnp.where(
        proposal.tested,
        jnp.where(ratio >= ETA_1, Verdict.RATIO.value, verdict),
        Verdict.UNTESTED.value,
    )
    finite = jnp.isfinite(h).all()
    return jnp.where(finite, ratio, -jnp.inf), jnp.where(
        finite, verdict, Verdict.REJECTED.value
    ).astype(jnp.int32)


def as_best(point: Point, tol: Array) -> Best:
    error, _, primal_infeasible, dual_infeasible = point.distances
    optimum = error / (TOLERANCE_MARGIN * tol)
    # Among points within the tolerance, one that has settled wins.
    optimum = jnp.where(point.has_settled & (optimum <= 1), optimum - 1, optimum)
    proof = jnp.minimum(primal_infeasible, dual_infeasible) / certificate_tolerance(error.dtype)
    # Progress towards a certificate must not displace a point that is closer to an optimum.
    proof = jnp.where(proof <= 1, proof, jnp.maximum(proof, 1 / jnp.sqrt(tol) + jnp.log(proof)))
    return Best(point.Z, point.distances, point.has_settled, jnp.fmin(optimum, proof))
