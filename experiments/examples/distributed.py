"""Spread a batch of solves and their gradients over the devices of several processes.

Start it once on each machine. Under Slurm or Open MPI, JAX finds the three arguments by itself.
"""

import argparse
import json

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from experiments.benchmarks import batches

MEMBERS_PER_DEVICE = 2
N = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
    )

    mesh = Mesh(np.array(jax.devices()), "batch")
    spread = PartitionSpec("batch")
    data, weights = batches.make_batch(MEMBERS_PER_DEVICE * mesh.size, N)
    sharding = NamedSharding(mesh, spread)
    data = [jax.make_array_from_callback(part.shape, sharding, part.__getitem__) for part in data]
    gradient = batches.gradient_function(weights)
    sharded_gradient = jax.shard_map(gradient, mesh=mesh, in_specs=spread, out_specs=spread)
    results = jax.jit(sharded_gradient)(*data)
    (_, _, b_gradient), status = multihost_utils.process_allgather(results, tiled=True)
    if jax.process_index() == 0:
        report = {
            "processes": jax.process_count(),
            "status": status.tolist(),
            "b": b_gradient.tolist(),
        }
        print(json.dumps(report))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
