"""Estimate the diagonal of a positive semidefinite matrix from a few products with it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, noise, or_one
from jaxsdp._backend.tracing import in_chunks, repeat

PROBES = 8  # So many estimate a dense row's norm to about 25%.
ROUNDS = 2
# The first round rescales only the variables whose estimates are further than e² from the usual
# one. The others would only take on its noise.
_LOG_NOISE = 2.0


def probed_diagonal(product: Map, like: Array, size: int) -> Array:
    """Return the rows' estimated lengths, scaled so that their sum is the estimated trace.

    That is exact for a diagonal matrix, and never negative, as a direct estimate could be. But
    the lengths depend on the units of the other variables, so a first round of products finds those
    units.

    Args:
        product: Multiplies by the matrix.
        like: A vector that it takes.
        size: The entries of the largest array in one product.
    """
    probes = noise(1, (PROBES, len(like)), like.dtype)
    probe_squares = (probes**2).sum(0)

    def one_round(number: Array, last: Array) -> Array:
        units = lax.rsqrt(or_one(last))
        images = in_chunks(lambda k: units * product(units * probes[k]), jnp.arange(PROBES), size)
        lengths = jnp.sqrt((images**2).sum(0) / probe_squares)
        to_trace = divide(jnp.abs((probes * images).sum()), (probe_squares * lengths).sum(), 1.0)
        return jnp.where(number == 0, _beyond_noise(lengths**2), last * lengths * to_trace)

    return repeat(ROUNDS, one_round, jnp.ones_like(like), like=like)


def _beyond_noise(values: Array) -> Array:
    """Divide by the geometric mean, and move each value towards 1 by as much as may be noise."""
    logs = jnp.log(or_one(values))
    logs -= divide(logs.sum(), (values > 0).sum(dtype=values.dtype))
    return jnp.where(values > 0, jnp.exp(logs - jnp.clip(logs, -_LOG_NOISE, _LOG_NOISE)), 1)
