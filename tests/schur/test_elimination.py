"""The elimination tree and the sparse factor, against dense Cholesky factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._schur import strip_levels, strips
from jaxsdp._schur.elimination import lay_out, plan_elimination
from jaxsdp._schur.panels import factor_panels, solve_panels, store_size
from jaxsdp._schur.tree import elimination_tree


def definite(seed, order, per_row):
    half = scipy.sparse.random_array((order, order), density=per_row / order / 2, rng=seed)
    return scipy.sparse.csc_array(
        half + half.T + scipy.sparse.diags_array(1 + half.sum(0) + half.sum(1))
    )


def stored(matrix):
    sweeps, address = lay_out(plan_elimination(matrix, np.inf, 1))
    lower = scipy.sparse.tril(matrix).tocoo()
    store = np.zeros(store_size(sweeps))
    store[address(*lower.coords)] = lower.data
    return sweeps, store, matrix.diagonal()


@jax.jit
@usual_promotion()
def solve(sweeps, store, weights, rows):
    triangle = factor_panels(sweeps, store, weights)
    return solve_panels(sweeps, triangle, rows.T).T, triangle.has_failed()


@pytest.mark.parametrize("per_row", [0, 1, 3, 10])
def test_the_tree_gives_the_factors_pattern(per_row):
    for seed in range(20):
        matrix = definite(seed, 40, per_row)
        tree = elimination_tree(matrix, np.random.default_rng(seed).permutation(40))
        below = (
            np.tril(np.linalg.cholesky(matrix.toarray()[np.ix_(tree.order, tree.order)]), -1) != 0
        )
        np.testing.assert_array_equal(tree.heights(), below.sum(0))
        np.testing.assert_array_equal(tree.parent, np.vstack([below, np.ones(40)]).argmax(0))
        assert sorted(zip(*tree.reach(np.arange(40)), strict=True)) == sorted(
            zip(*below.T.nonzero(), strict=True)
        )


def two_fronts():
    """Two random parts fill in by themselves. One ends in the dense tail, and the other in panels."""
    return scipy.sparse.block_diag([definite(0, 900, 8), definite(1, 700, 8)], "csc")


@pytest.mark.parametrize(
    ("matrix", "has_panels_and_tail"),
    [(definite(0, 300, 2), False), (two_fronts(), True)],
    ids=["strips", "all"],
)
def test_the_factor_solves_and_reports_an_indefinite_matrix(matrix, has_panels_and_tail):
    (sweeps, store, weights) = stored(matrix)
    rows = np.random.default_rng(0).standard_normal((11, matrix.shape[0]))
    assert (
        sweeps.strips is not None
        and bool(sweeps.groups) == bool(len(sweeps.tail)) == has_panels_and_tail
    )
    found, has_failed = solve(sweeps, store, weights, rows)
    np.testing.assert_allclose(found @ matrix.toarray(), rows, atol=1e-12)
    assert not has_failed and solve(sweeps, -store, weights, rows)[1]


def test_shortened_tables_of_addresses_give_the_same_factor(monkeypatch):
    monkeypatch.setattr("jaxsdp._schur.elimination._MOST_LISTED", 0)
    (sweeps, store, weights) = stored(matrix := two_fronts())
    rows = np.ones((1, 1600))
    assert all(group.owners is not None for group in sweeps.groups)
    np.testing.assert_allclose(
        solve(sweeps, store, weights, rows)[0] @ matrix.toarray(), rows, atol=1e-12
    )


def test_the_loops_over_strips_become_native_functions():
    """Otherwise each row would be several kernels, and the answers would be right but a hundred times as slow."""
    program = solve.lower(*stored(definite(0, 300, 2)), jnp.zeros((1, 300))).compile().as_text()
    assert program.count("xla_cpu_small_call") >= 3  # the factor and both sweeps


@usual_promotion()
def test_an_accelerators_way_gives_the_same_numbers():
    sweeps, store, weights = stored(definite(2, 4000, 2.5))
    plan = sweeps.strips
    weights = np.append(weights, 1)[sweeps.rows]
    x = np.random.default_rng(0).standard_normal((len(weights) + len(plan.pivots), 3))

    def through(way):
        updated, factor = way.factor_strips(store, weights, jax.tree.map(jnp.asarray, plan))
        return (
            updated,
            factor,
            *(
                way.sweep(x, factor, jax.tree.map(jnp.asarray, plan), back)
                for back in (False, True)
            ),
        )

    store, weights, x = map(jnp.asarray, (store, weights, x))
    for ours, theirs in zip(
        *(jax.jit(through, static_argnums=0)(way) for way in (strip_levels, strips)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
