"""The layer checks its model, its parameters' attributes and its warm starts."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxsdp import InputError, Status
from jaxsdp.cvxpy import CvxpyLayer


@pytest.mark.parametrize(
    ("attribute", "good", "bad"),
    [
        ({"nonneg": True}, 1.0, -1.0),
        ({"neg": True}, -1.0, 1.0),
        ({"bounds": [1, 2]}, 1.5, 3.0),
        ({"PSD": True}, np.ones((2, 2)), 1 - np.eye(2)),
        ({"NSD": True}, -np.eye(2), np.eye(2)),
    ],
)
@pytest.mark.slow
def test_a_value_that_breaks_its_attribute_is_refused(attribute, good, bad):
    x = cp.Variable()
    w = cp.Parameter(np.shape(good), name="w", **attribute)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= cp.sum(w)]), [w], [x])
    assert layer(good)[0] == pytest.approx(np.sum(good))
    _, status = jax.vmap(layer.with_status)(np.array([good, bad]))
    assert status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT]
    for call in layer, jax.grad(lambda value: layer(value)[0]):
        with pytest.raises(InputError, match="parameter w was declared"):
            call(bad)


@pytest.fixture
def simplex():
    x = cp.Variable(3)
    target = cp.Parameter(3, name="target")
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])
    return CvxpyLayer(model, [target], [x])


def test_nan_is_named(simplex):
    with pytest.raises(InputError, match="parameter target contains NaN"):
        simplex(np.array([1, np.nan, 0]))


@pytest.mark.parametrize("keyword", [False, True])
def test_a_warm_start_as_an_option(simplex, keyword):
    options = {"solver_args": {"warm_start": True}, "warm_start": keyword}
    target = np.array([1.0, 0.5, -1])
    _, cold = simplex.with_details(target, **options)
    _, warm = simplex.with_details(target, **options)
    assert warm.steps <= 1 < cold.steps


@pytest.mark.slow
def test_the_hessian_in_a_ridge_weight_with_a_matrix_inequality():
    """While the inequality is slack, x₀ = 1/w, whose second derivative is 2/w³."""
    x = cp.Variable(2)
    w = cp.Parameter(nonneg=True)
    rule = 9 * np.eye(6) + x[0] * np.ones((6, 6)) + x[1] * np.diag(np.arange(6)) >> 0
    layer = CvxpyLayer(cp.Problem(cp.Minimize(w * cp.sum_squares(x) - 2 * x[0]), [rule]), [w], [x])
    assert jax.hessian(lambda w: layer(w)[0][0])(2.0) == pytest.approx(2 / 2**3, rel=1e-7)


def test_the_value_has_the_models_sense_and_a_wrong_state_is_refused():
    x = cp.Variable()
    price = cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Maximize(price * x + 3), [cp.abs(x) <= 2]), [price], [x])
    _, details = layer.with_details(1.5)
    assert details.status == Status.OPTIMAL
    assert details.value == pytest.approx(6)
    _, warm = layer.with_details(1.4, warm_start=details.state)
    assert warm.steps < details.steps
    with pytest.raises(InputError, match="must be True, False or the state"):
        layer(1.5, warm_start="yes")
    with pytest.raises(InputError, match="another batch"):
        layer(1.5, warm_start=layer.cold_start(np.ones(3)))


def test_the_expression_that_is_not_dpp_is_named():
    x = cp.Variable()
    price = cp.Parameter()
    with pytest.raises(InputError, match=r"DPP, but .*\* .* is not.*jaxsdp.minimize"):
        CvxpyLayer(cp.Problem(cp.Minimize(price * price * x), [x >= 0]), [price], [x])


def test_a_parameter_in_the_exponent_of_a_cone_is_refused():
    x = cp.Variable(3)
    share = cp.Parameter(nonneg=True, value=0.3, name="share")
    pair = cp.hstack([share, 1 - share])
    for cone in cp.PowCone3D(*x, share), cp.PowConeND(x[:2], x[2], pair):
        model = cp.Problem(cp.Minimize(cp.sum_squares(x) + share * x[0]), [cone])
        with pytest.raises(InputError, match="share is in the exponent"):
            CvxpyLayer(model, [share], [x])
