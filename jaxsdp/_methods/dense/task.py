"""A dense method's view of one solve."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, norm
from jaxsdp._core.results import Budget
from jaxsdp._data.accuracy import Distances, Goal, distances
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.smooth import SmoothPart
from jaxsdp._data.structure import Data

W = TypeVar("W")

# Maps (p, d) to the (dX, dy, dS) with A dX + ∇²L dy = p and A*dy + dS − Q∘dX = d that keeps XS = τ²I to first order.
# With its third argument true it only has to gain a digit.
TangentSolver = Callable[[Array, Array, Array | bool], Variables]


class Task(NamedTuple, Generic[W]):
    """What stays the same through a solve."""

    data: Data
    goal: Goal
    workspace: W  # from the method's `prepare`
    budget: Budget
    is_valid: Array
    smooth: SmoothPart | None = None
    start: Array | None = None  # a y in the smooth part's domain


class Linearisation(NamedTuple):
    """Of H_τ at a central point."""

    data: Data  # the conic problem that agrees with the task there
    solve: TangentSolver
    relative_miss: Callable[
        [Array, Array, Variables], Array
    ]  # of a result of `solve`, beside its p and d

    @staticmethod
    def conic(data: Data, solve: TangentSolver) -> "Linearisation":
        return Linearisation(data, solve, partial(_relative_miss, data))


def _relative_miss(data: Data, primal: Array, dual: Array, step: Variables) -> Array:
    misses = (
        data.A.apply(step.X) - primal,
        data.A.adjoint(step.y) + step.S - data.with_curvature(dual, step.X),
    )
    return divide(jnp.hypot(*map(norm, misses)), jnp.hypot(norm(primal), norm(dual)))


def examine(task: Task, Z: Variables) -> tuple[Array, Array, Distances]:
    primal, dual = feasibility(task.data, Z)
    return primal, dual, distances(task.data, task.goal, Z, primal, dual)
