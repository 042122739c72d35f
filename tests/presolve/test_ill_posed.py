"""An ill-posed problem gets its true value, or no verdict."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from experiments import ill_posed, judge
from jaxsdp import Problem, Status, Symmetric, minimize, psd, solve, zero
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.residual import Variables
from jaxsdp._presolve.standard.face import plan_face
from jaxsdp._presolve.standard.hidden_face import HiddenFaceCheck
from jaxsdp._presolve.standard.vanishing import find_vanishing
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

DISGUISES = {
    "plain": lambda case: case,
    "rescaled": lambda case: ill_posed.rescaled(case, 0),
    "rotated": lambda case: ill_posed.rotated(case, 3),
}


def problem_of(case, Q=None):
    return Problem(case.C, case.A, case.b, Q=Q)


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("depth", [2, 5])
@pytest.mark.parametrize("family", ill_posed.FAMILIES)
def test_a_chain_of_faces_gets_its_true_value(family, depth, disguise):
    case = DISGUISES[disguise](family(depth))
    solution = solve(problem_of(case))
    assert solution.primal_objective == pytest.approx(case.value, abs=1e-8)
    if case.value == np.inf:
        assert solution.status == Status.PRIMAL_INFEASIBLE
        assert "force part of X to vanish" in solution.message
        return
    assert solution.status == Status.NEAR_OPTIMAL
    assert "not attained" in solution.message
    np.testing.assert_allclose(np.tensordot(case.A, solution.X, 2), case.b, atol=1e-7)
    assert judge.violation(solution.X) <= 1e-10


@pytest.mark.parametrize("disguise", [ill_posed.rotated, ill_posed.rescaled])
@pytest.mark.parametrize("depth", [2, 5])
@pytest.mark.parametrize("family", ill_posed.FAMILIES[:3])
def test_a_face_that_no_single_row_shows_gets_no_false_verdict(family, depth, disguise):
    case = disguise(ill_posed.mixed(family(depth), 0), 0)
    assert solve(problem_of(case)).status in (Status.STALLED, Status.MAX_STEPS)


@pytest.mark.parametrize("cost", [0, 1])
@pytest.mark.parametrize("depth", [1, 3])
def test_a_hidden_face_that_does_no_harm_keeps_its_status(depth, cost):
    case = ill_posed.duality_gap(depth)._replace(C=cost * np.eye(8))
    case = case._replace(A=np.array([*case.A[:-1], np.eye(8)]))
    disguised = ill_posed.rotated(ill_posed.mixed(case, 0), 0)
    solution = solve(problem_of(disguised))
    assert solution.status == Status.OPTIMAL
    assert solution.primal_objective == pytest.approx(cost, abs=1e-7)


def checked_status(problem, X, y, S, answers_with_y=False):
    """Return the status that the check leaves to a point which a method has called optimal."""
    request = Request(problem._values, np.float64(1e-8), None)
    Z = Variables(*((part.real + part.imag).ravel() for part in (X, y, S)))
    answer = Answer(
        Z,
        primal_objective=np.zeros(()),
        dual_objective=np.zeros(()),
        errors=np.zeros(6),
        status=np.int32(Status.OPTIMAL),
        error=np.zeros(()),
        centered=np.True_,
        steps=np.int32(0),
        history=None,
    )
    check = HiddenFaceCheck(problem._structure, np.dtype(float), answers_with_y)
    return check.back(request, answer).status


@pytest.mark.parametrize("kind", ["real", "complex", "quadratic"])
def test_each_side_of_a_gap_is_withdrawn_in_any_basis(kind):
    """One point has the dual's value and a huge X, and the other the primal's and a huge y."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(3, 3))
    if kind == "complex":
        matrix = matrix + 1j * rng.normal(size=(3, 3))
    basis, _ = np.linalg.qr(matrix)
    case = ill_posed.in_basis(ill_posed.duality_gap(1, n=3), basis)
    problem = problem_of(case, Q=0.0 if kind == "quadratic" else None)

    huge_X = basis.conj().T @ np.array([[1e-6, 0, 0.5], [0, 0, 0], [0.5, 0, 3e5]]) @ basis
    assert checked_status(problem, huge_X, np.zeros(2), case.C) == Status.STALLED

    X = basis.conj().T @ np.diag([0, 1.0, 0]) @ basis
    huge_y = np.array([-1e6, 1])
    S = case.C - np.tensordot(huge_y, case.A, 1) + 1e-6 * np.outer(basis[2].conj(), basis[2])
    assert checked_status(problem, X, huge_y, S, answers_with_y=True) == Status.STALLED


def test_an_interior_that_the_point_shows_is_no_face_however_thin():
    """X₀₀ = 1e-12 and X₀₁ = 1, so the least X₁₁ is 1e12."""
    A = np.array([np.diag([1.0, 0]), 0.5 - np.eye(2) / 2])
    problem = Problem(np.diag([0, 1.0]), A, [1e-12, 1])
    y = np.array([-1e24, 2e12])
    S = np.array([[1e24, -1e12], [-1e12, 1]])
    X = np.array([[1e-12, 1], [1, 1e12]])
    assert checked_status(problem, X, y, S) == Status.OPTIMAL


def test_the_errors_of_an_answer_on_a_face_are_those_of_the_whole_problem():
    for depth in 1, 2:
        problem = problem_of(ill_posed.duality_gap(depth))
        solution = solve(problem)
        assert solution.errors.max() == pytest.approx(judge.error(problem, solution), rel=1e-3)
        assert (solution.errors.max() < 1e-5) == (depth == 1)


def test_a_dual_that_can_be_completed_keeps_its_status():
    case = ill_posed.duality_gap(1)
    with_definite_cost = Problem(np.eye(8), case.A, case.b)
    for problem in (with_definite_cost, problem_of(ill_posed.unattained_dual(1))):
        solution = solve(problem)
        assert solution.status == Status.OPTIMAL
        assert judge.error(problem, solution) <= 1e-8


def test_an_infeasible_problem_keeps_a_certificate_that_it_has():
    case = ill_posed.duality_gap(1)
    problem = Problem(case.C, np.stack([case.A[0], np.eye(8) + 0.1]), [0, -1.0])
    solution = solve(problem)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    assert judge.certificate_error(problem, solution) <= 5e-8


@pytest.mark.parametrize(
    ("corner", "count"),
    [
        ([[2, 1], [1, 1]], 2),
        ([[-2, 1j], [-1j, -1]], 2),
        ([[1, 1], [1, 1]], 0),
        ([[1, 2j], [-2j, 1]], 0),
    ],
)
def test_only_a_definite_row_removes_its_indices(corner, count):
    row = np.pad(1.0 * np.array(corner), (0, 1))
    problem = Problem(np.eye(3, dtype=row.dtype), np.stack([row, np.eye(3)]), [0, 1.0])
    found = find_vanishing(problem._structure, problem._values)
    assert (len(found.indices) if found else 0) == count


def test_a_singular_row_that_rounding_has_made_definite_is_left_to_the_solver():
    row = np.array([[1, 1, 0], [1, 1 + 1e-8, 0], [0, 0, 0]])
    problem = Problem(np.eye(3), np.stack([row, np.eye(3)]), [0, 1.0])
    assert find_vanishing(problem._structure, problem._values) is None
    assert plan_face(problem._structure, problem._values) is None


@pytest.mark.parametrize("order", [2, 5, 7])
def test_sums_of_squares_bound_nothing_above_zero(order):
    assert ill_posed.sums_of_squares(order).solve(solver=JaxSDP()) == pytest.approx(0, abs=1e-8)


def test_moments_that_attain_no_optimum_get_a_point_near_it_or_no_verdict():
    assert ill_posed.moments(2).solve(solver=JaxSDP()) == pytest.approx(0, abs=1e-5)
    with pytest.raises(cp.SolverError):
        ill_posed.moments(5).solve(solver=JaxSDP())


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_model_gets_its_true_value(disguise):
    for family in ill_posed.duality_gap, ill_posed.weakly_infeasible, ill_posed.infeasible_dual:
        case = DISGUISES[disguise](family(2))
        value = ill_posed.as_model(case).solve(solver=JaxSDP())
        assert value == pytest.approx(case.value, abs=1e-7)


def test_an_inequality_with_a_zero_on_its_diagonal_gets_its_true_value():
    y = cp.Variable(2)
    matrix = cp.bmat([[0, y[0], 0], [y[0], y[1], 0], [0, 0, 1 + y[0]]])
    model = cp.Problem(cp.Minimize(y[0]), [matrix >> 0])
    assert model.solve(solver=JaxSDP()) == pytest.approx(0, abs=1e-8)
    model = cp.Problem(cp.Minimize(y[0]), [cp.bmat([[0, 1], [1, y[0]]]) >> 0])
    assert model.solve(solver=JaxSDP()) == np.inf


@pytest.mark.slow
def test_a_linear_model_of_minimize_gets_its_true_value():
    def constraints(X):
        return psd(X), zero(X[1, 1]), zero(X[0, 0] + 2 * X[1, 2] - 1)

    result = minimize(lambda X: X[0, 0], Symmetric(np.eye(3)), constraints)
    assert result.status == Status.NEAR_OPTIMAL
    assert "not attained" in result.message
    assert result.value == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_hermitian_blocks_are_sieved():
    case = ill_posed.in_basis(ill_posed.duality_gap(2), np.diag(np.exp(1j * np.arange(8))))
    assert solve(problem_of(case)).primal_objective == pytest.approx(1, abs=1e-8)
    assert ill_posed.as_model(case).solve(solver=JaxSDP()) == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_traced_constraints_get_no_false_verdict():
    cases = [family(2) for family in ill_posed.FAMILIES[:3]]
    C, A, b, _ = map(np.array, zip(*cases, strict=True))
    statuses = jax.jit(jax.vmap(lambda *data: solve(Problem(*data)).status))(C, A, b)
    assert np.isin(statuses, [Status.STALLED, Status.MAX_STEPS]).all()


@pytest.mark.slow
def test_a_traced_cost_gets_the_true_value_and_its_gradient():
    case = ill_posed.duality_gap(2)
    cost = case.C + np.diag(np.arange(8) < 6)

    def optimum(C):
        return solve(Problem(C, case.A, case.b)).primal_objective

    value, gradient = jax.jit(jax.value_and_grad(optimum))(cost)
    assert value == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(gradient[:7, :7], case.C[:7, :7], atol=1e-7)


@pytest.mark.slow
def test_a_layer_is_differentiated_on_its_face():
    X = cp.Variable((3, 3), PSD=True)
    side = cp.Parameter()
    model = cp.Problem(cp.Minimize(X[0, 0]), [X[1, 1] == 0, X[0, 0] + 2 * X[1, 2] == side])
    layer = CvxpyLayer(model, [side], [X])
    corner = jax.value_and_grad(lambda side: layer(side)[0][0, 0])
    values_and_slopes = jax.jit(jax.vmap(corner))(np.array([1.0, 3]))
    np.testing.assert_allclose(values_and_slopes, [[1, 3], [1, 1]], atol=1e-6)
    np.testing.assert_allclose(corner(2.0), [2, 1], atol=1e-6)
