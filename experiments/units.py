"""Solve problems with known answers in other units, and check each status and `centered`.

Each row, each block and the cost are multiplied by up to 1e±12, or 1e±4 in float32. An inactive
bound moves as far out, and so does the cost of a variable that is zero. The true answer and its
derivative come from NumPy.

The method "minimize" stands for that function's own models, in which the start and each variable's
unit change.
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
_SHAPES = ((4, 4), (6,), (3, 3))
_BLOCK_ENDS = np.cumsum([np.prod(shape) for shape in _SHAPES])
_ROWS = 11
_ORDERS = {"float64": 12, "float32": 4}  # A change spans this many orders of magnitude each way.
_UNIQUE = 1e-9  # Smaller singular values of the optimality conditions count as zero.


class Allowed(NamedTuple):
    """How far an answer may be off."""

    value: float
    near_value: float  # This replaces `value` for NEAR_OPTIMAL.
    X: float  # This is relative to the sensitivity of X.
    slope: float  # This bounds the derivative of X, if that is `centered`.


_ALLOWED = {
    "float64": Allowed(value=1e-6, near_value=1e-2, X=3e-3, slope=1e-4),
    "float32": Allowed(value=1e-2, near_value=3e-1, X=1e-1, slope=1e-2),
}


class Case(NamedTuple):
    """A problem with its solution. In each array the blocks are flattened and joined."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    move: np.ndarray  # The derivative is taken along this change of C.
    X: np.ndarray | None  # This is None if there is no feasible point.
    S: np.ndarray


def blocks(flat: np.ndarray) -> list[np.ndarray]:
    """Split the last axis into the blocks, each in its own shape."""
    parts = np.split(flat, _BLOCK_ENDS[:-1], axis=-1)
    return [
        part.reshape(*flat.shape[:-1], *shape) for part, shape in zip(parts, _SHAPES, strict=True)
    ]


def _joined(parts: list[np.ndarray], lead: int = 0) -> np.ndarray:
    return np.concatenate([part.reshape(*part.shape[:lead], -1) for part in parts], -1)


def _symmetric(flat: np.ndarray) -> np.ndarray:
    parts = [
        (part + part.mT) / 2 if len(shape) == 2 else part
        for part, shape in zip(blocks(flat), _SHAPES, strict=True)
    ]
    return _joined(parts, flat.ndim - 1)


_LENGTH = int(_BLOCK_ENDS[-1])
_IDENTITY = _joined([np.eye(shape[0]) if len(shape) == 2 else np.ones(shape) for shape in _SHAPES])
# The vector block starts at index 16. Its last variable is the slack of the last row, and the
# variable before that is zero at the solution.
_VECTOR = 16
_UNUSED = 20
_SLACK = 21
_IS_NOT_SLACK = np.arange(_LENGTH) != _SLACK
_BLOCK = _joined([np.full(shape, k) for k, shape in enumerate(_SHAPES)])


def planted(family: str, seed: int) -> Case:
    """Build a problem of this family around a random optimal pair."""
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
    if family == "coupled":
        # Each row touches one block or two.
        A *= (rng.integers(0, len(_SHAPES), (_ROWS, 2, 1)) == _BLOCK).any(1)
    if family == "cut":
        # Each row fixes one diagonal entry, which is the case that suits the low-rank method.
        values = (X + S)[_VECTOR:_SLACK]
        X[_VECTOR:_SLACK] = values * [1, 1, 1, 0, 0]
        S[_VECTOR:_SLACK] = values * [0, 0, 0, 1, 1]
        A = np.eye(_LENGTH)[[0, 5, 10, 15, 16, 17, 18, 22, 26, 30, _SLACK]]
    else:
        A[:, _SLACK] = 0
        A[-1] = _IDENTITY
    X[_SLACK] = 1
    S[_SLACK] = 0
    y[-1] = 0
    C = S + y @ A
    b = A @ X
    move = _symmetric(rng.standard_normal(_LENGTH)) * _IS_NOT_SLACK
    if family != "infeasible":
        return Case(C, A, b, move, X, S)
    # With y₀ = 1, this first row makes A*(y) negative semidefinite and bᵀy = 1.
    A[0] = -(_IDENTITY * _IS_NOT_SLACK + y[1:] @ A[1:])
    b[0] = 1 - y[1:] @ b[1:]
    return Case(_IDENTITY * _IS_NOT_SLACK, A, b, move, None, S)


def true_slope(case: Case) -> np.ndarray | None:
    """Solve the linearised optimality conditions for dX. Return None if X is not unique."""

    def product(M: np.ndarray) -> np.ndarray:
        """Return the matrix of the symmetrised product with M."""
        parts = [
            np.kron(p, np.eye(len(p))) + np.kron(np.eye(len(p)), p) if p.ndim == 2 else np.diag(p)
            for p in blocks(M)
        ]
        return scipy.linalg.block_diag(*parts)

    basis = scipy.linalg.orth(_symmetric(np.eye(_LENGTH)))
    count = basis.shape[1]
    X = product(case.X)
    S = product(case.S)
    matrix = np.block([[case.A @ basis, np.zeros((_ROWS, _ROWS))], [S @ basis, -X @ case.A.T]])
    free_directions = scipy.linalg.null_space(matrix, _UNIQUE)[:count]
    if np.abs(free_directions).max(initial=0) > _UNIQUE**0.5:
        return None
    right_side = np.append(np.zeros(_ROWS), -X @ case.move)
    solution = np.linalg.lstsq(matrix, right_side, _UNIQUE)[0]
    return basis @ solution[:count]


class Changed(NamedTuple):
    """A case in other units."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    move: np.ndarray
    columns: np.ndarray  # The original X is this times the changed X.
    cost: float  # The objective was multiplied by this.


def changed(case: Case, change: str, seed: int, dtype: str) -> Changed:
    """Put a case into other units, as this change asks."""
    rng = np.random.default_rng([seed, 1])
    orders = _ORDERS[dtype]

    def draw(name: str, low: float, count: int | None = None) -> np.ndarray:
        """Draw the factors of one change, which are 1 unless that change is asked for."""
        exponents = rng.uniform(low, orders, count)
        return 10 ** (exponents if change in (name, "all") else 0 * exponents)

    rows = draw("rows", -orders, _ROWS)
    columns = draw("blocks", -orders, len(_SHAPES))[_BLOCK]
    cost = draw("cost", -orders)
    C = case.C.copy()
    b = case.b.copy()
    b[-1] *= draw("far bound", 1)
    C[_UNUSED] += draw("huge cost", 1) - 1
    return Changed(
        C=(cost * C * columns).astype(dtype),
        A=(rows[:, None] * case.A * columns).astype(dtype),
        b=(rows * b).astype(dtype),
        move=(cost * case.move * columns).astype(dtype),
        columns=columns,
        cost=cost,
    )


def _answer(method: str, C: np.ndarray, A: np.ndarray, b: np.ndarray) -> tuple:
    parts = jax.numpy.split(C, _BLOCK_ENDS[:-1])
    costs = [part.reshape(shape) for part, shape in zip(parts, _SHAPES, strict=True)]
    problem = Problem(costs, jax.numpy.split(A, _BLOCK_ENDS[:-1], 1), b)
    solution = solve(problem, method=method, dtype=b.dtype)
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
    """Solve a changed problem, and check the answer and its derivative.

    Returns:
        The status, with a note if the solution is not centered. If jaxsdp has claimed something
        false, the result is instead a word in capitals that says what.
    """
    case = planted(family, seed)
    problem = changed(case, change, seed, dtype)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        run = _compiled(method) if is_compiled else partial(_with_slope, method)
        results = run(problem.C, problem.A, problem.b, problem.move)
        X, slope, (status, value, centered) = jax.device_get(results)
    status = Status(status)
    is_feasible = case.X is not None
    if status == Status.DUAL_INFEASIBLE or (status == Status.PRIMAL_INFEASIBLE and is_feasible):
        return "CERTIFICATE"
    if status not in (Status.OPTIMAL, Status.NEAR_OPTIMAL):
        return status.name.lower()
    if not is_feasible:
        return "SOLVED"

    allowed = _ALLOWED[dtype]
    optimum = case.C @ case.X
    value_error = abs(value / problem.cost - optimum) / (1 + abs(optimum))
    if value_error > (allowed.value if status == Status.OPTIMAL else allowed.near_value):
        return "VALUE"
    expected = true_slope(case)
    if expected is None:
        return "CENTERED" if centered else f"{status.name.lower()}, not unique"

    point_error = np.abs(X * problem.columns - case.X)[_IS_NOT_SLACK].max()
    if status == Status.OPTIMAL and point_error > allowed.X * max(1, np.linalg.norm(expected)):
        return "POINT"
    if not centered:
        return f"{status.name.lower()}, rough"
    slope_miss = (slope * problem.columns - expected)[_IS_NOT_SLACK]
    slope_error = np.linalg.norm(slope_miss) / np.linalg.norm(expected[_IS_NOT_SLACK])
    return "SLOPE" if slope_error > allowed.slope else status.name.lower()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--dtype", default="float64", choices=list(_ORDERS))
    parser.add_argument("--jit", action="store_true")
    parser.add_argument("methods", nargs="*", default=(*METHODS, "minimize"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    has_false_claim = False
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
                wrong = [seed for seed, word in enumerate(verdicts) if word.isupper()]
                has_false_claim |= bool(wrong)
                line = f"{method}, {family}, {change}: {dict(Counter(verdicts))}"
                print(f"{line} seeds {wrong}" if wrong else line, flush=True)
    raise SystemExit(has_false_claim)


if __name__ == "__main__":
    main()
