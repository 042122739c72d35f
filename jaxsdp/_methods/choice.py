"""The methods, and the choice among them."""

import math
import os
from pathlib import Path

import jax

from jaxsdp._core.method import Method
from jaxsdp._data.structure import Structure
from jaxsdp._errors import InputError
from jaxsdp._methods.factored import Factored
from jaxsdp._methods.paper import Paper
from jaxsdp._methods.splitting import Splitting

METHODS: dict[str, Method] = {"factored": Factored(), "splitting": Splitting(), "paper": Paper()}

# The factored method is the more reliable, so it is kept while its Cholesky factor takes about a second, and beyond
# that while the factor costs no more than the rest of the step.
_CHEAP_STEP_FLOPS = 1e11
_STEP_FLOPS_PER_CUBE = 50  # the eigendecomposition and the products of a step, in units of n³
_SCHUR_COPIES = 4  # the matrix, its shifted copy, its factor and the factor in use
_MEMORY_LIMIT_FILE = Path("/sys/fs/cgroup/memory.max")


def choose_method(name: str, structure: Structure, itemsize: int) -> str:
    """Resolve "auto", and refuse a method that cannot run."""
    if not isinstance(name, str) or name not in ("auto", *METHODS):
        raise InputError(f"method must be one of {', '.join(map(repr, ('auto', *METHODS)))}, got {name!r}")
    m, free = structure.m, structure.space.free.stop - structure.space.free.start
    needed, available = _SCHUR_COPIES * itemsize * (m * m + m * free + free * free), _device_memory()
    if name == "factored" and needed > available:
        raise InputError(
            f"method 'factored' would need {needed / 1e9:,.0f} GB of memory for its {m} × {m} matrix, and there are "
            f"{available / 1e9:,.0f} GB; use method 'splitting'"
        )
    if name != "auto":
        return name
    flops = (m + free) ** 3 / 3
    if structure.entries is None:
        return "factored" if needed <= available / 2 else "splitting"  # a dense A already costs more than its matrix
    cubes = sum(cone.count * cone.size**3 for cone in structure.space.cones if cone.is_matrix)
    cheap = flops <= max(_CHEAP_STEP_FLOPS, _STEP_FLOPS_PER_CUBE * cubes)
    return "factored" if cheap and needed <= available / 2 else "splitting"


def _device_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        physical: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        physical = 32e9
    try:
        contained: float = int(_MEMORY_LIMIT_FILE.read_text())
    except (OSError, ValueError):
        contained = math.inf
    return min(physical, contained)
