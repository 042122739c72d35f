"""Both methods handle problems that are badly scaled, redundant, trivial or infeasible."""

import numpy as np
import pytest

from experiments import families, judge
from jaxsdp import Problem, Status, solve
from tests.problems import METHODS, M, N, assert_optimal, every_cone, planted

pytestmark = pytest.mark.parametrize("method", METHODS)
SEEDS = range(4)


def assert_objective(problem, objective, method):
    solution = solve(problem, method=method)
    assert solution.status in (Status.OPTIMAL, Status.NEAR_OPTIMAL), solution.message
    if solution.status == Status.OPTIMAL:
        assert judge.error(problem, solution) <= 1e-8
    assert solution.primal_objective == pytest.approx(objective, rel=1e-6, abs=1e-6)


def clean(seed, m=M):
    """Return C, A and b of a planted problem as NumPy arrays, and its optimal value."""
    problem, objective = planted(seed, m=m)
    return np.array(problem.C), np.array(problem.A), np.array(problem.b), objective


def test_mixed_and_empty_constraints(method):
    for seed in SEEDS:
        C, A, b, objective = clean(seed, m=12)
        mix = np.random.default_rng(seed).standard_normal((30, 12))
        assert_objective(Problem(C, np.tensordot(mix, A, 1), mix @ b), objective, method)
        empty = np.eye(30, 12)
        assert_objective(Problem(C, np.tensordot(empty, A, 1), empty @ b), objective, method)


def test_bad_scaling(method):
    for seed in SEEDS:
        C, A, b, objective = clean(seed)
        rows = np.logspace(-6, 6, M)
        columns = np.logspace(-3, 3, N)
        congruence = np.outer(columns, columns)
        assert_objective(Problem(C, A * rows[:, None, None], b * rows), objective, method)
        assert_objective(Problem(C * congruence, A * congruence, b), objective, method)
        assert_objective(Problem(1e8 * C, A, b), 1e8 * objective, method)
        assert_objective(Problem(C, A, 1e10 * b), 1e10 * objective, method)


def test_zero_data(method):
    for seed in SEEDS:
        C, A, b = families.dense(N, M, seed)
        assert_objective(Problem(0 * C, A, b), 0, method)
        assert_objective(Problem(C, A, 0 * b), 0, method)
        assert_objective(Problem(0 * C, 0 * A, 0 * b), 0, method)


@pytest.mark.slow
def test_no_constraints(method):
    nothing = np.zeros((0, 3, 3)), np.zeros(0)
    assert_objective(Problem(np.eye(3), *nothing), 0, method)
    assert_dual_infeasible(Problem(np.diag([1.0, -1, 1]), *nothing), method)


@pytest.mark.slow
def test_a_single_entry_and_an_untouched_block(method):
    C = [np.array([[3.0]]), np.eye(2)]
    A = [np.array([[[2.0]]]), np.zeros((1, 2, 2))]
    assert_objective(Problem(C, A, [4.0]), 6, method)


def assert_primal_infeasible(problem, method):
    solution = solve(problem, method=method)
    C, A, b = judge.to_numpy(problem)
    assert solution.status == Status.PRIMAL_INFEASIBLE, solution.message
    assert solution.primal_objective == solution.dual_objective == np.inf
    assert b @ solution.y == pytest.approx(1)
    assert judge.violation(judge.adjoint(C, A, -solution.y), problem.cones, dual=True) <= 1e-6


def assert_dual_infeasible(problem, method):
    solution = solve(problem, method=method)
    C, A, _ = judge.to_numpy(problem)
    assert solution.status == Status.DUAL_INFEASIBLE, solution.message
    assert solution.primal_objective == solution.dual_objective == -np.inf
    assert judge.inner(C, solution.X) == pytest.approx(-1)
    assert np.linalg.norm(judge.apply(A, solution.X)) <= 1e-6
    assert judge.violation(solution.X, problem.cones) <= 1e-6


def test_primal_infeasible(method):
    for seed in SEEDS:
        C = np.diag(np.arange(1.0, N + 1))
        _, A, b = families.dense(N, M, seed)
        for row, value in (
            (A[1], b[1] + 1),
            (A[1], b[1] + 1e-3),
            (A[1] + A[2], b[1] + b[2] + 1),
            (np.eye(N), -1),
            (0 * A[0], 1),
        ):
            A[0] = row
            b[0] = value
            assert_primal_infeasible(Problem(C, A, b), method)


def test_dual_infeasible(method):
    for seed in SEEDS:
        C, A, _ = families.dense(N, M, seed)
        for ray in np.eye(N), np.ones((N, N)):
            # The data are changed so that A(ray) = 0 and C•ray = −1.
            flat = A - np.tensordot(A, ray, 2)[:, None, None] * ray / (ray**2).sum()
            downhill = C - (np.vdot(C, ray) + 1) * ray / (ray**2).sum()
            b = np.tensordot(flat, np.diag(np.arange(1, N + 1)), 2)
            assert_dual_infeasible(Problem(downhill, flat, b), method)


@pytest.mark.slow
def test_certificates_with_every_cone(method):
    problem, _ = every_cone()
    A = [np.array(block.todense()) for block in problem.A]
    repeated = [np.vstack([block[1], block[1:]]).ravel() for block in A]
    assert_primal_infeasible(problem.with_values(C=solve(problem).S, A=repeated), method)
    A[problem.cones.index("free")][:, 0] = 0
    assert_dual_infeasible(problem.with_values(A=[block.ravel() for block in A]), method)


def test_a_loose_tolerance_does_not_make_a_far_solution_infeasible(method):
    C = np.eye(N)
    A = np.zeros((M, N, N))
    b = np.zeros(M)
    # X₀₀ − X₁₁ is tiny beside X₀₀ + X₁₁, so every feasible point is large, however the diagonal is
    # scaled.
    A[0, :2, :2] = [[1, 0], [0, -1]]
    A[1, :2, :2] = [[1, 0], [0, -1.0001]]
    b[:2] = (1, 0)
    solution = solve(Problem(C, A, b), method=method, tol=1e-2)
    assert solution.status not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    if method == "factored":
        assert_optimal(Problem(C, A, b), solution, 20001, tol=1e-2)


def test_feasibility_with_no_interior(method):
    """X lies in a rotated face that no single row shows.

    There is no cost, so y = 0 is optimal, however slowly the gap closes.
    """
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        _, A, _ = families.dense(N, M, seed)
        basis = np.linalg.qr(rng.standard_normal((N, N)))[0]
        A[0] = basis[:, :2] @ basis[:, :2].T - A[1]
        feasible = 1e3 * basis[:, 2:] @ basis[:, 2:].T
        problem = Problem(np.zeros((N, N)), A, np.tensordot(A, feasible, 2))
        solution = solve(problem, method=method)
        assert solution.status == Status.OPTIMAL
        assert judge.error(problem, solution) <= 1e-8
        if method == "factored":
            assert np.abs(solution.y).max() < 1e-2
