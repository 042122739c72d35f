"""Check the options of a solve, and hold them as one record."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, SupportsInt, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.devices import current_device, has_float64
from jaxsdp._backend.precision import was_float32
from jaxsdp._backend.tracing import Numeric, is_traced
from jaxsdp._data.checks import ENABLE_X64, real_array
from jaxsdp._errors import InputError
from jaxsdp._presolve.rewriting import Outputs
from jaxsdp._presolve.standard.precision import Precision

# For each precision, the default tolerance and the least one that round-off allows.
TOLERANCES = {"float64": (1e-8, 1e-15), "float32": (1e-4, 1e-6)}
METHODS = "auto", "factored", "splitting", "paper", "low_rank"
DEFAULT_STEPS = 200  # ten times those of a usual solve
_MOST_STEPS = 1_000_000  # The history has a row for each.
_TRACED_TIME_LIMIT = "time_limit cannot work under jit or vmap; use max_steps there"

Writer = Callable[[str], object]


@dataclass
class Clock:
    """One deadline for all attempts of a call. Only the time of the steps counts towards it."""

    limit: float | None = None  # seconds
    interrupted: Callable[[], bool] = lambda: False
    seconds: float = 0.0  # that the steps have taken so far

    @property
    def has_run_out(self) -> bool:
        return self.limit is not None and self.seconds >= self.limit

    @property
    def must_stop(self) -> bool:
        return self.has_run_out or self.interrupted()


class Options(NamedTuple):
    """The checked options of `solve`, and a few that its callers inside jaxsdp set."""

    precision: Precision
    tol: Array
    max_steps: int
    method: str
    smoothing: Array | None
    clock: Clock
    write: Writer | None  # takes each line of `verbose`
    rank: int | None = None
    inline: bool = True
    has_rounded_data: bool = False  # The solve is in float64, but its data were once float32.
    checks_derivatives: bool = True  # whether a traced call's `centered` is wanted
    outputs: Outputs | None = None  # of a model; `centered` speaks of their derivatives

    @property
    def conversions(self) -> tuple[Precision, ...]:
        """The rewriting from the caller's precision to the working one, if they differ."""
        return () if self.precision.given == self.precision.working else (self.precision,)

    @property
    def itemsize(self) -> int:
        return self.precision.working.itemsize

    @property
    def known_tol(self) -> float:
        """The tolerance as a number for planning, or the default one if it is traced."""
        if is_traced(self.tol):
            default, _ = TOLERANCES[self.precision.working.name]
            return default
        return float(self.tol)

    def refuse_to_watch(self) -> None:
        """Raise an error if an option needs Python between the steps, which a traced call lacks."""
        if self.write:
            raise InputError(
                "verbose=True cannot print under jit or vmap; "
                "read the solution's history afterwards"
            )
        if self.clock.limit is not None:
            raise InputError(_TRACED_TIME_LIMIT)


def print_now(line: str) -> None:
    """Print a line at once, in ASCII if the console lacks one of its symbols."""
    try:
        print(line, flush=True)
    except UnicodeEncodeError:
        plain = line.replace("×", "x").replace("…", "...")
        print(plain.encode("ascii", "replace").decode(), flush=True)


def check_options(
    given: np.dtype,
    tol: object = None,
    max_steps: int = DEFAULT_STEPS,
    method: str = "auto",
    smoothing: object = None,
    verbose: bool = False,
    time_limit: object = None,
    rank: object = None,
    dtype: object = None,
    inline: object = True,
) -> Options:
    """Return the options of `solve` as a record, or raise an `InputError` that names a bad one.

    `given` is the precision of the caller's data, and `dtype` the one to work in.
    """
    if given != jax.dtypes.canonicalize_dtype(given):
        raise InputError(f"problem is {given}, but 64-bit mode is off; {ENABLE_X64}")
    precision = Precision(given, working_precision(dtype))
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, got {method!r}")
    if not _is_integer(max_steps) or not 0 < int(max_steps) <= _MOST_STEPS:
        raise InputError(
            f"max_steps must be an integer from 1 to {_MOST_STEPS:,} and not traced, "
            f"got {max_steps!r}"
        )
    checked_smoothing = _smoothing(smoothing, method, given)
    checked_rank = _rank(rank, method)
    if not isinstance(inline, bool | np.bool_):
        raise InputError(f"inline must be True or False, got {inline!r}")
    clock = Clock(_time_limit(time_limit))
    return Options(
        precision=precision,
        tol=cast(Array, _tolerance(tol, precision)),
        max_steps=int(max_steps),
        method=method,
        smoothing=cast(Array | None, checked_smoothing),
        clock=clock,
        write=print_now if verbose else None,
        rank=checked_rank,
        # On an accelerator, a callback that compiles never returns.
        inline=bool(inline) or current_device().platform != "cpu",
        has_rounded_data=precision.working == np.float64 and (given == np.float32 or was_float32()),
    )


def _is_integer(value: object) -> TypeGuard[SupportsInt]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _smoothing(smoothing: object, method: str, dtype: np.dtype) -> Numeric | None:
    if smoothing is None:
        return None
    if method == "paper":
        raise InputError(
            "smoothing does not work with method 'paper', whose Step 5 always lowers tau"
        )
    return _positive("smoothing", smoothing, dtype)


def _rank(rank: object, method: str) -> int | None:
    if rank is None:
        return None
    if not _is_integer(rank) or int(rank) < 1:
        raise InputError(f"rank must be a positive integer and not traced, got {rank!r}")
    if method not in ("auto", "low_rank"):
        raise InputError(f"rank is an option of method 'low_rank', and means nothing to {method!r}")
    return int(rank)


def _time_limit(limit: object) -> float | None:
    if is_traced(limit):
        raise InputError(_TRACED_TIME_LIMIT)
    if limit is None or (isinstance(limit, float) and limit == np.inf):
        return None
    return float(_positive("time_limit", limit, np.dtype(float)))


def _positive(name: str, value: object, dtype: np.dtype) -> Numeric:
    """Return the option as a scalar of this type. The sign of a traced one cannot be checked."""
    number = real_array(name, value, shape=())
    if is_traced(number):
        return jnp.asarray(number, dtype)
    if not number > 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return number.astype(dtype)


def working_precision(dtype: object) -> np.dtype:
    """Return the precision that the option `dtype` asks for on the current device."""
    if dtype is None:
        return np.dtype(np.float64 if has_float64(current_device()) else np.float32)
    try:
        working = np.dtype(dtype)  # type: ignore[call-overload]
    except TypeError:
        working = None
    if working is None or working.name not in TOLERANCES:
        raise InputError(f"dtype must be 'float32' or 'float64', got {dtype!r}")
    return working


def _tolerance(tol: object, precision: Precision) -> Numeric:
    default, least = TOLERANCES[precision.working.name]
    checked = _positive("tol", default if tol is None else tol, precision.given)
    if not is_traced(checked) and checked < precision.given.type(least):
        remedy = ', or leave out dtype="float32"' if precision.working == np.float32 else ""
        raise InputError(
            f"tol={tol:g} cannot be reached in {precision.working}; "
            f"ask for {least:g} or more{remedy}"
        )
    return checked
