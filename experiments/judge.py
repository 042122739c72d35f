"""Judge answers in NumPy, with none of the solver's code.

A problem's data are (C, A, b), where C and A are lists with an item for each block.
"""

from typing import Any

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO


def as_list(blocks: Any) -> list[Any]:
    return list(blocks) if isinstance(blocks, tuple | list) else [blocks]


def _wide(block: Any) -> np.ndarray:
    return np.asarray(block, complex if np.iscomplexobj(block) else float)


def to_numpy(problem: Any) -> tuple[list[np.ndarray], list[Any], np.ndarray]:
    """Return a problem's data in double precision. Each block of A has flattened rows."""

    def rows(A: Any, C: np.ndarray) -> Any:
        if isinstance(A, BCOO):
            places = tuple(np.asarray(A.indices).T)
            return scipy.sparse.csr_array((_wide(A.data), places), shape=A.shape)
        return _wide(A).reshape(len(A), C.size)

    C = [_wide(c.todense() if isinstance(c, BCOO) else c) for c in as_list(problem.C)]
    return C, list(map(rows, as_list(problem.A), C)), np.asarray(problem.b, float)


def _symmetric(block: np.ndarray) -> np.ndarray:
    return (block + block.T.conj()) / 2


def apply(A: list[Any], X: Any) -> np.ndarray:
    """Return A(X)."""
    return sum((a @ _wide(x).conj().ravel()).real for a, x in zip(A, as_list(X), strict=True))


def adjoint(C: list[np.ndarray], A: list[Any], y: Any) -> list[np.ndarray]:
    """Return the blocks of A*(y). C only gives their shapes."""
    return [
        _symmetric((a.T @ np.asarray(y, float)).reshape(c.shape)) for c, a in zip(C, A, strict=True)
    ]


def inner(first: Any, second: Any) -> float:
    pairs = zip(as_list(first), as_list(second), strict=True)
    return sum(float(np.vdot(_wide(u), _wide(v)).real) for u, v in pairs)


def _triples_violation(block: np.ndarray, cone: Any, dual: bool) -> float:
    """Measure how far triples are outside the exponential or power cone, or outside its dual.

    The result is the least margin on a grid that brings every triple inside, if each entry may move
    by that margin.
    """
    a, b, c = block.reshape(-1, 3).T
    # A linear map takes each dual cone to its primal cone.
    if dual and cone == "exp":
        difference = a - b
        b = -a
        a = difference
    elif dual:
        a = a / np.asarray(cone[1])
        b = b / (1 - np.asarray(cone[1]))

    def is_inside(margin: float) -> np.ndarray:
        if cone != "exp":
            alpha = np.asarray(cone[1])
            return (a + margin) ** alpha * (b + margin) ** (1 - alpha) >= np.abs(c) - margin
        holds = (b + margin) * np.log((c + margin) / (b + margin)) >= a - margin
        is_in_closure = (a <= margin) & (np.abs(b) <= margin) & (c >= -margin)
        return (holds & (b + margin > 0)) | is_in_closure

    with np.errstate(all="ignore"):
        for margin in 0, *np.logspace(-17, 9, 105):
            if is_inside(margin).all():
                return margin
    return np.inf


def violation(blocks: Any, cones: Any = None, dual: bool = False) -> float:
    """Measure how far the blocks are outside their cones, or outside the dual cones."""
    worst = 0.0
    for k, block in enumerate(map(_wide, as_list(blocks))):
        cone = cones[k] if cones else "psd"
        if cone == "free":
            worst = max(worst, dual * np.abs(block).max())
        elif cone == "soc":
            worst = max(worst, np.linalg.norm(block[1:]) - block[0])
        elif cone in ("psd", "nonneg"):
            worst = max(worst, -(np.linalg.eigvalsh(block) if block.ndim == 2 else block).min())
        else:
            worst = max(worst, _triples_violation(block, cone, dual))
    return worst


def dimacs(data: Any, X: Any, y: Any, S: Any, cones: Any = None, Q: Any = None) -> np.ndarray:
    """Return the six DIMACS errors of a point."""
    C, A, b = data
    C = [_symmetric(block) for block in C]
    if not all(np.isfinite(part).all() for part in (*as_list(X), y, *as_list(S))):
        return np.full(6, np.inf)
    b_size = 1 + np.abs(b).max(initial=0)
    C_size = 1 + max(np.abs(block).max() for block in C)
    weights = [None] * len(C) if Q is None else as_list(Q)
    QX = [
        0 * c if q is None else _symmetric(_wide(q)) * _wide(x)
        for c, q, x in zip(C, weights, as_list(X), strict=True)
    ]
    dual_residual = [
        a + _wide(s) - c - q for a, s, c, q in zip(adjoint(C, A, y), as_list(S), C, QX, strict=True)
    ]
    primal = inner(C, X) + inner(QX, X) / 2
    dual = inner(b, y) - inner(QX, X) / 2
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
    """Return the largest of a solution's six DIMACS errors."""
    errors = dimacs(to_numpy(problem), solution.X, solution.y, solution.S, problem.cones, problem.Q)
    return float(errors.max())


def certificate_error(problem: Any, solution: Any) -> float:
    """Return the error of y as a proof of infeasibility or of X as a ray, whichever is smaller."""
    C, A, b = to_numpy(problem)
    X = solution.X
    y = np.asarray(solution.y)
    of_y = max(abs(b @ y - 1), violation(adjoint(C, A, -y), problem.cones, dual=True))
    of_X = max(abs(inner(C, X) + 1), np.linalg.norm(apply(A, X)), violation(X, problem.cones))
    return min(of_y, of_X)
