"""Convex models get their right answers, and others get no verdict that their values refute."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from experiments import convex_fuzz
from jaxsdp import InputError, Status, minimize, nonneg, zero
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._minimize import kinked, naming

slow = pytest.mark.slow
VERDICTS = Status.OPTIMAL, Status.NEAR_OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def assert_value(found, value, within=1e-6):
    assert found.status == Status.OPTIMAL, found.message
    assert found.value == pytest.approx(value, rel=within, abs=within)


def labelled_points(seed, noise):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(20, 3))
    labels = features[:, 0] + features[:, 1] + noise * rng.normal(size=20) > 0
    return np.c_[np.ones(20), features], labels.astype(float)


def logistic_with_penalty(X, y, penalty):
    """The argument of the two kinks is written in two ways, and the start is on both."""
    flipped = -X.T

    def loss(w):
        stable = jnp.maximum(X @ w, 0) - y * (X @ w) + jnp.log1p(jnp.exp(-abs(w @ flipped)))
        return stable.sum() + penalty * abs(w[1:]).sum()

    w = cp.Variable(4)
    value = least(cp.sum(cp.logistic(X @ w)) - y @ X @ w + penalty * cp.norm1(w[1:]))
    return minimize(loss, jnp.zeros(4)), value


def test_kinks_that_cancel_are_solved_from_a_start_on_them():
    for seed in range(6):
        assert_value(
            *logistic_with_penalty(*labelled_points(seed, noise=seed % 2), 0.01 ** (seed % 3))
        )


@slow
def test_kinks_cancel_between_a_loop_and_the_rest():
    for seed in range(4):
        X, y = labelled_points(seed, 0)

        def loss(w, X=X, y=y):
            def add(total, z):
                return total + jnp.log1p(jnp.exp(-abs(z))), None

            tail = jax.lax.scan(add, 0.0, X @ w)[0]
            return (jnp.maximum(X @ w, 0) - y * (X @ w)).sum() + tail + 0.01 * abs(w[1:]).sum()

        w = cp.Variable(4)
        expected = least(cp.sum(cp.logistic(X @ w)) - y @ X @ w + 0.01 * cp.norm1(w[1:]))
        assert_value(minimize(loss, np.random.default_rng(seed).normal(size=4)), expected)


@slow
def test_a_huber_loss_does_not_hide_a_penalty_on_the_same_variables():
    target = np.array([3, 0.2, -0.4])

    def loss(x):
        size = jnp.abs(x - target)
        return jnp.where(size < 1, size**2 / 2, size - 0.5).sum() + 0.5 * jnp.abs(x).sum()

    found = minimize(loss, np.zeros(3))
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.x, [2.5, 0, 0], atol=1e-8)


@slow
def test_a_kink_that_is_not_lifted_is_named():
    def loss(x):
        return ((x - 0.1) ** 2).sum() + jax.lax.cond(x[1] > 9, jnp.sum, lambda x: abs(x).sum(), x)

    found = minimize(loss, np.ones(2))
    assert found.status == Status.STALLED
    assert f"test_verdict.py:{loss.__code__.co_firstlineno + 1}:" in found.message


def test_a_small_curved_row_holds_by_its_own_terms():
    variances = np.array([1.0, 2, 4])
    for unit in 1.0, 1e-4, 1e-6, 1e-10, 1e8:

        def rules(x, unit=unit):
            return nonneg(x), zero(x.sum() - 1), nonneg(0.8 * unit - x @ (unit * variances * x))

        found = minimize(lambda x: -np.array([1.0, 2, 3]) @ x, np.ones(3) / 3, rules)
        assert found.status == Status.OPTIMAL
        assert variances @ found.x**2 == pytest.approx(0.8, rel=1e-8)
        np.testing.assert_allclose(found.x, [0.288, 0.392, 0.320], atol=2e-3)


@slow
@pytest.mark.parametrize("is_linear", [False, True])
def test_no_hidden_cost_moves_a_far_answer(is_linear):
    for scale in 1.0, 1e3, 1e7:
        target = scale * np.array([1.0, 2, 3])

        def loss(x, target=target):
            return (abs(x - target) if is_linear else (x - target) ** 2).sum() + 0.0 * abs(x).sum()

        found = minimize(
            loss, np.zeros(3), lambda x, scale=scale: nonneg(2.5 * scale - abs(x).max())
        )
        assert found.status == Status.OPTIMAL
        np.testing.assert_allclose(found.x / scale, [1, 2, 2.5], atol=1e-8)
        assert found.duals == pytest.approx(1 if is_linear else scale, rel=1e-7)


@slow
def test_a_linear_model_has_a_derivative_in_a_zero_weight():
    c = np.array([3.0, -4])

    def point(weight):
        return minimize(
            lambda x: c @ x + weight * abs(x).sum(),
            np.zeros(2),
            lambda x: nonneg(1 - jnp.linalg.norm(x)),
        ).x

    def exact(weight):
        return -(c - weight * np.sign(c)) / jnp.linalg.norm(c - weight * np.sign(c))

    np.testing.assert_allclose(jax.jacrev(point)(0.0), jax.jacrev(exact)(0.0), atol=1e-7)


@slow
def test_derivatives_in_an_exponent_and_in_a_zero_weight_of_a_norm():
    target = np.array([3.0, 4])

    def by_exponent(p):
        return minimize(lambda x: ((x - target) ** 2).sum() / 2 + (x**2).sum() ** p, jnp.ones(2)).x[
            0
        ]

    def by_weights(w):
        return minimize(
            lambda x: ((x - target) ** 2).sum() / 2 + jnp.sqrt((w * x**2).sum()), jnp.ones(2)
        ).x[0]

    # The length r of x solves r + 2p·r^(2p − 1) = 5, which is 4 at p = ½.
    assert jax.grad(by_exponent)(0.5) == pytest.approx(-0.6 * (2 + 2 * np.log(4)))
    np.testing.assert_allclose(jax.grad(by_weights)(jnp.array([1.0, 0])), [-0.5, 2], atol=1e-7)


@slow
def test_swapped_exponents_do_not_share_a_program():
    target = np.array([1.0, 2, 3])
    for p, q, share in (0.5, 1.0, 0.29333), (1.0, 0.5, 0.70667):

        def loss(x, p=p, q=q):
            return (((x - target) ** 2).sum() ** p) ** 2 + ((x**2).sum() ** q) ** 2

        np.testing.assert_allclose(minimize(loss, np.ones(3)).x, share * target, rtol=1e-4)


@slow
def test_an_idle_kink_leaves_the_flag_true():
    centres = np.array([[0, 0], [1.5, 1], [-1, 1.5]])
    radii = np.array([0.7, 0.5, 0.5])

    def is_centered(x):
        def rules(u):
            return nonneg((x - centres) @ u + ((x - centres) ** 2).sum(1) - radii**2), nonneg(
                2 - jnp.abs(u)
            )

        return minimize(
            lambda u: ((u - np.array([3, 2.5]) + x) ** 2).sum(), jnp.zeros(2), rules
        ).centered

    assert (
        jax.vmap(is_centered)(np.random.default_rng(0).uniform(-3, -1.2, (300, 2))).mean() >= 0.99
    )


@slow
def test_a_perspective_near_its_pole_is_not_called_concave():
    rng = np.random.default_rng(3)
    returns = 0.01 * rng.standard_t(4, (250, 10)) + 0.008 * rng.normal(size=(250, 1)) + 4e-4

    def risk(v):
        return v[1] * (jax.nn.logsumexp(-returns @ v[0] / v[1]) - np.log(1.25))

    found = minimize(
        risk, (np.ones(10) / 10, 1.0), lambda v: [nonneg(v[0]), nonneg(v[1]), zero(v[0].sum() - 1)]
    )
    w = cp.Variable(10, nonneg=True)
    assert_value(found, least(cp.max(-returns @ w), cp.sum(w) == 1))


@slow
def test_a_loose_bound_does_not_hide_a_proof():
    rng = np.random.default_rng(0)
    G = rng.normal(size=(6, 3))
    h = rng.uniform(0.5, 1, 6)
    G[-1] = -G[:-1].sum(0) / 2
    h[-1] = -h[:-1].sum() / 2 - 1
    found = minimize(
        lambda x: ((x - 1) ** 2).sum(),
        np.zeros(3),
        lambda x: [nonneg(h - G @ x), nonneg(G @ x + 1e8)],
    )
    assert found.status == Status.PRIMAL_INFEASIBLE


@slow
def test_the_proof_against_two_distant_balls_holds_at_every_point():
    centres = np.array([[0.0, 0], [3, 1]])

    def margins(x):
        return 1 - ((x - centres) ** 2).sum(1)

    found = minimize(jnp.sum, np.ones(2), lambda x: nonneg(margins(x)))
    assert found.status == Status.PRIMAL_INFEASIBLE
    weights = np.asarray(found.duals)
    assert weights @ margins(weights @ centres / weights.sum()) == pytest.approx(
        -1
    )  # the largest sum


def columns_of_a_reshape():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2, 3))
    W = rng.random((3, 2))
    own = W.reshape(2, 3, order="F")
    best = np.sign(A) * np.maximum(abs(A) - own / 2, 0)
    value = ((best - A) ** 2 + own * abs(best)).sum()
    return (
        lambda X: ((X - A) ** 2).sum() + (W * abs(X.reshape(3, 2, order="F"))).sum(),
        np.zeros((2, 3)),
        value,
    )


def spectra_in_another_order():
    w = np.array([0.6, 0.2])
    a = np.array([0.7, -0.9])
    best = np.sign(a) * (abs(a) - w[::-1] / 2)

    def loss(x):
        spectra = jnp.linalg.eigvalsh(x[:, None, None] * np.diag([1.0, -1]))
        return w @ spectra[::-1].max(-1) + ((x - a) ** 2).sum()

    return loss, np.ones(2), w[::-1] @ abs(best) + ((best - a) ** 2).sum()


def eigenvalue_of_one_triangle():
    def loss(x):
        M = jnp.array([[x[0], 1], [10, 0]])
        return jnp.linalg.eigvalsh(M, UPLO="U", symmetrize_input=False)[-1] + (x[0] - 1) ** 2

    t = np.linspace(0, 1, 100_001)
    return loss, np.zeros(1), (t / 2 + np.sqrt(t * t / 4 + 1) + (t - 1) ** 2).min()


def own_function_named_hypot():
    @jax.jit
    def hypot(a, b):
        return jnp.sqrt(a * a + b * b) / 2

    return lambda x: hypot(*x) + ((x - np.array([3, 4])) ** 2).sum(), np.ones(2), 2.4375


@slow
@pytest.mark.parametrize(
    "build",
    [
        columns_of_a_reshape,
        spectra_in_another_order,
        eigenvalue_of_one_triangle,
        own_function_named_hypot,
    ],
)
def test_a_kink_is_read_as_it_is_written(build):
    loss, start, value = build()
    assert_value(minimize(loss, start), value)


@slow
def test_a_misread_kink_gets_no_verdict(monkeypatch):
    """The reader is made to take a function for `hypot` by its name."""

    @jax.jit
    def hypot(a, b):
        return jnp.sqrt(a * a + b * b) / 3

    monkeypatch.setattr(naming, "is_from_library", lambda jaxpr: True)
    found = minimize(lambda x: hypot(*x) + ((x - 4) ** 2).sum() + x[0], np.ones(2))
    kinked._name_kinks.cache_clear()
    assert found.status == Status.INVALID_INPUT and "read as another function" in found.message


NOT_CONVEX = {
    "kink of the wrong sign in a row": (
        lambda x: abs(x - np.array([0.1, 0.2, 3])).sum(),
        np.ones(3),
        lambda x: [nonneg(10 - x), nonneg(10 + x), nonneg(abs(x) - 1)],
    ),
    "outside of a ball": (
        lambda x: ((x - 0.2) ** 2).sum(),
        np.zeros(3),
        lambda x: nonneg(x @ x - 1),
    ),
    "start at a saddle": (
        lambda x: (x**2).sum() + 1.4 * (x[1:] * x[:-1]).sum(),
        np.zeros(40),
        None,
    ),
    "saddle along an equation": (
        lambda x: (x**2).sum() + 1.4 * (x[1:] * x[:-1]).sum(),
        np.zeros(40),
        lambda x: zero(x[:3].sum()),
    ),
    "concave where": (
        lambda x: ((x + 0.2) ** 2).sum() - jnp.where(x > 0, 2 * x, 0).sum(),
        -np.ones(2),
        None,
    ),
    "jump": (lambda x: ((x - 1) ** 2).sum() + 10 * (x > 0.5).sum(), np.zeros(2), None),
}


@slow
@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_its_own_values_refute_gets_no_verdict(name):
    assert minimize(*NOT_CONVEX[name]).status not in VERDICTS


@slow
def test_a_jump_is_named_only_if_it_lies_among_the_feasible_points():
    def order(price, most):
        def cost(x):
            return jnp.where(x[0] >= 150, price, 10.0) * x[0] + 0.05 * (x[0] - 190) ** 2

        return minimize(cost, np.ones(2), lambda x: [nonneg(x), zero(x.sum() - most)])

    found = order(np.array(8.0), np.array(300.0))
    assert found.status == Status.INVALID_INPUT
    assert "jump" in found.message and "comparison at" in found.message
    assert "test_verdict.py:" in found.message
    found = order(np.array(8.0), np.array(120.0))
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.x[0], 90, rtol=1e-6)


@slow
def test_the_root_of_a_singular_form_may_vanish_at_the_answer():
    def hedge(S, target):
        return minimize(
            lambda w: jnp.sqrt(w @ S @ w), np.ones(6), lambda w: zero(w[2:] - target[2:])
        )

    for seed in range(6):
        factor = np.random.default_rng(seed).normal(size=(2, 6))
        target = np.linalg.svd(factor)[2][-1]
        found = hedge(factor.T @ factor, target)
        assert found.status == Status.OPTIMAL and abs(found.value) < 1e-7
        np.testing.assert_allclose(found.x, target, atol=1e-6)
    found = hedge(factor.T @ factor - 0.01 * np.eye(6), target)
    assert found.status not in VERDICTS
    assert "test_verdict.py:" in found.message and "semidefinite" in found.message


def test_too_many_kinks_are_refused_before_they_are_read(compilations):
    with pytest.raises(InputError, match="50,000,000 rows"):
        minimize(lambda x: abs(x[:, None] - x).sum(), np.zeros(5000))
    assert not any("parameters" in name for name in compilations)


@slow
@pytest.mark.parametrize("form", [2, 6])
def test_random_convex_models(form):
    seeds = form * convex_fuzz.SEEDS_OF_A_FORM + np.arange(15)
    assert {convex_fuzz.verdict(int(seed), checks_derivatives=False) for seed in seeds} == {
        "solved"
    }


@slow
@pytest.mark.parametrize("first", [300, 800])
def test_random_models_with_a_concave_term(first):
    found = {convex_fuzz.verdict(seed, is_concave=True) for seed in range(first, first + 15)}
    assert "refused" in found and not any(word.isupper() for word in found)


@slow
def test_squares_that_cancel_far_out_are_no_minimum():
    for seed in range(4, 8):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(30, 4))
        b = A @ rng.normal(size=4) + rng.standard_t(2, 30)

        def huber(w, A=A, b=b):
            return ((A @ w - b) ** 2 - jax.nn.relu(abs(A @ w - b) - 0.1) ** 2).sum()

        w = cp.Variable(4)
        assert_value(minimize(huber, np.zeros(4)), least(cp.sum(cp.huber(A @ w - b, 0.1))))


@slow
def test_a_kink_that_cancels_itself_leaves_another_on_its_argument_lifted():
    target = np.array([3, 0.2, -0.5, -4])
    found = minimize(
        lambda w: ((w - target) ** 2 / 2 + optax.huber_loss(w) + abs(w)).sum(), np.zeros(4)
    )
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.x, [1, 0, 0, -2], atol=1e-8)


@slow
def test_a_loose_kink_beside_a_ball_of_any_size():
    c = np.array([1.0, -2, 0.5])
    for radius, limit in (1.0, 1e6), (1e2, 1e3), (1e5, 1e6):

        def rules(x, radius=radius, limit=limit):
            return nonneg(radius**2 - x @ x), nonneg(limit - abs(x).sum())

        assert_value(
            minimize(lambda x: c @ x, np.zeros(3), rules), -radius * np.linalg.norm(c), 1e-8
        )
