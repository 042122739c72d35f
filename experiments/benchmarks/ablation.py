"""What CG, the filter and restoration contribute to the factored method, with each turned off in turn."""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxsdp
from experiments.benchmarks import measure, sdplib
from jaxsdp._methods.factored import Factored
from jaxsdp._run.options import check_options
from jaxsdp._solve import solve_checked

VARIANTS = {
    "Everything": Factored(),
    "Without CG": Factored(cg_limit=0),
    "Without the filter": Factored(filter_growth=0.0),
    "Without the filter's upper bound": Factored(filter_growth=np.inf),
    "Without restoration": Factored(restores=False),
}


def run(problem: jaxsdp.Problem, variant: Factored) -> sdplib.Result:
    solution = solve_checked(problem, check_options(np.dtype(float))._replace(variant=variant))
    return sdplib.Result(
        solution.status.name.lower(),
        sdplib.checked_error(problem, solution),
        int(solution.steps),
        0.0,
    )


def run_all(path: Path) -> list[sdplib.Result]:
    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.read_sdpa(path)
    return [run(problem, variant) for variant in VARIANTS.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    paths = sdplib.files(options.folder, options.names)
    results = [measure.in_fresh_process(run_all, path) for path in paths]
    measure.header(
        "Variant",
        f"Solved to 1e-6 or certified, of {len(paths)}",
        "Optimal at 1e-8",
        "Steps",
        "Missed",
    )
    for name, column in zip(VARIANTS, zip(*results, strict=True), strict=True):
        missed = [
            path.stem for path, result in zip(paths, column, strict=True) if not result.succeeded
        ]
        optimal = sum(result.status == "optimal" for result in column)
        measure.row(
            name,
            len(paths) - len(missed),
            optimal,
            sum(result.steps for result in column),
            ", ".join(missed),
        )


if __name__ == "__main__":
    main()
