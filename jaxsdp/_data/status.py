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
        DUAL_INFEASIBLE: X is a direction in which the objective falls without bound.
        MAX_STEPS: The steps or the time ran out.
        STALLED: Progress ended at an error above √`tol`.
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
    """Why `minimize` failed, as far as the evidence shows.

    The code of a cause may also hold the number of the kink or the constraint that it concerns. The
    objective is numbered after the constraints.
    """

    UNKNOWN = 0
    NEGATIVE_CURVATURE = 1  # The model curves downwards at a feasible point.
    NOISY_HESSIAN = 2  # Round-off spoils the Hessian.
    NOT_FINITE_AT_START = 3  # A function or its gradient is not finite at the start.
    FALLS_WITHOUT_BOUND = 4  # The objective keeps falling as the point runs away.
    NO_FEASIBLE_POINT = 5  # A constraint was never met.
    NOT_FINITE = 6  # A constraint or the objective holds NaN or infinity.
    NOT_SYMMETRIC = 7  # The matrix of a constraint is not symmetric.
    DISAGREES = 8  # A function has a constant derivative, but is not affine.
    WRONG_SIGN = 9  # A kink is concave.
    MISREAD = 10  # A kink was read as another function.
    ON_A_KINK = 11  # The point lies on a kink of which the solver saw only one side.
    ABOVE_CHORD = 12  # The values between two feasible points show that the model is not convex.
    BEATEN = 13  # Another feasible point is better.
    FALSE_PROOF = 14  # The proof of infeasibility rests on a constraint that is not concave.


MESSAGES = {
    Status.OPTIMAL: "Solved to an error of {error:.1e} in {steps} steps.",
    Status.NEAR_OPTIMAL: (
        "Progress ended at an error of {error:.1e}, short of the tolerance. The point is usable if "
        "that is accurate enough. If not, look for constraints that leave no strictly feasible "
        "point."
    ),
    Status.PRIMAL_INFEASIBLE: (
        "No X meets the constraints. y is the proof: b'y = 1 and S = -A*(y) is in the dual cone. "
        "Its large entries point to the constraints that conflict."
    ),
    Status.DUAL_INFEASIBLE: (
        "The dual has no feasible point, so the primal is unbounded if it is feasible. X is the "
        "proof: it is in the cone, A(X) = 0 and <C, X> = -1. Look for a missing constraint or a "
        "wrong sign."
    ),
    Status.MAX_STEPS: (
        "Stopped after {steps} steps at an error of {error:.1e}. Raise max_steps to go on."
    ),
    Status.STALLED: (
        "Progress ended at an error of {error:.1e}. The problem may be ill-posed or on the edge of "
        "infeasibility. Rescale it, remove nearly dependent constraints, or try another method."
    ),
    Status.INVALID_INPUT: (
        "The data holds NaN or infinity, Q is negative, or tol or smoothing is out of range. "
        "Nothing was solved."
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
_OUT_OF_TIME = (
    "The time limit of {limit:g} s ran out after {steps} steps, at an error of {error:.1e}. "
    "Raise time_limit to go on."
)
_TRACED = (
    "The status is traced. Return the solution from the transformed function to read its message."
)


def is_solved(status: N) -> N:
    return (status == Status.OPTIMAL.value) | (status == Status.NEAR_OPTIMAL.value)


def has_certificate(status: Numeric) -> Numeric:
    return (status == Status.PRIMAL_INFEASIBLE.value) | (status == Status.DUAL_INFEASIBLE.value)


def has_point(status: Numeric) -> Numeric:
    """Tell whether a result is unsolved, but still holds the best point that was seen."""
    return (status == Status.MAX_STEPS.value) | (status == Status.STALLED.value)


def falls_short(status: Numeric) -> Numeric:
    """Tell whether progress ended above the tolerance, so that another attempt may do better."""
    return (status == Status.NEAR_OPTIMAL.value) | (status == Status.STALLED.value)


def is_final(status: Numeric) -> Numeric:
    """Tell whether no other attempt could do better."""
    is_answered = (status == Status.OPTIMAL.value) | has_certificate(status)
    return is_answered | (status == Status.INVALID_INPUT.value)


def first_status(
    error: Array, tol: Array, has_stalled: Array, proves: Array, is_valid: Array
) -> Array:
    """Return the status of the loop's best point.

    `proves` holds two flags: whether the point proves the primal infeasible, and whether the dual.
    """
    status = jnp.where(has_stalled, Status.STALLED.value, Status.MAX_STEPS.value)
    # Each rule overrides those before it.
    for holds, new_status in (
        (has_stalled & (error <= jnp.sqrt(tol)), Status.NEAR_OPTIMAL),
        (error <= tol, Status.OPTIMAL),
        (proves[1], Status.DUAL_INFEASIBLE),
        (proves[0], Status.PRIMAL_INFEASIBLE),
        (~is_valid, Status.INVALID_INPUT),
    ):
        status = jnp.where(holds, new_status.value, status)
    return status.astype(jnp.int32)


def demoted(status: N, error: Numeric, tol: Numeric) -> N:
    """Lower a solved status to what a new measure of its error allows. Others stay as they are."""
    xp = arrays_of(status, error, tol)
    lowered = xp.where(error**2 <= tol, Status.NEAR_OPTIMAL.value, Status.STALLED.value)
    earned = xp.where(error <= tol, status, lowered)
    return xp.where(is_solved(status), earned, status).astype("int32")


def shown_value(status: Numeric, value: N) -> N:
    """Replace a model's value by an infinity for a certificate, and by NaN for invalid input."""
    for special, replacement in (
        (Status.PRIMAL_INFEASIBLE, np.inf),
        (Status.DUAL_INFEASIBLE, -np.inf),
        (Status.INVALID_INPUT, np.nan),
    ):
        value = arrays_of(status, value).where(status == special.value, replacement, value)
    return value


def explain(
    statuses: Numeric,
    errors: Numeric,
    steps: Numeric,
    time_limit: float | None,
    own: dict[Status, str] | None = None,
) -> str:
    """Return a result's message, with one line for each member of a batch.

    Args:
        time_limit: The limit in seconds if it has ended the solve, and otherwise None.
        own: Messages that replace those of `MESSAGES`, for a caller who has no X and y.
    """
    if not are_known(statuses, errors, steps):
        return _TRACED
    messages = MESSAGES | (own or {})
    if time_limit is not None:
        messages[Status.MAX_STEPS] = _OUT_OF_TIME
    members = zip(np.ravel(statuses), np.ravel(errors), np.ravel(steps), strict=True)
    return "\n".join(
        messages[Status(code)].format(error=error, steps=count, limit=time_limit)
        for code, error, count in members
    )


def named(statuses: Any) -> Any:
    """Return a single known status as a `Status`, and a traced or batched one as it is."""
    return Status(int(statuses)) if are_known(statuses) and statuses.ndim == 0 else statuses


def tally(statuses: Numeric) -> str:
    """Summarise a batch, as in "batch of shape (3,): 2 OPTIMAL, 1 STALLED"."""
    codes, counts = np.unique(statuses, return_counts=True)
    words = [f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)]
    return f"batch of shape {statuses.shape}: {', '.join(words)}"
