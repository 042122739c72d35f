"""Derivatives of R and y, by implicit differentiation of SR = 0 and A(RRᵀ) = b."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._core.krylov import minres
from jaxsdp._methods.low_rank import model
from jaxsdp._methods.low_rank.plan import Quadratics

# A derivative is solved to this power of ε, or to some times the point's own residual. Further on, the rotations of R
# would no longer count as a null space.
_TANGENT_POWER, _OFFSETS, _MOST_FORCING = 0.7, 30.0, 1e-3
_MOST_ITERATIONS = 20_000  # bounds the time where no derivative exists


@jax.custom_jvp
def root(data: Quadratics, R: Array, y: Array) -> tuple[Array, Array]:
    """A solution as a function of the data. The derivative of R may have any part along the rotations."""
    return R, y


@root.defjvp
@usual_promotion()
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    data, (R, y) = primals[0], root(*primals)
    point = jnp.concatenate([R.ravel(), y])

    def split(z: Array) -> tuple[Array, Array]:
        return z[: R.size].reshape(R.shape), z[R.size :]

    def equations(data: Quadratics, z: Array, is_transposable: bool = True) -> Array:
        """The gradient of the Lagrangian, so its Jacobian is symmetric."""
        R, y = split(z)
        return jnp.concatenate([2 * data.slack(y)(R).ravel(), data.b - data.rows(R, is_transposable)])

    def jacobian(data: Quadratics, point: Array, is_transposable: bool, dz: Array) -> Array:
        return jax.jvp(partial(equations, data, is_transposable=is_transposable), (point,), (dz,))[1]

    fixed, at = lax.stop_gradient((data, point))
    diagonal, others = fixed.slack_sizes(split(at)[1])
    weights = model.floored(jnp.abs(diagonal) + others)[:, None]
    rows = jnp.sqrt(divide(1.0, model.gram_diagonal(fixed, split(at)[0], weights)))
    scale = jnp.concatenate([jnp.repeat(lax.rsqrt(weights), R.shape[1]), rows])
    offset = divide(norm(scale * equations(fixed, at)), norm(at[: R.size] / scale[: R.size]))
    forcing = jnp.maximum(epsilon(at) ** _TANGENT_POWER, jnp.minimum(_OFFSETS * offset, _MOST_FORCING))

    def solve(_: object, right: Array) -> Array:
        def product(dz: Array) -> Array:
            return scale * jacobian(fixed, at, False, lax.optimization_barrier(scale * dz))

        return scale * minres(product, scale * right, forcing, _MOST_ITERATIONS)

    change = jax.jvp(lambda data: equations(data, point), (data,), tangents[:1])[1]
    return (R, y), split(lax.custom_linear_solve(partial(jacobian, data, point, True), -change, solve, symmetric=True))


@jax.custom_jvp
def optimal_value(value: Array, data: Quadratics, R: Array, y: Array) -> Array:
    """An optimal objective. Its derivative is the Lagrangian's, which needs no solve."""
    return value


@optimal_value.defjvp
@usual_promotion()
def _optimal_value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, data, R, y = primals

    def lagrangian(data: Quadratics) -> Array:
        return dot(data.C, data.plan.cost_graph.sample(R, True)) + dot(y, data.b - data.rows(R, True))

    return optimal_value(*primals), jax.jvp(lagrangian, (data,), (tangents[1],))[1]
