"""The outer loop of every method, after Algorithm 3.8 of Huang and Xu.

In each turn the method proposes a trial point, and the loop accepts or rejects it. With h as in
`Point.h`, the ratio of the actual decrease to the predicted one is

    r = (‖h before‖² − ‖h at the trial point‖²) / (‖h before‖² − ‖h predicted‖²).

The trial point is accepted if r ≥ η₁, or else if the filter accepts it. The loop also keeps the
best point and the history, and counts the steps without progress. `_turn` shows the order.
"""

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

# The least ratio that accepts a step, as in the paper.
ETA_1 = 0.1
# The loop estimates the error from scaled data. It aims at this share of the tolerance, so that
# round-off in the caller's units cannot undo an OPTIMAL.
TOLERANCE_MARGIN = 0.7
# A step makes progress if some measure falls below this share of its record.
_PROGRESS = 0.9
# The number of those measures; see `_progress_measures`.
_MEASURE_COUNT = 5


class History(NamedTuple):
    """One row for each step, filled up to `steps`."""

    h: Array  # at the trial point
    radius: Array  # the `Control.radius` that the step was taken with
    ratio: Array  # of the actual decrease to the predicted one
    verdict: Array  # a `Verdict`
    products: Array  # the step's `Proposal.products`
    error: Array  # at the current point, after the step


class Best(NamedTuple, Generic[Z]):
    """The accepted point with the lowest score so far. The other fields are those of `Point`."""

    Z: Z
    distances: Distances
    has_settled: Array
    score: Array  # at most 1 if the point is an optimum or a certificate; see `as_best`


class State(NamedTuple):
    """All that changes from one turn of the loop to the next."""

    point: Point  # the last accepted one
    control: Control  # the method's decisions for the next turn
    filter: Filter
    best: Best
    history: History
    steps: Array  # the number of steps so far, rejected ones included
    idle: Array  # the number of steps since the last progress
    records: Array  # the value of each measure of progress when it last made progress


def start(point: Point, control: Control, max_steps: int, like: object) -> State:
    """Return the state before the first turn. It is sharded like the arrays in `like`."""
    dtype = point.h.dtype
    reals = jnp.zeros(max_steps, dtype)
    counts = jnp.zeros(max_steps, jnp.int32)
    worst = jnp.array(jnp.inf, dtype)
    history = History(
        h=jnp.zeros((max_steps, 4), dtype),
        radius=reals,
        ratio=reals,
        verdict=counts,
        products=counts,
        error=reals,
    )
    best = Best(point.Z, Distances.all_equal(worst), has_settled=jnp.array(False), score=worst)
    zero = jnp.int32(0)
    state = State(
        point=point,
        control=control,
        filter=Filter.empty(dtype),
        best=best,
        history=history,
        steps=zero,
        idle=zero,
        records=jnp.full(_MEASURE_COUNT, worst),
    )
    return vary_together(state, like)


def run(method: Stepper[T], task: T, state: State, until: ArrayLike) -> State:
    """Take steps until the solve ends or `until` steps are done. The result can be resumed."""

    def proceeds(state: State) -> Array:
        return is_running(state) & (state.steps < until)

    return iterate(proceeds, lambda state: _turn(method, task, state), state)


def is_running(state: State) -> Array:
    is_answered = (state.best.score <= 1) & ~state.control.polishes
    return ~is_answered & ~state.control.gave_up & (state.steps < _max_steps(state))


def _max_steps(state: State) -> int:
    return len(state.history.ratio)


def _turn(method: Stepper[T], task: T, state: State) -> State:
    """Take one turn of the loop."""
    # Propose a trial point, and measure it. Under `vmap` a member of the batch that has ended still
    # runs. It is marked as having given up, so that the method can skip its work.
    has_ended = ~is_running(state)
    proposal = method.propose(task, state.point, state.control._replace(gave_up=has_ended))
    trial = method.measure(task, proposal.candidate)

    # Accept or reject it.
    ratio, verdict = _acceptance_test(method, state.filter, proposal, trial.h)
    is_accepted = verdict != Verdict.REJECTED
    point = select(is_accepted, trial, state.point)

    # Keep the best point.
    scored = as_best(trial, method.tolerance(task))
    best = select(is_accepted & (scored.score < state.best.score), scored, state.best)

    # Count the steps without progress.
    measures = _progress_measures(trial, scored.score)
    has_improved = is_accepted & (measures < _PROGRESS * state.records)
    records = jnp.where(has_improved, measures, state.records)
    idle = jnp.where(has_improved.any(), 0, state.idle + 1)

    # Let the method decide on the next turn.
    feedback = Feedback(verdict=verdict, ratio=ratio, idle=idle, best_error=best.distances.error)
    control = method.respond(task, point, state.control, proposal, feedback)

    # Only a point that needed the filter enters it.
    filter = select(verdict == Verdict.FILTER, state.filter.add(trial.h), state.filter)

    # After a restart, earlier values of h cannot be compared with later ones.
    filter = filter._replace(live=filter.live & ~control.restarted)
    idle = jnp.where(control.restarted, 0, idle)
    records = jnp.where(control.restarted, jnp.inf, records)

    # Write the history. A move that is no step gets a row past the end, which is dropped.
    row = History(
        h=trial.h,
        radius=state.control.radius,
        ratio=ratio,
        verdict=verdict,
        products=proposal.products,
        error=point.distances.error,
    )
    index = jnp.where(proposal.counted, state.steps, _max_steps(state))
    history = jax.tree.map(
        lambda column, value: column.at[index].set(value, mode="drop"), state.history, row
    )

    return State(
        point=point,
        control=control,
        filter=filter,
        best=best,
        history=history,
        steps=state.steps + proposal.counted,
        idle=idle,
        records=records,
    )


def _acceptance_test(
    method: Stepper, filter: Filter, proposal: Proposal, h: Array
) -> tuple[Array, Array]:
    """Return the ratio and the `Verdict` for a trial point: Steps 3 and 4 of Algorithm 3.8."""
    square_before = dot(proposal.before, proposal.before)
    actual = square_before - dot(h, h)
    predicted = square_before - dot(proposal.predicted, proposal.predicted)
    ratio = divide(actual, predicted)
    if proposal.ratio is not None:
        ratio = proposal.ratio

    # Each rule overrides those before it.
    passes_filter = filter.accepts(h, bound=method.filter_growth * jnp.sqrt(square_before))
    verdict = jnp.where(passes_filter, Verdict.FILTER.value, Verdict.REJECTED.value)
    verdict = jnp.where(ratio >= ETA_1, Verdict.RATIO.value, verdict)
    verdict = jnp.where(proposal.tested, verdict, Verdict.UNTESTED.value)
    is_finite = jnp.isfinite(h).all()
    ratio = jnp.where(is_finite, ratio, -jnp.inf)
    verdict = jnp.where(is_finite, verdict, Verdict.REJECTED.value)
    return ratio, verdict.astype(jnp.int32)


def _progress_measures(point: Point, score: Array) -> Array:
    """Return the numbers of which at least one must fall for a step to count as progress."""
    _, scaled_error, primal_infeasible, dual_infeasible = point.distances
    return jnp.stack([score, scaled_error, primal_infeasible, dual_infeasible, point.h.max()])


def as_best(point: Point, tol: Array) -> Best:
    """Score a point by its error as an optimum or as a certificate, each in its own tolerance."""
    distances = point.distances
    as_optimum = distances.error / (TOLERANCE_MARGIN * tol)
    # Among points within the tolerance, one that has settled wins.
    as_optimum = jnp.where(point.has_settled & (as_optimum <= 1), as_optimum - 1, as_optimum)

    as_certificate = distances.certificate_error / certificate_tolerance(distances.error.dtype)
    # An unfinished certificate must not displace a point whose error is within about √tol. The
    # logarithm keeps the order among such certificates.
    unfinished = jnp.maximum(as_certificate, 1 / jnp.sqrt(tol) + jnp.log(as_certificate))
    as_certificate = jnp.where(as_certificate <= 1, as_certificate, unfinished)

    return Best(point.Z, distances, point.has_settled, score=jnp.fmin(as_optimum, as_certificate))
