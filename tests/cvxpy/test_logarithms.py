"""Hard models with exponential and power cones get their known values through CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.special

from jaxsdp.cvxpy import JaxSDP
from tests.cvxpy.test_careless_models import optimum, status

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("n", [5, 3000])
@pytest.mark.parametrize("spread", [1, 30, 1000])
def test_a_softmax_that_saturates(n, spread):
    scores = spread * np.random.default_rng(0).standard_normal(n)
    x = cp.Variable(n)
    value = optimum(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    assert value == pytest.approx(scipy.special.logsumexp(scores), rel=1e-7)
    np.testing.assert_allclose(x.value, scipy.special.softmax(scores), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:invalid value")
def test_probabilities_forced_to_zero():
    x = cp.Variable(5)
    model = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1, x[0] + x[1] == 0])
    assert model.solve(solver=JaxSDP()) == pytest.approx(np.log(3), abs=1e-6)


def test_a_logistic_fit_of_separable_classes():
    points = np.random.default_rng(0).standard_normal((40, 3))
    w = cp.Variable(3)
    margins = cp.multiply(np.sign(points.sum(1)), points @ w)
    assert 0 <= optimum(cp.Minimize(cp.sum(cp.logistic(-margins)))) < 1e-6


@pytest.mark.parametrize("shift", [-800, 0, 800])
def test_terms_that_underflow_or_overflow(shift):
    x = cp.Variable(3)
    terms = shift + np.array([0, -750, 1])
    value = optimum(cp.Minimize(cp.log_sum_exp(x + terms)), [x >= 0])
    assert value == pytest.approx(scipy.special.logsumexp(terms), rel=1e-7)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("spread", [0, 3])
def test_log_det_of_a_badly_scaled_matrix(is_complex, spread):
    rng = np.random.default_rng(0)
    scales = np.logspace(-spread, spread, 4)
    real, imaginary = rng.standard_normal((2, 4, 8))
    root = scales[:, None] * (real + 1j * imaginary if is_complex else real)
    sample = np.real_if_close(root @ root.conj().T)
    X = cp.Variable((4, 4), hermitian=is_complex, PSD=not is_complex)
    cost = cp.real(cp.trace(sample @ X)) if is_complex else cp.trace(sample @ X)
    model = cp.Problem(cp.Minimize(cost - cp.log_det(X)))
    assert model.solve(solver=JaxSDP()) == pytest.approx(4 + np.linalg.slogdet(sample)[1], abs=1e-6)
    assert model.status == cp.OPTIMAL


@pytest.mark.parametrize("alpha", [1e-4, 0.3, 1 - 1e-4])
def test_a_power_near_zero_and_one(alpha):
    x = cp.Variable(3)
    value = optimum(cp.Maximize(x[2]), [cp.PowCone3D(x[0], x[1], x[2], alpha), x[0] + x[1] == 1])
    assert value == pytest.approx(alpha**alpha * (1 - alpha) ** (1 - alpha), abs=1e-7)


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
def test_entries_of_any_size(size):
    x = cp.Variable(2)
    model = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= 2 * size])
    assert model.solve(solver=JaxSDP()) == pytest.approx(2 * np.log(size), abs=1e-6)
    assert model.status == cp.OPTIMAL


def test_exponential_cones_have_certificates():
    x = cp.Variable(2)
    assert status(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(x)) <= 1, x >= 0]) == cp.INFEASIBLE
    assert status(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(x)) <= 1]) == cp.UNBOUNDED


def test_a_geometric_program_and_exact_powers():
    x = cp.Variable(2, pos=True)
    y = cp.Variable()
    area = optimum(cp.Maximize(cp.prod(x)), [x[0] + 2 * x[1] <= 4], gp=True)
    assert area == pytest.approx(2, abs=1e-7)
    assert optimum(cp.Minimize(cp.power(y, 2, approx=False) - 2 * y)) == pytest.approx(-1, abs=1e-7)
