"""The derivatives of `solve` match closed forms and finite differences."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments import families, judge
from jaxsdp import Problem, Status, cold_start, solve
from tests.problems import METHODS, M, N, dense, differences, every_cone, relative


def outputs(problem, **options):
    """Solve, and join X, y, S and both objectives into one vector."""
    solution = solve(problem, **options)
    parts = *judge.as_list(solution.X), solution.y, *judge.as_list(solution.S)
    objectives = jnp.stack([solution.primal_objective, solution.dual_objective])
    return jnp.concatenate([*map(jnp.ravel, parts), objectives])


def direction(problem, seed):
    """Draw a random change of all of a problem's values."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), problem)


def along(function, problem, change):
    """Restrict a function of a problem to the line problem + t·change."""
    return lambda t: function(jax.tree.map(lambda value, move: value + t * move, problem, change))


def by_solver(C, B, b):
    solution = solve(Problem(C, B[None], b[None]))
    return solution.X, solution.y[0], solution.primal_objective


def by_eigenvector(C, B, b):
    """Minimise C•X subject to B•X = b, by the least generalised eigenvalue of C and B."""
    inverse = jnp.linalg.inv(jnp.linalg.cholesky((B + B.T) / 2))
    values, vectors = jnp.linalg.eigh(inverse @ C @ inverse.T)
    vector = inverse.T @ vectors[:, 0]
    return b * jnp.outer(vector, vector), values[0], b * values[0]


def eigenproblems():
    """Yield the C, B and b of problems in several units."""
    for seed, scale in enumerate([1, 1, 1, 1e6, 1e6, 1e-6]):
        rng = np.random.default_rng(seed)
        root = rng.standard_normal((5, 5))
        C = scale * families.random_symmetric(rng, 5)
        yield C, np.eye(5) + root @ root.T, np.float64(2 / scale)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_jacobians_match_the_closed_form(mode):
    def jacobians(function, data):
        of_X, (y_by_C, y_by_B, _), of_objective = mode(function, (0, 1, 2))(*data)
        # y does not depend on b, so that Jacobian has no relative error.
        return *of_X, y_by_C, y_by_B, *of_objective

    for data in eigenproblems():
        pairs = zip(jacobians(by_solver, data), jacobians(by_eigenvector, data), strict=True)
        assert max(relative(found, expected) for found, expected in pairs) < 1e-8


@pytest.mark.slow
def test_hessians_match_the_closed_form():
    def hessians(function):
        def scalars(C, B, b):
            X, _, objective = function(C, B, b)
            return jnp.stack([objective, X[0, 1]])

        return jax.hessian(scalars)

    found = hessians(by_solver)
    expected = hessians(by_eigenvector)
    for data in eigenproblems():
        assert max(map(relative, found(*data), expected(*data))) < 1e-7


def test_derivatives_match_differences(monkeypatch):
    # Without padding, a plain solve runs in the same shape as a differentiated one.
    monkeypatch.setattr("jaxsdp._run.planner.plan_rounding", lambda structure: None)
    errors = []
    for seed in range(20):
        problem = dense(seed)
        change = direction(dense(seed), seed)
        value, derivative = jax.jvp(outputs, (problem,), (change,))
        np.testing.assert_allclose(value, outputs(problem), rtol=1e-13, atol=1e-13)
        assert solve(problem).centered
        errors.append(relative(derivative, differences(along(outputs, problem, change))))
    assert np.median(errors) < 1e-8
    assert max(errors) < 1e-6


@pytest.mark.slow
def test_every_cone_and_both_methods_in_both_modes():
    problem, _ = every_cone()
    change = direction(problem, 0)
    expected = differences(along(outputs, problem, change))
    weights = np.random.default_rng(1).standard_normal(len(expected))
    for method, tolerance in zip(METHODS, (1e-7, 1e-5), strict=True):
        function = partial(outputs, method=method)
        assert relative(jax.jvp(function, (problem,), (change,))[1], expected) < tolerance
        (gradient,) = jax.vjp(function, problem)[1](weights)
        slope = judge.inner(jax.tree.leaves(gradient), jax.tree.leaves(change))
        assert relative(slope, weights @ expected) < tolerance


@pytest.mark.slow
def test_sparse_blocks_agree_with_one_dense_block():
    C1, A1, b1 = families.dense(7, M, 0)
    _, A2, b2 = families.dense(5, M, 1)
    b = b1 + b2
    C2 = np.eye(5)
    C1 = np.eye(7) + 0.01 * C1
    rows = BCOO.from_scipy_sparse(scipy.sparse.coo_array(A1.reshape(M, -1)))

    def in_blocks(data):
        first = BCOO((data, rows.indices), shape=rows.shape)
        return solve(Problem([C1, C2], [first, A2], b)).X[0][0].sum()

    def as_one(A):
        return solve(Problem(scipy.linalg.block_diag(C1, C2), A, b)).X[0, :7].sum()

    whole = jax.grad(as_one)(np.stack(list(map(scipy.linalg.block_diag, A1, A2))))
    assert relative(jax.grad(in_blocks)(rows.data), whole[:, :7, :7]) < 1e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_smoothing_gives_the_central_point_and_its_derivatives(method):
    for seed, tau in enumerate([1e-3, 1e-2, 0.1, 1.0, 30.0]):
        problem = dense(seed)
        change = direction(dense(seed), seed)
        solution = solve(problem, smoothing=tau, method=method)
        assert solution.status == Status.OPTIMAL
        errors = judge.dimacs(judge.to_numpy(problem), solution.X, solution.y, solution.S)
        assert errors[:4].max() <= 1e-8  # The last two are gaps, which smoothing keeps open.
        assert relative(solution.X @ solution.S, tau**2 * np.eye(N)) < 1e-6

        def path(t, problem=problem, change=change, tau=tau):
            smoothed = partial(outputs, smoothing=tau * (1 + t), method=method, tol=1e-11)
            return along(smoothed, problem, change)(t)

        assert relative(jax.jvp(path, (0.0,), (1.0,))[1], differences(path)) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_are_finite_where_the_solution_is_not_unique(method):
    def loss(problem):
        return (outputs(problem, method=method) ** 2).sum()

    _, A, b = families.dense(N, M)
    A[1] = A[0]
    b[1] = b[0]
    C = np.diag(np.arange(1.0, N + 1))
    for problem in Problem(C, A, b), Problem(0 * C, A, b), Problem(A[0], A, b):
        assert solve(problem, method=method).status == Status.OPTIMAL
        chex.assert_tree_all_finite(jax.grad(loss)(problem))


@pytest.mark.slow
def test_failed_members_of_a_batch_get_zeros_and_change_no_other():
    C, A, b = (np.stack([part] * 3) for part in families.dense(N, M))

    def loss(C, A, b):
        solution = solve(Problem(C, A, b))
        return (solution.X**2).sum() + solution.primal_objective, solution.status

    gradients = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True)))
    healthy, _ = gradients(C, A, b)
    A[1, 0] = np.eye(N)
    b[1, 0] = -1
    A[2, 3, 4, 5] = np.nan
    mixed, status = gradients(C, A, b)
    assert list(status) == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    for found, expected in zip(mixed, healthy, strict=True):
        np.testing.assert_array_equal(found[0], expected[0])
        assert expected[0].any()
        assert not found[1:].any()


@pytest.mark.slow
def test_a_scan_carries_the_warm_start_and_keeps_no_steps():
    problem = dense()

    def total(scale, max_steps=200):
        def step(last, shift):
            moved = problem.with_values(C=problem.C + scale * shift * np.diag(np.arange(float(N))))
            solution = solve(moved, warm_start=last, max_steps=max_steps)
            return solution, solution.X[0, 0]

        return jax.lax.scan(step, cold_start(problem, max_steps), jnp.array([1e-3, 2e-3]))[1].sum()

    both = jax.jit(jax.value_and_grad(total))
    assert relative(both(1.0)[1], differences(lambda t: both(1 + t)[0], 1e-2)) < 1e-6

    def saved_numbers(max_steps):
        function = partial(total, max_steps=max_steps)
        pullback = jax.eval_shape(lambda scale: jax.vjp(function, scale)[1], 1.0)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert saved_numbers(50) == saved_numbers(500)
