"""The chain of a model with a smooth part.

The smooth part is a function of the model's own variables, so these must stay as they are. The
chain therefore rewrites only rows, and takes the dual form, in which the variables are y.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._core.results import Answer, Request
from jaxsdp._presolve.chain import Chain, Inputs, Presolver, Reading, Verdict
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.forms import with_a_block
from jaxsdp._presolve.program import ModelPoint, Program
from jaxsdp._presolve.rows import drop_idle_rows, open_bounds


class DirectChain(Chain):
    """A chain that keeps the variables, and leaves the `curved_rows` to the smooth part."""

    def __init__(self, read: Callable[[bool], Reading], curved_rows: np.ndarray) -> None:
        self._curved_rows = curved_rows
        super().__init__(read, is_smoothed=True)

    def _presolve(self, presolver: Presolver) -> None:
        presolver.apply(partial(open_bounds, never_open=self._curved_rows))
        presolver.apply(drop_idle_rows)

    def _choose_form(self, program: Program) -> DualForm:
        return DualForm(with_a_block(program))

    def _judge(
        self, request: Request[Inputs], symbols: Numeric, point: ModelPoint, answer: Answer
    ) -> Verdict:
        """Keep the method's error, since the standard form's rows are the model's own.

        The objective is in the smooth part and not in the program, so its value here is zero.
        """
        return Verdict(error=answer.error, value=0 * answer.error)

    def direction(self, request: Request[Inputs], change: Numeric | None) -> None:
        return None
