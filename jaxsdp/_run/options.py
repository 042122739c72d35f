"""The options of a solve, checked."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.tracing import is_traced
from jaxsdp._core.method import Method
from jaxsdp._data.checks import ENABLE_X64, real_array
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import check_method
from jaxsdp._run.driver import Clock

# For each precision, the default tolerance and the least one that round-off allows.
TOLERANCES = {"float64": (1e-8, 1e-15), "float32": (1e-4, 1e-6)}
DEFAULT_STEPS = 200
_MOST_STEPS = 1_000_000  # the history has a row for each


class Options(NamedTuple):
    tol: Any
    max_steps: int
    method: str
    smoothing: Any
    clock: Clock
    write: Callable[[str], Any] | None  # takes a line for each step
    rank: int | None = None
    shown: object = None  # the structure to print, if it is not the one that is solved
    members: int = 1  # of the batch that the call is known to be in
    variant: Method | None = None  # stands in for the named method, so that experiments can turn its parts off


def print_now(line: str) -> None:
    """Not every console has every symbol."""
    try:
        print(line, flush=True)
    except UnicodeEncodeError:
        print(line.replace("×", "x").replace("…", "...").encode("ascii", "replace").decode(), flush=True)


def check_options(
    dtype: np.dtype,
    tol: Any = None,
    max_steps: int = DEFAULT_STEPS,
    method: str = "auto",
    smoothing: Any = None,
    verbose: bool = False,
    time_limit: Any = None,
    rank: Any = None,
) -> Options:
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        raise InputError(f"problem is {dtype}, but 64-bit mode is off; {ENABLE_X64}")
    check_method(method)
    if isinstance(max_steps, bool) or not isinstance(max_steps, numbers.Integral) or not 0 < max_steps <= _MOST_STEPS:
        raise InputError(f"max_steps must be an integer from 1 to {_MOST_STEPS:,} and not traced, got {max_steps!r}")
    if smoothing is not None:
        if method == "paper":
            raise InputError("smoothing does not work with method 'paper', whose Step 5 always lowers tau")
        smoothing = _positive("smoothing", smoothing, dtype)
    if rank is not None:
        if isinstance(rank, bool) or not isinstance(rank, numbers.Integral) or int(rank) < 1:
            raise InputError(f"rank must be a positive integer and not traced, got {rank!r}")
        if method not in ("auto", "low_rank"):
            raise InputError(f"rank is an option of method 'low_rank', and means nothing to {method!r}")
    if is_traced(time_limit):
        raise InputError("time_limit cannot work under jit or vmap; use max_steps there")
    if time_limit is not None:
        is_endless = isinstance(time_limit, float) and time_limit == np.inf
        time_limit = None if is_endless else float(_positive("time_limit", time_limit, np.dtype(float)))
    return Options(
        _tolerance(tol, dtype),
        int(max_steps),
        method,
        smoothing,
        Clock(time_limit),
        print_now if verbose else None,
        rank and int(rank),
    )


def _positive(name: str, value: Any, dtype: np.dtype) -> Any:
    number = real_array(name, value, shape=())
    if is_traced(number):
        return jnp.asarray(number, dtype)
    if not number > 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return number.astype(dtype)


def _tolerance(tol: Any, dtype: np.dtype) -> Any:
    default, least = TOLERANCES[dtype.name]
    checked = _positive("tol", default if tol is None else tol, dtype)
    if not is_traced(checked) and checked < dtype.type(least):
        remedy = f", or {ENABLE_X64}" if dtype == np.float32 else ""
        raise InputError(f"tol={tol:g} cannot be reached in {dtype}; ask for {least:g} or more{remedy}")
    return checked
