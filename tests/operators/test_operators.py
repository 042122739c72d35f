"""Each form of A against one NumPy matrix."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import CONES, Quadratic, Space
from jaxsdp._operators import DenseOperator, plan_pattern
from jaxsdp._operators.tables import plan_tables

SPACE = Space((CONES["psd"](2, 3), CONES["nonneg"](1, 4)), (Quadratic.NONE,) * 2)
M = 7


@pytest.fixture
def forms():
    """Entries repeat, lie in both triangles, and crowd into the first row."""
    rng = np.random.default_rng(0)
    row = rng.integers(-9, M - 1, 50).clip(0)
    place = rng.integers(0, SPACE.size, 50)
    values = rng.standard_normal(50)
    matrix = np.bincount(row * SPACE.size + place, values, M * SPACE.size).reshape(M, -1)
    with usual_promotion():
        matrix = SPACE.symmetrize(jnp.asarray(matrix))
        sparse = plan_pattern(SPACE, M, row, place).bind(jnp.asarray(values))
        tables = plan_tables(sparse.pattern).bind(sparse.pattern, sparse.values)
        x = SPACE.symmetrize(jnp.asarray(rng.standard_normal(SPACE.size)))
        y = jnp.asarray(rng.standard_normal(M))
        yield (
            np.asarray(matrix),
            {"dense": DenseOperator(matrix), "sparse": sparse, "tables": tables},
            x,
            y,
        )


@pytest.mark.parametrize("name", ["dense", "sparse", "tables"])
def test_products(forms, name):
    matrix, operators, x, y = forms
    np.testing.assert_allclose(operators[name].apply(x), matrix @ x, atol=1e-13)
    np.testing.assert_allclose(operators[name].adjoint(y), y @ matrix, atol=1e-13)


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_derived_maps(forms, name):
    (matrix, operators, x, y) = forms
    every = slice(0, SPACE.size)
    np.testing.assert_allclose(
        operators[name].scaled(y, x).columns(every), y[:, None] * matrix * x, atol=1e-13
    )
    np.testing.assert_allclose(
        operators[name].absolute().columns(every), np.abs(matrix), atol=1e-13
    )
    np.testing.assert_allclose(
        operators[name].squared().columns(slice(5, 20)), matrix[:, 5:20] ** 2, atol=1e-13
    )


@pytest.mark.parametrize("name", ["dense", "tables"])
def test_gram_products(forms, name):
    matrix, operators, x, y = forms
    np.testing.assert_allclose(operators[name].gram(y), matrix @ (y @ matrix), atol=1e-12)
    np.testing.assert_allclose(
        operators[name].weighted_gram(x)(y), matrix @ (x * (y @ matrix)), atol=1e-12
    )
