"""Take a trial derivative, to learn whether the derivatives of an answer can be trusted.

JAX's derivative rules cannot return a flag, so this is a solve of its own. The derivative is taken
twice: at the answer, and after one more Newton step to a lower τ. The two differ where the answer
is too rough for its conditioning, near a kink, and where the solution is not unique. A linear solve
that fails shows in its residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, epsilon, noise, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import Linearisation, Task

# A single random cost is nearly orthogonal to the worst direction in one case of twenty.
_RANDOM_COSTS = 3
# X may respond this many times less to the caller's direction than to a random cost, with the same
# absolute error.
_CALLERS_DIRECTION = 3.0
# The Newton step must leave at most this share of the residual, unless it leaves less than ε to the
# power below.
_NEWTON_RATE = 0.5
_CONVERGED_POWER = 0.7
# A derivative that is nearly zero is measured against this share of the change of the data.
_LEAST_RESPONSE = 0.1
# The τ of the two passes, as shares of the answer's τ.
_TAU_SHARES = (1.0, 0.5)
# Near a pole of a smooth part, one Newton step could not follow so large a change of τ.
_SMOOTH_TAU_SHARES = (0.9, 0.9)


class _Pass(NamedTuple):
    """What one pass hands to the next."""

    Z: Variables  # the point after the pass's Newton step
    derivatives: Variables  # with a row for each direction
    point_residual: Array  # the relative residual of the point before that step
    solve_residual: Array  # the worst relative residual of the derivatives so far
    difference: Array  # between the derivatives of this pass and the previous one


def probe_derivative(
    linearise: Callable[[Variables, Array], Linearisation],
    task: Task,
    Z: Variables,
    tau: Array,
    change: Data | None,
    read: Variables,
) -> tuple[Array, Array]:
    """Take the trial derivative at the scaled answer Z.

    Args:
        change: The direction in the scaled data, or None for random changes of the cost.
        read: A mask of the entries whose derivatives matter.

    Returns:
        The relative residual of the derivative, and its relative change between the two passes.
    """
    space = task.data.space
    count = _RANDOM_COSTS if change is None else 1
    first_share, second_share = _SMOOTH_TAU_SHARES if task.smooth else _TAU_SHARES

    def one_pass(k: Array, last: _Pass) -> _Pass:
        # Lift the point to this pass's τ. The caller's smoothing is never lowered.
        lowered_tau = jnp.where(k > 0, second_share * tau, first_share * tau)
        own_tau = jnp.where(task.goal.tau > 0, tau, lowered_tau)
        resolved = space.resolve(last.Z.X - last.Z.S, own_tau)
        Z = Variables(space.lift(resolved, own_tau), last.Z.y, space.lift_dual(resolved, own_tau))

        # X weighs the Hessians of a smooth part, so lifting would distort those.
        linear = linearise(last.Z if task.smooth else Z, own_tau)

        def solve_row(row: tuple[Array, Array, Array]) -> tuple[Variables, Array]:
            primal, dual, is_rough = row
            solution = linear.solve(primal, dual, is_rough)
            return solution, linear.relative_miss(primal, dual, solution)

        # Solve for each direction. A last row gives the Newton step, which only the first pass
        # needs, and only roughly.
        primal_rows, dual_rows = _right_sides(task, Z, change, read)
        primal_residual, dual_residual = feasibility(linear.data, Z)
        rows = (
            jnp.vstack([primal_rows, -primal_residual * (k == 0)]),
            jnp.vstack([dual_rows, -dual_residual * (k == 0)]),
            jnp.arange(count + 1) == count,
        )
        solutions, misses = lax.map(solve_row, rows)

        # Compare the derivatives with those of the previous pass.
        derivatives = jax.tree.map(lambda part, mask: part[:-1] * mask, solutions, read)
        least_response = _LEAST_RESPONSE * jnp.hypot(norm(primal_rows), norm(dual_rows))
        difference = _relative_difference(derivatives, last.derivatives, Z, least_response)

        # A Newton step that gains nothing tells nothing about the point's error. This test is left
        # out with a smooth part, since near a pole no norm shows the gain.
        point_residual = 0 * tau if task.smooth else lifted.relative_residual(linear.data, Z)
        wanted = jnp.maximum(_NEWTON_RATE * last.point_residual, epsilon(tau) ** _CONVERGED_POWER)
        solve_residual = jnp.maximum(last.solve_residual, norm(misses[:-1]) / count**0.5)
        solve_residual = jnp.where(point_residual > wanted, jnp.inf, solve_residual)

        return _Pass(
            Z=jax.tree.map(lambda part, steps: part + steps[-1], Z, solutions),
            derivatives=derivatives,
            point_residual=point_residual,
            solve_residual=solve_residual,
            difference=difference,
        )

    start = _Pass(
        Z=Z,
        derivatives=jax.tree.map(lambda part: jnp.zeros((count, len(part)), tau.dtype), Z),
        point_residual=tau + jnp.inf,
        solve_residual=0 * tau,
        difference=0 * tau,
    )
    result = repeat(2, one_pass, start, like=task)
    return result.solve_residual, result.difference * (_CALLERS_DIRECTION if change is None else 1)


def _right_sides(
    task: Task, Z: Variables, change: Data | None, read: Variables
) -> tuple[Array, Array]:
    """Return the primal and the dual right-hand sides, with a row for each direction."""
    unpadded = task.goal.layout.unpadded
    if change is not None:
        primal, dual = feasibility(change, Z._replace(S=jnp.zeros_like(Z.S)))
        return -primal[None], -unpadded(dual)[None]
    primal = noise(0, (_RANDOM_COSTS, len(Z.y)), Z.y.dtype)
    dual = noise(0, (_RANDOM_COSTS, len(Z.S)), Z.S.dtype)
    if task.smooth:
        # Here the variables are y and their cost is b. A caller can change the cost only of the
        # variables that they read.
        return primal * read.y, 0 * dual
    return 0 * primal, unpadded(task.data.space.symmetrize(dual))


def _relative_difference(
    new: Variables, old: Variables, Z: Variables, least_response: Array
) -> Array:
    """Compare two derivatives at Z, in X and in (y, S), and return the larger difference."""

    def difference(new: Array, old: Array, side: Array) -> Array:
        return divide(norm(new - old), norm(new) + least_response * jnp.minimum(norm(side), 1))

    def dual_side(Z: Variables) -> Array:
        return jnp.hstack([Z.y, Z.S])

    in_primal = difference(new.X, old.X, Z.X)
    in_dual = difference(dual_side(new), dual_side(old), dual_side(Z))
    return jnp.maximum(in_primal, in_dual)
