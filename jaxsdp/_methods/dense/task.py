"""What a method on dense points knows during a solve, and what it provides for derivatives."""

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

# A function of (p, d, is_rough). It returns the (dX, dy, dS) that keeps XS = τ²I to first order and
# solves
#
#     A(dX) + ∇²L dy = p
#     A*(dy) + dS − Q∘dX = d,
#
# where ∇²L is the Hessian of a smooth part. If `is_rough` is true, it only has to gain one digit.
TangentSolver = Callable[[Array, Array, Array | bool], Variables]


class Task(NamedTuple, Generic[W]):
    """What stays the same through a solve."""

    data: Data  # the scaled problem
    goal: Goal
    workspace: W  # the result of the method's `prepare`
    budget: Budget
    is_valid: Array  # false if the request was invalid, and zeros have replaced its values
    smooth: SmoothPart | None = None
    start: Array | None = None  # a scaled y in the smooth part's domain


class Linearisation(NamedTuple):
    """The linearisation of H_τ at a point on the central path."""

    data: Data  # the conic problem that agrees with the task at that point
    solve: TangentSolver
    # Given p, d and a result of `solve`, this returns its residual relative to ‖(p, d)‖.
    relative_miss: Callable[[Array, Array, Variables], Array]

    @staticmethod
    def conic(data: Data, solve: TangentSolver) -> "Linearisation":
        """Make the linearisation of a problem with no smooth part."""
        return Linearisation(data, solve, partial(_relative_miss, data))


def _relative_miss(data: Data, primal: Array, dual: Array, step: Variables) -> Array:
    primal_miss = data.A.apply(step.X) - primal
    dual_miss = data.A.adjoint(step.y) + step.S - data.with_curvature(dual, step.X)
    miss = jnp.hypot(norm(primal_miss), norm(dual_miss))
    return divide(miss, jnp.hypot(norm(primal), norm(dual)))


def examine(task: Task, Z: Variables) -> tuple[Array, Array, Distances]:
    """Return the primal residual, the dual residual and the distances of a scaled point."""
    primal, dual = feasibility(task.data, Z)
    return primal, dual, distances(task.data, task.goal, Z, primal, dual)
