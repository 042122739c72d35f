"""OPTIMAL is never false, and a failure says what is known of it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from experiments import convex_models, minimize_units
from jaxsdp import Hermitian, InputError, Status, Symmetric, minimize, nonneg, psd, spectral, zero
from jaxsdp._backend.tracing import usual_promotion

slow = pytest.mark.slow
C = np.array([1.0, -2, 3])


@pytest.fixture(autouse=True)
def as_users_write():
    with usual_promotion():
        yield


@pytest.mark.parametrize(
    "units", [np.array([1e-8, 1, 1e8]), pytest.param(np.float32([1, 1, 1e6]), marks=slow)]
)
def test_each_variable_has_its_own_unit(units):
    found = minimize(
        lambda x: (((x - (C * units).astype(units.dtype)) / units) ** 2).sum(),
        0 * units,
        nonneg,
        dtype=units.dtype,
    )
    assert found.status == Status.OPTIMAL and found.value == pytest.approx(
        4, rel=float(np.finfo(units.dtype).eps) ** 0.5
    )


def entropy(start, c=C, **options):
    return minimize(lambda x: (x * jnp.log(x) - c * x).sum(), np.array(start), nonneg, **options)


def test_a_start_at_a_pole():
    found = entropy([1e-30, 1, 1])
    assert found.status == Status.OPTIMAL and found.value == pytest.approx(
        -np.exp(C - 1).sum(), abs=1e-9
    )


def test_a_failed_solve_keeps_a_better_start_and_its_gradient_warns():
    start = np.exp(C - 1) * 1.001
    found = entropy(start, max_steps=1)
    assert found.status == Status.MAX_STEPS and found.value <= start @ (np.log(start) - C) + 1e-12
    with pytest.warns(RuntimeWarning, match="MAX_STEPS, so its derivatives are zero"):
        assert not jax.grad(lambda c: entropy(start, c, max_steps=1).value)(C).any()


@slow
@pytest.mark.parametrize(("last", "penalty"), [(1e-9, 1e3), (0, 0.1)])
def test_a_graphical_lasso_with_its_own_slacks(last, penalty):
    S = np.diag([1, 1, 1, 1, 1, last])
    (i, j) = np.triu_indices(6, 1)
    found = minimize(
        lambda v: jnp.vdot(S, v[0]) - spectral.log_det(v[0]) + penalty * v[1].sum(),
        (Symmetric(np.eye(6)), np.ones(15)),
        lambda v: [psd(v[0]), nonneg(v[1] - v[0][i, j]), nonneg(v[1] + v[0][i, j])],
    )
    if last:
        assert found.status == Status.OPTIMAL and found.value == pytest.approx(
            6 + np.log(last), abs=1e-7
        )
    else:
        assert found.status in (Status.STALLED, Status.MAX_STEPS)
        assert "no lower bound" in found.message and "max_steps" not in found.message


@slow
@pytest.mark.parametrize(
    ("extra", "hidden"),
    [
        (lambda x: 0, lambda x: jnp.where(x > 100, 30.0, 0).sum()),
        (lambda x: 0, lambda x: jax.lax.stop_gradient(jax.nn.relu(x - 100)).sum()),
        (lambda x: jnp.where(x > 100, 300.0, 0).sum(), lambda x: 0),
    ],
)
def test_a_jump_or_a_hidden_derivative_is_never_optimal(extra, hidden):
    found = minimize(
        lambda x: extra(x) - x @ C,
        np.ones(3),
        lambda x: [nonneg(x), nonneg(200 - x.sum() - hidden(x))],
    )
    assert (
        found.status == Status.INVALID_INPUT and "has a jump or hides a derivative" in found.message
    )


@slow
def test_a_complex_equation_moves_with_a_part_that_is_zero():
    def vector(b):
        return minimize(
            lambda z: (jnp.abs(z - 1) ** 2).sum(),
            np.zeros(2, complex),
            lambda z: zero(z[0] - b - 1j),
        ).x[0]

    def matrix(t):
        def rules(R):
            return [psd(R), zero(R[0, 1] - t), zero(jnp.diag(R).real - 1)]

        return minimize(lambda R: -spectral.log_det(R), Hermitian(np.eye(18)), rules).x[0, 1]

    for entry in vector, matrix:
        assert jax.grad(lambda b, entry=entry: entry(b).real)(0.0) == pytest.approx(1)


@slow
def test_a_corrected_rule_gives_the_new_answer():
    def least(slope):
        @jax.custom_jvp
        def square(x):
            return x**2

        square.defjvp(lambda x, dx: (x[0] ** 2, slope * x[0] * dx[0]))
        return minimize(lambda x: (square(x) - 2 * x).sum(), np.zeros(2)).x

    least(4.0)
    np.testing.assert_allclose(least(2.0), 1)


@slow
@pytest.mark.parametrize("order", [6, 10])
def test_an_ill_conditioned_design_is_right_or_has_no_verdict_and_is_not_blamed(order):
    """The information matrix has a condition of about 1e7 at order 6, and 1e13 at order 10."""
    V = np.vander(np.linspace(0, 1, 500), order)
    found = minimize(
        lambda p: -spectral.log_det((V.T * p) @ V),
        np.full(500, 0.002),
        lambda p: [nonneg(p), zero(p.sum() - 1)],
    )
    assert "not convex" not in found.message
    if order == 10 and found.status in (Status.STALLED, Status.MAX_STEPS):
        return
    assert found.status in (Status.OPTIMAL, Status.NEAR_OPTIMAL)
    # By the theorem of Kiefer and Wolfowitz, the largest variance of the best design is the order.
    Q = np.linalg.qr(V)[0]
    variances = np.einsum("ki,ik->k", Q, np.linalg.solve((Q.T * np.asarray(found.x)) @ Q, Q.T))
    assert variances.max() < 1.001 * order


@slow
def test_a_constant_objective_over_matrix_inequalities():
    for seed in range(20):
        T = np.random.default_rng(seed).standard_normal((4, 4))
        A = T @ np.diag([-0.1, -1, -2, -3]) @ np.linalg.inv(T)
        found = minimize(
            lambda P: 0.0,
            Symmetric(np.eye(4)),
            lambda P, A=A: [psd(P - np.eye(4)), psd(-A.T @ P - P @ A)],
        )
        assert (
            found.status == Status.OPTIMAL
            and np.linalg.eigvalsh(A.T @ found.x + found.x @ A)[-1] < 0
        )


@slow
@pytest.mark.parametrize("build", convex_models.AWKWARD)
def test_awkward_starts_and_units(build):
    for seed in range(10):
        *model, least = build(10, seed)
        found = minimize(*model)
        if np.isfinite(least()):
            assert found.status == Status.OPTIMAL and found.value == pytest.approx(
                least(), rel=1e-8
            )
        else:
            assert found.status != Status.OPTIMAL and "no lower bound" in found.message


@slow
def test_a_least_norm_with_a_huge_right_side():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((12, 5))
    b = rng.standard_normal(12)
    found = minimize(lambda x: jnp.linalg.norm(A @ x - 1e9 * b), np.zeros(5), nonneg)
    assert found.status == Status.OPTIMAL and found.value == pytest.approx(
        1e9 * scipy.optimize.nnls(A, b)[1], rel=1e-8
    )


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("family", minimize_units.FAMILIES)
def test_no_unit_or_start_makes_a_status_false(family, dtype):
    assert all(minimize_units.verdict(family, "all", seed, dtype).islower() for seed in range(10))


def test_bad_input_is_refused_before_the_solver_compiles(compilations):
    with pytest.raises(InputError, match="not symmetric"):
        minimize(lambda X: (X**4).sum(), np.eye(5), psd)
    assert not any("advance" in name for name in compilations)


@slow
def test_under_jit_nothing_leaks_and_any_factorisation_may_be_used():
    def least(A):
        def loss(x):
            R = jax.scipy.linalg.qr(A, pivoting=True, mode="economic")[1]
            return ((x - jnp.abs(R[0, 0])) ** 2).sum()

        return minimize(loss, jnp.zeros(2), nonneg).x

    with jax.checking_leaks(), warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(jax.jit(least)(np.diag(C)), 3)
