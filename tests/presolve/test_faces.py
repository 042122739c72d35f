"""A semidefinite row with b = 0 confines X to a face, and the problem can be solved there."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from experiments import judge
from jaxsdp import Problem, Status
from jaxsdp._core.results import Request
from jaxsdp._presolve.standard.face import plan_face
from jaxsdp._run import driver
from jaxsdp._run.attempts import Context
from jaxsdp._run.options import check_options
from jaxsdp._run.planner import plan_problem
from jaxsdp._solution import Solution

N = 8
COST = np.cov(np.random.default_rng(0).standard_normal((N, N)))


def problem_with_row(row, side=0.0):
    """Minimise COST•X with trace(X) = 1 and row•X = side."""
    A = np.stack([np.eye(N), row]).reshape(2, -1)
    return Problem(COST, scipy.sparse.csr_array(A), [1.0, side])


@pytest.mark.parametrize(
    "row", [np.ones((N, N)), -1.0 * np.diag(np.arange(N) < 3)], ids=["sum", "diagonal"]
)
def test_the_answer_on_a_face_holds_for_the_callers_problem(row, monkeypatch):
    # The sieve would take the diagonal row first, so it is switched off.
    monkeypatch.setattr("jaxsdp._run.planner.find_vanishing", lambda *_: None)
    problem = problem_with_row(row)
    options = check_options(np.dtype(float), tol=1e-7)
    context = Context(True, True, 1e10)
    plan = plan_problem(problem._structure, problem._values, problem._origin, options, context)
    on_face = [attempt for attempt in plan if "on a face" in attempt.name]
    answer = driver.run(on_face, Request(problem._values, options.tol, None), None, options)
    solution = Solution.of(problem._structure, answer, options)

    assert solution.status == Status.OPTIMAL
    assert judge.error(problem, solution) <= 1e-7
    basis = scipy.linalg.null_space(row)
    least_eigenvalue = np.linalg.eigvalsh(basis.T @ COST @ basis)[0]
    assert solution.primal_objective == pytest.approx(least_eigenvalue, abs=1e-9)


@pytest.mark.parametrize(
    ("row", "side"), [(np.ones((N, N)), 1e-9), (np.ones((N, N)) - 1e-6 * np.eye(N), 0.0)]
)
def test_a_row_that_only_nearly_shows_a_face_is_left_alone(row, side):
    problem = problem_with_row(row, side)
    assert plan_face(problem._structure, problem._values) is None
