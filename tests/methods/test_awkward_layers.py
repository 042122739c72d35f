"""A layer's derivative is right and `centered`, however small its solution is beside its data."""

import jax
import pytest

from experiments import awkward_layers

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("make", "sizes", "transform"),
    [
        (awkward_layers.support_vectors, (1e-3, 10, 100, 1e3), lambda function: function),
        pytest.param(awkward_layers.lasso, (100, 1e3), jax.jit, marks=slow),
        pytest.param(awkward_layers.stiff_matrix, (1e3,), jax.jit, marks=slow),
    ],
)
def test_a_gradient_agrees_with_that_on_the_active_set(make, sizes, transform):
    layer = make()
    gradient = transform(awkward_layers.gradient_of(layer))
    results = [
        awkward_layers.compare(layer, gradient, seed, size) for size in sizes for seed in range(10)
    ]
    errors, flags, _ = zip(*results, strict=True)
    assert max(errors) <= 1e-6
    assert sum(flags) >= 0.9 * len(flags)
