"""A differentiable semidefinite programming solver in pure JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from jaxsdp._data.status import Status
    from jaxsdp._errors import InputError
    from jaxsdp._problem import Problem
    from jaxsdp._residual import residual
    from jaxsdp._solution import Solution
    from jaxsdp._solve import cold_start, solve
    from jaxsdp.formats.sdpa_reader import read_sdpa
    from jaxsdp.formats.sdpa_writer import write_sdpa
    from jaxsdp.formats.sedumi import read_sedumi

__all__ = [
    "InputError",
    "Problem",
    "Solution",
    "Status",
    "cold_start",
    "read_sdpa",
    "read_sedumi",
    "residual",
    "solve",
    "write_sdpa",
]

# Each name is imported on first use, so that the command can answer Ctrl-C before JAX has loaded.
_HOMES = {
    "InputError": "_errors",
    "Problem": "_problem",
    "Solution": "_solution",
    "Status": "_data.status",
    "cold_start": "_solve",
    "read_sdpa": "formats.sdpa_reader",
    "read_sedumi": "formats.sedumi",
    "residual": "_residual",
    "solve": "_solve",
    "write_sdpa": "formats.sdpa_writer",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsdp' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"jaxsdp.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
