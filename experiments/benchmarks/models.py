"""CVXPY models with no option given, beside SCS at 1e-8 and Clarabel. Each answer is checked on the model."""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from experiments import models, tiny_models
from experiments.benchmarks import measure, pictures

GROUPS = models.GROUPS | {
    "tiny": (tiny_models.lyapunov, tiny_models.sum_of_squares, tiny_models.density_matrix)
}
_PEERS = {"SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8}, "CLARABEL": {}}
_RIGHT = 1e-5  # a violation or a difference in value beyond this is no answer
_START_SECONDS = 4  # for a process to import and to build its model
_PEER_GIGABYTES = 10


class Result(NamedTuple):
    status: str
    value: float
    violation: float
    first: float
    warm: float


def violation(model: cp.Problem) -> float:
    variables = model.variables()
    parts = [np.max(constraint.violation()) for constraint in model.constraints]
    parts += [-np.linalg.eigvalsh(X.value)[0] for X in variables if X.attributes["PSD"]]
    return float(max([0, *parts, *(-np.min(x.value) for x in variables if x.attributes["nonneg"])]))


def run(build: Any, solver: Any, arguments: tuple, repeats: bool = True) -> Result | None:
    """Each solve is of a new model, so both sides pay for CVXPY's compilation and for their own set-up."""
    warnings.simplefilter("ignore")
    options = _PEERS.get(solver, {})
    if solver in _PEERS:
        measure.limit_memory(_PEER_GIGABYTES)
    else:
        from jaxsdp.cvxpy import JaxSDP

        solver = JaxSDP()

    def solve(model: cp.Problem) -> cp.Problem:
        model.solve(solver=solver, **options)
        return model

    try:
        model, first = (
            (None, 0.0) if solver in _PEERS else measure.once(partial(solve, build(*arguments)))
        )
        model, warm = measure.fastest(solve, lambda: build(*arguments)) if repeats else (model, 0.0)
    except cp.SolverError:
        return None
    return Result(model.status, model.value, violation(model), first, warm)


def is_right(result: Result | None, reference: float) -> bool:
    if result is None or not result.status.startswith(cp.OPTIMAL):
        return False
    return max(result.violation, abs(result.value - reference) / (1 + abs(reference))) <= _RIGHT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="groups or models; NAME:SIZE:SEED asks for another size or seed"
    )
    parser.add_argument("--limit", type=float, default=10, help="seconds for each peer")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    asked = {
        name: tuple(map(int, rest)) for name, *rest in (word.split(":") for word in options.names)
    }
    print(measure.machine())
    measure.header(
        "Model",
        "Status",
        "Violation",
        "Empty cache s",
        "Filled s",
        "Warm s",
        "SCS s",
        "Clarabel s",
        "Ratio",
    )
    ratios: dict[str, dict[str, float]] = {}
    for group, builds in GROUPS.items():
        for build in (
            build for build in builds if not asked or asked.keys() & {group, build.__name__}
        ):
            name = build.__name__
            limit = options.limit
            cells = []
            with tempfile.TemporaryDirectory() as cache:
                ours, again = (
                    measure.in_fresh_process(
                        run, build, "jaxsdp", asked.get(name, ()), repeats, cache=cache
                    )
                    for repeats in (True, False)
                )
            best = limit  # a peer without an answer counts as its limit
            for peer in _PEERS:
                result = measure.in_fresh_process(
                    run, build, peer, asked.get(name, ()), limit=limit + _START_SECONDS
                )
                if is_right(result, ours.value):
                    best = min(best, result.warm)
                    cells.append(f"{result.warm:.3f}")
                else:
                    cells.append(
                        f"none in {limit:.0f}"
                        if result is None
                        else f"off by {abs(result.value / ours.value - 1):.0e}"
                    )
                limit = min(limit, 2 * best + 2)  # only the faster one counts
            ratios.setdefault(group, {})[name] = ours.warm / best
            times = f"{ours.first:.1f}", f"{again.first:.1f}", f"{ours.warm:.3f}", *cells
            measure.row(
                name, ours.status, f"{ours.violation:.0e}", *times, f"{ours.warm / best:.2f}"
            )
    print("\nWarm time over the faster peer's:")
    for group, found in ratios.items():
        print(f"{group}: {measure.summary(found)}")
    if options.plot:
        pictures.ratios(
            ratios, "warm time over that of the faster of SCS and Clarabel", options.plot
        )


if __name__ == "__main__":
    main()
