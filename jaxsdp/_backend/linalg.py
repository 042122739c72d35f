"""Dense linear algebra: full-precision products, and factorisations that cannot hang."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxlib.version import __version_info__ as jaxlib_version

from jaxsdp._backend.tracing import in_turn

T = TypeVar("T")

# Accelerators lower the precision of products unless asked not to.
_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
_einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)

# Before this version a batched LAPACK call waits for the thread pool it runs on, so two at once can deadlock.
BATCHES_ARE_SAFE = jaxlib_version >= (0, 12)

_SHORT_AXIS = 160  # entries, from which the library's sum is the faster one


def _in_real_parts(product: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """XLA's complex product takes as long as seven real ones. Gauss's way takes three."""
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return product(a, b)
    real, imaginary = product(a.real, b.real), product(a.imag, b.imag)
    return lax.complex(real - imaginary, product(a.real + a.imag, b.real + b.imag) - real - imaginary)


def matmul(a: Array, b: Array) -> Array:
    return _in_real_parts(_matmul, a, b)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    return _in_real_parts(partial(_einsum, subscripts), a, b)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def short_sum(x: Array, axis: int) -> Array:
    """A sum that XLA fuses. It hands a plain one to a library, which takes twenty times as long over a short axis.

    It has derivatives, but no transpose, so a rule for a derivative must not apply it to a tangent.
    """
    if x.shape[axis] > _SHORT_AXIS:
        return x.sum(axis)
    return lax.reduce(x, np.zeros((), x.dtype), lambda total, term: total - -term, (axis % x.ndim,))


short_sum.defjvp(lambda axis, primals, tangents: (short_sum(*primals, axis), tangents[0].sum(axis)))


def adjoint(matrix: Array) -> Array:
    return matrix.mT.conj()


def diagonal_of(matrix: Array) -> Array:
    """In two operations, where `jnp.diagonal` takes twenty."""
    *lead, order, _ = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*lead, order * order), 0, None, order + 1, axis=-1)


def dot(a: Array, b: Array) -> Array:
    return matmul(a.ravel(), b.ravel())


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def divide(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient where the denominator is positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def noise(seed: int, shape: tuple[int, ...], dtype: DTypeLike, xp: ModuleType = jnp) -> Array:
    """Uniform numbers of variance 1, by a hash of their places. JAX's generators take seconds to compile."""
    places = xp.indices(shape, np.uint32, sparse=True)
    bits = sum(place * np.uint32(odd) for place, odd in zip(places, (0x9E3779B1, 0x7FEB352D), strict=False))
    bits += np.uint32(seed + 1)
    for odd in 0x85EBCA6B, 0xC2B2AE35, 0x846CA68B:
        bits = (bits ^ (bits >> 15)) * np.uint32(odd)
    return (bits.astype(dtype) / 2.0**31 - 1) * 3**0.5


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def in_precision(tree: T, dtype: DTypeLike) -> T:
    types = {"f": dtype, "c": np.promote_types(dtype, np.complex64)}
    return jax.tree.map(lambda a: a.astype(types.get(a.dtype.kind, a.dtype)), tree)


def _one_at_a_time(routine: Callable[..., Any]) -> Callable[..., Any]:
    """Run a routine on stacks of matrices, and on the CPU hand LAPACK no batch where that can hang."""
    serial = in_turn(routine)

    @jax.jit
    def run(*matrices: Array) -> Any:
        if matrices[0].ndim == 2 and BATCHES_ARE_SAFE:
            return routine(*matrices)
        if matrices[0].ndim == 2:
            return lax.platform_dependent(*matrices, cpu=serial, default=routine)
        if len(matrices[0]) == 1:
            return jax.tree.map(lambda result: result[None], run(*(stack[0] for stack in matrices)))
        return jax.vmap(run)(*matrices)

    return run


# LAPACK stores by columns. The transposes below are free, and they spare a copy on the way in and out.


@_one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a Hermitian matrix, and the rows that take it to a diagonal by congruence."""
    vectors, values = lax.linalg.eigh(matrix.T, symmetrize_input=False)
    return values, vectors.T


@_one_at_a_time
def cholesky(matrix: Array) -> Array:
    """The upper triangular U with UᴴU = matrix, or NaN."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


@_one_at_a_time
def cholesky_solve(upper: Array, rows: Array) -> Array:
    """Solve UᵀU x = r for each row r."""
    solve = partial(lax.linalg.triangular_solve, upper.T, left_side=True, lower=True)
    return solve(solve(rows.T), transpose_a=True).T


@_one_at_a_time
def half_solve(upper: Array, rows: Array) -> Array:
    """Solve Uᵀx = r for each row r."""
    return lax.linalg.triangular_solve(upper.T, rows.T, left_side=True, lower=True).T


@_one_at_a_time
def back_solve(upper: Array, rows: Array) -> Array:
    """Solve Ux = r for each row r."""
    return lax.linalg.triangular_solve(upper.T, rows.T, left_side=True, lower=True, transpose_a=True).T


@_one_at_a_time
def inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@_one_at_a_time
def qr_triangle(rows: Array) -> Array:
    """The upper triangular U with UᵀU = rows·rowsᵀ, by QR."""
    return jnp.linalg.qr(rows.T, mode="r")


@_one_at_a_time
def upper_factor(matrix: Array) -> Array:
    """As `cholesky`, but what lies below the diagonal means nothing. That spares a mask as large as the matrix."""
    return lax.linalg.cholesky_p.bind(matrix.T).T
