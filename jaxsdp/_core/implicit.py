"""The derivatives of a solution and of an optimal value, for every method. The loop is never differentiated."""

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
    """The equations that a solution meets. It holds no arrays."""

    def residual(self, data: Any, point: Any) -> PyTree:
        """In the shapes of the point."""

    def solvers(
        self, context: Any, point: Any
    ) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """For the Jacobian in the point, and for its transpose."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(conditions: Conditions, data: PyTree, context: PyTree, point: Z) -> Z:
    """The point, as a function of the data. The solvers get `context`, which has no derivatives."""
    return point


@partial(root.defjvp, symbolic_zeros=True)
@usual_promotion()
def _root_jvp(conditions: Conditions, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    data = primals[0]  # not the given point, so that this rule has derivatives too
    point = root(conditions, *primals)
    z, unravel = ravel_pytree(point)

    def residual(data: PyTree, z: Array) -> Array:
        return ravel_pytree(conditions.residual(data, unravel(z)))[0]

    def on_vectors(solve: Callable[[PyTree], PyTree]) -> Callable[[object, Array], Array]:
        return lambda _, right: ravel_pytree(solve(unravel(right)))[0]

    dz = lax.custom_linear_solve(
        lambda dz: jax.jvp(partial(residual, data), (z,), (dz,))[1],
        -_change(lambda data: residual(data, z), data, tangents[0]),
        *map(on_vectors, conditions.solvers(*lax.stop_gradient(primals[1:]))),
    )
    return point, unravel(dz)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_value(lagrangian: Callable[[T, Z], Numeric], value: Array, data: T, point: Z) -> Array:
    """The value, with the Lagrangian's derivative. That needs no linear solve, and no unique solution."""
    return value


@partial(optimal_value.defjvp, symbolic_zeros=True)
@usual_promotion()
def _optimal_value_jvp(
    lagrangian: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    value, data, point = primals
    change = _change(lambda data: lagrangian(data, point), data, tangents[1])
    return optimal_value(lagrangian, *primals), jnp.broadcast_to(change, value.shape)


@jax.custom_jvp
def with_derivatives_of(value: T, moving: T, is_solved: Array) -> T:
    """The value to its last digit, with the derivatives of its twin if it is solved, and otherwise zero ones."""
    return value


@with_derivatives_of.defjvp
@usual_promotion()
def _with_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return with_derivatives_of(*primals), jax.tree.map(
        lambda part: jnp.where(primals[2], part, 0), tangents[1]
    )


def moving_if(condition: Array, tree: T) -> T:
    """The derivative of a failed solve may be NaN. This keeps it from the gradients that a batch shares."""

    def guarded(part: Array) -> Array:
        is_inexact = jnp.issubdtype(part.dtype, jnp.inexact)
        return jnp.where(condition, part, lax.stop_gradient(part)) if is_inexact else part

    return jax.tree.map(guarded, tree)


def _change(function: Callable[[T], Array], primal: T, tangent: T) -> Array:
    """Without a product for the zero tangents, since a caller's function may have no derivative in those arrays."""
    leaves, tree = jax.tree.flatten(primal)
    tangents = jax.tree.leaves(tangent, lambda part: isinstance(part, SymbolicZero))
    moves = tuple(not isinstance(part, SymbolicZero) for part in tangents)

    def of_moving(*moving: Array) -> Array:
        return function(jax.tree.unflatten(tree, with_chosen(leaves, moves, moving)))

    return jax.jvp(of_moving, tuple(compress(leaves, moves)), tuple(compress(tangents, moves)))[1]
