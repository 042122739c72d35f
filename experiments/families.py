"""Seeded families of problems. Each returns the (C, A, b) that `jaxsdp.Problem` takes."""

from typing import Any

import numpy as np
import scipy.sparse

Triple = tuple[np.ndarray, Any, np.ndarray]


def random_symmetric(rng: np.random.Generator, *shape: int) -> np.ndarray:
    matrices = rng.standard_normal((*shape, shape[-1]))
    return (matrices + matrices.mT) / 2


def dense(n: int, m: int, seed: int = 0) -> Triple:
    """Draw a well-scaled dense problem that is strictly feasible, as its dual is."""
    rng = np.random.default_rng(seed)
    A = random_symmetric(rng, m, n)
    X, S = (np.eye(n) + root @ root.T / n for root in rng.standard_normal((2, n, n)))
    return S + np.tensordot(rng.standard_normal(m), A, 1), A, np.tensordot(A, X, 2)


def _symmetric_rows(
    m: int, n: int, row: np.ndarray, i: np.ndarray, j: np.ndarray, values: np.ndarray
) -> Any:
    """Build a sparse A, in which each value stands at (i, j) and (j, i) of its row's matrix."""
    places = np.concatenate([i * n + j, j * n + i])
    return scipy.sparse.csr_array((np.tile(values, 2), (np.tile(row, 2), places)), shape=(m, n * n))


def _has_repeats(rows: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(rows), axis=1) == 0).any(1)


def table1(n: int, m: int, seed: int = 0, p: int = 3) -> Triple:
    """Draw a problem like those of the paper's Table 1.

    This is our reading of the family of Malick, Povh, Rendl and Wiegele. Each A_i has integers up
    to 100 off the diagonal of a random p × p submatrix. Both sides are strictly feasible.
    """
    rng = np.random.default_rng(seed)
    support = rng.integers(n, size=(m, p))
    while _has_repeats(support).any():
        repeated = _has_repeats(support)
        support[repeated] = rng.integers(n, size=(repeated.sum(), p))
    i, j = (support[:, side].ravel() for side in np.triu_indices(p, 1))
    values = rng.integers(1, 101, len(i)) * rng.choice([-1.0, 1.0], len(i))
    A = _symmetric_rows(m, n, np.arange(len(i)) // (len(i) // m), i, j, values)
    X, S = (
        np.diag(rng.uniform(1, 11, n)) + root @ root.T / n
        for root in rng.standard_normal((2, n, (n + 3) // 4))
    )
    return S + (rng.standard_normal(m) @ A).reshape(n, n), A, A @ X.ravel()


def random_graph(n: int, density: float, seed: int = 0) -> np.ndarray:
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    return (upper | upper.T).astype(float)


def max_cut(graph: np.ndarray) -> Triple:
    """Pose the max-cut relaxation. Its optimal value is minus the bound on the cut."""
    n = len(graph)
    nodes = np.arange(n)
    unit_diagonal = _symmetric_rows(n, n, nodes, nodes, nodes, np.full(n, 0.5))
    return (graph - np.diag(graph.sum(1))) / 4, unit_diagonal, np.ones(n)


def lovasz_theta(graph: np.ndarray) -> Triple:
    """Pose the problem whose optimal value is minus the graph's Lovász number."""
    n = len(graph)
    i, j = np.nonzero(np.triu(graph))
    edges = _symmetric_rows(len(i), n, np.arange(len(i)), i, j, np.ones(len(i)))
    A = scipy.sparse.vstack([scipy.sparse.eye_array(n).reshape(1, -1), edges], "csr")
    return -np.ones((n, n)), A, np.eye(1, len(i) + 1)[0]
