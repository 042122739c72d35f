"""Test each rewriting of a program alone.

Clarabel solves the rewritten program, and the way back must lead to the original's answer.
"""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._presolve.hermitian import recognise_hermitian
from jaxsdp._presolve.norm import square_the_norm
from jaxsdp._presolve.program import ModelPoint
from jaxsdp._presolve.rows import drop_idle_rows, merge_repeated_rows, open_bounds
from jaxsdp._presolve.substitution import substitute
from jaxsdp._presolve.twins import merge_twins
from jaxsdp.cvxpy import JaxSDP
from jaxsdp.cvxpy._program import from_parametric
from tests.problems import differences

NO_SYMBOLS = np.zeros(0)
# For each rewriting, a term of the objective and some constraints that give it something to do.
EXTRAS = {
    drop_idle_rows: lambda x, p: (0, [0 * x[0] == 0, x <= 1e25]),
    merge_repeated_rows: lambda x, p: (0, [3 * cp.sum(x) == 3 * p[0], 2 * x >= -2]),
    substitute: lambda x, p: (
        cp.sum_squares(x - p[1]),
        [x[0] == 2 * x[1] + 0.1, cp.Variable() == p[1]],
    ),
    merge_twins: lambda x, p: (cp.sum(cp.abs(x[[0, 0, 1]])) / 4, []),
    open_bounds: lambda x, p: (0, [x <= 1 + p[1]]),
}


def program_of(objective, constraints):
    model = cp.Problem(cp.Minimize(objective), constraints)
    data, _, _ = model.get_problem_data(JaxSDP(), canon_backend="SCIPY")
    return from_parametric(data[cp.settings.PARAM_PROB]).read(False).program


def program_for(rewriting):
    """Return a program with two parameters, which is infeasible if the first is below −3."""
    x = cp.Variable(3)
    p = cp.Parameter(2, value=np.ones(2))
    term, constraints = EXTRAS[rewriting](x, p)
    return program_of(np.array([1, 2, 3]) @ x + term, [cp.sum(x) == p[0], x >= -1, *constraints])


class Numbers(NamedTuple):
    c: np.ndarray
    G: np.ndarray
    h: np.ndarray
    weights: np.ndarray


def evaluate(program, symbols):
    G = np.zeros(program.G.shape)
    np.add.at(G, (program.G.row, program.G.column), program.G.values.at(symbols))
    return Numbers(program.c.at(symbols), G, program.h.at(symbols), program.weights.at(symbols))


def solve_by_clarabel(program, symbols):
    """Return the solution, or the certificate of infeasibility, of a program without cones."""
    c, G, h, weights = evaluate(program, symbols)
    x = cp.Variable(len(c))
    s = G @ x + h
    squares = program.square_rows
    objective = c @ x
    if len(squares):
        objective += weights @ cp.square(s[squares]) / 2
    constraints = {}
    if program.equalities:
        constraints["equalities"] = cp.Zero(s[: program.equalities])
    if program.inequalities:
        constraints["inequalities"] = cp.NonNeg(s[program.inequality_rows])
    model = cp.Problem(cp.Minimize(objective), list(constraints.values()))
    model.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)

    z = np.zeros(len(h))
    if program.equalities:
        z[: program.equalities] = -constraints["equalities"].dual_value
    if program.inequalities:
        z[program.inequality_rows] = constraints["inequalities"].dual_value
    if model.status == cp.INFEASIBLE:
        return ModelPoint(np.zeros(len(c)), z, cost_weight=np.float64(0))
    z[squares] = -weights * s.value[squares]
    return ModelPoint(x.value, z, cost_weight=np.float64(1))


def assert_is_solution_or_certificate(program, symbols, point):
    c, G, h, weights = evaluate(program, symbols)
    x, z, cost_weight = point
    inequalities = program.inequality_rows
    np.testing.assert_allclose(G.T @ z, cost_weight * c, atol=1e-7)
    assert z[inequalities].min() >= -1e-9
    if cost_weight == 0:
        assert h @ z < -1e-3
        return
    s = G @ x + h
    np.testing.assert_allclose(s[: program.equalities], 0, atol=1e-6)
    np.testing.assert_allclose(np.minimum(s, z)[inequalities], 0, atol=1e-6)
    np.testing.assert_allclose(z[program.square_rows], -weights * s[program.square_rows], atol=1e-7)


@pytest.mark.parametrize("parameters", [(0.5, 0.7), (0.0, 0.0), (-4.0, 1.0)])
@pytest.mark.parametrize("rewriting", EXTRAS)
def test_the_way_back_gives_the_answer_or_the_certificate(rewriting, parameters):
    program = program_for(rewriting)
    rewritten, way_back = rewriting(program)
    symbols = program.symbols.evaluate(np.array(parameters))
    point = way_back(symbols, solve_by_clarabel(rewritten, symbols))
    assert point.cost_weight == (parameters[0] > -3)
    assert_is_solution_or_certificate(program, symbols, point)


@pytest.mark.parametrize("rewriting", EXTRAS)
def test_the_way_back_has_the_derivatives_of_finite_differences(rewriting):
    program = program_for(rewriting)
    rewritten, way_back = rewriting(program)

    def original_point(t, xp=np):
        symbols = program.symbols.evaluate(xp.array([0.5, 0.7]) + t)
        x = xp.ones(len(rewritten.c)) * t
        z = xp.ones(len(rewritten.h)) - t
        point = way_back(symbols, ModelPoint(x, z, cost_weight=xp.ones(())))
        return xp.concatenate([point.x, point.z])

    derivative = jax.jit(jax.jacfwd(lambda t: original_point(t, jnp)))(0.0)
    np.testing.assert_allclose(derivative, differences(original_point), atol=1e-9)


def test_no_pivot_is_a_parameter():
    x = cp.Variable(2)
    p = cp.Parameter(value=1.0)
    assert substitute(program_of(cp.sum(x), [p * x[0] == 1, x >= 0])) is None


def test_no_pivot_is_tiny():
    x = cp.Variable(2)
    rewritten, _ = substitute(program_of(cp.sum(x), [1e-12 * x[0] + x[1] == 1, x >= 0]))
    assert np.abs(rewritten.G.values.constant).max() == 1


def test_a_norm_comes_back_from_its_square():
    x = cp.Variable(60)
    target = np.linspace(-1, 1, 60)
    program = program_of(3 * cp.norm(x - target), [x >= 0])
    rewritten, way_back = square_the_norm(program)
    point = way_back(NO_SYMBOLS, solve_by_clarabel(rewritten, NO_SYMBOLS))
    original = evaluate(program, NO_SYMBOLS)
    assert original.c @ point.x == pytest.approx(3 * np.linalg.norm(np.minimum(target, 0)))
    np.testing.assert_allclose(original.G.T @ point.z, original.c, atol=1e-8)


def test_only_the_real_form_of_a_hermitian_matrix_is_recognised():
    X = cp.Variable((3, 3), hermitian=True)
    Y = cp.Variable((6, 6), symmetric=True)
    program = program_of(cp.real(cp.trace(X)) + cp.trace(Y), [X >> 0, Y >> 0])
    rewritten, _ = recognise_hermitian(program)
    assert [(block.cone, block.size) for block in rewritten.cones] == [("hermitian", 3), ("psd", 6)]
