"""The first plain call in a fresh process with no cache on disk, beside another version of jaxsdp."""

import argparse
import sys

import jax
import numpy as np

from experiments import families
from experiments.benchmarks import measure

BLOCKS = {"one block of order 20": [20], "blocks of orders 2 to 31": list(range(2, 32))}
_CONSTRAINTS, _RUNS = 20, 2


def run(orders: list[int], checkout: str | None) -> tuple[float, str]:
    sys.path[:0] = [checkout] if checkout else []
    from jaxsdp import Problem, solve

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    rng = np.random.default_rng(0)
    A = [np.stack([families.random_symmetric(rng, n) for _ in range(_CONSTRAINTS)]) for n in orders]
    b = sum(np.trace(part, axis1=1, axis2=2) for part in A)
    solution, seconds = measure.once(lambda: solve(Problem([np.eye(n) for n in orders], A, b)))
    return seconds, solution.status.name.lower()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", help="a checkout of another version of jaxsdp, to run as well")
    beside = parser.parse_args().beside
    print(measure.machine())
    measure.header("Problem", "Version", "Status", "First s")
    for name, orders in BLOCKS.items():
        for version, checkout in ({"this": None} | ({"the other": beside} if beside else {})).items():
            seconds, status = min(measure.in_fresh_process(run, orders, checkout) for _ in range(_RUNS))
            measure.row(name, version, status, f"{seconds:.1f}")


if __name__ == "__main__":
    main()
