"""The objective in scaled units. Its derivatives all come from autodiff."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.linalg import BATCHES_ARE_SAFE, cholesky, divide, epsilon, matmul, or_one, symmetric
from jaxsdp._backend.tracing import in_chunks, in_turn
from jaxsdp._data.scaling import Scaling

T = TypeVar("T")


class Scaled:
    def __init__(self, function: Function, closure: Closure, scaling: Scaling) -> None:
        self._function = function
        self._arrays = closure, scaling.rows * scaling.dual, scaling.primal * scaling.dual

    def _value(self, arrays: tuple[Closure, Array, Array], y: Array) -> Array:
        closure, y_unit, unit = arrays
        return self._function(closure, y_unit * y)[0] / unit

    def value(self, y: Array) -> Array:
        return self._value(self._arrays, y)

    def _safely(self, compute: Callable[..., T], *vectors: Array) -> T:
        """Under `vmap` the caller's own factorisations go one member at a time, as ours do. That has no derivative."""
        if BATCHES_ARE_SAFE or not self._function.calls_lapack:
            return compute(self._arrays, *vectors)
        leaves, tree = jax.tree.flatten((self._arrays, *vectors))
        return in_turn(lambda *leaves: compute(*jax.tree.unflatten(tree, leaves)))(*leaves)

    def value_and_gradient(self, y: Array) -> tuple[Array, Array]:
        return self._safely(jax.value_and_grad(self._value, 1), y)

    def _product(self, arrays: tuple[Closure, Array, Array], y: Array, dy: Array) -> Array:
        def gradient(y: Array) -> Array:
            return jax.grad(self._value, 1)(arrays, y)

        return jax.vjp(gradient, y)[1](dy)[0] if self._function.has_custom_vjp else jax.jvp(gradient, (y,), (dy,))[1]

    def product(self, y: Array, dy: Array) -> Array:
        """With the Hessian. Near a pole this keeps digits that a product with the formed matrix would lose."""
        return self._safely(self._product, y, dy)

    def hessian(self, y: Array) -> Array:
        def rows(arrays: tuple[Closure, Array, Array], y: Array) -> Array:
            places = jnp.arange(len(y))
            return in_chunks(
                lambda k: self._product(arrays, y, (places == k).astype(y.dtype)), places, self._function.largest_array
            )

        return self._safely(rows, y)


def bends_down(hessian: Array, equations: Array, noise: Array, floor: Array) -> Array:
    """Whether the Hessian has a relative curvature below −noise, along a direction that keeps the equations.

    A curvature above −floor may be what is left of terms that cancel. By Finsler's lemma, there is none if
    it is semidefinite with a large multiple of EEᵀ added.
    """
    hessian += floor * jnp.eye(len(hessian), dtype=hessian.dtype)
    sizes = jnp.abs(hessian).sum(1)
    scale = jax.lax.rsqrt(or_one(sizes + noise * sizes.mean()))
    columns = scale[:, None] * equations
    columns *= jnp.sqrt(divide(epsilon(hessian) ** -0.5, (columns**2).sum(0)))
    matrix = scale[:, None] * symmetric(hessian) * scale + matmul(columns, columns.T)
    is_definite = jnp.isfinite(cholesky(matrix + noise * jnp.eye(len(scale), dtype=scale.dtype))[-1, -1])
    return ~is_definite & jnp.isfinite(sizes).all()
