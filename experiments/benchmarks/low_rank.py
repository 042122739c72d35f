"""Large problems with no method named, in a fresh process with an empty cache. Reading and compiling count."""

import argparse
import subprocess
from pathlib import Path

import jax

import jaxsdp
from experiments import hard_cases, large_families
from experiments.benchmarks import measure

_USUAL = (
    "cut:10000",
    "completion:10000",
    "rotations:2000",
    "rotations:100000",
    "pose_laps:3000",
    "torus_cut:100",
)
_REPEATED = 60  # seconds, below which a solve is timed warm too
_CSDP_PATIENCE = 10  # times our own seconds, after which CSDP is stopped


def run(name: str, tol: float, limit: float | None) -> tuple:
    jax.config.update("jax_enable_x64", True)
    family, *sizes = name.split(":")
    data = (
        (getattr(large_families, family, None) or getattr(hard_cases, family))(*map(int, sizes))
        if sizes
        else None
    )

    def solve() -> jaxsdp.Solution:
        return jaxsdp.solve(
            jaxsdp.Problem(*data) if data else jaxsdp.read_sdpa(name), tol, time_limit=limit
        )

    solution, seconds = measure.once(solve)
    warm = f"{measure.once(solve)[1]:.1f}" if seconds < _REPEATED else ""
    columns = jax.tree.leaves(solution.factor)[0].shape[1]
    cells = (
        solution.status.name.lower(),
        f"{solution.primal_objective:.7g}",
        f"{solution.errors.max():.0e}",
        columns,
        int(solution.history.products.sum()),
    )
    return *cells, seconds, warm, measure.peak_gigabytes()


def time_csdp(path: str, limit: float) -> str:
    try:
        return f"{measure.once(lambda: subprocess.run(['csdp', path], capture_output=True, timeout=limit))[1]:.0f}"
    except subprocess.TimeoutExpired:
        return f"over {limit:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=_USUAL,
        help="FAMILY:SIZE[:SEED…], or an SDPA file, for CSDP too",
    )
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--limit", type=float, help="seconds of steps")
    options = parser.parse_args()
    print(measure.machine())
    measure.header(
        "Problem",
        "Status",
        "Objective",
        "Error",
        "Columns",
        "Products",
        "First s",
        "Warm s",
        "GB",
        "CSDP s",
    )
    for name in options.names:
        *cells, seconds, warm, memory = measure.in_fresh_process(
            run, name, options.tol, options.limit
        )
        peer = "" if ":" in name else time_csdp(name, _CSDP_PATIENCE * seconds)
        measure.row(Path(name).stem, *cells, f"{seconds:.1f}", warm, f"{memory:.1f}", peer)


if __name__ == "__main__":
    main()
