"""Each rewriting alone. Clarabel solves the rewritten program, and the way back must lead to the original's answer."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsdp._presolve.hermitian import recognise_hermitian
from jaxsdp._presolve.norm import square_the_norm
from jaxsdp._presolve.program import ModelPoint
from jaxsdp._presolve.rows import drop_idle_rows, merge_repeated_rows, open_bounds
from jaxsdp._presolve.substitution import substitute
from jaxsdp._presolve.twins import merge_twins
from jaxsdp.cvxpy import JaxSDP
from jaxsdp.cvxpy._program import from_parametric
from tests.problems import differences

EXTRAS = {
    drop_idle_rows: lambda x, p: (0, [0 * x[0] == 0, x <= 1e25]),
    merge_repeated_rows: lambda x, p: (
        0,
        [3 * x[0] + 3 * x[1] + 3 * x[2] == 3 * p[0], 2 * x >= -2],
    ),
    substitute: lambda x, p: (
        cp.sum_squares(x - p[1]),
        [x[0] == 2 * x[1] + 0.1, cp.Variable() == p[1]],
    ),
    merge_twins: lambda x, p: (cp.sum(cp.abs(x[[0, 0, 1]])) / 4, []),
    open_bounds: lambda x, p: (0, [x <= 1 + p[1]]),
}


def read(rewriting):
    """The model is infeasible if the first parameter is below −3."""
    x = cp.Variable(3)
    p = cp.Parameter(2, value=np.ones(2))
    objective, rules = EXTRAS[rewriting](x, p)
    model = cp.Problem(
        cp.Minimize(np.array([1, 2, 3]) @ x + objective), [cp.sum(x) == p[0], x >= -1, *rules]
    )
    return program_of(model)


def program_of(model):
    data = model.get_problem_data(JaxSDP(), canon_backend="SCIPY")[0]
    return from_parametric(data[cp.settings.PARAM_PROB]).read(False).program


def numbers(program, symbols):
    G = scipy.sparse.coo_array(
        (program.G.values.at(symbols), (program.G.row, program.G.column)), program.G.shape
    )
    return program.c.at(symbols), G.toarray(), program.h.at(symbols), program.weights.at(symbols)


def solve_by_clarabel(program, symbols):
    (c, G, h, weights) = numbers(program, symbols)
    x = cp.Variable(len(program.c))
    s = G @ x + h
    squares = program.square_rows
    z = np.zeros(len(h))
    rules = [(np.arange(program.equalities), -1, cp.Zero), (program.inequality_rows, 1, cp.NonNeg)]
    rules = [(rows, sign, kind(s[rows])) for rows, sign, kind in rules if len(rows)]
    cost = c @ x + (weights @ cp.square(s[squares]) / 2 if len(squares) else 0)
    model = cp.Problem(cp.Minimize(cost), [rule for *_, rule in rules])
    model.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    for rows, sign, rule in rules:
        z[rows] = sign * rule.dual_value
    if model.status == cp.INFEASIBLE:
        return ModelPoint(np.zeros(len(c)), z, np.float64(0))
    z[squares] = -weights * s.value[squares]
    return ModelPoint(x.value, z, np.float64(1))


def assert_answers(program, symbols, point):
    (c, G, h, weights) = numbers(program, symbols)
    (x, z, share) = point
    np.testing.assert_allclose(G.T @ z, share * c, atol=1e-7)
    assert z[program.inequality_rows].min() >= -1e-9
    if not share:
        assert h @ z < -1e-3
        return
    s = G @ x + h
    bounds = program.inequality_rows
    np.testing.assert_allclose(
        np.append(s[: program.equalities], np.minimum(s, z)[bounds]), 0, atol=1e-6
    )
    np.testing.assert_allclose(z[program.square_rows], -weights * s[program.square_rows], atol=1e-7)


@pytest.mark.parametrize("parameters", [(0.5, 0.7), (0.0, 0.0), (-4.0, 1.0)])
@pytest.mark.parametrize("rewriting", EXTRAS)
def test_the_way_back_gives_the_answer_or_the_certificate(rewriting, parameters):
    program = read(rewriting)
    rewritten, way_back = rewriting(program)
    symbols = program.symbols.evaluate(np.array(parameters))
    point = way_back(symbols, solve_by_clarabel(rewritten, symbols))
    assert point.share == (parameters[0] > -3)
    assert_answers(program, symbols, point)


@pytest.mark.parametrize("rewriting", EXTRAS)
def test_the_way_back_has_derivatives(rewriting):
    program = read(rewriting)
    rewritten, way_back = rewriting(program)

    def back(t, xp=np):
        symbols = program.symbols.evaluate(xp.array([0.5, 0.7]) + t)
        point = ModelPoint(
            xp.ones(len(rewritten.c)) * t, xp.ones(len(rewritten.h)) - t, xp.ones(())
        )
        return xp.concatenate(way_back(symbols, point)[:2])

    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(lambda t: back(t, jnp)))(0.0), differences(back), atol=1e-9
    )


def test_no_pivot_is_tiny_or_a_parameter():
    x = cp.Variable(2)
    p = cp.Parameter(value=1.0)
    assert (
        substitute(program_of(cp.Problem(cp.Minimize(cp.sum(x)), [p * x[0] == 1, x >= 0]))) is None
    )
    program = program_of(cp.Problem(cp.Minimize(cp.sum(x)), [1e-12 * x[0] + x[1] == 1, x >= 0]))
    assert np.abs(substitute(program)[0].G.values.constant).max() == 1


def test_a_norm_comes_back_from_its_square():
    x = cp.Variable(60)
    target = np.linspace(-1, 1, 60)
    program = program_of(cp.Problem(cp.Minimize(3 * cp.norm(x - target)), [x >= 0]))
    rewritten, way_back = square_the_norm(program)
    (c, G, *_) = numbers(program, np.zeros(0))
    point = way_back(np.zeros(0), solve_by_clarabel(rewritten, np.zeros(0)))
    assert c @ point.x == pytest.approx(3 * np.linalg.norm(np.minimum(target, 0)))
    np.testing.assert_allclose(G.T @ point.z, c, atol=1e-8)


def test_only_the_real_form_of_a_hermitian_matrix_is_recognised():
    X = cp.Variable((3, 3), hermitian=True)
    Y = cp.Variable((6, 6), symmetric=True)
    program = program_of(
        cp.Problem(cp.Minimize(cp.real(cp.trace(X)) + cp.trace(Y)), [X >> 0, Y >> 0])
    )
    assert [block[:2] for block in recognise_hermitian(program)[0].cones] == [
        ("hermitian", 3),
        ("psd", 6),
    ]
