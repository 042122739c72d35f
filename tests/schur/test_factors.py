"""Check each factor's solution of its shifted normal equations against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from jaxsdp import Problem
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._schur.costs import CPU
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.epigraph_factor import offer_epigraphs
from jaxsdp._schur.normal import bordered
from jaxsdp._schur.protocol import Shift
from jaxsdp._schur.sparse_factor import offer_sparse

M = 60
PROXIMAL = 0.01


@pytest.mark.parametrize("way", ["cholesky", "qr", "sparse"])
def test_a_factor_with_a_border_and_a_repeated_row(way):
    rng = np.random.default_rng(0)
    diagonals = rng.standard_normal((3, M))
    band = scipy.sparse.diags_array(diagonals, offsets=[0, 1, 2], shape=(M, M + 2)).tolil()
    band[1] = band[0]
    free = np.eye(M, 2, -5)
    A = [band, scipy.sparse.csr_array(free)]
    problem = Problem([np.ones(M + 2), np.ones(2)], A, np.ones(M), ["nonneg", "free"])
    geometry = problem._structure.geometry
    space = problem._structure.space
    if way == "sparse":
        offer = offer_sparse(space, geometry.pattern, dense_cost=np.inf, members=1)
    else:
        offer = offer_dense(space, None, M)
    x = rng.uniform(0.5, 2, M + 4)
    right = rng.standard_normal(M)
    free_right = rng.standard_normal(2)

    @jax.jit
    @usual_promotion()
    def solve(plan):
        data = geometry.bind(problem._values)
        one = jnp.ones(())
        metrics = space.metrics(space.frame(jnp.asarray(x), jnp.ones(M + 4), one), None)
        shift = Shift(0 * one, PROXIMAL * one)
        factor = plan.bind(data.A, space).factor(metrics, shift, jnp.array(way == "qr"))
        return bordered(factor, data.A, space.free, None).solve(right[None], free_right[None])

    from_band = band.toarray() * x[:-2] @ band.toarray().T
    from_free = free * (1 + x[-2:] ** 2)[None] @ free.T
    schur = from_band + from_free + PROXIMAL * np.eye(M)
    matrix = np.block([[schur, free], [free.T, np.zeros((2, 2))]])
    expected = np.linalg.solve(matrix, np.append(right, free_right))
    np.testing.assert_allclose(np.hstack(solve(offer.build()))[0], expected, rtol=1e-6, atol=1e-8)


def test_eliminating_epigraph_rows_gives_the_same_solution():
    """The rows are those of |Fx| ≤ t, in the dual form. Each t is eliminated."""
    rng = np.random.default_rng(0)
    F = rng.standard_normal((5, 20))
    A = np.block([[F, -F], [np.eye(20), np.eye(20)]])
    problem = Problem(np.ones(40), scipy.sparse.csr_array(A), np.ones(25))
    pattern = problem._structure.geometry.listed
    space = problem._structure.space
    offer = offer_epigraphs(space, pattern, None, CPU)
    assert offer.dense_order == 5
    x = rng.uniform(0.5, 2, 40)
    right = jnp.asarray(rng.standard_normal(25))

    @jax.jit
    @usual_promotion()
    def solve(plan):
        one = jnp.ones(())
        metrics = space.metrics(space.frame(jnp.asarray(x), jnp.ones(40), one), None)
        bound = plan.bind(pattern.bind(problem._values.A), space)
        return bound.factor(metrics, Shift(0 * one, PROXIMAL * one), None).solve(right[None])

    expected = np.linalg.solve(A * x @ A.T + PROXIMAL * np.eye(25), right)
    np.testing.assert_allclose(solve(offer.build())[0], expected, rtol=1e-9)


def test_rows_whose_diagonal_cancels_do_not_raise_the_shift():
    """X nearly vanishes on some vectors, as with no interior. Round-off swamps their rows."""
    n = 100
    count = 50
    rng = np.random.default_rng(0)
    vectors = scipy.linalg.block_diag(*rng.standard_normal((count, 1, n // count)))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    rows = [*map(np.diag, np.eye(n)), *(np.outer(v, v) for v in vectors)]
    A = scipy.sparse.csr_array(np.reshape(rows, (-1, n * n)))
    problem = Problem(np.eye(n), A, np.ones(n + count))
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
