"""Small problems share programs, and come back in their own shapes."""

import numpy as np
import pytest

from experiments import judge
from jaxsdp import solve
from tests.problems import assert_optimal, planted


def test_other_sizes_compile_nothing(compilations):
    solve(planted(0, ("psd",), (3,), 2)[0])
    compilations.clear()
    for seed in range(12):
        sizes = tuple(np.random.default_rng(seed).integers(2, 9, 4).tolist())
        problem, objective = planted(
            seed, ("soc", "psd", "nonneg", "psd"), sizes, 3 + seed, sparse=seed % 2
        )
        solution = solve(problem)
        assert_optimal(problem, solution, objective)
        assert float(np.max(solution.errors)) == pytest.approx(
            judge.error(problem, solution), abs=1e-12
        )
        assert solve(problem, warm_start=solution).steps <= 1
    assert not {"begin", "advance", "conclude"} & {
        name.removeprefix("jit(").rstrip(")") for name in compilations
    }


def test_a_smoothed_gap_is_the_callers():
    solution = solve(planted(0, ("psd",), (3,), 2)[0], smoothing=0.1)
    np.testing.assert_allclose(solution.X @ solution.S, 0.01 * np.eye(3), atol=1e-10)
    assert (
        solution.primal_objective - solution.dual_objective == pytest.approx(0.03)
        and max(solution.errors) < 1e-8
    )


@pytest.mark.slow
def test_a_loop_of_solves_keeps_its_program_and_its_digits(compilations):
    first = solve(planted(0)[0])
    compilations.clear()
    for _ in range(40):
        np.testing.assert_array_equal(solve(planted(0)[0]).X, first.X)
    assert not compilations
