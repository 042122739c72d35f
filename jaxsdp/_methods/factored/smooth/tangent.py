"""Solve the linear system of an answer's derivative, for a problem with a smooth part.

The answer is an interior point, so the Newton equations of a step serve. They depend on no unit.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._backend.tracing import repeat
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.task import Linearisation, Task
from jaxsdp._methods.factored.newton import Direction, Equations
from jaxsdp._methods.factored.smooth.solvers import Solver
from jaxsdp._methods.factored.smooth.state import changing_part, linearised, smooth_part
from jaxsdp._methods.factored.smooth.system import factor


def linearise(task: Task, solver: Solver, Z: Variables, tau: Array) -> Linearisation:
    smooth = smooth_part(task)
    space = task.data.space
    _, expanded = smooth.linearised(task.data, Z.y)
    linear = linearised(task, changing_part(task, expanded))
    data = linear.data
    # Z is only as central as round-off allows, so the frame is that of its lift.
    frames = space.lifted_frame(space.resolve(Z.X - Z.S, tau), tau)
    system = factor(linear, Z, frames, smooth.hessian(Z), primal=jnp.zeros_like(Z.y))

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        """Solve twice, the second time for what the first has left.

        The first solve starts from a dX that is 1/τ² times too large, and so keeps a large
        round-off. The second one therefore takes from it only dy and the equations' multipliers.
        """

        def refine(_: Array, found: Variables) -> Variables:
            multipliers = found.X - space.without_free(found.X)
            # Through the frame, round-off stays in the stiff directions, where it does no harm.
            dX = multipliers - system.out_of_frame(system.into_frame(found.S))
            curvature = system.curvature(found.y)
            equations = Equations(
                start=Direction(dX, jnp.zeros_like(found.y), jnp.zeros_like(dX)),
                primal=primal - curvature,
                free=system.free_part(found.S),
            )
            step = solver.tangent(system, equations, known=jnp.abs(dot(found.y, curvature)))
            dy = found.y + step.dy
            return Variables(step.dX, dy, dual - data.A.adjoint(dy))

        start = Variables(jnp.zeros_like(dual), jnp.zeros_like(primal), dual)
        found = repeat(2, refine, start, like=primal)
        return found._replace(S=space.without_free(found.S))

    def relative_miss(primal: Array, dual: Array, step: Variables) -> Array:
        """Measure the miss in the norm of M⁻¹, where the round-off of a pole does no harm."""
        missed = system.decrement(data.A.apply(step.X) + system.curvature(step.y) - primal)
        size = jnp.abs(dot(primal, step.y)) + system.residual_norm(primal) ** 2
        return jnp.sqrt(divide(missed, size))

    return Linearisation(data, solve, relative_miss)
