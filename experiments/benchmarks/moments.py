"""Moment, sum-of-squares and quantum problems beside CSDP. Both read the same SDPA file, which is written first."""

import argparse
import tempfile
from pathlib import Path

import jax

import jaxsdp
from experiments import hard_cases
from experiments.benchmarks import measure, sdplib


def as_sdpa(name: str, folder: str) -> Path:
    jax.config.update("jax_enable_x64", True)
    if name.isdigit():
        problem = jaxsdp.Problem(*hard_cases.moments(int(name)))
        stem = f"moments({name})"
    else:
        problem = (jaxsdp.read_sedumi if ".mat" in name else jaxsdp.read_sdpa)(name)
        stem = Path(name).name.split(".")[0]
    jaxsdp.write_sdpa(problem, path := Path(folder, f"{stem}.dat-s"))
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
        sdplib.compare(
            [measure.in_fresh_process(as_sdpa, name, folder) for name in options.names],
            options.limit,
        )


if __name__ == "__main__":
    main()
