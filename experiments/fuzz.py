"""Solve small random CVXPY models, under changes that cannot move their answer.

Each answer is checked in NumPy on the changed model, and against Clarabel's answer to the unchanged
model. Each model must end with its right status.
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


class Allowed(NamedTuple):
    """How far an answer may be off."""

    value: float
    row: float  # Each constraint is measured against its own terms.
    point: float  # This bounds the variables, and ten times this bounds the multipliers.


_ALLOWED = {
    cp.OPTIMAL: Allowed(value=1e-6, row=2e-6, point=1e-3),
    cp.OPTIMAL_INACCURATE: Allowed(value=1e-2, row=2e-3, point=np.inf),
}


class Model(NamedTuple):
    """An objective to minimise, and its constraints.

    Each rule is an expression and a kind. The kind "==" makes the expression zero, ">=" makes it
    nonnegative, and ">>" makes it semidefinite.
    """

    objective: Any
    rules: list[tuple[Any, str]]


def _rows(rng: np.random.Generator, x: Any) -> list[tuple[Any, str]]:
    """Draw the rules of a bounded polytope around the origin, and of a plane through it."""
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
    inequality = 3 * np.eye(3) + sum(x[k] * (parts[k] + parts[k].T) for k in range(N))
    return Model(cost @ x, [(inequality, ">>"), *_rows(rng, x)[1:]])


def logarithms(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    soft_maximum = cp.log_sum_exp(rng.standard_normal((N + 1, N)) @ x)
    return Model(cost @ x + soft_maximum - cp.sum(cp.log(3 + x)), _rows(rng, x))


def infeasible(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    return Model(cost @ x, [*_rows(rng, x), (cp.sum(x) - 3 - 10 ** rng.uniform(-2, 0), ">=")])


def unbounded(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    rules = [(2 + x, ">="), (x[0] - rng.standard_normal(N - 1) @ x[1:], ">=")]
    return Model(cost[1:] @ x[1:] - x[0], rules)


def moments(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Draw a model of the moments of a point on the circle, with a redundant constraint.

    The solution has rank one.
    """
    p, q, square, product = x
    matrix = cp.bmat([[1, p, q], [p, square, product], [q, product, 1 - square]])
    return Model(cost @ x, [(matrix, ">>"), (matrix[1:, 1:], ">>")])


def no_interior(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Draw a model with two inequalities that together leave only a plane."""
    side = rng.standard_normal(N) @ x
    return Model(cost @ x, [*_rows(rng, x)[:3], (side, ">="), (-side, ">=")])


def far_columns(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Draw a sum of squares, some of whose variables the constraints hardly touch."""
    row = 10 ** rng.uniform([-12, -8, -4, 0], 0)
    return Model(cost @ x + cp.sum_squares(x), [(row @ x - 1, "=="), (5 + x, ">=")])


def unstable(rng: np.random.Generator, x: Any, cost: Any) -> Model:
    """Draw Lyapunov's inequality for a saddle. Its certificate of infeasibility has rank one."""
    basis = np.eye(2) + rng.uniform(-0.5, 0.5, (2, 2))
    P = cp.bmat([[x[0], x[1]], [x[1], x[2]]])
    A = basis * [0.3, -2] @ np.linalg.inv(basis)
    rules = [(P - np.eye(2), ">>"), (-A.T @ P - P @ A - np.eye(2), ">>"), (x[3], "==")]
    return Model(cost[3] * x[3], rules)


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
    "units",
    "huge cost",
)


class Case(NamedTuple):
    """A changed model, with what is needed to compare its answer with the unchanged model's.

    Attributes:
        problem: The changed model.
        x: The unchanged model's variable, as an expression in the changed one's.
        row_scales: For each rule, the factor from its changed multiplier to its unchanged one.
        constraints: The constraint of each rule, in the unchanged order.
        constant: The number that was added to the objective.
        unit: The factor by which the objective was multiplied.
    """

    problem: cp.Problem
    x: Any
    row_scales: list[float]
    constraints: list[Any]
    constant: float
    unit: float


def _changed_variable(change: str, rng: np.random.Generator) -> Any:
    u = cp.Variable(N)
    if change == "rescale variables":
        return cp.multiply(10 ** rng.uniform(-4, 4, N), u)
    if change == "shift":
        return u - rng.choice([-1, 1], N) * 10 ** rng.uniform(1, 6)
    if change == "units":
        return cp.multiply(10 ** (rng.uniform(-9, 9) + rng.uniform(-3, 3, N)), u)
    if change == "split":
        return cp.Variable(N, nonneg=True) - cp.Variable(N, nonneg=True)
    return u


def _constraint(expression: Any, kind: str) -> Any:
    if kind == "==":
        return expression == 0
    if kind == ">=":
        return expression >= 0
    return expression >> 0


def build(family: Callable[..., Model], change: str, seed: int, cost: Any = None) -> Case:
    """Draw a model and change it. The same seed gives the same model under every change."""
    model_rng = np.random.default_rng([seed, 0])
    rng = np.random.default_rng([seed, 1])
    own_cost = model_rng.standard_normal(N)
    x = _changed_variable(change, rng)
    objective, rules = family(model_rng, x, own_cost if cost is None else cost)

    scales = np.ones(len(rules))
    unit = 1
    if change == "rescale rows":
        scales = 10 ** rng.uniform(-5, 5, len(rules))
    if change == "units":
        scales = 10 ** rng.uniform(-12, 12, len(rules))
        unit = 10 ** rng.uniform(-12, 12)
    if change == "huge cost":
        # The new variable stays zero.
        objective += 10 ** rng.uniform(4, 12) * cp.Variable(nonneg=True)

    own = [
        _constraint(scale * expression, kind)
        for scale, (expression, kind) in zip(scales, rules, strict=True)
    ]
    constraints = list(own)
    if change == "reorder":
        constraints = [own[k] for k in rng.permutation(len(own))]
    if change == "loose bounds":
        # A bound on the ray itself would move the answer.
        upper = x[1:] if family is unbounded else x
        constraints += [x >= -(10 ** rng.uniform(3, 30)), upper <= 10 ** rng.uniform(3, 30)]
    if change == "repeat":
        for expression, kind in rules:
            constraints.append(_constraint(rng.uniform(0.5, 2) * expression, kind))

    constant = 0.0
    if change == "constant":
        constant = rng.choice([-1, 1]) * 10 ** rng.uniform(2, 9)
    return Case(
        problem=cp.Problem(cp.Minimize(unit * objective + constant), constraints),
        x=x,
        row_scales=list(scales / unit),
        constraints=own,
        constant=constant,
        unit=unit,
    )


def _violation(constraint: Any) -> float:
    """Return a constraint's violation, relative to the size of its own terms."""
    sizes = {variable: np.abs(variable.value) for variable in constraint.variables()}
    terms = sum(abs(slope).T @ sizes[variable] for variable, slope in constraint.expr.grad.items())
    return float(np.max(constraint.violation()) / (1 + np.max(terms)))


def _meets_rows(case: Case) -> bool:
    """Say whether the model has a point that meets the constraints as its status promises."""
    allowed = _ALLOWED.get(case.problem.status)
    return allowed is not None and max(map(_violation, case.problem.constraints)) <= allowed.row


def judge(family: Callable[..., Model], change: str, seed: int, **options: Any) -> str:
    """Solve a changed model. Return its status, or in capitals what is wrong with the answer."""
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
        if status == truth:
            return status
        # A small conflict can hide in a row that was scaled down, or whose terms have grown.
        if truth == cp.INFEASIBLE and _meets_rows(case):
            return "within tolerance"
        return "STATUS"
    if status not in _ALLOWED:
        return "STATUS"
    if not _meets_rows(case):
        return "ROWS"

    allowed = _ALLOWED[status]
    size = 1 + abs(plain.problem.value)
    value = case.problem.value / case.unit - case.constant
    if abs(value - plain.problem.value) > allowed.value * size + 1e-15 * abs(case.constant):
        return "VALUE"
    if np.abs(case.x.value - plain.x.value).max() > allowed.point * size:
        return "VARIABLES"
    has_unique_duals = change != "repeat" and family not in (moments, no_interior)
    if has_unique_duals:
        rows = zip(case.constraints, case.row_scales, plain.constraints, strict=True)
        for ours, scale, theirs in rows:
            miss = np.max(np.abs(scale * ours.dual_value - theirs.dual_value))
            if miss > 10 * allowed.point * size:
                return "DUALS"
    return status


def judge_gradient(
    family: Callable[..., Model], change: str, seed: int, count: int = 20
) -> list[str]:
    """Compare a layer's derivative with differences of its own answers, for a batch of costs.

    Returns:
        A word for each member: "flagged" if jaxsdp does not trust the derivative, "GRADIENT" if it
        trusts a wrong one, and "gradient" otherwise.
    """
    cost = cp.Parameter(N)
    step = 1e-4
    case = build(family, change, seed, cost)
    x = cp.Variable(N)
    model = cp.Problem(case.problem.objective, [*case.problem.constraints, x == case.x])
    layer = CvxpyLayer(model, [cost], [x])
    costs, direction = np.random.default_rng(seed).standard_normal((2, count, N))

    def solve_at(costs: np.ndarray) -> tuple:
        (point,), (slope,), details = jax.jvp(
            layer.with_details, (costs,), (direction,), has_aux=True
        )
        return point, slope, details

    middle, slope, details = solve_at(costs)
    low, _, _ = solve_at(costs - step * direction)
    high, _, _ = solve_at(costs + step * direction)
    is_smooth = np.abs(high - 2 * middle + low).max(1) < 1e-6
    is_wrong = np.abs(slope - (high - low) / (2 * step)).max(1) > 1e-3 * (1 + np.abs(slope).max(1))
    is_trusted = np.asarray(details.centered & (details.status == Status.OPTIMAL.value))
    if_trusted = np.where(is_smooth & is_wrong, "GRADIENT", "gradient")
    return np.where(is_trusted, if_trusted, "flagged").tolist()


def _is_failure(verdict: str) -> bool:
    return verdict.isupper() or verdict in ("error", cp.USER_LIMIT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--gradients", action="store_true")
    parser.add_argument("families", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    total: Counter[str] = Counter()
    for family in SOLVABLE if options.gradients else FAMILIES:
        if options.families and family.__name__ not in options.families:
            continue
        for change in CHANGES:
            if options.gradients:
                verdicts = judge_gradient(family, change, 0, options.seeds)
            else:
                verdicts = [judge(family, change, seed) for seed in range(options.seeds)]
            total.update(verdicts)
            failed = [seed for seed, verdict in enumerate(verdicts) if _is_failure(verdict)]
            line = f"{family.__name__}, {change}: {dict(Counter(verdicts))}"
            print(f"{line} seeds {failed}" if failed else line, flush=True)
    print(dict(total))
    raise SystemExit(any(map(_is_failure, total)))


if __name__ == "__main__":
    main()
