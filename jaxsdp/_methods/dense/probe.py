"""Try a derivative, to learn whether it can be trusted. A derivative returns no flag, so this is its own solve.

It is taken twice: at the answer, and after one more Newton step to a lower τ. The two differ where the answer is too
rough for its conditioning, near a kink, and where the solution is not unique. A linear solve that fails shows in its
residual.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, epsilon, noise, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import Linearisation, Task

_RANDOM_COSTS = 3  # one alone is nearly orthogonal to the worst direction in one case of twenty
_CALLERS_DIRECTION = (
    3.0  # X may answer this many times less to it than to a random cost, with the same error
)
_NEWTON_RATE = 0.5  # the most of the residual that the step may leave
_CONVERGED_POWER = 0.7  # of ε: a residual below that has nothing to lose
_LEAST_RESPONSE = (
    0.1  # of the change of the data: what a derivative that is nearly zero is measured against
)
# The τ of either turn. Near a pole of a smooth part, one Newton step could not follow a larger change.
_TAU_SHARES = (1.0, 0.5)
_SMOOTH_TAU_SHARES = (0.9, 0.9)


def probe_derivative(
    linearise: Callable[[Variables, Array], Linearisation],
    task: Task,
    Z: Variables,
    tau: Array,
    change: Data | None,
    read: Variables,
) -> tuple[Array, Array]:
    """The relative residual of the derivative, and its relative change in the entries that are `read`.

    It is along a change of the scaled data, or along random changes of the cost.
    """
    space = task.data.space
    unpadded = task.goal.layout.unpadded
    count = _RANDOM_COSTS if change is None else 1
    shares = _SMOOTH_TAU_SHARES if task.smooth else _TAU_SHARES

    def right_sides(Z: Variables) -> tuple[Array, Array]:
        """A row for each direction."""
        if change is None:
            primal, dual = (noise(0, (count, len(part)), tau.dtype) for part in (Z.y, Z.S))
            if task.smooth:  # A caller can change the cost only of the variables that they read.
                return primal * read.y, 0 * dual
            return 0 * primal, unpadded(space.symmetrize(dual))
        primal, dual = feasibility(change, Z._replace(S=jnp.zeros_like(Z.S)))
        return -primal[None], -unpadded(dual)[None]

    def turn(k: Array, state: tuple) -> tuple:
        Z, last, last_left, worst, _ = state
        own_tau = jnp.where(
            task.goal.tau > 0, tau, jnp.where(k > 0, shares[1] * tau, shares[0] * tau)
        )
        resolved = space.resolve(Z.X - Z.S, own_tau)
        given = Z
        Z = Variables(space.lift(resolved, own_tau), Z.y, space.lift_dual(resolved, own_tau))
        data, solve, relative_miss = linearise(
            given if task.smooth else Z, own_tau
        )  # lifting would bend a Hessian

        def solve_row(row: tuple[Array, Array, Array]) -> tuple[Variables, Array]:
            solved = solve(*row)
            return solved, relative_miss(*row[:2], solved)

        # The last row is the Newton step.
        directions = right_sides(Z)
        rights = [
            jnp.vstack([rows, -left * (k == 0)])
            for rows, left in zip(directions, feasibility(data, Z), strict=True)
        ]
        solved, missed = lax.map(solve_row, (*rights, jnp.arange(count + 1) == count))
        slopes = jax.tree.map(lambda part, mask: part[:-1] * mask, solved, read)
        sides = [[slope.X, jnp.hstack(slope[1:])] for slope in (slopes, last)]
        least = _LEAST_RESPONSE * jnp.hypot(*map(norm, directions))
        moved = jnp.maximum(
            *(
                divide(norm(new - old), norm(new) + least * jnp.minimum(length, 1))
                for new, old, length in zip(
                    *sides, (norm(Z.X), norm(jnp.hstack(Z[1:]))), strict=True
                )
            )
        )
        # A Newton step that achieves nothing says nothing of the point's error. Near a pole that shows in no norm.
        left = 0 * tau if task.smooth else lifted.relative_residual(data, Z)
        is_stuck = left > jnp.maximum(_NEWTON_RATE * last_left, epsilon(tau) ** _CONVERGED_POWER)
        worst = jnp.where(is_stuck, jnp.inf, jnp.maximum(worst, norm(missed[:-1]) / count**0.5))
        return (
            jax.tree.map(lambda old, steps: old + steps[-1], Z, solved),
            slopes,
            left,
            worst,
            moved,
        )

    slopes = jax.tree.map(lambda part: jnp.zeros((count, len(part)), tau.dtype), Z)
    residual, moved = repeat(2, turn, (Z, slopes, tau + jnp.inf, 0 * tau, 0 * tau), like=task)[3:]
    return residual, moved * (_CALLERS_DIRECTION if change is None else 1)
