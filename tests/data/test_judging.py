"""The errors that the judge computes, and the statuses that follow from them."""

import numpy as np
import pytest

from jaxsdp import Status
from jaxsdp._data.judge import Equations, Evidence, dimacs_errors, status_error, usual_size
from jaxsdp._data.status import demoted

TOL = 1e-8


@pytest.mark.parametrize(
    ("status", "error", "expected"),
    [
        (Status.OPTIMAL, 1e-9, Status.OPTIMAL),
        (Status.OPTIMAL, 1e-6, Status.NEAR_OPTIMAL),
        (Status.OPTIMAL, 1e-3, Status.STALLED),
        (Status.OPTIMAL, np.nan, Status.STALLED),
        (Status.NEAR_OPTIMAL, 1e-9, Status.NEAR_OPTIMAL),
        (Status.NEAR_OPTIMAL, 1e-3, Status.STALLED),
        (Status.STALLED, 1e-9, Status.STALLED),
        (Status.PRIMAL_INFEASIBLE, 1.0, Status.PRIMAL_INFEASIBLE),
        (Status.INVALID_INPUT, np.nan, Status.INVALID_INPUT),
    ],
)
def test_a_new_error_can_only_lower_a_solved_status(status, error, expected):
    assert demoted(np.array([status]), np.array([error]), np.float64(TOL)).tolist() == [expected]


@pytest.mark.parametrize(
    ("values", "expected"), [([2, -2, 0, 1e9, 1e9, 1e9], 2), ([3, 3, 1e-17], 3), ([0, 0], 1)]
)
def test_the_usual_size_ignores_far_values_and_round_off(values, expected):
    assert usual_size(np.array(values, float)) == pytest.approx(expected)


def evidence(row_unit=1.0, cost_unit=1.0, miss=0.0, gap=0.0):
    """Make the evidence of a point with this relative primal residual and this relative gap."""
    ones = np.ones(2)
    primal = Equations(
        residual=row_unit * miss * ones,
        terms=row_unit * ones,
        units=row_unit * ones,
        weights=cost_unit / row_unit * ones,
        data_size=1 + row_unit,
    )
    dual = Equations(
        residual=0 * ones,
        terms=cost_unit * ones,
        units=cost_unit * ones,
        weights=ones,
        data_size=1 + cost_unit,
    )
    return Evidence(
        primal=primal,
        dual=dual,
        objectives=cost_unit * ones,
        gaps=cost_unit * gap * ones,
        gap_terms=cost_unit * ones,
        gap_unit=np.float64(cost_unit),
    )


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_no_unit_hides_a_residual_or_a_gap(unit):
    assert status_error(evidence(row_unit=unit, cost_unit=unit), TOL) == 0
    assert status_error(evidence(row_unit=unit, miss=1e-5), TOL) > TOL
    assert status_error(evidence(cost_unit=unit, gap=1e-6), TOL) > TOL


@pytest.mark.parametrize(("unit", "is_hidden"), [(1e-12, True), (1.0, False), (1e12, False)])
def test_a_small_unit_hides_a_residual_from_the_dimacs_errors(unit, is_hidden):
    errors = dimacs_errors(evidence(row_unit=unit, miss=1e-5), violations=(0.0, 0.0))
    assert (errors.max() < TOL) == is_hidden
