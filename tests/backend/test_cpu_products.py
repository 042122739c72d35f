import jax
import numpy as np
import pytest
import scipy.linalg

from jaxsdp._backend.kernels import share_kernels
from jaxsdp._backend.linalg import half_solve, matmul


def rewritten(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    share_kernels(lowered.compiler_ir())
    return str(lowered.compiler_ir()), np.asarray(lowered.compile()(*arguments))


@pytest.mark.parametrize("columns", [1, 300])
def test_a_product_keeps_its_digits_without_asking_for_them(columns):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((300, 300), np.float32), rng.standard_normal((300, columns), np.float32)
    text, found = rewritten(matmul, a, b)
    exact = a.astype(float) @ b.astype(float)
    assert "HIGHEST" not in text
    assert np.abs(found - exact).max() <= 20 * np.finfo(np.float32).eps * np.abs(exact).max()


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_triangle_is_read_in_place(batch):
    rng = np.random.default_rng(0)
    upper, rows = rng.standard_normal((*batch, 5, 5)) + 4 * np.eye(5), rng.standard_normal((*batch, 2, 5))
    text, found = rewritten(half_solve, upper, rows)
    assert not any("transpose" in line and "5x5x" in line for line in text.splitlines())
    for index in np.ndindex(batch):
        wanted = scipy.linalg.solve_triangular(upper[index], rows[index].T, trans="T").T
        np.testing.assert_allclose(found[index], wanted, atol=1e-14)
