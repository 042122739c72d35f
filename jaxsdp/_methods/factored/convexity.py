"""Whether a Hessian shows negative curvature along a direction that keeps the equations."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.linalg import cholesky, divide, epsilon, matmul, norm, or_one, symmetric
from jaxsdp._data.structure import Data
from jaxsdp._schur.curvature import Curvature, Hessian

_NOISE_POWER = 0.35  # of ε: the least relative error of a Hessian, whose code may use series
_ASYMMETRIES = 10.0  # its error, in those that its asymmetry shows


def bends_down(curvature: Curvature, hessian: Hessian, data: Data, noise: Array, floor: Array) -> tuple[Array, Array]:
    """By more than its relative `noise`, and more than the `floor` that terms which cancel may leave.

    The second result is the relative error that the Hessian itself shows.
    """
    noise, free = noise + epsilon(noise) ** _NOISE_POWER, data.space.free
    is_concave, asymmetry = jnp.array(False), jnp.zeros_like(noise)
    if len(curvature.variables):
        equations = take(data.A.columns(free), indices(curvature.variables))
        is_concave, asymmetry = _block_bends_down(hessian.block, equations, noise, floor)
    if len(curvature.row):  # a list shows it in its minors of order one and two
        diagonal = curvature.diagonal(hessian, len(data.b)) + floor
        is_concave |= (diagonal < 0).sum() > free.stop - free.start
        if free.stop == free.start:
            minors = take(diagonal, indices(curvature.row)) * take(diagonal, indices(curvature.column))
            is_concave |= ((hessian.listed**2 > (1 + noise) * minors) & (curvature.row != curvature.column)).any()
    return is_concave, asymmetry


def _block_bends_down(block: Array, equations: Array, noise: Array, floor: Array) -> tuple[Array, Array]:
    """By Finsler's lemma it does not if it is semidefinite with a large multiple of EEᵀ added."""
    identity = jnp.eye(len(block), dtype=block.dtype)
    sizes = jnp.abs(block).sum(1) + floor
    scale = lax.rsqrt(or_one(sizes + noise * sizes.mean()))
    scaled, columns = scale[:, None] * (block + floor * identity) * scale, scale[:, None] * equations
    asymmetry = norm(scaled - scaled.T)
    columns *= jnp.sqrt(divide(epsilon(block) ** -0.5, (columns**2).sum(0)))
    matrix = symmetric(scaled) + matmul(columns, columns.T) + (noise + _ASYMMETRIES * asymmetry) * identity
    return ~jnp.isfinite(cholesky(matrix)[-1, -1]) & jnp.isfinite(sizes).all(), asymmetry
