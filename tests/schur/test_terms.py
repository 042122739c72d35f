"""Check each way to form the Schur matrix against the product of the rows in the frame."""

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
    """Return m rows for a block of order n. This share of them has a random p × p patch."""
    rows = np.zeros((m, n, n))
    for k in np.flatnonzero(rng.random(m) < share):
        support = rng.choice(n, p, replace=False)
        rows[k][np.ix_(support, support)] = rng.standard_normal((p, p))
    return scipy.sparse.csr_array(rows.reshape(m, -1))


def cases():
    """Yield each case's C, A and cones, and the terms that a CPU chooses for it."""
    rng = np.random.default_rng(0)
    C, A, _ = families.lovasz_theta(families.random_graph(60, 0.2))
    yield pytest.param([C], [A], None, ["SweepTerm", "LongRowTerm"], id="theta")

    A = [patches(rng, 100, 80, 6)]
    yield pytest.param([np.eye(80)], A, None, ["PatchTerm"], id="one block")

    A = [patches(rng, 150, 60, 4, share) for share in (0.5, 0.4, 0.5, 0.05, 0.03)]
    yield pytest.param([np.eye(60)] * 5, A, None, ["PatchTerm"] * 2, id="uneven blocks")

    A = [patches(rng, 400, 5, 5, 0.03) for _ in range(60)]
    yield pytest.param([np.eye(5)] * 60, A, None, ["PatchTerm"] * 2, id="full patches")

    A = [scipy.sparse.random_array((600, 50 * 50), density=0.001, rng=rng) for _ in range(2)]
    yield pytest.param([np.eye(50)] * 2, A, None, ["ImageTerm"], id="scattered")

    A = [scipy.sparse.vstack([A[0] + 1j * A[1], np.ones((1, 2500))])]
    yield pytest.param([np.eye(50)], A, None, ["ImageTerm", "LongRowTerm"], id="Hermitian")

    sizes = 900, 400, 400, 400
    A = [scipy.sparse.random_array((300, n), density=0.01, rng=rng).tolil() for n in sizes]
    A[0][:, 0] = 1  # These two columns are long.
    A[1][:, 0] = 1
    cones = ["nonneg", "soc", "soc", "free"]
    yield pytest.param([np.ones(n) for n in sizes], A, cones, ["VectorTerm"] * 3, id="vectors")


@pytest.mark.parametrize(("C", "A", "cones", "terms"), list(cases()))
def test_each_way_gives_the_schur_matrix(C, A, cones, terms, monkeypatch):
    monkeypatch.setattr(term_plan, "_MAX_CHUNK", 10_000)  # Then small problems need chunks too.
    m = A[0].shape[0]
    problem = Problem(C, A, np.ones(m), cones)
    structure = problem._structure
    plan = offer_dense(structure.space, structure.geometry.pattern, m).build()
    assert [type(term).__name__ for term in plan.terms] == terms

    @jax.jit
    @usual_promotion()
    def by_terms_and_by_rows(geometry, values, plan, noise):
        data = geometry.bind(values)
        space = data.space
        frames = space.lifted_frame(space.resolve(space.symmetrize(noise), 0.5), jnp.array(0.5))
        bound = plan.bind(data.A, space)
        by_terms = add_terms(bound.terms, space.metrics(frames, None), jnp.zeros((m, m)))
        framed = jax.lax.map(lambda y: space.into(frames, data.A.adjoint(y)), jnp.eye(m))
        return by_terms, framed @ framed.T

    noise = np.random.default_rng(1).standard_normal(structure.space.size)
    found, expected = by_terms_and_by_rows(structure.geometry, problem._values, plan, noise)
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


def test_qr_is_costly_where_the_matrix_is_usually_formed_from_images():
    def plan(data):
        structure = Problem(*data)._structure
        return offer_dense(structure.space, structure.geometry.pattern, structure.m).build()

    assert plan(hard_cases.moments(4)).qr_is_costly
    assert not plan(families.dense(5, 4)).qr_is_costly
