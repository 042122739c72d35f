"""The derivatives of a solution and of an optimal value. The loop is never differentiated.

A solution z meets some conditions F(data, z) = 0. By the implicit function theorem,

    ∂F/∂z · dz = −∂F/∂data · d(data).

An optimal value needs no such solve: its derivative is that of the Lagrangian at a fixed point.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsdp._backend.routines import with_chosen
from jaxsdp._backend.tracing import Numeric, PyTree, usual_promotion

T = TypeVar("T")
Z = TypeVar("Z")


class Conditions(Protocol):
    """The equations F = 0 that a solution meets. An instance is static, and holds no arrays."""

    def residual(self, data: Any, point: Any) -> PyTree:
        """Return F, with the same pytree structure and shapes as the point."""

    def solvers(
        self, context: Any, point: Any
    ) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Return two functions, which solve with ∂F/∂z and with its transpose."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(conditions: Conditions, data: PyTree, context: PyTree, point: Z) -> Z:
    """Return a point that meets the conditions, as a differentiable function of the data.

    `context` is passed on to `conditions.solvers`, and is not differentiated.
    """
    return point


@partial(root.defjvp, symbolic_zeros=True)
@usual_promotion()
def _root_jvp(conditions: Conditions, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    data, context, given_point = primals
    data_tangent, _, _ = tangents
    # Going through `root` again gives this rule derivatives of its own.
    point = root(conditions, data, context, given_point)
    z, unravel = ravel_pytree(point)

    def residual(data: PyTree, z: Array) -> Array:
        return ravel_pytree(conditions.residual(data, unravel(z)))[0]

    def jacobian_product(dz: Array) -> Array:
        return jax.jvp(partial(residual, data), (z,), (dz,))[1]

    def on_vectors(solve: Callable[[PyTree], PyTree]) -> Callable[[object, Array], Array]:
        return lambda _, right: ravel_pytree(solve(unravel(right)))[0]

    right = -_directional_derivative(lambda data: residual(data, z), data, data_tangent)
    solve, solve_transposed = conditions.solvers(*lax.stop_gradient((context, given_point)))
    dz = lax.custom_linear_solve(
        jacobian_product, right, on_vectors(solve), on_vectors(solve_transposed)
    )
    return point, unravel(dz)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_value(lagrangian: Callable[[T, Z], Numeric], value: Array, data: T, point: Z) -> Array:
    """Return `value`, with the derivative of `lagrangian(data, point)` in the data.

    This needs neither a linear solve nor a unique solution.
    """
    return value


@partial(optimal_value.defjvp, symbolic_zeros=True)
@usual_promotion()
def _optimal_value_jvp(
    lagrangian: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    value, data, point = primals
    _, data_tangent, _ = tangents
    change = _directional_derivative(lambda data: lagrangian(data, point), data, data_tangent)
    return optimal_value(lagrangian, *primals), jnp.broadcast_to(change, value.shape)


@jax.custom_jvp
def with_derivatives_of(value: T, moving: T, is_solved: Array) -> T:
    """Return `value` exactly, with the derivatives of `moving`, or zero ones if not `is_solved`.

    `moving` is the same quantity, computed in a differentiable way that may round differently.
    """
    return value


@with_derivatives_of.defjvp
@usual_promotion()
def _with_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    _, _, is_solved = primals
    _, moving_tangent, _ = tangents
    value = with_derivatives_of(*primals)
    return value, jax.tree.map(lambda part: jnp.where(is_solved, part, 0), moving_tangent)


def moving_if(condition: Array, tree: T) -> T:
    """Return the tree, with its derivatives cut off unless the condition holds.

    The derivative of a failed solve may be NaN, and must not reach a gradient that a batch shares.
    """

    def guarded(part: Array) -> Array:
        is_inexact = jnp.issubdtype(part.dtype, jnp.inexact)
        return jnp.where(condition, part, lax.stop_gradient(part)) if is_inexact else part

    return jax.tree.map(guarded, tree)


def _directional_derivative(function: Callable[[T], Array], primal: T, tangent: T) -> Array:
    """Differentiate along a tangent, and hold fixed the leaves whose tangent is a symbolic zero.

    A caller's function may have no derivative in those leaves.
    """
    leaves, tree = jax.tree.flatten(primal)
    tangents = jax.tree.leaves(tangent, lambda part: isinstance(part, SymbolicZero))
    moves = tuple(not isinstance(part, SymbolicZero) for part in tangents)

    def of_moving(*moving: Array) -> Array:
        return function(jax.tree.unflatten(tree, with_chosen(leaves, moves, moving)))

    return jax.jvp(of_moving, tuple(compress(leaves, moves)), tuple(compress(tangents, moves)))[1]
