"""Sums of squares take the conic route, and keep the promises of the smooth one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp import Status, Symmetric, minimize, nonneg, psd, zero
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._minimize import choice

slow = pytest.mark.slow
N = 40
TARGET = np.random.default_rng(0).uniform(2, 4, N)
ONES = np.ones(N)


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


class Planned(Exception):
    """Stops a call once it is planned. The argument is the list of readers."""


def readers_of(monkeypatch, *model):
    def stop(candidates, *arguments):
        raise Planned([each.reader for each in candidates])

    monkeypatch.setattr(choice, "plan", stop)
    with pytest.raises(Planned) as raised:
        minimize(*model)
    return raised.value.args[0]


@pytest.mark.parametrize(
    ("objective", "is_conic"),
    [
        (lambda x: jnp.square(jnp.diff(x[:5])).mean() / 2 + x @ x + jnp.abs(x[0] - 1), True),
        (lambda x: jnp.linalg.norm(x - TARGET) ** 2 + TARGET**2 @ (x * x), True),
        (lambda x: (x @ x) ** 2, False),
        (lambda x: x @ x + x[0] * x[1], False),
        (lambda x: x @ x + jax.lax.stop_gradient(x).sum(), False),
        (lambda x: (jnp.diff(x) ** 2).sum(), False),
    ],
)
def test_squares_are_read_where_they_shrink_the_equations(monkeypatch, objective, is_conic):
    assert readers_of(monkeypatch, objective, np.zeros(N), nonneg)[0].rows.is_conic == is_conic


def test_a_matrix_variable_keeps_only_its_equations(monkeypatch):
    model = (
        lambda X: ((X - 1) ** 2).sum() / 2,
        Symmetric(np.eye(9)),
        lambda X: [psd(X), zero(jnp.diag(X) - 1)],
    )
    assert readers_of(monkeypatch, *model)[0].chain(False).structure.m == 9


def fitted(weights, units=ONES, start=0 * ONES, **options):
    """Pull each entry towards its target, and with the last weight the first four together."""

    def loss(x):
        return (
            weights[:-1] @ (x / units - TARGET) ** 2
            + weights[-1] * (jnp.diff(x[:4] / units[:4]) ** 2).sum()
        )

    return minimize(
        loss, start, lambda x: [zero((x / units).sum() - TARGET.sum() - 1), nonneg(x)], **options
    )


def exact(weights):
    """Return the point, and then the equation's multiplier."""
    D = np.diff(np.eye(4, N), axis=0)
    hessian = 2 * (jnp.diag(weights[:-1]) + weights[-1] * D.T @ D)
    system = jnp.block([[hessian, -ONES[:, None]], [ONES, 0]])
    return jnp.linalg.solve(system, jnp.append(2 * weights[:-1] * TARGET, TARGET.sum() + 1))


WEIGHTS = np.append(np.arange(N) % 3 + 0.5, 2)


def test_no_unit_and_no_start_moves_the_answer(capsys):
    weights = np.where(np.arange(N + 1) == 4, 0, WEIGHTS)
    for orders in 0, 3, 8:
        units = 10 ** (orders * np.sin(np.arange(N)))
        found = fitted(10.0**orders * weights, units, 1e9 * TARGET, verbose=True)
        assert "primal form" in capsys.readouterr().out
        assert found.status == Status.OPTIMAL and found.centered
        outputs = np.append(found.x / units, found.duals[0] / 10**orders)
        np.testing.assert_allclose(outputs, exact(weights), atol=1e-7)


@slow
def test_two_derivatives_in_a_weight_of_zero():
    def second(point):
        return jax.jvp(jax.grad(lambda t: point(jnp.append(WEIGHTS[:-1], t))[0]), (0.0,), (1.0,))

    np.testing.assert_allclose(second(lambda weights: fitted(weights).x), second(exact), atol=1e-7)


@slow
def test_traced_weights_may_be_negative_in_a_loop_that_a_plain_call_starts():
    """With the second weight it is convex only on its equation, and with the third nowhere."""

    def step(last, weight):
        found = fitted(jnp.asarray(WEIGHTS).at[9].set(weight), warm_start=last)
        return found, (found.status, found.x)

    weights = np.array([1.0, -0.01, -50])
    status, x = jax.lax.scan(step, fitted(WEIGHTS), weights)[1]
    assert status[0] == status[1] == Status.OPTIMAL and status[2] not in (
        Status.OPTIMAL,
        Status.NEAR_OPTIMAL,
    )
    for k in range(2):
        np.testing.assert_allclose(
            x[k], exact(jnp.asarray(WEIGHTS).at[9].set(weights[k]))[:-1], atol=1e-7
        )


@slow
def test_idle_kinks_warm_starts_and_smoothing(capsys):
    def shrunk(weight, **options):
        def loss(x):
            return ((x - TARGET) ** 2).sum() / 2 + weight * abs(x[:3] - 1).sum()

        return minimize(loss, 0 * ONES, nonneg, **options)

    np.testing.assert_allclose(
        jax.jacrev(lambda weight: shrunk(weight).x)(0.0), -1.0 * (np.arange(N) < 3), atol=1e-6
    )
    first = shrunk(0.5)
    assert shrunk(0.501, warm_start=first).steps < first.steps
    smoothed = shrunk(0.0, smoothing=0.1, verbose=True)
    np.testing.assert_allclose(smoothed.x * (smoothed.x - TARGET), 0.01, atol=1e-7)
    assert "Now factored with a smooth part" not in capsys.readouterr().out
