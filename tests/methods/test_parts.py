"""The filter, the Krylov iterations and each way to form the Schur matrix, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from experiments import families
from jaxsdp import Problem
from jaxsdp._backend.lanczos import spectrum_ends
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones.psd import Semidefinite
from jaxsdp._core.filter import Filter
from jaxsdp._core.krylov import chebyshev, conjugate_residuals, steihaug
from jaxsdp._schur import term_plan
from jaxsdp._schur.dense_factor import offer_dense
from jaxsdp._schur.terms import add_terms


@usual_promotion()
def test_the_filter_needs_a_margin_in_some_component():
    entry = jnp.ones(4)
    filter = Filter.empty(float).add(entry)
    assert Filter.empty(float).accepts(1e9 * entry)
    assert not filter.accepts(entry - 1.9e-3)
    assert filter.accepts(jnp.array([9, 9, 1 - 2.1e-3, 9]))


@usual_promotion()
def test_the_filter_drops_dominated_entries_and_then_the_largest():
    filter = Filter.empty(float, capacity=2)
    for entry in [9, 1, 1, 1], [1, 5, 1, 1], [1, 1, 7, 1]:
        filter = filter.add(jnp.array(entry, float))
    assert sorted(filter.entries[filter.live].max(1)) == [5, 7]
    assert filter.add(jnp.ones(4)).live.sum() == 1


@usual_promotion()
def test_krylov_iterations():
    rng = np.random.default_rng(0)
    root, right = rng.standard_normal((30, 30)) / 5, jnp.asarray(rng.standard_normal(30))
    matrix = jnp.asarray(np.eye(30) + root @ root.T)
    values, exact = np.linalg.eigvalsh(matrix), np.linalg.solve(matrix, right)
    np.testing.assert_allclose(steihaug(matrix.dot, -right, 1e3, 1e-12, 99).x, exact, atol=1e-10)
    assert np.linalg.norm(steihaug(matrix.dot, -right, 2.0, 1e-12, 99).x) == pytest.approx(2)
    skewed = matrix + root - root.T
    solved = conjugate_residuals(lambda r: (r, skewed @ r), right, 1e-12, 200, depth=5)
    np.testing.assert_allclose(solved.x, np.linalg.solve(skewed, right), atol=1e-10)
    np.testing.assert_allclose(spectrum_ends(matrix.dot, right, 25), values[[0, -1]], rtol=5e-3)
    points = jnp.linspace(1e-3, 10, 500)
    product = points * chebyshev(lambda x: points * x, jnp.ones(500), jnp.array(0.1), jnp.array(10.0), jnp.array(12))
    assert product.min() > 0 and product.max() <= 1 + 1e-12 and product[points >= 0.1].min() > 0.69


def patches(rng, m, n, p, share=1.0):
    rows = np.zeros((m, n, n))
    for row in (rows[k] for k in np.flatnonzero(rng.random(m) < share)):
        support = rng.choice(n, p, replace=False)
        row[np.ix_(support, support)] = rng.standard_normal((p, p))
    return scipy.sparse.csr_array(rows.reshape(m, -1))


def patterns():
    rng = np.random.default_rng(0)
    C, A, _ = families.lovasz_theta(families.random_graph(60, 0.2))
    yield [C], [A], None, ["SweepTerm", "LongRowTerm"]
    yield [np.eye(80)], [patches(rng, 100, 80, 6)], None, ["PatchTerm"]
    shares = [0.5, 0.4, 0.5, 0.05, 0.03]
    yield [np.eye(60)] * 5, [patches(rng, 150, 60, 4, share) for share in shares], None, ["PatchTerm"] * 2
    yield [np.eye(5)] * 60, [patches(rng, 400, 5, 5, 0.03) for _ in range(60)], None, ["PatchTerm"] * 2
    vectors = [scipy.sparse.random_array((300, n), density=0.01, rng=rng).tolil() for n in (900, 400, 400, 400)]
    vectors[0][:, 0] = vectors[1][:, 0] = 1
    yield [np.ones(v.shape[1]) for v in vectors], vectors, ["nonneg", "soc", "soc", "free"], ["VectorTerm"] * 3


@pytest.mark.parametrize(("C", "A", "cones", "ways"), list(patterns()))
def test_each_way_gives_the_schur_matrix(C, A, cones, ways, monkeypatch):
    monkeypatch.setattr(term_plan, "_MAX_CHUNK", 10_000)  # so that small problems need chunks
    m = A[0].shape[0]
    problem = Problem(C, A, np.ones(m), cones)
    plan = offer_dense(problem._structure.space, problem._structure.geometry.pattern, m).build()
    assert [type(term).__name__ for term in plan.terms] == ways

    @jax.jit
    @usual_promotion()
    def both(geometry, values, plan, noise):
        data = geometry.bind(values)
        space = data.space
        frames = space.lifted_frame(space.resolve(space.symmetrize(noise), 0.5), jnp.array(0.5))
        framed = jax.lax.map(lambda y: space.into(frames, data.A.adjoint(y)), jnp.eye(m))
        return add_terms(
            plan.bind(data.A, space).terms, space.metrics(frames, None), jnp.zeros((m, m))
        ), framed @ framed.T

    noise = np.random.default_rng(1).standard_normal(problem._structure.space.size)
    found, expected = both(problem._structure.geometry, problem._values, plan, noise)
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


@usual_promotion()
def test_a_large_block_has_a_frame_far_from_the_central_path():
    n, random = 64, np.random.default_rng(0)
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0]
    spectrum = np.geomspace(1e-10, 1, n)
    S = rotation * spectrum @ rotation.T
    frame = Semidefinite(1, n).frame(np.eye(n)[None], S[None], np.float64(1))
    np.testing.assert_allclose(frame.center.values[0], np.sqrt(spectrum), rtol=1e-4)
