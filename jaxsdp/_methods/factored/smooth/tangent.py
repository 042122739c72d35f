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
        def refine(_: Array, found: Direction) -> Direction:
            curvature = system.curvature(found.dy)
            equations = Equations(
                start=Direction(found.dX, jnp.zeros_like(found.dy), found.U),
                primal=primal - curvature,
                free=system.free_part(dual - data.A.adjoint(found.dy)),
            )
            step = solver.tangent(system, equations, known=jnp.abs(dot(found.dy, curvature)))
            return found._replace(dX=step.dX, dy=found.dy + step.dy)

        # The start is 1/τ² times too large. A second solve removes its round-off, and what the
        # first has left of the equations.
        start = Direction(-system.weigh(dual), jnp.zeros_like(primal), jnp.zeros_like(dual))
        dX, dy, _ = repeat(2, refine, start, like=primal)
        return Variables(dX, dy, space.without_free(dual - data.A.adjoint(dy)))

    def relative_miss(primal: Array, dual: Array, step: Variables) -> Array:
        """Measure the miss in the norm of M⁻¹, where the round-off of a pole does no harm."""
        missed = system.decrement(data.A.apply(step.X) + system.curvature(step.y) - primal)
        size = jnp.abs(dot(primal, step.y)) + system.residual_norm(primal) ** 2
        return jnp.sqrt(divide(missed, size))

    return Linearisation(data, solve, relative_miss)
