"""Try a derivative, to learn whether it can be trusted. A derivative returns no flag, so this is its own solve.

It is taken twice: at the answer, and after one more Newton step at half the τ. The two differ where the answer is too
rough for its conditioning, near a kink, and where the solution is not unique. A linear solve that fails shows in its
residual.
"""

from collections.abc import Callable
from itertools import compress

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, epsilon, noise, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._core.method import Sides
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import TangentSolver, Task

_RANDOM_COSTS = 3  # one alone is nearly orthogonal to the worst direction in one case of twenty
_CALLERS_DIRECTION = 3.0  # X may answer this many times less to it than to a random cost, with the same error
_NEWTON_RATE = 0.5  # the most of the residual that the step may leave
_CONVERGED_POWER = 0.7  # of ε: a residual below that has nothing to lose
_LEAST_RESPONSE = 0.1  # of the change of the data: what a derivative that is nearly zero is measured against


def probe_derivative(
    solver_at: Callable[[Variables, Array], TangentSolver],
    task: Task,
    Z: Variables,
    tau: Array,
    change: Data | None,
    sides: Sides,
) -> tuple[Array, Array]:
    """The relative residual and change of the derivative, along a change of the scaled data or a random one of C."""
    data, space, unpadded = task.data, task.data.space, task.goal.layout.unpadded
    count = _RANDOM_COSTS if change is None else 1

    def right_sides(Z: Variables) -> tuple[Array, Array]:
        """A row for each direction."""
        if change is None:
            costs = noise(0, (count, space.size), tau.dtype)
            return jnp.zeros((count, len(data.b)), tau.dtype), unpadded(space.symmetrize(costs))
        primal, dual = feasibility(change, Z._replace(S=jnp.zeros_like(Z.S)))
        return -primal[None], -unpadded(dual)[None]

    def turn(k: Array, state: tuple) -> tuple:
        Z, last, last_left, worst, _ = state
        own_tau = jnp.where((k > 0) & (task.goal.tau == 0), tau / 2, tau)
        resolved = space.resolve(Z.X - Z.S, own_tau)
        Z = Variables(space.lift(resolved, own_tau), Z.y, space.lift_dual(resolved, own_tau))
        solver = solver_at(Z, own_tau)

        def solve(row: tuple[Array, Array, Array]) -> tuple[Variables, Array, Array]:
            primal, dual, is_newton = row
            dX, dy, dS = solved = solver(primal, dual, is_newton)
            misses = data.A.apply(dX) - primal, data.A.adjoint(dy) + dS - data.with_curvature(dual, dX)
            return solved, jnp.hypot(*map(norm, misses)), jnp.hypot(norm(primal), norm(dual))

        # The last row is the Newton step.
        rights = [
            jnp.vstack([rows, -residual * (k == 0)])
            for rows, residual in zip(right_sides(Z), feasibility(data, Z), strict=True)
        ]
        solved, missed, size = lax.map(solve, (*rights, jnp.arange(count + 1) == count))
        step, size = jax.tree.map(lambda part: part[-1], solved), norm(size[:-1])
        slopes, moved = [part[:-1] for part in compress(solved, sides)], 0 * tau
        lengths = compress((norm(Z.X), jnp.hypot(norm(Z.y), norm(Z.S))), sides)
        for slope, old, length in zip(slopes, last, lengths, strict=True):
            least = _LEAST_RESPONSE * size * jnp.minimum(length, 1)
            moved = jnp.maximum(moved, divide(norm(slope - old), norm(slope) + least))
        # A Newton step that achieves nothing says nothing of the point's error.
        left = lifted.relative_residual(data, Z)
        is_stuck = left > jnp.maximum(_NEWTON_RATE * last_left, epsilon(tau) ** _CONVERGED_POWER)
        worst = jnp.where(is_stuck, jnp.inf, jnp.maximum(worst, divide(norm(missed[:-1]), size)))
        return jax.tree.map(jnp.add, Z, step), slopes, left, worst, moved

    start = (
        Z,
        [jnp.zeros((count, len(part)), tau.dtype) for part in compress(Z, sides)],
        tau + jnp.inf,
        0 * tau,
        0 * tau,
    )
    residual, moved = repeat(2, turn, start, like=task.data)[3:]
    return residual, moved * (_CALLERS_DIRECTION if change is None else 1)
