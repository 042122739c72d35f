"""Write a quadratic form ½xᵀPx as the weighted squares ½ Σ wᵢsᵢ² of a program's rows.

P falls into the connected components of its pattern. A lone diagonal entry is a weight as it
stands, on the row s = xᵢ. If the weights must be constants, its root scales that row instead. Any
larger component is factored as FᵀF, and the rows of F become squares of weight 1.

A component that depends on parameters may be singular, and there its factor has no derivative. So
the factor is *held* fixed. The change dP of the held part enters as the change dP·x of the cost,
once x is known, which has the same effect on the optimality conditions. A weight of zero is held in
the same way, since its root has no derivative either. This gives first derivatives only.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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

# An eigenvalue counts as zero below this times the order, ε and the largest eigenvalue.
_ROUND_OFFS = 10
# A negative eigenvalue beyond this share of the largest makes a matrix indefinite. CVXPY too lets
# smaller ones pass as round-off.
_INDEFINITE = 1e-5
# A weight counts as zero below ε to this power, where its root's derivative costs half the digits.
_ZERO_WEIGHT_POWER = 0.75
# A component with less than this share of nonzero entries gets a sparse factor.
_SPARSE_SHARE = 0.1


class Squares(NamedTuple):
    rows: Matrix
    weights: Affine
    held: Matrix  # This is the part of P whose factor is held fixed.


def as_squares(P: Matrix, symbols: Symbols, holds_weights: bool) -> Squares:
    """Return rows and weights with xᵀPx = Σ weights·(rows·x)².

    Args:
        holds_weights: Whether all weights must be constants. Lone diagonal entries that depend on
            parameters then scale their rows by their roots.

    Raises:
        InputError: If a constant component of P is not semidefinite.
    """
    n = P.shape[0]
    P = (P + P.T).scaled_rows(np.full(n, 0.5))
    pattern = scipy.sparse.coo_array((np.ones(len(P.row)), (P.row, P.column)), P.shape)
    _, component_of_variable = connected_components(pattern)
    component = component_of_variable[P.row]
    is_alone = np.bincount(component_of_variable)[component] == 1
    varies = ~P.values.is_constant
    needs_root = is_alone & varies & holds_weights

    weighted = P.only(is_alone & ~needs_root)
    rows = [Matrix.selection(weighted.row, n)]
    held = P.only(varies & ~is_alone)

    rooted = P.only(needs_root)
    count = len(rooted.row)
    if count:
        roots = symbols.derive(_roots, count, rooted.values)
        rows.append(Matrix.of((count, n), np.arange(count), rooted.row, roots))
        changes = symbols.derive(_change_of_zero_weights, count, rooted.values)
        held += Matrix(P.shape, rooted.row, rooted.column, changes)

    for entries in _split_by(component, np.flatnonzero(~is_alone)):
        ends = np.stack([P.row[entries], P.column[entries]])
        variables, (i, j) = np.unique(ends, return_inverse=True)
        F = _factor(len(variables), i, j, P.values[entries], symbols)
        rows.append(Matrix((F.shape[0], n), F.row, variables[F.column], F.values))

    all_rows = Matrix.stacked(rows)
    unit_weights = Affine.of(np.ones(all_rows.shape[0] - len(weighted.row)))
    return Squares(rows=all_rows, weights=Affine.join([weighted.values, unit_weights]), held=held)


def _split_by(component: np.ndarray, entries: np.ndarray) -> list[np.ndarray]:
    """Split the entries into one array for each component that has some."""
    if not len(entries):
        return []
    entries = entries[np.argsort(component[entries], kind="stable")]
    return np.split(entries, 1 + np.flatnonzero(np.diff(component[entries])))


# Factors


def _factor(n: int, i: np.ndarray, j: np.ndarray, values: Affine, symbols: Symbols) -> Matrix:
    """Return F such that FᵀF is the matrix of order n with these values at (i, j)."""
    if not values.is_constant.all():
        flat_matrix = values.summed(i * n + j, n * n)
        flat_F = symbols.derive(partial(_dense_factor, n, is_symmetric=True), n * n, flat_matrix)
        return Matrix.of((n, n), *np.divmod(np.arange(n * n), n), flat_F)

    matrix = scipy.sparse.csc_array((values.constant, (i, j)), (n, n))
    F = _sparse_factor(matrix) if len(i) < _SPARSE_SHARE * n * n else None
    if F is None:
        F = scipy.sparse.coo_array(_dense_factor(n, matrix.toarray().ravel()).reshape(n, n))
    if np.isnan(F.data).any():
        raise InputError("the objective's quadratic form is not semidefinite")
    nonzero_rows, row = np.unique(F.row, return_inverse=True)
    return Matrix.of((len(nonzero_rows), n), row, F.col, F.data)


def _sparse_factor(matrix: scipy.sparse.csc_array) -> scipy.sparse.coo_array | None:
    """Return a sparse Cholesky factor F with FᵀF = matrix, or None if it would not be accurate.

    A tiny shift lets a singular matrix through. The rows that hold only round-off are then dropped,
    and the product of the rest is checked.
    """
    n = matrix.shape[0]
    eps = np.finfo(float).eps
    if (matrix.diagonal() <= 0).any():
        return None
    scales = np.sqrt(matrix.diagonal())
    scaled = scipy.sparse.csc_array(matrix / scales / scales[:, None])
    shifted = scaled + _ROUND_OFFS * eps * scipy.sparse.eye_array(n, format="csc")
    try:
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is zero despite the shift.
        return None

    # With pivots D on the diagonal, LU = UᵀD⁻¹U. So F is U, with each row over its pivot's root.
    pivots = lu.U.diagonal()
    U = scipy.sparse.csr_array(lu.U)
    round_off = _ROUND_OFFS * n * eps
    largest_in_row = abs(U).max(1).toarray()
    kept = np.flatnonzero((pivots > 0) & (largest_in_row**2 > round_off * pivots))
    F = (U[kept] / np.sqrt(pivots[kept, None])).tocsc()[:, lu.perm_c]
    is_accurate = abs(F.T @ F - scaled).max() <= round_off
    return scipy.sparse.coo_array(F * scales) if is_accurate else None


def _dense_factor(n: int, entries: Numeric, is_symmetric: bool = False) -> Numeric:
    """Factor a flattened matrix as FᵀF by its eigenvalues, and return F flattened.

    F has no derivative, and is NaN if the matrix is indefinite. The matrix is scaled to a unit
    diagonal first, so that its small rows are not taken for round-off.

    With `is_symmetric`, F comes from the symmetric root, which does not depend on the choice of
    eigenvectors. A call may factor its parameter once in NumPy and once in JAX, and both must give
    the same rows.
    """
    xp = arrays_of(entries)
    eps = np.finfo(entries.dtype).eps
    matrix = _held_fixed(entries).reshape(n, n)
    diagonal = xp.diagonal(matrix)
    scales = xp.sqrt(xp.where(diagonal > eps**2 * diagonal.max(), diagonal, 1))
    scaled = matrix / scales / scales[:, None]
    eigenvectors: Any
    multiply: Callable
    if xp is np:
        eigenvalues, as_columns = np.linalg.eigh(scaled)
        eigenvectors = as_columns.T
        multiply = np.matmul
    else:
        eigenvalues, eigenvectors = eigh(scaled)
        multiply = matmul

    largest = abs(eigenvalues).max()
    roots = xp.sqrt(xp.where(eigenvalues > _ROUND_OFFS * n * eps * largest, eigenvalues, 0))
    F = roots[:, None] * eigenvectors
    if is_symmetric:
        F = multiply(eigenvectors.T, F)
    is_semidefinite = eigenvalues[0] >= -_INDEFINITE * largest
    return xp.where(is_semidefinite, F * scales, np.nan).ravel()


def _held_fixed(values: Numeric) -> Numeric:
    return values if arrays_of(values) is np else lax.stop_gradient(values)


# Weights that may be zero


def _is_zero(weights: Numeric) -> Numeric:
    return weights <= np.finfo(weights.dtype).eps ** _ZERO_WEIGHT_POWER


def _roots(weights: Numeric) -> Numeric:
    """Return the weights' roots, with NaN for a negative weight and no derivative at zero."""
    xp = arrays_of(weights)
    is_zero = _is_zero(weights)
    held_roots = xp.sqrt(abs(_held_fixed(weights)))
    roots = xp.where(is_zero, held_roots, xp.sqrt(xp.where(is_zero, 1, weights)))
    return xp.where(weights >= 0, roots, np.nan)


def _change_of_zero_weights(weights: Numeric) -> Numeric:
    """Return zeros that carry the derivative which `_roots` leaves out."""
    return 0 * weights if arrays_of(weights) is np else _first_derivative_at_zero(weights)


@jax.custom_jvp
def _first_derivative_at_zero(weights: Array) -> Array:
    """Return zeros that have the weights' derivative where a weight is zero, and none elsewhere."""
    return jnp.zeros_like(weights)


@_first_derivative_at_zero.defjvp
def _first_derivative_at_zero_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights,) = primals
    (change,) = tangents
    return _first_derivative_at_zero(weights), _zero_mask(weights) * change


@jax.custom_jvp
def _zero_mask(weights: Array) -> Array:
    """Return 1 where a weight is zero, with a derivative of NaN that spoils second derivatives."""
    return jnp.asarray(_is_zero(weights)).astype(weights.dtype)


@_zero_mask.defjvp
def _zero_mask_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights,) = primals
    (change,) = tangents
    mask = _zero_mask(weights)
    slopes = jnp.where(_is_zero(weights), np.nan, 0).astype(weights.dtype)
    return mask, slopes * change


# The change of the cost


def cost_change(held: Matrix, symbols: Numeric, x: Numeric) -> Numeric:
    """Return zeros whose derivative is dP·x, for the held part of P."""
    product = held.times(symbols, lax.stop_gradient(x))
    # If only zero weights are held, `held` is itself zeros that carry a derivative.
    holds_a_factor = (held.row != held.column).any()
    return _only_first_derivative(product) if holds_a_factor else product


@jax.custom_jvp
def _only_first_derivative(values: Numeric) -> Array:
    """Return zeros that have the values' first derivative, and refuse a second."""
    return jnp.zeros_like(values)


@_only_first_derivative.defjvp
def _only_first_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (values,) = primals
    (change,) = tangents
    return jnp.zeros_like(values), _ones_that_refuse_derivatives(values) * change


@jax.custom_jvp
def _ones_that_refuse_derivatives(values: Array) -> Array:
    return jnp.ones_like(values)


@_ones_that_refuse_derivatives.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise InputError(
        "this layer has no second derivatives, since a parameter is the matrix of a quadratic form"
    )
