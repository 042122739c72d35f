"""Models that CVXPY compiles to plain numbers, with no map from the parameters behind them.

From version 1.10 it does so for a model that has no parameters, or whose parameters it ignores.
"""

import cvxpy as cp
import numpy as np
import pytest

from jaxsdp.cvxpy import CvxpyLayer, JaxSDP


@pytest.mark.filterwarnings("ignore:.*not DPP")
@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_a_model_that_is_not_dpp_follows_its_parameters(ignore_dpp):
    x = cp.Variable(2)
    p = cp.Parameter(nonneg=True)
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= p * p])
    for value in 2.0, 3.0:
        p.value = value
        found = model.solve(solver=JaxSDP(), ignore_dpp=ignore_dpp)
        assert found == pytest.approx(2 * value**2, rel=1e-7)


def test_a_layer_needs_no_parameter():
    x = cp.Variable(2)
    (answer,) = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 4]), [], [x])()
    np.testing.assert_allclose(answer, 4, rtol=1e-7)


def test_a_layer_refuses_the_backend_that_has_no_map():
    x = cp.Variable(2)
    p = cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= p])
    with pytest.raises(ValueError, match="DIFFENGINE"):
        CvxpyLayer(model, [p], [x], canon_backend="DIFFENGINE")
