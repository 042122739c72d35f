"""What the loop asks of a method."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsdp._data.accuracy import Distances, Goal, distances
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data, Structure


class Verdict(enum.IntEnum):
    REJECTED = 0
    RATIO = 1  # accepted by the ratio test
    FILTER = 2  # accepted by the filter
    UNTESTED = 3  # a step that converges without a test, such as a splitting step


class Task(NamedTuple):
    """What stays the same through a solve."""

    data: Data
    goal: Goal
    workspace: Any  # from the method's `prepare`


class Point(NamedTuple):
    Z: Variables
    primal: Array  # the two feasibility residuals
    dual: Array
    distances: Distances
    h: Array  # the norms of the primal, dual and complementarity parts of H_τ, and τ
    centered: Array  # whether derivatives taken here are exact
    detail: Any  # the method's own

    @property
    def infeasibility(self) -> Array:
        return jnp.hypot(self.h[0], self.h[1])


class Proposal(NamedTuple):
    candidate: Any
    before: Array  # h at the current point, and as the model predicts it at the candidate
    predicted: Array
    products: Array
    tested: Array  # whether the ratio test and the filter judge it
    counted: Array  # false for a move to a starting point, which is no step
    ratio: Array | None = None  # of a method whose merit is not the norm of h


class Control(NamedTuple):
    radius: Array
    restarted: Array  # h has a new meaning, so the filter and the count of idle steps start again
    insists: Array  # go on although the best point meets the tolerance
    gave_up: Array
    detail: Any


class Feedback(NamedTuple):
    verdict: Array
    ratio: Array
    idle: Array  # steps since the last progress
    best_error: Array


# Maps (p, d) to the (dX, dy, dS) with A dX = p and A*dy + dS − Q∘dX = d that keeps XS = τ²I to first order.
TangentSolver = Callable[[Array, Array], Variables]


class Stepper(Protocol):
    """What the loop needs. It is hashable and holds no arrays, since it is part of the compiled program."""

    @property
    def uses_filter(self) -> bool: ...

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]: ...

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        """The members of a batch that have ended go on as having given up. Their proposals are dropped."""

    def measure(self, task: Task, candidate: Any) -> Point: ...

    def respond(self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback) -> Control:
        """Answer the verdict with the next radius and τ. `point` is the current one after the verdict."""


class Method(Stepper, Protocol):
    """A method on dense points."""

    is_scaled: ClassVar[bool]

    def plan(self, structure: Structure) -> Any:
        """What the method needs to know of the pattern. This alone runs outside the compiled program."""

    def step_cost(self, structure: Structure) -> float:
        """A guess of the nanoseconds that a step takes at most."""

    def prepare(self, data: Data, plan: Any) -> Any: ...

    def tangent_solver(self, task: Task, Z: Variables, tau: Array) -> TangentSolver: ...


def unmeasured(Z: Variables, detail: Any) -> Point:
    """A placeholder for a method that enters through the loop, which spares a second compiled copy of `measure`."""
    worst = jnp.full((), jnp.inf, Z.y.dtype)
    return Point(Z, Z.y, Z.S, Distances(worst, worst, worst, worst), jnp.ones(4, Z.y.dtype), jnp.array(False), detail)


def examine(task: Task, Z: Variables) -> tuple[Array, Array, Distances]:
    primal, dual = feasibility(task.data, Z)
    return primal, dual, distances(task.data, task.goal, Z, primal, dual)
