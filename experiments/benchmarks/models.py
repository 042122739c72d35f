"""Solve CVXPY models with default options, beside SCS at 1e-8 and Clarabel.

Each answer is checked on the model itself.
"""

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
_RIGHT = 1e-5  # A violation or a difference in value beyond this counts as no answer.
_START_SECONDS = 4  # A process gets this long to import its packages and to build its model.
_PEER_GIGABYTES = 10


class Result(NamedTuple):
    status: str
    value: float
    violation: float
    first: float
    warm: float


def violation(model: cp.Problem) -> float:
    """Return the largest violation of a solved model's constraints and variable attributes."""
    variables = model.variables()
    parts = [np.max(constraint.violation()) for constraint in model.constraints]
    parts += [-np.linalg.eigvalsh(X.value)[0] for X in variables if X.attributes["PSD"]]
    parts += [-np.min(x.value) for x in variables if x.attributes["nonneg"]]
    return float(max([0, *parts]))


def run(build: Any, solver: Any, arguments: tuple, repeats: bool = True) -> Result | None:
    """Time one solver on one model. Return None if the solver fails.

    Each solve is of a newly built model, so every solver pays for CVXPY's compilation and for its
    own set-up. Only jaxsdp has a separate first call.
    """
    warnings.simplefilter("ignore")
    is_peer = solver in _PEERS
    options = _PEERS.get(solver, {})
    if is_peer:
        measure.limit_memory(_PEER_GIGABYTES)
    else:
        from jaxsdp.cvxpy import JaxSDP

        solver = JaxSDP()

    def solve(model: cp.Problem) -> cp.Problem:
        model.solve(solver=solver, **options)
        return model

    first = 0.0
    warm = 0.0
    try:
        if not is_peer:
            model, first = measure.once(partial(solve, build(*arguments)))
        if repeats:
            model, warm = measure.fastest(solve, lambda: build(*arguments))
    except cp.SolverError:
        return None
    return Result(model.status, model.value, violation(model), first, warm)


def is_right(result: Result | None, reference: float) -> bool:
    if result is None or not result.status.startswith(cp.OPTIMAL):
        return False
    return max(result.violation, abs(result.value - reference) / (1 + abs(reference))) <= _RIGHT


def compare(build: Any, arguments: tuple, limit: float) -> float:
    """Print a model's row, and return jaxsdp's warm time over that of the faster peer."""
    with tempfile.TemporaryDirectory() as cache:
        ours = measure.in_fresh_process(run, build, "jaxsdp", arguments, True, cache=cache)
        again = measure.in_fresh_process(run, build, "jaxsdp", arguments, False, cache=cache)
    cells = [f"{ours.first:.1f}", f"{again.first:.1f}", f"{ours.warm:.3f}"]
    best = limit  # A peer without an answer counts as its limit.
    for peer in _PEERS:
        result = measure.in_fresh_process(run, build, peer, arguments, limit=limit + _START_SECONDS)
        if is_right(result, ours.value):
            best = min(best, result.warm)
            cells.append(f"{result.warm:.3f}")
        elif result is None:
            cells.append(f"none in {limit:.0f}")
        else:
            cells.append(f"off by {abs(result.value / ours.value - 1):.0e}")
        # Only the faster peer counts, so the next one need not run much longer than this one.
        limit = min(limit, 2 * best + 2)
    ratio = ours.warm / best
    measure.row(build.__name__, ours.status, f"{ours.violation:.0e}", *cells, f"{ratio:.2f}")
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="groups or models; NAME:SIZE:SEED asks for another size or seed"
    )
    parser.add_argument("--limit", type=float, default=10, help="seconds for each peer")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    asked = measure.read_sizes(options.names)
    print(measure.machine())
    times = "Empty cache s", "Filled s", "Warm s", "SCS s", "Clarabel s"
    measure.header("Model", "Status", "Violation", *times, "Ratio")
    ratios: dict[str, dict[str, float]] = {}
    for group, builds in GROUPS.items():
        for build in builds:
            name = build.__name__
            if not asked or group in asked or name in asked:
                ratio = compare(build, asked.get(name, ()), options.limit)
                ratios.setdefault(group, {})[name] = ratio
    print("\nWarm time over the faster peer's:")
    for group, found in ratios.items():
        print(f"{group}: {measure.summary(found)}")
    if options.plot:
        label = "warm time over that of the faster of SCS and Clarabel"
        pictures.ratios(ratios, label, options.plot)


if __name__ == "__main__":
    main()
