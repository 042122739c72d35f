"""The low-rank method with a sparse factor, and its certificates. NumPy judges the answers."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.sparse

from experiments import hard_cases
from experiments.large_families import entry_rows
from jaxsdp import Problem, Status, solve

POSES = 120


class Walks(NamedTuple):
    C: scipy.sparse.sparray
    A: scipy.sparse.sparray
    b: np.ndarray
    problem: Problem


def slack(C, A, y):
    pulled = (A.T @ np.asarray(y)).reshape(C.shape)
    return C.toarray() - (pulled + pulled.T) / 2


@pytest.fixture(scope="module")
def walks():
    """Return the poses of two robots that never meet, so that each can be translated alone."""
    costs = [hard_cases.city_walk(POSES // 2, seed)[0] for seed in (0, 1)]
    C = scipy.sparse.block_diag(costs, "csr")
    _, A, b = hard_cases.city_walk(POSES)
    return Walks(C, A, b, Problem(C, A, b))


@pytest.mark.slow
@pytest.mark.parametrize("units", [1, 1e-7, 1e6])
def test_poses_are_feasible_and_y_bounds_their_cost(walks, units):
    solution = solve(walks.problem.with_values(C=units * walks.C), method="low_rank")
    X = np.asarray(solution.X)
    y = np.asarray(solution.y) / units
    assert solution.status == Status.OPTIMAL
    assert solution.history.products.sum() < 200
    np.testing.assert_allclose(walks.A @ X.ravel(), walks.b, atol=1e-12)
    assert np.linalg.eigvalsh(slack(walks.C, walks.A, y))[0] > -1e-10
    assert (walks.C * X).sum() == pytest.approx(walks.b @ y, rel=3e-7 if units < 1 else 1e-7)


@pytest.mark.slow
def test_the_derivative_in_the_weight_of_a_measurement_matches_a_difference(walks):
    problem = walks.problem
    # The measurement puts pose 11 at (1.1, 0.2) in the frame of pose 10.
    misfit = np.zeros(3 * POSES)
    misfit[[30, 31, 32, 35]] = [1.1, 0.2, 1, -1]
    change = np.outer(misfit, misfit)[tuple(np.asarray(problem.C.indices).T)]

    def cosine(weight):
        weighted = problem.with_values(C=problem.C.data + weight * change)
        solution = solve(weighted, tol=1e-10, method="low_rank")
        return solution.factor[0] @ solution.factor[61], solution.centered

    slope, centered = jax.grad(cosine, has_aux=True)(50.0)
    assert centered
    assert slope == pytest.approx(float(cosine(50.5)[0] - cosine(49.5)[0]), rel=1e-4)


@pytest.mark.parametrize(("i", "j"), [(2, 2), (2, 3)], ids=["one translation", "all together"])
def test_free_rows_that_lower_the_cost_without_end_are_never_optimal(walks, i, j):
    tilt = scipy.sparse.coo_array(([1e-3, 1e-3], ([i, j], [j, i])), walks.C.shape)
    solution = solve(walks.problem.with_values(C=walks.C - tilt), method="low_rank")
    assert solution.status not in (Status.OPTIMAL, Status.NEAR_OPTIMAL)


@pytest.mark.slow
def test_a_cut_on_a_grid_leaves_its_saddle_points():
    C, A, b = hard_cases.torus_cut(22)
    solution = solve(Problem(C, A, b), method="low_rank")
    y = np.asarray(solution.y)
    assert solution.status == Status.OPTIMAL
    assert np.linalg.eigvalsh(slack(C, A, y))[0] > -1e-12
    assert (C * np.asarray(solution.X)).sum() == pytest.approx(b @ y, rel=1e-7)


@pytest.mark.slow
def test_a_cut_on_a_grid_follows_its_curved_valleys_and_widens():
    C, A, b = hard_cases.torus_cut(60)
    solution = solve(Problem(C, A, b), tol=1e-6, method="low_rank")
    R = np.asarray(solution.factor)
    y = np.asarray(solution.y)
    assert solution.status == Status.OPTIMAL
    assert np.isfinite(solution.history.ratio).all()
    assert np.vdot(R, C @ R) == pytest.approx(b @ y, rel=3e-6)
    np.linalg.cholesky(slack(C, A, y))  # It raises unless S is definite.


@pytest.mark.slow
def test_contradictory_constraints_get_a_certificate_past_the_dense_methods():
    # The constraints fix the diagonal, then X₅₅ again, and then X₅₆.
    n = 40_000
    C = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=-1)
    A = entry_rows(n, np.append(np.arange(n), [5, 5]), np.append(np.arange(n), [5, 6]))
    problem = Problem(C, A, np.ones(n + 2))

    # These ask for a negative length, for two lengths of one row, and for a cosine past 1.
    for constraint, value in (0, -1.0), (n, 2.0), (n + 1, 1.5):
        b = np.append(np.ones(n + 1), 0)
        b[constraint] = value
        solution = solve(problem.with_values(b=b), method="low_rank")
        assert solution.status == Status.PRIMAL_INFEASIBLE
        assert solution.primal_objective == np.inf

        # A*(y) is diagonal, except in rows 5 and 6.
        y = np.asarray(solution.y)
        corner = [[y[5] + y[n], y[-1] / 2], [y[-1] / 2, y[6]]]
        assert b @ y == pytest.approx(1)
        assert np.delete(y[:n], [5, 6]).max() < 1e-8
        assert np.linalg.eigvalsh(corner).max() < 1e-8
