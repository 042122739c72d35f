"""Judge answers in NumPy, with no code of the solver. Data is (C, A, b) with a list of blocks for C and for A."""

from typing import Any

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO


def as_list(blocks: Any) -> list[Any]:
    return list(blocks) if isinstance(blocks, tuple | list) else [blocks]


def to_numpy(problem: Any) -> tuple[list[np.ndarray], list[Any], np.ndarray]:
    """A problem's data in float64, with each block of A as a matrix of flattened rows."""

    def rows(A: Any, C: np.ndarray) -> Any:
        if isinstance(A, BCOO):
            return scipy.sparse.csr_array((np.asarray(A.data, float), tuple(np.asarray(A.indices).T)), shape=A.shape)
        return np.asarray(A, float).reshape(len(A), C.size)

    C = [np.asarray(block, float) for block in as_list(problem.C)]
    return C, list(map(rows, as_list(problem.A), C)), np.asarray(problem.b, float)


def _symmetric(block: np.ndarray) -> np.ndarray:
    return (block + block.T) / 2


def apply(A: list[Any], X: Any) -> np.ndarray:
    return sum(a @ np.asarray(x, float).ravel() for a, x in zip(A, as_list(X), strict=True))


def adjoint(C: list[np.ndarray], A: list[Any], y: Any) -> list[np.ndarray]:
    return [_symmetric((a.T @ np.asarray(y, float)).reshape(c.shape)) for c, a in zip(C, A, strict=True)]


def inner(first: Any, second: Any) -> float:
    pairs = zip(as_list(first), as_list(second), strict=True)
    return sum(float(np.vdot(np.asarray(u, float), np.asarray(v, float))) for u, v in pairs)


def violation(blocks: Any, cones: Any = None, dual: bool = False) -> float:
    """How far the blocks are outside their cones, or outside the dual cones."""
    worst = 0.0
    for k, block in enumerate(np.asarray(block, float) for block in as_list(blocks)):
        if cones and cones[k] == "free":
            worst = max(worst, dual * np.abs(block).max())
        elif cones and cones[k] == "soc":
            worst = max(worst, np.linalg.norm(block[1:]) - block[0])
        else:
            worst = max(worst, -(np.linalg.eigvalsh(block) if block.ndim == 2 else block).min())
    return worst


def dimacs(data: Any, X: Any, y: Any, S: Any, cones: Any = None) -> np.ndarray:
    """The six DIMACS errors."""
    C, A, b = [_symmetric(block) for block in data[0]], *data[1:]
    if not all(np.isfinite(part).all() for part in (*as_list(X), y, *as_list(S))):
        return np.full(6, np.inf)
    b_size, C_size = 1 + np.abs(b).max(initial=0), 1 + max(np.abs(block).max() for block in C)
    dual_residual = [a + np.asarray(s, float) - c for a, s, c in zip(adjoint(C, A, y), as_list(S), C, strict=True)]
    primal, dual = inner(C, X), inner(b, y)
    size = 1 + abs(primal) + abs(dual)
    return np.array(
        [
            np.linalg.norm(apply(A, X) - b) / b_size,
            violation(X, cones) / b_size,
            inner(dual_residual, dual_residual) ** 0.5 / C_size,
            violation(S, cones, dual=True) / C_size,
            abs(primal - dual) / size,
            abs(inner(X, S)) / size,
        ]
    )


def error(problem: Any, solution: Any) -> float:
    return float(dimacs(to_numpy(problem), solution.X, solution.y, solution.S, problem.cones).max())
