"""Compare the derivative of X on degenerate problems with differences of their closed forms."""

import jax
import numpy as np

import jaxsdp
from experiments import degenerate
from experiments.benchmarks import measure

_SEEDS = 50


def errors_and_flags(cases: list[degenerate.Case], dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """Return each case's relative error in the derivative along its move, and its `centered`."""
    A = cases[0].A.astype(dtype)
    b = cases[0].b.astype(dtype)

    def solved(C: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = jaxsdp.solve(jaxsdp.Problem(C, A, b), dtype=dtype)
        return solution.X, solution.centered

    C = np.array([case.C for case in cases], dtype)
    move = np.array([case.move for case in cases], dtype)
    _, found, centered = jax.jvp(jax.vmap(solved), (C,), (move,), has_aux=True)
    expected = np.array([degenerate.slope(case) for case in cases])
    errors = np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
    return errors, centered


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    measure.header("Family", "Precision", "Median error", "Largest", f"Centered, of {_SEEDS}")
    for family in degenerate.FAMILIES:
        for dtype in np.float64, np.float32:
            errors, centered = errors_and_flags(list(map(family, range(_SEEDS))), dtype)
            cells = f"{np.median(errors):.0e}", f"{errors.max():.0e}", centered.sum()
            measure.row(family.__name__, dtype.__name__, *cells)


if __name__ == "__main__":
    main()
