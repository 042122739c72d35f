"""H_τ = 0 as the conditions that a dense point is differentiated by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxsdp._backend.linalg import dot
from jaxsdp._data.residual import H, Variables, feasibility
from jaxsdp._data.smooth import SmoothPart
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Linearisation, Task


class Inputs(NamedTuple):
    """What a solution depends on, in scaled units."""

    data: Data
    smooth: SmoothPart | None
    tau: Array


@dataclass(frozen=True)
class CentralPoint:
    linearise: Callable[[Task, Variables, Array], Linearisation]

    def residual(self, inputs: Inputs, Z: Variables) -> Variables:
        data, smooth, tau = inputs
        _, primal, dual, complementarity = H(
            data if smooth is None else smooth.frozen(data, Z), tau, Z
        )
        return Variables(dual, primal, complementarity)

    def solvers(self, context: tuple[Task, Array], Z: Variables) -> tuple[Callable, Callable]:
        linear = self.linearise(context[0], Z, context[1])
        return partial(_solve, linear), partial(_solve_transposed, linear)


def _solve(linear: Linearisation, right: Variables) -> Variables:
    # On the central path the last row maps (R, R) to R, so adding R to dX and dS leaves a system without that row.
    data = linear.data
    dual = data.space.symmetrize(right.X)
    primal = right.y
    shared = data.space.symmetrize(right.S)
    dX, dy, dS = linear.solve(
        primal - data.A.apply(shared), data.with_curvature(dual - shared, shared), False
    )
    return Variables(dX + shared, dy, dS + shared)


def _solve_transposed(linear: Linearisation, right: Variables) -> Variables:
    # The map from (dual, primal) to (dX, dy) is symmetric, and dS = dual − A*dy + Q∘dX.
    data = linear.data
    X_bar = data.space.symmetrize(right.X)
    y_bar = right.y
    S_bar = data.space.symmetrize(right.S)
    dX, dy, dS = linear.solve(y_bar - data.A.apply(S_bar), data.with_curvature(X_bar, S_bar), False)
    return Variables(dX + S_bar, dy, dS - dX)


def lagrangian(data: Data, Z: Variables) -> Array:
    return data.objectives(Z.X, Z.y)[0] - dot(Z.y, feasibility(data, Z)[0])
