"""The options that users pass through CVXPY: jaxsdp's own, and those that they are used to from other solvers."""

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
# What tunes SCS, diffcp, Clarabel and their kin, and has no counterpart here.
_IGNORED = frozenset(
    [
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
    ]
)
_MOST_STEPS = (
    1000  # other solvers count far cheaper iterations, and the history has a row for each step
)


def translate(options: dict[str, Any]) -> dict[str, Any]:
    """Options of `solve`. Another solver's tolerance can only tighten ours, and only as far as the precision allows."""
    for name in options.keys() - {*_OWN, *_TOLERANCES, *_STEP_LIMITS, *_TIME_LIMITS, *_IGNORED}:
        raise InputError(f"jaxsdp has no option {name!r}; it has {', '.join(_OWN)}")

    def given(names: tuple[str, ...]) -> list[Any]:
        for name in options.keys() & names:
            if not isinstance(options[name], numbers.Real) or not options[name] >= 0:
                raise InputError(
                    f"{name} must be a number that is not negative, got {options[name]!r}"
                )
        return [options[name] for name in names if options.get(name)]  # zero means none to SCS

    own = {}
    (default, least) = TOLERANCES[working_precision(options.get("dtype")).name]
    if tolerances := given(_TOLERANCES):
        own["tol"] = max(min(default, *tolerances), least)
    if limits := given(_STEP_LIMITS):
        own["max_steps"] = int(min(_MOST_STEPS, *limits))
    if limits := given(_TIME_LIMITS):
        own["time_limit"] = min(limits)
    return own | {name: options[name] for name in _OWN if name in options}


def has_step_limit(options: dict[str, Any]) -> bool:
    """Whether the caller has limited the steps, under any solver's name for that."""
    return "max_steps" in translate(options)


def warn_of_ignored(options: dict[str, Any], already: set[str]) -> None:
    """One warning for all that are not in `already`, which then has them."""
    if ignored := (options.keys() & _IGNORED) - already:
        already |= ignored
        warnings.warn(
            f"jaxsdp ignores these options of other solvers: {', '.join(sorted(ignored))}",
            stacklevel=3,
        )
