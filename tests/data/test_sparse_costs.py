"""A sparse C through JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments import hard_cases
from experiments.large_families import entry_rows
from jaxsdp import Problem, read_sdpa, solve, write_sdpa

LARGE = 800  # past the order up to which a sparse cost crosses as a dense one


def problem(seed, n=5, count=4):
    rng = np.random.default_rng(seed)
    C = scipy.sparse.coo_array(
        (rng.standard_normal(count), np.divmod(rng.permutation(n * n)[:count], n)), (n, n)
    )
    return Problem(C, entry_rows(n, np.arange(n), np.arange(n)), np.ones(n))


def dense(problem):
    return np.asarray(problem.C.todense())


@pytest.mark.slow
def test_problems_with_different_patterns_can_be_stacked():
    problems = [problem(seed, count=3 + seed) for seed in range(3)]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *problems)
    np.testing.assert_array_equal(dense(stacked), list(map(dense, problems)))
    values = jax.vmap(lambda each: solve(each).primal_objective)(stacked)
    np.testing.assert_allclose(
        values, [solve(each).primal_objective for each in problems], rtol=1e-7
    )


def test_one_compiled_function_sees_each_problems_own_pattern():
    weights = np.arange(1.0, 5)
    function = jax.jit(
        lambda problem: (problem.with_values(C=weights), problem.C.todense(), problem)
    )
    for given in problem(0), problem(1):
        changed, seen, same = function(given)
        np.testing.assert_array_equal(dense(changed), dense(given.with_values(C=weights)))
        np.testing.assert_array_equal(seen, dense(given))
        np.testing.assert_array_equal(same.C.indices, given.C.indices)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_a_gradient_stays_on_the_pattern(transform):
    given = problem(0)
    gradient = transform(jax.grad(lambda problem: (problem.C.todense() ** 2).sum() / 2))(given)
    np.testing.assert_array_equal(gradient.C.indices, given.C.indices)
    np.testing.assert_array_equal(gradient.C.data, given.C.data)


@pytest.mark.parametrize("n", [5, LARGE])
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_any_order_negative_indices_and_padding(n, transform):
    given = problem(0, n)
    index = np.asarray(given.C.indices)[::-1]
    data = np.asarray(given.C.data)[::-1]
    C = BCOO(
        (
            np.append(2 * data, [7, 7]),
            np.vstack([index - n * (np.arange(4) % 2)[:, None], [[n, n], [0, n]]]),
        ),
        shape=(n, n),
    )
    changed = transform(lambda C: given.with_values(C=C))(C)
    assert isinstance(changed.C, BCOO) and changed.C.nse == 4
    np.testing.assert_array_equal(dense(changed), 2 * dense(given))
    np.testing.assert_array_equal(dense(Problem(C, given.A, given.b)), C.todense())


def test_another_pattern_under_jit():
    small, large = ((problem(0, n), problem(1, n)) for n in (5, LARGE))
    np.testing.assert_array_equal(
        dense(jax.jit(lambda C: small[0].with_values(C=C))(small[1].C)), dense(small[1])
    )
    assert np.isnan(jax.jit(lambda C: large[0].with_values(C=C))(large[1].C).C.data).all()


def test_the_cost_of_a_large_file_is_a_dense_leaf(tmp_path):
    C, A, b = hard_cases.random_cut(2100)
    write_sdpa(Problem(C, A, b), tmp_path / "cut.dat-s")
    gradient = jax.grad(lambda problem: problem.C[0].sum())(read_sdpa(tmp_path / "cut.dat-s"))
    assert (np.asarray(gradient.C[0]) == 1).all()
