import jax
import numpy as np
import pytest

from jaxsdp._backend.chebyshev_bound import lowest_eigenvalue
from jaxsdp._backend.tracing import usual_promotion

ORDER = 40
CEILING = -0.88
SPECTRA = np.array(
    [
        np.zeros(ORDER),
        np.linspace(-0.5, 3, ORDER),
        np.repeat([-1.0, 0.0], ORDER // 2),
        np.append(-1.05, np.full(ORDER - 1, -1.0)),
        np.linspace(-2, 2, ORDER),
        np.linspace(-1e6, 1, ORDER),
    ]
)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_bound_lies_just_below_the_least_eigenvalue_or_the_ceiling(dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, ORDER, ORDER))
    basis = np.linalg.qr(real if dtype == np.float32 else real + 1j * imaginary)[0]
    matrices = ((basis * SPECTRA[:, None]) @ basis.conj().T).astype(dtype)
    with usual_promotion():
        bounds = jax.jit(lambda matrices: lowest_eigenvalue(matrices, CEILING, 4))(matrices)
    ratios = np.asarray(bounds) / np.minimum(SPECTRA.min(1), CEILING)
    assert ratios.min() >= 1 - 1e-5
    assert ratios.max() <= 1.01
