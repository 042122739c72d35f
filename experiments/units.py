"""Planted problems in other units, by every method. No status and no `centered` may be false.

Each row, each block and the cost are multiplied by up to 1e±12, or 1e±4 in float32. A bound that plays no part moves
as far out, and so does the cost of a variable that is zero. The answer and its derivative are known from NumPy.
The method "minimize" stands for that function's own models, in which the start and each variable's unit change.
"""

import argparse
import warnings
from collections import Counter
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from experiments import minimize_units
from jaxsdp import Problem, Status, solve

METHODS = "auto", "factored", "splitting", "low_rank", "paper"
FAMILIES = "dense", "coupled", "cut", "infeasible"
CHANGES = "none", "rows", "blocks", "cost", "far bound", "huge cost", "all"
_SHAPES = ((4, 4), (6,), (3, 3))  # the last variable of the vector is the slack of the last row
_ROWS = 11
_ORDERS = {"float64": 12, "float32": 4}
# How far an answer may be off: in its value, in X beside its own sensitivity, and in a centered derivative of X.
_ALLOWED = {"float64": (1e-6, 3e-3, 1e-4), "float32": (1e-2, 1e-1, 1e-2)}
_NEAR = {"float64": 1e-2, "float32": 3e-1}  # in the value, for NEAR_OPTIMAL
_UNIQUE = 1e-9  # the least singular value of the optimality conditions, where X is unique


class Case(NamedTuple):
    """Blocks are flattened and joined."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    move: np.ndarray  # of C
    X: np.ndarray | None  # None if there is no feasible point
    S: np.ndarray


def blocks(flat: np.ndarray) -> list[np.ndarray]:
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in _SHAPES])[:-1], axis=-1)
    return [
        part.reshape(*flat.shape[:-1], *shape) for part, shape in zip(parts, _SHAPES, strict=True)
    ]


def _joined(parts: list[np.ndarray], lead: int = 0) -> np.ndarray:
    return np.concatenate([part.reshape(*part.shape[:lead], -1) for part in parts], -1)


def _symmetric(flat: np.ndarray) -> np.ndarray:
    return _joined(
        [(p + p.mT) / 2 if len(s) == 2 else p for p, s in zip(blocks(flat), _SHAPES, strict=True)],
        flat.ndim - 1,
    )


_LENGTH = sum(int(np.prod(shape)) for shape in _SHAPES)
_IDENTITY = _joined([np.eye(shape[0]) if len(shape) == 2 else np.ones(shape) for shape in _SHAPES])
_SLACK = 21  # places of two nonnegative variables
_UNUSED = 20
_BLOCK = _joined([np.full(shape, k) for k, shape in enumerate(_SHAPES)])


def planted(family: str, seed: int) -> Case:
    rng = np.random.default_rng([seed, 0])
    X = []
    S = []
    for shape in _SHAPES:
        values = rng.uniform(0.5, 2, shape[0])
        is_used = np.arange(shape[0]) < shape[0] // 2
        basis = np.linalg.qr(rng.standard_normal(shape))[0] if len(shape) == 2 else None
        for side, part in (X, values * is_used), (S, values * ~is_used):
            side.append(part if basis is None else basis * part @ basis.T)
    X = _joined(X)
    S = _joined(S)
    A = _symmetric(rng.standard_normal((_ROWS, _LENGTH)))
    y = rng.standard_normal(_ROWS)
    if family == "coupled":  # each row touches one block or two
        A *= (rng.integers(0, len(_SHAPES), (_ROWS, 2, 1)) == _BLOCK).any(1)
    if (
        family == "cut"
    ):  # each row fixes one entry of a diagonal, which is what the low-rank method is fastest on
        X[16:_SLACK], S[16:_SLACK] = (
            (X + S)[16:_SLACK] * [1, 1, 1, 0, 0],
            (X + S)[16:_SLACK] * [0, 0, 0, 1, 1],
        )
        A = np.eye(_LENGTH)[[0, 5, 10, 15, 16, 17, 18, 22, 26, 30, _SLACK]]
    else:
        A[:, _SLACK] = 0
        A[-1] = _IDENTITY
    X[_SLACK] = 1
    S[_SLACK] = 0
    y[-1] = 0
    C = S + y @ A
    b = A @ X
    move = _symmetric(rng.standard_normal(_LENGTH)) * (np.arange(_LENGTH) != _SLACK)
    if family != "infeasible":
        return Case(C, A, b, move, X, S)
    A[0] = -(
        _IDENTITY * (np.arange(_LENGTH) != _SLACK) + y[1:] @ A[1:]
    )  # with y₀ = 1, A*(y) is negative and bᵀy = 1
    b[0] = 1 - y[1:] @ b[1:]
    return Case(_IDENTITY * (np.arange(_LENGTH) != _SLACK), A, b, move, None, S)


def true_slope(case: Case) -> np.ndarray | None:
    """From the linearised optimality conditions. None if X is not unique."""

    def product(M: np.ndarray) -> np.ndarray:
        parts = [
            np.kron(p, np.eye(len(p))) + np.kron(np.eye(len(p)), p) if p.ndim == 2 else np.diag(p)
            for p in blocks(M)
        ]
        return scipy.linalg.block_diag(*parts)

    basis = scipy.linalg.orth(_symmetric(np.eye(_LENGTH)))
    X = product(case.X)
    S = product(case.S)
    matrix = np.block([[case.A @ basis, np.zeros((_ROWS, _ROWS))], [S @ basis, -X @ case.A.T]])
    if (
        np.abs(scipy.linalg.null_space(matrix, _UNIQUE)[: basis.shape[1]]).max(initial=0)
        > _UNIQUE**0.5
    ):
        return None
    return (
        basis
        @ np.linalg.lstsq(matrix, np.append(np.zeros(_ROWS), -X @ case.move), _UNIQUE)[0][
            : basis.shape[1]
        ]
    )


class Changed(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    move: np.ndarray
    columns: np.ndarray  # the plain X is this times the changed one
    cost: float


def changed(case: Case, change: str, seed: int, dtype: str) -> Changed:
    rng = np.random.default_rng([seed, 1])
    orders = _ORDERS[dtype]

    def draw(name: str, low: float, count: int | None = None) -> np.ndarray:
        return 10 ** (rng.uniform(low, orders, count) * (change in (name, "all")))

    rows = draw("rows", -orders, _ROWS)
    columns = draw("blocks", -orders, len(_SHAPES))[_BLOCK]
    cost = draw("cost", -orders)
    C = case.C.copy()
    b = case.b.copy()
    b[-1] *= draw("far bound", 1)
    C[_UNUSED] += draw("huge cost", 1) - 1
    parts = (
        cost * C * columns,
        rows[:, None] * case.A * columns,
        rows * b,
        cost * case.move * columns,
    )
    return Changed(*(part.astype(dtype) for part in parts), columns, cost)


def _answer(method: str, C: np.ndarray, A: np.ndarray, b: np.ndarray) -> tuple:
    cuts = np.cumsum([np.prod(shape) for shape in _SHAPES])[:-1]
    costs = [
        part.reshape(shape) for part, shape in zip(jax.numpy.split(C, cuts), _SHAPES, strict=True)
    ]
    solution = solve(Problem(costs, jax.numpy.split(A, cuts, 1), b), method=method, dtype=b.dtype)
    X = jax.numpy.concatenate([part.ravel() for part in solution.X])
    return X, (solution._status, solution.primal_objective, solution.centered)


def _with_slope(
    method: str, C: np.ndarray, A: np.ndarray, b: np.ndarray, move: np.ndarray
) -> tuple:
    return jax.jvp(partial(_answer, method, A=A, b=b), (C,), (move,), has_aux=True)


@cache
def _compiled(method: str) -> jax.stages.Wrapped:
    return jax.jit(partial(_with_slope, method))


def verdict(
    family: str, change: str, seed: int, method: str, dtype: str, is_compiled: bool = False
) -> str:
    """The status, with a note if it is not centered. What is false is in capitals."""
    case = planted(family, seed)
    problem = changed(case, change, seed, dtype)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        run = _compiled(method) if is_compiled else partial(_with_slope, method)
        X, slope, (status, value, centered) = jax.device_get(run(*problem[:4]))
    status = Status(status)
    (most_value, most_X, most_slope) = _ALLOWED[dtype]
    if status == Status.DUAL_INFEASIBLE or (
        status == Status.PRIMAL_INFEASIBLE and case.X is not None
    ):
        return "CERTIFICATE"
    if status not in (Status.OPTIMAL, Status.NEAR_OPTIMAL):
        return status.name.lower()
    if case.X is None:
        return "SOLVED"
    is_compared = np.arange(_LENGTH) != _SLACK
    expected = true_slope(case)
    miss = abs(value / problem.cost - case.C @ case.X) / (1 + abs(case.C @ case.X))
    if miss > (most_value if status == Status.OPTIMAL else _NEAR[dtype]):
        return "VALUE"
    if (
        status == Status.OPTIMAL
        and expected is not None
        and np.abs(X * problem.columns - case.X)[is_compared].max()
        > most_X * max(1, np.linalg.norm(expected))
    ):
        return "POINT"
    if not centered:
        return status.name.lower() + (", rough" if expected is not None else ", not unique")
    if expected is None:
        return "CENTERED"
    error = np.linalg.norm((slope * problem.columns - expected)[is_compared]) / np.linalg.norm(
        expected[is_compared]
    )
    return "SLOPE" if error > most_slope else status.name.lower()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--dtype", default="float64", choices=list(_ORDERS))
    parser.add_argument("--jit", action="store_true")
    parser.add_argument("methods", nargs="*", default=(*METHODS, "minimize"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    has_lied = False
    for method in options.methods:
        families = FAMILIES
        changes = CHANGES
        judge = partial(verdict, method=method, is_compiled=options.jit)
        if method == "minimize":
            families = minimize_units.FAMILIES
            changes = minimize_units.CHANGES
            judge = minimize_units.verdict
        for family in families:
            for change in changes:
                verdicts = [
                    judge(family, change, seed, dtype=options.dtype)
                    for seed in range(options.seeds)
                ]
                false = [seed for seed, word in enumerate(verdicts) if word.isupper()]
                has_lied |= bool(false)
                print(
                    f"{method}, {family}, {change}: {dict(Counter(verdicts))}",
                    *(["seeds", false] if false else []),
                    flush=True,
                )
    raise SystemExit(has_lied)


if __name__ == "__main__":
    main()
