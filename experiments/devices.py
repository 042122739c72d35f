"""Check jaxsdp on whatever device JAX finds, against NumPy, and time it beside the same machine's CPU."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments import families, judge
from experiments.benchmarks import batches, measure
from jaxsdp import Problem, Status, Symmetric, minimize, nonneg, psd, solve, spectral

_ALLOWED = {"float64": 1e-6, "float32": 1e-2}  # a hundred times the default tolerance
_BATCH = 256
_BATCH_ORDER = 10
_LARGE = 200, 400  # order and constraints
# A point inside each cone, and one inside its dual.
_INSIDE = {
    "psd": (np.eye(3), np.eye(3)),
    "nonneg": (np.ones(3), np.ones(3)),
    "soc": (np.array([2.0, 1, 0]), np.array([2.0, 0, 1])),
    "free": (np.ones(2), np.zeros(2)),
    "exp": (np.array([0.0, 1, 2]), np.array([-1.0, 0, 1])),
    ("pow", 0.3): (np.array([1.0, 1, 0]), np.array([1.0, 1, 0])),
}


def every_cone() -> Problem:
    rng = np.random.default_rng(0)
    (X, S) = zip(*_INSIDE.values(), strict=True)
    A = [rng.standard_normal((6, x.size)) for x in X]
    C = list(map(np.add, S, judge.adjoint(S, A, rng.standard_normal(6))))
    return Problem(C, A, judge.apply(A, X), list(_INSIDE))


def solved(problem: Problem, method: str, dtype: str) -> float:
    solution = solve(problem, method=method, dtype=dtype)
    return judge.error(problem, solution) if solution.status == Status.OPTIMAL else np.inf


def hermitian(dtype: str) -> float:
    C = np.array([[1, 2 + 1j], [2 - 1j, -1]])
    return abs(
        solve(Problem(C, np.eye(2)[None], np.ones(1)), dtype=dtype).primal_objective
        - np.linalg.eigvalsh(C)[0]
    )


def gradient_under_jit(dtype: str) -> float:
    """The least eigenvalue's X is vvᵀ, whose derivative NumPy gives."""
    C, W = families.random_symmetric(np.random.default_rng(0), 2, 6)
    found = jax.jit(
        jax.grad(
            lambda C: jnp.vdot(W, solve(Problem(C, np.eye(6)[None], np.ones(1)), dtype=dtype).X)
        )
    )(C)
    values, V = np.linalg.eigh(C)
    half = np.outer(V[:, 1:] @ (V[:, 1:].T @ W @ V[:, 0] / (values[0] - values[1:])), V[:, 0])
    return np.abs(found - half - half.T).max()


def minimum_with_a_kink(dtype: str) -> float:
    """The answer is the inverse of S + I. Its slope in the weight is −X²."""
    S = np.cov(np.random.default_rng(0).standard_normal((8, 30)))

    def least(weight: float) -> jax.Array:
        return minimize(
            lambda X: jnp.trace(S @ X) - spectral.log_det(X) + weight * jnp.abs(jnp.diag(X)).sum(),
            Symmetric(jnp.eye(8)),
            lambda X: [psd(X), nonneg(100 - (X**2).sum())],
            dtype=dtype,
        ).x

    (X, slope) = jax.jvp(least, (1.0,), (1.0,))
    exact = np.linalg.inv(S + np.eye(8))
    return max(np.abs(X - exact).max(), np.abs(slope + exact @ exact).max())


def checks() -> Iterator[tuple[str, Callable[[str], float]]]:
    for method in "factored", "splitting":
        yield f"{method}, every cone", partial(solved, every_cone(), method)
    yield "paper", partial(solved, Problem(*families.dense(6, 5)), "paper")
    yield (
        "low_rank",
        partial(solved, Problem(*families.max_cut(families.random_graph(60, 0.2))), "low_rank"),
    )
    yield from (
        (check.__name__, check) for check in (hermitian, gradient_under_jit, minimum_with_a_kink)
    )


def timings() -> Iterator[tuple[str, measure.Timed]]:
    yield (
        f"gradients of {_BATCH} problems",
        batches.time_batch(*batches.make_batch(_BATCH, _BATCH_ORDER)),
    )
    problem = Problem(*families.dense(*_LARGE))
    yield f"a dense problem of order {_LARGE[0]}", measure.first_and_warm(lambda: solve(problem).X)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(measure.machine())
    precisions = ("float32",) if jax.default_backend() == "tpu" else tuple(_ALLOWED)
    has_failed = False
    measure.header("Check", "Precision", "Error", "Verdict")
    for precision in precisions:
        with jax.enable_x64(precision == "float64"):
            for name, check in checks():
                passes = (error := float(check(precision))) <= _ALLOWED[precision]
                has_failed |= not passes
                measure.row(name, precision, f"{error:.0e}", "right" if passes else "WRONG")
    print()
    measure.header("Work", "Device", "Precision", "Compile s", "Warm s")
    for device in dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]):
        with jax.default_device(device), jax.enable_x64(precisions[0] == "float64"):
            for name, timed in timings():
                measure.row(
                    name,
                    device.device_kind,
                    precisions[0],
                    f"{timed.compile:.1f}",
                    f"{timed.warm:.3f}",
                )
    raise SystemExit(has_failed)


if __name__ == "__main__":
    main()
