"""SeDuMi files of the DIMACS library with no option given, beside Clarabel on those without matrix blocks."""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from experiments import judge
from experiments.benchmarks import measure


def run_jaxsdp(path: Path) -> tuple[str, float, float, float, float]:
    jax.config.update("jax_enable_x64", True)
    first = measure.once(partial(jaxsdp.solve, jaxsdp.read_sedumi(path)))[1]
    solution, warm = measure.fastest(jaxsdp.solve, lambda: jaxsdp.read_sedumi(path))
    return (
        solution.status.name.lower(),
        float(solution.primal_objective),
        float(np.max(solution.errors)),
        first,
        warm,
    )


def run_clarabel(path: Path) -> tuple[float, float] | None:
    """It gets the dual problem, which needs no further variables."""
    import clarabel

    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.read_sedumi(path)
    if "psd" in problem.cones:
        return None
    C, A, b = judge.to_numpy(problem)
    kinds = {
        "free": clarabel.ZeroConeT,
        "nonneg": clarabel.NonnegativeConeT,
        "soc": clarabel.SecondOrderConeT,
    }
    cones = [kinds[word](len(c)) for word, c in zip(problem.cones, C, strict=True)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    data = (
        scipy.sparse.csc_matrix((len(b),) * 2),
        -b,
        scipy.sparse.csc_matrix(scipy.sparse.hstack(A).T),
        np.concatenate(C),
    )
    answer, seconds = measure.fastest(
        lambda: clarabel.DefaultSolver(*data, cones, settings).solve()
    )
    return -answer.obj_val, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    print(measure.machine())
    measure.header(
        "File",
        "Status",
        "Objective",
        "Error",
        "First s",
        "Warm s",
        "Clarabel's objective",
        "s",
        "Ratio",
    )
    ratios = {}
    for path in [options.folder / f"{name}.mat.gz" for name in options.names] or sorted(
        options.folder.glob("*.mat*")
    ):
        name = path.name.split(".")[0]
        status, objective, error, first, warm = measure.in_fresh_process(run_jaxsdp, path)
        cells = "", "", ""
        if peer := measure.in_fresh_process(run_clarabel, path):
            ratios[name] = warm / peer[1]
            cells = f"{peer[0]:.8g}", f"{peer[1]:.2f}", f"{ratios[name]:.1f}"
        measure.row(
            name, status, f"{objective:.8g}", f"{error:.0e}", f"{first:.1f}", f"{warm:.2f}", *cells
        )
    if ratios:
        print(f"\nWarm time over Clarabel's: {measure.summary(ratios)}")


if __name__ == "__main__":
    main()
