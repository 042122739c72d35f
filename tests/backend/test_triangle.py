import jax
import numpy as np
import pytest

from jaxsdp._backend.devices import tracing_for
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._backend.triangle import Triangle, shifted_cholesky

EPSILON = np.finfo(float).eps
ORDERS = 40, 1003  # in one piece, and in panels of unlike widths


@jax.jit
@usual_promotion()
def solved(matrix, rows):
    with tracing_for((jax.default_backend(),)):
        triangle, shift = shifted_cholesky(matrix, jax.numpy.asarray(EPSILON), floor=0.0)
        return triangle.solve(rows), shift


def with_eigenvalues(values):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    return basis * values @ basis.T, rng.standard_normal((3, len(values)))


@pytest.mark.parametrize("order", ORDERS)
def test_an_ill_conditioned_solve_is_backward_stable(order):
    matrix, rows = with_eigenvalues(np.geomspace(1, 1e-12, order))
    x, shift = map(np.asarray, solved(matrix, rows))
    assert shift < 2 * EPSILON
    assert np.linalg.norm(x @ matrix - rows) <= 10 * EPSILON * np.linalg.norm(x)


@pytest.mark.parametrize("order", ORDERS)
def test_an_indefinite_matrix_gets_about_the_shift_that_it_needs(order):
    matrix, rows = with_eigenvalues(np.append(np.ones(order - 1), -1e-6))
    x, shift = map(np.asarray, solved(matrix, rows))
    assert 1e-6 < shift < 4e-5
    np.testing.assert_allclose(x @ (matrix + shift * np.diag(matrix.diagonal())), rows, atol=1e-8)


def test_for_a_cpu_a_whole_factor_is_cut_into_panels():
    matrix, rows = with_eigenvalues(np.linspace(1, 2, ORDERS[1]))
    upper = np.linalg.cholesky(matrix).T
    with tracing_for(("cpu",)):
        triangle = Triangle.of(upper)
    assert len(triangle.corners) > 1
    x = jax.jit(Triangle.solve)(triangle, rows)
    np.testing.assert_allclose(np.asarray(x) @ matrix, rows, atol=1e-12)
