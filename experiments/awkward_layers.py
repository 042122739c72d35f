"""CVXPY layers whose data may have any size, each with a solution that needs no conic solver.

`python -m experiments.awkward_layers [NAME…]` checks their gradients. It counts the wrong gradients
that are flagged `centered`, and the right gradients that are not.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

from jaxsdp.cvxpy import CvxpyLayer

SIZES = 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3
PROMISED_ERROR = 1e-4  # A derivative that is `centered` must be this accurate.


class Layer(NamedTuple):
    """A model with one parameter and one variable, and an independent way to solve it.

    `truth` maps a value of the parameter to a JAX function that gives the solution near that value.
    """

    objective: cp.Expression
    constraints: list
    parameter: cp.Parameter
    variable: cp.Variable
    truth: Callable

    def built(self) -> CvxpyLayer:
        model = cp.Problem(cp.Minimize(self.objective), self.constraints)
        return CvxpyLayer(model, [self.parameter], [self.variable])


def on_active_set(program: Callable, equations: int = 0) -> Callable:
    """Return the `truth` of a quadratic program: minimise xᵀHx/2 + cᵀx subject to Gx ≤ h.

    `program` maps the parameter to H, c, G and h. The first `equations` rows are equations, with h
    = 0. Nonnegative least squares finds the active rows, and near that value of the parameter the
    solution is then that of a linear system.
    """

    def truth(value):
        H, c, G, h = map(np.asarray, program(value))
        basis = scipy.linalg.null_space(G[:equations]) if equations else np.eye(len(c))
        whitened = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ H @ basis)).T
        rows = G[equations:] @ whitened
        sides = h[equations:] + rows @ (c @ whitened)
        lengths = np.linalg.norm(rows, axis=1)
        sides = sides / lengths
        stacked = np.vstack([rows.T / lengths, sides / max(-sides.min(), 1e-300)])
        multipliers = scipy.optimize.nnls(-stacked, np.eye(len(stacked))[-1])[0]
        active = np.append(np.ones(equations, bool), multipliers > 0)

        def solution(value):
            H, c, G, h = program(value)
            corner = np.zeros((active.sum(), active.sum()))
            system = jnp.block([[H, G[active].T], [G[active], corner]])
            return jnp.linalg.solve(system, jnp.append(-c, h[active]))[: len(c)]

        return solution

    return truth


def support_vectors() -> Layer:
    """Build the dual of a support vector machine with five classes.

    Large features make the variable A tiny beside its bounds.
    """
    labels = np.eye(5)[np.arange(10) % 5]
    A = cp.Variable((10, 5))
    features = cp.Parameter((10, 16))
    squares = cp.sum_squares(features.T @ A) + cp.sum_squares(A)

    def program(features):
        H = jnp.kron(features @ features.T + np.eye(10), np.eye(5))
        G = np.vstack([np.kron(np.eye(10), np.ones(5)), np.eye(50)])
        return H, -labels.ravel(), G, np.append(np.zeros(10), 0.1 * labels)

    objective = squares / 2 - cp.sum(cp.multiply(labels, A))
    constraints = [0.1 * labels >= A, cp.sum(A, axis=1) == 0]
    return Layer(objective, constraints, features, A, on_active_set(program, 10))


def bounded_regression() -> Layer:
    x = cp.Variable(12)
    features = cp.Parameter((20, 12))
    targets = np.random.default_rng(0).normal(size=20)

    def program(features):
        G = np.vstack([-np.eye(12), np.eye(12)])
        return 2 * features.T @ features, -2 * targets @ features, G, np.repeat([0.0, 1], 12)

    objective = cp.sum_squares(features @ x - targets)
    return Layer(objective, [x >= 0, x <= 1], features, x, on_active_set(program))


def cone_of_faces() -> Layer:
    """Build a projection onto a polytope, half of whose faces pass near the origin."""
    rng = np.random.default_rng(0)
    faces = rng.normal(size=(30, 20))
    sides = np.repeat([1e-3, 1], 15)
    x = cp.Variable(20)
    target = cp.Parameter(20)
    truth = on_active_set(lambda target: (np.eye(20), -target, faces, sides))
    return Layer(cp.sum_squares(x - target), [faces @ x <= sides], target, x, truth)


def portfolio() -> Layer:
    """Build a portfolio whose positions are bounded and sum to zero."""
    returns = np.random.default_rng(0).normal(size=15)
    x = cp.Variable(15)
    risks = cp.Parameter((20, 15))

    def program(risks):
        G = np.vstack([np.ones(15), np.eye(15), -np.eye(15)])
        return 2 * risks.T @ risks, -returns, G, np.repeat([0, 1, 0.0, 1], [1, 15, 7, 8])

    constraints = [cp.sum(x) == 0, x <= 1, x[:7] >= 0, x[7:] >= -1]
    objective = cp.sum_squares(risks @ x) - returns @ x
    return Layer(objective, constraints, risks, x, on_active_set(program, 1))


def lasso() -> Layer:
    """Build a lasso. Its true solution comes from the dual problem, which is a projection."""
    targets = np.random.default_rng(0).normal(size=20)
    x = cp.Variable(10)
    features = cp.Parameter((20, 10))

    def program(features):
        inverse = jnp.linalg.inv(features.T @ features)
        G = np.vstack([np.eye(10), -np.eye(10)])
        return inverse, -inverse @ (targets @ features), G, np.full(20, 0.002)

    def truth(value):
        dual = on_active_set(program)(value)
        return lambda F: jnp.linalg.solve(F.T @ F, targets @ F - dual(F))

    objective = cp.sum_squares(features @ x - targets) / 2 + 0.002 * cp.norm1(x)
    return Layer(objective, [], features, x, truth)


def second_order_cones() -> Layer:
    """Build a projection onto eight second-order cones, with a bound far from small targets."""
    x = cp.Variable((8, 3))
    target = cp.Parameter((8, 3))

    def solution(target):
        length = jnp.linalg.norm(target[:, 1:], axis=1, keepdims=True)
        high = jnp.maximum(target[:, :1] + length, 0)
        low = jnp.maximum(target[:, :1] - length, 0)
        return jnp.hstack([high + low, (high - low) * target[:, 1:] / length]) / 2

    constraints = [cp.SOC(x[:, 0], x[:, 1:], axis=1), x[:, 0] <= 1e4]
    return Layer(cp.sum_squares(x - target), constraints, target, x, lambda _: solution)


def _clipped(matrix, low, high):
    """Clip the eigenvalues of a matrix's symmetric part."""
    values, basis = jnp.linalg.eigh((matrix + matrix.T) / 2)
    return basis @ jnp.diag(jnp.clip(values, low, high)) @ basis.T


def matrix_interval() -> Layer:
    """Build a projection onto the matrices with 0 ⪯ X ⪯ I."""
    X = cp.Variable((6, 6), symmetric=True)
    target = cp.Parameter((6, 6))
    constraints = [X >> 0, X << np.eye(6)]
    objective = cp.sum_squares(X - target)
    return Layer(objective, constraints, target, X, lambda _: lambda T: _clipped(T, 0, 1))


def stiff_matrix() -> Layer:
    """Build a layer whose parameter weights the squares, so that a large value makes X tiny."""
    target = np.random.default_rng(0).normal(size=(6, 6))
    X = cp.Variable((6, 6), symmetric=True)
    weight = cp.Parameter()
    objective = cp.sum_squares(weight * X) / 2 - cp.sum(cp.multiply(target, X))

    def solution(weight):
        return _clipped(target / weight**2, 0, 1)

    return Layer(objective, [X >> 0, X << np.eye(6)], weight, X, lambda _: solution)


LAYERS = (
    support_vectors,
    bounded_regression,
    cone_of_faces,
    portfolio,
    lasso,
    second_order_cones,
    matrix_interval,
    stiff_matrix,
)


def compare(layer: Layer, gradient: Callable, seed: int, size: float) -> tuple[float, bool, int]:
    """Check the gradient of a random weighted sum of the solution, at data of this size.

    Return the gradient's relative error, the flag `centered` and the number of steps.
    """
    rng = np.random.default_rng(seed)
    value = size * rng.normal(size=layer.parameter.shape)
    weights = rng.normal(size=layer.variable.shape)
    found, details = gradient(value, weights)
    solution = layer.truth(value)
    x, pull_back = jax.vjp(lambda value: solution(value).reshape(weights.shape), value)
    (exact,) = pull_back(weights)
    # At a vertex the derivative is zero. It is then compared with what the units suggest.
    least = 1e-3 * np.linalg.norm(x) / np.linalg.norm(value)
    error = np.linalg.norm(found - exact) / (np.linalg.norm(exact) + least + 1e-12)
    return float(error), bool(details.centered), int(details.steps)


def gradient_of(layer: Layer) -> Callable:
    """Return a function that gives the gradient of a weighted sum of x, and the solve's details."""
    solve = layer.built()

    def total(value, weights):
        (x,), details = solve.with_details(value)
        return (x * weights).sum(), details

    return jax.grad(total, has_aux=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print("For each size: wrong gradients/false flags/missing flags, of 20, and the mean steps.")
    for make in LAYERS:
        if sys.argv[1:] and make.__name__ not in sys.argv:
            continue
        layer = make()
        gradient = gradient_of(layer)
        cells = []
        for size in SIZES:
            results = [compare(layer, gradient, seed, size) for seed in range(20)]
            errors, flags, steps = map(np.array, zip(*results, strict=True))
            is_wrong = ~(errors <= PROMISED_ERROR)
            counts = is_wrong.sum(), (is_wrong & flags).sum(), (~is_wrong & ~flags).sum()
            cells.append("{:2}/{:2}/{:2} {:4.1f}".format(*counts, steps.mean()))
        print(f"{make.__name__:19}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
