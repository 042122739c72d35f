"""Dense linear algebra: full-precision products, and factorisations that cannot hang."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsdp._backend.devices import is_for_cpu
from jaxsdp._backend.internals import lapack_solve
from jaxsdp._backend.tracing import in_turn

T = TypeVar("T")

# Before this version a batched LAPACK call waits for the thread pool it runs on, so two at once can deadlock.
BATCHES_ARE_SAFE = jaxlib.version.__version_info__ >= (0, 12)

_FEW_CONSTANTS = 1024  # So many numbers compile sooner as a constant than as their formula.
_SHORT_AXIS = 160  # entries, from which the library's sum is the faster one


def _in_real_parts(product: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """XLA's complex product takes as long as seven real ones. Gauss's way takes three."""
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return product(a, b)
    real = product(a.real, b.real)
    imaginary = product(a.imag, b.imag)
    return lax.complex(
        real - imaginary, product(a.real + a.imag, b.real + b.imag) - real - imaginary
    )


def _full_precision() -> lax.Precision:
    """Accelerators drop digits of a product unless they are asked not to.

    A CPU keeps them anyway, and if asked takes five times as long over a matrix and a vector.
    """
    return lax.Precision.DEFAULT if is_for_cpu() else lax.Precision.HIGHEST


def matmul(a: Array, b: Array) -> Array:
    return _in_real_parts(partial(jnp.matmul, precision=_full_precision()), a, b)


def portable_matmul(a: Array, b: Array) -> Array:
    """`matmul` for a caller's function, whose one trace serves every device."""
    return _in_real_parts(partial(jnp.matmul, precision=lax.Precision.HIGHEST), a, b)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    return _in_real_parts(partial(jnp.einsum, subscripts, precision=_full_precision()), a, b)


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
    if xp is jnp and math.prod(shape) <= _FEW_CONSTANTS:
        return jnp.asarray(noise(seed, shape, dtype, np))
    places = xp.indices(shape, np.uint32, sparse=True)
    bits = sum(
        place * np.uint32(odd) for place, odd in zip(places, (0x9E3779B1, 0x7FEB352D), strict=False)
    )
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
def singular_rows(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the rows that take matrixᴴ·matrix to a diagonal by congruence."""
    _, values, rows = jnp.linalg.svd(matrix)
    return values, rows


@_one_at_a_time
def cholesky(matrix: Array) -> Array:
    """The upper triangular U with UᴴU = matrix, or NaN."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def _portable_solve(upper: Array, rows: Array, transposes: bool) -> Array:
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    return solve(upper.T, rows.T, transpose_a=transposes).T


_solve_in_place = jax.custom_jvp(lapack_solve, nondiff_argnums=(2,))


@_solve_in_place.defjvp
def _solve_in_place_jvp(transposes: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(partial(_portable_solve, transposes=transposes), primals, tangents)


def _triangular_solve(upper: Array, rows: Array, transposes: bool) -> Array:
    """On a CPU it reads the triangle in place, since a copy takes longer than the solve."""
    if is_for_cpu() and rows.size:
        return _solve_in_place(upper, rows, transposes)
    return _portable_solve(upper, rows, transposes)


@_one_at_a_time
def cholesky_solve(upper: Array, rows: Array) -> Array:
    """Solve UᵀU x = r for each row r."""
    half = _triangular_solve(upper, rows, transposes=False)
    return _triangular_solve(upper, half, transposes=True)


@_one_at_a_time
def half_solve(upper: Array, rows: Array) -> Array:
    """Solve Uᵀx = r for each row r."""
    return _triangular_solve(upper, rows, transposes=False)


@_one_at_a_time
def back_solve(upper: Array, rows: Array) -> Array:
    """Solve Ux = r for each row r."""
    return _triangular_solve(upper, rows, transposes=True)


@_one_at_a_time
def inverse_triangle(upper: Array) -> Array:
    """U⁻¹, for a caller's function, whose one trace serves every device."""
    return _portable_solve(upper, jnp.eye(len(upper), dtype=upper.dtype), transposes=False)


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
