"""Each factor solves its shifted normal equations, as NumPy does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from jaxsdp import Problem
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.normal import bordered
from jaxsdp._schur.protocol import Shift
from jaxsdp._schur.sparse_factor import offer_sparse

M = 60
PROXIMAL = 0.01


@pytest.mark.parametrize("way", ["cholesky", "qr", "sparse"])
def test_a_factor_with_a_border_and_a_repeated_row(way):
    rng = np.random.default_rng(0)
    band = scipy.sparse.diags_array(
        rng.standard_normal((3, M)), offsets=[0, 1, 2], shape=(M, M + 2)
    ).tolil()
    free = np.eye(M, 2, -5)
    band[1] = band[0]
    problem = Problem(
        [np.ones(M + 2), np.ones(2)],
        [band, scipy.sparse.csr_array(free)],
        np.ones(M),
        ["nonneg", "free"],
    )
    geometry = problem._structure.geometry
    space = problem._structure.space
    offer = (
        offer_sparse(space, geometry.pattern, 1e12, 1)
        if way == "sparse"
        else offer_dense(space, None, M)
    )
    x = rng.uniform(0.5, 2, M + 4)
    right = rng.standard_normal(M)
    free_right = rng.standard_normal(2)

    @jax.jit
    @usual_promotion()
    def solve(plan):
        data = geometry.bind(problem._values)
        one = jnp.ones(())
        metrics = space.metrics(space.frame(jnp.asarray(x), jnp.ones(M + 4), one), None)
        factor = plan.bind(data.A, space).factor(
            metrics, Shift(0 * one, PROXIMAL * one), jnp.array(way == "qr")
        )
        return bordered(factor, data.A, space.free, None).solve(right[None], free_right[None])

    schur = (
        band.toarray() * x[:-2] @ band.toarray().T
        + free * (1 + x[-2:] ** 2)[None] @ free.T
        + PROXIMAL * np.eye(M)
    )
    expected = np.linalg.solve(
        np.block([[schur, free], [free.T, np.zeros((2, 2))]]), np.append(right, free_right)
    )
    np.testing.assert_allclose(np.hstack(solve(offer.build()))[0], expected, rtol=1e-6, atol=1e-8)


def test_rows_whose_diagonal_cancels_do_not_raise_the_shift():
    """As with no interior: X nearly vanishes on some vectors, and the rows that say so are lost in round-off."""
    n = 100
    count = 50
    rng = np.random.default_rng(0)
    vectors = scipy.linalg.block_diag(*rng.standard_normal((count, 1, n // count)))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    rows = [*map(np.diag, np.eye(n)), *(np.outer(v, v) for v in vectors)]
    problem = Problem(
        np.eye(n), scipy.sparse.csr_array(np.reshape(rows, (-1, n * n))), np.ones(n + count)
    )
    geometry = problem._structure.geometry
    space = problem._structure.space
    face = vectors.T @ vectors
    X, S = (jnp.ravel(np.eye(n) + (size - 1) * face) for size in (1e-9, 1e9))

    @jax.jit
    @usual_promotion()
    def shift(plan):
        metrics = space.metrics(space.frame(X, S, jnp.ones(())), None)
        zero = jnp.zeros(())
        A = geometry.bind(problem._values).A
        return plan.bind(A, space).factor(metrics, Shift(zero, zero), jnp.array(False)).shift

    assert shift(offer_dense(space, geometry.pattern, n + count).build()) < 1e-13
