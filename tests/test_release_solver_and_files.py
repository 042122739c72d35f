"""A program and files as a user of release 492ad91 wrote them. Later releases must keep running this unchanged."""

import json

import cvxpy as cp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import cli
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

SDPA_FILE = "2\n2\n2 -1\n1.0 2.0\n0 1 1 1 -1.0\n0 1 2 2 -1.0\n0 2 1 1 -2.0\n1 1 1 2 0.5\n2 1 1 1 1.0\n2 2 1 1 -1.0\n"


def test_the_numbers_of_the_statuses():
    names = "OPTIMAL NEAR_OPTIMAL PRIMAL_INFEASIBLE DUAL_INFEASIBLE MAX_STEPS STALLED INVALID_INPUT"
    assert [jaxsdp.Status[name] for name in names.split()] == list(range(7))


def test_the_package(tmp_path):
    (tmp_path / "old.dat-s").write_text(SDPA_FILE)
    read = jaxsdp.read_sdpa(tmp_path / "old.dat-s")
    problem = jaxsdp.Problem(read.C, read.A, read.b, read.cones).with_values(C=read.C, A=read.A, b=read.b)
    solution = jaxsdp.solve(problem, 1e-8, 200, "auto", None, None, False)
    assert solution.status == jaxsdp.Status.OPTIMAL and solution.centered and solution.message
    assert [solution.primal_objective, solution.dual_objective] == pytest.approx([2.5, 2.5])
    assert solution.errors.shape == (6,) and solution.history.h.shape == (200, 4) and 0 < solution.steps < 200
    assert solution.history._fields == ("h", "radius", "ratio", "verdict", "products", "error")
    assert np.abs(jaxsdp.residual(problem, 0.0, solution.X, solution.y, solution.S)[1]).max() < 1e-8
    jaxsdp.write_sdpa(problem, tmp_path / "new.dat-s")
    np.testing.assert_array_equal(jaxsdp.read_sdpa(tmp_path / "new.dat-s").C[0], read.C[0])
    assert issubclass(jaxsdp.InputError, ValueError) and callable(jaxsdp.read_sedumi)


def test_the_command(tmp_path, capsys):
    (tmp_path / "old.dat-s").write_text(SDPA_FILE)
    flags = ["--json", "-o", str(tmp_path / "old.sol"), "--tol", "1e-8", "--max-steps", "200", "--method", "auto"]
    assert cli.main(["solve", str(tmp_path / "old.dat-s"), *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert {"status", "dual_objective", "steps", "centered", "errors", "seconds", "message"} <= report.keys()
    first, *entries = (line.split() for line in (tmp_path / "old.sol").read_text().splitlines())
    assert report["primal_objective"] == pytest.approx(-2.5) and np.array(first, float) == pytest.approx([-1, -0.75])
    assert {tuple(entry[:4]): float(entry[4]) for entry in entries}["2", "1", "1", "1"] == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_cvxpy():
    x, target = cp.Variable(2), cp.Parameter(2, value=np.array([1.0, -1]))
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    assert model.solve(solver=JaxSDP(), tol=1e-6, method="paper") == pytest.approx(1, abs=1e-3)
    (found,), status = CvxpyLayer(model, [target], [x], {"max_steps": 1}).with_status(target.value)
    assert status == jaxsdp.Status.MAX_STEPS and found.shape == (2,)
