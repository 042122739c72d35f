"""Estimate the two ends of a symmetric operator's spectrum from a few products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, short_sum
from jaxsdp._backend.tracing import repeat

# Four rounds of 16 sections place an eigenvalue to 2e-5 of the spectrum's width.
_SECTIONS = 16
_ROUNDS = 4


class _Lanczos(NamedTuple):
    vector: Array
    previous: Array
    beta: Array  # It couples those two vectors.
    alphas: Array  # These are the diagonal of the tridiagonal matrix,
    betas: Array  # and the entry to the left of it in each row.


class _Bracket(NamedTuple):
    low: Array
    width: Array


def spectrum_ends(
    product: Callable[[Array], Array], like: Array, steps: int
) -> tuple[Array, Array]:
    """Estimate the lowest and the highest eigenvalue of a batch of operators, by Lanczos's method.

    The operators act on the last axis of `like`. The estimates lie inside the spectrum, but if the
    Krylov space runs out, zero counts as an eigenvalue.
    """

    def step(k: Array, old: _Lanczos) -> _Lanczos:
        image = product(old.vector) - old.beta * old.previous
        alpha = short_sum(image * old.vector, -1)[..., None]
        image -= alpha * old.vector
        beta = jnp.sqrt(short_sum(image * image, -1))[..., None]
        return _Lanczos(
            vector=image * divide(1.0, beta),
            previous=old.vector,
            beta=beta,
            alphas=old.alphas.at[k].set(alpha),
            betas=old.betas.at[k].set(old.beta),
        )

    # A chirp is the same on every run, and orthogonal to no eigenvector that a symmetry produces.
    chirp = jnp.cos(jnp.arange(1, like.shape[-1] + 1, dtype=like.dtype) ** 1.5)
    zero = jnp.zeros_like(like)
    table = jnp.zeros((steps, *like.shape[:-1], 1), like.dtype)
    first = zero + chirp / jnp.linalg.norm(chirp)
    start = _Lanczos(vector=first, previous=zero, beta=table[0], alphas=table, betas=table)
    found = repeat(steps, step, start)

    both_signs = jnp.stack([found.alphas, -found.alphas], 1)
    lowest = _lowest_of_tridiagonal(both_signs, found.betas[:, None])
    return lowest[0], -lowest[1]


def _lowest_of_tridiagonal(alphas: Array, betas: Array) -> Array:
    """Find the least eigenvalue by multisection.

    T − σI has only positive pivots exactly when σ is below the spectrum of T.
    """
    fractions = jnp.arange(1, _SECTIONS + 1, dtype=alphas.dtype) / _SECTIONS

    def narrow(_: Array, old: _Bracket) -> _Bracket:
        shifts = old.low + old.width * fractions

        def eliminate(k: Array, pivot: Array) -> Array:
            return jnp.where(pivot > 0, alphas[k] - shifts - betas[k] ** 2 / pivot, -1)

        is_below = repeat(len(alphas), eliminate, jnp.ones_like(shifts)) > 0
        sections_below = short_sum(is_below.astype(alphas.dtype), -1)[..., None]
        width = old.width / _SECTIONS
        return _Bracket(low=old.low + width * sections_below, width=width)

    # By Gershgorin's theorem the eigenvalue is within twice the largest β of the least α.
    high = alphas.min(0)
    width = jnp.broadcast_to(2 * betas.max(0), high.shape)
    return repeat(_ROUNDS, narrow, _Bracket(low=high - width, width=width)).low[..., 0]
