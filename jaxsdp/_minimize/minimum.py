"""What `minimize` returns."""

from typing import Any

from jax import Array

from jaxsdp._backend.tracing import Numeric, PyTree, are_known, pytree, static
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.results import Warm
from jaxsdp._data.status import Status, explain, named, tally

_MESSAGES = {
    Status.PRIMAL_INFEASIBLE: (
        "No x meets the constraints. The duals are the proof: their inner products with the constraints' arguments add "
        "up to -1 at every x. Their large entries point to the constraints that conflict."
    ),
    Status.DUAL_INFEASIBLE: "The objective has no lower bound if any x is feasible. Look for a missing constraint.",
    Status.STALLED: (
        "Progress ended at an error of {error:.1e}. The objective may be unbounded below, or not twice differentiable "
        "near its least point, or the constraints may leave no strictly feasible x."
    ),
    Status.INVALID_INPUT: (
        "The objective shows negative curvature or is not finite at x0, or a constraint is not finite, affine or "
        "symmetric, or tol or smoothing is out of range. Outside jit, minimize names any but the first."
    ),
}


@pytree
class Minimum:
    """The best point seen, or a certificate of infeasibility. Under `vmap` every field gains the batch axes.

    Attributes:
        x: The variables, in the pytree of `x0`. They are NaN if the model is infeasible, unbounded or invalid.
        value: The objective at x, or ±∞. Its derivative needs no linear solve.
        duals: The multipliers, in the pytree of the constraints, with a pair for `soc`. The Lagrangian is the objective
            less their inner products with the constraints' arguments.
        steps: The number of steps.
    """

    __module__ = "jaxsdp"

    x: PyTree
    value: Array
    duals: PyTree
    steps: Array
    _status: Array
    _error: Array
    _centered: Array  # see `Deferred.code`
    _deferred: Deferred
    _state: Warm
    _time_limit: float | None = static(default=None)  # if it ended the solve

    @property
    def status(self) -> Any:
        """A `Status`, or an integer array if it is traced or batched.

        PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one.
        """
        return named(self._status)

    @property
    def centered(self) -> Numeric:
        """Whether the derivatives of x can be trusted. After a plain call, reading it runs that check."""
        return self._deferred.read(self._centered, self._error)

    @property
    def message(self) -> str:
        """What happened, and what to do next. A batch has one line for each member."""
        return explain(self._status, self._error, self.steps, self._time_limit, _MESSAGES)

    def __repr__(self) -> str:
        if not are_known(self._status, self._error, self.steps, self.value):
            return "Minimum(traced)"
        if self._status.ndim:
            return f"Minimum({tally(self._status)})"
        return f"Minimum({self.status.name}, value={float(self.value):.9g}, steps={int(self.steps)})"
