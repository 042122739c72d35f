"""What the command says of a solution, as text or as JSON."""

import json
import math
from typing import NamedTuple

from jaxsdp._solution import Solution

_LABEL_WIDTH = 18


class Report(NamedTuple):
    """The fields of the JSON object, in their order. The objectives have the file's sign."""

    status: str
    primal_objective: float
    dual_objective: float
    steps: int
    centered: bool
    errors: list[float]
    seconds: float
    message: str

    def as_json(self) -> str:
        fields = {name: _with_nulls(value) for name, value in self._asdict().items()}
        return json.dumps(fields, allow_nan=False)

    def as_text(self) -> str:
        rows = {
            "Status:": self.status,
            "Primal objective:": f"{self.primal_objective:.9e}",
            "Dual objective:": f"{self.dual_objective:.9e}",
            "DIMACS errors:": " ".join(f"{error:.1e}" for error in self.errors),
            "Seconds:": f"{self.seconds:.2f}, compiling included",
        }
        lines = [label.ljust(_LABEL_WIDTH) + value for label, value in rows.items()]
        return "\n".join(["", *lines, self.message])


def describe(solution: Solution, sign: int, seconds: float, checks_derivatives: bool) -> Report:
    """Return the report of a solution. Without `checks_derivatives`, `centered` is false."""
    return Report(
        status=solution.status.name.lower(),
        primal_objective=sign * float(solution.primal_objective),
        dual_objective=sign * float(solution.dual_objective),
        steps=int(solution.steps),
        centered=checks_derivatives and bool(solution.centered),
        errors=solution.errors.tolist(),
        seconds=seconds,
        message=solution.message,
    )


def _with_nulls(value: object) -> object:
    """Replace the numbers that are not finite by None, since strict JSON cannot spell them."""
    if isinstance(value, list):
        return list(map(_with_nulls, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
