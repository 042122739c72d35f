"""Linear algebra on stacks of 3 × 3 matrices.

It is written entry by entry, since a call of LAPACK for each matrix would cost far more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import diagonal_of, divide, short_sum
from jaxsdp._backend.tracing import repeat


def inner(u: Array, v: Array) -> Array:
    """Return the inner products along the last axis, which is kept with length 1."""
    return short_sum(u * v, -1)[..., None]


def times(matrix: Array, v: Array) -> Array:
    return short_sum(matrix * v[..., None, :], -1)


def transposed_times(matrix: Array, v: Array) -> Array:
    return short_sum(matrix * v[..., None], -2)


def product(a: Array, b: Array) -> Array:
    return short_sum(a[..., None] * b[..., None, :, :], -2)


class _Elimination(NamedTuple):
    upper: Array  # the factor so far
    row: Array  # what is left of the row that is being rotated into it


def gram_factor(diagonal: Array, rows: Array) -> Array:
    """Return the upper triangular U with UᵀU = diag(diagonal)² + Σ rrᵀ, for the r in `rows`.

    Three Givens rotations take in each row. They keep the digits of short rows beside long ones,
    which forming the sum would lose.
    """

    def rotate(k: Array, state: _Elimination) -> _Elimination:
        """Eliminate entry j = k mod 3 of row k // 3."""
        j = k % 3
        row = jnp.where(j == 0, rows[k // 3], state.row)
        pivot_row = lax.dynamic_index_in_dim(state.upper, j, 1, keepdims=False)
        pivot = lax.dynamic_slice_in_dim(pivot_row, j, 1, 1)
        entry = lax.dynamic_slice_in_dim(row, j, 1, 1)
        length = jnp.hypot(pivot, entry)
        cosine = divide(pivot, length, 1.0)
        sine = divide(entry, length)
        rest = jnp.where(jnp.arange(3) > j, cosine * row - sine * pivot_row, 0)
        upper = lax.dynamic_update_index_in_dim(state.upper, cosine * pivot_row + sine * row, j, 1)
        return _Elimination(upper, row=rest)

    start = _Elimination(upper=diagonal[..., None] * jnp.eye(3, dtype=rows.dtype), row=rows[0])
    return repeat(3 * len(rows), rotate, start).upper


def triangular_inverse(upper: Array) -> Array:
    """Invert U = D(I + N). The cube of its strict part N is zero, so U⁻¹ = (I − N + N²)D⁻¹."""
    reciprocals = 1 / diagonal_of(upper)
    strict = jnp.triu(upper * reciprocals[..., None], 1)
    unit_inverse = jnp.eye(3, dtype=upper.dtype) - strict + product(strict, strict)
    return unit_inverse * reciprocals[..., None, :]


def inverse_transpose(matrix: Array) -> Array:
    """Invert and transpose by cofactors, which is accurate only for a well-conditioned matrix."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, -2), jnp.roll(matrix, -2, -2))
    return cofactors / inner(matrix, cofactors)
