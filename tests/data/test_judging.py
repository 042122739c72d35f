"""The judge, the scalings, the layout and the order of results, each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import units
from jaxsdp import Problem, Status
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import Quadratic
from jaxsdp._core.results import Answer, better
from jaxsdp._data.equilibration import equilibrate
from jaxsdp._data.judge import Equations, Evidence, dimacs_errors, status_error, usual_size
from jaxsdp._data.layout import Block, plan_layout
from jaxsdp._data.residual import Variables
from jaxsdp._data.scaling import fit_to_point
from jaxsdp._data.status import demoted

OPTIMAL, NEAR, INFEASIBLE, _, CUT_OFF, STALLED, INVALID = Status


def answer(name, status, error, centered=False):
    return Answer(
        np.int32(name),
        0.0,
        0.0,
        0.0,
        np.int32(status),
        np.float64(error),
        np.bool_(centered),
        0,
        None,
    )


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    ("earlier", "later", "winner", "status"),
    [
        ((STALLED, 1e-3), (STALLED, 1e-2), 0, STALLED),
        ((STALLED, 1e-3), (NEAR, 1e-6), 1, NEAR),
        ((NEAR, 1e-6), (INFEASIBLE, 5.0), 1, INFEASIBLE),
        ((OPTIMAL, 1e-12), (OPTIMAL, 1e-9, True), 1, OPTIMAL),
        ((NEAR, 1e-7), (NEAR, 1e-6, True), 0, NEAR),
        ((STALLED, np.nan), (CUT_OFF, 1.0), 1, CUT_OFF),
        ((STALLED, 1.0), (STALLED, np.nan), 0, STALLED),
        ((CUT_OFF, 1e-3), (STALLED, 1e-2), 0, STALLED),
        ((NEAR, 1e-6), (CUT_OFF, 1e-7), 0, NEAR),
    ],
)
def test_the_better_result(transform, earlier, later, winner, status):
    found = transform(better)(answer(0, *earlier), answer(1, *later))
    assert (winner, status) == (found.Z, found.status)


def test_a_status_is_only_ever_demoted():
    statuses = np.array(
        [OPTIMAL, OPTIMAL, OPTIMAL, OPTIMAL, NEAR, NEAR, STALLED, INFEASIBLE, INVALID]
    )
    errors = np.array([1e-9, 1e-6, 1e-3, np.nan, 1e-9, 1e-3, 1e-9, 1.0, np.nan])
    expected = [OPTIMAL, NEAR, STALLED, STALLED, NEAR, STALLED, STALLED, INFEASIBLE, INVALID]
    assert demoted(statuses, errors, np.float64(1e-8)).tolist() == expected


@pytest.mark.parametrize(
    ("values", "expected"), [([2, -2, 0, 1e9, 1e9, 1e9], 2), ([3, 3, 1e-17], 3), ([0, 0], 1)]
)
def test_the_usual_size_ignores_far_values_and_round_off(values, expected):
    assert usual_size(np.array(values, float)) == pytest.approx(expected)


def evidence(row_unit=1.0, cost_unit=1.0, miss=0.0, gap=0.0):
    ones = np.ones(2)
    rows = Equations(
        row_unit * miss * ones,
        row_unit * ones,
        row_unit * ones,
        cost_unit / row_unit * ones,
        1 + row_unit,
    )
    columns = Equations(0 * ones, cost_unit * ones, cost_unit * ones, ones, 1 + cost_unit)
    return Evidence(
        rows,
        columns,
        cost_unit * ones,
        cost_unit * gap * ones,
        cost_unit * ones,
        np.float64(cost_unit),
    )


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_no_unit_hides_a_residual_or_a_gap(unit):
    assert status_error(evidence(unit, unit), 1e-8) == 0
    assert status_error(evidence(row_unit=unit, miss=1e-5), 1e-8) > 1e-8
    assert status_error(evidence(cost_unit=unit, gap=1e-6), 1e-8) > 1e-8
    assert (dimacs_errors(evidence(row_unit=unit, miss=1e-5), (0.0, 0.0)).max() < 1e-8) == (
        unit < 1
    )


def test_a_layout_pads_and_comes_back():
    blocks = Block("psd", 3), Block("nonneg", 2), Block("psd", 2), Block("soc", 1)
    layout = plan_layout(blocks, (Quadratic.NONE,) * 4)
    flat = jnp.arange(1.0, 17)
    assert [(cone.count, cone.size) for cone in layout.space.cones] == [(2, 3), (1, 3)]
    assert (layout.unpack(layout.pack(flat)) == flat).all() and layout.pack(
        flat
    ).sum() == flat.sum()


def scaled(case, change):
    C, A, b = units.changed(case, change, 3, "float64")[:3]
    problem = Problem(units.blocks(C), units.blocks(A), b)
    data = problem._structure.geometry.bind(problem._values)
    return problem._structure.geometry.layout, data, jax.jit(equilibrate)(data, True)


@usual_promotion()
@pytest.mark.parametrize("change", ["rows", "blocks", "cost"])
def test_the_scaled_data_hardly_depends_on_the_units(change):
    plain, other = (
        scaling.apply(layout, data)
        for layout, data, scaling in (
            scaled(units.planted("cut", 0), each) for each in ("none", change)
        )
    )
    for first, second in (plain.b, other.b), (plain.C, other.C):
        ratios = np.asarray(second)[first != 0] / np.asarray(first)[first != 0]
        assert ratios.min() > 0.05 and ratios.max() < 20


@usual_promotion()
def test_a_scaling_fitted_to_a_tiny_point_makes_it_large_but_not_its_far_slack():
    problem = Problem(
        np.array([1.0, 2, 0]), np.array([[1.0, 1, 0], [1, 0, 1]]), np.array([1e-9, 1])
    )
    layout = problem._structure.geometry.layout
    data = problem._structure.geometry.bind(problem._values)
    old = equilibrate(data, jnp.array(False))
    Z = Variables(*map(jnp.array, ([1e-9, 0, 1], [1.0, 0], [0.0, 1, 0])))
    X = fit_to_point(layout, data, old, old.from_caller(Z)).from_caller(Z).X
    assert old.from_caller(Z).X[0] < 1e-7 and 0.1 < X[0] < 10 and 0.1 < X[2] < 10
