"""Problems with known answers, and the checks that the tests share.

The problems have few shapes, because most of a test's time goes into compiling each new shape.
"""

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
    """Draw a complementary x and s. If not `strict`, both are zero along one direction."""
    if cone == "free":
        return rng.standard_normal(size), np.zeros(size)
    if cone == "soc":
        direction = rng.standard_normal(size - 1)
        direction /= np.linalg.norm(direction)
        x = np.append(1, direction) * rng.uniform(1, 2)
        s = np.append(1, -direction) * rng.uniform(1, 2)
        return x, s * strict
    values = rng.uniform(0.5, 2, size)
    belongs_to_x = np.arange(size) < max(1, size // 3)
    x = values * belongs_to_x
    s = values * ~belongs_to_x
    if not strict:
        s[-1] = 0
    if cone == "nonneg":
        return x, s
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return basis * x @ basis.T, basis * s @ basis.T


def planted(seed, cones=("psd",), sizes=(N,), m=M, strict=True, sparse=False):
    """Build a problem around a random optimal pair, and return it with its optimal value."""
    rng = np.random.default_rng(seed)
    pairs = [optimal_pair(rng, cone, size, strict) for cone, size in zip(cones, sizes, strict=True)]
    X, S = zip(*pairs, strict=True)
    # The rows are not symmetric, which must not matter.
    A = [rng.standard_normal((m, x.size)) for x in X]
    y = rng.standard_normal(m)
    b = judge.apply(A, X)
    C = [s + a for s, a in zip(S, judge.adjoint(S, A, y), strict=True)]
    if sparse:
        A = [scipy.sparse.csr_array(a) for a in A]
    else:
        A = [a.reshape(m, *x.shape) for a, x in zip(A, X, strict=True)]
    if len(C) == 1:
        return Problem(C[0], A[0], b, cones), b @ y
    return Problem(C, A, b, cones), b @ y


def every_cone(seed=0, strict=True):
    """Return a planted sparse problem with all the symmetric cones, and its optimal value."""
    return planted(seed, CONES, SIZES, 12, strict, sparse=True)


def assert_optimal(problem, solution, objective=None, tol=1e-8):
    assert solution.status == Status.OPTIMAL, solution.message
    assert judge.error(problem, solution) <= tol
    if objective is not None:
        assert abs(solution.primal_objective - objective) <= 30 * tol * (1 + abs(objective))


def _flattened(blocks):
    return np.concatenate([np.ravel(block) for block in judge.as_list(blocks)])


def relative(found, expected):
    """Return the relative distance between two arrays, or between two sequences of arrays."""
    expected = _flattened(expected)
    return np.linalg.norm(_flattened(found) - expected) / np.linalg.norm(expected)


def differences(function, step=1e-4):
    """Estimate the derivative at 0 by central differences of fourth order."""
    at = {k: np.asarray(function(k * step)) for k in (-2, -1, 1, 2)}
    return (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
