"""The solver passes CVXPY's own tests and agrees with Clarabel. Layers report their failures."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

from experiments import families
from experiments import tiny_models as models
from jaxsdp import InputError, Status
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP
from tests.problems import relative

STANDARD = {
    helpers.StandardTestLPs: [f"lp_{k}" for k in range(7)],
    helpers.StandardTestSOCPs: ["socp_0", "socp_1", "socp_2", "socp_3ax0", "socp_3ax1", "socp_4"],
    helpers.StandardTestSDPs: ["sdp_1min", "sdp_1max", "sdp_2", "sdp_batched"],
    helpers.StandardTestInfeasibleProblems: [
        "lp_ineq_constraints",
        "lp_eq_constraints",
        "soc",
        "psd_cone",
    ],
}
# These groups run whole, except for the tests with integer variables, and one for solvers that take
# bounds apart from the rows.
STANDARD_SLOW = {
    group: [
        name.removeprefix("test_")
        for name in vars(group)
        if name.startswith("test_") and not re.search("mi_|bound_attr", name)
    ]
    for group in (
        helpers.StandardTestQPs,
        helpers.StandardTestECPs,
        helpers.StandardTestMixedCPs,
        helpers.StandardTestPCPs,
        helpers.StandardTestInfeasibleProblems,
    )
}
CASES = [(group, name) for group, names in STANDARD.items() for name in names]
CASES += [
    pytest.param(group, name, marks=pytest.mark.slow)
    for group, names in STANDARD_SLOW.items()
    for name in names
    if (group, name) not in CASES
]


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize(("group", "name"), CASES)
def test_cvxpys_own_tests(group, name):
    getattr(group, f"test_{name}")(solver=JaxSDP())


@pytest.mark.parametrize("build", models.SMALL)
def test_models_agree_with_clarabel(build):
    model = build()
    expected = build().solve(solver="CLARABEL")
    assert model.solve(solver=JaxSDP()) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert model.status == cp.OPTIMAL
    assert all(np.max(constraint.violation()) <= 1e-8 for constraint in model.constraints)
    assert all(np.linalg.eigvalsh(X.value)[0] >= -1e-8 for X in model.variables() if X.is_psd())


@pytest.mark.slow
def test_parameters_warm_starts_options_and_statistics(compilations, capsys):
    n = 8
    rng = np.random.default_rng(0)
    X = cp.Variable((n, n), PSD=True)
    cost = cp.Parameter((n, n), value=families.random_symmetric(rng, n))
    model = cp.Problem(cp.Maximize(cp.trace(cost @ X)), [cp.diag(X) == 1])
    with jax.enable_x64(False):
        model.solve(solver=JaxSDP())
        cold = model.solver_stats
        assert cold.solver_name == "JAXSDP"
        assert cold.solve_time > 0
        assert cold.extra_stats.y.shape == (n,)
        compilations.clear()
        cost.value = cost.value + 1e-4 * rng.standard_normal((n, n))
        model.solve(solver=JaxSDP(), warm_start=True, verbose=True)
        assert not compilations
        assert not jax.config.jax_enable_x64
    assert 2 * model.solver_stats.num_iters <= cold.num_iters
    assert "verdict" in capsys.readouterr().out
    assert model.value == pytest.approx(model.constraints[0].dual_value.sum(), abs=1e-7)

    cost.value = np.eye(n)  # Its zeros must not change the pattern.
    assert model.solve(solver=JaxSDP(), tol=1e-6) == pytest.approx(n)
    assert not compilations
    assert model.solve(solver=JaxSDP(), method="splitting") == pytest.approx(n)
    assert compilations
    with pytest.raises(InputError, match="no option 'epss'"):
        model.solve(solver=JaxSDP(), epss=1e-3)


def test_an_infinite_bound_is_no_constraint():
    x = cp.Variable(2)
    bounds = [x <= np.array([1, np.inf]), x >= np.array([-np.inf, -2])]
    model = cp.Problem(cp.Maximize(x[0] - x[1]), bounds)
    assert model.solve(solver=JaxSDP()) == pytest.approx(3)


def test_integer_variables_get_cvxpys_refusal():
    x = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match=r"cannot solve|MIP"):
        cp.Problem(cp.Minimize(x), [x >= 0.5]).solve(solver=JaxSDP())


@pytest.mark.slow
def test_the_projection_layer_has_the_closed_forms_jacobian():
    X = cp.Variable((4, 4), PSD=True)
    target = cp.Parameter((4, 4))
    model = cp.Problem(cp.Minimize(cp.norm(X - target, "fro")))
    layer = CvxpyLayer(model, parameters=[target], variables=[X])

    def project(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors * jnp.maximum(values, 0)[None] @ vectors.T

    batch = np.random.default_rng(0).standard_normal((2, 3, 4, 4))
    assert relative(layer(batch)[0], jax.vmap(jax.vmap(project))(batch)) < 1e-8
    found = jax.vmap(jax.jacrev(lambda matrix: layer(matrix)[0]))(batch[0])
    assert relative(found, jax.vmap(jax.jacrev(project))(batch[0])) < 1e-6


@pytest.mark.slow
def test_a_layer_reports_failures_and_keeps_them_from_shared_gradients():
    X = cp.Variable((3, 3), hermitian=True)
    cost = cp.Parameter((3, 3), hermitian=True)
    floor = cp.Parameter()
    constraints = [X >> floor * np.eye(3), cp.real(cp.trace(X)) == 1]
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(cost @ X))), constraints)
    layer = CvxpyLayer(model, [cost, floor], [X])
    root = np.random.default_rng(0).standard_normal((3, 3, 2)) @ [1, 1j]
    matrix = root + root.conj().T
    floors = np.array([0.1, 0.5, np.nan])

    def closed_form(matrix):
        vector = jnp.linalg.eigh(matrix)[1][:, 0]
        return 0.1 * np.eye(3, dtype=complex) + 0.7 * jnp.outer(vector, vector.conj())

    (found,), status = layer.with_status(matrix, floors)
    assert list(status) == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    assert relative(found[0], closed_form(matrix)) < 1e-8
    assert np.isnan(found[1:]).all()

    def sum_of_corners(matrix):
        (found,), _ = layer.with_status(matrix, floors)
        return found[:, 0, 1].imag.sum()

    expected = jax.grad(lambda matrix: closed_form(matrix)[0, 1].imag)(matrix)
    assert relative(jax.grad(sum_of_corners)(matrix), expected) < 1e-6
    with pytest.raises(cp.SolverError, match="PRIMAL_INFEASIBLE for member 1"):
        layer(matrix, floors)
    with pytest.raises(InputError, match="must have shape"):
        layer(np.eye(2), 0.1)
    with pytest.raises(InputError, match="takes 2 parameters"):
        layer(matrix)


def test_a_layer_needs_a_dpp_model_and_all_its_parameters():
    x = cp.Variable()
    a = cp.Parameter()
    with pytest.raises(InputError, match="DPP"):
        CvxpyLayer(cp.Problem(cp.Minimize(a * a * x), [x >= 0]), [a], [x])
    with pytest.raises(InputError, match="each of the problem's parameters"):
        CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= a]), [], [x])
