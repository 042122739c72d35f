"""One step of the factored method: its equations, and what it asks of the host."""

from collections import Counter

import jax
import numpy as np
import pytest
from jax import lax

from jaxsdp._core import loop
from jaxsdp._methods.factored import newton
from jaxsdp._methods.factored.predictor import mehrotra_side
from jaxsdp._methods.factored.right_side import Residuals
from jaxsdp._methods.factored.state import iterate_of
from jaxsdp._schur.protocol import Shift
from tests.methods.factored.conftest import ORDER

MOST_PREDICATES = 5


@pytest.fixture
def control_flow(monkeypatch):
    """Count the predicates that are read, and the turns of loops, while `jit` is disabled."""
    counts = Counter()
    cond = lax.cond

    def counted_cond(*arguments):
        counts["predicates"] += 1
        return cond(*arguments)

    def counted_while_loop(goes_on, turn, state):
        counts["predicates"] += 1
        while goes_on(state):
            counts["predicates"] += 1
            counts["turns"] += 1
            state = turn(state)
        return state

    def refused(*arguments, **options):
        pytest.fail("a straight step has no loop with fixed bounds")

    monkeypatch.setattr(lax, "cond", counted_cond)
    monkeypatch.setattr(lax, "while_loop", counted_while_loop)
    for name in "fori_loop", "scan", "map":
        monkeypatch.setattr(lax, name, refused)
    return counts


@pytest.mark.slow
def test_a_step_on_a_well_posed_problem_is_straight(planted, begun, control_flow):
    method, task, state = begun
    with jax.disable_jit():
        state = loop.run(method, task, state, until=1)  # This includes the entry.
        while loop.is_running(state):
            control_flow.clear()
            state = loop.run(method, task, state, until=state.steps + 1)
            # The outer loop has turned once, and has read its predicate once more to stop here.
            assert control_flow == {"predicates": MOST_PREDICATES + 1, "turns": 1}
    assert state.best.has_settled
    assert state.steps <= 16
    X = task.goal.scaling.to_caller(state.best.Z).X
    np.testing.assert_allclose(X.reshape(ORDER, ORDER), planted[3], atol=1e-10)


@pytest.mark.slow
def test_a_direction_solves_the_newton_equations_and_its_lengths_stay_inside(begun):
    method, task, state = begun
    no = np.False_

    @jax.jit
    def stages(task, state):
        point = loop.run(method, task, state, until=2).point
        shift = Shift(relative=0 * task.goal.tol, proximal=0 * task.goal.tol)
        system = newton.factor(task, point.detail.frames, shift, uses_qr=None)
        residuals = Residuals(point.primal, point.dual, system.weigh(point.dual))
        iterate = iterate_of(point)
        solve = system.normal.solve
        side = mehrotra_side(system, solve, iterate, residuals, no, 1.0, 0 * task.goal.tol)
        direction = newton.solve_by_factor(system, side.equations(system, residuals)).direction
        lengths = side.lengths(system, residuals, direction, iterate.kappa, no)
        step = side.completed(system, residuals, direction)
        rows = jax.vmap(task.data.A.adjoint)(np.eye(len(point.primal)))
        return point, side, step, lengths, rows

    point, side, step, lengths, A = jax.tree.map(np.asarray, stages(task, state))
    X, S, dX, dS, target = (
        part.reshape(ORDER, ORDER) for part in (point.Z.X, point.Z.S, step.X, step.S, side.target)
    )
    np.testing.assert_allclose(A @ step.X, -side.removed[0] * point.primal, atol=1e-10)
    np.testing.assert_allclose(step.y @ A + step.S, -side.removed[1] * point.dual, atol=1e-10)

    R = point.detail.frames[0].scaling[0].T
    U = np.linalg.solve(R, np.linalg.solve(R, dX).T)
    np.testing.assert_allclose(R.T @ S @ R, np.linalg.solve(R, np.linalg.solve(R, X).T), atol=1e-9)
    np.testing.assert_allclose(U + R.T @ dS @ R, target, atol=1e-9)

    for matrix, change, length in (X, dX, lengths[0]), (S, dS, lengths[1]):
        lowest = np.linalg.eigvals(np.linalg.solve(matrix, change)).real.min()
        exact = side.fraction / max(-lowest, side.fraction)
        assert 0.98 * exact <= length <= exact * (1 + 1e-5)
