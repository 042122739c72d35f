"""Time how soon the command starts to solve, on a first run and with its programs stored."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks import measure, sdplib

_LATER_RUNS = 3


def seconds_to_first_step(path: Path, cache: str) -> float:
    """Time the command from the start of its process until it prints its first step."""
    command = [sys.executable, "-m", "jaxsdp", "solve", str(path), "--max-steps", "3"]
    start = time.perf_counter()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        seconds = [
            time.perf_counter() - start
            for line in process.stdout or ()
            if line.split()[:1] == ["1"]
        ]
    if not seconds:
        raise SystemExit(f"{path}: the command took no step")
    return seconds[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    print(measure.machine())
    measure.header("Problem", "First run s", "Later run s")
    for path in sdplib.files(options.folder, options.names):
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (seconds_to_first_step(path, cache) for _ in range(1 + _LATER_RUNS))
        measure.row(path.stem, f"{first:.1f}", f"{min(later):.1f}")


if __name__ == "__main__":
    main()
