"""What goes into an attempt and what comes out, and which of two results is the better."""

from functools import reduce
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import (
    Numeric,
    arrays_of,
    choose,
    on_host,
    vary_together,
    without_derivatives,
)
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.implicit import with_derivatives_of
from jaxsdp._core.loop import History, State
from jaxsdp._data.accuracy import Distances, certificate_tolerance
from jaxsdp._data.low_rank import LowRankPoint
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import SmoothValues, Survey
from jaxsdp._data.status import (
    Status,
    falls_short,
    first_status,
    has_certificate,
    is_final,
    is_solved,
)
from jaxsdp._data.structure import Values

V = TypeVar("V")
P = TypeVar("P")  # a point
A = TypeVar("A")  # the same in the caller's terms

_AGREEMENT = 100.0  # in tolerances: how far the residuals of an optimum may move its value


class Request(NamedTuple, Generic[V]):
    """The arrays of one call."""

    values: V  # a problem's `Values`, or a model's parameters
    tol: Array
    smoothing: Array | None
    offset: Array | None = None  # a constant that the caller's model adds to the objective
    varying: Numeric | None = (
        None  # not zero at the entries of C that have derivatives, if others have none
    )
    smooth: SmoothValues | None = None


class Warm(NamedTuple):
    Z: Variables | LowRankPoint  # in the caller's units and order
    status: Numeric


class Budget(NamedTuple):
    """In the nanoseconds of `costs`."""

    free: float = np.inf  # may be spent whatever the progress
    most: float = (
        np.inf
    )  # may be spent while the rate of progress shows that the method will arrive


class Ending(NamedTuple, Generic[P]):
    """The result of a loop, in the method's own terms."""

    Z: P
    distances: Distances
    status: Array
    error: Array  # the loop's score, which also counts progress towards a certificate
    centered: Array  # whether Newton's method has converged at the point
    wants_repeat: Array  # the method would do better by starting again from what it has found
    work: Array  # in the nanoseconds of `costs`, if the method keeps a budget
    steps: Array
    history: History
    cause: Array | None = None  # of a failure, where the method can tell
    survey: Survey | None = None  # of a smooth part

    @staticmethod
    def of(state: State, point: P, tol: Array, is_valid: Array) -> "Ending[P]":
        """With the loop's best point, which the method gives in its own form."""
        best = state.best
        proves = jnp.stack(best.distances[2:]) <= certificate_tolerance(tol.dtype)
        return Ending(
            point,
            best.distances,
            status=first_status(best.distances.error, tol, state.control.gave_up, proves, is_valid),
            error=best.score,
            centered=best.has_settled,
            wants_repeat=jnp.array(False),
            work=jnp.zeros_like(tol),
            steps=state.steps,
            history=state.history,
        )

    def answer(
        self, point: A, objectives: Array, errors: Array, status: Array, error: Array
    ) -> "Answer[A]":
        centered = self.centered & is_solved(status)
        primal, dual = objectives
        answer = Answer(
            point, primal, dual, errors, status, error, centered, self.steps, self.history
        )
        return answer._replace(cause=self.cause, survey=self.survey)


class Answer(NamedTuple, Generic[P]):
    """The result of a problem or a model, in its own units and order."""

    Z: P
    primal_objective: Array
    dual_objective: Array
    errors: Array
    status: Array
    error: Array  # the one that the status goes by
    centered: Array  # as in `Ending`, until the check of its derivatives replaces it
    steps: Array
    history: History
    deferred: Deferred = Deferred()
    cause: Array | None = None
    survey: Survey | None = None
    # The verdict holds on a face that contains every feasible X, but y and S do not bear it out.
    on_face: Numeric | None = None

    @property
    def holds_only_on_face(self) -> Numeric:
        return np.asarray(False) if self.on_face is None else on_host(self.on_face)

    def with_derivatives(self, point: P, objectives: Array) -> "Answer[P]":
        """At the same point, and with the derivatives of these objectives."""
        own = jnp.stack([self.primal_objective, self.dual_objective])
        primal, dual = with_derivatives_of(own, objectives, is_solved(self.status))
        return self._replace(Z=point, primal_objective=primal, dual_objective=dual)

    def with_status(self, status: Array, error: Array) -> "Answer[P]":
        return self._replace(status=status, error=error, centered=self.centered & is_solved(status))


R = TypeVar("R", Ending, Answer)


def better(earlier: R, later: R) -> R:
    """An optimum or a certificate, then of two optima a centered one, and then the smaller error."""
    (first, first_error, first_centered), (second, second_error, second_centered) = on_host(
        [(result.status, result.error, result.centered) for result in (earlier, later)]
    )
    xp = arrays_of(first, second)
    is_ahead = xp.where(xp.isnan(second_error), True, first_error <= second_error)
    is_ahead = xp.where(
        is_final(first) & (first_centered != second_centered), first_centered, is_ahead
    )
    is_ahead = xp.where(is_final(first) != is_final(second), is_final(first), is_ahead)
    if isinstance(earlier, Answer):  # one that is not solved has lost its derivatives
        is_cut = (first == Status.MAX_STEPS.value) | (second == Status.MAX_STEPS.value)
        is_ahead = xp.where(
            is_cut & (is_solved(first) != is_solved(second)), is_solved(first), is_ahead
        )
    # More steps would not help a trial that was cut off, if the attempt after it has stalled. And a point that is
    # better than a nearly optimal one is that too.
    first, second = (
        xp.where((own == Status.MAX_STEPS.value) & adopts, other, own).astype(np.int32)
        for own, other, adopts in (
            (first, second, falls_short(second)),
            (second, first, is_solved(first)),
        )
    )
    return choose(is_ahead, earlier._replace(status=first), later._replace(status=second))


def better_answer(earlier: Answer, later: Answer, tol: Numeric) -> Answer:
    """`better`, where either may have been found on a face.

    Such an answer has the true value. Off the face the problem is ill-posed, so an answer from
    there takes its place only if it is final and agrees.
    """
    if earlier.on_face is None and later.on_face is None:
        return better(earlier, later)
    earlier = earlier._replace(on_face=earlier.holds_only_on_face)
    later = later._replace(on_face=later.holds_only_on_face)
    best = choose(_overrules(later, earlier, tol), later, better(earlier, later))
    best = choose(_overrules(earlier, later, tol), earlier, best)
    best = choose(_confirms(earlier, later, tol), earlier, best)
    return choose(_confirms(later, earlier, tol), later, best)


def _confirms(other: Answer, on_face: Answer, tol: Numeric) -> Numeric:
    status, own_status, own_error, tol = on_host((other.status, on_face.status, on_face.error, tol))
    values = other.primal_objective, on_face.primal_objective
    value, own_value = on_host(without_derivatives(values))
    with np.errstate(invalid="ignore"):
        difference = abs(value - own_value) / (1 + abs(own_value))
    is_close = difference <= _AGREEMENT * (tol + own_error)
    same_optimum = (status == Status.OPTIMAL.value) & is_close
    # An answer on a face that has stalled has the value alone, so a rougher point is a gain.
    gains_point = is_solved(status) & (own_status == Status.STALLED.value) & (difference**2 <= tol)
    same_proof = has_certificate(status) & (status == own_status)
    return on_face.holds_only_on_face & (same_optimum | gains_point | same_proof)


def _overrules(on_face: Answer, other: Answer, tol: Numeric) -> Numeric:
    """One that has stalled knows only the value of a model's dual, which refutes no certificate."""
    status, own_status = on_host((other.status, on_face.status))
    yields = has_certificate(status) & (own_status == Status.STALLED.value)
    return on_face.holds_only_on_face & ~yields & ~_confirms(other, on_face, tol)


def all_finite(tree: object) -> Array:
    return reduce(jnp.logical_and, (jnp.isfinite(array).all() for array in jax.tree.leaves(tree)))


@jax.jit
def screen(request: Request) -> tuple[Values, Array, Array]:
    """The values and the smoothing, both zero unless all input is valid, and whether it is."""
    smoothing = jnp.zeros_like(request.tol) if request.smoothing is None else request.smoothing
    values, tol, smoothing = vary_together((request.values, request.tol, smoothing), request)
    valid = (
        all_finite((values, tol, smoothing))
        & (tol > 0)
        & ((smoothing > 0) | (request.smoothing is None))
    )
    if values.Q is not None:
        valid &= (values.Q >= 0).all()
    return (
        jax.tree.map(lambda part: jnp.where(valid, part, 0), values),
        jnp.where(valid, smoothing, 0),
        valid,
    )
