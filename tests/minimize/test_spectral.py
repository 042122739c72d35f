"""Against SciPy's matrix functions and their differences, at repeated eigenvalues too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsdp import InputError, spectral

RNG = np.random.default_rng(0)
BASIS = np.linalg.qr(RNG.standard_normal((4, 8)).view(complex))[0]
CHANGE, WEIGHTS = (M + M.conj().T for M in RNG.standard_normal((2, 4, 8)).view(complex))


def with_spectrum(*values):
    return BASIS * np.array(values)[None] @ BASIS.conj().T


PURE = with_spectrum(1, 0, 0, 0)
MIXED = with_spectrum(0.1, 0.2, 0.3, 0.4).T


def weighed(M):
    return (M * WEIGHTS).sum().real


def by_scipy(rho, sigma):
    return np.trace(rho @ (scipy.linalg.logm(rho) - scipy.linalg.logm(sigma))).real


PAIRS = {
    "logm": (lambda M: weighed(spectral.logm(M)), lambda M: weighed(scipy.linalg.logm(M))),
    "sqrtm": (lambda M: weighed(spectral.sqrtm(M)), lambda M: weighed(scipy.linalg.sqrtm(M))),
    "log_det": (spectral.log_det, lambda M: np.linalg.slogdet(M)[1]),
    "entropy": (spectral.entropy, lambda M: -by_scipy(M, np.eye(4))),
    "both states": (
        lambda M: spectral.relative_entropy(M, M @ M + MIXED),
        lambda M: by_scipy(M, M @ M + MIXED),
    ),
    "pure state": (
        lambda M: spectral.relative_entropy(PURE.T, M),
        lambda M: -np.trace(PURE.T @ scipy.linalg.logm(M)).real,
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_two_derivatives(name):
    ours, theirs = PAIRS[name]

    @jax.jit
    def derivatives(M):
        def along(t):
            return ours(M + (t * CHANGE.real + 1j * (t * CHANGE.imag).astype(complex)))

        return (
            along(0.0),
            jax.grad(along)(0.0),
            jax.hessian(along)(0.0),
            jax.grad(jax.grad(along))(0.0),
        )

    for values in (1, 1, 1, 1), (0.5, 0.5, 2, 2), (1, 1 + 1e-9, 1 + 1e-4, 1.01), (0.3, 1, 4, 30):
        M = with_spectrum(*values)
        h = 1e-3
        at = np.array([theirs(M + k * h * CHANGE) for k in range(-2, 3)])
        slope = at @ [1, -8, 0, 8, -1] / (12 * h)
        bend = at @ [-1, 16, -30, 16, -1] / (12 * h * h)
        with jax.numpy_dtype_promotion("standard"):
            np.testing.assert_allclose(
                derivatives(M), [at[2], slope, bend, bend], rtol=2e-7, atol=2e-7
            )


def test_singular_states_stacks_and_what_has_no_value():
    flat = with_spectrum(0.5, 0.5, 0, 0)
    assert spectral.relative_entropy(PURE, flat) == pytest.approx(np.log(2))
    assert spectral.relative_entropy(flat, PURE) == np.inf
    np.testing.assert_allclose(spectral.entropy(np.stack([PURE, flat])), [0, np.log(2)], atol=1e-13)
    for function in spectral.entropy, spectral.log_det, spectral.logm, spectral.sqrtm:
        assert np.isnan(function(np.diag([1.0, -0.1]))).all()
    with pytest.raises(InputError, match="must be square"):
        spectral.logm(np.ones(3))


def test_a_third_derivative_is_right_or_nan():
    def third(function):
        return jax.grad(jax.grad(jax.grad(lambda t: function(t * jnp.eye(2)).sum())))(2.0)

    assert np.isnan(third(spectral.logm)) and np.isnan(third(spectral.entropy))
    assert third(spectral.log_det) == pytest.approx(0.5) and third(spectral.sqrtm) == pytest.approx(
        0.75 * 2**-2.5
    )
