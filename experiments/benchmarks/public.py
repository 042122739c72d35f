"""Public quadratic, linear and conic programs through CVXPY, beside Clarabel. Each solve is of a newly built model."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp

from experiments import public_files
from experiments.benchmarks import measure

_SLOW = 0.1  # seconds in Clarabel
_SAME = 1e-5  # relative, between the two optima
_FAR_BEHIND = 10  # times Clarabel's time, and seconds
_LONG = 0.3


def solve(solver: Any, model: cp.Problem) -> tuple[str, float | None]:
    try:
        model.solve(solver=solver)
    except cp.SolverError:
        return "error", None
    return model.status, model.value


def run(path: Path) -> list[tuple]:
    from jaxsdp.cvxpy import JaxSDP

    warnings.simplefilter("ignore")
    load = partial(public_files.load, path)
    first = measure.once(partial(solve, JaxSDP(), load()))[1]
    return [
        first,
        *(measure.fastest(partial(solve, solver), load) for solver in (JaxSDP(), cp.CLARABEL)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help=".mat and .cbf files")
    print(measure.machine())
    measure.header(
        "File",
        "Status",
        "Optimum",
        "First s",
        "Warm s",
        "Clarabel s",
        "Ratio",
        "Clarabel, if it differs",
    )
    slow = {}
    quick = {}
    behind = []
    short = []
    for path in parser.parse_args().files:
        name = path.name.split(".")[0]
        first, ((status, value), warm), ((peer_status, peer_value), seconds) = (
            measure.in_fresh_process(run, path)
        )
        has_value = status.startswith(cp.OPTIMAL)
        differs = peer_status if peer_status != status else ""
        if (
            has_value
            and peer_status.startswith(cp.OPTIMAL)
            and abs(value - peer_value) > _SAME * (1 + abs(value))
        ):
            differs = f"{peer_value:.8g}"
        (slow if seconds > _SLOW else quick)[name] = warm / seconds
        behind += [name] * (seconds <= _SLOW and warm > max(_FAR_BEHIND * seconds, _LONG))
        short += [name] * (status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED))
        times = f"{first:.1f}", f"{warm:.3f}", f"{seconds:.3f}", f"{warm / seconds:.1f}"
        measure.row(name, status, f"{value:.8g}" if has_value else "", *times, differs)
    print(f"\nShort of an optimum or a certificate: {short}")
    for title, ratios in (f"Over {_SLOW} s in Clarabel", slow), ("The others", quick):
        print(f"{title}: {measure.summary(ratios) if ratios else 'none'}")
    print(f"Of those, over {_FAR_BEHIND} times Clarabel's time and over {_LONG} s: {behind}")


if __name__ == "__main__":
    main()
