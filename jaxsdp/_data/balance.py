"""A first scale for each block, free of the caller's units (Curtis and Reid, J. Inst. Math. Appl. 10, 1972).

Ruiz passes cannot see an entry that another dwarfs, so they leave a block 1e12 times too small if its rows allow that.
Least squares on the logarithms of A's entries sees every entry. b and C take part weakly, to relate blocks that share
no row. But a tiny entry may also be round-off, and the caller's units say how large a solution is. So the result is
used only if b and C agree with it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import divide, dot, or_one
from jaxsdp._data.structure import Data

_DATA_WEIGHT = 0.03  # of an entry of b or C, beside one of A
_ITERATIONS = 30  # of CG; what is left after them varies slowly along chains of blocks
_FORCING = 1e-5  # small enough for the weak terms to count
# It must remove this share of the squared spread of log |b| and log |C|, and as much again as one entry that is off by
# this multiple.
_LEFT_SHARE = 0.5
_LEAST_GAIN = 1e3


def block_scales(data: Data) -> Array:
    """For each entry of X. Each variable of a separable cone is a block of its own."""
    space = data.space
    m = len(data.b)
    pattern = data.A.with_values((data.A.values != 0).astype(data.b.dtype))
    logarithms = data.A.with_values(jnp.log(or_one(jnp.abs(data.A.values))))
    has_b = (data.b != 0).astype(data.b.dtype)
    has_C = (data.C != 0).astype(data.b.dtype)
    log_b = jnp.log(or_one(jnp.abs(data.b)))
    log_C = jnp.log(or_one(jnp.abs(data.C)))
    row_ones = jnp.ones_like(data.b)
    column_ones = jnp.ones_like(data.C)
    row_counts = pattern.apply(column_ones)
    column_counts = pattern.adjoint(row_ones)

    def gradient(row_sums: Array, column_sums: Array, in_b: Array, in_C: Array) -> Array:
        rows = row_sums + _DATA_WEIGHT * _centred(in_b, has_b)
        columns = column_sums + _DATA_WEIGHT * _centred(in_C, has_C)
        return scale * jnp.concatenate([rows, space.block_sums(columns)])

    def split(z: Array) -> tuple[Array, Array]:
        return (scale * z)[:m], space.from_blocks((scale * z)[m:])

    def curvature(z: Array) -> Array:
        rows, columns = split(z)
        sums = (
            row_counts * rows + pattern.apply(columns),
            column_counts * columns + pattern.adjoint(rows),
        )
        return gradient(*sums, rows, columns)

    counts = jnp.concatenate(
        [row_counts + _DATA_WEIGHT * has_b, space.block_sums(column_counts + _DATA_WEIGHT * has_C)]
    )
    scale = lax.rsqrt(or_one(counts))
    row_sums = logarithms.apply(column_ones)
    # It starts from the caller's columns, with each row scaled to suit them.
    own_rows = -divide(row_sums, row_counts)
    first = gradient(
        0 * row_sums,
        logarithms.adjoint(row_ones) + pattern.adjoint(own_rows),
        log_b + own_rows,
        log_C,
    )
    _, columns = split(steihaug(curvature, first, jnp.inf, _FORCING, _ITERATIONS).x)

    def spread(scales: Array) -> Array:
        """Of b and C, once these columns are scaled and the rows have unit sums."""
        sums = or_one(data.A.absolute().apply(scales))
        parts = _centred(log_b - jnp.log(sums), has_b), _centred(log_C + jnp.log(scales), has_C)
        return dot(parts[0], parts[0]) + dot(parts[1], parts[1])

    low, high = (jnp.where(column_counts > 0, sign * columns, -jnp.inf).max() for sign in (-1, 1))
    scales = jnp.where(space.from_blocks(counts[m:]) > 0, jnp.exp(columns - (high - low) / 2), 1)
    before, after = jax.vmap(spread)(jnp.stack([column_ones, scales]))
    return jnp.where(after + math.log(_LEAST_GAIN) ** 2 < _LEFT_SHARE * before, scales, 1)


def _centred(values: Array, is_used: Array) -> Array:
    return is_used * (values - divide(dot(values, is_used), is_used.sum()))
