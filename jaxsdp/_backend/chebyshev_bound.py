"""Bound the least eigenvalue of Hermitian matrices by matrix products alone, with no loop.

Let c bound the spectrum of D from above, and let x map [ceiling, c] onto [1, −1]. The Chebyshev
polynomial T of degree p is at most 1 in size there, and an eigenvalue below the ceiling has
x = cosh θ and T(x) = cosh pθ. So ‖T(x(D))‖ in Frobenius's norm bounds that θ. Each product doubles
the degree, by T₂ₚ = 2Tₚ² − 1.

The bound is too low by about √(c·d)·log(k)/2p, where k eigenvalues lie at the distance d below the
ceiling.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import matmul


def lowest_eigenvalue(matrices: Array, ceiling: float, rounds: int) -> Array:
    """Return for each matrix a lower bound on its eigenvalues that is at most `ceiling`.

    `ceiling` is negative. Each of the `rounds` takes two products, and quadruples the degree.
    """
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    width = _norms(matrices) - ceiling
    polynomial = identity - 2 * (matrices - ceiling * identity) / width.astype(matrices.dtype)

    # The polynomial is held divided by exp(log_scale), since it would overflow.
    log_scale = jnp.zeros_like(width)
    for _ in range(rounds):
        for _ in range(2):
            log_scale *= 2
            scaled_one = jnp.exp(-log_scale).astype(matrices.dtype)
            polynomial = 2 * matmul(polynomial, polynomial) - scaled_one * identity
        # A norm below 1 cannot come from below the ceiling, and needs no scaling.
        scale = jnp.maximum(_norms(polynomial), jnp.exp(-log_scale))
        polynomial /= scale.astype(matrices.dtype)
        log_scale += jnp.log(scale)

    angle = (log_scale + math.log(2)) / 4**rounds  # since arccosh z < log 2z
    return (ceiling - width * jnp.sinh(angle / 2) ** 2)[..., 0, 0]


def _norms(matrices: Array) -> Array:
    return jnp.sqrt((matrices * matrices.conj()).real.sum((-2, -1), keepdims=True))
