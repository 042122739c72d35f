"""Write ½ xᵀPx as a weighted sum of squares of rows.

A diagonal entry is a weight as it stands, or its root scales the row. Any other part of P is factored. If that part is
a parameter it may be singular, where its factor has no derivative. So the factor is held fixed, and the change of P
enters as the change dP·x of the cost, once x is known. The same serves a weight of zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxsdp._backend.linalg import eigh, matmul
from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._errors import InputError
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.matrix import Matrix

_ROUND_OFFS = 10  # times the order, ε and the largest eigenvalue: below that an eigenvalue is zero
_INDEFINITE = (
    1e-5  # of the largest eigenvalue; CVXPY lets smaller negative ones pass as round-off too
)
_ZERO_WEIGHT_POWER = (
    0.75  # of ε; below that, the derivative of a weight's root would cost half the digits
)
_SPARSE_SHARE = 0.1  # a part that is filled less gets a sparse factor


class Squares(NamedTuple):
    rows: Matrix
    weights: Affine
    held: Matrix  # the part of P whose factor is held fixed


def as_squares(P: Matrix, symbols: Symbols, holds_weights: bool) -> Squares:
    """With `holds_weights`, diagonal entries that are parameters are factored too, and all weights are constants."""
    n = P.shape[0]
    P = (P + P.T).scaled_rows(np.full(n, 0.5))
    _, part = connected_components(
        scipy.sparse.coo_array((np.ones(len(P.row)), (P.row, P.column)), P.shape)
    )
    is_alone = np.bincount(part)[part[P.row]] == 1
    varies = ~P.values.is_constant
    plain = P.only(is_alone & ~(varies & holds_weights))
    lone = P.only(is_alone & varies & holds_weights)
    rows = [Matrix.selection(plain.row, n)]
    held = P.only(varies & ~is_alone)
    if len(lone.row):
        roots = symbols.derive(_roots, len(lone.row), lone.values)
        held += Matrix(
            P.shape,
            lone.row,
            lone.column,
            symbols.derive(_change_at_zero, len(lone.row), lone.values),
        )
        rows.append(Matrix.of((len(roots), n), np.arange(len(roots)), lone.row, roots))
    coupled = np.flatnonzero(~is_alone)
    coupled = coupled[np.argsort(part[P.row[coupled]], kind="stable")]
    for entry in filter(len, np.split(coupled, 1 + np.flatnonzero(np.diff(part[P.row[coupled]])))):
        variables, (i, j) = np.unique(
            np.stack([P.row[entry], P.column[entry]]), return_inverse=True
        )
        factor = _factor(len(variables), i, j, P.values[entry], symbols)
        rows.append(
            Matrix((factor.shape[0], n), factor.row, variables[factor.column], factor.values)
        )
    stacked = Matrix.stacked(rows)
    weights = Affine.join([plain.values, Affine.of(np.ones(stacked.shape[0] - len(plain.row)))])
    return Squares(stacked, weights, held)


def _factor(n: int, i: np.ndarray, j: np.ndarray, values: Affine, symbols: Symbols) -> Matrix:
    """F with FᵀF equal to the matrix of these entries."""
    if not values.is_constant.all():
        entries = symbols.derive(
            partial(_fixed_factor, n, is_symmetric=True), n * n, values.summed(i * n + j, n * n)
        )
        return Matrix.of((n, n), *np.divmod(np.arange(n * n), n), entries)
    matrix = scipy.sparse.csc_array((values.constant, (i, j)), (n, n))
    factor = _sparse_factor(matrix) if len(i) < _SPARSE_SHARE * n * n else None
    if factor is None:
        factor = scipy.sparse.coo_array(_fixed_factor(n, matrix.toarray().ravel()).reshape(n, n))
    if np.isnan(factor.data).any():
        raise InputError("the objective's quadratic form is not semidefinite")
    used, row = np.unique(factor.row, return_inverse=True)
    return Matrix.of((len(used), n), row, factor.col, factor.data)


def _sparse_factor(matrix: scipy.sparse.csc_array) -> scipy.sparse.coo_array | None:
    """A tiny shift lets a singular matrix through. Rows of round-off are then dropped, and the rest is checked."""
    n = matrix.shape[0]
    eps = np.finfo(float).eps
    if (matrix.diagonal() <= 0).any():
        return None
    sizes = np.sqrt(matrix.diagonal())
    unit = scipy.sparse.csc_array(matrix / sizes / sizes[:, None])
    try:
        shifted = unit + _ROUND_OFFS * eps * scipy.sparse.eye_array(n, format="csc")
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is zero all the same
        return None
    pivots = lu.U.diagonal()
    noise = _ROUND_OFFS * n * eps
    upper = scipy.sparse.csr_array(lu.U)
    kept = np.flatnonzero((pivots > 0) & (abs(upper).max(1).toarray() ** 2 > noise * pivots))
    factor = (upper[kept] / np.sqrt(pivots[kept, None])).tocsc()[:, lu.perm_c]
    return (
        scipy.sparse.coo_array(factor * sizes)
        if abs(factor.T @ factor - unit).max() <= noise
        else None
    )


def _fixed(values: Numeric) -> Numeric:
    return values if arrays_of(values) is np else lax.stop_gradient(values)


def _is_zero(weights: Numeric) -> Numeric:
    return weights <= np.finfo(weights.dtype).eps ** _ZERO_WEIGHT_POWER


def _roots(weights: Numeric) -> Numeric:
    xp = arrays_of(weights)
    is_zero = _is_zero(weights)
    roots = xp.where(is_zero, xp.sqrt(abs(_fixed(weights))), xp.sqrt(xp.where(is_zero, 1, weights)))
    return xp.where(weights >= 0, roots, np.nan)


def _change_at_zero(weights: Numeric) -> Numeric:
    return 0 * weights if arrays_of(weights) is np else _first_derivative_at_zero(weights)


@jax.custom_jvp
def _first_derivative_at_zero(weights: Array) -> Array:
    """Zeros whose derivative is that of the weights that are zero. Their second derivative is NaN."""
    return jnp.zeros_like(weights)


@jax.custom_jvp
def _zero_mask(weights: Array) -> Array:
    return _is_zero(weights).astype(weights.dtype)  # type: ignore[return-value]


_first_derivative_at_zero.defjvp(
    lambda w, dw: (_first_derivative_at_zero(*w), _zero_mask(*w) * dw[0])
)
_zero_mask.defjvp(
    lambda w, dw: (_zero_mask(*w), jnp.where(_is_zero(*w), np.nan, 0).astype(w[0].dtype) * dw[0])
)


def _fixed_factor(n: int, entries: Numeric, is_symmetric: bool = False) -> Numeric:
    """NaN if the matrix is indefinite. A unit diagonal first, so that small rows are not taken for round-off.

    The symmetric root does not depend on which eigenvectors are found. A call may factor its parameter once in NumPy
    and once in JAX, and both must give the same rows.
    """
    xp = arrays_of(entries)
    matrix = _fixed(entries).reshape(n, n)
    diagonal = xp.diagonal(matrix)
    sizes = xp.sqrt(
        xp.where(diagonal > np.finfo(matrix.dtype).eps ** 2 * diagonal.max(), diagonal, 1)
    )
    values, vectors = (
        np.linalg.eigh(matrix / sizes / sizes[:, None])
        if xp is np
        else eigh(matrix / sizes / sizes[:, None])
    )
    rows = vectors.T if xp is np else vectors
    largest = abs(values).max()
    roots = xp.sqrt(
        xp.where(values > _ROUND_OFFS * n * np.finfo(matrix.dtype).eps * largest, values, 0)
    )
    factor = roots[:, None] * rows
    if is_symmetric:
        factor = rows.T @ factor if xp is np else matmul(rows.T, factor)  # type: ignore[arg-type]
    return xp.where(values[0] >= -_INDEFINITE * largest, factor * sizes, np.nan).ravel()


def cost_change(held: Matrix, symbols: Array, x: Array) -> Numeric:
    """Zeros whose derivative is dP·x."""
    change = held.times(symbols, lax.stop_gradient(x))
    return _only_derivative(change) if (held.row != held.column).any() else change


@jax.custom_jvp
def _only_derivative(values: Array) -> Array:
    return jnp.zeros_like(values)


@jax.custom_jvp
def _refusing_derivatives(values: Array) -> Array:
    return jnp.ones_like(values)


@_only_derivative.defjvp
def _only_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jnp.zeros_like(primals[0]), _refusing_derivatives(primals[0]) * tangents[0]


@_refusing_derivatives.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise InputError(
        "this layer has no second derivatives, since a parameter is the matrix of a quadratic form"
    )
