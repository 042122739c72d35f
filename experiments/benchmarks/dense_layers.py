"""jaxsdp beside cvxpylayers with its defaults: solve and gradient of a batch, and the error of each gradient."""

from operator import attrgetter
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
    """dX from the linearised conditions of optimality, in NumPy. The unknowns are dX − dS in its eigenbasis, and dy."""
    (dC, dA, db) = change
    (values, basis) = np.linalg.eigh(X - S)
    (i, j) = np.triu_indices(len(X))

    def packed(matrices: np.ndarray) -> np.ndarray:
        return (basis.T @ (matrices + matrices.mT) @ basis)[..., i, j] / np.where(i == j, 2, 2**0.5)

    share = (values[i].clip(0) + values[j].clip(0)) / (abs(values[i]) + abs(values[j]))
    rows = packed(A)
    matrix = np.block([[np.diag(share - 1), rows.T], [rows * share, np.zeros((len(y),) * 2)]])
    right = np.append(packed(dC - np.tensordot(y, dA, 1)), db - np.tensordot(dA, X))
    dX = np.zeros_like(X)
    dX[i, j] = dX[j, i] = (
        share * np.linalg.solve(matrix, right)[: len(i)] / np.where(i == j, 1, 2**0.5)
    )
    return basis @ dX @ basis.T


def gradient_errors(data: list[np.ndarray], weights: np.ndarray, *gradients: Any) -> list[float]:
    """The median relative errors along a random direction. The last is that of fourth-order differences of solves."""
    change = [np.random.default_rng(1).standard_normal(part.shape) for part in data]
    solve = jax.jit(
        jax.vmap(lambda *parts: attrgetter("X", "y", "S")(jaxsdp.solve(jaxsdp.Problem(*parts))))
    )
    members = zip(*jax.device_get(solve(*data)), data[1], *change, strict=True)
    expected = np.array([np.vdot(exact_change(*member), weights) for member in members])

    def loss(t: float) -> np.ndarray:
        return np.tensordot(
            solve(*(part + t * move for part, move in zip(data, change, strict=True)))[0], weights
        )

    slopes = [
        sum((g * move).reshape(len(g), -1).sum(1) for g, move in zip(parts, change, strict=True))
        for parts in gradients
    ]
    slopes.append(
        (8 * (loss(_STEP) - loss(-_STEP)) - (loss(2 * _STEP) - loss(-2 * _STEP))) / (12 * _STEP)
    )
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
        errors = gradient_errors(data, weights, ours.result[0], peer.result)
        speedups.append(peer.warm / ours.warm)
        measure.row(
            *(count, n, f"{ours.compile:.1f}", f"{1e3 * ours.warm:.0f}", f"{errors[0]:.0e}"),
            *(
                f"{peer.first:.1f}",
                f"{1e3 * peer.warm:.0f}",
                f"{errors[1]:.0e}",
                f"{speedups[-1]:.1f}",
                f"{errors[2]:.0e}",
            ),
        )
    print(f"\nSpeed-up in the geometric mean: {measure.geometric_mean(speedups):.1f}")


if __name__ == "__main__":
    main()
