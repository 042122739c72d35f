"""The share of a factored solve that its floor takes: one eigendecomposition, Schur matrix and factor for each step.

Each of the three is timed alone in a loop, at a point from the middle of the solve. The rest is everything else.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import jaxsdp
from experiments import measure, sdplib
from jaxsdp._compile import quick_jit
from jaxsdp._linalg import cholesky
from jaxsdp._operators.schur import schur_matrix
from jaxsdp._solve import Run

_TURNS = 4


def seconds_each(function: Callable[..., Any], *arguments: Any) -> float:
    @quick_jit()
    def loop(arguments: Any) -> Any:
        def turn(_: Any, state: Any) -> Any:
            # The barrier ties the arguments to the last result, so that no turn is dropped.
            return function(*lax.optimization_barrier((state, arguments))[1])

        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))
        return lax.fori_loop(0, _TURNS, turn, start)

    return measure.first_and_warm(lambda: loop(arguments)).warm / _TURNS


def shares(path: Path) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.read_sdpa(path)
    whole = measure.first_and_warm(lambda: jaxsdp.solve(problem, method="factored"))
    steps = int(whole.result.steps)
    run = Run(problem, method="factored")
    run.advance(steps // 3)
    (data, _, terms), point = run._task, run.state.point

    def schur(terms: Any, frames: Any) -> Any:
        return schur_matrix(terms, data.space, frames, data.space.metric(frames), jnp.zeros((len(data.b),) * 2))

    frames = point.detail.frames
    parts = [
        seconds_each(data.space.decompose, point.Z.X - point.Z.S),
        seconds_each(schur, terms, frames),
        seconds_each(cholesky, jax.jit(schur)(terms, frames)),
    ]
    return [steps * part / whole.warm for part in parts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    measure.header("Problem", "Eigendecomposition", "Schur matrix", "Cholesky factor", "Everything else")
    for path in sdplib.files(options.folder, options.names):
        parts = measure.in_fresh_process(shares, path)
        measure.row(path.stem, *(f"{share:.0%}" for share in (*parts, 1 - sum(parts))))


if __name__ == "__main__":
    main()
