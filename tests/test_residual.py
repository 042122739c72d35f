"""The residual H_τ, and its derivative beside formula (3.3) of Huang and Xu.

As printed, that formula keeps b and C in the derivative, and lacks the term in dτ. The tests show
that autodiff agrees with the corrected formula, and not with the printed one.
"""

import jax
import numpy as np
import pytest
import scipy.linalg

from experiments import families
from jaxsdp import InputError, Problem, residual
from tests.problems import differences, every_cone, optimal_pair, relative

N = 6
M = 4
TAU = 0.3
C, A, B = families.dense(N, M)


def H(tau, X, y, S):
    return tuple(residual(Problem(C, A, B), tau, X, y, S))


def root(tau, X, S):
    return scipy.linalg.sqrtm(X @ X + S @ S + 2 * tau**2 * np.eye(N))


def formula(point, change, as_printed=False):
    """Return the derivative of H_τ at a point along a change, both given as (τ, X, y, S)."""
    tau, X, _, S = point
    d_tau, dX, dy, dS = change
    primal = np.tensordot(A, dX, 2)
    dual = np.tensordot(dy, A, 1) + dS
    d_square = X @ dX + dX @ X + S @ dS + dS @ S
    if as_printed:
        primal -= B
        dual -= C
    else:
        d_square += 4 * tau * d_tau * np.eye(N)
    E = root(tau, X, S).real
    return d_tau, primal, dual, dX + dS - scipy.linalg.solve_sylvester(E, E, d_square)


def random_point(seed):
    rng = np.random.default_rng(seed)
    X, S = families.random_symmetric(rng, 2, N)
    return np.float64(rng.uniform(0.2, 1)), X, rng.standard_normal(M), S


def point_with_repeated_eigenvalues():
    basis, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))
    X = basis * [2, 2, 2, 0, 0, 0] @ basis.T
    S = basis * [0, 0, 0, 2, 1, 1] @ basis.T
    return TAU, X, np.ones(M), S


IDENTITY_POINT = TAU, np.eye(N), np.zeros(M), np.eye(N)

at_each_point = pytest.mark.parametrize(
    "point",
    [random_point(0), IDENTITY_POINT, point_with_repeated_eigenvalues()],
    ids=["random", "identity", "repeated eigenvalues"],
)


@at_each_point
def test_the_value_agrees_with_its_definition(point):
    tau, X, y, S = point
    primal = np.tensordot(A, X, 2) - B
    dual = np.tensordot(y, A, 1) + S - C
    assert relative(H(*point), (tau, primal, dual, X + S - root(tau, X, S))) < 1e-13


@at_each_point
def test_the_corrected_formula_agrees_with_jvp_and_the_printed_one_does_not(point):
    change = random_point(1)
    _, automatic = jax.jvp(H, point, change)
    assert max(map(relative, automatic, formula(point, change))) < 1e-11
    printed = formula(point, change, as_printed=True)
    assert min(map(relative, automatic[1:], printed[1:])) > 1e-2  # Only the part for τ is right.


@at_each_point
def test_the_corrected_formula_agrees_with_vjp_and_the_printed_one_does_not(point):
    def inner(first, second):
        return sum(map(np.vdot, first, second))

    tau, X, y, S = random_point(2)
    cotangent = tau, y, X, S  # in the shapes of H_τ
    _, pull_back = jax.vjp(H, *point)
    gradient = pull_back(cotangent)
    for seed in range(3, 8):
        change = random_point(seed)
        automatic = inner(gradient, change)
        assert relative(automatic, inner(cotangent, formula(point, change))) < 1e-11
        assert relative(automatic, inner(cotangent, formula(point, change, as_printed=True))) > 1e-3


def test_the_second_derivative_at_repeated_eigenvalues_agrees_with_differences():
    change = random_point(1)

    def slope(t):
        point = tuple(at + t * move for at, move in zip(IDENTITY_POINT, change, strict=True))
        _, (_, _, _, complementarity) = jax.jvp(H, point, change)
        return complementarity

    _, second_derivative = jax.jvp(slope, (0.0,), (1.0,))
    assert relative(second_derivative, differences(slope)) < 1e-9


def inverse(cone, x):
    """Return the s that makes (x, s) central at τ = 1."""
    if cone == "psd":
        return np.linalg.inv(x)
    if cone == "nonneg":
        return 1 / x
    if cone == "soc":
        reflected = np.append(x[0], -x[1:])
        return reflected / (x @ reflected)
    assert cone == "free"
    return np.zeros_like(x)


def test_the_last_part_vanishes_on_the_central_path_of_every_cone():
    problem, _ = every_cone()
    rng = np.random.default_rng(0)
    X = []
    S = []
    for cone, block in zip(problem.cones, problem.C, strict=True):
        x = sum(optimal_pair(rng, cone, len(block)))  # A complementary pair sums to the interior.
        X.append(x)
        S.append(TAU**2 * inverse(cone, x))
    on_path = residual(problem, TAU, X, problem.b, S).complementarity
    off_path = residual(problem, TAU, X, problem.b, X).complementarity
    assert max(np.abs(block).max() for block in on_path) < 1e-13
    assert min(np.abs(block).max() for block in off_path) > 1e-2


def test_an_error_names_the_argument_of_the_wrong_shape():
    with pytest.raises(InputError, match=r"S must have shape \(6, 6\)"):
        H(TAU, np.eye(N), np.zeros(M), np.eye(2))
