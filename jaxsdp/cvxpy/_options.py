"""Read the options that users pass through CVXPY: jaxsdp's own, and those of other solvers."""

import numbers
import warnings
from typing import Any

from jaxsdp._errors import InputError
from jaxsdp._run.options import TOLERANCES, working_precision

_OWN = (
    "tol",
    "max_steps",
    "method",
    "warm_start",
    "smoothing",
    "verbose",
    "time_limit",
    "rank",
    "dtype",
    "inline",
)

# These are other solvers' names for `tol`, `max_steps` and `time_limit`.
_TOLERANCES = (
    "eps",
    "eps_abs",
    "eps_rel",
    "tol_gap_abs",
    "tol_gap_rel",
    "tol_feas",
    "abstol",
    "reltol",
    "feastol",
)
_STEP_LIMITS = "max_iters", "max_iter", "maxiter", "maxiters"
_TIME_LIMITS = "time_limit_secs", "time_limit_sec"

# These tune SCS, diffcp, Clarabel and similar solvers, and have no counterpart here.
_IGNORED = {
    "acceleration_interval",
    "acceleration_lookback",
    "adaptive_scale",
    "alpha",
    "cg_rate",
    "eps_infeas",
    "gpu",
    "linear_solver",
    "mkl",
    "normalize",
    "rho_x",
    "scale",
    "use_indirect",
    "mode",
    "n_jobs_backward",
    "n_jobs_forward",
    "raise_on_error",
    "solve_method",
    "accept_unknown",
    "direct_solve_method",
    "equilibrate_enable",
    "presolve_enable",
    "tol_infeas_abs",
    "tol_infeas_rel",
    "tol_ktratio",
    "eps_prim_inf",
    "eps_dual_inf",
    "polish",
    "polishing",
}
_KNOWN = {*_OWN, *_TOLERANCES, *_STEP_LIMITS, *_TIME_LIMITS, *_IGNORED}

# Another solver's limit on its iterations is cut to this. Its iterations are far cheaper than our
# steps, and our history has a row for every step that is allowed.
_MOST_STEPS = 1000


def translate(options: dict[str, Any]) -> dict[str, Any]:
    """Turn a user's options into those of `solve`. Our own names override other solvers' names.

    Another solver's tolerance can only tighten ours, and only as far as the precision allows.
    """
    for name in options:
        if name not in _KNOWN:
            raise InputError(f"jaxsdp has no option {name!r}; it has {', '.join(_OWN)}")
    translated = {}
    default_tolerance, least_tolerance = TOLERANCES[working_precision(options.get("dtype")).name]
    tolerances = _positive_values(options, _TOLERANCES)
    if tolerances:
        translated["tol"] = max(min(default_tolerance, *tolerances), least_tolerance)
    step_limits = _positive_values(options, _STEP_LIMITS)
    if step_limits:
        translated["max_steps"] = int(min(_MOST_STEPS, *step_limits))
    time_limits = _positive_values(options, _TIME_LIMITS)
    if time_limits:
        translated["time_limit"] = min(time_limits)
    return translated | {name: options[name] for name in _OWN if name in options}


def _positive_values(options: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
    """Return the values given under any of these names. Zero is left out: to SCS it means none."""
    given = {name: options[name] for name in names if name in options}
    for name, value in given.items():
        if not isinstance(value, numbers.Real) or not float(value) >= 0:
            raise InputError(f"{name} must be a number that is not negative, got {value!r}")
    return [value for value in given.values() if value != 0]


def has_step_limit(options: dict[str, Any]) -> bool:
    """Tell whether the caller has limited the steps, under any solver's name for that."""
    return "max_steps" in translate(options)


def warn_of_ignored(options: dict[str, Any], already_named: set[str]) -> None:
    """Warn of the ignored options that are not in `already_named`, and add them to that set."""
    ignored = (options.keys() & _IGNORED) - already_named
    if ignored:
        already_named.update(ignored)
        names = ", ".join(sorted(ignored))
        warnings.warn(f"jaxsdp ignores these options of other solvers: {names}", stacklevel=3)
