"""How a solve can end, and what to tell the caller."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import N, Numeric, are_known, arrays_of


class Status(enum.IntEnum):
    """How a solve ended. The members are integers, so they compare with a traced status too.

    Attributes:
        OPTIMAL: The error on your data is at most `tol`.
        NEAR_OPTIMAL: Progress ended at an error of at most √`tol`, or X is optimal but the dual's
            optimum is not attained.
        PRIMAL_INFEASIBLE: y proves that no X meets the constraints.
        DUAL_INFEASIBLE: X is a direction of endless descent.
        MAX_STEPS: The steps or the time ran out.
        STALLED: Progress ended at a larger error.
        INVALID_INPUT: A traced value was NaN or out of range.
    """

    __module__ = "jaxsdp"

    OPTIMAL = 0
    NEAR_OPTIMAL = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    MAX_STEPS = 4
    STALLED = 5
    INVALID_INPUT = 6


class Cause(enum.IntEnum):
    """What the evidence shows of a failure of `minimize`."""

    UNKNOWN = 0
    NEGATIVE_CURVATURE = 1
    NOISY_HESSIAN = 2
    NOT_FINITE_AT_START = 3
    FALLS_WITHOUT_BOUND = 4
    NO_FEASIBLE_POINT = 5
    # These come with the number of a constraint, and the objective is the last.
    NOT_FINITE = 6
    NOT_SYMMETRIC = 7
    DISAGREES = 8
    WRONG_SIGN = 9  # with the number of a kink
    # These come with none again.
    MISREAD = 10
    ON_A_KINK = 11
    ABOVE_CHORD = 12
    BEATEN = 13
    FALSE_PROOF = 14


MESSAGES = {
    Status.OPTIMAL: "Solved to an error of {error:.1e} in {steps} steps.",
    Status.NEAR_OPTIMAL: (
        "Progress ended at an error of {error:.1e}, short of the tolerance. The point is usable if that is accurate "
        "enough. If not, look for constraints that leave no strictly feasible point."
    ),
    Status.PRIMAL_INFEASIBLE: (
        "No X meets the constraints. y is the proof: b'y = 1 and S = -A*(y) is in the dual cone. Its large entries "
        "point to the constraints that conflict."
    ),
    Status.DUAL_INFEASIBLE: (
        "The dual has no feasible point, so the primal is unbounded if it is feasible. X is the proof: it is in the "
        "cone, A(X) = 0 and <C, X> = -1. Look for a missing constraint or a wrong sign."
    ),
    Status.MAX_STEPS: "Stopped after {steps} steps at an error of {error:.1e}. Raise max_steps to go on.",
    Status.STALLED: (
        "Progress ended at an error of {error:.1e}. The problem may be ill-posed or on the edge of infeasibility. "
        "Rescale it, remove nearly dependent constraints, or try another method."
    ),
    Status.INVALID_INPUT: (
        "The data holds NaN or infinity, Q is negative, or tol or smoothing is out of range. Nothing was solved."
    ),
}
# These replace the messages above for an answer that holds only on a face.
ON_A_FACE = {
    Status.NEAR_OPTIMAL: (
        "The constraints force part of X to vanish. Without that part the problem was solved to an "
        "error of {error:.1e}, so X and its value are right. The dual's optimum is not attained by "
        "any y that was found, and may be lower, so do not rely on y and S."
    ),
    Status.PRIMAL_INFEASIBLE: (
        "No X meets the constraints. They force part of X to vanish, and y is the proof for the "
        "rest: b'y = 1, and S = -A*(y) is in the dual cone once that part is left out."
    ),
    Status.STALLED: (
        "The model is ill-posed. Its constraints leave the multipliers no interior, and its own "
        "optimum is not attained by any point that was found."
    ),
}
_OUT_OF_TIME = "The time limit of {limit:g} s ran out after {steps} steps, at an error of {error:.1e}. Raise time_limit to go on."


def is_solved(status: N) -> N:
    return (status == Status.OPTIMAL.value) | (status == Status.NEAR_OPTIMAL.value)


def first_status(
    error: Array, tol: Array, has_stalled: Array, proves: Array, is_valid: Array
) -> Array:
    """The status of the loop's best point. `proves` says whether it is a certificate against either side."""
    status = jnp.where(has_stalled, Status.STALLED.value, Status.MAX_STEPS.value)
    for holds, verdict in (
        (has_stalled & (error <= jnp.sqrt(tol)), Status.NEAR_OPTIMAL),
        (error <= tol, Status.OPTIMAL),
        (proves[1], Status.DUAL_INFEASIBLE),
        (proves[0], Status.PRIMAL_INFEASIBLE),
        (~is_valid, Status.INVALID_INPUT),
    ):
        status = jnp.where(holds, verdict.value, status)
    return status.astype(jnp.int32)


def has_certificate(status: Numeric) -> Numeric:
    return (status == Status.PRIMAL_INFEASIBLE.value) | (status == Status.DUAL_INFEASIBLE.value)


def has_point(status: Numeric) -> Numeric:
    """Whether an unsolved result is still the best point seen."""
    return (status == Status.MAX_STEPS.value) | (status == Status.STALLED.value)


def falls_short(status: Numeric) -> Numeric:
    """Whether progress ended above the tolerance, so that another form of the problem may do better."""
    return (status == Status.NEAR_OPTIMAL.value) | (status == Status.STALLED.value)


def is_final(status: Numeric) -> Numeric:
    """Whether no other attempt could do better."""
    return (
        (status == Status.OPTIMAL.value)
        | has_certificate(status)
        | (status == Status.INVALID_INPUT.value)
    )


def demoted(status: N, error: Numeric, tol: Numeric) -> N:
    """The status of a solved problem, once its point has been judged again."""
    where = arrays_of(status, error, tol).where
    earned = where(
        error <= tol,
        status,
        where(error**2 <= tol, Status.NEAR_OPTIMAL.value, Status.STALLED.value),
    )
    return where(is_solved(status), earned, status).astype("int32")


def shown_value(status: Numeric, value: N) -> N:
    """A model's value: infinite where it has a certificate, and NaN where its input is invalid."""
    for verdict, number in (
        (Status.PRIMAL_INFEASIBLE, np.inf),
        (Status.DUAL_INFEASIBLE, -np.inf),
        (Status.INVALID_INPUT, np.nan),
    ):
        value = arrays_of(status, value).where(status == verdict.value, number, value)
    return value


def explain(
    statuses: Numeric,
    errors: Numeric,
    steps: Numeric,
    time_limit: float | None,
    own: dict[Status, str] | None = None,
) -> str:
    """One line for each member of a batch. `own` messages replace those that speak of X and y."""
    if not are_known(statuses, errors, steps):
        return "The status is traced. Return the solution from the transformed function to read its message."
    messages = (
        MESSAGES | (own or {}) | ({} if time_limit is None else {Status.MAX_STEPS: _OUT_OF_TIME})
    )
    lines = []
    for code, error, count in zip(*map(np.ravel, (statuses, errors, steps)), strict=True):
        lines.append(messages[Status(code)].format(error=error, steps=count, limit=time_limit))
    return "\n".join(lines)


def named(statuses: Any) -> Any:
    """A `Status`, or the same array if it is traced or batched."""
    return Status(int(statuses)) if are_known(statuses) and not statuses.ndim else statuses


def tally(statuses: Numeric) -> str:
    codes, counts = np.unique(statuses, return_counts=True)
    words = ", ".join(
        f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)
    )
    return f"batch of shape {statuses.shape}: {words}"
