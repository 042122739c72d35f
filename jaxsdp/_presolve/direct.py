"""The chain of a model with a smooth objective. Its variables must stay as they are, so they become y."""

from jaxsdp._backend.tracing import Numeric
from jaxsdp._core.results import Answer, Request
from jaxsdp._presolve.chain import Apply, Chain, Inputs
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.forms import with_a_block
from jaxsdp._presolve.idle_rows import drop_idle_rows
from jaxsdp._presolve.open_bounds import open_bounds
from jaxsdp._presolve.program import ModelPoint, Program


class DirectChain(Chain):
    def _presolve(self, apply: Apply, keeps_norm: bool) -> None:
        apply(drop_idle_rows)
        apply(open_bounds)

    def _choose_form(self, program: Program) -> DualForm:
        return DualForm(with_a_block(program))

    def _judge(  # type: ignore[override]
        self, request: Request[Inputs], symbols: Numeric, point: ModelPoint, answer: Answer
    ) -> tuple[Numeric, Numeric]:
        """The standard form's rows are the model's own, and only the method knows the objective."""
        return answer.error, -answer.dual_objective

    def direction(self, request: Request[Inputs], change: Numeric | None) -> None:
        return None
