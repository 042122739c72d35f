"""Functions of symmetric or Hermitian matrices, whose derivatives hold at repeated eigenvalues.

Each takes the Hermitian part of its argument, which may be a stack of matrices. The derivative of
an eigendecomposition divides by differences of eigenvalues. These functions use divided differences
of the scalar function instead (Daleckii and Krein, 1965). Third derivatives of `logm` and of the
entropies are NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp._backend.linalg import adjoint, cholesky, divide, eigh, epsilon, inverse_triangle
from jaxsdp._backend.linalg import portable_matmul as matmul
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._errors import InputError

__all__ = ["entropy", "log_det", "logm", "relative_entropy", "sqrtm"]

# An eigenvalue may be zero if it is below so many ε, times the order and the largest eigenvalue.
_ROUND_OFFS = 10.0
# If three eigenvalues differ relatively by this power of ε, a series for their divided difference
# is as accurate as the quotient.
_CLOSE_POWER = 1 / 4


class _Spectrum(NamedTuple):
    """Ascending eigenvalues, and the rows that take the matrix to their diagonal."""

    values: Array
    rows: Array


def _hermitian(name: str, matrix: ArrayLike) -> Array:
    M = jnp.asarray(matrix)
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise InputError(f"the argument of {name} must be square, got shape {M.shape}")
    M = M.astype(jnp.result_type(M, float, jnp.float32))
    return (M + adjoint(M)) / 2


def _epsilon(values: Array) -> Array | float:
    """Return the round-off of the type in which the values are computed.

    In float32 it depends on them, so that it shrinks when `minimize` runs the function in float64.
    """
    if values.dtype == jnp.float64:
        return epsilon(values)
    first = lax.stop_gradient(values.ravel()[0])
    three = jnp.where(jnp.isfinite(first), 0 * first, 0) + 3
    # This is Kahan's way: only the division is rounded. `nextafter` takes many more operations.
    return abs((4 / three - 1) * 3 - 1)


def _spectrum(M: Array, may_be_singular: bool) -> _Spectrum:
    """Decompose M, without derivatives.

    With `may_be_singular`, eigenvalues near zero are raised to round-off and negative ones are NaN.
    """
    values, rows = eigh(lax.stop_gradient(M))
    if not may_be_singular:
        return _Spectrum(values, rows)
    least = _epsilon(values) * values[..., -1:] + jnp.finfo(values.dtype).tiny ** 0.25
    is_negative = values < -_ROUND_OFFS * M.shape[-1] * least
    return _Spectrum(jnp.where(is_negative, jnp.nan, jnp.maximum(values, least)), rows)


def _into(rows: Array, M: Array) -> Array:
    """Express M in the basis of eigenvectors."""
    return matmul(matmul(rows, M), adjoint(rows))


def _out(rows: Array, M: Array) -> Array:
    """Undo `_into`."""
    return _into(adjoint(rows), M)


def _compose(values: Array, rows: Array) -> Array:
    """Return the matrix with these eigenvalues and eigenvectors."""
    return matmul(adjoint(rows), values[..., None] * rows)


def _inner(A: Array, B: Array) -> Array:
    return (A.conj() * B).real.sum((-2, -1))


def _log_slope(a: Array, b: Array) -> Array:
    """Return the first divided difference of the logarithm."""
    low = jnp.minimum(a, b)
    gap = jnp.abs(a - b)
    return jnp.where(gap > 0, jnp.log1p(gap / low) / gap, 1 / low)


def _log_bends(values: Array) -> Array:
    """Return the second divided differences of the logarithm, for all triples of eigenvalues."""
    a = values[..., :, None, None]
    b = values[..., None, :, None]
    c = values[..., None, None, :]
    slopes = _log_slope(values[..., :, None], values[..., None, :])
    ab = slopes[..., :, :, None]
    ac = slopes[..., :, None, :]
    bc = slopes[..., None, :, :]
    spread = jnp.maximum(jnp.maximum(a, b), c) - jnp.minimum(jnp.minimum(a, b), c)
    mean = (a + b + c) / 3
    # The slope falls in both arguments, so the two that matter are the least and the largest.
    least = jnp.minimum(jnp.minimum(ab, ac), bc)
    largest = jnp.maximum(jnp.maximum(ab, ac), bc)
    quotient = (least - largest) / spread
    series = -(1 + sum((each / mean - 1) ** 2 for each in (a, b, c)) / 4) / (2 * mean**2)
    return jnp.where(spread > _epsilon(values) ** _CLOSE_POWER * mean, quotient, series)


@jax.custom_jvp
def _poison(M: Array) -> Array:
    """Return a zero whose derivative is NaN."""
    return jnp.zeros((), M.real.dtype)


@_poison.defjvp
def _poison_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _poison(*primals), jnp.nan * tangents[0].real.sum()


@jax.custom_jvp
def _to_first_order(M: Array) -> Array:
    """Return zero with the derivative of M.

    The second derivative is NaN, so that a series which ends with this term hides no error.
    """
    return jnp.zeros_like(M)


@_to_first_order.defjvp
def _to_first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (change,) = tangents
    return _to_first_order(*primals), (1 + _poison(*primals)).astype(change.dtype) * change


def _log_change(M: Array, spectrum: _Spectrum, change: Array, is_tangent: bool) -> Array:
    """Return the logarithm's derivative along a change, as a function of M to first order."""
    values, rows = spectrum
    change = _into(rows, change)
    moved = _into(rows, _to_first_order(M))
    # A change that is no tangent stays out of this product's derivatives, since each of those
    # would take n³ numbers.
    bends = _log_bends(values)
    weights = bends * (change if is_tangent else lax.stop_gradient(change))[..., None, :, :]
    second = matmul(moved[..., None, :], weights)[..., 0, :]
    first = _log_slope(values[..., :, None], values[..., None, :]) * change
    return _out(rows, first + second + adjoint(second))


@jax.custom_jvp
def _log(M: Array, spectrum: _Spectrum) -> Array:
    return _compose(jnp.log(spectrum.values), spectrum.rows)


@_log.defjvp
@usual_promotion()
def _log_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _log(*primals), _log_change(primals[0], primals[1], tangents[0], is_tangent=True)


@jax.custom_jvp
def _log_once(M: Array, spectrum: _Spectrum) -> Array:
    """Return the logarithm with a first derivative only, which takes n² numbers.

    That is enough where the logarithm is itself a gradient.
    """
    return _compose(jnp.log(spectrum.values), spectrum.rows)


@_log_once.defjvp
@usual_promotion()
def _log_once_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    M, (values, rows) = primals
    slopes = _log_slope(values[..., :, None], values[..., None, :]) * (1 + _poison(M))
    return _log_once(*primals), _out(rows, slopes * _into(rows, tangents[0]))


@usual_promotion()
def logm(M: ArrayLike) -> Array:
    """Return the logarithm of a positive definite matrix."""
    matrix = _hermitian("logm", M)
    return _log(matrix, _spectrum(matrix, may_be_singular=False))


@jax.custom_jvp
def _entropy(M: Array, spectrum: _Spectrum) -> Array:
    return -(spectrum.values * jnp.log(spectrum.values)).sum(-1)


@_entropy.defjvp
@usual_promotion()
def _entropy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    gradient = -_log_once(*primals) - jnp.eye(primals[0].shape[-1], dtype=primals[0].dtype)
    return _entropy(*primals), _inner(gradient, tangents[0])


@usual_promotion()
def entropy(M: ArrayLike) -> Array:
    """Return −tr(M log M) of a positive semidefinite matrix, in nats."""
    matrix = _hermitian("entropy", M)
    return _entropy(matrix, _spectrum(matrix, may_be_singular=True))


@jax.custom_jvp
def _cross_entropy(rho: Array, sigma: Array, spectrum: _Spectrum) -> Array:
    return -_inner(rho, _log(sigma, spectrum))


@usual_promotion()
def _cross_entropy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    rho, sigma, spectrum = primals
    d_rho, d_sigma, _ = tangents
    change: Array | int = 0
    if not isinstance(d_rho, jax.custom_derivatives.SymbolicZero):
        change -= _inner(_log_once(sigma, spectrum), d_rho)
    if not isinstance(d_sigma, jax.custom_derivatives.SymbolicZero):
        # The logarithm's derivative is self-adjoint.
        change -= _inner(_log_change(sigma, spectrum, rho, is_tangent=False), d_sigma)
    return _cross_entropy(*primals), jnp.asarray(change, spectrum.values.dtype)


_cross_entropy.defjvp(_cross_entropy_jvp, symbolic_zeros=True)


@usual_promotion()
def relative_entropy(rho: ArrayLike, sigma: ArrayLike) -> Array:
    """Return tr(ρ log ρ − ρ log σ), in nats.

    It is infinite unless the range of ρ lies in that of σ. Either matrix may be singular, if it is
    a constant or its range is.
    """
    first, second = (_hermitian("relative_entropy", part) for part in (rho, sigma))
    if first.shape[-1] != second.shape[-1]:
        raise InputError(
            "the arguments of relative_entropy must have one order, "
            f"got {first.shape} and {second.shape}"
        )
    spectrum = _spectrum(second, may_be_singular=True)
    values, rows = spectrum
    weights = jnp.diagonal(_into(rows, lax.stop_gradient(first)), axis1=-2, axis2=-1).real
    is_null = values <= 2 * _epsilon(values) * values[..., -1:]
    has_weight = weights > _epsilon(values) ** 0.5 * weights.sum(-1, keepdims=True)
    finite_part = _cross_entropy(first, second, spectrum) - entropy(first)
    return finite_part + jnp.where((is_null & has_weight).any(-1), jnp.inf, 0)


@jax.custom_jvp
def _root(M: Array, spectrum: _Spectrum) -> Array:
    return _compose(*spectrum)


@_root.defjvp
@usual_promotion()
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The root R changes by the Z that solves RZ + ZR = dM."""
    root = _root(*primals)
    values, rows = primals[1]

    def product(Z: Array) -> Array:
        return matmul(root, Z) + matmul(Z, root)

    def solve(_: object, right: Array) -> Array:
        factors = divide(1.0, values[..., :, None] + values[..., None, :])
        return _out(rows, factors * _into(rows, right))

    def solve_transposed(_: object, right: Array) -> Array:
        return solve(_, right.mT).mT

    return root, lax.custom_linear_solve(product, tangents[0], solve, solve_transposed)


@usual_promotion()
def sqrtm(M: ArrayLike) -> Array:
    """Return the positive semidefinite square root."""
    matrix = _hermitian("sqrtm", M)
    values, rows = _spectrum(matrix, may_be_singular=False)
    round_off = _ROUND_OFFS * matrix.shape[-1] * _epsilon(values) * values[..., -1:]
    is_zero = (values < 0) & (values >= -round_off)
    return _root(matrix, _Spectrum(jnp.sqrt(jnp.where(is_zero, 0, values)), rows))


@jax.custom_jvp
def _inverse(M: Array, upper: Array) -> Array:
    half = inverse_triangle(upper)
    return matmul(half, adjoint(half))


@_inverse.defjvp
@usual_promotion()
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -_into(inverse, tangents[0])


@jax.custom_jvp
def _log_det(M: Array, upper: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(upper, axis1=-2, axis2=-1).real).sum(-1)


@_log_det.defjvp
@usual_promotion()
def _log_det_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _log_det(*primals), _inner(_inverse(*primals), tangents[0])


@usual_promotion()
def log_det(M: ArrayLike) -> Array:
    """Return the logarithm of a positive definite matrix's determinant, or NaN for any other."""
    matrix = _hermitian("log_det", M)
    return _log_det(matrix, cholesky(lax.stop_gradient(matrix)))
