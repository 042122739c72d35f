"""Derivatives of R and y, by implicit differentiation of 2SR = 0 and b − A(RRᵀ) = 0.

These equations are the gradient of the Lagrangian, so their Jacobian is symmetric. It is singular
along the rotations of R, and a derivative of R may have any part along those. The solvers work on
one vector z, which holds R and then y. `shape` is always the shape of R.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import minres
from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._methods.low_rank import curvature, tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics

# A solver of the Jacobian takes a right-hand side, and the share of it that may be left.
Solver = Callable[[Array, Array | float], Array]
# Its maker has the arguments of `diagonal_solver`.
MakeSolver = Callable[[tuple[int, ...], Quadratics, Array, Array], Solver]


@dataclass(frozen=True)
class Stationary:
    """The equations on R and y, in the form that `root` takes."""

    make_solver: MakeSolver

    def residual(self, data: Quadratics, point: tuple[Array, Array]) -> tuple[Array, Array]:
        R, y = point
        return split(R.shape, _equations(R.shape, data, jnp.append(R, y)))

    def solvers(self, data: Quadratics, point: tuple[Array, Array]) -> tuple[Callable, Callable]:
        """Return solvers for the Jacobian and for its transpose, which are the same."""
        R, y = point
        shape = R.shape
        z = jnp.append(R, y)

        def solve(right: tuple[Array, Array]) -> tuple[Array, Array]:
            solver = self.make_solver(shape, data, z, _noise_level(shape, data, z))
            return split(shape, solver(jnp.append(*right), 0.0))

        return solve, solve


def lagrangian(data: Quadratics, point: tuple[Array, Array]) -> Array:
    R, y = point
    cost = dot(data.C, data.pattern.cost_graph.sample(R, is_transposable=True))
    return cost + dot(y, data.b - data.rows(R, is_transposable=True))


def split(shape: tuple[int, ...], z: Array) -> tuple[Array, Array]:
    """Return the parts R and y of z."""
    size = shape[0] * shape[1]
    return z[:size].reshape(shape), z[size:]


def _equations(
    shape: tuple[int, ...], data: Quadratics, z: Array, is_transposable: bool = True
) -> Array:
    R, y = split(shape, z)
    return jnp.concatenate([2 * data.slack(y)(R).ravel(), data.b - data.rows(R, is_transposable)])


def _jacobian_times(shape: tuple[int, ...], data: Quadratics, z: Array, dz: Array) -> Array:
    return jax.jvp(partial(_equations, shape, data, is_transposable=False), (z,), (dz,))[1]


def _scale(shape: tuple[int, ...], data: Quadratics, z: Array) -> Array:
    """Return the diagonal scaling that gives the Jacobian's rows a length of about 1."""
    R, y = split(shape, z)
    diagonal, others = data.slack_sizes(y)
    weights = curvature.floored(jnp.abs(diagonal) + others)[:, None]
    of_y = jnp.sqrt(divide(1.0, curvature.gram_diagonal(data, R, weights)))
    return jnp.concatenate([jnp.repeat(lax.rsqrt(weights), shape[1]), of_y])


def _noise_level(shape: tuple[int, ...], data: Quadratics, z: Array) -> Array:
    """Estimate the error of the scaled Jacobian, from the residual of the point.

    A solver must stop at that level, past which the rotations of R are no null space.
    """
    scale = _scale(shape, data, z)
    size = shape[0] * shape[1]
    residual = divide(norm(scale * _equations(shape, data, z)), norm(z[:size] / scale[:size]))
    least = epsilon(z) ** tuning.LEAST_NOISE_POWER
    return jnp.clip(tuning.NOISE_MULTIPLE * residual, least, tuning.MOST_NOISE)


def diagonal_solver(
    shape: tuple[int, ...], data: Quadratics, z: Array, noise_level: Array
) -> Solver:
    """Return a solver for the Jacobian at z, by MINRES with a diagonal scaling."""
    scale = _scale(shape, data, z)

    def product(dz: Array) -> Array:
        return scale * _jacobian_times(shape, data, z, lax.optimization_barrier(scale * dz))

    def solve(right: Array, forcing: Array | float) -> Array:
        limit = tuning.MOST_MINRES_PRODUCTS
        return scale * minres(product, scale * right, forcing, limit, noise_level)

    return solve


class _Probe(NamedTuple):
    z: Array
    dX: Array  # the last derivative of X, at the places of C
    residual: Array  # the largest relative residual of a derivative so far
    change: Array  # the relative difference between the last two derivatives


def probe(
    make_solver: MakeSolver, data: Quadratics, R: Array, y: Array, change: Quadratics
) -> tuple[Array, Array]:
    """Differentiate along a change of the data, at the answer and after one more Newton step.

    Returns:
        The larger relative residual of the two derivatives, and their relative difference.
    """
    shape = R.shape
    answer = jnp.concatenate([R.ravel(), y])
    noise_level = _noise_level(shape, data, answer)

    def differentiate_and_step(turn: Array, state: _Probe) -> _Probe:
        z = state.z
        right = -_equations(shape, change, z)
        newton_right = jnp.where(turn == 0, -_equations(shape, data, z), 0)
        solve = make_solver(shape, data, z, noise_level)
        # One loop runs both solves, so that the solver is compiled once.
        forcings = jnp.array([0, tuning.PROBE_FORCING], y.dtype)
        dz, step = lax.map(lambda pair: solve(*pair), (jnp.stack([right, newton_right]), forcings))

        scale = _scale(shape, data, z)
        missed = scale * (_jacobian_times(shape, data, z, dz) - right)
        residual = divide(norm(missed), norm(scale * right))
        R, _ = split(shape, z)
        dR, _ = split(shape, dz)
        X, dX = jax.jvp(data.pattern.cost_graph.sample, (R,), (dR,))
        least = tuning.LEAST_RESPONSE * norm(X) * divide(norm(change.C), norm(data.C))
        return _Probe(
            z=z + step,
            dX=dX,
            residual=jnp.maximum(state.residual, residual),
            change=divide(norm(dX - state.dX), norm(dX) + least),
        )

    zero = jnp.zeros((), y.dtype)
    start = _Probe(z=answer, dX=jnp.zeros_like(data.C), residual=zero, change=zero)
    found = repeat(2, differentiate_and_step, start, like=data)
    return found.residual, found.change
