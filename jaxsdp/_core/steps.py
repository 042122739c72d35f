"""What the loop asks of a method, and the records that pass between them in each turn.

The types of `Z`, `candidate` and `detail` are the method's own. The loop never looks inside them.
"""

import enum
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._data.accuracy import Distances

T_contra = TypeVar("T_contra", contravariant=True)
Z = TypeVar("Z")
D = TypeVar("D")


class Verdict(enum.IntEnum):
    """What the loop did with a trial point."""

    REJECTED = 0
    RATIO = 1  # accepted by the ratio test
    FILTER = 2  # accepted by the filter
    UNTESTED = 3  # accepted because such steps converge without a test, as splitting steps do


class Point(NamedTuple, Generic[Z, D]):
    """An iterate, with all that the method has measured there."""

    Z: Z  # the variables, in scaled units
    primal: Array  # the primal residual A(X) − b
    dual: Array  # the dual residual A*(y) + S − C − Q∘X
    distances: Distances  # from an optimum and from a certificate
    h: Array  # the norms of the primal, dual and complementarity parts of H_τ, and then τ
    has_settled: Array  # whether Newton's method has converged here, as a derivative needs
    detail: D  # what the method wants to reuse in a step from this point

    @property
    def infeasibility(self) -> Array:
        """The joint norm of the primal and dual parts of H_τ."""
        return jnp.hypot(self.h[0], self.h[1])


class Proposal(NamedTuple, Generic[D]):
    """A trial step, with what the loop needs to judge it."""

    candidate: D  # the trial point, in the form that `measure` takes
    before: Array  # h at the current point
    predicted: Array  # h at the trial point, as the step's linear model predicts it
    products: Array  # the step's inner work, such as its Krylov iterations
    tested: Array  # whether the ratio test and the filter apply; if not, any finite step passes
    counted: Array  # false for a move to a starting point, which does not count as a step
    ratio: Array | None = None  # replaces the loop's ratio, for a merit function other than ‖h‖²

    @staticmethod
    def entry(candidate: D, h: Array) -> "Proposal[D]":
        """Propose a move to a starting point, which is neither tested nor counted."""
        no = jnp.array(False)
        return Proposal(
            candidate, before=h, predicted=h, products=jnp.int32(0), tested=no, counted=no
        )


class Control(NamedTuple, Generic[D]):
    """A method's decisions for the next turn. They are kept even if the step was rejected."""

    radius: Array  # limits the next step, in the method's own sense; the history shows it
    restarted: Array  # h has changed its meaning, so the filter and the idle count start again
    polishes: Array  # whether to go on even though the best point meets the tolerance
    gave_up: Array  # whether to stop because no more progress is expected
    detail: D  # the rest of the method's state

    @staticmethod
    def first(radius: Array, detail: D) -> "Control[D]":
        """Return the control for the first turn, in which all flags are false."""
        no = jnp.array(False)
        return Control(radius, restarted=no, polishes=no, gave_up=no, detail=detail)


class Feedback(NamedTuple):
    """What the loop tells a method about its last proposal."""

    verdict: Array  # a `Verdict`
    ratio: Array  # of the actual decrease to the predicted one, or −∞ if the trial h is not finite
    idle: Array  # the number of steps since the last progress
    best_error: Array  # the `Distances.error` of the best point so far


class Stepper(Protocol[T_contra]):
    """The part of a method that the loop calls: `propose`, `measure` and `respond`, in this order.

    It is a static argument of the compiled program, so it is hashable and holds no arrays. Those
    are in its task.
    """

    @property
    def filter_growth(self) -> float:
        """The most by which the filter lets a step multiply ‖h‖. Zero turns the filter off."""

    def tolerance(self, task: T_contra) -> Array: ...

    def propose(self, task: T_contra, point: Point, control: Control) -> Proposal:
        """Compute a trial step from the current point.

        `control.gave_up` is set for a member of a batch that has ended. Its proposal is dropped.
        """

    def measure(self, task: T_contra, candidate: Any) -> Point:
        """Compute the residuals and errors of a trial point."""

    def respond(
        self, task: T_contra, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        """Choose the next radius and τ, and whether to go on.

        `point` is the trial point if that was accepted, and otherwise the point before it.
        """


def unmeasured(point: Z, primal: Array, dual: Array, detail: D) -> Point[Z, D]:
    """Return a placeholder for the first point. Of `primal` and `dual`, only the shapes matter.

    The method can then reach its real start by `Proposal.entry`, so `measure` is compiled once.
    """
    worst = jnp.full((), jnp.inf, primal.dtype)
    return Point(
        Z=point,
        primal=primal,
        dual=dual,
        distances=Distances.all_equal(worst),
        h=jnp.ones(4, primal.dtype),
        has_settled=jnp.array(False),
        detail=detail,
    )
