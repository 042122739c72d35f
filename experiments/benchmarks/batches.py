"""Time the solve and gradient of a batch of dense problems with m = n, on JAX's default device."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsdp
from experiments import families
from experiments.benchmarks import measure

SHAPES = (128, 5), (128, 10), (128, 20), (16, 50)  # Each is a batch size and an n.


def make_batch(count: int, n: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return C, A and b with a batch axis, and the weights of a linear loss on X."""
    members = [families.dense(n, n, seed) for seed in range(count)]
    data = [np.stack(part) for part in zip(*members, strict=True)]
    return data, families.random_symmetric(np.random.default_rng(0), n)


def gradient_function(weights: np.ndarray) -> Callable[..., Any]:
    """Return a function that gives each member's gradients in C, A and b, and its status."""

    def loss(C: jax.Array, A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = jaxsdp.solve(jaxsdp.Problem(C, A, b), dtype=C.dtype)
        return (solution.X * weights.astype(C.dtype)).sum(), solution.status

    return jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True))


def time_batch(data: list[np.ndarray], weights: np.ndarray) -> measure.Timed:
    function = jax.jit(gradient_function(weights))
    on_device = jax.device_put(data)
    return measure.first_and_warm(lambda: function(*on_device))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", help="batch and n, such as 1024x10")
    shapes = [tuple(map(int, shape.split("x"))) for shape in parser.parse_args().shapes] or SHAPES
    print(measure.machine())
    measure.header("Batch", "n", "Precision", "Optimal", "Compile s", "Warm ms")
    precisions = ["float32"] if jax.default_backend() == "tpu" else ["float32", "float64"]
    for count, n in shapes:
        for precision in precisions:
            with jax.enable_x64(precision == "float64"):
                timed = time_batch(*make_batch(count, n))
            _, status = timed.result
            optimal = (np.asarray(status) == jaxsdp.Status.OPTIMAL).sum()
            times = f"{timed.compile:.1f}", f"{1e3 * timed.warm:.1f}"
            measure.row(count, n, precision, optimal, *times)


if __name__ == "__main__":
    main()
