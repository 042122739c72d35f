"""The chain of a model with a smooth part. Its variables must stay as they are, so they become y."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._core.results import Answer, Request
from jaxsdp._presolve.chain import Apply, Chain, Inputs, Reading
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.forms import with_a_block
from jaxsdp._presolve.program import ModelPoint, Program
from jaxsdp._presolve.rows import drop_idle_rows, open_bounds


class DirectChain(Chain):
    """Its `curved_rows` are left to the smooth part."""

    def __init__(self, read: Callable[[bool], Reading], curved_rows: np.ndarray) -> None:
        self._curved_rows = curved_rows
        super().__init__(read, is_smoothed=True)

    def _presolve(self, apply: Apply, keeps_norm: bool) -> None:
        apply(partial(open_bounds, never_open=self._curved_rows))
        apply(drop_idle_rows)

    def _choose_form(self, program: Program) -> DualForm:
        return DualForm(with_a_block(program))

    def _judge(  # type: ignore[override]
        self, request: Request[Inputs], symbols: Numeric, point: ModelPoint, answer: Answer
    ) -> tuple[Numeric, Numeric]:
        """The standard form's rows are the model's own, and the objective is not in it."""
        return answer.error, 0 * answer.error

    def direction(self, request: Request[Inputs], change: Numeric | None) -> None:
        return None
