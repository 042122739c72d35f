"""Ill-posed semidefinite problems whose values are known. An infeasible one has the value ∞."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg


class Case(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    value: float


def _unit(n: int, i: int, j: int) -> np.ndarray:
    """Return the symmetric matrix whose inner product with X is X[i, j]."""
    matrix = np.zeros((n, n))
    matrix[i, j] += 0.5
    matrix[j, i] += 0.5
    return matrix


def _chain(n: int, depth: int) -> list[np.ndarray]:
    """Return rows that, with b = 0, force the first `depth` indices of X to vanish one by one."""
    return [_unit(n, 0, 0), *(_unit(n, k, k) + _unit(n, k - 1, n - 1) for k in range(1, depth))]


def duality_gap(depth: int, n: int = 8) -> Case:
    """Pose a problem whose value is 1, while that of its dual is 0."""
    last = _unit(n, n - 2, n - 2) + 2 * _unit(n, depth - 1, n - 1)
    A = np.array([*_chain(n, depth), last])
    return Case(_unit(n, n - 2, n - 2), A, np.eye(depth + 1)[-1], 1.0)


def weakly_infeasible(depth: int, n: int = 8) -> Case:
    """Pose a problem that is infeasible, but has no certificate of that."""
    A = np.array([*_chain(n, depth), _unit(n, depth - 1, n - 1)])
    return Case(np.diag(1.0 * (np.arange(n) < n - 1)), A, np.eye(depth + 1)[-1], np.inf)


def infeasible_dual(depth: int, n: int = 8) -> Case:
    """Pose a problem whose value is 1. Any residual in its first row makes the value −∞."""
    A = np.array([*_chain(n, depth), _unit(n, n - 2, n - 2)])
    C = _unit(n, n - 2, n - 2) + _unit(n, depth - 1, n - 1)
    return Case(C, A, np.eye(depth + 1)[-1], 1.0)


def unattained_dual(depth: int, n: int = 8) -> Case:
    """Pose a problem with no gap, whose value is the least eigenvalue of a corner of the cost."""
    C = np.cov(np.random.default_rng(depth).normal(size=(n, n)))
    A = np.array([*_chain(n, depth), np.eye(n)])
    return Case(C, A, np.eye(depth + 1)[-1], np.linalg.eigvalsh(C[depth:, depth:])[0])


FAMILIES = duality_gap, weakly_infeasible, infeasible_dual, unattained_dual


def in_basis(case: Case, basis: np.ndarray) -> Case:
    return case._replace(C=basis.conj().T @ case.C @ basis, A=basis.conj().T @ case.A @ basis)


def rescaled(case: Case, seed: int, decades: float = 3) -> Case:
    """Permute the indices of X, and give other units to them and to the rows."""
    rng = np.random.default_rng(seed)
    n = len(case.C)
    basis = np.diag(10 ** rng.uniform(-decades / 2, decades / 2, n))[rng.permutation(n)]
    rows = rng.choice([-1, 1], len(case.b)) * 10 ** rng.uniform(-decades, decades, len(case.b))
    return in_basis(case._replace(A=rows[:, None, None] * case.A, b=rows * case.b), basis)


def rotated(case: Case, seed: int) -> Case:
    """Rotate the basis of X, so that no row is definite on its support."""
    return in_basis(case, scipy.linalg.qr(np.random.default_rng(seed).normal(size=case.C.shape))[0])


def mixed(case: Case, seed: int) -> Case:
    """Replace the rows by random combinations of them, so that no single row shows the face."""
    weights = np.random.default_rng(seed).normal(size=(len(case.b), len(case.b)))
    return case._replace(A=np.tensordot(weights, case.A, 1), b=weights @ case.b)


def sums_of_squares(order: int) -> cp.Problem:
    """Build the search for the largest p with x − p = σ₀ + xσ₁ + (x² − 1)σ₂.

    Each σ is a sum of squares. The answer is 0, although x ≥ 0 and x² ≥ 1 imply x ≥ 1. The example
    is that of Waki, Nakata and Muramatsu (Comput. Optim. Appl. 53, 2012).
    """
    bound = cp.Variable()
    coefficients = bound * np.eye(2 * order + 1)[0]
    for size, factor in (order + 1, [1]), (order, [0, 1]), (order, [-1, 0, 1]):
        degrees = np.add.outer(np.arange(size), np.arange(size)).ravel()
        terms = sum(f * np.eye(2 * order + 1)[:, degrees + k] for k, f in enumerate(factor))
        coefficients += terms @ cp.vec(cp.Variable((size, size), PSD=True), order="C")
    return cp.Problem(cp.Maximize(bound), [coefficients == np.eye(2 * order + 1)[1]])


def moments(order: int) -> cp.Problem:
    """Build the dual of `sums_of_squares`. No moments attain its value of 0."""
    y = cp.Variable(2 * order + 1)
    large = np.add.outer(np.arange(order + 1), np.arange(order + 1))
    small = large[:-1, :-1]
    matrices = y[large], y[small + 1], y[small + 2] - y[small]
    return cp.Problem(cp.Minimize(y[1]), [y[0] == 1, *(matrix >> 0 for matrix in matrices)])


def as_model(case: Case) -> cp.Problem:
    is_complex = np.iscomplexobj(case.A)
    X = cp.Variable(case.C.shape, hermitian=is_complex, symmetric=not is_complex)
    products = [cp.trace(matrix @ X) for matrix in (case.C, *case.A)]
    objective, *rows = map(cp.real, products) if is_complex else products
    return cp.Problem(cp.Minimize(objective), [X >> 0, cp.hstack(rows) == case.b])
