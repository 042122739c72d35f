"""Answers by split blocks, merged variables or the sparse factor hold for the given problem."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

from experiments import judge, models
from experiments.benchmarks import large
from experiments.benchmarks.models import violation
from jaxsdp import Problem, Status, read_sedumi, solve
from jaxsdp._methods import work
from jaxsdp._schur.sparse_factor import SparseFactoring
from jaxsdp.cvxpy import JaxSDP
from tests.problems import assert_optimal, differences


@pytest.mark.slow
def test_a_banded_block_is_split_and_comes_back_whole(capsys):
    problem = large.banded(260)
    assert_optimal(problem, solve(problem, verbose=True))
    assert "Presolve split" in capsys.readouterr().out

    infeasible = problem.with_values(b=np.where(np.arange(260) == 7, -1.0, 1))
    proof = solve(infeasible)
    assert proof.status == Status.PRIMAL_INFEASIBLE
    assert judge.certificate_error(infeasible, proof) < 1e-7

    # A cost in the far corner lies outside the cliques that were planned.
    C = np.array(problem.C)
    C[-1, 0] += 1
    outside = problem.with_values(C=C)
    assert_optimal(outside, solve(outside))


def test_a_split_free_variable_is_merged(capsys):
    C = [np.eye(2), np.array([0.5, -0.5])]
    A_of_matrix = [[[0, 1], [0, 0]], [[1, 0], [0, 0]]]
    A_of_pair = [[0, 0], [1, -1]]
    problem = Problem(C, [A_of_matrix, A_of_pair], [1, 3])
    assert_optimal(problem, solve(problem, verbose=True), 1.5 + 2**0.5)
    assert "merged 1 split" in capsys.readouterr().out


def chain(n, dense_columns):
    """Return a linear program whose n rows form a chain, and its planted optimal y."""
    rng = np.random.default_rng(0)
    bands = [
        scipy.sparse.diags_array(rng.uniform(1, 2, (2, n)), offsets=[0, k], shape=(n, n + 2))
        for k in (1, 2)
    ]
    A = scipy.sparse.hstack([*bands, rng.standard_normal((n, dense_columns))], "csr")
    is_used = np.arange(A.shape[1]) < n
    x = is_used * rng.uniform(1, 2, len(is_used))
    s = ~is_used * rng.uniform(1, 2, len(is_used))
    y = rng.standard_normal(n)
    return Problem(s + A.T @ y, A, A @ x), y


@pytest.mark.parametrize("dense_columns", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_a_chain_takes_the_sparse_factor(dense_columns):
    problem, y = chain(1500, dense_columns)
    assert isinstance(problem._structure.planned(work.factor_offer).build(), SparseFactoring)
    assert_optimal(problem, solve(problem, method="factored"), problem.b @ y)


@pytest.mark.slow
def test_derivatives_go_through_the_sparse_factor():
    problem, _ = chain(1500, 1)
    change = np.random.default_rng(1).standard_normal(1500)

    def point(t):
        moved = problem.with_values(b=problem.b + t * change)
        return solve(moved, method="factored", smoothing=0.1).X

    _, derivative = jax.jvp(point, (0.0,), (1.0,))
    np.testing.assert_allclose(derivative, differences(point), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("banded_inequality", 260), ("covariance_steering", 40), ("denoising", 30)]
)
def test_sparse_models_agree_with_clarabel(name, size):
    model = getattr(models, name)(size)
    reference = getattr(models, name)(size)
    model.solve(solver=JaxSDP())
    reference.solve(solver="CLARABEL")
    assert model.status == cp.OPTIMAL
    assert violation(model) < 1e-7
    assert model.value == pytest.approx(reference.value, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("nb", -0.05070309),
        ("nb_L1", -13.0122707),
        ("nql30", -0.946028),
        ("qssp30", -6.4966749),
        ("sched_50_50_orig", 26673.001),
    ],
)
def test_second_order_dimacs_problems_reach_their_optima(dimacs, name, optimum):
    problem = read_sedumi(dimacs / f"{name}.mat.gz")
    solution = solve(problem)
    assert judge.error(problem, solution) <= (1e-7 if name.startswith("nb") else 1e-6)
    assert solution.primal_objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.slow
def test_bounds_on_all_entries_are_solved_beside_large_costs_on_fixed_ones(dimacs):
    problem = read_sedumi(dimacs / "fap09.mat.gz")
    solution = solve(problem)
    assert judge.error(problem, solution) <= 1e-6
    # The optimum is published to three digits.
    assert solution.primal_objective == pytest.approx(10.8, abs=0.05)


@pytest.mark.slow
def test_a_block_is_split_again_after_a_denser_cost(capsys):
    problem = large.banded(260)
    scattered = np.asarray(problem.C) + (np.random.default_rng(0).random((260, 260)) < 0.1)
    for C, is_split in [(problem.C, True), (scattered + scattered.T, False), (problem.C, True)]:
        solve(problem.with_values(C=C), method="factored", verbose=True, time_limit=1e-9)
        assert ("Presolve split" in capsys.readouterr().out) == is_split
