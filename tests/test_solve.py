"""`solve` finds known optima, keeps to its options, and compiles no more than it must."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from experiments import families, judge
from jaxsdp import InputError, Problem, Status, solve
from tests.problems import METHODS, M, N, assert_optimal, dense, every_cone, planted


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("strict", [True, False])
def test_planted_optimum_is_found_and_the_status_is_true(method, strict):
    for seed in range(8):
        for problem, objective in planted(seed, strict=strict), every_cone(seed, strict):
            solution = solve(problem, method=method)
            data = judge.to_numpy(problem)
            errors = judge.dimacs(data, solution.X, solution.y, solution.S, problem.cones)
            np.testing.assert_allclose(solution.errors, errors, rtol=1e-3, atol=1e-13)
            assert solution.status in (Status.OPTIMAL, Status.NEAR_OPTIMAL)
            assert errors.max() <= (1e-8 if solution.status == Status.OPTIMAL else 1e-6)
            assert solution.primal_objective == pytest.approx(objective, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_theta_of_the_pentagon_is_the_root_of_five(method):
    cycle = np.roll(np.eye(5), 1, axis=0)
    problem = Problem(*families.lovasz_theta(cycle + cycle.T))
    assert_optimal(problem, solve(problem, method=method), -(5**0.5))


def test_the_papers_method_solves_easy_problems():
    for seed in range(5):
        problem = Problem(*families.dense(7, 7, seed))
        solution = solve(problem, method="paper", tol=1e-6)
        assert_optimal(problem, solution, tol=1e-6)
    # Step 0 starts at τ = 1/2, and Step 5 divides it by five after each accepted step.
    accepted = np.cumsum(np.asarray(solution.history.verdict[: solution.steps - 1]) > 0)
    np.testing.assert_allclose(solution.history.h[1 : solution.steps, 3], 0.5 * 0.2**accepted)


@pytest.mark.slow
def test_splitting_solves_a_large_problem_with_no_square_matrix():
    problem = Problem(*families.table1(150, 8000, p=4))
    solution = solve(problem)
    assert_optimal(problem, solution)
    # The verdict 3 is that of an untested step, so "auto" began with splitting.
    assert solution.history.verdict[0] == 3

    def corner(b):
        return solve(problem.with_values(b=b), method="splitting").X[0, 0]

    assert "8000,8000" not in str(jax.make_jaxpr(jax.grad(corner))(problem.b))


def test_factored_is_refused_where_its_matrix_cannot_fit():
    n = 1200
    m = 700_000
    i, j = (index[:m] for index in np.triu_indices(n))
    A = scipy.sparse.coo_array((np.ones(m), (np.arange(m), i * n + j)), (m, n * n))
    problem = Problem(np.eye(n), A, np.ones(m))
    with pytest.raises(InputError, match=r"GB of memory.*'splitting'"):
        solve(problem, method="factored")


def test_new_values_another_tol_and_a_warm_start_compile_nothing(compilations):
    first = solve(every_cone(0)[0])
    problem, objective = every_cone(1)
    compilations.clear()
    loose = solve(problem, tol=1e-4)
    warm = solve(problem.with_values(b=problem.b), warm_start=first)
    assert not compilations
    assert_optimal(problem, loose, objective, tol=1e-4)
    assert_optimal(problem, warm, objective)
    jax.jit(lambda x: x + 1)(0.0)
    assert compilations  # This shows that the listener works.


def test_a_first_call_compiles_each_stage_once(compilations):
    solve(dense(), max_steps=37)  # No other test has this limit, so nothing is stored.
    assert [compilations.count(f"jit({stage})") for stage in ("begin", "advance")] == [1, 1]
    assert compilations.count("jit(conclude)") <= 1


@pytest.mark.slow
def test_a_problem_can_be_made_and_solved_under_jit_and_vmap():
    members = [families.dense(N, M, seed) for seed in range(3)]
    data = [np.stack(part) for part in zip(*members, strict=True)]

    def run(C, A, b):
        solution = solve(Problem(C, A, b))
        return solution, solution.status == Status.OPTIMAL

    assert "callback" not in str(jax.make_jaxpr(jax.vmap(run))(*data))
    batch, optimal = jax.jit(jax.vmap(run))(*data)
    chex.assert_shape(batch.X, (3, N, N))
    assert optimal.all()
    assert "3 OPTIMAL" in repr(batch)
    for seed in range(3):
        assert_optimal(dense(seed), jax.tree.map(lambda leaf, seed=seed: leaf[seed], batch))


@pytest.mark.slow
def test_a_step_limit_cuts_the_history_short_and_returns_the_best_point():
    problem = dense()
    full = solve(problem)
    cut = solve(problem, max_steps=4)
    assert cut.status == Status.MAX_STEPS
    assert cut.steps == 4
    assert "max_steps" in cut.message
    assert cut.errors.max() == pytest.approx(float(cut.history.error.min()), rel=1e-6)
    history = full.history
    chex.assert_shape([history.radius, history.ratio, history.verdict, history.products], (200,))
    np.testing.assert_allclose(history.h[:4], cut.history.h, rtol=1e-6, atol=1e-10)
    assert (history.products[: full.steps] > 0).all()
    assert not history.products[full.steps :].any()


def test_verbose_prints_each_step_and_changes_nothing(capsys):
    quiet = solve(dense())
    loud = solve(dense(), verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines[2:-1]] == list(range(1, loud.steps + 1))
    assert lines[0].endswith("method factored")
    assert lines[-1] == loud.message
    chex.assert_trees_all_equal(loud, quiet)
    with pytest.raises(InputError, match="verbose"):
        jax.make_jaxpr(lambda problem: solve(problem, verbose=True))(dense())


@pytest.mark.parametrize(("method", "share"), [("factored", 1 / 2), ("splitting", 2 / 3)])
def test_a_near_warm_start_saves_steps(method, share):
    rng = np.random.default_rng(0)
    for seed in range(6):
        problem = dense(seed)
        C, A, b = (
            part * (1 + 1e-3 * rng.standard_normal(part.shape))
            for part in (problem.C, problem.A, problem.b)
        )
        moved = problem.with_values(C=C, A=A, b=b)
        warm = solve(moved, method=method, warm_start=solve(problem, method=method))
        assert_optimal(moved, warm)
        assert int(warm.steps) <= share * int(solve(moved, method=method).steps)


@pytest.mark.parametrize("method", METHODS)
def test_a_poor_or_failed_warm_start_still_gives_the_answer(method):
    problem, objective = planted(0)
    failed = solve(problem.with_values(A=0 * problem.A), method=method)
    assert failed.status != Status.OPTIMAL
    far = solve(dense(1).with_values(C=1e6 * dense(1).C), method=method)
    for start in failed, far, solve(dense(2), method=method):
        assert_optimal(problem, solve(problem, method=method, warm_start=start), objective)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "simplex"}, "method must be one of"),
        ({"tol": 0}, "tol must be positive"),
        ({"tol": np.nan}, "tol contains NaN"),
        ({"tol": "small"}, "tol must hold real numbers"),
        ({"tol": 1e-20}, "cannot be reached in float64"),
        ({"max_steps": 0}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"smoothing": -1.0}, "smoothing must be positive"),
        ({"smoothing": 0.1, "method": "paper"}, "smoothing does not work"),
        ({"warm_start": (1, 2, 3)}, "warm_start"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(dense(), **options)


def test_a_warm_start_of_other_shapes_is_refused():
    with pytest.raises(InputError, match="other shapes"):
        solve(every_cone()[0], warm_start=solve(dense()))


def test_values_that_were_traced_give_invalid_input():
    spoiled = jax.tree.map(lambda leaf: leaf * jnp.inf, dense())
    solution = solve(spoiled)
    assert solution.status == Status.INVALID_INPUT
    assert solution.steps == 0
    assert np.isnan(solution.primal_objective)
    assert "NaN" in solution.message
