"""What a solve returns."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._input import ENABLE_X64
from jaxsdp._layout import Block
from jaxsdp._loop import History
from jaxsdp._problem import as_blocks
from jaxsdp._residual import Variables
from jaxsdp._structure import describe
from jaxsdp._tracing import is_traced, pytree, static


class Status(enum.IntEnum):
    """How a solve ended. The members are integers, so they compare with a traced status too."""

    __module__ = "jaxsdp"

    OPTIMAL = 0
    NEAR_OPTIMAL = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    MAX_STEPS = 4
    STALLED = 5
    INVALID_INPUT = 6


_MESSAGES = {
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
    Status.INVALID_INPUT: "C, A or b holds NaN or infinity, or tol or smoothing is out of range. Nothing was solved.",
}


def is_solved(status: Any) -> Any:
    return (status == Status.OPTIMAL.value) | (status == Status.NEAR_OPTIMAL.value)


def explain(status: Status, error: float, steps: int, dtype: Any) -> str:
    text = _MESSAGES[status].format(error=error, steps=steps)
    if dtype == jnp.float32 and status in (Status.NEAR_OPTIMAL, Status.MAX_STEPS, Status.STALLED):
        text += f" This solve ran in float32; for more digits, {ENABLE_X64}."
    return text


@pytree
class Solution:
    """The best point seen, or a certificate of infeasibility. Under `vmap` every field gains the batch axes."""

    primal_objective: Array
    dual_objective: Array
    errors: Array  # the six DIMACS errors
    steps: Array
    history: History
    centered: Array  # false warns that derivatives are rough
    _status: Array
    _Z: Variables  # in the caller's order
    _blocks: tuple[Block, ...] = static()
    _is_single: bool = static()

    @property
    def X(self) -> Any:
        return as_blocks(self._blocks, self._is_single, self._Z.X)

    @property
    def y(self) -> Array:
        return self._Z.y

    @property
    def S(self) -> Any:
        return as_blocks(self._blocks, self._is_single, self._Z.S)

    @property
    def status(self) -> Any:
        """A `Status`, or an integer array if it is traced or batched."""
        return Status(int(self._status)) if self._is_known and not self._status.ndim else self._status

    @property
    def message(self) -> str:
        """What happened, and what to do next. A batch has one line for each member."""
        if not self._is_known:
            return "The status is traced. Return the solution from the transformed function to read its message."
        members = zip(*map(np.ravel, (self._status, np.max(np.asarray(self.errors), -1), self.steps)), strict=True)
        return "\n".join(explain(Status(code), error, steps, self.errors.dtype) for code, error, steps in members)

    @property
    def _is_known(self) -> bool:
        parts = self._status, self.errors, self.steps
        return all(isinstance(part, Array | np.ndarray | np.generic) for part in parts) and not is_traced(parts)

    def __repr__(self) -> str:
        if not self._is_known or is_traced(self.primal_objective):
            return f"Solution(traced, {describe(self._blocks)})"
        if self._status.ndim:
            codes, counts = np.unique(self._status, return_counts=True)
            tally = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
            return f"Solution(batch of shape {self._status.shape}: {tally})"
        return (
            f"Solution({self.status.name}, objective={float(self.primal_objective):.9g}, "
            f"error={np.max(np.asarray(self.errors)):.1e}, steps={int(self.steps)})"
        )
