"""Derivatives of R and y, by implicit differentiation of SR = 0 and A(RRᵀ) = b."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import minres
from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.quadratics import Quadratics

_TANGENT_POWER = 0.7  # of ε: the least noise of the Jacobian
_RESIDUAL_MULTIPLE = 3.0  # its noise, in relative residuals of the point
_MOST_NOISE = 1e-3  # so that a rough point still gets three digits
_NEWTON_FORCING = 1e-3  # of the probe's Newton step, which must reach the ill-conditioned part of the point's error
_LEAST_RESPONSE = (
    0.01  # of the change of the cost: what a derivative that is nearly zero is measured against
)
_MOST_ITERATIONS = 20_000  # bounds the time where no derivative exists


Solver = Callable[
    [Array, Array | float], Array
]  # of the Jacobian, for a right-hand side and a share of it to leave
MakeSolver = Callable[[tuple[int, ...], Quadratics, Array, Array], Solver]  # as `diagonal_solver`


@dataclass(frozen=True)
class Stationary:
    """The conditions on R and y. The derivative of R may have any part along the rotations."""

    make_solver: MakeSolver

    def residual(self, data: Quadratics, point: tuple[Array, Array]) -> tuple[Array, Array]:
        return split(point[0].shape, _equations(point[0].shape, data, jnp.append(*point)))

    def solvers(self, data: Quadratics, point: tuple[Array, Array]) -> tuple[Callable, Callable]:
        at = point[0].shape, data, jnp.append(*point)

        def solve(right: tuple[Array, Array]) -> tuple[Array, Array]:
            return split(at[0], self.make_solver(*at, _noise(*at))(jnp.append(*right), 0.0))

        return solve, solve  # the Jacobian is symmetric


def split(shape: tuple[int, ...], z: Array) -> tuple[Array, Array]:
    size = shape[0] * shape[1]
    return z[:size].reshape(shape), z[size:]


def _equations(
    shape: tuple[int, ...], data: Quadratics, z: Array, is_transposable: bool = True
) -> Array:
    """The gradient of the Lagrangian, so its Jacobian is symmetric."""
    R, y = split(shape, z)
    return jnp.concatenate([2 * data.slack(y)(R).ravel(), data.b - data.rows(R, is_transposable)])


def _jacobian(shape: tuple[int, ...], data: Quadratics, z: Array, dz: Array) -> Array:
    return jax.jvp(partial(_equations, shape, data, is_transposable=False), (z,), (dz,))[1]


def _scale(shape: tuple[int, ...], data: Quadratics, z: Array) -> Array:
    """It gives the Jacobian rows of about unit length."""
    R, y = split(shape, z)
    diagonal, others = data.slack_sizes(y)
    weights = curvature.floored(jnp.abs(diagonal) + others)[:, None]
    rows = jnp.sqrt(divide(1.0, curvature.gram_diagonal(data, R, weights)))
    return jnp.concatenate([jnp.repeat(lax.rsqrt(weights), shape[1]), rows])


def _noise(shape: tuple[int, ...], data: Quadratics, z: Array) -> Array:
    """How well the scaled Jacobian is known. Past that, the rotations of R would no longer count as a null space."""
    scale = _scale(shape, data, z)
    size = shape[0] * shape[1]
    left = divide(norm(scale * _equations(shape, data, z)), norm(z[:size] / scale[:size]))
    return jnp.clip(_RESIDUAL_MULTIPLE * left, epsilon(z) ** _TANGENT_POWER, _MOST_NOISE)


def diagonal_solver(shape: tuple[int, ...], data: Quadratics, z: Array, noise: Array) -> Solver:
    scale = _scale(shape, data, z)

    def product(dz: Array) -> Array:
        return scale * _jacobian(shape, data, z, lax.optimization_barrier(scale * dz))

    return lambda right, forcing: (
        scale * minres(product, scale * right, forcing, _MOST_ITERATIONS, noise)
    )


def probe(
    make_solver: MakeSolver, data: Quadratics, R: Array, y: Array, change: Quadratics
) -> tuple[Array, Array]:
    """As for dense points: a derivative at the answer and after one more Newton step. dX is compared on C's pattern."""
    shape = R.shape
    sample = data.pattern.cost_graph.sample
    start = jnp.concatenate([R.ravel(), y])
    noise = _noise(shape, data, start)

    def turn(
        k: Array, state: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, Array, Array, Array]:
        z, last_dX, worst, _ = state
        scale = _scale(shape, data, z)
        right = -_equations(shape, change, z)
        rights = jnp.stack([right, jnp.where(k == 0, -_equations(shape, data, z), 0)])
        solve = make_solver(shape, data, z, noise)
        dz, step = lax.map(
            lambda pair: solve(*pair), (rights, jnp.array([0, _NEWTON_FORCING], y.dtype))
        )
        missed = divide(norm(scale * (_jacobian(shape, data, z, dz) - right)), norm(scale * right))
        X, dX = jax.jvp(sample, (split(shape, z)[0],), (split(shape, dz)[0],))
        least = _LEAST_RESPONSE * norm(X) * divide(norm(change.C), norm(data.C))
        return (
            z + step,
            dX,
            jnp.maximum(worst, missed),
            divide(norm(dX - last_dX), norm(dX) + least),
        )

    zero = jnp.zeros((), y.dtype)
    return repeat(2, turn, (start, jnp.zeros_like(data.C), zero, zero), like=data)[2:]


def lagrangian(data: Quadratics, point: tuple[Array, Array]) -> Array:
    R, y = point
    return dot(data.C, data.pattern.cost_graph.sample(R, True)) + dot(
        y, data.b - data.rows(R, True)
    )
