"""Kinks and convex constraints, against closed forms and CVXPY."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from experiments import convex_models
from jaxsdp import Status, minimize, nonneg, soc
from jaxsdp._backend.tracing import usual_promotion
from tests.problems import relative

slow = pytest.mark.slow
TARGET = np.array([3, -0.2, 0.5, -2])


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


def shrunk(weight, **options):
    return minimize(
        lambda x: ((x - TARGET) ** 2).sum() / 2 + weight * jnp.abs(x).sum(), np.zeros(4), **options
    )


def exact(weight):
    x = jnp.sign(TARGET) * jnp.maximum(abs(TARGET) - weight, 0)
    return x, ((x - TARGET) ** 2).sum() / 2 + weight * abs(x).sum()


@pytest.mark.parametrize("weight", [1.0, 0.0])
def test_a_lasso_and_its_derivatives_in_the_weight(weight):
    assert shrunk(weight).status == Status.OPTIMAL
    found = jax.jvp(lambda w: (shrunk(w).x, shrunk(w).value), (weight,), (1.0,))
    for pair in zip(*map(jax.tree.leaves, (found, jax.jvp(exact, (weight,), (1.0,)))), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-6)


def test_warm_starts_and_smoothing_reach_a_kink():
    first = shrunk(1.0)
    assert shrunk(1.001, warm_start=first).steps < first.steps
    assert 1e-6 < np.abs(shrunk(1.0, smoothing=1e-2).x - first.x).max() < 1e-2


def test_a_kink_of_the_wrong_sign_is_named_with_its_line():
    found = minimize(
        lambda x: x @ x - jnp.abs(x - 0.1).sum(),
        np.zeros(2),
        lambda x: [nonneg(1 - x), nonneg(1 + x)],
    )
    assert found.status != Status.OPTIMAL and "test_kinks.py:" in found.message


@slow
def test_a_squared_norm_is_smooth_at_zero():
    found = minimize(lambda x: jnp.linalg.norm(x) ** 2 - 2 * TARGET @ x, np.zeros(4))
    np.testing.assert_allclose(found.x, TARGET)


def ball(radius):
    return minimize(
        lambda x: TARGET @ x, np.full(4, 9.0), lambda x: {"ball": nonneg(radius - x @ x)}
    )


@slow
def test_a_ball_with_its_multiplier_and_its_infeasible_twin():
    found = ball(4.0)
    length = np.linalg.norm(TARGET)
    assert (
        found.status == Status.OPTIMAL
        and found.centered
        and found.duals["ball"] == pytest.approx(length / 4)
    )
    np.testing.assert_allclose(
        jax.jacfwd(lambda radius: ball(radius).x)(4.0), -TARGET / length / 4, atol=1e-7
    )
    assert ball(-1.0).status == Status.PRIMAL_INFEASIBLE


@slow
def test_the_outside_of_a_ball_is_not_optimal():
    found = minimize(
        lambda x: ((x - 0.1) ** 2).sum() / 100, np.ones(2), lambda x: nonneg(x @ x - 1)
    )
    assert found.status != Status.OPTIMAL


@slow
def test_a_batch_under_jit_with_kinks_inside_the_callers_transformations():
    def least(weight):
        norm = jax.jit(lambda x: jax.lax.map(jax.vmap(jnp.abs), x.reshape(2, 2)).sum())
        return minimize(lambda x: ((x - TARGET) ** 2).sum() / 2 + weight * norm(x), np.zeros(4)).x

    weights = np.array([0.1, 1, 2.5])
    found = jax.jit(jax.vmap(jax.jacrev(least)))(weights)
    np.testing.assert_allclose(found, jax.vmap(jax.jacrev(exact))(weights)[0], atol=1e-6)


@slow
def test_a_concave_bound_of_a_cone_and_a_complex_kink():
    found = minimize(
        lambda x: -x[1], np.ones(2), lambda x: soc(jnp.sqrt(x[0]), jnp.stack([x[1], x[0]]))
    )
    assert found.status == Status.OPTIMAL and found.value == pytest.approx(-0.5)
    z = np.array([3 + 4j, 0.3j])
    found = minimize(lambda x: (jnp.abs(x - z) ** 2).sum() / 2 + jnp.abs(x).sum(), 0 * z)
    np.testing.assert_allclose(found.x, [0.8 * z[0], 0], atol=1e-7)


@slow
@pytest.mark.parametrize(
    ("loss", "slope"),
    [
        (optax.huber_loss, lambda u: np.clip(u, -1, 1)),
        (
            lambda u: jnp.where(jnp.abs(u) < 1, u**2 / 2, jnp.abs(u) - 0.5),
            lambda u: np.clip(u, -1, 1),
        ),
        (lambda u: jnp.maximum(u, 0) + jnp.log1p(jnp.exp(-jnp.abs(u))), jax.nn.sigmoid),
    ],
)
def test_kinks_that_cancel_are_left_alone(loss, slope):
    found = minimize(lambda x: loss(x - TARGET).sum() + x @ x / 2, np.full(4, 0.1))
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(slope(found.x - TARGET), -found.x, atol=1e-8)


@slow
def test_a_separable_objective_may_be_large():
    c = np.random.default_rng(0).standard_normal(100_000)
    found = minimize(lambda x: (x * jnp.log(x) - c * x).sum(), np.ones_like(c), nonneg)
    assert found.status == Status.OPTIMAL and relative(found.x, np.exp(c - 1)) < 1e-7


@slow
@pytest.mark.parametrize("build", convex_models.PROBLEMS)
def test_the_models(build):
    for seed in range(3):
        *model, peer = build(6, seed)
        found = minimize(*model)
        assert found.status == Status.OPTIMAL and found.value == pytest.approx(
            peer().solve("CLARABEL"), abs=1e-6, rel=1e-6
        )


@slow
def test_a_large_model_is_planned_from_the_zeros_of_its_closure(capsys):
    *model, peer = convex_models.fastest_mixing(40)
    found = minimize(*model, verbose=True)
    assert found.status == Status.OPTIMAL and found.value == pytest.approx(
        peer().solve("SCS", eps=1e-9), rel=1e-6
    )
    assert int(re.search(r"(\d+) entries in A", capsys.readouterr().out)[1]) < 10 * len(found.x)
