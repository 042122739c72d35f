"""Low rank with a sparse factor, and its certificates. NumPy judges the answers."""

import jax
import numpy as np
import pytest
import scipy.sparse

from experiments import hard_cases
from experiments.large_families import entry_rows
from jaxsdp import Problem, Status, solve

COUNT = 120


def slack(C, A, y):
    pulled = (A.T @ np.asarray(y)).reshape(C.shape)
    return C.toarray() - (pulled + pulled.T) / 2


@pytest.fixture(scope="module")
def walks():
    """Two robots that never meet, so the translations of each can move together."""
    (first, _, _), (second, _, _) = (hard_cases.city_walk(COUNT // 2, seed) for seed in (0, 1))
    _, A, b = hard_cases.city_walk(COUNT)
    C = scipy.sparse.block_diag([first, second], "csr")
    return C, A, b, Problem(C, A, b)


@pytest.mark.parametrize("units", [1, 1e-7, 1e6])
@pytest.mark.slow
def test_poses_are_feasible_and_y_bounds_their_cost(walks, units):
    C, A, b, problem = walks
    solution = solve(problem.with_values(C=units * C), method="low_rank")
    X = np.asarray(solution.X)
    S = slack(C, A, solution.y / units)
    assert solution.status == Status.OPTIMAL and solution.history.products.sum() < 200
    np.testing.assert_allclose(A @ X.ravel(), b, atol=1e-12)
    assert np.linalg.eigvalsh(S)[0] > -1e-10
    assert (C * X).sum() == pytest.approx(
        b @ np.asarray(solution.y) / units, rel=3e-7 if units < 1 else 1e-7
    )


@pytest.mark.slow
def test_derivatives_in_the_weight_of_a_measurement(walks):
    problem = walks[-1]
    misfit = np.zeros(3 * COUNT)
    misfit[[30, 31, 32, 35]] = (
        1.1,
        0.2,
        1,
        -1,
    )  # pose 11 should lie at this place in the frame of pose 10
    change = np.outer(misfit, misfit)[tuple(np.asarray(problem.C.indices).T)]

    def cosine(weight):
        solution = solve(
            problem.with_values(C=problem.C.data + weight * change), tol=1e-10, method="low_rank"
        )
        return solution.factor[0] @ solution.factor[61], solution.centered

    slope, centered = jax.grad(cosine, has_aux=True)(50.0)
    assert centered and slope == pytest.approx(float(cosine(50.5)[0] - cosine(49.5)[0]), rel=1e-4)


def test_free_rows_that_lower_the_cost_without_end_are_never_optimal(walks):
    C, _, _, problem = walks
    for i, j in (2, 2), (2, 3):  # a translation's own cost is negative, or moving all of them pays
        tilted = C - scipy.sparse.coo_array(([1e-3, 1e-3], ([i, j], [j, i])), C.shape)
        assert solve(problem.with_values(C=tilted), method="low_rank").status not in (
            Status.OPTIMAL,
            Status.NEAR_OPTIMAL,
        )


@pytest.mark.slow
def test_a_cut_on_a_grid_leaves_its_saddle_points():
    C, A, b = hard_cases.torus_cut(22)
    solution = solve(Problem(C, A, b), method="low_rank")
    assert (
        solution.status == Status.OPTIMAL
        and np.linalg.eigvalsh(slack(C, A, solution.y))[0] > -1e-12
    )
    assert (C * np.asarray(solution.X)).sum() == pytest.approx(b @ np.asarray(solution.y), rel=1e-7)


@pytest.mark.slow
def test_a_cut_on_a_grid_follows_its_curved_valleys():
    C, A, b = hard_cases.torus_cut(60)
    solution = solve(Problem(C, A, b), tol=1e-6, method="low_rank")
    R, y = map(np.asarray, (solution.factor, solution.y))
    assert solution.status == Status.OPTIMAL and np.vdot(R, C @ R) == pytest.approx(b @ y, rel=3e-6)
    np.linalg.cholesky(slack(C, A, y))


@pytest.mark.slow
def test_contradictory_constraints_get_a_certificate_past_the_dense_methods():
    n = 40_000
    C = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=-1)
    A = entry_rows(n, np.append(np.arange(n), [5, 5]), np.append(np.arange(n), [5, 6]))
    problem = Problem(C, A, np.ones(n + 2))
    for fault in (
        {0: -1.0},
        {n: 2.0},
        {n + 1: 1.5},
    ):  # a negative length, two lengths of one row, and a cosine past 1
        b = np.append(np.ones(n + 1), 0)
        b[list(fault)] = list(fault.values())
        solution = solve(problem.with_values(b=b), method="low_rank")
        y = np.asarray(solution.y)
        assert solution.status == Status.PRIMAL_INFEASIBLE and solution.primal_objective == np.inf
        corner = [[y[5] + y[n], y[-1] / 2], [y[-1] / 2, y[6]]]
        assert (
            b @ y == pytest.approx(1)
            and max(np.delete(y[:n], [5, 6]).max(), *np.linalg.eigvalsh(corner)) < 1e-8
        )
