"""Derivatives of a solution, by implicit differentiation of H_τ = 0. The loop is never differentiated."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._data.residual import H, Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import TangentSolver, Task

if TYPE_CHECKING:
    from jaxsdp._methods.dense.method import DenseMethod


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(method: "DenseMethod", data: Data, tau: Array, task: Task, Z: Variables) -> Variables:
    """Z, which solves H_τ = 0, as a function of the scaled data and τ.

    `task` holds the same data as constants, and the method's tables as its workspace.
    """
    return Z


@root.defjvp
@usual_promotion()
def _root_jvp(method: "DenseMethod", primals: tuple, tangents: tuple) -> tuple[Variables, Variables]:
    data, tau, task, known = primals
    Z = root(method, *primals)  # not `known`, so that this rule can be differentiated in turn
    z, unravel = ravel_pytree(Z)

    def equations(data: Data, tau: Array, z: Array) -> Array:
        """The rows of H_τ in the order of its variables, since a linear solve needs one shape for both."""
        _, primal, dual, complementarity = H(data, tau, unravel(z))
        return jnp.concatenate([dual, primal, complementarity])

    _, change = jax.jvp(lambda data, tau: equations(data, tau, z), (data, tau), tangents[:2])
    task, known, fixed_tau = lax.stop_gradient((task, known, tau))
    solver = method.tangent_solver(task._replace(workspace=method.prepare(task.data, task.workspace)), known, fixed_tau)
    dz = lax.custom_linear_solve(
        lambda dz: jax.jvp(partial(equations, data, tau), (z,), (dz,))[1],
        -change,
        lambda _, right: jnp.concatenate(solve_jacobian(task.data, solver, unravel(right))),
        lambda _, right: jnp.concatenate(solve_transposed(task.data, solver, unravel(right))),
    )
    return Z, unravel(dz)


def solve_jacobian(data: Data, solver: TangentSolver, right: Variables) -> Variables:
    # On the central path the last row maps (R, R) to R, so adding R to dX and dS leaves a system without that row.
    dual, primal, shared = data.space.symmetrize(right.X), right.y, data.space.symmetrize(right.S)
    dX, dy, dS = solver(primal - data.A.apply(shared), data.with_curvature(dual - shared, shared), False)
    return Variables(dX + shared, dy, dS + shared)


def solve_transposed(data: Data, solver: TangentSolver, right: Variables) -> Variables:
    # The solver's map from (dual, primal) to (dX, dy) is symmetric, and dS = dual − A*dy + Q∘dX.
    X_bar, y_bar, S_bar = data.space.symmetrize(right.X), right.y, data.space.symmetrize(right.S)
    dX, dy, dS = solver(y_bar - data.A.apply(S_bar), data.with_curvature(X_bar, S_bar), False)
    return Variables(dX + S_bar, dy, dS - dX)


@jax.custom_jvp
def optimal_value(value: Array, data: Data, Z: Variables) -> Array:
    """An optimal objective. Its derivative is the Lagrangian's, which needs no solve and no unique solution."""
    return value


@optimal_value.defjvp
@usual_promotion()
def _optimal_value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, data, Z = primals

    def lagrangian(data: Data) -> Array:
        return data.objectives(Z.X, Z.y)[0] - dot(Z.y, feasibility(data, Z)[0])

    return optimal_value(*primals), jax.jvp(lagrangian, (data,), (tangents[1],))[1]
