"""Functions of real symmetric or Hermitian matrices, whose derivatives hold at repeated eigenvalues.

Each takes the Hermitian part of its argument, and stacks of matrices too. The derivative of an eigendecomposition
divides by differences of eigenvalues. These use divided differences of the function (Daleckii and Krein, 1965).
Third derivatives of `logm` and of the entropies are NaN.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp._backend.linalg import adjoint, cholesky, divide, eigh, epsilon, inverse_triangle
from jaxsdp._backend.linalg import portable_matmul as matmul
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._errors import InputError

__all__ = ["entropy", "log_det", "logm", "relative_entropy", "sqrtm"]

_ROUND_OFFS = (
    10.0  # in ε times the order and the largest eigenvalue: an eigenvalue this small may be zero
)
_CLOSE_POWER = (
    1 / 4
)  # of ε: the relative spread of three eigenvalues at which the series and the quotient err alike


def _hermitian(name: str, matrix: ArrayLike) -> Array:
    M = jnp.asarray(matrix)
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise InputError(f"the argument of {name} must be square, got shape {M.shape}")
    M = M.astype(jnp.result_type(M, float, jnp.float32))
    return (M + adjoint(M)) / 2


def _epsilon(values: Array) -> Array | float:
    """The round-off of the type in which the values are computed.

    In float32 it depends on them, so that it shrinks when `minimize` runs the function in float64.
    """
    if values.dtype == jnp.float64:
        return epsilon(values)
    first = lax.stop_gradient(values.ravel()[0])
    three = jnp.where(jnp.isfinite(first), 0 * first, 0) + 3
    # This is Kahan's way: only the division is rounded. `nextafter` takes many more operations.
    return abs((4 / three - 1) * 3 - 1)


def _spectrum(M: Array, may_be_singular: bool) -> tuple[Array, Array]:
    """The eigenvalues, and the rows of `eigh`. Near zero they are raised to round-off; negative ones are NaN."""
    values, rows = eigh(lax.stop_gradient(M))
    if not may_be_singular:
        return values, rows
    least = _epsilon(values) * values[..., -1:] + jnp.finfo(values.dtype).tiny ** 0.25
    return jnp.where(
        values < -_ROUND_OFFS * M.shape[-1] * least, jnp.nan, jnp.maximum(values, least)
    ), rows


def _into(rows: Array, M: Array) -> Array:
    return matmul(matmul(rows, M), adjoint(rows))


def _out(rows: Array, M: Array) -> Array:
    return _into(adjoint(rows), M)


def _compose(values: Array, rows: Array) -> Array:
    return matmul(adjoint(rows), values[..., None] * rows)


def _inner(A: Array, B: Array) -> Array:
    return (A.conj() * B).real.sum((-2, -1))


def _log_slope(a: Array, b: Array) -> Array:
    low = jnp.minimum(a, b)
    gap = jnp.abs(a - b)
    return jnp.where(gap > 0, jnp.log1p(gap / low) / gap, 1 / low)


def _log_bends(values: Array) -> Array:
    """The second divided differences. Since the values ascend, the widest pair of three is known from their places."""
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
    quotient = (
        jnp.minimum(jnp.minimum(ab, ac), bc) - jnp.maximum(jnp.maximum(ab, ac), bc)
    ) / spread
    series = -(1 + sum((each / mean - 1) ** 2 for each in (a, b, c)) / 4) / (2 * mean**2)
    return jnp.where(spread > _epsilon(values) ** _CLOSE_POWER * mean, quotient, series)


@jax.custom_jvp
def _poison(M: Array) -> Array:
    return jnp.zeros((), M.real.dtype)


_poison.defjvp(lambda primals, tangents: (_poison(*primals), jnp.nan * tangents[0].real.sum()))


@jax.custom_jvp
def _to_first_order(M: Array) -> Array:
    """Zero, with the derivative of M. Its second derivative is NaN, so that a series that ends here hides no error."""
    return jnp.zeros_like(M)


_to_first_order.defjvp(
    lambda primals, tangents: (
        _to_first_order(*primals),
        (1 + _poison(*primals)).astype(tangents[0].dtype) * tangents[0],
    )
)


def _log_change(M: Array, spectrum: tuple[Array, Array], change: Array, is_tangent: bool) -> Array:
    """The derivative of the logarithm along a change, as a function of M to first order."""
    values, rows = spectrum
    change = _into(rows, change)
    moved = _into(rows, _to_first_order(M))
    # A change that is no tangent stays out of this product's derivatives, each of which would take n³ numbers.
    weights = (
        _log_bends(values) * (change if is_tangent else lax.stop_gradient(change))[..., None, :, :]
    )
    second = matmul(moved[..., None, :], weights)[..., 0, :]
    return _out(
        rows,
        _log_slope(values[..., :, None], values[..., None, :]) * change + second + adjoint(second),
    )


@jax.custom_jvp
def _log(M: Array, spectrum: tuple[Array, Array]) -> Array:
    return _compose(jnp.log(spectrum[0]), spectrum[1])


@_log.defjvp
@usual_promotion()
def _log_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _log(*primals), _log_change(primals[0], primals[1], tangents[0], is_tangent=True)


@jax.custom_jvp
def _log_once(M: Array, spectrum: tuple[Array, Array]) -> Array:
    """With a first derivative only, which takes n² numbers. That serves where the logarithm is itself a gradient."""
    return _compose(jnp.log(spectrum[0]), spectrum[1])


@_log_once.defjvp
@usual_promotion()
def _log_once_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    M, (values, rows) = primals
    slopes = _log_slope(values[..., :, None], values[..., None, :]) * (1 + _poison(M))
    return _log_once(*primals), _out(rows, slopes * _into(rows, tangents[0]))


@usual_promotion()
def logm(M: ArrayLike) -> Array:
    """The logarithm of a positive definite matrix."""
    return _log(M := _hermitian("logm", M), _spectrum(M, may_be_singular=False))


@jax.custom_jvp
def _entropy(M: Array, spectrum: tuple[Array, Array]) -> Array:
    return -(spectrum[0] * jnp.log(spectrum[0])).sum(-1)


@_entropy.defjvp
@usual_promotion()
def _entropy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    gradient = -_log_once(*primals) - jnp.eye(primals[0].shape[-1], dtype=primals[0].dtype)
    return _entropy(*primals), _inner(gradient, tangents[0])


@usual_promotion()
def entropy(M: ArrayLike) -> Array:
    """−tr(M log M) of a positive semidefinite matrix, in nats."""
    return _entropy(M := _hermitian("entropy", M), _spectrum(M, may_be_singular=True))


@jax.custom_jvp
def _cross_entropy(rho: Array, sigma: Array, spectrum: tuple[Array, Array]) -> Array:
    return -_inner(rho, _log(sigma, spectrum))


@usual_promotion()
def _cross_entropy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (rho, sigma, spectrum) = primals
    change = 0
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        change -= _inner(_log_once(sigma, spectrum), tangents[0])  # type: ignore[assignment]
    if not isinstance(
        tangents[1], jax.custom_derivatives.SymbolicZero
    ):  # the logarithm's derivative is self-adjoint
        change -= _inner(_log_change(sigma, spectrum, rho, is_tangent=False), tangents[1])  # type: ignore[assignment]
    return _cross_entropy(*primals), jnp.asarray(change, spectrum[0].dtype)


_cross_entropy.defjvp(_cross_entropy_jvp, symbolic_zeros=True)


@usual_promotion()
def relative_entropy(rho: ArrayLike, sigma: ArrayLike) -> Array:
    """tr(ρ log ρ − ρ log σ), in nats. It is infinite unless the range of ρ lies in that of σ.

    Either may be singular, if it is a constant or its range is.
    """
    first, second = (_hermitian("relative_entropy", part) for part in (rho, sigma))
    if first.shape[-1] != second.shape[-1]:
        raise InputError(
            f"the arguments of relative_entropy must have one order, got {first.shape} and {second.shape}"
        )
    values, rows = spectrum = _spectrum(second, may_be_singular=True)
    weights = jnp.diagonal(_into(rows, lax.stop_gradient(first)), axis1=-2, axis2=-1).real
    is_outside = (values <= 2 * _epsilon(values) * values[..., -1:]) & (
        weights > _epsilon(values) ** 0.5 * weights.sum(-1, keepdims=True)
    )
    return (
        _cross_entropy(first, second, spectrum)
        - entropy(first)
        + jnp.where(is_outside.any(-1), jnp.inf, 0)
    )


@jax.custom_jvp
def _root(M: Array, spectrum: tuple[Array, Array]) -> Array:
    return _compose(*spectrum)


@_root.defjvp
@usual_promotion()
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = _root(*primals)
    (values, rows) = primals[1]

    def solve(_: object, right: Array) -> Array:
        return _out(
            rows, divide(1.0, values[..., :, None] + values[..., None, :]) * _into(rows, right)
        )

    def solve_transposed(_: object, right: Array) -> Array:
        return solve(_, right.mT).mT

    return root, lax.custom_linear_solve(
        lambda Z: matmul(root, Z) + matmul(Z, root), tangents[0], solve, solve_transposed
    )


@usual_promotion()
def sqrtm(M: ArrayLike) -> Array:
    """The positive semidefinite square root."""
    values, rows = _spectrum(M := _hermitian("sqrtm", M), may_be_singular=False)
    is_zero = (values < 0) & (
        values >= -_ROUND_OFFS * M.shape[-1] * _epsilon(values) * values[..., -1:]
    )
    return _root(M, (jnp.sqrt(jnp.where(is_zero, 0, values)), rows))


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
    """The logarithm of the determinant of a positive definite matrix, and NaN for any other."""
    return _log_det(M := _hermitian("log_det", M), cholesky(lax.stop_gradient(M)))
