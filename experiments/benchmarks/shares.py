"""The share of a factored solve that its floor takes: one eigendecomposition, Schur matrix and factor for each step.

Each of the three is timed alone in a loop, at a point from early in the solve. The rest is everything else.
"""

import argparse
import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsdp
from experiments.benchmarks import measure, sdplib
from jaxsdp._backend.compile import quick_jit
from jaxsdp._backend.linalg import cholesky
from jaxsdp._backend.threads import fewer_blas_threads
from jaxsdp._cones.psd import rough_eigh
from jaxsdp._schur.terms import schur_matrix
from jaxsdp._solve import Run

_TURNS = 8
_NUDGE = 1e-6  # each turn gets another argument, or XLA would move the work out of the loop


def seconds_each(function: Callable[..., Any], argument: Any, *constants: Any) -> float:
    @quick_jit()
    def loop(argument: Any, constants: Any) -> Any:
        def turn(k: Any, _: Any) -> Any:
            return function(jax.tree.map(lambda part: part * (1 + _NUDGE * k), argument), *constants)

        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, argument, *constants))
        return lax.fori_loop(0, _TURNS, turn, start)

    return measure.first_and_warm(lambda: loop(argument, constants)).warm / _TURNS


def shares(path: Path) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.read_sdpa(path)
    whole = measure.first_and_warm(lambda: jaxsdp.solve(problem, method="factored"))
    steps = int(whole.result.steps)
    run = Run(problem, method="factored")
    run.advance(steps // 3)
    (data, _, terms), point = run._task, run.state.point
    space, frames = data.space, point.detail.frames

    def schur(frames: Any, terms: Any) -> Any:
        return schur_matrix(terms, space, frames, space.metric(frames), jnp.zeros((len(data.b),) * 2))

    products = [
        frame.scaling @ frame.scaling.mT for cone, frame in zip(space.cones, frames, strict=True) if cone.is_matrix
    ]
    with fewer_blas_threads() if run._shares_cores else nullcontext():
        parts = [
            seconds_each(lambda stacks: [rough_eigh(stack) for stack in stacks], products),
            seconds_each(schur, frames, terms),
            seconds_each(cholesky, jax.jit(schur)(frames, terms)),
        ]
    return [steps * part / whole.warm for part in parts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    families = defaultdict(list)
    for path in sdplib.files(options.folder, options.names):
        families[re.split(r"\d", path.stem)[0]].append(path)
    measure.header("Family", "Problems", "Eigendecomposition", "Schur matrix", "Cholesky factor", "Everything else")
    for family, paths in families.items():
        parts = np.mean([measure.in_fresh_process(shares, path) for path in paths], axis=0)
        measure.row(family, len(paths), *(f"{share:.0%}" for share in (*parts, 1 - parts.sum())))


if __name__ == "__main__":
    main()
