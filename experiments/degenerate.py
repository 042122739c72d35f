"""Problems whose multipliers are not unique, each with an answer that needs no SDP solver."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation


class Case(NamedTuple):
    """The problem of minimising C•X subject to A(X) = b, with its true solution.

    `move` is a direction in which to change C, and `truth` gives X for the costs near C on that
    line.
    """

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    truth: Callable[[np.ndarray], np.ndarray]
    move: np.ndarray


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.mT) / 2


def rotation_constraints() -> tuple[np.ndarray, np.ndarray]:
    """Return A and b of the redundant constraints that make R a rotation.

    X stands for xxᵀ, where x holds the rows of R and then a 1. The constraints say that RRᵀ = RᵀR =
    I, and that each row is the cross product of the other two.
    """
    entry = np.eye(10)[:9].reshape(3, 3, 10)
    one = np.eye(10)[9]
    pairs = list(zip(*np.triu_indices(3), strict=True))
    cycles = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    rows = [
        R[i].T @ R[j] - (i == j) * np.outer(one, one)
        for R in (entry, entry.swapaxes(0, 1))
        for i, j in pairs
    ]
    rows += [
        np.outer(entry[i, a], entry[j, b])
        - np.outer(entry[i, b], entry[j, a])
        - np.outer(entry[k, c], one)
        for i, j, k in cycles
        for a, b, c in cycles
    ]
    return _symmetric(np.array([*rows, np.outer(one, one)])), np.eye(22)[-1]


def alignment_cost(M, xp=np):
    """Return the C for which C•X = −M•R."""
    column = xp.append(-M.ravel(), 0)[:, None] * xp.eye(10, dtype=M.dtype)[9:]
    return (column + column.T) / 2


def nearest_rotation(M, xp=np):
    left, _, right = xp.linalg.svd(M)
    return left @ xp.diag(xp.array([1, 1, xp.linalg.det(left @ right)])) @ right


def wahba(seed: int) -> Case:
    """Pose the search for the rotation that best aligns two sets of points."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((10, 3))
    images = Rotation.random(random_state=rng).apply(points) + 0.1 * rng.standard_normal((10, 3))

    def truth(C: np.ndarray) -> np.ndarray:
        x = np.append(nearest_rotation(-2 * C[:9, 9].reshape(3, 3)), 1)
        return np.outer(x, x)

    A, b = rotation_constraints()
    move = alignment_cost(rng.standard_normal((3, 3)))
    return Case(C=alignment_cost(images.T @ points), A=A, b=b, truth=truth, move=move)


def polynomial(seed: int) -> Case:
    """Pose the search for the minimiser of a polynomial of degree six, by its moment matrix."""
    rng = np.random.default_rng(seed)
    degree = np.add.outer(np.arange(4), np.arange(4))
    unit = np.eye(16).reshape(4, 4, 4, 4)
    equal_moments = [unit[0, 2] - unit[1, 1], unit[0, 3] - unit[1, 2], unit[1, 3] - unit[2, 2]]
    A = _symmetric(np.array([unit[0, 0], *equal_moments]))

    def truth(C: np.ndarray) -> np.ndarray:
        p = np.polynomial.Polynomial(np.bincount(degree.ravel(), C.ravel()))
        stationary = [root.real for root in p.deriv().roots() if abs(root.imag) < 1e-9]
        return min(stationary, key=p) ** degree

    C, move = _symmetric(rng.standard_normal((2, 4, 4)) / 2)
    C[3, 3] = 1
    return Case(C, A, np.eye(4)[0], truth, move)


def centered_direction(seed: int) -> Case:
    """Pose the search for the lowest eigenvector that sums to zero. No feasible X is definite."""
    basis = scipy.linalg.null_space(np.ones((1, 6)))
    C, move = _symmetric(np.random.default_rng(seed).standard_normal((2, 6, 6)))
    A = np.array([np.eye(6), *_symmetric(np.eye(6)[:, :, None] * np.ones(6))])

    def truth(C: np.ndarray) -> np.ndarray:
        x = basis @ np.linalg.eigh(basis.T @ C @ basis)[1][:, 0]
        return np.outer(x, x)

    return Case(C, A, np.eye(7)[0], truth, move)


FAMILIES = wahba, polynomial, centered_direction


def slope(case: Case, step: float = 1e-4) -> np.ndarray:
    """Differentiate the true X along the case's move, by central differences of fourth order."""
    at = {k: case.truth(case.C + k * step * case.move) for k in (-2, -1, 1, 2)}
    return (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)


def unstable_system(n: int, seed: int, margin: float, is_discrete: bool) -> cp.Problem:
    """Build Lyapunov's inequality for a system with one unstable pole.

    It is infeasible, with a certificate of rank one.
    """
    poles = [1.2, *np.linspace(-0.5, 0.6, n - 1)] if is_discrete else [0.3, *-np.arange(2.0, n + 1)]
    basis = np.random.default_rng(seed).standard_normal((n, n))
    P = cp.Variable((n, n), symmetric=True)
    A = basis * poles @ np.linalg.inv(basis)
    gap = margin * np.eye(n)
    change = A.T @ P @ A - P if is_discrete else A.T @ P + P @ A
    return cp.Problem(cp.Minimize(cp.trace(P) if is_discrete else 0), [P >> gap, change << -gap])
