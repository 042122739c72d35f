"""Try a derivative, to learn whether it can be trusted. A derivative cannot return a flag, so this is a solve of its own.

It is taken twice: at the answer, and after one more Newton step at half the τ. The two differ where the answer is too
rough for its conditioning, near a kink, and where the solution is not unique. A linear solve that fails shows in its
residual.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, noise, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import TangentSolver, Task

_LEAST_RESPONSE = 0.1  # of the change of the data: what a derivative that is nearly zero is measured against


def probe_derivative(
    solver_at: Callable[[Variables, Array], TangentSolver], task: Task, Z: Variables, tau: Array, change: Data | None
) -> tuple[Array, Array]:
    """The relative residual and the relative change of dX, along a change of the scaled data or a random one of C."""
    data, space, unpadded = task.data, task.data.space, task.goal.layout.unpadded

    def right_side(Z: Variables) -> tuple[Array, Array]:
        if change is None:
            return jnp.zeros_like(data.b), unpadded(space.symmetrize(noise(0, data.C.shape, tau.dtype)))
        primal, dual = feasibility(change, Z._replace(S=jnp.zeros_like(Z.S)))
        return -primal, -unpadded(dual)

    def turn(k: Array, state: tuple[Variables, Array, Array, Array]) -> tuple[Variables, Array, Array, Array]:
        Z, last_dX, worst, _ = state
        own_tau = jnp.where((k > 0) & (task.goal.tau == 0), tau / 2, tau)
        resolved = space.resolve(Z.X - Z.S, own_tau)
        Z = Variables(space.lift(resolved, own_tau), Z.y, space.lift_dual(resolved, own_tau))
        solver, (primal, dual), residuals = solver_at(Z, own_tau), right_side(Z), feasibility(data, Z)
        both = jnp.stack([primal, -residuals[0]]), jnp.stack([dual, -residuals[1]])
        solved = jax.lax.map(lambda right: solver(*right), both)
        (dX, dy, dS), step = (jax.tree.map(lambda part, row=row: part[row], solved) for row in (0, 1))
        size = jnp.hypot(norm(primal), norm(dual))
        missed = jnp.hypot(
            norm(data.A.apply(dX) - primal), norm(data.A.adjoint(dy) + dS - data.with_curvature(dual, dX))
        )
        moved = divide(norm(dX - last_dX), norm(dX) + _LEAST_RESPONSE * size * jnp.minimum(norm(Z.X), 1))
        return jax.tree.map(jnp.add, Z, step), dX, jnp.maximum(worst, divide(missed, size)), moved

    return repeat(2, turn, (Z, jnp.zeros_like(Z.X), 0 * tau, 0 * tau), like=task.data)[2:]
