"""Small problems share programs, and come back in their own shapes."""

import numpy as np
import pytest

from experiments import judge
from jaxsdp import solve
from jaxsdp._presolve.standard import rounding
from tests.problems import assert_optimal, planted


def test_other_sizes_compile_nothing(compilations):
    solve(planted(0, ("psd",), (3,), 2)[0])
    compilations.clear()
    for seed in range(12):
        sizes = tuple(np.random.default_rng(seed).integers(2, 9, 4).tolist())
        problem, objective = planted(seed, ("soc", "psd", "nonneg", "psd"), sizes, 3 + seed, sparse=seed % 2)
        solution = solve(problem)
        assert_optimal(problem, solution, objective)
        assert float(np.max(solution.errors)) == pytest.approx(judge.error(problem, solution), abs=1e-12)
        assert solve(problem, warm_start=solution).steps <= 1
    assert not {"begin", "advance", "conclude"} & {name.removeprefix("jit(").rstrip(")") for name in compilations}


def test_a_smoothed_gap_is_the_callers():
    solution = solve(planted(0, ("psd",), (3,), 2)[0], smoothing=0.1)
    np.testing.assert_allclose(solution.X @ solution.S, 0.01 * np.eye(3), atol=1e-10)
    assert solution.primal_objective - solution.dual_objective == pytest.approx(0.03) and max(solution.errors) < 1e-8


def test_a_frequent_structure_gets_its_own_program(monkeypatch):
    shapes, run = [], rounding.run
    monkeypatch.setattr(
        rounding, "run", lambda structure, *rest, **more: shapes.append(structure.m) or run(structure, *rest, **more)
    )
    for seed in range(rounding._MOST_SOLVES + 1):
        problem, objective = planted(seed)
        assert_optimal(problem, solve(problem), objective)
    assert shapes[-2:] == [80, 20]
