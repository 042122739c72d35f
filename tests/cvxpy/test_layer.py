"""The layer's results and derivatives match closed forms, and it takes cvxpylayers' arguments."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import fuzz
from jaxsdp import InputError, Status
from jaxsdp.cvxpy import CvxpyLayer
from jaxsdp.cvxpy._details import Details

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def clip():
    """Return a layer for the nearest point to a target below a bound, and for its multiplier."""
    x = cp.Variable(3)
    target = cp.Parameter(3)
    upper = cp.Parameter(3, value=np.array([1, np.inf, 1]))
    bound = x <= upper
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [bound])
    return CvxpyLayer(model, [target, upper], [x, bound.dual_variables[0]], solver="DIFFCP")


TARGET = np.array([2.0, 3, -1])


@pytest.mark.parametrize("upper", [[1, 1, 1], [1, np.inf, 1e9], [1e30, 0, np.inf]])
def test_a_bound_may_be_loose_or_infinite_in_any_call(clip, upper):
    x, multiplier = clip(TARGET, np.array(upper, float))
    np.testing.assert_allclose(x, np.minimum(TARGET, upper), atol=1e-7)
    np.testing.assert_allclose(multiplier, 2 * np.maximum(TARGET - upper, 0), atol=1e-7)


@slow
def test_variables_and_duals_have_derivatives(clip):
    of_x, of_multiplier = jax.jacrev(clip, (0, 1))(TARGET, np.array([1, np.inf, 1]))
    binds = np.diag([1.0, 0, 0])
    np.testing.assert_allclose(of_x, [np.eye(3) - binds, binds], atol=1e-7)
    np.testing.assert_allclose(of_multiplier, [2 * binds, -2 * binds], atol=1e-7)


def test_a_pickled_layer_warm_starts_and_takes_foreign_options(clip):
    layer = pickle.loads(pickle.dumps(clip))
    _, cold = layer.with_details(TARGET, np.ones(3), warm_start=True)
    (x, _), warm = layer.with_details(
        TARGET + 1e-3, np.ones(3), warm_start=True, solver_args={"eps": 1e-4}
    )
    assert warm.centered
    assert 2 * warm.steps <= cold.steps
    assert x[2] == pytest.approx(-0.999, abs=1e-8)
    with pytest.raises(InputError, match="no option 'max_itres'"):
        layer(TARGET, np.ones(3), solver_args={"max_itres": 5})


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (cp.square, -1.0),
        (cp.abs, -0.5),
        pytest.param(lambda x: cp.norm(cp.hstack([x, 1])), -(0.5**1.5), marks=slow),
        pytest.param(cp.exp, -np.e / 2, marks=slow),
    ],
)
def test_the_derivative_in_a_weight_of_zero(penalty, slope):
    x = cp.Variable()
    w = cp.Parameter(nonneg=True, name="weight")
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.square(x - 1) + w * penalty(x))), [w], [x])
    tolerance = 1e-7 if penalty is cp.square else 1e-4
    for weight in 0.0, 1e-12:
        value, derivative = jax.value_and_grad(lambda w: layer(w)[0])(weight)
        assert value == pytest.approx(1, abs=1e-7)
        np.testing.assert_allclose(derivative, slope, rtol=tolerance)
    with pytest.raises(InputError, match="weight was declared nonneg"):
        layer(-1.0)


@slow
def test_the_matrix_of_a_quadratic_form_may_be_a_singular_parameter():
    x = cp.Variable(3)
    P = cp.Parameter((3, 3), PSD=True)
    model = cp.Problem(cp.Minimize(cp.quad_form(x, P) + cp.sum_squares(x - TARGET)))
    layer = CvxpyLayer(model, [P], [x])

    def closed_form(P):
        return jnp.linalg.solve(np.eye(3) + (P + P.T) / 2, TARGET)

    singular = np.ones((3, 3))
    np.testing.assert_allclose(layer(singular)[0], closed_form(singular), atol=1e-8)
    # Scaled to a unit diagonal, these have a triple eigenvalue, so round-off picks its vectors.
    diagonals = map(np.diag, np.random.default_rng(0).uniform(1, 9, (20, 3)))
    for matrix in singular, *diagonals:
        (jacobian,) = jax.jacrev(layer)(matrix)
        np.testing.assert_allclose(jacobian, jax.jacrev(closed_form)(matrix), atol=1e-7)


@slow
def test_a_long_norm_keeps_its_digits_at_zero():
    x = cp.Variable(60)
    target = cp.Parameter(60)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.norm(x - target)), [x >= 0]), [target], [x])
    targets = np.stack([np.linspace(-1, 2, 60) + 0.01, np.linspace(1, 2, 60)])
    (found,), status = layer.with_status(targets)
    assert (status == Status.OPTIMAL.value).all()
    np.testing.assert_allclose(found, np.maximum(targets, 0), atol=1e-7)


@slow
def test_the_gradient_of_a_saturated_softmax():
    x = cp.Variable(4)
    scores = cp.Parameter(4)
    model = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    layer = CvxpyLayer(model, [scores], [x])
    batch = np.array([1.0, 5, 30, 300])[:, None] * np.array([[1, 0.99, 0, -1]])
    found = jax.vmap(jax.jacrev(layer))(batch)[0]
    np.testing.assert_allclose(found, jax.vmap(jax.jacrev(jax.nn.softmax))(batch), atol=1e-7)


@slow
def test_a_geometric_program():
    x = cp.Variable(2, pos=True)
    price = cp.Parameter(2, pos=True)
    model = cp.Problem(cp.Maximize(cp.prod(x)), [price[0] * x[0] + price[1] * x[1] <= 2])
    layer = CvxpyLayer(model, [price], [x], gp=True)
    prices = np.array([0.5, 4])
    np.testing.assert_allclose(layer(prices)[0], 1 / prices, rtol=1e-7)
    np.testing.assert_allclose(jax.jacrev(layer)(prices)[0], -np.diag(prices**-2), atol=1e-6)


@slow
def test_a_real_block_that_looks_complex_only_at_the_parameters_first_value_stays_real():
    X = cp.Variable((2, 2), symmetric=True)
    shift = cp.Parameter((2, 2), value=np.eye(2))
    t = cp.Variable()
    model = cp.Problem(cp.Minimize(t), [t * np.eye(2) - shift == X, X >> 0])
    layer = CvxpyLayer(model, [shift], [t])
    assert layer(np.array([[1.0, 2], [2, 4]]))[0] == pytest.approx(5, abs=1e-7)


@slow
def test_gradients_come_back_through_presolve():
    verdicts = fuzz.judge_gradient(fuzz.squares, "loose bounds", seed=0)
    assert "GRADIENT" not in verdicts  # The fuzzer writes a wrong gradient's verdict in capitals.
    assert verdicts.count("gradient") > len(verdicts) / 2


@slow
def test_centered_depends_on_which_variables_are_returned():
    """A system's gain is unique, but the matrix P that proves it is not."""
    P = cp.Variable((2, 2), symmetric=True)
    gain = cp.Variable((1, 1))
    A = cp.Parameter((2, 2))
    ones = np.ones((2, 1))
    lemma = cp.bmat(
        [
            [A.T @ P + P @ A, P @ ones, ones],
            [ones.T @ P, -gain, 0 * gain],
            [ones.T, 0 * gain, -gain],
        ]
    )
    model = cp.Problem(cp.Minimize(cp.sum(gain)), [P >> 0, lemma << 0])
    poles = np.diag([-1.0, -3])
    layer = CvxpyLayer(model, [A], [gain])
    _, of_gain = layer.with_details(poles)
    _, of_proof = CvxpyLayer(model, [A], [P]).with_details(poles)
    assert of_gain.centered
    assert not of_proof.centered
    gradient = jax.grad(lambda A: layer(A)[0].sum())(poles)
    np.testing.assert_allclose(gradient, np.outer([1, 1 / 3], [1, 1 / 3]), atol=1e-7)


@slow
def test_a_multiplier_is_centered_where_the_variables_are_not():
    """The model is the dual of Wahba's problem with a redundant equation, so y is not unique."""
    y = cp.Variable(2)
    C = cp.Parameter((4, 4), symmetric=True)
    inequality = C - cp.sum(y) * np.eye(4) >> 0
    given = np.diag([1.0, 2, 3, 4])
    model = cp.Problem(cp.Maximize(cp.sum(y)), [inequality])
    layer = CvxpyLayer(model, [C], inequality.dual_variables)
    (X,), details = layer.with_details(given)
    assert details.centered
    assert X[0, 0] == pytest.approx(1)


@slow
def test_one_layer_serves_both_of_jaxs_modes():
    x = cp.Variable(2)
    target = cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0]), [target], [x])
    for is_wide in True, False:
        with jax.enable_x64(is_wide):
            slope = jax.grad(lambda t: layer.with_details(t)[1].value)
            given = jnp.array([-1.0, 2])
            _, scanned = jax.lax.scan(lambda _, t, slope=slope: (None, slope(t)), None, given[None])
            np.testing.assert_allclose([slope(given), scanned[0]], [[-2, 0]] * 2, atol=1e-6)


def test_a_plain_result_is_nan_unless_it_was_solved_or_cut_by_the_caller(clip, monkeypatch):
    """The solve is replaced by one member for each status, since no input is sure to stall."""
    statuses = np.array(list(Status), np.int32)

    def statuses_with_a_point(**options):
        def run(point, status):
            details = Details(status, None, None, None, None)
            monkeypatch.setattr(CvxpyLayer, "_run", lambda *_, **__: ((point,), details))
            return clip(TARGET, TARGET, solver_args=options)[0]

        found = jax.jit(run)(np.ones((len(statuses), 3)), statuses)
        return {Status(code) for code in statuses[np.isfinite(found).any(1)]}

    solved = {Status.OPTIMAL, Status.NEAR_OPTIMAL}
    assert statuses_with_a_point() == solved
    assert statuses_with_a_point(max_steps=5) == solved | {Status.MAX_STEPS}
    assert statuses_with_a_point(max_iters=5) == solved | {Status.MAX_STEPS}


@slow
def test_a_caller_who_limits_the_steps_gets_the_best_point(clip):
    def limited(target):
        return clip(target, np.ones(3), solver_args={"max_steps": 2})[0]

    (best, _), status = clip.with_status(TARGET, np.ones(3), solver_args={"max_steps": 2})
    assert status == Status.MAX_STEPS
    assert np.isfinite(best).all()
    with pytest.warns(UserWarning, match="reached its limit"):
        np.testing.assert_array_equal(limited(TARGET), best)
    np.testing.assert_allclose(jax.vmap(limited)(TARGET[None])[0], best)


@slow
def test_a_float32_program_gets_certificates_and_all_digits_of_a_gradient():
    x = cp.Variable(3)
    faces = cp.Parameter((6, 3))
    sides = cp.Parameter(6)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [faces @ x <= sides])
    layer = CvxpyLayer(model, [faces, sides], [x])
    rng = np.random.default_rng(0)
    G = rng.normal(size=(16, 6, 3))
    h = rng.uniform(0.5, 1, (16, 6))
    G[:, -1] = -G[:, :-1].sum(1)
    h[:, -1] = -h[:, :-1].sum(1) - 0.003  # The rows now add up to 0 ≤ −0.003.
    h[0] = [-1, 99, 99, 99, 99, 99]  # In this member only the first row binds.

    def first_entries(h):
        (found,), status = layer.with_status(G, h)
        return jnp.nansum(found[:, 0]), status

    with jax.enable_x64(False):
        gradient, status = jax.grad(first_entries, has_aux=True)(jnp.asarray(h))
    assert status.tolist() == [Status.OPTIMAL] + [Status.PRIMAL_INFEASIBLE] * 15
    expected = np.zeros_like(h)
    expected[0, 0] = G[0, 0, 0] / (G[0, 0] @ G[0, 0])
    assert gradient.dtype == np.float32
    np.testing.assert_allclose(gradient, expected, atol=1e-7)


@slow
def test_a_small_weight_in_a_float32_program_is_not_raised_to_float32s_floor():
    x = cp.Variable()
    weight = cp.Parameter(nonneg=True)
    model = cp.Problem(cp.Minimize(cp.square(x - 1) + weight * cp.exp(x)))
    layer = CvxpyLayer(model, [weight], [x])
    with jax.enable_x64(False):
        slope = jax.grad(lambda weight: layer(weight)[0])(0.0)
    assert float(slope) == pytest.approx(-np.e / 2, rel=1e-4)
