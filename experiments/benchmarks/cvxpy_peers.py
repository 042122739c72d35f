"""jaxsdp beside Clarabel and SCS through CVXPY, all at a tolerance of 1e-8 and with no warm start."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from experiments import models
from experiments.benchmarks import measure
from jaxsdp.cvxpy import JaxSDP

SOLVERS: dict[str, dict[str, Any]] = {
    "jaxsdp": {"solver": JaxSDP()},
    "Clarabel": {"solver": "CLARABEL"},
    "SCS": {"solver": "SCS", "eps_abs": 1e-8, "eps_rel": 1e-8},
}
MODELS: dict[str, Callable[[], Any]] = {build.__name__.replace("_", " "): build for build in models.SMALL}
MODELS |= {f"max-cut {n}": partial(models.max_cut, n) for n in (100, 300)}
# Clarabel's linear system has a dense block with a row for each entry of the matrix's triangle.
_CLARABEL_GIGABYTES = {"max-cut 300": 8 * (300 * 301 // 2) ** 2 / 1e9}


def run(model_name: str, solver_name: str) -> measure.Timed:
    model = MODELS[model_name]()
    return measure.first_and_warm(lambda: model.solve(warm_start=False, **SOLVERS[solver_name]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120, help="seconds for both calls of each solver")
    limit = parser.parse_args().limit
    print(measure.machine())
    measure.header("Model", *(f"{name} first / warm s" for name in SOLVERS), "Largest relative difference")
    for model in MODELS:
        cells, values = [], []
        for solver in SOLVERS:
            if solver == "Clarabel" and model in _CLARABEL_GIGABYTES:
                cells.append(f"not run: a {_CLARABEL_GIGABYTES[model]:.0f} GB block")
            elif timed := measure.in_fresh_process(run, model, solver, limit=limit):
                cells.append(f"{timed.first:.2f} / {timed.warm:.3f}")
                values.append(timed.result)
            else:
                cells.append(f"over {limit:g}")
        difference = f"{(max(values) - min(values)) / (1 + abs(values[0])):.0e}" if len(values) > 1 else "–"
        measure.row(model, *cells, difference)


if __name__ == "__main__":
    main()
