"""What goes into an attempt, what comes out of it, and which of two results is the better."""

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
A = TypeVar("A")  # the same point in the caller's terms

# The residuals of an optimum may move its value by this many tolerances.
_AGREEMENT = 100.0


class Request(NamedTuple, Generic[V]):
    """The arrays of one call."""

    values: V  # a problem's `Values`, or a model's parameters
    tol: Array  # the error at which a point counts as optimal
    smoothing: Array | None  # the τ of the central point that the caller wants, or None
    offset: Array | None = None  # a model's constant in the objective; None for a `Problem`
    varying: Numeric | None = None  # nonzero where C has derivatives, or None if all of it has
    smooth: SmoothValues | None = None  # the start and the closure of a smooth part


class Warm(NamedTuple):
    """An earlier solution to start from."""

    Z: Variables | LowRankPoint  # in the caller's units and order
    status: Numeric  # of the solve that found it


class Budget(NamedTuple):
    """The work that an attempt may spend, in the nanoseconds of `_schur/costs.py`."""

    free: float = np.inf  # may be spent whatever the progress
    most: float = np.inf  # may be spent while the rate of progress shows that it will be enough


class Ending(NamedTuple, Generic[P]):
    """The result of a loop, in the method's own terms."""

    Z: P  # the best point
    distances: Distances  # of that point
    status: Array  # a `Status`, which later checks may lower
    error: Array  # the loop's `Best.score`, which also counts progress towards a certificate
    centered: Array  # whether Newton's method has converged at the point
    wants_repeat: Array  # whether the method would do better by starting again from this ending
    work: Array  # what was spent of the `Budget`, if the method counts that
    steps: Array  # the number of steps taken
    history: History
    cause: Array | None = None  # the `Cause` of a failure, where the method can tell
    survey: Survey | None = None  # what the solver knows of a smooth part at the point

    @staticmethod
    def of(state: State, point: P, tol: Array, is_valid: Array) -> "Ending[P]":
        """Make the ending of a loop. `point` is its best point, in the method's own form."""
        best = state.best
        distances = best.distances
        certificate_errors = jnp.stack([distances.primal_infeasible, distances.dual_infeasible])
        proves = certificate_errors <= certificate_tolerance(tol.dtype)
        return Ending(
            Z=point,
            distances=distances,
            status=first_status(distances.error, tol, state.control.gave_up, proves, is_valid),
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
        """Make the `Answer` for this ending, from what was found on the caller's data."""
        centered = self.centered & is_solved(status)
        primal, dual = objectives
        return Answer(
            Z=point,
            primal_objective=primal,
            dual_objective=dual,
            errors=errors,
            status=status,
            error=error,
            centered=centered,
            steps=self.steps,
            history=self.history,
            cause=self.cause,
            survey=self.survey,
        )


class Answer(NamedTuple, Generic[P]):
    """The result of a problem or a model, in its own units and order."""

    Z: P  # the optimum, the certificate, or else the best point seen
    primal_objective: Array  # both objectives are infinite for a certificate
    dual_objective: Array
    errors: Array  # the six DIMACS errors
    status: Array  # a `Status`
    error: Array  # the error that decides the status
    centered: Array  # as in `Ending`, until the check of the derivatives replaces it
    steps: Array  # the number of steps taken
    history: History
    deferred: Deferred = Deferred()  # that check, if it has been put off
    cause: Array | None = None  # as in `Ending`
    survey: Survey | None = None  # as in `Ending`
    # True if the status holds on a face that contains every feasible X, but y and S do not bear it
    # out on the whole cone. None stands for false.
    on_face: Numeric | None = None

    @property
    def holds_only_on_face(self) -> Numeric:
        return np.asarray(False) if self.on_face is None else on_host(self.on_face)

    def with_derivatives(self, point: P, objectives: Array) -> "Answer[P]":
        """Take a differentiable copy of the point, and the derivatives of these objectives."""
        own = jnp.stack([self.primal_objective, self.dual_objective])
        primal, dual = with_derivatives_of(own, objectives, is_solved(self.status))
        return self._replace(Z=point, primal_objective=primal, dual_objective=dual)

    def with_status(self, status: Array, error: Array) -> "Answer[P]":
        return self._replace(status=status, error=error, centered=self.centered & is_solved(status))


R = TypeVar("R", Ending, Answer)


def better(earlier: R, later: R) -> R:
    """Return the better of two results.

    A final status beats any other. Of two final results, a centered one wins. Otherwise the smaller
    error wins, and the earlier result wins a tie.
    """
    first_facts, second_facts = on_host(
        [(result.status, result.error, result.centered) for result in (earlier, later)]
    )
    first, first_error, first_centered = first_facts
    second, second_error, second_centered = second_facts
    xp = arrays_of(first, second)
    cut_off = Status.MAX_STEPS.value

    # Each rule overrides those before it.
    first_wins = xp.where(xp.isnan(second_error), True, first_error <= second_error)
    centering_decides = is_final(first) & (first_centered != second_centered)
    first_wins = xp.where(centering_decides, first_centered, first_wins)
    first_wins = xp.where(is_final(first) != is_final(second), is_final(first), first_wins)
    if isinstance(earlier, Answer):
        # An answer that was cut off has lost its derivatives, so a solved one beats it.
        one_is_cut_off = (first == cut_off) | (second == cut_off)
        solving_decides = one_is_cut_off & (is_solved(first) != is_solved(second))
        first_wins = xp.where(solving_decides, is_solved(first), first_wins)

    # A winner that was cut off may take the loser's status. More steps would not help a trial if
    # the attempt after it has stalled. And a point that beats a nearly optimal one is that too.
    first_takes_over = (first == cut_off) & falls_short(second)
    second_takes_over = (second == cut_off) & is_solved(first)
    earlier = earlier._replace(status=xp.where(first_takes_over, second, first).astype(np.int32))
    later = later._replace(status=xp.where(second_takes_over, first, second).astype(np.int32))
    return choose(first_wins, earlier, later)


def better_answer(earlier: Answer, later: Answer, tol: Numeric) -> Answer:
    """Return the better of two answers, either of which may hold only on a face.

    An answer on a face has the true value. The whole problem is then ill-posed, so its answer is
    preferred only if it confirms the one on the face.
    """
    if earlier.on_face is None and later.on_face is None:
        return better(earlier, later)
    earlier = earlier._replace(on_face=earlier.holds_only_on_face)
    later = later._replace(on_face=later.holds_only_on_face)
    # Each rule overrides those before it.
    best = choose(_overrules(later, earlier, tol), later, better(earlier, later))
    best = choose(_overrules(earlier, later, tol), earlier, best)
    best = choose(_confirms(earlier, later, tol), earlier, best)
    return choose(_confirms(later, earlier, tol), later, best)


def _confirms(other: Answer, on_face: Answer, tol: Numeric) -> Numeric:
    """Tell whether `on_face` holds only on a face, and `other` agrees with it."""
    status, face_status, face_error, tol = on_host(
        (other.status, on_face.status, on_face.error, tol)
    )
    values = other.primal_objective, on_face.primal_objective
    value, face_value = on_host(without_derivatives(values))
    with np.errstate(invalid="ignore"):  # The value of a certificate is infinite.
        difference = abs(value - face_value) / (1 + abs(face_value))
    is_close = difference <= _AGREEMENT * (tol + face_error)
    same_optimum = (status == Status.OPTIMAL.value) & is_close
    # A stalled answer on a face has a value but no point, so even a rough point is a gain.
    gains_point = is_solved(status) & (face_status == Status.STALLED.value) & (difference**2 <= tol)
    same_proof = has_certificate(status) & (status == face_status)
    return on_face.holds_only_on_face & (same_optimum | gains_point | same_proof)


def _overrules(on_face: Answer, other: Answer, tol: Numeric) -> Numeric:
    """Tell whether `on_face` holds only on a face, and shows that `other` is wrong."""
    status, face_status = on_host((other.status, on_face.status))
    # A stalled answer knows only the value of a model's dual, which refutes no certificate.
    yields = has_certificate(status) & (face_status == Status.STALLED.value)
    return on_face.holds_only_on_face & ~yields & ~_confirms(other, on_face, tol)


def all_finite(tree: object) -> Array:
    return reduce(jnp.logical_and, (jnp.isfinite(array).all() for array in jax.tree.leaves(tree)))


class Screened(NamedTuple):
    """A request's numbers, made safe to compute with."""

    values: Values  # zeros if the request is invalid
    smoothing: Array  # zero if the request is invalid or has none
    is_valid: Array


@jax.jit
def screen(request: Request) -> Screened:
    """Check a request inside the compiled program, where bad values cannot raise an error."""
    smoothing = jnp.zeros_like(request.tol) if request.smoothing is None else request.smoothing
    values, tol, smoothing = vary_together((request.values, request.tol, smoothing), request)
    is_valid = all_finite((values, tol, smoothing)) & (tol > 0)
    is_valid &= (smoothing > 0) | (request.smoothing is None)
    if values.Q is not None:
        is_valid &= (values.Q >= 0).all()
    return Screened(
        values=jax.tree.map(lambda part: jnp.where(is_valid, part, 0), values),
        smoothing=jnp.where(is_valid, smoothing, 0),
        is_valid=is_valid,
    )
