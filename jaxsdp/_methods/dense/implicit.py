"""The conditions H_τ = 0, by which `_core/implicit.py` differentiates a dense point.

The residual has the shapes of the point. So its dual part is held in the field X, its primal part
in y, and its complementarity part in S.
"""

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
    """The `Conditions` that a point on the central path meets."""

    linearise: Callable[[Task, Variables, Array], Linearisation]

    def residual(self, inputs: Inputs, Z: Variables) -> Variables:
        data = inputs.data if inputs.smooth is None else inputs.smooth.frozen(inputs.data, Z)
        residual = H(data, inputs.tau, Z)
        return Variables(X=residual.dual, y=residual.primal, S=residual.complementarity)

    def solvers(self, context: tuple[Task, Array], Z: Variables) -> tuple[Callable, Callable]:
        task, tau = context
        linear = self.linearise(task, Z, tau)
        return partial(_solve, linear), partial(_solve_transposed, linear)


def _solve(linear: Linearisation, right: Variables) -> Variables:
    """Solve with the Jacobian of H_τ.

    On the central path, the complementarity row maps dX = dS = R to R. Taking its right-hand side R
    out of both dX and dS therefore leaves zero in that row, as `linear.solve` needs.
    """
    data = linear.data
    dual = data.space.symmetrize(right.X)
    primal = right.y
    R = data.space.symmetrize(right.S)
    dX, dy, dS = linear.solve(primal - data.A.apply(R), data.with_curvature(dual - R, R), False)
    return Variables(dX + R, dy, dS + R)


def _solve_transposed(linear: Linearisation, right: Variables) -> Variables:
    """Apply the transpose of `_solve`.

    It needs no other solver, since the map from (dual, primal) to (dX, dy) is symmetric, and
    dS = dual − A*(dy) + Q∘dX.
    """
    data = linear.data
    X_bar = data.space.symmetrize(right.X)
    y_bar = right.y
    S_bar = data.space.symmetrize(right.S)
    dX, dy, dS = linear.solve(y_bar - data.A.apply(S_bar), data.with_curvature(X_bar, S_bar), False)
    return Variables(dX + S_bar, dy, dS - dX)


def lagrangian(data: Data, Z: Variables) -> Array:
    """Return C•X + ½ X•(Q∘X) − yᵀ(A(X) − b)."""
    objective, _ = data.objectives(Z.X, Z.y)
    residual, _ = feasibility(data, Z)
    return objective - dot(Z.y, residual)
