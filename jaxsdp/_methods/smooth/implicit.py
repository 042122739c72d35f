"""Derivatives of a solution with a smooth objective, by implicit differentiation of H_τ = 0, and their check."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.linalg import divide, dot, epsilon, noise, norm
from jaxsdp._backend.routines import with_chosen
from jaxsdp._backend.tracing import repeat, usual_promotion
from jaxsdp._data.residual import H, Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.implicit import solve_jacobian, solve_transposed
from jaxsdp._methods.dense.task import TangentSolver, Task
from jaxsdp._methods.factored import newton
from jaxsdp._methods.smooth.objective import Scaled
from jaxsdp._schur.protocol import Factoring, Shift

T = TypeVar("T")

_FORCING_POWER = 0.8  # of ε: the share of its right-hand side that a solve may leave
_CG_LIMIT = 20  # bounds the time where no derivative exists
_TILTS = 3  # one alone is nearly orthogonal to the worst direction in one case of twenty
_TAU_SHARE = 0.9  # after the probe's step; near a pole, one Newton step could not follow a larger change
_LEAST_RESPONSE = 0.1  # of the tilt: what a derivative that is nearly zero is measured against


class Moving(NamedTuple):
    """What a solution depends on."""

    data: Data
    closure: Closure
    tau: Array


def _linearise(
    objective: Scaled, task: Task[Factoring], Z: Variables, tau: Array
) -> tuple[newton.System, TangentSolver]:
    """In the frame of the lifted point, since that of Z itself is only as central as round-off allows."""
    data, space = task.data, task.data.space
    frames = space.lifted_frame(space.resolve(Z.X - Z.S, tau), tau)
    system = newton.factor(task, frames, Shift(0 * tau, 0 * tau, objective.hessian(Z.y)), None)
    system = system._replace(curvature=partial(objective.product, Z.y))

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        floor, border = epsilon(tau) ** _FORCING_POWER * (norm(primal) + norm(dual)), system.normal.border

        def turn(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            dX, dy = found
            left, free = primal - system.curvature(dy), (dual - data.A.adjoint(dy))[border]
            step = newton.refine(system, newton.Direction(dX, 0 * dy, 0 * dX), left, free, floor, _CG_LIMIT)[0]
            return step.dX, dy + step.dy

        # CG refines only the first equation. A second turn removes what the factor leaves of the free variables'.
        start = -space.weigh(system.metrics, dual), 0 * Z.y
        dX, dy = repeat(1 + (border.stop > border.start), turn, start, like=(primal, dual, system.metrics))
        return Variables(dX, dy, space.without_free(dual - data.A.adjoint(dy)))

    return system, solve


def _change(function: Callable[[T], Array], primal: T, tangent: T) -> Array:
    """Without a product for the zero tangents, since a caller's function may have no derivative in those arrays."""
    (leaves, tree), tangents = (
        jax.tree.flatten(primal),
        jax.tree.leaves(tangent, lambda part: isinstance(part, SymbolicZero)),
    )
    moves = tuple(not isinstance(part, SymbolicZero) for part in tangents)

    def of_moving(*moving: Array) -> Array:
        return function(jax.tree.unflatten(tree, with_chosen(leaves, moves, moving)))

    return jax.jvp(of_moving, tuple(compress(leaves, moves)), tuple(compress(tangents, moves)))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(function: Function, moving: Moving, task: Task[Factoring], Z: Variables) -> Variables:
    """Z as a function of the scaled data, the objective's closure and τ. `task` holds the same data as constants."""
    return Z


@partial(root.defjvp, symbolic_zeros=True)
@usual_promotion()
def _root_jvp(function: Function, primals: tuple, tangents: tuple) -> tuple[Variables, Variables]:
    moving, task, known = primals
    z, unravel = ravel_pytree(Z := root(function, *primals))

    def equations(moving: Moving, z: Array) -> Array:
        gradient = jax.grad(Scaled(function, moving.closure, task.goal.scaling).value)((Z := unravel(z)).y)
        _, primal, dual, complementarity = H(replace(moving.data, b=-gradient), moving.tau, Z)
        return jnp.concatenate([dual, primal, complementarity])

    change = _change(lambda moving: equations(moving, z), moving, tangents[0])
    (_, closure, tau), fixed, known = lax.stop_gradient((moving, task, known))
    fixed = fixed._replace(workspace=fixed.workspace.bind(fixed.data.A, fixed.data.space))
    solver = _linearise(Scaled(function, closure, fixed.goal.scaling), fixed, known, tau)[1]
    dz = lax.custom_linear_solve(
        lambda dz: jax.jvp(partial(equations, moving), (z,), (dz,))[1],
        -change,
        lambda _, right: jnp.concatenate(solve_jacobian(fixed.data, solver, unravel(right))),
        lambda _, right: jnp.concatenate(solve_transposed(fixed.data, solver, unravel(right))),
    )
    return Z, unravel(dz)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_value(function: Function, moving: Moving, task: Task, Z: Variables) -> Array:
    """The scaled g at a solution. Its derivative is the Lagrangian's, which needs no solve and no unique solution."""
    return Scaled(function, moving.closure, task.goal.scaling).value(Z.y)


@partial(optimal_value.defjvp, symbolic_zeros=True)
@usual_promotion()
def _optimal_value_jvp(function: Function, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moving, task, Z = primals

    def lagrangian(moving: Moving) -> Array:
        value = Scaled(function, moving.closure, task.goal.scaling).value(Z.y)
        return value + dot(Z.X, feasibility(moving.data, Z)[1])

    return optimal_value(function, *primals), _change(lagrangian, moving, tangents[0])


def probe(objective: Scaled, task: Task[Factoring], Z: Variables, tau: Array) -> tuple[Array, Array]:
    """As for a linear objective: the response to random tilts, at the answer and after a Newton step to a lower τ.

    Residuals count in the norm of the Newton matrix's inverse, where a pole's round-off does no harm.
    """
    data, tilts = task.data, noise(0, (_TILTS, len(Z.y)), tau.dtype)

    def turn(k: Array, state: tuple) -> tuple:
        Z, last_dy, worst, _ = state
        own_tau = jnp.where((k > 0) & (task.goal.tau == 0), _TAU_SHARE * tau, tau)
        system, solver = _linearise(objective, task, Z, own_tau)
        resolved, next_tau = (
            data.space.resolve(Z.X - Z.S, own_tau),
            jnp.where(task.goal.tau == 0, _TAU_SHARE * tau, tau),
        )
        Z = Variables(data.space.lift(resolved, next_tau), Z.y, data.space.lift_dual(resolved, next_tau))
        primal, dual = feasibility(replace(data, b=-objective.value_and_gradient(Z.y)[1]), Z)

        def solve(sides: tuple[Array, Array]) -> tuple[Variables, Array]:
            dX, dy, _ = solved = solver(*sides, False)
            return solved, data.A.apply(dX) + system.curvature(dy) - sides[0]

        sides = jnp.vstack([tilts, -primal]), jnp.zeros((_TILTS + 1, len(dual)), tau.dtype).at[-1].set(-dual)
        solved, misses = lax.map(solve, sides)
        free = jnp.zeros((_TILTS, system.normal.border.stop - system.normal.border.start), tau.dtype)
        dy, missed = solved.y[:-1], jnp.abs(dot(misses[:-1], system.normal.solve(misses[:-1], free)[0]))
        least = _LEAST_RESPONSE * norm(tilts) * jnp.minimum(norm(Z.y) + norm(data.C), 1)
        residual = jnp.sqrt(divide(missed, jnp.abs(dot(tilts, dy)) + least * norm(tilts), jnp.inf))
        moved = norm(dy - last_dy) / (norm(dy) + least)
        return jax.tree.map(lambda old, step: old + step[-1], Z, solved), dy, jnp.maximum(worst, residual), moved

    return repeat(2, turn, (Z, 0 * tilts, 0 * tau, 0 * tau), like=(task, objective.value(Z.y)))[2:]
