"""Each way to form the Schur matrix, against the product of the framed rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from experiments import families, hard_cases
from jaxsdp import Problem
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._schur import term_plan
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.terms import add_terms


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
    yield (
        [np.eye(60)] * 5,
        [patches(rng, 150, 60, 4, share) for share in shares],
        None,
        ["PatchTerm"] * 2,
    )
    yield (
        [np.eye(5)] * 60,
        [patches(rng, 400, 5, 5, 0.03) for _ in range(60)],
        None,
        ["PatchTerm"] * 2,
    )
    scattered = [
        scipy.sparse.random_array((600, 50 * 50), density=0.001, rng=rng) for _ in range(2)
    ]
    yield [np.eye(50)] * 2, scattered, None, ["ImageTerm"]
    rows = scattered[0] + 1j * scattered[1]
    yield (
        [np.eye(50)],
        [scipy.sparse.vstack([rows, np.ones((1, 2500))])],
        None,
        ["ImageTerm", "LongRowTerm"],
    )
    vectors = [
        scipy.sparse.random_array((300, n), density=0.01, rng=rng).tolil()
        for n in (900, 400, 400, 400)
    ]
    vectors[0][:, 0] = vectors[1][:, 0] = 1
    yield (
        [np.ones(v.shape[1]) for v in vectors],
        vectors,
        ["nonneg", "soc", "soc", "free"],
        ["VectorTerm"] * 3,
    )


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


@pytest.mark.parametrize(
    ("data", "is_dear"), [(families.dense(5, 4), False), (hard_cases.moments(4), True)]
)
def test_qr_is_dear_where_the_matrix_is_usually_formed_from_images(data, is_dear):
    structure = Problem(*data)._structure
    assert (
        offer_dense(structure.space, structure.geometry.pattern, structure.m).build().qr_is_costly
        == is_dear
    )
