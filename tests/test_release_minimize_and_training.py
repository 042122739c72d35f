"""A program written against release 2673262, and a complex file of its format. They must keep running unchanged."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Symmetric, minimize, psd, spectral, zero
from jaxsdp.cvxpy import CvxpyLayer


def test_minimize():
    S = np.array([[2.0, 1], [1, 4]])
    found = minimize(
        lambda X: jnp.vdot(S, X) - spectral.log_det(X),
        Symmetric(np.eye(2)),
        lambda X: {"cone": psd(X), "independent": zero(X[0, 1])},
    )
    assert found.status == jaxsdp.Status.OPTIMAL and found.value == pytest.approx(2 + np.log(8)) and found.steps > 0
    np.testing.assert_allclose(found.x, np.diag([0.5, 0.25]), atol=1e-9)
    assert found.duals["independent"] == pytest.approx(2) and found.message


def test_a_layers_value_and_state():
    x, target = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0]), [target], [x])
    given, options = np.float32([-1, 2]), {"dtype": "float64"}
    _, first = layer.with_details(given, solver_args=options, warm_start=layer.cold_start(given))
    _, again = layer.with_details(given, solver_args=options, warm_start=first.state)
    assert first.value == pytest.approx(1) and again.steps < first.steps


def test_a_complex_file(tmp_path):
    (tmp_path / "a.dat-c").write_text("1\n1\n2\n1.0\n0 1 1 2 3.0+4.0j\n1 1 1 1 1.0+0.0j\n1 1 2 2 1.0+0.0j\n")
    assert jaxsdp.solve(jaxsdp.read_sdpa(tmp_path / "a.dat-c")).primal_objective == pytest.approx(-5)
