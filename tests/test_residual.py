"""H_τ, and the paper's formula (3.3) for its derivative beside autodiff."""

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


def formula(point, change, printed=False):
    (tau, X, _, S) = point
    (d_tau, dX, dy, dS) = change
    E = scipy.linalg.sqrtm(X @ X + S @ S + 2 * tau**2 * np.eye(N)).real
    inside = X @ dX + dX @ X + S @ dS + dS @ S + (not printed) * 4 * tau * d_tau * np.eye(N)
    return (
        d_tau,
        np.tensordot(A, dX, 2) - printed * B,
        np.tensordot(dy, A, 1) + dS - printed * C,
        dX + dS - scipy.linalg.solve_sylvester(E, E, inside),
    )


def random_point(seed):
    rng = np.random.default_rng(seed)
    X, S = families.random_symmetric(rng, 2, N)
    return np.float64(rng.uniform(0.2, 1)), X, rng.standard_normal(M), S


def repeated_eigenvalues():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
    return (
        TAU,
        basis * [2, 2, 2, 0, 0, 0] @ basis.T,
        np.ones(M),
        basis * [0, 0, 0, 2, 1, 1] @ basis.T,
    )


POINTS = [random_point(0), (TAU, np.eye(N), np.zeros(M), np.eye(N)), repeated_eigenvalues()]


@pytest.mark.parametrize("point", POINTS)
def test_the_value(point):
    tau, X, y, S = point
    root = scipy.linalg.sqrtm(X @ X + S @ S + 2 * tau**2 * np.eye(N))
    assert (
        relative(
            H(*point), (tau, np.tensordot(A, X, 2) - B, np.tensordot(y, A, 1) + S - C, X + S - root)
        )
        < 1e-13
    )


@pytest.mark.parametrize("point", POINTS)
def test_the_corrected_formula_agrees_with_jvp_and_the_printed_one_does_not(point):
    change = random_point(1)
    automatic = jax.jvp(H, point, change)[1]
    assert max(map(relative, automatic, formula(point, change))) < 1e-11
    assert min(map(relative, automatic[1:], formula(point, change, printed=True)[1:])) > 1e-2


@pytest.mark.parametrize("point", POINTS)
def test_the_corrected_formula_agrees_with_vjp_and_the_printed_one_does_not(point):
    def inner(first, second):
        return sum(map(np.vdot, first, second))

    tau, X, y, S = random_point(2)
    weights = tau, y, X, S
    pulled = jax.vjp(H, *point)[1](weights)
    for seed in range(3, 8):
        change = random_point(seed)
        assert relative(inner(pulled, change), inner(weights, formula(point, change))) < 1e-11
        assert (
            relative(inner(pulled, change), inner(weights, formula(point, change, printed=True)))
            > 1e-3
        )


def test_the_second_derivative_at_repeated_eigenvalues():
    change = random_point(1)

    def slope(t):
        return jax.jvp(
            H, tuple(at + t * move for at, move in zip(POINTS[1], change, strict=True)), change
        )[1][3]

    assert relative(jax.jvp(slope, (0.0,), (1.0,))[1], differences(slope)) < 1e-9


def test_the_last_part_vanishes_on_the_central_path_of_every_cone():
    problem, _ = every_cone()
    rng = np.random.default_rng(0)
    X = []
    S = []
    for cone, block in zip(problem.cones, problem.C, strict=True):
        x = sum(optimal_pair(rng, cone, len(block)))
        mirrored = np.append(x[0], -x[1:]) if cone == "soc" else None
        inverse = {"psd": np.linalg.inv, "nonneg": np.reciprocal, "free": np.zeros_like}.get(cone)
        X.append(x)
        S.append(TAU**2 * (inverse(x) if inverse else mirrored / (x @ mirrored)))
    on_path = residual(problem, TAU, X, problem.b, S).complementarity
    off_path = residual(problem, TAU, X, problem.b, X).complementarity
    assert max(np.abs(block).max() for block in on_path) < 1e-13
    assert min(np.abs(block).max() for block in off_path) > 1e-2


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match=r"S must have shape \(6, 6\)"):
        H(TAU, np.eye(N), np.zeros(M), np.eye(2))
