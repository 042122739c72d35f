"""The two ends of a symmetric operator's spectrum, from a few products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, short_sum
from jaxsdp._backend.tracing import repeat

# Four rounds of 16 sections place an eigenvalue to 2e-5 of the spectrum's width.
_SECTIONS = 16
_ROUNDS = 4


def spectrum_ends(
    product: Callable[[Array], Array], like: Array, steps: int
) -> tuple[Array, Array]:
    """Estimate the lowest and highest eigenvalue of a batch of operators on the last axis of `like`.

    The estimates lie inside the spectrum. If the Krylov space runs out, zero counts as an eigenvalue.
    """

    def step(k: Array, state: tuple) -> tuple:
        vector, previous, beta, alphas, betas = state
        image = product(vector) - beta * previous
        alpha = short_sum(image * vector, -1)[..., None]
        image -= alpha * vector
        length = jnp.sqrt(short_sum(image * image, -1))[..., None]
        return (
            image * divide(1.0, length),
            vector,
            length,
            alphas.at[k].set(alpha),
            betas.at[k].set(beta),
        )

    # A chirp is the same on every run, and orthogonal to no eigenvector that symmetry would produce.
    chirp = jnp.cos(jnp.arange(1, like.shape[-1] + 1, dtype=like.dtype) ** 1.5)
    zero = jnp.zeros_like(like)
    table = jnp.zeros((steps, *like.shape[:-1], 1), like.dtype)
    *_, alphas, betas = repeat(
        steps, step, (zero + chirp / jnp.linalg.norm(chirp), zero, table[0], table, table)
    )
    lowest = _lowest_of_tridiagonal(jnp.stack([alphas, -alphas], 1), betas[:, None])
    return lowest[0], -lowest[1]


def _lowest_of_tridiagonal(alphas: Array, betas: Array) -> Array:
    """By multisection: T − σI has positive pivots exactly when σ is below the spectrum."""
    fractions = jnp.arange(1, _SECTIONS + 1, dtype=alphas.dtype) / _SECTIONS

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        shifts = low + width * fractions

        def eliminate(k: Array, pivot: Array) -> Array:
            return jnp.where(pivot > 0, alphas[k] - shifts - betas[k] ** 2 / pivot, -1)

        below = repeat(len(alphas), eliminate, jnp.ones_like(shifts)) > 0
        return low + width / _SECTIONS * short_sum(below.astype(low.dtype), -1)[
            ..., None
        ], width / _SECTIONS

    high = alphas.min(0)
    width = jnp.broadcast_to(2 * betas.max(0), high.shape)
    return repeat(_ROUNDS, narrow, (high - width, width))[0][..., 0]
