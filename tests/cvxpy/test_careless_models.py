"""Careless models, like those in public bug reports, get the values that closed forms give."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from experiments import fuzz
from jaxsdp.cvxpy import JaxSDP

slow = pytest.mark.slow


def optimum(objective, constraints=(), **options):
    """Solve a model, require that it is optimal, and return its value."""
    model = cp.Problem(objective, list(constraints))
    model.solve(solver=JaxSDP(), **options)
    assert model.status == cp.OPTIMAL
    return model.value


def status(objective, constraints):
    model = cp.Problem(objective, constraints)
    model.solve(solver=JaxSDP())
    return model.status


@pytest.mark.parametrize("bound", [1e3, 1e6, 1e9, 1e15])
def test_a_loose_bound_on_an_epigraph_variable(bound):
    t = cp.Variable()
    X = cp.Variable((3, 3), PSD=True)
    rules = [cp.trace(np.diag([1, 2, 3]) @ X) <= t, cp.trace(X) == 1, t <= bound]
    assert optimum(cp.Minimize(t), rules) == pytest.approx(1, abs=1e-7)


def test_a_loose_bound_in_any_order_and_as_an_attribute():
    x = cp.Variable(2)
    upper = np.array([5, 1e9])
    for rules in [x >= 1, x <= upper], [x <= upper, x >= 1]:
        assert optimum(cp.Minimize(cp.sum(x)), rules) == pytest.approx(2, abs=1e-7)
    bounded = cp.Variable(2, bounds=[1, upper])
    assert optimum(cp.Minimize(cp.sum(bounded))) == pytest.approx(2, abs=1e-7)
    assert optimum(cp.Maximize(cp.sum(x)), [x >= 1, x <= upper]) == pytest.approx(1e9 + 5, rel=1e-8)


@pytest.mark.parametrize("bound", [1e12, 1e20])
def test_a_huge_bound_hides_no_conflict(bound):
    x = cp.Variable(2)
    assert status(cp.Minimize(cp.sum(x)), [x >= 1, x <= np.array([0, bound])]) == cp.INFEASIBLE


@pytest.mark.parametrize("bound", [1e20, 1e30])
def test_a_bound_that_means_none(bound):
    X = cp.Variable((2, 2), PSD=True)
    rules = [X[0, 1] == 1, X[0, 0] <= bound]
    assert optimum(cp.Minimize(cp.trace(X)), rules) == pytest.approx(2, abs=1e-7)


def test_an_empty_row_that_cannot_hold():
    x = cp.Variable()
    assert status(cp.Minimize(x), [x >= 1, x <= 5, 0 * x == 0.01]) == cp.INFEASIBLE


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_an_infimum_that_is_not_attained():
    X = cp.Variable((2, 2), PSD=True)
    x = cp.Variable()
    for model in (
        cp.Problem(cp.Minimize(X[0, 0]), [X[0, 1] == 1]),
        cp.Problem(cp.Minimize(cp.inv_pos(x))),
    ):
        assert abs(model.solve(solver=JaxSDP())) < 1e-3
        assert model.status.startswith(cp.OPTIMAL)


def test_the_dual_of_a_hermitian_inequality_is_hermitian():
    H = np.array([[1, 1 + 2j], [1 - 2j, -2]])
    X = cp.Variable((2, 2), hermitian=True)
    inside = X >> 0
    largest = np.linalg.eigvalsh(H)[-1]
    value = optimum(cp.Maximize(cp.real(cp.trace(H @ X))), [inside, cp.real(cp.trace(X)) == 1])
    assert value == pytest.approx(largest)
    np.testing.assert_allclose(inside.dual_value, largest * np.eye(2) - H, atol=1e-8)


def test_solve_via_data_solves_the_data_that_it_is_handed():
    x = cp.Variable(2)
    floor = cp.Parameter(2, value=np.ones(2))
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= floor])
    data, chain, inverse = model.get_problem_data(JaxSDP())
    floor.value = np.full(2, 7.0)
    for factor in 1, 3:
        reply = chain.solve_via_data(model, data | {"b": factor * data["b"]})
        model.unpack_results(reply, chain, inverse)
        np.testing.assert_allclose(x.value, factor, atol=1e-7)


def test_an_edit_of_the_data_in_place_does_not_reach_a_later_solve():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [x >= 0, cp.sum(x) == 1])
    data, chain, _ = model.get_problem_data(JaxSDP())
    chain.solve_via_data(model, data)
    data["c"][:] = 2, 1
    assert model.solve(solver=JaxSDP()) == pytest.approx(1)
    assert x.value == pytest.approx([1, 0], abs=1e-7)


def test_perspective_finds_the_solver_and_a_method_alone_means_jaxsdp():
    x = cp.Variable()
    s = cp.Variable(nonneg=True)
    model = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s)), [x == 2, s == 1])
    assert model.solve(method="factored") == pytest.approx(4)
    assert model.solver_stats.solver_name == "JAXSDP"


def test_a_tiny_square_decides_a_far_optimum():
    x = cp.Variable()
    assert optimum(cp.Maximize(x - 1e-7 * cp.square(x))) == pytest.approx(2.5e6, rel=1e-8)


@pytest.mark.parametrize(("n", "rank"), [(2, 1), pytest.param(30, 5, marks=slow)])
def test_a_singular_quadratic_form_does_not_drift(n, rank):
    root = np.random.default_rng(0).standard_normal((rank, n))
    x = cp.Variable(n)
    value = optimum(cp.Minimize(cp.quad_form(x, cp.psd_wrap(root.T @ root)) - 2 * root.sum(0) @ x))
    assert value == pytest.approx(-rank, abs=1e-7)
    assert np.abs(x.value).max() < 100


def test_a_target_far_from_the_origin():
    x = cp.Variable(3)
    target = 1e6 + np.array([1.0, 2, 3])
    value = optimum(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 3e6])
    assert value == pytest.approx(12, abs=1e-6)


@pytest.mark.parametrize("n", [pytest.param(3, marks=slow), 60])
def test_a_norm_whose_optimum_is_zero(n):
    x = cp.Variable(n)
    assert optimum(cp.Minimize(cp.norm(x - np.arange(n) / n)), [x >= 0]) < 1e-7


@slow
def test_huber_with_huge_outliers():
    x = cp.Variable()
    optimum(cp.Minimize(cp.sum(cp.huber(x - np.array([0.1, 0.2, 0.3, 0.4, 1e6])))))
    assert x.value == pytest.approx(0.5, abs=1e-5)


def test_options_of_other_solvers_are_translated_or_named_once():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1])
    translated = {"eps": 1e-3, "max_iters": 200, "time_limit_secs": 9}
    ignored = {"alpha": 1, "acceleration_lookback": 0}
    with pytest.warns(UserWarning, match="ignores.*acceleration_lookback, alpha") as caught:
        for _ in range(2):
            model.solve(solver=JaxSDP(), **translated, **ignored)
    assert len(caught) == 1
    assert model.value == pytest.approx(2, abs=1e-8)


def fuzz_cases():
    """Pair the fuzzer's families with changes to them. Only a few pairs are quick to compile."""
    quick_families = fuzz.linear, fuzz.infeasible
    quick_changes = "loose bounds", "units", "shift"
    slow_changes = "loose bounds", "units", "huge cost", "split", "constant"
    for family in fuzz.FAMILIES:
        for change in fuzz.CHANGES:
            if family in quick_families and change in quick_changes:
                yield pytest.param(family, change)
            elif change in slow_changes:
                yield pytest.param(family, change, marks=slow)


def right_status(family):
    if family in fuzz.SOLVABLE:
        return cp.OPTIMAL
    return cp.UNBOUNDED if family is fuzz.unbounded else cp.INFEASIBLE


@pytest.mark.parametrize(("family", "change"), list(fuzz_cases()))
def test_changes_that_cannot_move_the_answer(family, change):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        verdicts = [fuzz.judge(family, change, seed) for seed in range(6)]
    right = right_status(family)
    assert right in verdicts, verdicts
    assert set(verdicts) <= {right, "within tolerance"}, verdicts


@slow
@pytest.mark.parametrize("family", [fuzz.moments, fuzz.no_interior])
def test_gradients_of_degenerate_models(family):
    verdicts = fuzz.judge_gradient(family, "none", 0)
    assert "GRADIENT" not in verdicts, verdicts
    assert verdicts.count("flagged") <= 1, verdicts
