"""Problems with known answers, and the checks that the tests share. Few shapes, since compiling is what costs."""

import numpy as np
import scipy.sparse

from experiments import families, judge
from jaxsdp import Problem, Status

N = 12
M = 20
METHODS = ["factored", "splitting"]
CONES = ("psd", "nonneg", "soc", "psd", "free", "soc", "psd")
SIZES = (5, 4, 4, 3, 2, 3, 1)


def dense(seed=0):
    return Problem(*families.dense(N, M, seed))


def optimal_pair(rng, cone, size, strict=True):
    """Complementary x and s. If not `strict`, one direction is zero on both sides."""
    if cone == "free":
        return rng.standard_normal(size), np.zeros(size)
    if cone == "soc":
        direction = rng.standard_normal(size - 1)
        direction /= np.linalg.norm(direction)
        return np.append(1, direction) * rng.uniform(1, 2), np.append(1, -direction) * rng.uniform(
            1, 2
        ) * strict
    values = rng.uniform(0.5, 2, size)
    side = np.arange(size) < max(1, size // 3)
    x = values * side
    s = values * ~side * (strict | (np.arange(size) < size - 1))
    if cone == "nonneg":
        return x, s
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return basis * x @ basis.T, basis * s @ basis.T


def planted(seed, cones=("psd",), sizes=(N,), m=M, strict=True, sparse=False):
    """A problem built around a chosen optimal pair, and its optimal value."""
    rng = np.random.default_rng(seed)
    X, S = zip(
        *(optimal_pair(rng, cone, size, strict) for cone, size in zip(cones, sizes, strict=True)),
        strict=True,
    )
    A = [rng.standard_normal((m, x.size)) for x in X]  # not symmetric, which must not matter
    y = rng.standard_normal(m)
    b = judge.apply(A, X)
    C = [s + a for s, a in zip(S, judge.adjoint(S, A, y), strict=True)]
    A = [
        scipy.sparse.csr_array(a) if sparse else a.reshape(m, *x.shape)
        for a, x in zip(A, X, strict=True)
    ]
    return (Problem(C, A, b, cones) if len(C) > 1 else Problem(C[0], A[0], b, cones)), b @ y


def every_cone(seed=0, strict=True):
    return planted(seed, CONES, SIZES, 12, strict, sparse=True)


def assert_optimal(problem, solution, objective=None, tol=1e-8):
    assert solution.status == Status.OPTIMAL, solution.message
    assert judge.error(problem, solution) <= tol
    if objective is not None:
        assert abs(solution.primal_objective - objective) <= 30 * tol * (1 + abs(objective))


def relative(found, expected):
    found, expected = (
        np.concatenate([np.ravel(part) for part in judge.as_list(side)])
        for side in (found, expected)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def differences(function, step=1e-4):
    """The derivative at 0, to fourth order."""
    at = {k: np.asarray(function(k * step)) for k in (-2, -1, 1, 2)}
    return (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
