"""The options of a solve, checked."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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
_MOST_STEPS = 1_000_000  # the history has a row for each

Writer = Callable[[str], object]


@dataclass
class Clock:
    """One deadline for all the attempts of a call. Only the steps of a plain call count."""

    limit: float | None = None
    interrupted: Callable[[], bool] = lambda: False
    seconds: float = 0.0

    @property
    def has_run_out(self) -> bool:
        return self.limit is not None and self.seconds >= self.limit

    @property
    def must_stop(self) -> bool:
        return self.has_run_out or self.interrupted()


class Options(NamedTuple):
    precision: Precision
    tol: Array
    max_steps: int
    method: str
    smoothing: Array | None
    clock: Clock
    write: Writer | None  # takes a line for each step
    rank: int | None = None
    inline: bool = True
    has_rounded_data: bool = False  # The solve is in float64, but its data were once float32.
    checks_derivatives: bool = True  # whether a traced call's `centered` is wanted
    outputs: Outputs | None = None  # of a model, whose derivatives that speaks of

    @property
    def conversions(self) -> tuple[Precision, ...]:
        return (self.precision,) * (self.precision.given != self.precision.working)

    @property
    def itemsize(self) -> int:
        return self.precision.working.itemsize

    @property
    def known_tol(self) -> float:
        return (
            TOLERANCES[self.precision.working.name][0] if is_traced(self.tol) else float(self.tol)
        )

    def refuse_to_watch(self) -> None:
        if self.write:
            raise InputError(
                "verbose=True cannot print under jit or vmap; read the solution's history afterwards"
            )
        if self.clock.limit is not None:
            raise InputError("time_limit cannot work under jit or vmap; use max_steps there")


def print_now(line: str) -> None:
    """Not every console has every symbol."""
    try:
        print(line, flush=True)
    except UnicodeEncodeError:
        print(
            line.replace("×", "x").replace("…", "...").encode("ascii", "replace").decode(),
            flush=True,
        )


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
    """`given` is the precision of the caller's data, and `dtype` the one to work in."""
    if given != jax.dtypes.canonicalize_dtype(given):
        raise InputError(f"problem is {given}, but 64-bit mode is off; {ENABLE_X64}")
    precision = Precision(given, working_precision(dtype))
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, got {method!r}")
    if (
        isinstance(max_steps, bool)
        or not isinstance(max_steps, numbers.Integral)
        or not 0 < max_steps <= _MOST_STEPS
    ):
        raise InputError(
            f"max_steps must be an integer from 1 to {_MOST_STEPS:,} and not traced, got {max_steps!r}"
        )
    if smoothing is not None:
        if method == "paper":
            raise InputError(
                "smoothing does not work with method 'paper', whose Step 5 always lowers tau"
            )
        smoothing = _positive("smoothing", smoothing, given)
    if rank is not None:
        if isinstance(rank, bool) or not isinstance(rank, numbers.Integral) or int(rank) < 1:
            raise InputError(f"rank must be a positive integer and not traced, got {rank!r}")
        if method not in ("auto", "low_rank"):
            raise InputError(
                f"rank is an option of method 'low_rank', and means nothing to {method!r}"
            )
    if not isinstance(inline, bool | np.bool_):
        raise InputError(f"inline must be True or False, got {inline!r}")
    if is_traced(time_limit):
        raise InputError("time_limit cannot work under jit or vmap; use max_steps there")
    if time_limit is not None:
        is_endless = isinstance(time_limit, float) and time_limit == np.inf
        time_limit = (
            None if is_endless else float(_positive("time_limit", time_limit, np.dtype(float)))
        )
    return Options(
        precision,
        _tolerance(tol, precision),
        int(max_steps),
        method,
        smoothing,
        Clock(time_limit),
        print_now if verbose else None,
        None if rank is None else int(rank),
        # On an accelerator, a callback that compiles never returns.
        bool(inline) or current_device().platform != "cpu",
        has_rounded_data=precision.working == np.float64 and (given == np.float32 or was_float32()),
    )


def _positive(name: str, value: object, dtype: np.dtype) -> Numeric:
    number = real_array(name, value, shape=())
    if is_traced(number):
        return jnp.asarray(number, dtype)
    if not number > 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return number.astype(dtype)


def working_precision(dtype: object) -> np.dtype:
    """The precision that the option `dtype` asks for on the current device."""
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
            f"tol={tol:g} cannot be reached in {precision.working}; ask for {least:g} or more{remedy}"
        )
    return checked
