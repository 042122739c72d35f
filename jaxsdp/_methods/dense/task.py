"""A dense method's view of one solve."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jax import Array

from jaxsdp._core.results import Budget
from jaxsdp._data.accuracy import Distances, Goal, distances
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data

W = TypeVar("W")

# Maps (p, d) to the (dX, dy, dS) with A dX = p and A*dy + dS − Q∘dX = d that keeps XS = τ²I to first order.
# With its third argument true it only has to gain a digit.
TangentSolver = Callable[[Array, Array, Array | bool], Variables]


class Task(NamedTuple, Generic[W]):
    """What stays the same through a solve."""

    data: Data
    goal: Goal
    workspace: W  # from the method's `prepare`
    budget: Budget
    is_valid: Array


def examine(task: Task, Z: Variables) -> tuple[Array, Array, Distances]:
    primal, dual = feasibility(task.data, Z)
    return primal, dual, distances(task.data, task.goal, Z, primal, dual)
