"""Small problems share programs, and come back in their own shapes."""

import numpy as np
import pytest

from experiments import judge
from jaxsdp import solve
from tests.problems import assert_optimal, planted


def test_other_sizes_compile_nothing(compilations):
    first, _ = planted(0, ("psd",), (3,), 2)
    solve(first)
    compilations.clear()
    for seed in range(12):
        sizes = tuple(np.random.default_rng(seed).integers(2, 9, 4).tolist())
        cones = ("soc", "psd", "nonneg", "psd")
        problem, objective = planted(seed, cones, sizes, m=3 + seed, sparse=seed % 2)
        solution = solve(problem)
        assert_optimal(problem, solution, objective)
        true_error = judge.error(problem, solution)
        assert float(np.max(solution.errors)) == pytest.approx(true_error, abs=1e-12)
        assert solve(problem, warm_start=solution).steps <= 1
    compiled = {name.removeprefix("jit(").rstrip(")") for name in compilations}
    assert compiled.isdisjoint({"begin", "advance", "conclude"})


def test_padding_adds_nothing_to_a_smoothed_gap():
    problem, _ = planted(0, ("psd",), (3,), 2)
    solution = solve(problem, smoothing=0.1)
    np.testing.assert_allclose(solution.X @ solution.S, 0.01 * np.eye(3), atol=1e-10)
    assert solution.primal_objective - solution.dual_objective == pytest.approx(0.03)
    assert max(solution.errors) < 1e-8


@pytest.mark.slow
def test_a_loop_of_solves_keeps_its_program_and_its_digits(compilations):
    def solve_anew():
        problem, _ = planted(0)
        return solve(problem)

    first = solve_anew()
    compilations.clear()
    for _ in range(40):
        np.testing.assert_array_equal(solve_anew().X, first.X)
    assert not compilations
