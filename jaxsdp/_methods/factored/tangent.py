"""Solve the linear system of a conic answer's derivative.

The answer is a lifted point at a tiny τ. The Schur matrix there has a condition of 1/τ², but the
Jacobian of the residuals in the lifted variables X − S and y does not. So a Krylov method solves
with that Jacobian, and a factor of the Schur matrix only preconditions it.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import conjugate_residuals
from jaxsdp._backend.linalg import epsilon
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import Linearisation, Task
from jaxsdp._methods.factored import newton, tuning
from jaxsdp._schur.protocol import Shift


def linearise(task: Task, Z: Variables, tau: Array) -> Linearisation:
    data = task.data
    space = data.space
    resolved = space.resolve(Z.X - Z.S, tau)
    own_error = lifted.relative_residual(data, Z)
    frames, proximal = lifted.factor_frames(task, resolved, tau, own_error)
    system = newton.factor(task, frames, Shift(jnp.zeros_like(tau), proximal), uses_qr=None)
    jacobian = lifted.jacobian(data, resolved, tau)
    forcing = jnp.maximum(
        epsilon(tau) ** tuning.TANGENT_POWER, tuning.TANGENT_RESIDUALS * own_error
    )

    def preconditioned_product(residual: Array) -> tuple[Array, Array]:
        """Return the factor's Newton direction for a residual, and that direction's image."""
        dual, primal = lifted.split(data, residual)
        right = primal + data.A.apply(system.weigh(dual))
        dy, z = system.solve_normal(right, system.free_part(dual))
        dual_left = dual - data.A.adjoint(dy)
        U = system.quadratic_resolvent(system.into_frame(dual_left))
        dX = system.with_free(-system.out_of_frame(U), z)
        dS = space.without_free(data.with_curvature(dual_left, dX))
        direction = jnp.concatenate([dX - dS, dy])
        return direction, jacobian(direction)

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        solved = conjugate_residuals(
            preconditioned_product,
            right=jnp.concatenate([dual, primal]),
            forcing=forcing,
            limit=tuning.TANGENT_STEPS,
            depth=tuning.TANGENT_DEPTH,
            noise=own_error,
        )
        return lifted.tangent(data, resolved, tau, solved.x)

    return Linearisation.conic(data, solve)
