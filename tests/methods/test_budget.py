"""A trial of splitting gives up only if it nears neither an optimum nor a certificate."""

import jax.numpy as jnp
import pytest

from jaxsdp._core.results import Budget
from jaxsdp._methods.splitting.budget import Spending


@pytest.mark.parametrize(
    ("errors", "in_vain"),
    [
        (lambda step: (0.7**step, 0.01), False),
        (lambda step: (0.01, 0.7**step), False),
        (lambda step: (0.99**step, 0.01), True),
    ],
    ids=["towards an optimum", "towards a certificate", "too slow"],
)
def test_a_constant_error_does_not_hide_the_fall_of_the_other(errors, in_vain):
    spending = Spending.nothing(jnp.float64)
    for step in range(1, 11):
        spending = spending.after(10.0, jnp.array(errors(step)))
    assert spending.is_in_vain(Budget(free=50, most=600), 1e-8) == in_vain
