"""Derivatives where the multipliers are not unique, and certificates of rank one."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from experiments import degenerate, hard_cases
from jaxsdp import Problem, Status, solve
from jaxsdp.cvxpy import JaxSDP

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("family", "dtype", "most", "median"),
    [
        (degenerate.wahba, np.float64, 1e-6, 1e-9),
        pytest.param(degenerate.wahba, np.float32, 1e-2, 1e-3, marks=slow),
        pytest.param(degenerate.polynomial, np.float64, 1e-6, 1e-9, marks=slow),
        pytest.param(hard_cases.hidden_face, np.float64, 1e-4, 1e-9, marks=slow),
    ],
)
@pytest.mark.slow
def test_both_modes_on_a_batch(family, dtype, most, median):
    cases = [family(seed) for seed in range(50)]
    b = cases[0].b.astype(dtype)
    expected = np.array(list(map(degenerate.slope, cases)))

    def both(C, A, move, weights):
        def function(C):
            solution = solve(Problem(C, A, b), dtype=dtype)
            return solution.X, (solution.status, solution.centered)

        _, forward, flags = jax.linearize(function, C, has_aux=True)
        return forward(move), (jax.linear_transpose(forward, C)(weights)[0] * move).sum(), *flags

    given = (
        np.array(part, dtype)
        for part in (*zip(*((case.C, case.A, case.move) for case in cases), strict=True), expected)
    )
    forward, reverse, status, centered = map(np.asarray, jax.vmap(both)(*given))
    squares = (expected**2).sum((1, 2))
    for errors in (
        np.linalg.norm(forward - expected, axis=(1, 2)) / squares**0.5,
        np.abs(reverse / squares - 1),
    ):
        assert errors[centered].max() <= most and np.median(errors) <= median
    assert (status == Status.OPTIMAL).all() and centered.sum() >= 49


@slow
def test_the_second_derivative_of_a_least_point():
    """x⁶ − 6tx is least at x = t^(1/5)."""
    case = degenerate.polynomial(0)
    unit = np.eye(16).reshape(4, 4, 4, 4)

    def least(t):
        return solve(Problem(unit[3, 3] - 6 * t * unit[0, 1], case.A, case.b)).X[0, 1]

    np.testing.assert_allclose(
        jax.jvp(jax.grad(least), (1.0,), (1.0,)), [1 / 5, -4 / 25], rtol=1e-7
    )


@slow
def test_a_derivative_at_an_uncentered_point_warns_once():
    def entry(C):
        return solve(Problem(C, np.eye(2)[None], [1.0]), method="paper", tol=1e-3).X[0, 1]

    with pytest.warns(RuntimeWarning, match="derivatives may be rough") as caught:
        jax.grad(entry)(np.diag([1.0, 2]))
        entry(np.diag([1.0, 2]))
    assert len(caught) == 1


@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.parametrize("n", [2, 5, 8])
def test_an_unstable_system_is_certified(n, is_discrete):
    for seed in range(14):
        model = degenerate.unstable_system(n, seed, 10.0 ** (seed % 7 - 3), is_discrete)
        model.solve(solver=JaxSDP())
        assert model.status == cp.INFEASIBLE
        # The multipliers are semidefinite, and weigh the constraints into one that no P changes and none meets.
        (P,) = model.variables()
        duals = [rule.dual_value for rule in model.constraints]
        assert min(np.linalg.eigvalsh(dual)[0] / np.abs(dual).max() for dual in duals) > -1e-9
        for P.value in 0 * np.eye(n), np.ones((n, n)) + np.diag(np.arange(n)):
            total = sum(
                np.vdot(dual, rule.expr.value)
                for dual, rule in zip(duals, model.constraints, strict=True)
            )
            assert total == pytest.approx(-1, abs=1e-5)


def test_columns_that_the_constraints_hardly_touch():
    rows = np.array([np.geomspace(1e-13, 1e-4, 300), np.geomspace(1e-9, 1e-4, 300)])
    x = cp.Variable(300)
    least = rows.T @ [1e6, 1e6]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [rows @ x == rows @ least, x >= 0])
    assert (
        model.solve(solver=JaxSDP()) == pytest.approx(least @ least, rel=1e-7)
        and model.status == cp.OPTIMAL
    )
