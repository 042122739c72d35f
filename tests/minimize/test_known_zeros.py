"""A large model is planned from its closure's zeros and ones, and keeps its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp import minimize, zero
from jaxsdp._minimize import choice

ROWS = 15
N = 60
TARGET = np.random.default_rng(0).standard_normal(N)
SELECTION = np.eye(ROWS, N) + 0.5 * np.eye(ROWS, N, 9)


@pytest.fixture
def coefficient_counts(monkeypatch):
    """Collect the count of coefficients in each program, and make the model count as large."""
    counts = []
    choose = choice._for_this_call

    def watched(*arguments):
        reader = choose(*arguments)
        counts.append(reader.coefficient_count)
        return reader

    monkeypatch.setattr(choice, "_FEW_COEFFICIENTS", ROWS * N // 2)
    monkeypatch.setattr(choice, "_for_this_call", watched)
    return counts


def exact(M, weight):
    x = TARGET - M.T @ jnp.linalg.solve(M @ M.T, M @ TARGET)
    return jnp.cos(x).sum() + weight * ((x - TARGET) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("square", "offset"),
    [(lambda r: r**2, 0.0), (lambda r: r * (1 * r), 3.0)],
    ids=["conic, with zeros in the closure", "smooth, with zeros in the coefficients"],
)
def test_a_gradient_solves_with_the_zeros_and_is_right_in_them(coefficient_counts, square, offset):
    def ours(shifted, weight):
        found = minimize(
            lambda x: weight * square(x - TARGET).sum(),
            np.zeros(N),
            lambda x: zero((shifted - offset) @ x),
        )
        return jnp.cos(found.x).sum() + found.value

    gradients = jax.grad(ours, (0, 1))(SELECTION + offset, 1.0)
    assert coefficient_counts[0] < 4 * N
    for pair in zip(gradients, jax.grad(exact, (0, 1))(SELECTION, 1.0), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-7)
    if not offset:
        change = np.cos(np.arange(ROWS * N)).reshape(ROWS, N)
        curvatures = (
            jax.jvp(jax.grad(f), (SELECTION, 1.0), (change, 0.0))[1] for f in (ours, exact)
        )
        np.testing.assert_allclose(*curvatures, atol=1e-6)
