"""Derivatives of X on degenerate problems, along a random direction, against differences of the closed forms."""

import jax
import numpy as np

import jaxsdp
from experiments import degenerate
from experiments.benchmarks import measure

_SEEDS = 50


def errors_and_flags(cases: list[degenerate.Case], dtype: type) -> tuple[np.ndarray, np.ndarray]:
    def solved(C: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = jaxsdp.solve(
            jaxsdp.Problem(C, cases[0].A.astype(dtype), cases[0].b.astype(dtype)), dtype=dtype
        )
        return solution.X, solution.centered

    C, move = np.array([(case.C, case.move) for case in cases], dtype).swapaxes(0, 1)
    _, found, centered = jax.jvp(jax.vmap(solved), (C,), (move,), has_aux=True)
    expected = np.array(list(map(degenerate.slope, cases)))
    return np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(
        expected, axis=(1, 2)
    ), centered


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    measure.header("Family", "Precision", "Median error", "Largest", f"Centered, of {_SEEDS}")
    for family in degenerate.FAMILIES:
        for dtype in np.float64, np.float32:
            errors, centered = errors_and_flags(list(map(family, range(_SEEDS))), dtype)
            measure.row(
                family.__name__,
                dtype.__name__,
                f"{np.median(errors):.0e}",
                f"{errors.max():.0e}",
                centered.sum(),
            )


if __name__ == "__main__":
    main()
