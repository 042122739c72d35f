"""Check the elimination tree and the sparse factor against dense matrices."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._schur import panels
from jaxsdp._schur.costs import ACCELERATOR, CPU
from jaxsdp._schur.elimination import lay_out, plan_elimination
from jaxsdp._schur.panels import factor_panels, solve_panels, store_size
from jaxsdp._schur.tree import elimination_tree


def definite(seed, order, per_row):
    """Return a random definite matrix with about so many entries in each row."""
    half = scipy.sparse.random_array((order, order), density=per_row / order / 2, rng=seed)
    diagonal = scipy.sparse.diags_array(1 + half.sum(0) + half.sum(1))
    return scipy.sparse.csc_array(half + half.T + diagonal)


def two_fronts():
    """Return a matrix of two random parts that fill in. One ends in a tail, and one in panels."""
    return scipy.sparse.block_diag([definite(0, 900, 8), definite(1, 700, 8)], "csc")


def stored(matrix, prices=CPU):
    """Return the arguments of `factor_panels`."""
    sweeps, address = lay_out(plan_elimination(matrix, np.inf, 1, prices))
    lower = scipy.sparse.tril(matrix).tocoo()
    store = np.zeros(store_size(sweeps))
    store[address(*lower.coords)] = lower.data
    return sweeps, store, matrix.diagonal()


def solver():
    """Return a new jitted function, which shares no trace with an earlier one."""

    @usual_promotion()
    def solve(sweeps, store, weights, rows):
        triangle = factor_panels(sweeps, store, weights)
        return solve_panels(sweeps, triangle, rows.T).T, triangle.has_failed()

    return jax.jit(solve)


def take_an_accelerators_loops(monkeypatch):
    def take_the_default(*arguments, cpu, default):
        return default(*arguments)

    lax = SimpleNamespace(**vars(jax.lax) | {"platform_dependent": take_the_default})
    monkeypatch.setattr(panels, "lax", lax)


@pytest.mark.parametrize("per_row", [0, 1, 3, 10])
def test_the_tree_gives_the_factors_pattern(per_row):
    for seed in range(20):
        matrix = definite(seed, 40, per_row)
        tree = elimination_tree(matrix, np.random.default_rng(seed).permutation(40))
        factor = np.linalg.cholesky(matrix.toarray()[np.ix_(tree.order, tree.order)])
        is_below = np.tril(factor, -1) != 0
        np.testing.assert_array_equal(tree.heights(), is_below.sum(0))
        np.testing.assert_array_equal(tree.parent, np.vstack([is_below, np.ones(40)]).argmax(0))
        reached = zip(*tree.reach(np.arange(40)), strict=True)
        assert sorted(reached) == sorted(zip(*is_below.T.nonzero(), strict=True))


@pytest.mark.parametrize("prices", [CPU, ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("has_panels", [False, True], ids=["strips", "panels"])
def test_the_factor_solves_and_reports_an_indefinite_matrix(has_panels, prices, monkeypatch):
    if prices is ACCELERATOR:
        take_an_accelerators_loops(monkeypatch)
    matrix = two_fronts() if has_panels else definite(0, 300, 2)
    sweeps, store, weights = stored(matrix, prices)
    assert sweeps.strips is not None
    assert bool(sweeps.groups) == bool(len(sweeps.tail)) == has_panels
    rows = np.random.default_rng(0).standard_normal((11, matrix.shape[0]))
    solve = solver()
    found, has_failed = solve(sweeps, store, weights, rows)
    np.testing.assert_allclose(found @ matrix.toarray(), rows, atol=1e-12)
    assert not has_failed
    _, has_failed = solve(sweeps, -store, weights, rows)
    assert has_failed


def test_shortened_tables_and_idle_groups_give_the_same_factor(monkeypatch):
    monkeypatch.setattr("jaxsdp._schur.elimination._MOST_LISTED", 0)
    take_an_accelerators_loops(monkeypatch)
    matrix = two_fronts()
    sweeps, store, weights = stored(matrix)
    assert all(group.owners is not None for group in sweeps.groups)
    assert (sweeps.turns == [group.bounds[-1] for group in sweeps.groups]).any()
    rows = np.ones((1, matrix.shape[0]))
    found, _ = solver()(sweeps, store, weights, rows)
    np.testing.assert_allclose(found @ matrix.toarray(), rows, atol=1e-12)


def test_an_accelerators_loops_have_fixed_bounds(monkeypatch):
    """JAX traces a loop with fixed bounds as a scan, and any other as a while loop."""
    arguments = *stored(two_fronts()), np.zeros((1, 1600))
    assert "while[" in str(jax.make_jaxpr(solver())(*arguments))
    take_an_accelerators_loops(monkeypatch)
    program = str(jax.make_jaxpr(solver())(*arguments))
    assert "scan[" in program
    assert "while[" not in program


def test_the_padding_of_an_update_has_no_address():
    sweeps, store, _ = stored(two_fronts())
    for group in sweeps.groups:
        assert (group.targets == len(store)).any()
        for targets in group.targets.reshape(-1, group.targets.shape[-1]):
            real = targets[targets < len(store)]
            assert len(np.unique(real)) == len(real)


def test_the_windows_of_a_small_factor_are_small():
    sweeps, _, _ = stored(definite(0, 60, 2))
    windows = sweeps.strips.sweep_windows
    assert windows.count <= 2 * len(sweeps.strips.ends)
    assert windows.count * windows.size <= 4 * len(sweeps.strips.read)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU has these native loops")
def test_the_loops_over_strips_become_native_functions():
    """Otherwise each row would take several kernels, and a solve a hundred times as long."""
    lowered = solver().lower(*stored(definite(0, 300, 2)), jnp.zeros((1, 300)))
    assert lowered.compile().as_text().count("xla_cpu_small_call") >= 3  # the factor, two sweeps
