"""Bound the least eigenvalue of Hermitian matrices by matrix products alone, with no loop.

Let c bound the spectrum of D from above, and let x map [ceiling, c] onto [1, −1]. The Chebyshev
polynomial T of degree p is at most 1 in size there, and an eigenvalue below the ceiling has
x = cosh θ and T(x) = cosh pθ. So ‖T(x(D))‖ in Frobenius's norm bounds that θ. Each product doubles
the degree, by T₂ₚ = 2Tₚ² − 1.

The bound is too low by about √(c·d)·log(k)/2p, where k eigenvalues lie at the distance d below the
ceiling.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import matmul


def lowest_eigenvalue(matrices: Array, ceiling: float, rounds: int) -> Array:
    """Return for each matrix a lower bound on its eigenvalues that is at most `ceiling`.

    `ceiling` is negative. Each of the `rounds` takes two products, and quadruples the degree.
    """
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    width = _norms(matrices) - ceiling
    x = identity - 2 * (matrices - ceiling * identity) / width.astype(matrices.dtype)
    polynomial = _Polynomial(scaled=x, log_scale=jnp.zeros_like(width))
    for _ in range(rounds):
        polynomial = _with_fourfold_degree(polynomial)
    angle = (polynomial.log_scale + math.log(2)) / 4**rounds  # This uses arccosh z < log 2z.
    return (ceiling - width * jnp.sinh(angle / 2) ** 2)[..., 0, 0]


class _Polynomial(NamedTuple):
    """The matrix scaled·exp(log_scale), which by itself would overflow."""

    scaled: Array
    log_scale: Array


@jax.jit
def _with_fourfold_degree(polynomial: _Polynomial) -> _Polynomial:
    """Double the degree twice, and scale the result to a norm of at most 1."""
    scaled, log_scale = polynomial
    identity = jnp.eye(scaled.shape[-1], dtype=scaled.dtype)
    for _ in range(2):
        log_scale *= 2
        scaled_one = jnp.exp(-log_scale)
        scaled = 2 * matmul(scaled, scaled) - scaled_one.astype(scaled.dtype) * identity
    # A polynomial whose norm is below 1 has no eigenvalue below the ceiling, and counts as 1.
    scale = jnp.maximum(_norms(scaled), scaled_one)
    return _Polynomial(scaled / scale.astype(scaled.dtype), log_scale + jnp.log(scale))


def _norms(matrices: Array) -> Array:
    return jnp.sqrt((matrices * matrices.conj()).real.sum((-2, -1), keepdims=True))
