"""Solve one max-cut relaxation with the rows of R spread over the devices of several processes.

Start it once on each machine. Every process makes the same problem.
"""

import argparse
import json

import jax

import jaxsdp
from experiments import large_families


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--order", type=int, default=200)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
    )

    problem = jaxsdp.Problem(*large_families.cut(options.order))
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Auto,))
    with jax.set_mesh(mesh):
        solution = jaxsdp.solve(problem, method="low_rank")
        rows = len(solution.factor.addressable_data(0))
    report = {
        "status": solution.status,
        "objective": float(solution.primal_objective),
        "rows on a device": rows,
    }
    jax.distributed.shutdown()
    print(json.dumps(report))


if __name__ == "__main__":
    main()
