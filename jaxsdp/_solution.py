"""What a solve returns."""

from typing import Any

import numpy as np
from jax import Array

from jaxsdp._backend.tracing import is_traced, pytree, static
from jaxsdp._core.loop import History
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.layout import Block
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, explain
from jaxsdp._data.structure import describe


@pytree
class Solution:
    """The best point seen, or a certificate of infeasibility. Under `vmap` every field gains the batch axes."""

    __module__ = "jaxsdp"

    primal_objective: Array
    dual_objective: Array
    errors: Array  # the six DIMACS errors
    steps: Array
    history: History
    centered: Array  # false warns that derivatives are rough
    _status: Array
    _error: Array  # the one that the status was judged by
    _Z: Variables  # in the caller's order
    _blocks: tuple[Block, ...] = static()
    _is_single: bool = static()
    _time_limit: float | None = static(default=None)  # if it ended the solve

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
        members = zip(*map(np.ravel, (self._status, self._error, self.steps)), strict=True)
        return "\n".join(
            explain(Status(code), error, steps, self.errors.dtype, self._time_limit) for code, error, steps in members
        )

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
