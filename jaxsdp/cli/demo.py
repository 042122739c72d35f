"""The problem of `jaxsdp demo`: the max-cut relaxation of a random graph."""

import numpy as np
import scipy.sparse

from jaxsdp._problem import Problem

_NODES = 60
_DENSITY = 0.2
_ROUNDINGS = 100


def random_graph() -> np.ndarray:
    """Return the adjacency matrix of the demo's graph, which is the same in every call."""
    upper = np.triu(np.random.default_rng(0).random((_NODES, _NODES)) < _DENSITY, 1)
    return (upper | upper.T).astype(int)


def max_cut(graph: np.ndarray) -> Problem:
    """Return the problem of minimising −L•X/4 with diag(X) = 1, for the graph's Laplacian L."""
    n = len(graph)
    nodes = np.arange(n)
    minus_laplacian = graph - np.diag(graph.sum(1))
    diagonal = scipy.sparse.coo_array((np.ones(n), (nodes, nodes * (n + 1))), shape=(n, n * n))
    return Problem(minus_laplacian / 4, diagonal, np.ones(n))


def rounded_cut(graph: np.ndarray, X: np.ndarray) -> int:
    """Return the size of the best cut by some random hyperplanes, after Goemans and Williamson."""
    rng = np.random.default_rng(0)
    samples = rng.multivariate_normal(np.zeros(len(X)), X, _ROUNDINGS, check_valid="ignore")
    return max(int(graph[side][:, ~side].sum()) for side in samples > 0)


def conclusion(X: np.ndarray, bound: float) -> str:
    """Say what the relaxation's solution and its value tell about the demo's graph."""
    graph = random_graph()
    return (
        f"\nNo cut of this graph has more than {bound:.2f} of its {graph.sum() // 2} edges.\n"
        f"Rounding the solution finds a cut with {rounded_cut(graph, X)}."
    )
