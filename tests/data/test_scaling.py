"""The scaling that is chosen from the data, and the one that is fitted to a point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import units
from jaxsdp import Problem
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._data.equilibration import equilibrate
from jaxsdp._data.residual import Variables
from jaxsdp._data.scaling import fit_to_point


def layout_and_data(problem):
    geometry = problem._structure.geometry
    return geometry.layout, geometry.bind(problem._values)


def scaled_max_cut(change):
    """Change the units of a max-cut problem, and return its equilibrated data."""
    C, A, b = units.changed(units.planted("cut", 0), change, 3, "float64")[:3]
    layout, data = layout_and_data(Problem(units.blocks(C), units.blocks(A), b))
    return jax.jit(equilibrate)(data, True).apply(layout, data)


@usual_promotion()
@pytest.mark.parametrize("change", ["rows", "blocks", "cost"])
def test_the_scaled_data_hardly_depends_on_the_units(change):
    plain = scaled_max_cut("none")
    changed = scaled_max_cut(change)
    for before, after in (plain.b, changed.b), (plain.C, changed.C):
        is_used = before != 0
        ratios = np.asarray(after)[is_used] / np.asarray(before)[is_used]
        assert ratios.min() > 0.05
        assert ratios.max() < 20


@usual_promotion()
def test_fitting_to_a_tiny_point_enlarges_it_but_not_its_far_slack():
    # Minimise x₀ + 2x₁ subject to x₀ + x₁ = 1e-9 and x₀ + slack = 1.
    A = np.array([[1.0, 1, 0], [1, 0, 1]])
    layout, data = layout_and_data(Problem(np.array([1.0, 2, 0]), A, np.array([1e-9, 1])))
    solution = Variables(X=jnp.array([1e-9, 0, 1]), y=jnp.array([1.0, 0]), S=jnp.array([0.0, 1, 0]))

    scaling = equilibrate(data, guesses=jnp.array(False))
    scaled = scaling.from_caller(solution)
    assert scaled.X[0] < 1e-7

    x0, _, slack = fit_to_point(layout, data, scaling, scaled).from_caller(solution).X
    assert 0.1 < x0 < 10
    assert 0.1 < slack < 10
