"""Published optima of SDPLIB 1.2 (B. Borchers, 1999), one problem or two of each family."""

import re

import numpy as np
import pytest

from experiments import judge
from experiments.benchmarks.sdplib import checked_error
from jaxsdp import Status, read_sdpa, solve
from tests import children
from tests.methods.test_hard_problems import assert_dual_infeasible, assert_primal_infeasible

PUBLISHED = {
    "arch0": "5.66517e-01",
    "control3": "1.363327e+01",
    "gpp124-3": "-1.53014e+02",
    "qap7": "-4.25e+02",
    "theta3": "4.216698e+01",
    "truss3": "-9.109996e+00",
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "auto") for name in PUBLISHED),
        *((name, "splitting") for name in ("theta3", "truss3")),
    ],
)
@pytest.mark.slow
def test_the_published_optimum(sdplib, name, method):
    problem = read_sdpa(sdplib / f"{name}.dat-s")
    solution = solve(problem, method=method)
    assert solution.status in (Status.OPTIMAL, Status.NEAR_OPTIMAL)
    assert judge.error(problem, solution) <= (1e-8 if solution.status == Status.OPTIMAL else 1e-6)
    digits, exponent = PUBLISHED[name].split(".")[1].split("e")
    assert abs(solution.primal_objective + float(PUBLISHED[name])) <= 10.0 ** (
        int(exponent) - len(digits)
    )


@pytest.mark.slow
def test_splitting_crosses_a_plateau_whatever_the_round_off(sdplib):
    problem = read_sdpa(sdplib / "truss3.dat-s")
    random = np.random.default_rng(0)
    for _ in range(40):
        nudged = problem.with_values(
            b=problem.b * (1 + 1e-9 * random.standard_normal(len(problem.b)))
        )
        assert judge.error(nudged, solve(nudged, method="splitting")) <= 1e-6


@pytest.mark.parametrize("method", ["factored", "splitting"])
@pytest.mark.slow
def test_the_infeasible_problems(sdplib, method):
    assert_primal_infeasible(read_sdpa(sdplib / "infd1.dat-s"), method)
    assert_dual_infeasible(read_sdpa(sdplib / "infp1.dat-s"), method)


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_as_many_are_solved_as_the_readme_says(sdplib):
    claim = re.search(
        r"(\d+) of (\d+) are solved to 1e-6", (children.ROOT / "README.md").read_text()
    )
    (promised, total) = map(int, claim.groups())
    paths = sorted(sdplib.glob("*.dat-s"))
    missed = []
    if len(paths) != total:
        pytest.skip(f"the README counts {total} problems")
    for path in paths:
        solution = solve(problem := read_sdpa(path))
        missed += [] if checked_error(problem, solution) <= 1e-6 else [path.stem]
    assert total - len(missed) >= promised, missed


@pytest.mark.slow
def test_the_ill_posed_family(sdplib):
    problems = [read_sdpa(sdplib / f"hinf{k}.dat-s") for k in range(1, 16, 2)]
    errors = sorted(judge.error(problem, solve(problem)) for problem in problems)
    assert errors[len(errors) // 2 - 1] <= 1e-6 and errors[-1] <= 1e-3
