import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._backend.krylov import anderson, chebyshev, conjugate_residuals, minres, steihaug
from jaxsdp._backend.lanczos import spectrum_ends
from jaxsdp._backend.linalg import noise
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._methods.low_rank.spectrum import bound_spectrum


@usual_promotion()
def test_krylov_iterations():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((30, 30)) / 5
    right = jnp.asarray(rng.standard_normal(30))
    matrix = jnp.asarray(np.eye(30) + root @ root.T)
    values = np.linalg.eigvalsh(matrix)
    exact = np.linalg.solve(matrix, right)
    np.testing.assert_allclose(steihaug(matrix.dot, -right, 1e3, 1e-12, 99).x, exact, atol=1e-10)
    assert np.linalg.norm(steihaug(matrix.dot, -right, 2.0, 1e-12, 99).x) == pytest.approx(2)
    skewed = matrix + root - root.T
    solved = conjugate_residuals(lambda r: (r, skewed @ r), right, 1e-12, 200, depth=5)
    np.testing.assert_allclose(solved.x, np.linalg.solve(skewed, right), atol=1e-10)
    np.testing.assert_allclose(spectrum_ends(matrix.dot, right, 25), values[[0, -1]], rtol=5e-3)
    points = jnp.linspace(1e-3, 10, 500)
    product = points * chebyshev(
        lambda x: points * x, jnp.ones(500), jnp.array(0.1), jnp.array(10.0), jnp.array(12)
    )
    assert product.min() > 0 and product.max() <= 1 + 1e-12 and product[points >= 0.1].min() > 0.69


@usual_promotion()
def test_mixing_solves_a_linear_fixed_point_in_about_its_dimension():
    slopes = jnp.linspace(0.01, 1, 6)
    target = jnp.arange(6.0)
    mixed, plain = (
        anderson(lambda z: slopes * (target - z), jnp.zeros(6), 1e-9, 40, 8, mix)
        for mix in (True, False)
    )
    np.testing.assert_allclose(mixed.x, target, atol=1e-6)
    assert mixed.iterations < 20 and plain.iterations == 40


def test_minres_solves_an_indefinite_system_and_leaves_a_noisy_null_space_alone():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    values = np.array([-3, -1, -0.1, 0.2, 1, 2, 5, 1e-13])
    B = jnp.asarray(basis * values @ basis.T)
    x = basis[:, :-1].sum(1)
    right = B @ x + 1e-9 * basis[:, -1]
    np.testing.assert_allclose(minres(lambda v: B @ v, right, 0.0, 100, noise=1e-8), x, atol=1e-6)
    assert np.linalg.norm(minres(lambda v: B @ v, right, 1e-12, 100)) > 1e3


@pytest.mark.parametrize("lowest", [0.0, -1e-3, -0.3])
def test_the_bound_on_the_spectrum_holds_and_comes_with_a_direction(lowest):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 30)))[0]
    S = jnp.asarray(basis * np.append(lowest, np.linspace(0.01, 2, 29)) @ basis.T)
    bound = bound_spectrum(
        lambda v: S @ v, jnp.ones(30), noise(0, (30,), S.dtype), jnp.array(1e-8), jnp.array(10.0)
    )
    assert -lowest < bound.above <= max(-4 * lowest, 1e-8) and bound.below <= -lowest
    assert (
        not lowest
        or bound.direction @ S @ bound.direction
        <= -bound.below * (bound.direction @ bound.direction)
        < 0
    )
