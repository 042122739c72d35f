"""Dense linear algebra, with products in full precision and factorisations that cannot hang.

The factorisations and solves take single matrices or stacks of them. A Cholesky factor is the upper
triangle U, and right-hand sides are rows. LAPACK stores by columns, so it reads these as a lower
triangle and as columns, and nothing has to be copied.
"""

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

# Before this version a batched LAPACK call waits for the pool of threads that it runs on, so two
# such calls at once can deadlock.
BATCHES_ARE_SAFE = jaxlib.version.__version_info__ >= (0, 12)

# Up to so many numbers compile sooner as a constant than as their formula.
_FEW_CONSTANTS = 1024
# Over a longer axis than this, the sum of XLA's library is faster than a fused one.
_SHORT_AXIS = 160

# The odd multipliers of the hash in `noise`: one for each axis, and one for each round of mixing.
_AXIS_MULTIPLIERS = 0x9E3779B1, 0x7FEB352D
_MIXING_MULTIPLIERS = 0x85EBCA6B, 0xC2B2AE35, 0x846CA68B


# Products.


def matmul(a: Array, b: Array) -> Array:
    """Multiply in full precision, on the device that is being traced for."""
    return _in_real_parts(partial(jnp.matmul, precision=_full_precision()), a, b)


def portable_matmul(a: Array, b: Array) -> Array:
    """Multiply in full precision on any device. A caller's function has one trace for them all."""
    return _in_real_parts(partial(jnp.matmul, precision=lax.Precision.HIGHEST), a, b)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    """Contract two arrays in full precision."""
    return _in_real_parts(partial(jnp.einsum, subscripts, precision=_full_precision()), a, b)


def dot(a: Array, b: Array) -> Array:
    """Return the sum of the products of all entries. Nothing is conjugated."""
    return matmul(a.ravel(), b.ravel())


def norm(a: Array) -> Array:
    """Return the Euclidean norm of all entries of a real array."""
    return jnp.sqrt(dot(a, a))


def _full_precision() -> lax.Precision:
    """Return the precision to ask for, so that a product keeps all its digits.

    An accelerator drops digits unless it is asked not to. A CPU keeps them anyway, and if it is
    asked, it takes five times as long to multiply a matrix by a vector.
    """
    return lax.Precision.DEFAULT if is_for_cpu() else lax.Precision.HIGHEST


def _in_real_parts(product: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Form a complex product from three real ones, as Gauss did. XLA's takes as long as seven."""
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return product(a, b)
    of_reals = product(a.real, b.real)
    of_imaginaries = product(a.imag, b.imag)
    real = of_reals - of_imaginaries
    of_sums = product(a.real + a.imag, b.real + b.imag)
    return lax.complex(real, of_sums - of_reals - of_imaginaries)


# Small helpers.


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def short_sum(x: Array, axis: int) -> Array:
    """Sum over an axis in a way that XLA fuses with its neighbours.

    XLA hands a plain sum to a library, which takes twenty times as long over a short axis. This sum
    has derivatives but no transpose, so a rule for a derivative must not apply it to a tangent.
    """
    if x.shape[axis] > _SHORT_AXIS:
        return x.sum(axis)
    # Written as a subtraction, the reduction is not recognised as a plain sum.
    return lax.reduce(x, np.zeros((), x.dtype), lambda total, term: total - -term, (axis % x.ndim,))


@short_sum.defjvp
def _short_sum_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,) = primals
    (tangent,) = tangents
    return short_sum(x, axis), tangent.sum(axis)


def adjoint(matrix: Array) -> Array:
    return matrix.mT.conj()


def symmetric(matrix: Array) -> Array:
    """Return the symmetric part of a matrix."""
    return (matrix + matrix.mT) / 2


def diagonal_of(matrix: Array) -> Array:
    """Return the diagonal in two operations, where `jnp.diagonal` takes twenty."""
    *stack, order, _ = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*stack, order * order), 0, None, order + 1, axis=-1)


def divide(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Return the quotient where the denominator is positive, and `otherwise` elsewhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def or_one(x: Array) -> Array:
    """Replace the entries that are not positive by 1."""
    return jnp.where(x > 0, x, 1)


def noise(seed: int, shape: tuple[int, ...], dtype: DTypeLike, xp: ModuleType = jnp) -> Array:
    """Return a vector or matrix of uniform pseudo-random numbers, with mean 0 and variance 1.

    Each is a hash of its position, since JAX's generators take seconds to compile. `xp` is `numpy`
    or `jax.numpy`.
    """
    if xp is jnp and math.prod(shape) <= _FEW_CONSTANTS:
        return jnp.asarray(noise(seed, shape, dtype, np))
    positions = xp.indices(shape, np.uint32, sparse=True)
    terms = zip(positions, _AXIS_MULTIPLIERS, strict=False)
    bits = sum(position * np.uint32(multiplier) for position, multiplier in terms)
    bits += np.uint32(seed + 1)
    for multiplier in _MIXING_MULTIPLIERS:
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return (bits.astype(dtype) / 2.0**31 - 1) * 3**0.5


def epsilon(like: Array) -> float:
    """Return the machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def in_precision(tree: T, dtype: DTypeLike) -> T:
    """Convert a pytree's real arrays to this dtype, and its complex ones to the matching dtype."""
    by_kind = {"f": dtype, "c": np.promote_types(dtype, np.complex64)}
    return jax.tree.map(lambda leaf: leaf.astype(by_kind.get(leaf.dtype.kind, leaf.dtype)), tree)


# Factorisations.


def _on_stacks(routine: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a function of matrices to stacks of them.

    Where a batch could make LAPACK hang, a CPU takes the matrices one after another.
    """
    serial = in_turn(routine)

    @jax.jit
    def run(*matrices: Array) -> Any:
        if matrices[0].ndim == 2:
            if BATCHES_ARE_SAFE:
                return routine(*matrices)
            return lax.platform_dependent(*matrices, cpu=serial, default=routine)
        if len(matrices[0]) == 1:
            results = run(*(stack[0] for stack in matrices))
            return jax.tree.map(lambda result: result[None], results)
        return jax.vmap(run)(*matrices)

    return run


@_on_stacks
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return a Hermitian matrix's eigenvalues, and a unitary V that makes V·matrix·Vᴴ diagonal."""
    vectors, values = lax.linalg.eigh(matrix.T, symmetrize_input=False)
    return values, vectors.T


@_on_stacks
def singular_rows(matrix: Array) -> tuple[Array, Array]:
    """Return the singular values, and the unitary V that makes V·matrixᴴ·matrix·Vᴴ diagonal."""
    _, values, rows = jnp.linalg.svd(matrix)
    return values, rows


@_on_stacks
def cholesky(matrix: Array) -> Array:
    """Return the upper triangular U with UᴴU = matrix, or NaN if the matrix is not definite."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


@_on_stacks
def upper_factor(matrix: Array) -> Array:
    """Return what `cholesky` does, but with meaningless entries below the diagonal.

    That spares a mask as large as the matrix.
    """
    return lax.linalg.cholesky_p.bind(matrix.T).T


@_on_stacks
def qr_triangle(rows: Array) -> Array:
    """Return the upper triangular U with UᵀU = rows·rowsᵀ, by QR."""
    return jnp.linalg.qr(rows.T, mode="r")


@_on_stacks
def inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


# Triangular solves.


def _portable_solve(upper: Array, rows: Array, transposes: bool) -> Array:
    """Solve Uᵀx = r for each row r, or Ux = r if it `transposes`, on any device."""
    columns = lax.linalg.triangular_solve(
        upper.T, rows.T, left_side=True, lower=True, transpose_a=transposes
    )
    return columns.T


_solve_in_place = jax.custom_jvp(lapack_solve, nondiff_argnums=(2,))


@_solve_in_place.defjvp
def _solve_in_place_jvp(transposes: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(partial(_portable_solve, transposes=transposes), primals, tangents)


def _triangular_solve(upper: Array, rows: Array, transposes: bool) -> Array:
    """Solve as `_portable_solve` does. A CPU reads U in place, since a copy outlasts the solve."""
    if is_for_cpu() and rows.size:
        return _solve_in_place(upper, rows, transposes)
    return _portable_solve(upper, rows, transposes)


@_on_stacks
def half_solve(upper: Array, rows: Array) -> Array:
    """Solve Uᵀx = r for each row r."""
    return _triangular_solve(upper, rows, transposes=False)


@_on_stacks
def back_solve(upper: Array, rows: Array) -> Array:
    """Solve Ux = r for each row r."""
    return _triangular_solve(upper, rows, transposes=True)


@_on_stacks
def cholesky_solve(upper: Array, rows: Array) -> Array:
    """Solve UᵀU x = r for each row r."""
    half = _triangular_solve(upper, rows, transposes=False)
    return _triangular_solve(upper, half, transposes=True)


@_on_stacks
def inverse_triangle(upper: Array) -> Array:
    """Return U⁻¹ in a way that works on any device, as a caller's function needs."""
    return _portable_solve(upper, jnp.eye(len(upper), dtype=upper.dtype), transposes=False)
