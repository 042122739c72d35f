"""The problem of `jaxsdp demo`: the max-cut relaxation of a random graph."""

import numpy as np
import scipy.sparse

from jaxsdp._problem import Problem

_NODES = 60
_DENSITY = 0.2
_ROUNDINGS = 100


def random_graph() -> np.ndarray:
    upper = np.triu(np.random.default_rng(0).random((_NODES, _NODES)) < _DENSITY, 1)
    return (upper | upper.T).astype(int)


def max_cut(graph: np.ndarray) -> Problem:
    n = len(graph)
    nodes = np.arange(len(graph))
    unit_diagonal = scipy.sparse.coo_array((np.ones(n), (nodes, nodes * (n + 1))), shape=(n, n * n))
    return Problem((graph - np.diag(graph.sum(1))) / 4, unit_diagonal, np.ones(n))


def rounded_cut(graph: np.ndarray, X: np.ndarray) -> int:
    """The best of some random hyperplanes, as Goemans and Williamson round."""
    sides = (
        np.random.default_rng(0).multivariate_normal(
            np.zeros(len(X)), X, _ROUNDINGS, check_valid="ignore"
        )
        > 0
    )
    return max(int(graph[side][:, ~side].sum()) for side in sides)
