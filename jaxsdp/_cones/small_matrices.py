"""Linear algebra on stacks of 3 × 3 matrices, entry by entry. A call of LAPACK for each would cost far more."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import diagonal_of, divide, short_sum
from jaxsdp._backend.tracing import repeat


def inner(u: Array, v: Array) -> Array:
    return short_sum(u * v, -1)[..., None]


def times(matrix: Array, v: Array) -> Array:
    return short_sum(matrix * v[..., None, :], -1)


def transposed_times(matrix: Array, v: Array) -> Array:
    return short_sum(matrix * v[..., None], -2)


def product(a: Array, b: Array) -> Array:
    return short_sum(a[..., None] * b[..., None, :, :], -2)


def gram_factor(diagonal: Array, rows: Array) -> Array:
    """The upper triangular U with UᵀU = diag(diagonal)² + Σ rrᵀ, for the r along the first axis of `rows`.

    Rotations keep the digits of short rows beside long ones, which forming the sum would lose.
    """

    def rotate(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (upper, row) = state
        j = turn % 3
        row = jnp.where(j == 0, rows[turn // 3], row)
        kept = lax.dynamic_index_in_dim(upper, j, 1, keepdims=False)
        cosine, sine = (lax.dynamic_slice_in_dim(part, j, 1, 1) for part in (kept, row))
        length = jnp.hypot(cosine, sine)
        cosine = divide(cosine, length, 1.0)
        sine = divide(sine, length)
        rest = jnp.where(jnp.arange(3) > j, cosine * row - sine * kept, 0)
        return lax.dynamic_update_index_in_dim(upper, cosine * kept + sine * row, j, 1), rest

    return repeat(
        3 * len(rows), rotate, (diagonal[..., None] * jnp.eye(3, dtype=rows.dtype), rows[0])
    )[0]


def triangular_inverse(upper: Array) -> Array:
    reciprocals = 1 / diagonal_of(upper)
    strict = jnp.triu(
        upper * reciprocals[..., None], 1
    )  # its cube is zero, which ends the Neumann series
    return (jnp.eye(3, dtype=upper.dtype) - strict + product(strict, strict)) * reciprocals[
        ..., None, :
    ]


def inverse_transpose(matrix: Array) -> Array:
    """By cofactors, so for well-conditioned matrices."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, -2), jnp.roll(matrix, -2, -2))
    return cofactors / inner(matrix, cofactors)
