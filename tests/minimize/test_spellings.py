"""Solves of models with loops, pieces, sorting and matrix bounds, against CVXPY or closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxsdp import Status, Symmetric, minimize, nonneg, psd, zero
from jaxsdp._backend.tracing import usual_promotion

pytestmark = pytest.mark.slow
A = np.array([[1, 0.1], [0, 1]])
B = np.array([0.005, 0.1])
TARGET = np.array([3, -0.1, 0.5, -2])


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def assert_value(found, value):
    assert found.status == Status.OPTIMAL, found.message
    assert found.value == pytest.approx(value, rel=1e-6, abs=1e-7)


def test_predictive_control_over_a_long_horizon():
    horizon = 1000
    first = np.array([3.0, 0])

    def rollout(controls):
        def step(carry, u):
            x, cost = carry
            x = A @ x + B * u
            return (x, cost + x @ x + abs(u)), x

        return lax.scan(step, (first, 0.0), controls)

    def limits(u):
        return nonneg(1 - u), nonneg(1 + u), nonneg(rollout(u)[1][:, 1] + 0.75)

    found = minimize(lambda u: rollout(u)[0][1], np.zeros(horizon), limits)
    x = cp.Variable((horizon + 1, 2))
    u = cp.Variable((horizon, 1))
    speed = x[1:, 1] >= -0.75
    dynamics = x[1:] == x[:-1] @ A.T + u @ B[None]
    cost = cp.sum_squares(x[1:]) + cp.norm1(u)
    assert_value(found, least(cost, x[0] == first, dynamics, cp.abs(u) <= 1, speed))
    # While the control rests on its kink, only the sum of the multipliers is unique.
    assert found.duals[2].sum() == pytest.approx(speed.dual_value.sum(), rel=1e-5)


def test_an_unstable_loop_gets_no_false_optimum():
    def cost(controls, growth):
        def step(x, u):
            x = growth * x + u
            return x, x * x + u * u

        return lax.scan(step, 1.0, controls)[1].sum()

    for growth in 0.9, 1.05, 1.2, 1.3:
        found = minimize(lambda u, growth=growth: cost(u, jnp.asarray(growth)), np.zeros(200))
        (riccati,) = scipy.linalg.solve_discrete_are(growth, 1, 1, 1).ravel()
        if growth < 1.1:
            assert_value(found, riccati - 1)
        else:
            assert found.status in (Status.STALLED, Status.MAX_STEPS), found.message


def test_derivatives_of_a_piecewise_loss_in_its_slope_and_its_threshold():
    def point(numbers):
        slope, threshold = numbers

        def loss(x):
            pinball = jnp.where(x < threshold, 0.2 * (threshold - x), slope * (x - threshold))
            return ((x - TARGET) ** 2 / 2 + pinball).sum()

        return minimize(loss, np.zeros(4)).x

    def exact(numbers):
        slope, threshold = numbers
        return jnp.clip(threshold, TARGET - slope, TARGET + 0.2)

    batch = np.array([[0.8, 0.0], [0.0, -1.0], [3.0, 0.6]])
    found = jax.jit(jax.vmap(jax.jacrev(point)))(batch)
    np.testing.assert_allclose(found, jax.vmap(jax.jacrev(exact))(batch), atol=1e-6)


def test_a_portfolio_with_tail_risk_drawdown_and_sector_limits():
    returns = np.random.default_rng(0).normal(0.01, 0.1, (30, 6))
    sectors = np.array([0, 0, 1, 1, 2, 2])

    def limits(w):
        wealth = jnp.cumsum(returns @ w)
        return [
            nonneg(w),
            zero(w.sum() - 1),
            nonneg(0.12 - (lax.cummax(wealth) - wealth)),
            nonneg(0.65 - jax.ops.segment_max(w, sectors, 3).sum()),
        ]

    found = minimize(lambda w: lax.top_k(-returns @ w, 5)[0].mean(), np.ones(6) / 6, limits)
    w = cp.Variable(6, nonneg=True)
    wealth = cp.cumsum(returns @ w)
    rules = cp.cummax(wealth) - wealth <= 0.12, cp.sum(cp.maximum(w[::2], w[1::2])) <= 0.65
    assert_value(found, least(cp.sum_largest(-returns @ w, 5) / 5, cp.sum(w) == 1, *rules))


def test_the_root_of_a_form_at_zero_and_its_derivative_in_the_matrix():
    def solve(diagonal):
        S = jnp.diag(diagonal)
        return minimize(lambda w: jnp.sqrt(w @ S @ w) + ((w - TARGET) ** 2).sum() / 2, jnp.ones(4))

    assert_value(solve(np.full(4, 100.0)), TARGET @ TARGET / 2)
    # At S = s·I the answer is the target, shortened by √s.
    for jacobian in jax.jacrev, jax.jacfwd:
        slope = jacobian(lambda s: solve(jnp.full(4, s)).x)(1.0)
        np.testing.assert_allclose(slope, -TARGET / np.linalg.norm(TARGET) / 2, atol=1e-7)


def test_a_riccati_inequality():
    drift = A - 1.5 * np.eye(2)
    gain = np.array([[0.0], [1]])

    def riccati(P):
        return psd(drift.T @ P + P @ drift + np.eye(2) - P @ gain @ gain.T @ P)

    found = minimize(lambda P: -jnp.trace(P), Symmetric(np.zeros((2, 2))), riccati)
    P = scipy.linalg.solve_continuous_are(drift, gain, np.eye(2), np.eye(1))
    assert_value(found, -np.trace(P))
    dual = scipy.linalg.solve_continuous_lyapunov(drift - gain @ gain.T @ P, -np.eye(2))
    np.testing.assert_allclose(found.duals, dual, atol=1e-6)


def test_bounds_on_all_eigenvalues_and_their_multipliers():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    goal = basis * TARGET @ basis.T

    def bounds(X):
        values = jnp.linalg.eigvalsh(X)
        return nonneg(values), nonneg(2 * (1 - values))

    found = minimize(lambda X: ((X - goal) ** 2).sum() / 2, Symmetric(np.eye(4)), bounds)
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.x, basis * TARGET.clip(0, 1) @ basis.T, atol=1e-7)
    np.testing.assert_allclose(found.duals, [[2, 0.1, 0, 0], [0, 0, 0, 1]], atol=1e-6)
