"""A differentiable semidefinite programming solver in pure JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from jaxsdp import spectral
    from jaxsdp._data.status import Status
    from jaxsdp._errors import InputError
    from jaxsdp._minimize.arrays import Hermitian, Symmetric
    from jaxsdp._minimize.constraints import nonneg, psd, soc, zero
    from jaxsdp._minimize.minimize import minimize
    from jaxsdp._minimize.minimum import Minimum
    from jaxsdp._problem import Problem
    from jaxsdp._residual import residual
    from jaxsdp._solution import Solution
    from jaxsdp._solve import cold_start, solve
    from jaxsdp.formats.cbf import read_cbf
    from jaxsdp.formats.sdpa_reader import read_sdpa
    from jaxsdp.formats.sdpa_writer import write_sdpa
    from jaxsdp.formats.sedumi import read_sedumi

__all__ = [
    "Hermitian",
    "InputError",
    "Minimum",
    "Problem",
    "Solution",
    "Status",
    "Symmetric",
    "cold_start",
    "minimize",
    "nonneg",
    "psd",
    "read_cbf",
    "read_sdpa",
    "read_sedumi",
    "residual",
    "soc",
    "solve",
    "spectral",
    "write_sdpa",
    "zero",
]

# The module that defines each name. A name is imported when it is first used, so that the command
# can answer Ctrl-C before JAX has loaded.
_MODULES = {
    "Hermitian": "_minimize.arrays",
    "Symmetric": "_minimize.arrays",
    "Minimum": "_minimize.minimum",
    "minimize": "_minimize.minimize",
    "psd": "_minimize.constraints",
    "nonneg": "_minimize.constraints",
    "zero": "_minimize.constraints",
    "soc": "_minimize.constraints",
    "InputError": "_errors",
    "Problem": "_problem",
    "Solution": "_solution",
    "Status": "_data.status",
    "cold_start": "_solve",
    "read_cbf": "formats.cbf",
    "read_sdpa": "formats.sdpa_reader",
    "read_sedumi": "formats.sedumi",
    "residual": "_residual",
    "solve": "_solve",
    "write_sdpa": "formats.sdpa_writer",
}


def __getattr__(name: str) -> object:
    if name == "spectral":
        return _import_module("jaxsdp.spectral")
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxsdp' has no attribute {name!r}")
    value = getattr(_import_module(f"jaxsdp.{_MODULES[name]}"), name)
    globals()[name] = value  # Later uses then find it without this function.
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
