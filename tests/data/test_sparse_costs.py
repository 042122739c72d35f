"""What becomes of a sparse C under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments import hard_cases
from experiments.large_families import entry_rows
from jaxsdp import Problem, read_sdpa, solve, write_sdpa

# A small sparse cost enters a transformed function as a dense one, and a large one does not.
SMALL = 5
LARGE = 800

plain_and_jit = pytest.mark.parametrize(
    "transform", [lambda function: function, jax.jit], ids=["plain", "jit"]
)


def random_problem(seed, n=SMALL, count=4):
    """Make a problem with a unit diagonal, whose C has `count` entries at random places."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(count)
    places = np.divmod(rng.permutation(n * n)[:count], n)
    C = scipy.sparse.coo_array((values, places), (n, n))
    return Problem(C, entry_rows(n, np.arange(n), np.arange(n)), np.ones(n))


def dense_cost(problem):
    return np.asarray(problem.C.todense())


@pytest.mark.slow
def test_problems_with_different_patterns_can_be_stacked():
    problems = [random_problem(seed, count=3 + seed) for seed in range(3)]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *problems)
    np.testing.assert_array_equal(dense_cost(stacked), [dense_cost(each) for each in problems])
    values = jax.vmap(lambda each: solve(each).primal_objective)(stacked)
    expected = [solve(each).primal_objective for each in problems]
    np.testing.assert_allclose(values, expected, rtol=1e-7)


def test_one_compiled_function_sees_each_problems_own_pattern():
    weights = np.arange(1.0, 5)

    @jax.jit
    def use(problem):
        return problem.with_values(C=weights), problem.C.todense(), problem

    for given in random_problem(0), random_problem(1):
        changed, seen, same = use(given)
        np.testing.assert_array_equal(dense_cost(changed), dense_cost(given.with_values(C=weights)))
        np.testing.assert_array_equal(seen, dense_cost(given))
        np.testing.assert_array_equal(same.C.indices, given.C.indices)


@plain_and_jit
def test_a_gradient_stays_on_the_pattern(transform):
    given = random_problem(0)
    gradient = transform(jax.grad(lambda problem: (problem.C.todense() ** 2).sum() / 2))(given)
    np.testing.assert_array_equal(gradient.C.indices, given.C.indices)
    np.testing.assert_array_equal(gradient.C.data, given.C.data)


@pytest.mark.parametrize("n", [SMALL, LARGE])
@plain_and_jit
def test_a_new_cost_may_have_any_order_negative_indices_and_padding(n, transform):
    given = random_problem(0, n)
    # Write twice the cost backwards, count every other entry from the end, and add two entries
    # that are out of range.
    values = 2 * np.asarray(given.C.data)[::-1]
    index = np.asarray(given.C.indices)[::-1] - n * (np.arange(4) % 2)[:, None]
    C = BCOO((np.append(values, [7, 7]), np.vstack([index, [[n, n], [0, n]]])), shape=(n, n))

    changed = transform(lambda C: given.with_values(C=C))(C)
    assert isinstance(changed.C, BCOO)
    assert changed.C.nse == 4
    np.testing.assert_array_equal(dense_cost(changed), 2 * dense_cost(given))
    np.testing.assert_array_equal(dense_cost(Problem(C, given.A, given.b)), C.todense())


def test_a_small_problem_takes_another_pattern_under_jit():
    given = random_problem(0)
    other = random_problem(1)
    changed = jax.jit(lambda C: given.with_values(C=C))(other.C)
    np.testing.assert_array_equal(dense_cost(changed), dense_cost(other))


def test_a_large_problem_turns_another_pattern_into_nan_under_jit():
    given = random_problem(0, LARGE)
    other = random_problem(1, LARGE)
    changed = jax.jit(lambda C: given.with_values(C=C))(other.C)
    assert np.isnan(changed.C.data).all()


def test_the_cost_of_a_large_file_has_a_dense_gradient(tmp_path):
    path = tmp_path / "cut.dat-s"
    write_sdpa(Problem(*hard_cases.random_cut(2100)), path)
    gradient = jax.grad(lambda problem: problem.C[0].sum())(read_sdpa(path))
    assert (np.asarray(gradient.C[0]) == 1).all()
