"""Solve SeDuMi files of the DIMACS library with default options.

Clarabel is timed too, on the files that have no matrix blocks.
"""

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
    """Return the status, the objective, the error, and the first and the warm seconds."""
    jax.config.update("jax_enable_x64", True)
    _, first = measure.once(partial(jaxsdp.solve, jaxsdp.read_sedumi(path)))
    solution, warm = measure.fastest(jaxsdp.solve, lambda: jaxsdp.read_sedumi(path))
    error = float(np.max(solution.errors))
    return solution.status.name.lower(), float(solution.primal_objective), error, first, warm


def run_clarabel(path: Path) -> tuple[float, float] | None:
    """Return Clarabel's objective and seconds, or None if the file has matrix blocks.

    Clarabel gets the dual problem, which fits its form with no further variables.
    """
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
    no_quadratic = scipy.sparse.csc_matrix((len(b), len(b)))
    rows = scipy.sparse.csc_matrix(scipy.sparse.hstack(A).T)
    data = no_quadratic, -b, rows, np.concatenate(C)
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
    our_titles = "Status", "Objective", "Error", "First s", "Warm s"
    measure.header("File", *our_titles, "Clarabel's objective", "s", "Ratio")
    paths = [options.folder / f"{name}.mat.gz" for name in options.names]
    if not paths:
        paths = sorted(options.folder.glob("*.mat*"))
    ratios = {}
    for path in paths:
        name = path.name.split(".")[0]
        status, objective, error, first, warm = measure.in_fresh_process(run_jaxsdp, path)
        our_cells = status, f"{objective:.8g}", f"{error:.0e}", f"{first:.1f}", f"{warm:.2f}"
        peer = measure.in_fresh_process(run_clarabel, path)
        peer_cells = "", "", ""
        if peer is not None:
            peer_objective, peer_seconds = peer
            ratios[name] = warm / peer_seconds
            peer_cells = f"{peer_objective:.8g}", f"{peer_seconds:.2f}", f"{ratios[name]:.1f}"
        measure.row(name, *our_cells, *peer_cells)
    if ratios:
        print(f"\nWarm time over Clarabel's: {measure.summary(ratios)}")


if __name__ == "__main__":
    main()
