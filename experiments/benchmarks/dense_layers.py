"""Compare jaxsdp with cvxpylayers, at its defaults, on batches of dense problems.

The table has the time of a solve with its gradient, and the error of each gradient.
"""

from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxsdp
from experiments.benchmarks import batches, measure

_STEP = 1e-4


def time_peer(data: list[np.ndarray], weights: np.ndarray) -> measure.Timed:
    n = len(weights)
    X = cp.Variable((n, n), PSD=True)
    C = cp.Parameter((n, n))
    A = cp.Parameter((n, n * n))
    b = cp.Parameter(n)
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [A @ cp.vec(X, order="C") == b])
    layer = CvxpyLayer(model, [C, A, b], [X])
    on_device = jax.device_put(data)

    def loss(C: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return (layer(C, A.reshape(-1, n, n * n), b)[0] * weights).sum()

    return measure.first_and_warm(lambda: jax.grad(loss, (0, 1, 2))(*on_device))


def exact_change(
    X: np.ndarray, y: np.ndarray, S: np.ndarray, A: np.ndarray, *change: np.ndarray
) -> np.ndarray:
    """Solve the linearised optimality conditions for dX, in NumPy.

    `change` holds dC, dA and db. The unknowns are dy, and dX − dS in the eigenbasis of X − S.
    """
    dC, dA, db = change
    values, basis = np.linalg.eigh(X - S)
    i, j = np.triu_indices(len(X))

    def packed(matrices: np.ndarray) -> np.ndarray:
        return (basis.T @ (matrices + matrices.mT) @ basis)[..., i, j] / np.where(i == j, 2, 2**0.5)

    share = (values[i].clip(0) + values[j].clip(0)) / (abs(values[i]) + abs(values[j]))
    rows = packed(A)
    matrix = np.block([[np.diag(share - 1), rows.T], [rows * share, np.zeros((len(y),) * 2)]])
    right = np.append(packed(dC - np.tensordot(y, dA, 1)), db - np.tensordot(dA, X))
    triangle = share * np.linalg.solve(matrix, right)[: len(i)] / np.where(i == j, 1, 2**0.5)
    dX = np.zeros_like(X)
    dX[i, j] = triangle
    dX[j, i] = triangle
    return basis @ dX @ basis.T


def gradient_errors(data: list[np.ndarray], weights: np.ndarray, *gradients: Any) -> list[float]:
    """Return the median relative error of each gradient along a random direction.

    One more error follows, which is that of fourth-order differences of jaxsdp's solves.
    """
    change = [np.random.default_rng(1).standard_normal(part.shape) for part in data]

    @jax.jit
    @jax.vmap
    def solve(C: jax.Array, A: jax.Array, b: jax.Array) -> tuple:
        solution = jaxsdp.solve(jaxsdp.Problem(C, A, b))
        return solution.X, solution.y, solution.S

    _, A, _ = data
    members = zip(*jax.device_get(solve(*data)), A, *change, strict=True)
    expected = np.array([np.vdot(exact_change(*member), weights) for member in members])

    def loss(t: float) -> np.ndarray:
        X, _, _ = solve(*(part + t * move for part, move in zip(data, change, strict=True)))
        return np.tensordot(X, weights)

    slopes = [
        sum((g * move).reshape(len(g), -1).sum(1) for g, move in zip(parts, change, strict=True))
        for parts in gradients
    ]
    near = loss(_STEP) - loss(-_STEP)
    far = loss(2 * _STEP) - loss(-2 * _STEP)
    slopes.append((8 * near - far) / (12 * _STEP))
    return [float(np.median(np.abs(slope / expected - 1))) for slope in slopes]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(measure.machine())
    measure.header(
        "Batch",
        "n",
        "Compile s",
        "Warm ms",
        "Gradient error",
        "cvxpylayers first s",
        "Warm ms",
        "Gradient error",
        "Speed-up",
        "Error of differences",
    )
    speedups = []
    for count, n in batches.SHAPES:
        data, weights = batches.make_batch(count, n)
        ours = batches.time_batch(data, weights)
        peer = time_peer(data, weights)
        our_gradient, _ = ours.result
        errors = gradient_errors(data, weights, our_gradient, peer.result)
        our_error, peer_error, difference_error = errors
        speedup = peer.warm / ours.warm
        speedups.append(speedup)
        our_cells = f"{ours.compile:.1f}", f"{1e3 * ours.warm:.0f}", f"{our_error:.0e}"
        peer_cells = f"{peer.first:.1f}", f"{1e3 * peer.warm:.0f}", f"{peer_error:.0e}"
        measure.row(count, n, *our_cells, *peer_cells, f"{speedup:.1f}", f"{difference_error:.0e}")
    print(f"\nSpeed-up in the geometric mean: {measure.geometric_mean(speedups):.1f}")


if __name__ == "__main__":
    main()
