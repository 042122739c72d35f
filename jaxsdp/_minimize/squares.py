"""Sums of squares, whose square roots are norms."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import eigh, epsilon, or_one
from jaxsdp._backend.linalg import portable_matmul as matmul

# The series of (1 + e)^(−1/2), from its last term. It makes three orders of derivatives exact.
_INVERSE_ROOT_SERIES = -5 / 16, 3 / 8, -1 / 2, 1.0


def to_last_axis(array: Array, axes: Sequence[int], shape: tuple[int, ...]) -> Array:
    """Merge some axes into a last one. `shape` is that of the axes which remain."""
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*shape, array.size // max(math.prod(shape), 1))


class Squares(NamedTuple):
    """An array as the sum of the squares of `terms` along their last axis.

    A weight w enters a term as √w, which has no derivative at zero. So `dropped` holds the weighted
    squares whose weights are zero. It is zero too, but its derivative in those weights is not.

    `has_form` says whether some terms come from the factor of a matrix that may be indefinite.
    """

    terms: Array
    dropped: Array | None = None
    has_form: bool = False

    @staticmethod
    def of_form(form: Callable[[Array], Array], vector: Array) -> "Squares":
        """Write each entry of a quadratic function, wᵀSw, as ‖Fw‖² with FᵀF = S."""

        def of_entries(entries: Array) -> Array:
            return form(entries.reshape(vector.shape))

        S = jax.hessian(of_entries)(jnp.zeros(vector.size, vector.dtype)) / 2
        factor = _factor(S)
        coordinates = matmul(factor.basis, vector.reshape(-1, 1))
        dropped = coordinates * matmul(factor.remainder, coordinates)
        return Squares(matmul(factor.root, coordinates)[..., 0], dropped[..., 0], has_form=True)

    def map(self, function: Callable[[Array], Array]) -> "Squares":
        """Move the entries in the same way in `terms` and `dropped`."""
        terms = function(self.terms)
        dropped = None if self.dropped is None else function(self.dropped)
        return Squares(terms, dropped, self.has_form)

    def weighted(self, weight: Array) -> "Squares":
        """Multiply by an array that has no negative entry."""
        weight = weight[..., None]
        is_zero = weight == 0
        root = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, weight)))
        squares = (self.terms * self.terms.conj()).real
        dropped = jnp.where(is_zero, squares, self._dropped_or_zero())
        return Squares(root * self.terms, weight * dropped, self.has_form)

    def plus(self, other: "Squares", shape: tuple[int, ...]) -> "Squares":
        """Add another sum of squares. The result has this shape."""

        def joined(*parts: Array) -> Array:
            spread = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
            return jnp.concatenate(spread, -1)

        terms = joined(self.terms, other.terms)
        if self.dropped is None and other.dropped is None:
            return Squares(terms)
        dropped = joined(self._dropped_or_zero(), other._dropped_or_zero())
        return Squares(terms, dropped, self.has_form or other.has_form)

    def summed(self, axes: Sequence[int], shape: tuple[int, ...]) -> "Squares":
        """Add up along some axes. The result has this shape."""
        return self.map(lambda part: to_last_axis(part, (*axes, part.ndim - 1), shape))

    def _dropped_or_zero(self) -> Array:
        return jnp.zeros_like(self.terms.real) if self.dropped is None else self.dropped


class _Factor(NamedTuple):
    """S = basisᵀ (rootᵀ root + remainder) basis, where the remainder is zero."""

    basis: Array
    root: Array
    remainder: Array


def _factor(S: Array) -> _Factor:
    """Factor a semidefinite matrix, with derivatives that hold at repeated and zero eigenvalues.

    In the basis of its eigenvectors, which is held fixed, S is R = Λ + dR with dR = 0. Let K be
    the positive eigenvalues. The root is R_KK^(−1/2) R_K, and the remainder is the Schur complement
    of R_KK, through which S may gain rank.
    """
    fixed = lax.stop_gradient(S)
    # With a unit diagonal, the variables' units do not decide which eigenvalues count as zero.
    units = or_one(jnp.sqrt(jnp.abs(jnp.diagonal(fixed, axis1=-2, axis2=-1))))
    scales = units[..., :, None] * units[..., None, :]
    values, rows = eigh(fixed / scales)
    is_positive = values > S.shape[-1] * epsilon(values) * values[..., -1:]
    identity = np.eye(S.shape[-1], dtype=S.dtype)
    change = matmul(matmul(rows, (S - fixed) / scales), rows.mT)
    R = jnp.where(is_positive, values, 0)[..., None] * identity + change

    inverse_roots = jnp.where(is_positive, lax.rsqrt(jnp.where(is_positive, values, 1)), 0)
    relative_change = inverse_roots[..., :, None] * change * inverse_roots[..., None, :]
    scaled_rows = inverse_roots[..., None] * R
    root = _INVERSE_ROOT_SERIES[0] * scaled_rows
    for coefficient in _INVERSE_ROOT_SERIES[1:]:
        root = coefficient * scaled_rows + matmul(relative_change, root)
    is_null = ~(is_positive[..., :, None] | is_positive[..., None, :])
    remainder = jnp.where(is_null, R - matmul(root.mT, root), 0)
    return _Factor(rows * units[..., None, :], root, remainder)
