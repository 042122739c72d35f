"""On a CPU, products and triangular solves take faster routes that give the same results."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxsdp._backend.compile import find
from jaxsdp._backend.functions import Function
from jaxsdp._backend.linalg import back_solve, half_solve, matmul

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="these tests read programs that are traced for a CPU"
)


def product(a, b):
    return matmul(a, b)


def both_solves(upper, rows):
    return back_solve(upper, half_solve(upper, rows))


def as_stored(function, *arguments, static=()):
    """Return the text of a function's stored program, and its first result."""
    program = find(function, static, *arguments)
    results = program(*jax.tree.leaves(arguments))
    return program.lower().as_text(), np.asarray(results[0])


@pytest.mark.parametrize("columns", [1, 300])
def test_a_product_keeps_its_digits_without_asking_for_them(columns):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((300, 300), np.float32)
    b = rng.standard_normal((300, columns), np.float32)
    text, found = as_stored(product, a, b)
    exact = a.astype(float) @ b.astype(float)
    assert "HIGHEST" not in text
    assert np.abs(found - exact).max() <= 20 * np.finfo(np.float32).eps * np.abs(exact).max()


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_triangle_is_read_in_place(batch):
    rng = np.random.default_rng(0)
    upper = rng.standard_normal((*batch, 5, 5)) + 4 * np.eye(5)
    rows = rng.standard_normal((*batch, 2, 5))
    text, found = as_stored(both_solves, upper, rows)
    assert not any("transpose" in line and "5x5x" in line for line in text.splitlines())
    for index in np.ndindex(batch):
        wanted = scipy.linalg.cho_solve((upper[index], False), rows[index].T).T
        np.testing.assert_allclose(found[index], wanted, atol=1e-14)


def test_a_triangular_solve_has_derivatives_on_the_cpu():
    def slope(upper, rows):
        return jax.jvp(both_solves, (upper, rows), (upper, rows))[1]

    upper = np.triu(np.arange(1.0, 10).reshape(3, 3))
    rows = np.ones((2, 3))
    expected = -np.linalg.solve(upper.T @ upper, rows.T).T
    _, found = as_stored(slope, upper, rows)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_a_callers_product_asks_for_its_digits_only_off_the_cpu():
    matrix = np.arange(9.0).reshape(3, 3)
    like = jax.ShapeDtypeStruct((3,), float)
    function, closure = Function.trace(jax.jit(lambda x: matrix @ x), like)
    text, found = as_stored(Function.__call__, closure, np.ones(3), static=(function,))
    assert "HIGHEST" not in text
    np.testing.assert_allclose(found, matrix.sum(1))
    assert "HIGHEST" in jax.jit(function).lower(closure, np.ones(3)).as_text()
