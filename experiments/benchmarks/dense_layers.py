"""jaxsdp beside cvxpylayers with its defaults: solve and gradient of a batch, and the error of each gradient."""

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
    X, C, A, b = cp.Variable((n, n), PSD=True), cp.Parameter((n, n)), cp.Parameter((n, n * n)), cp.Parameter(n)
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [A @ cp.vec(X, order="C") == b])
    layer, on_device = CvxpyLayer(model, [C, A, b], [X]), jax.device_put(data)

    def loss(C: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return (layer(C, A.reshape(-1, n, n * n), b)[0] * weights).sum()

    return measure.first_and_warm(lambda: jax.grad(loss, (0, 1, 2))(*on_device))


def gradient_errors(data: list[np.ndarray], weights: np.ndarray, *gradients: Any) -> list[float]:
    """The median relative error along a random direction, against fourth-order differences of jaxsdp's solves."""
    change = [np.random.default_rng(1).standard_normal(part.shape) for part in data]
    loss = jax.jit(jax.vmap(lambda *parts: (jaxsdp.solve(jaxsdp.Problem(*parts)).X * weights).sum()))
    at = {k: loss(*(part + k * _STEP * move for part, move in zip(data, change, strict=True))) for k in (-2, -1, 1, 2)}
    expected = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * _STEP)
    slopes = (
        sum((g * move).reshape(len(g), -1).sum(1) for g, move in zip(parts, change, strict=True)) for parts in gradients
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
    )
    speedups = []
    for count, n in batches.SHAPES:
        data, weights = batches.make_batch(count, n)
        ours, peer = batches.time_batch(data, weights), time_peer(data, weights)
        errors = gradient_errors(data, weights, ours.result[0], peer.result)
        speedups.append(peer.warm / ours.warm)
        measure.row(
            *(count, n, f"{ours.compile:.1f}", f"{1e3 * ours.warm:.0f}", f"{errors[0]:.0e}"),
            *(f"{peer.first:.1f}", f"{1e3 * peer.warm:.0f}", f"{errors[1]:.0e}", f"{speedups[-1]:.1f}"),
        )
    print(f"\nSpeed-up in the geometric mean: {measure.geometric_mean(speedups):.1f}")


if __name__ == "__main__":
    main()
