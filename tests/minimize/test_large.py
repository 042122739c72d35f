"""Models whose Hessian is too large to form, and separable ones with many equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsdp import Hermitian, Status, Symmetric, minimize, nonneg, psd, spectral, zero
from jaxsdp._backend.probing import probed_diagonal
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._run import planner
from jaxsdp._run.smooth_methods import smooth_methods

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


def assert_solved_by_cg(found, printed):
    assert found.status == Status.OPTIMAL, found.message
    attempts = [line for line in printed.splitlines() if ": m=" in line]
    assert len(attempts) == 1
    assert "by CG: m=" in attempts[0]


@pytest.mark.parametrize("share_of_rank_one", [0.0, 1.0])
def test_a_probed_diagonal_follows_the_units_of_each_variable(share_of_rank_one):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-6, 6, 300)
    rows = rng.normal(size=(100, 300)) * units
    matrix = share_of_rank_one * rows.T @ rows / 100 + np.diag(units**2)
    ratios = jax.jit(lambda M: probed_diagonal(lambda v: M @ v, M[0], 300))(matrix) / np.diag(
        matrix
    )
    if share_of_rank_one:
        assert 0.03 < ratios.min() <= ratios.max() < 30
    else:
        np.testing.assert_allclose(ratios, 1, rtol=1e-12)


def grouped_regression(weight, **options):
    """A Poisson regression on 1,200 pairs of features, whose units range over eight digits."""
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-4, 4, 1200).repeat(2)
    features = rng.normal(size=(60, 2400))
    counts = rng.poisson(np.exp(features[:, :3].sum(1) / 2)).astype(float)

    def loss(x):
        scores = features @ (units * x)
        penalty = units[::2] @ jnp.linalg.norm(x.reshape(-1, 2), axis=1)
        return (jnp.exp(scores) - counts * scores).mean() + weight * penalty

    return minimize(loss, np.zeros(2400), **options), features, counts, units


def regression_slope(x, features, counts, units, weight):
    """Check the conditions for a minimum, and return the derivative of units·x in the weight."""
    x = units * np.asarray(x)
    means = np.exp(features @ x)
    gradient = (features.T @ (means - counts) / 60).reshape(-1, 2)
    lengths = np.linalg.norm(x.reshape(-1, 2), axis=1, keepdims=True)
    used = lengths[:, 0] > 1e-7
    assert 2 <= used.sum() < 30
    directions = x.reshape(-1, 2)[used] / lengths[used]
    np.testing.assert_allclose(gradient[used], -weight * directions, atol=1e-7)
    assert np.linalg.norm(gradient[~used], axis=1).max() < weight

    bends = (np.eye(2) - directions[:, :, None] * directions[:, None]) / lengths[used, None]
    columns = features[:, used.repeat(2)]
    hessian = columns.T * means @ columns / 60 + weight * scipy.linalg.block_diag(*bends)
    slope = np.zeros_like(x)
    slope[used.repeat(2)] = -np.linalg.solve(hessian, directions.ravel())
    return slope


@slow
@pytest.mark.filterwarnings("error:jaxsdp could not center")
def test_a_wide_regression_is_solved_and_differentiated_with_no_hessian(capsys):
    found, *data = grouped_regression(0.4, verbose=True)
    assert_solved_by_cg(found, capsys.readouterr().out)
    slope = jax.jvp(lambda weight: grouped_regression(weight)[0].x, (0.4,), (1.0,))[1]
    np.testing.assert_allclose(data[2] * slope, regression_slope(found.x, *data, 0.4), atol=1e-6)
    assert found.centered

    warm = grouped_regression(0.401, warm_start=found)[0]
    regression_slope(warm.x, *data, 0.401)
    assert warm.steps < found.steps


@slow
def test_a_batch_of_sparse_precision_matrices_has_its_gradients_under_jit(monkeypatch):
    # The factor that could take over would double the compiling, and CG must do without it.
    monkeypatch.setattr(planner, "smooth_methods", lambda *given: smooth_methods(*given)[:1])
    order = 50
    truth = 0.6 ** abs(np.subtract.outer(np.arange(order), np.arange(order)))
    S = np.cov(np.linalg.cholesky(truth) @ np.random.default_rng(0).normal(size=(order, 3 * order)))

    def trace(weight):
        def loss(X):
            return jnp.vdot(S, X) - spectral.log_det(X) + weight * abs(X).sum()

        found = minimize(loss, Symmetric(np.eye(order)), psd)
        return jnp.trace(found.x), (found.x, found.status)

    weights = np.array([0.1, 0.25])
    slopes, (matrices, statuses) = jax.jit(jax.vmap(jax.grad(trace, has_aux=True)))(weights)
    for weight, slope, X, status in zip(
        weights, slopes, np.asarray(matrices), statuses, strict=True
    ):
        assert status == Status.OPTIMAL
        W = np.linalg.inv(X)
        i, j = np.nonzero(abs(X) > 1e-7)
        np.testing.assert_allclose((W - S)[i, j], weight * np.sign(X[i, j]), rtol=1e-6)
        assert abs(W - S).max() <= weight * (1 + 1e-6)
        change = np.linalg.solve(W[np.ix_(i, i)] * W[np.ix_(j, j)], -np.sign(X[i, j]))
        assert slope == pytest.approx(change[i == j].sum(), rel=1e-6)


@slow
def test_a_state_of_low_rank_is_found_with_its_multipliers(capsys):
    """The loss is least at a planted answer, and a linear term balances each constraint."""
    order = 40
    rng = np.random.default_rng(0)
    probes, square = (
        rng.normal(size=(rows, order)) + 1j * rng.normal(size=(rows, order))
        for rows in (2000, order)
    )
    basis = np.linalg.qr(square)[0]
    state = (basis[:, :2] * [0.7, 0.3]) @ basis[:, :2].conj().T
    multiplier = basis[:, 2:] @ basis[:, 2:].conj().T

    def measured(X):
        return ((probes @ X) * probes.conj()).real.sum(1)

    def loss(X):
        return (
            jnp.cosh(measured(X - state) / 4).mean()
            + jnp.vdot(multiplier, X).real
            + 0.5 * X[0, 0].real
        )

    def rules(X):
        return psd(X), zero(jnp.trace(X).real - 1), nonneg(X[0, 0].real - state[0, 0].real)

    found = minimize(loss, Hermitian(np.eye(order) / order), rules, verbose=True)
    assert_solved_by_cg(found, capsys.readouterr().out)
    np.testing.assert_allclose(found.x, state, atol=1e-8)
    np.testing.assert_allclose(found.duals[0], multiplier, atol=1e-6)
    np.testing.assert_allclose(found.duals[1:], [0, 0.5], atol=1e-8)


@slow
def test_entropic_transport_agrees_with_sinkhorn():
    order = 110
    rng = np.random.default_rng(0)
    cost = rng.random((order, order))
    supply, demand = rng.dirichlet(np.full(order, 5.0), 2)
    found = minimize(
        lambda P: jnp.vdot(cost, P) + 0.1 * jnp.vdot(P, jnp.log(P)),
        np.full((order, order), order**-2.0),
        lambda P: [nonneg(P), zero(P.sum(1) - supply), zero(P.sum(0) - demand)],
    )
    plan = np.exp(-cost / 0.1)
    for _ in range(200):
        plan *= (supply / plan.sum(1))[:, None]
        plan *= demand / plan.sum(0)
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.x, plan, rtol=1e-6)


@slow
def test_the_factor_takes_over_from_cg(capsys):
    """The Hessian has a condition of 1e12 in a random basis, where no diagonal helps."""
    order = 2000
    rng = np.random.default_rng(0)
    rows = np.logspace(0, -6, order)[:, None] * np.linalg.qr(rng.normal(size=(order, order)))[0]
    answer = rng.normal(size=order)
    found = minimize(lambda x: jnp.cosh(rows @ (x - answer)).sum(), np.zeros(order), verbose=True)
    assert "by CG: m=" in capsys.readouterr().out
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.x, answer, atol=1e-3)


@slow
@pytest.mark.parametrize("links", [0, 2999])
def test_active_dense_rows_get_their_multipliers(links, capsys):
    """Links between neighbours make the preconditioner sparse, and otherwise it is diagonal."""
    count = 3000
    rng = np.random.default_rng(1)
    scores = rng.normal(size=(60, count))
    limits = rng.normal(size=(5, count))
    cost = rng.normal(size=count)

    def loss(x):
        return jax.nn.softplus(scores @ x).sum() + cost @ x + jnp.cosh(count * x / 3).mean()

    def sides(x):
        bounds = jnp.concatenate(
            [x, 3 / count - x, 2 / count - jnp.diff(x)[:links], -0.05 - limits @ x]
        )
        return x.sum() - 1, bounds

    found = minimize(
        loss,
        np.full(count, 1 / count),
        lambda x: (zero(sides(x)[0]), nonneg(sides(x)[1])),
        verbose=True,
    )
    assert_solved_by_cg(found, capsys.readouterr().out)
    assert found.duals[1][-5:].max() > 0.01
    pull = jax.vjp(sides, found.x)[1](found.duals)[0]
    np.testing.assert_allclose(jax.grad(loss)(found.x), pull, atol=1e-7)
