"""Judge answers in NumPy, with no code of the solver. Data is (C, A, b) with a list of blocks for C and for A."""

from typing import Any

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO


def as_list(blocks: Any) -> list[Any]:
    return list(blocks) if isinstance(blocks, tuple | list) else [blocks]


def _wide(block: Any) -> np.ndarray:
    return np.asarray(block, complex if np.iscomplexobj(block) else float)


def to_numpy(problem: Any) -> tuple[list[np.ndarray], list[Any], np.ndarray]:
    """A problem's data in double precision, with each block of A as a matrix of flattened rows."""

    def rows(A: Any, C: np.ndarray) -> Any:
        if isinstance(A, BCOO):
            return scipy.sparse.csr_array(
                (_wide(A.data), tuple(np.asarray(A.indices).T)), shape=A.shape
            )
        return _wide(A).reshape(len(A), C.size)

    C = [_wide(c.todense() if isinstance(c, BCOO) else c) for c in as_list(problem.C)]
    return C, list(map(rows, as_list(problem.A), C)), np.asarray(problem.b, float)


def _symmetric(block: np.ndarray) -> np.ndarray:
    return (block + block.T.conj()) / 2


def apply(A: list[Any], X: Any) -> np.ndarray:
    return sum((a @ _wide(x).conj().ravel()).real for a, x in zip(A, as_list(X), strict=True))


def adjoint(C: list[np.ndarray], A: list[Any], y: Any) -> list[np.ndarray]:
    return [
        _symmetric((a.T @ np.asarray(y, float)).reshape(c.shape)) for c, a in zip(C, A, strict=True)
    ]


def inner(first: Any, second: Any) -> float:
    pairs = zip(as_list(first), as_list(second), strict=True)
    return sum(float(np.vdot(_wide(u), _wide(v)).real) for u, v in pairs)


def _triples_violation(block: np.ndarray, cone: Any, dual: bool) -> float:
    """The least of some margins that, added to the entries that help, bring every triple inside."""
    a, b, c = block.reshape(-1, 3).T
    if cone == "exp":
        a, b = (a - b, -a) if dual else (a, b)
    else:
        alpha = np.asarray(cone[1])
        a, b = (a / alpha, b / (1 - alpha)) if dual else (a, b)
    with np.errstate(all="ignore"):
        for margin in 0, *np.logspace(-17, 9, 105):
            if cone == "exp":
                is_inside = (b + margin) * np.log((c + margin) / (b + margin)) >= a - margin
                is_inside = (is_inside & (b + margin > 0)) | (
                    (a <= margin) & (np.abs(b) <= margin) & (c >= -margin)
                )
            else:
                is_inside = (a + margin) ** alpha * (b + margin) ** (1 - alpha) >= np.abs(
                    c
                ) - margin
            if is_inside.all():
                return margin
    return np.inf


def violation(blocks: Any, cones: Any = None, dual: bool = False) -> float:
    """How far the blocks are outside their cones, or outside the dual cones."""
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
    """The six DIMACS errors."""
    C, A, b = [_symmetric(block) for block in data[0]], *data[1:]
    if not all(np.isfinite(part).all() for part in (*as_list(X), y, *as_list(S))):
        return np.full(6, np.inf)
    b_size = 1 + np.abs(b).max(initial=0)
    C_size = 1 + max(np.abs(block).max() for block in C)
    weights = [None] * len(C) if Q is None else as_list(Q)
    bent = [
        0 * c if q is None else _symmetric(_wide(q)) * _wide(x)
        for c, q, x in zip(C, weights, as_list(X), strict=True)
    ]
    dual_residual = [
        a + _wide(s) - c - q
        for a, s, c, q in zip(adjoint(C, A, y), as_list(S), C, bent, strict=True)
    ]
    primal = inner(C, X) + inner(bent, X) / 2
    dual = inner(b, y) - inner(bent, X) / 2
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
    return float(
        dimacs(
            to_numpy(problem), solution.X, solution.y, solution.S, problem.cones, problem.Q
        ).max()
    )


def certificate_error(problem: Any, solution: Any) -> float:
    """Of y as a proof that no X exists, or of X as a ray, whichever is less."""
    (C, A, b) = to_numpy(problem)
    X = solution.X
    y = np.asarray(solution.y)
    of_y = max(abs(b @ y - 1), violation(adjoint(C, A, -y), problem.cones, dual=True))
    return min(
        of_y, max(abs(inner(C, X) + 1), np.linalg.norm(apply(A, X)), violation(X, problem.cones))
    )
