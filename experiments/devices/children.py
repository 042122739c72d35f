"""The functions that run in fresh processes.

They import jaxsdp only once they run, since they may have to take it from another checkout.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

from experiments.benchmarks import measure
from experiments.devices import traces


class Work(NamedTuple):
    name: str
    function: str  # of `workloads`
    arguments: tuple


class Timing(NamedTuple):
    first: float  # seconds, with compiling
    warm: float
    counts: traces.Counts
    result: str


def run_checks(is_small: bool) -> bool:
    from experiments.devices import checks

    return checks.run(is_small, measure.row)


def time_work(work: Work, checkout: Path) -> Timing:
    """Time the work with the jaxsdp of this checkout."""
    sys.path.insert(0, str(checkout))
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    import jaxsdp
    from experiments.devices import workloads

    if Path(jaxsdp.__file__).resolve().parent.parent != checkout:
        raise ImportError(f"jaxsdp was to come from {checkout}, but it is {jaxsdp.__file__}")
    call = getattr(workloads, work.function)(*work.arguments)
    _, first = measure.once(call)
    numbers, warm = measure.fastest(call)
    result = ", ".join(f"{name} {float(value):.6g}" for name, value in numbers.items())
    return Timing(first, warm, traces.count(call), result)
