"""What the loop asks of a method. The types of its points and of its other state are the method's own."""

import enum
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._data.accuracy import Distances

T_contra = TypeVar("T_contra", contravariant=True)
Z = TypeVar("Z")
D = TypeVar("D")


class Verdict(enum.IntEnum):
    REJECTED = 0
    RATIO = 1  # accepted by the ratio test
    FILTER = 2  # accepted by the filter
    UNTESTED = 3  # a step that converges without a test, such as a splitting step


class Point(NamedTuple, Generic[Z, D]):
    Z: Z
    primal: Array  # the two feasibility residuals
    dual: Array
    distances: Distances
    h: Array  # the norms of the primal, dual and complementarity parts of H_τ, and τ
    has_settled: Array  # Newton's method has converged here, as a derivative needs
    detail: D

    @property
    def infeasibility(self) -> Array:
        return jnp.hypot(self.h[0], self.h[1])


class Proposal(NamedTuple, Generic[D]):
    candidate: D
    before: Array  # h at the current point, and as the model predicts it at the candidate
    predicted: Array
    products: Array
    tested: Array  # whether the ratio test and the filter judge it
    counted: Array  # false for a move to a starting point, which is no step
    ratio: Array | None = None  # of a method whose merit is not the norm of h

    @staticmethod
    def entry(candidate: D, h: Array) -> "Proposal[D]":
        """A move to a starting point."""
        no = jnp.array(False)
        return Proposal(
            candidate, before=h, predicted=h, products=jnp.int32(0), tested=no, counted=no
        )


class Control(NamedTuple, Generic[D]):
    radius: Array
    restarted: Array  # h has a new meaning, so the filter and the count of idle steps start again
    polishes: Array  # go on although the best point meets the tolerance
    gave_up: Array
    detail: D

    @staticmethod
    def first(radius: Array, detail: D) -> "Control[D]":
        no = jnp.array(False)
        return Control(radius, restarted=no, polishes=no, gave_up=no, detail=detail)


class Feedback(NamedTuple):
    verdict: Array
    ratio: Array
    idle: Array  # steps since the last progress
    best_error: Array


class Stepper(Protocol[T_contra]):
    """It is hashable and holds no arrays, since it is part of the compiled program. Its task holds those."""

    @property
    def filter_growth(self) -> float:
        """The filter accepts no step that multiplies ‖h‖ by more than this. Zero turns the filter off."""

    def tolerance(self, task: T_contra) -> Array: ...

    def propose(self, task: T_contra, point: Point, control: Control) -> Proposal:
        """The members of a batch that have ended go on as having given up. Their proposals are dropped."""

    def measure(self, task: T_contra, candidate: Any) -> Point: ...

    def respond(
        self, task: T_contra, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        """Answer the verdict with the next radius and τ. `point` is the current one after the verdict."""


def unmeasured(point: Z, primal: Array, dual: Array, detail: D) -> Point[Z, D]:
    """A placeholder for a method that enters through the loop, which spares a second compiled copy of `measure`."""
    worst = jnp.full((), jnp.inf, primal.dtype)
    h = jnp.ones(4, primal.dtype)
    distances = Distances(worst, worst, worst, worst)
    return Point(point, primal, dual, distances, h, has_settled=jnp.array(False), detail=detail)
