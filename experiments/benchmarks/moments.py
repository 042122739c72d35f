"""Compare jaxsdp with CSDP on moment, sum-of-squares and quantum problems.

Each problem is first written as an SDPA file, which both solvers then read.
"""

import argparse
import tempfile
from pathlib import Path

import jax

import jaxsdp
from experiments import hard_cases
from experiments.benchmarks import measure, sdplib


def as_sdpa(name: str, folder: str) -> Path:
    """Write a problem into the folder as an SDPA file, and return the file's path.

    `name` is the path of a file, or the number of variables of a random polynomial.
    """
    jax.config.update("jax_enable_x64", True)
    if name.isdigit():
        problem = jaxsdp.Problem(*hard_cases.moments(int(name)))
        stem = f"moments({name})"
    else:
        read = jaxsdp.read_sedumi if ".mat" in name else jaxsdp.read_sdpa
        problem = read(name)
        stem = Path(name).name.split(".")[0]
    path = Path(folder, f"{stem}.dat-s")
    jaxsdp.write_sdpa(problem, path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="+",
        help="real SDPA or SeDuMi files, or the variables of a random polynomial",
    )
    parser.add_argument(
        "--limit", type=float, default=1000, help="seconds after which CSDP is stopped"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paths = [measure.in_fresh_process(as_sdpa, name, folder) for name in options.names]
        sdplib.compare(paths, options.limit)


if __name__ == "__main__":
    main()
