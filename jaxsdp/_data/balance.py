"""Find a first scale for each block that does not depend on the caller's units.

Ruiz passes cannot see an entry that another dwarfs, so they leave a block 1e12 times too small if
its rows allow that. Least squares on logarithms sees every entry (Curtis and Reid, J. Inst. Math.
Appl. 10, 1972). With a logarithmic scale rᵢ for each row and cⱼ for each block, it minimises

    Σ (log|Aᵢⱼ| + rᵢ + cⱼ)²  +  w Σ (log|bᵢ| + rᵢ − mean)²  +  w Σ (log|Cⱼ| + cⱼ − mean)²

over the nonzero entries. The small weight w lets b and C relate blocks that share no row.

But a tiny entry may also be round-off, and the caller's units do say how large a solution is. So
the result is used only if it makes the entries of b and C much more alike.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import divide, dot, or_one
from jaxsdp._data.structure import Data

# The weight w.
_DATA_WEIGHT = 0.03
# What is left after this many iterations of CG varies slowly along chains of blocks.
_CG_LIMIT = 30
# CG's tolerance is small enough for the terms of b and C to count.
_CG_FORCING = 1e-5
# The scales may leave at most this share of the squared spread of log|b| and log|C|.
_LEFT_SHARE = 0.5
# They must also lower it by as much as one entry adds to it when that entry is off by this factor.
_LEAST_GAIN = 1e3


def block_scales(data: Data) -> Array:
    """Return the scale for each entry of X. Each variable of a separable cone counts as a block."""
    space = data.space
    m = len(data.b)
    dtype = data.b.dtype
    pattern = data.A.with_values((data.A.values != 0).astype(dtype))
    log_A = data.A.with_values(_log_size(data.A.values))
    has_b = (data.b != 0).astype(dtype)
    has_C = (data.C != 0).astype(dtype)
    log_b = _log_size(data.b)
    log_C = _log_size(data.C)
    row_ones = jnp.ones_like(data.b)
    column_ones = jnp.ones_like(data.C)
    row_counts = pattern.apply(column_ones)
    column_counts = pattern.adjoint(row_ones)

    # CG works on z = (r, c) / scale, for which the Hessian has about a unit diagonal.
    row_diagonal = row_counts + _DATA_WEIGHT * has_b
    block_diagonal = space.block_sums(column_counts + _DATA_WEIGHT * has_C)
    diagonal = jnp.concatenate([row_diagonal, block_diagonal])
    scale = lax.rsqrt(or_one(diagonal))

    def rows_and_columns(z: Array) -> tuple[Array, Array]:
        return (scale * z)[:m], space.from_blocks((scale * z)[m:])

    def gradient(row_sums: Array, column_sums: Array, in_b: Array, in_C: Array) -> Array:
        """Return the gradient in z, given the logarithms of b and C and the sums of those of A."""
        rows = row_sums + _DATA_WEIGHT * _centred(in_b, has_b)
        columns = column_sums + _DATA_WEIGHT * _centred(in_C, has_C)
        return scale * jnp.concatenate([rows, space.block_sums(columns)])

    def hessian_product(z: Array) -> Array:
        rows, columns = rows_and_columns(z)
        row_sums = row_counts * rows + pattern.apply(columns)
        column_sums = column_counts * columns + pattern.adjoint(rows)
        return gradient(row_sums, column_sums, rows, columns)

    # Start from the caller's columns, with the rows that are best for them.
    row_sums = log_A.apply(column_ones)
    first_rows = -divide(row_sums, row_counts)
    column_sums = log_A.adjoint(row_ones) + pattern.adjoint(first_rows)
    first_gradient = gradient(0 * row_sums, column_sums, log_b + first_rows, log_C)
    z = steihaug(hessian_product, first_gradient, jnp.inf, _CG_FORCING, _CG_LIMIT).x
    _, columns = rows_and_columns(z)

    # Only the ratios of the scales matter, so put the middle of their range at 1.
    minus_lowest, highest = (
        jnp.where(column_counts > 0, sign * columns, -jnp.inf).max() for sign in (-1, 1)
    )
    is_used = space.from_blocks(diagonal[m:]) > 0
    scales = jnp.where(is_used, jnp.exp(columns - (highest - minus_lowest) / 2), 1)

    def squared_spread(scales: Array) -> Array:
        """Measure b and C, once the columns have these scales and the rows of |A| sum to 1."""
        sums = or_one(data.A.absolute().apply(scales))
        in_b = _centred(log_b - jnp.log(sums), has_b)
        in_C = _centred(log_C + jnp.log(scales), has_C)
        return dot(in_b, in_b) + dot(in_C, in_C)

    before, after = jax.vmap(squared_spread)(jnp.stack([column_ones, scales]))
    helps = after + math.log(_LEAST_GAIN) ** 2 < _LEFT_SHARE * before
    return jnp.where(helps, scales, 1)


def _log_size(values: Array) -> Array:
    """Return log|values|, and zero for a zero."""
    return jnp.log(or_one(jnp.abs(values)))


def _centred(values: Array, is_used: Array) -> Array:
    """Subtract their mean from the used values, and set the others to zero."""
    return is_used * (values - divide(dot(values, is_used), is_used.sum()))
