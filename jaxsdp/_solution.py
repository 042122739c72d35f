"""The class `Solution`, which `solve` returns."""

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
    """Wrap `factor_of` in a plain function, which `call` can pickle to name a stored program."""
    return factor_of(X)


@pytree
class Solution:
    """The result of `solve`: the best point that it saw, or a certificate of infeasibility.

    Read `status` first, since it says which of the two this is. A solution is a pytree. Under
    `vmap` every field gains the batch axes.

    Attributes:
        primal_objective: The value C•X + q(X), where q(X) = ½ Σ Q_ij |X_ij|² is the quadratic term.
        dual_objective: The value bᵀy − q(X).
        errors: The six DIMACS errors, measured on the data as you gave it. They cover feasibility
            and membership of the cone on the primal and the dual side, and two forms of the gap.
        steps: The number of steps. If the solver made several attempts, it counts those of the
            attempt that gave the answer.
        history: A record of the arrays `h`, `radius`, `ratio`, `verdict`, `products` and `error`.
            Each has `max_steps` rows, of which the first `steps` are filled.
    """

    __module__ = "jaxsdp"

    primal_objective: Array
    dual_objective: Array
    errors: Array
    steps: Array
    history: History
    _centered: Array  # encoded by `Deferred.code`
    _deferred: Deferred
    _status: Array
    _error: Array  # the error that the status was judged by
    _on_face: Numeric  # whether the answer holds only on a face of the cone
    _Z: Variables | LowRankPoint  # the point, with its entries in the caller's order
    _blocks: tuple[Block, ...] = static()
    _is_single: bool = static()
    _time_limit: float | None = static(default=None)  # set only if it ended the solve

    @staticmethod
    def of(structure: Structure, answer: Answer, options: Options) -> "Solution":
        """Wrap the solver's answer. This is for use inside jaxsdp."""
        return Solution(
            primal_objective=answer.primal_objective,
            dual_objective=answer.dual_objective,
            errors=answer.errors,
            steps=answer.steps,
            history=answer.history,
            _centered=answer.deferred.code(answer.centered, answer.status),
            _deferred=answer.deferred.tied_to(answer.error),
            _status=answer.status,
            _error=answer.error,
            _on_face=answer.holds_only_on_face,
            _Z=answer.Z,
            _blocks=structure.blocks,
            _is_single=structure.is_single,
            _time_limit=options.clock.limit if options.clock.has_run_out else None,
        )

    @property
    def centered(self) -> Numeric:
        """Whether the derivatives of X can be trusted.

        The check can cost as much as another solve. Outside `jit` and `vmap` it therefore runs
        only when you first read this property.
        """
        return self._deferred.read(self._centered, self._error)

    @property
    def X(self) -> PyTree:
        """The primal point, in the form of C.

        The method `"low_rank"` keeps only `factor`. X is then formed when you read it, which raises
        an error if it cannot fit in memory.
        """
        with precision_of(self.y):
            return as_blocks(self._blocks, self._is_single, self._Z.X)

    @property
    def y(self) -> Array:
        """The multipliers of the constraints."""
        return self._Z.y

    @property
    def S(self) -> PyTree:
        """The dual slack, in the form of C.

        After the method `"low_rank"` it is formed when you read it, which raises an error if it
        cannot fit in memory.
        """
        with precision_of(self.y):
            return as_blocks(self._blocks, self._is_single, self._Z.S)

    @property
    def factor(self) -> PyTree:
        """A matrix R with X = RRᴴ. Several blocks give a tuple, and a vector block gives None.

        After the method `"low_rank"`, R has few columns. Otherwise it is square, with the largest
        columns first. R is unique only up to a rotation, so its derivative is the one that has no
        part along the rotations.
        """
        with precision_of(self.y):
            if isinstance(self._Z, LowRankPoint):
                parts = self._Z.factors
            else:
                blocks_of_X = as_blocks(self._blocks, False, self._Z.X)
                parts = tuple(
                    call(_factor, (), X) if len(block.shape) == 2 else None
                    for block, X in zip(self._blocks, blocks_of_X, strict=True)
                )
        return parts[0] if self._is_single else parts

    @property
    def status(self) -> Any:
        """How the solve ended: a `Status`, or an integer array if it is traced or batched."""
        return named(self._status)

    @property
    def message(self) -> str:
        """A text that says what happened and what to do next, with a line for each batch member."""
        fields = self._status, self._error, self.steps, self._on_face
        if not are_known(*fields):
            return explain(self._status, self._error, self.steps, self._time_limit)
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
