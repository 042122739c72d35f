"""jaxsdp reaches the published optima of SDPLIB 1.2 (B. Borchers, 1999)."""

import numpy as np
import pytest

from experiments import judge
from experiments.benchmarks.sdplib import checked_error
from jaxsdp import Status, read_sdpa, solve
from tests.methods.test_hard_problems import assert_dual_infeasible, assert_primal_infeasible

PUBLISHED = {
    "arch0": "5.66517e-01",
    "control3": "1.363327e+01",
    "gpp124-3": "-1.53014e+02",
    "qap7": "-4.25e+02",
    "theta3": "4.216698e+01",
    "truss3": "-9.109996e+00",
}
# These two are ill-posed. They end close to an error of 1e-6, and round-off decides on which side.
MAY_MISS = {"hinf11", "hinf15"}
FILE_COUNT = 43  # The rest of SDPLIB has not been tried, and some of its files are very large.


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "auto") for name in PUBLISHED),
        *((name, "splitting") for name in ("theta3", "truss3")),
    ],
)
@pytest.mark.slow
def test_the_published_optimum_is_reached(sdplib, name, method):
    problem = read_sdpa(sdplib / f"{name}.dat-s")
    solution = solve(problem, method=method)
    assert solution.status in (Status.OPTIMAL, Status.NEAR_OPTIMAL)
    assert judge.error(problem, solution) <= (1e-8 if solution.status == Status.OPTIMAL else 1e-6)
    digits, exponent = PUBLISHED[name].split(".")[1].split("e")
    last_digit = 10.0 ** (int(exponent) - len(digits))
    assert abs(solution.primal_objective + float(PUBLISHED[name])) <= last_digit


@pytest.mark.slow
def test_splitting_crosses_a_plateau_whatever_the_round_off(sdplib):
    problem = read_sdpa(sdplib / "truss3.dat-s")
    random = np.random.default_rng(0)
    for _ in range(40):
        factors = 1 + 1e-9 * random.standard_normal(len(problem.b))
        nudged = problem.with_values(b=problem.b * factors)
        assert judge.error(nudged, solve(nudged, method="splitting")) <= 1e-6


@pytest.mark.parametrize("method", ["factored", "splitting"])
@pytest.mark.slow
def test_the_infeasible_problems_are_certified(sdplib, method):
    assert_primal_infeasible(read_sdpa(sdplib / "infd1.dat-s"), method)
    assert_dual_infeasible(read_sdpa(sdplib / "infp1.dat-s"), method)


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_every_file_but_the_named_ones_is_solved_or_certified(sdplib):
    paths = sorted(sdplib.glob("*.dat-s"))
    if len(paths) != FILE_COUNT:
        pytest.skip(f"this test is for the {FILE_COUNT} files of the benchmarks")
    errors = {}
    for path in paths:
        if path.stem not in MAY_MISS:
            problem = read_sdpa(path)
            errors[path.stem] = checked_error(problem, solve(problem))
    assert {name: error for name, error in errors.items() if not error <= 1e-6} == {}


@pytest.mark.slow
def test_half_of_the_ill_posed_family_is_solved_and_the_rest_comes_close(sdplib):
    problems = [read_sdpa(sdplib / f"hinf{k}.dat-s") for k in range(1, 16, 2)]
    errors = sorted(judge.error(problem, solve(problem)) for problem in problems)
    assert errors[len(errors) // 2 - 1] <= 1e-6
    assert errors[-1] <= 1e-3
