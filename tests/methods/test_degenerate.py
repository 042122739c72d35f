"""Derivatives are right where the multipliers are not unique, and rank-one certificates hold."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from experiments import degenerate, hard_cases
from jaxsdp import Problem, Status, solve
from jaxsdp.cvxpy import JaxSDP

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("family", "dtype", "most", "median"),
    [
        (degenerate.wahba, np.float64, 1e-6, 1e-9),
        (degenerate.wahba, np.float32, 1e-2, 1e-3),
        (degenerate.polynomial, np.float64, 1e-6, 1e-9),
        (hard_cases.hidden_face, np.float64, 1e-4, 1e-9),
    ],
)
def test_forward_and_reverse_derivatives_of_a_batch_match_the_closed_form(
    family, dtype, most, median
):
    cases = [family(seed) for seed in range(50)]
    b = cases[0].b.astype(dtype)
    expected = np.array([degenerate.slope(case) for case in cases])

    def both_modes(C, A, move, weights):
        def function(C):
            solution = solve(Problem(C, A, b), dtype=dtype)
            return solution.X, (solution.status, solution.centered)

        _, push_forward, (status, centered) = jax.linearize(function, C, has_aux=True)
        forward = push_forward(move)
        (gradient,) = jax.linear_transpose(push_forward, C)(weights)
        return forward, (gradient * move).sum(), status, centered

    C = np.array([case.C for case in cases], dtype)
    A = np.array([case.A for case in cases], dtype)
    move = np.array([case.move for case in cases], dtype)
    results = jax.vmap(both_modes)(C, A, move, expected.astype(dtype))
    forward, reverse, status, centered = map(np.asarray, results)
    squares = (expected**2).sum((1, 2))
    forward_errors = np.linalg.norm(forward - expected, axis=(1, 2)) / squares**0.5
    reverse_errors = np.abs(reverse / squares - 1)
    for errors in forward_errors, reverse_errors:
        assert errors[centered].max() <= most
        assert np.median(errors) <= median
    assert (status == Status.OPTIMAL).all()
    assert centered.sum() >= 49


@slow
def test_the_second_derivative_of_a_least_point():
    """x⁶ − 6tx is least at x = t^(1/5)."""
    case = degenerate.polynomial(0)
    unit = np.eye(16).reshape(4, 4, 4, 4)

    def least(t):
        return solve(Problem(unit[3, 3] - 6 * t * unit[0, 1], case.A, case.b)).X[0, 1]

    first_and_second = jax.jvp(jax.grad(least), (1.0,), (1.0,))
    np.testing.assert_allclose(first_and_second, [1 / 5, -4 / 25], rtol=1e-7)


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
        # The multipliers are semidefinite, and the sum of the constraints that they weight is −1
        # for every P. So no P meets all the constraints.
        (P,) = model.variables()
        duals = [rule.dual_value for rule in model.constraints]
        assert min(np.linalg.eigvalsh(dual)[0] / np.abs(dual).max() for dual in duals) > -1e-9
        for value in np.zeros((n, n)), np.ones((n, n)) + np.diag(np.arange(n)):
            P.value = value
            total = sum(
                np.vdot(dual, rule.expr.value)
                for dual, rule in zip(duals, model.constraints, strict=True)
            )
            assert total == pytest.approx(-1, abs=1e-5)


def test_variables_that_the_constraints_hardly_touch_are_solved_for():
    rows = np.array([np.geomspace(1e-13, 1e-4, 300), np.geomspace(1e-9, 1e-4, 300)])
    x = cp.Variable(300)
    least = rows.T @ [1e6, 1e6]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [rows @ x == rows @ least, x >= 0])
    assert model.solve(solver=JaxSDP()) == pytest.approx(least @ least, rel=1e-7)
    assert model.status == cp.OPTIMAL
