"""A differentiable semidefinite programming solver in pure JAX."""

from jaxsdp._data.status import Status
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp._residual import residual
from jaxsdp._solution import Solution
from jaxsdp._solve import solve
from jaxsdp.formats.sdpa_reader import read_sdpa
from jaxsdp.formats.sdpa_writer import write_sdpa
from jaxsdp.formats.sedumi import read_sedumi

__all__ = ["InputError", "Problem", "Solution", "Status", "read_sdpa", "read_sedumi", "residual", "solve", "write_sdpa"]
