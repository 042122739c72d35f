"""Compare jaxsdp with Clarabel on public quadratic, linear and conic programs, through CVXPY.

Each solve is of a newly built model.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp

from experiments import public_files
from experiments.benchmarks import measure

_SLOW = 0.1  # The files that take Clarabel more seconds than this are summarised apart.
_SAME = 1e-5  # Two optima within this relative distance count as the same.
# A quick file is listed if jaxsdp takes this many times Clarabel's time, and this many seconds.
_FAR_BEHIND = 10
_LONG = 0.3


class Result(NamedTuple):
    status: str
    value: float | None
    seconds: float


def solve(solver: Any, model: cp.Problem) -> tuple[str, float | None]:
    try:
        model.solve(solver=solver)
    except cp.SolverError:
        return "error", None
    return model.status, model.value


def run(path: Path) -> tuple[float, Result, Result]:
    """Return the seconds of jaxsdp's first call, and the warm results of jaxsdp and Clarabel."""
    from jaxsdp.cvxpy import JaxSDP

    warnings.simplefilter("ignore")
    load = partial(public_files.load, path)

    def warm(solver: Any) -> Result:
        (status, value), seconds = measure.fastest(partial(solve, solver), load)
        return Result(status, value, seconds)

    _, first = measure.once(partial(solve, JaxSDP(), load()))
    return first, warm(JaxSDP()), warm(cp.CLARABEL)


def difference(ours: Result, peer: Result) -> str:
    """Return Clarabel's value or status if that differs from jaxsdp's, or else an empty string."""
    have_values = ours.status.startswith(cp.OPTIMAL) and peer.status.startswith(cp.OPTIMAL)
    if have_values and abs(ours.value - peer.value) > _SAME * (1 + abs(ours.value)):
        return f"{peer.value:.8g}"
    return peer.status if peer.status != ours.status else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help=".mat and .cbf files")
    print(measure.machine())
    titles = "First s", "Warm s", "Clarabel s", "Ratio"
    measure.header("File", "Status", "Optimum", *titles, "Clarabel, if it differs")
    slow = {}
    quick = {}
    behind = []
    short = []
    for path in parser.parse_args().files:
        name = path.name.split(".")[0]
        first, ours, peer = measure.in_fresh_process(run, path)
        ratio = ours.seconds / peer.seconds
        if peer.seconds > _SLOW:
            slow[name] = ratio
        else:
            quick[name] = ratio
            if ours.seconds > max(_FAR_BEHIND * peer.seconds, _LONG):
                behind.append(name)
        if ours.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            short.append(name)
        optimum = f"{ours.value:.8g}" if ours.status.startswith(cp.OPTIMAL) else ""
        times = f"{first:.1f}", f"{ours.seconds:.3f}", f"{peer.seconds:.3f}", f"{ratio:.1f}"
        measure.row(name, ours.status, optimum, *times, difference(ours, peer))
    print(f"\nShort of an optimum or a certificate: {short}")
    for title, ratios in (f"Over {_SLOW} s in Clarabel", slow), ("The others", quick):
        print(f"{title}: {measure.summary(ratios) if ratios else 'none'}")
    print(f"Of those, over {_FAR_BEHIND} times Clarabel's time and over {_LONG} s: {behind}")


if __name__ == "__main__":
    main()
