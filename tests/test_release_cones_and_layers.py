"""What release 19b9d25 added, as its users wrote it. Later releases must keep running this unchanged."""

import json

import cvxpy as cp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import cli
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP


def test_cones_squares_and_complex_data():
    C, A = [np.array([[0, 1j], [-1j, 0]]), np.array([0.0, 0, 1])], [np.zeros((3, 2, 2)), np.eye(3, 3, -1) * [1, 1, 0]]
    A[0][0] = np.eye(2)
    problem = jaxsdp.Problem(C, A, np.ones(3), cones=["psd", "exp"], Q=[1.0, None])
    solution = jaxsdp.solve(problem.with_values(Q=problem.Q), 1e-8, 200, "auto", None, None, False, 100.0)
    assert solution.status == jaxsdp.Status.OPTIMAL and solution.primal_objective == pytest.approx(np.e - 0.5)
    assert np.iscomplexobj(solution.X[0]) and problem.cones == ("psd", "exp")


def test_the_commands_flags(tmp_path, capsys):
    jaxsdp.write_sdpa(jaxsdp.Problem(np.eye(2), np.eye(2)[None], [1.0]), tmp_path / "a.dat-s.gz")
    assert cli.main(["solve", str(tmp_path / "a.dat-s.gz"), "--json", "--smoothing", "0.1", "--time-limit", "100"]) == 0
    assert json.loads(capsys.readouterr().out)["dual_objective"] == pytest.approx(-0.98)


def test_the_solver_by_name_and_the_layers_details():
    x, target = cp.Variable(2), cp.Parameter(2, value=np.array([1.0, -1]))
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [inside := x >= 0])
    for options in {"solver": "JAXSDP"}, {"method": "factored"}, {"solver": JaxSDP(), "eps": 1e-9, "max_iters": 200}:
        assert model.solve(**options) == pytest.approx(1) and model.solver_stats.solver_name == "JAXSDP"
    assert "JAXSDP" in cp.installed_solvers()  # skfolio asks for that
    assert isinstance(model.solver_stats.extra_stats, jaxsdp.Solution)
    layer = CvxpyLayer(model, [target], [x, inside.dual_variables[0]], "SCS", False, False, None, {"tol": 1e-8})
    (found, dual), details = layer.with_details(target.value, solver_args={"time_limit_secs": 100}, warm_start=True)
    assert details.status == jaxsdp.Status.OPTIMAL and details.centered and details.steps > 0
    np.testing.assert_allclose([found, dual], [[1, 0], [0, 2]], atol=1e-7)
