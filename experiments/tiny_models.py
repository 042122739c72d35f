"""Small CVXPY models like those that users bring. Each function returns a new model."""

import cvxpy as cp
import numpy as np

from experiments import families


def lyapunov(n: int = 10) -> cp.Problem:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, n)) / n**0.5 - 1.5 * np.eye(n)
    P = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(n), P >> 0])


def nearest_correlation(n: int = 20) -> cp.Problem:
    target = families.random_symmetric(np.random.default_rng(0), n)
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(X - target, "fro")), [cp.diag(X) == 1])


def completion(n: int = 15) -> cp.Problem:
    rng = np.random.default_rng(0)
    target = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
    known = np.nonzero(rng.random((n, n)) < 0.6)
    X = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[known] == target[known]])


def sum_of_squares(half_degree: int = 6) -> cp.Problem:
    """Build the search for the greatest lower bound of a polynomial in one variable."""
    coefficients = np.append(np.random.default_rng(0).standard_normal(2 * half_degree), 2.0)
    Q = cp.Variable((half_degree + 1,) * 2, PSD=True)
    bound = cp.Variable()
    degrees = np.arange(half_degree + 1)
    powers = np.add.outer(degrees, degrees)
    matches = [
        cp.sum(Q[powers == k]) + bound * (k == 0) == value for k, value in enumerate(coefficients)
    ]
    return cp.Problem(cp.Maximize(bound), matches)


def least_squares(n: int = 10, rows: int = 80) -> cp.Problem:
    rng = np.random.default_rng(0)
    X = cp.Variable((n, n), PSD=True)
    misfit = rng.standard_normal((rows, n * n)) @ cp.vec(X, order="F") - rng.standard_normal(rows)
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit)))


def density_matrix(side: int = 3) -> cp.Problem:
    """Build the search for the state of least energy with both marginals given.

    Each partial trace repeats the trace constraint, so the constraints are dependent.
    """
    rng = np.random.default_rng(0)
    root = rng.standard_normal((side**2,) * 2) + 1j * rng.standard_normal((side**2,) * 2)
    state = cp.Variable(root.shape, hermitian=True)
    marginals = [
        cp.partial_trace(state, [side, side], axis) == np.eye(side) / side for axis in (0, 1)
    ]
    energy = cp.real(cp.trace((root + root.conj().T) @ state))
    return cp.Problem(cp.Minimize(energy), [state >> 0, cp.trace(state) == 1, *marginals])


def max_cut(n: int) -> cp.Problem:
    cost = families.max_cut(families.random_graph(n, 0.1))[0]
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), [cp.diag(X) == 1])


SMALL = lyapunov, nearest_correlation, completion, sum_of_squares, least_squares, density_matrix
