"""What a solve returns."""

from typing import Any

import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.precision import precision_of
from jaxsdp._backend.tracing import Numeric, PyTree, are_known, pytree, static
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.loop import History
from jaxsdp._core.results import Answer
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.layout import Block
from jaxsdp._data.low_rank import LowRankPoint, factor_of
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import ON_A_FACE, explain, named, tally
from jaxsdp._data.structure import Structure, describe
from jaxsdp._run.options import Options


def _factor(X: Array) -> Array:
    return factor_of(X)


@pytree
class Solution:
    """The best point seen, or a certificate of infeasibility. Under `vmap` every field gains the batch axes.

    Attributes:
        primal_objective: C•X + q(X).
        dual_objective: bᵀy − q(X).
        errors: The six DIMACS errors, on your data.
        steps: The number of steps, of the attempt that gave the answer.
        history: The arrays `h`, `radius`, `ratio`, `verdict`, `products` and `error`. They have a row for each of
            `max_steps` steps, and are filled up to `steps`.
    """

    __module__ = "jaxsdp"

    primal_objective: Array
    dual_objective: Array
    errors: Array
    steps: Array
    history: History
    _centered: Array  # see `Deferred.code`
    _deferred: Deferred
    _status: Array
    _error: Array  # the one that the status was judged by
    _on_face: Numeric
    _Z: Variables | LowRankPoint  # in the caller's order
    _blocks: tuple[Block, ...] = static()
    _is_single: bool = static()
    _time_limit: float | None = static(default=None)  # if it ended the solve

    @staticmethod
    def of(structure: Structure, answer: Answer, options: Options) -> "Solution":
        return Solution(
            answer.primal_objective,
            answer.dual_objective,
            answer.errors,
            answer.steps,
            answer.history,
            answer.deferred.code(answer.centered, answer.status),
            answer.deferred.tied_to(answer.error),
            answer.status,
            answer.error,
            answer.holds_only_on_face,
            answer.Z,
            structure.blocks,
            structure.is_single,
            _time_limit=options.clock.limit if options.clock.has_run_out else None,
        )

    @property
    def centered(self) -> Numeric:
        """Whether the derivative of X can be trusted. After a plain call, reading it runs that check."""
        return self._deferred.read(self._centered, self._error)

    @property
    def X(self) -> PyTree:
        """The primal point, in the form of C. After `"low_rank"` it is formed now, or refused if it cannot fit."""
        with precision_of(self.y):
            return as_blocks(self._blocks, self._is_single, self._Z.X)

    @property
    def y(self) -> Array:
        """The multipliers of the constraints."""
        return self._Z.y

    @property
    def S(self) -> PyTree:
        """The dual slack, in the form of C. After `"low_rank"` it is formed now, or refused if it cannot fit."""
        with precision_of(self.y):
            return as_blocks(self._blocks, self._is_single, self._Z.S)

    @property
    def factor(self) -> PyTree:
        """R with X = RRᴴ: a tuple for several blocks, and None for a vector block.

        After `"low_rank"` it has few columns. Otherwise it is square, with the largest columns first. It is unique only
        up to a rotation, so its derivative is the one with no part along the rotations.
        """
        with precision_of(self.y):
            if isinstance(self._Z, LowRankPoint):
                parts = self._Z.factors
            else:
                matrices = zip(self._blocks, as_blocks(self._blocks, False, self._Z.X), strict=True)
                parts = tuple(
                    call(_factor, (), X) if len(block.shape) == 2 else None for block, X in matrices
                )
        return parts[0] if self._is_single else parts

    @property
    def status(self) -> Any:
        """A `Status`, or an integer array if it is traced or batched."""
        return named(self._status)

    @property
    def message(self) -> str:
        """What happened, and what to do next. A batch has one line for each member."""
        fields = self._status, self._error, self.steps, self._on_face
        if not are_known(*fields):
            return explain(*fields[:3], self._time_limit)
        return "\n".join(
            explain(status, error, steps, self._time_limit, ON_A_FACE if on_face else None)
            for status, error, steps, on_face in zip(*map(np.ravel, fields), strict=True)
        )

    def __repr__(self) -> str:
        if not are_known(self._status, self.errors, self.steps, self.primal_objective):
            return f"Solution(traced, {describe(self._blocks)})"
        if self._status.ndim:
            return f"Solution({tally(self._status)})"
        return (
            f"Solution({self.status.name}, objective={float(self.primal_objective):.9g}, "
            f"error={np.max(np.asarray(self.errors)):.1e}, steps={int(self.steps)})"
        )
