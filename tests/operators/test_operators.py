"""Each form of A, and the sparse symmetric matrices, beside a dense matrix in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import CONES, Quadratic, Space
from jaxsdp._operators import DenseOperator, plan_pattern
from jaxsdp._operators.graph import plan_graph
from jaxsdp._operators.tables import plan_tables

SPACE = Space((CONES["psd"](2, 3), CONES["nonneg"](1, 4)), (Quadratic.NONE,) * 2)
M = 7


class Case(NamedTuple):
    matrix: np.ndarray
    operators: dict
    x: jax.Array
    y: jax.Array


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.fixture
def case():
    """Yield a map whose entries repeat, lie in both triangles, and crowd into the first row."""
    rng = np.random.default_rng(0)
    row = rng.integers(-9, M - 1, 50).clip(0)
    place = rng.integers(0, SPACE.size, 50)
    values = rng.standard_normal(50)
    matrix = np.bincount(row * SPACE.size + place, values, M * SPACE.size).reshape(M, -1)
    with usual_promotion():
        matrix = SPACE.symmetrize(jnp.asarray(matrix))
        sparse = plan_pattern(SPACE, M, row, place).bind(jnp.asarray(values))
        tables = plan_tables(sparse.pattern).bind(sparse.pattern, sparse.values)
        yield Case(
            matrix=np.asarray(matrix),
            operators={"dense": DenseOperator(matrix), "sparse": sparse, "tables": tables},
            x=SPACE.symmetrize(jnp.asarray(rng.standard_normal(SPACE.size))),
            y=jnp.asarray(rng.standard_normal(M)),
        )


@pytest.mark.parametrize("name", ["dense", "sparse", "tables"])
def test_products_with_the_map_and_its_adjoint(case, name):
    A = case.operators[name]
    assert_close(A.apply(case.x), case.matrix @ case.x)
    assert_close(A.adjoint(case.y), case.y @ case.matrix)


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_the_scaled_absolute_and_squared_maps(case, name):
    A = case.operators[name]
    every = slice(0, SPACE.size)
    assert_close(A.scaled(case.y, case.x).columns(every), case.y[:, None] * case.matrix * case.x)
    assert_close(A.absolute().columns(every), np.abs(case.matrix))
    assert_close(A.squared().columns(slice(5, 20)), case.matrix[:, 5:20] ** 2)


@pytest.mark.parametrize("name", ["dense", "tables"])
def test_products_with_the_gram_matrix(case, name):
    A = case.operators[name]
    pulled = case.y @ case.matrix
    assert_close(A.gram(case.y), case.matrix @ pulled)
    assert_close(A.weighted_gram(case.x)(case.y), case.matrix @ (case.x * pulled))


def test_a_graph_with_a_hub_multiplies_through_its_tables_and_runs():
    order = 30
    rng = np.random.default_rng(0)
    i = np.append(rng.integers(0, order, 60), np.zeros(order, int))
    j = np.append(rng.integers(0, order, 60), np.arange(order))
    values = rng.standard_normal(len(i))
    V = rng.standard_normal((order, 3))
    dense = np.bincount(i * order + j, values, order**2).reshape(order, order)

    graph, place = plan_graph(order, i, j)
    assert len(graph.columns) and len(graph.run_rows)
    vector = np.bincount(place, values, graph.places)
    with usual_promotion():
        product = jax.jit(lambda vector, V: graph.matrix(vector).times(V))(vector, V)
        sample = jax.jit(graph.sample)(V)
    assert_close(product, (dense + dense.T) / 2 @ V)
    assert_close(np.asarray(sample)[place], (V @ V.T)[i, j])
