"""Time large problems whose solutions have low rank, with no method named.

Each runs in a fresh process with an empty cache, so reading and compiling count in its first time.
The steps and products are those of the attempt that gave the answer.
"""

import argparse
import subprocess
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax

import jaxsdp
from experiments import hard_cases, large_families
from experiments.benchmarks import measure

_USUAL_PROBLEMS = (
    "cut:10000",
    "completion:10000",
    "rotations:2000",
    "rotations:100000",
    "pose_laps:3000",
    "torus_cut:100",
)
# A solve that takes fewer seconds than this is also timed warm.
_REPEAT_BELOW = 60
# CSDP is stopped after this multiple of our own time.
_CSDP_PATIENCE = 10


class Result(NamedTuple):
    cells: dict[str, object]  # by the heading of their column
    seconds: float


def _is_file(name: str) -> bool:
    return ":" not in name


def run(name: str, tol: float, limit: float | None) -> Result:
    """Solve an SDPA file, or a member of a family such as "cut:10000"."""
    jax.config.update("jax_enable_x64", True)
    if _is_file(name):
        make_problem = partial(jaxsdp.read_sdpa, name)
    else:
        family, *sizes = name.split(":")
        module = large_families if hasattr(large_families, family) else hard_cases
        make_problem = partial(jaxsdp.Problem, *getattr(module, family)(*map(int, sizes)))

    def solve() -> jaxsdp.Solution:
        return jaxsdp.solve(make_problem(), tol, time_limit=limit)

    solution, seconds = measure.once(solve)
    warm = f"{measure.once(solve)[1]:.1f}" if seconds < _REPEAT_BELOW else ""
    cells = {
        "Status": solution.status.name.lower(),
        "Objective": f"{solution.primal_objective:.7g}",
        "Error": f"{solution.errors.max():.0e}",
        "Columns": jax.tree.leaves(solution.factor)[0].shape[1],
        "Steps": int(solution.steps),
        "Products": int(solution.history.products.sum()),
        "First s": f"{seconds:.1f}",
        "Warm s": warm,
        "GB": f"{measure.peak_gigabytes():.1f}",
    }
    return Result(cells, seconds)


def time_csdp(path: str, limit: float) -> str:
    """Return CSDP's seconds on a file, as a cell of the table."""
    command = partial(subprocess.run, ["csdp", path], capture_output=True, timeout=limit)
    try:
        _, seconds = measure.once(command)
    except subprocess.TimeoutExpired:
        return f"over {limit:.0f}"
    return f"{seconds:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=_USUAL_PROBLEMS,
        help="FAMILY:SIZE[:SEED…], or an SDPA file, which CSDP solves too",
    )
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--limit", type=float, help="seconds of steps")
    options = parser.parse_args()
    print(measure.machine())
    for k, name in enumerate(options.names):
        result = measure.in_fresh_process(run, name, options.tol, options.limit)
        if k == 0:
            measure.header("Problem", *result.cells, "CSDP s")
        peer = time_csdp(name, _CSDP_PATIENCE * result.seconds) if _is_file(name) else ""
        measure.row(Path(name).stem, *result.cells.values(), peer)


if __name__ == "__main__":
    main()
