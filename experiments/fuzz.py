"""Seeded small CVXPY models, with changes that cannot move their answer. Each must end with its right status.

Each answer is judged in NumPy on the changed model itself, and against Clarabel's answer to the plain one.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

from jaxsdp import Status
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

N = 4
# How far an answer may be off: in its value, in each row by its own terms, and in variables and multipliers.
_ALLOWED = {cp.OPTIMAL: (1e-6, 2e-6, 1e-3), cp.OPTIMAL_INACCURATE: (1e-2, 2e-3, np.inf)}


class Model(NamedTuple):
    """Minimise the objective in x, where each (expression, kind) of `rules` is zero, nonnegative or semidefinite."""

    objective: Any
    rules: list[tuple[Any, str]]


def _rows(rng: np.random.Generator, x: Any) -> list[tuple[Any, str]]:
    """A bounded polytope around the origin, and a plane through it."""
    faces = rng.standard_normal((N, N))
    return [
        (1 + rng.random(N) - faces @ x, ">="),
        (2 + x, ">="),
        (3 - cp.sum(x), ">="),
        (rng.standard_normal(N) @ x - 0.1 * rng.random(), "=="),
    ]


def linear(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    return Model(cost @ x, _rows(rng, x))


def squares(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    return Model(cost @ x + cp.sum_squares(x - rng.standard_normal(N)), _rows(rng, x))


def norms(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    misfit = cp.norm(rng.standard_normal((N + 1, N)) @ x - rng.standard_normal(N + 1))
    return Model(cost @ x + misfit + cp.norm1(x) / 2, _rows(rng, x))


def matrix(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    parts = rng.standard_normal((N, 3, 3))
    return Model(
        cost @ x,
        [
            (3 * np.eye(3) + sum(x[k] * (parts[k] + parts[k].T) for k in range(N)), ">>"),
            *_rows(rng, x)[1:],
        ],
    )


def logarithms(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    return Model(
        cost @ x + cp.log_sum_exp(rng.standard_normal((N + 1, N)) @ x) - cp.sum(cp.log(3 + x)),
        _rows(rng, x),
    )


def infeasible(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    return Model(cost @ x, [*_rows(rng, x), (cp.sum(x) - 3 - 10 ** rng.uniform(-2, 0), ">=")])


def unbounded(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    return Model(
        cost[1:] @ x[1:] - x[0], [(2 + x, ">="), (x[0] - rng.standard_normal(N - 1) @ x[1:], ">=")]
    )


def moments(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """The moments of a point on the circle, with a redundant row. The solution has rank one."""
    p, q, square, product = x
    matrix = cp.bmat([[1, p, q], [p, square, product], [q, product, 1 - square]])
    return Model(cost @ x, [(matrix, ">>"), (matrix[1:, 1:], ">>")])


def no_interior(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Two inequalities that leave only a plane."""
    side = rng.standard_normal(N) @ x
    return Model(cost @ x, [*_rows(rng, x)[:3], (side, ">="), (-side, ">=")])


def far_columns(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Squares, of which the constraints hardly touch some."""
    row = 10 ** rng.uniform([-12, -8, -4, 0], 0)
    return Model(cost @ x + cp.sum_squares(x), [(row @ x - 1, "=="), (5 + x, ">=")])


def unstable(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Lyapunov's inequality for a saddle, whose certificate has rank one."""
    basis = np.eye(2) + rng.uniform(-0.5, 0.5, (2, 2))
    P = cp.bmat([[x[0], x[1]], [x[1], x[2]]])
    A = basis * [0.3, -2] @ np.linalg.inv(basis)
    return Model(
        cost[3] * x[3], [(P - np.eye(2), ">>"), (-A.T @ P - P @ A - np.eye(2), ">>"), (x[3], "==")]
    )


SOLVABLE = linear, squares, norms, matrix, logarithms, moments, no_interior, far_columns
FAMILIES = *SOLVABLE, infeasible, unstable, unbounded
CHANGES = (
    "none",
    "reorder",
    "loose bounds",
    "rescale rows",
    "rescale variables",
    "shift",
    "repeat",
    "split",
    "constant",
)
CHANGES += "units", "huge cost"


class Case(NamedTuple):
    problem: cp.Problem
    x: Any  # the plain model's variable, as an expression
    row_scales: list[float]  # of the plain model's rules, whose constraints follow
    constraints: list[Any]
    constant: float
    unit: float  # of the objective


def build(family: Callable[..., Model], change: str, seed: int, cost: Any = None) -> Case:
    rng = np.random.default_rng([seed, 0])
    other = np.random.default_rng([seed, 1])
    own_cost = rng.standard_normal(N)
    u = cp.Variable(N)
    x = {
        "rescale variables": lambda: cp.multiply(10 ** other.uniform(-4, 4, N), u),
        "shift": lambda: u - other.choice([-1, 1], N) * 10 ** other.uniform(1, 6),
        "units": lambda: cp.multiply(10 ** (other.uniform(-9, 9) + other.uniform(-3, 3, N)), u),
        "split": lambda: cp.Variable(N, nonneg=True) - cp.Variable(N, nonneg=True),
    }.get(change, lambda: u)()
    objective, rules = family(rng, x, own_cost if cost is None else cost)
    scales = (
        10 ** other.uniform(-5, 5, len(rules)) if change == "rescale rows" else np.ones(len(rules))
    )
    scales, unit = (
        (10 ** other.uniform(-12, 12, len(rules)), 10 ** other.uniform(-12, 12))
        if change == "units"
        else (scales, 1)
    )
    if change == "huge cost":  # of a variable that stays zero
        objective += 10 ** other.uniform(4, 12) * cp.Variable(nonneg=True)

    def constraint(expression: Any, kind: str) -> Any:
        return (
            expression == 0
            if kind == "=="
            else expression >= 0
            if kind == ">="
            else expression >> 0
        )

    own = [
        constraint(scale * expression, kind)
        for scale, (expression, kind) in zip(scales, rules, strict=True)
    ]
    constraints = (
        [own[k] for k in other.permutation(len(own))] if change == "reorder" else list(own)
    )
    if change == "loose bounds":
        # A bound on the ray itself would move the answer.
        upper = x[1:] if family is unbounded else x
        constraints += [x >= -(10 ** other.uniform(3, 30)), upper <= 10 ** other.uniform(3, 30)]
    if change == "repeat":
        constraints += [
            constraint(other.uniform(0.5, 2) * expression, kind) for expression, kind in rules
        ]
    constant = other.choice([-1, 1]) * 10 ** other.uniform(2, 9) * (change == "constant")
    return Case(
        cp.Problem(cp.Minimize(unit * objective + constant), constraints),
        x,
        list(scales / unit),
        own,
        constant,
        unit,
    )


def _violation(constraint: Any) -> float:
    """By the row's own terms."""
    sizes = {variable: np.abs(variable.value) for variable in constraint.variables()}
    terms = sum(abs(slope).T @ sizes[variable] for variable, slope in constraint.expr.grad.items())
    return float(np.max(constraint.violation()) / (1 + np.max(terms)))


def judge(family: Callable[..., Model], change: str, seed: int, **options: Any) -> str:
    """The status, or what is false about the answer in capitals."""
    plain = build(family, "none", seed)
    case = build(family, change, seed)
    plain.problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    try:
        case.problem.solve(solver=JaxSDP(), **options)
    except cp.SolverError:
        return "error"
    status = case.problem.status
    truth = plain.problem.status.removesuffix("_inaccurate")
    if status == cp.USER_LIMIT:
        return status
    if truth != cp.OPTIMAL:
        # A row that has been scaled down to the tolerance, or whose terms have grown, may hide a small conflict.
        is_within = (
            status in _ALLOWED
            and max(map(_violation, case.problem.constraints)) <= _ALLOWED[status][1]
        )
        return (
            status
            if status == truth
            else "within tolerance"
            if is_within and truth == cp.INFEASIBLE
            else "STATUS"
        )
    if status not in _ALLOWED:
        return "STATUS"
    value, row, point = _ALLOWED[status]
    size = 1 + abs(plain.problem.value)
    if max(map(_violation, case.problem.constraints)) > row:
        return "ROWS"
    if abs(
        case.problem.value / case.unit - case.constant - plain.problem.value
    ) > value * size + 1e-15 * abs(case.constant):
        return "VALUE"
    if np.abs(case.x.value - plain.x.value).max() > point * size:
        return "VARIABLES"
    for ours, scale, theirs in zip(
        case.constraints, case.row_scales, plain.constraints, strict=True
    ):
        is_unique = change != "repeat" and family not in (moments, no_interior)
        if (
            is_unique
            and np.max(np.abs(scale * ours.dual_value - theirs.dual_value)) > 10 * point * size
        ):
            return "DUALS"
    return status


def judge_gradient(
    family: Callable[..., Model], change: str, seed: int, count: int = 20
) -> list[str]:
    """For a batch of costs, a layer's derivative against differences of its own answers."""
    cost = cp.Parameter(N)
    rng = np.random.default_rng(seed)
    step = 1e-4
    case = build(family, change, seed, cost)
    x = cp.Variable(N)
    layer = CvxpyLayer(
        cp.Problem(case.problem.objective, [*case.problem.constraints, x == case.x]), [cost], [x]
    )
    costs, direction = rng.standard_normal((2, count, N))

    def both(costs: np.ndarray) -> tuple:
        (middle,), (slope,), details = jax.jvp(
            layer.with_details, (costs,), (direction,), has_aux=True
        )
        return middle, slope, details

    (middle, slope, details), (low, *_), (high, *_) = (
        both(costs + k * step * direction) for k in (0, -1, 1)
    )
    is_smooth = np.abs(high - 2 * middle + low).max(1) < 1e-6
    is_wrong = np.abs(slope - (high - low) / (2 * step)).max(1) > 1e-3 * (1 + np.abs(slope).max(1))
    is_trusted = np.asarray(details.centered & (details.status == Status.OPTIMAL.value))
    return np.where(
        is_trusted, np.where(is_smooth & is_wrong, "GRADIENT", "gradient"), "flagged"
    ).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--gradients", action="store_true")
    parser.add_argument("families", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    total: Counter[str] = Counter()
    for family in (
        family for family in FAMILIES if family.__name__ in options.families or not options.families
    ):
        for change in CHANGES:
            if not options.gradients:
                verdicts = [judge(family, change, seed) for seed in range(options.seeds)]
            elif family in SOLVABLE:
                verdicts = judge_gradient(family, change, 0, options.seeds)
            else:
                continue
            total.update(verdicts)
            odd = [
                seed
                for seed, verdict in enumerate(verdicts)
                if verdict.isupper() or verdict in ("error", cp.USER_LIMIT)
            ]
            print(
                f"{family.__name__}, {change}: {dict(Counter(verdicts))}",
                *(["seeds", odd] if odd else []),
                flush=True,
            )
    print(dict(total))
    raise SystemExit(
        any(verdict.isupper() or verdict in ("error", cp.USER_LIMIT) for verdict in total)
    )


if __name__ == "__main__":
    main()
