"""Arguments that break their attributes, warm starts by option, and weights."""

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
def test_a_value_that_breaks_its_attribute(attribute, good, bad):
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
    return CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1]), [target], [x]
    )


def test_nan_is_named(simplex):
    with pytest.raises(InputError, match="parameter target contains NaN"):
        simplex(np.array([1, np.nan, 0]))


@pytest.mark.parametrize("keyword", [False, True])
def test_a_warm_start_as_an_option(simplex, keyword):
    options = {"solver_args": {"warm_start": True}, "warm_start": keyword}
    cold, warm = (
        simplex.with_details(np.array([1.0, 0.5, -1]), **options)[1].steps for _ in range(2)
    )
    assert warm <= 1 < cold


@pytest.mark.slow
def test_the_hessian_in_a_ridge_weight_with_a_matrix_inequality():
    """x₀ = 1/w while the inequality is slack."""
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
    assert details.status == 0 and details.value == pytest.approx(6)
    assert layer.with_details(1.4, warm_start=details.state)[1].steps < details.steps
    for wrong, message in (
        ("yes", "must be True, False or the state"),
        (layer.cold_start(np.ones(3)), "another batch"),
    ):
        with pytest.raises(InputError, match=message):
            layer(1.5, warm_start=wrong)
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
