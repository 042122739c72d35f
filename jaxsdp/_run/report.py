"""What `verbose` prints."""

from collections.abc import Iterable
from itertools import chain

from jaxsdp._core.loop import History
from jaxsdp._core.steps import Verdict
from jaxsdp._run.attempts import Attempt
from jaxsdp._run.options import Writer

_MOST_LISTED = (
    10**7
)  # entries of a block, past which planning the dense methods takes seconds and gigabytes
_COLUMNS = "error", "primal", "dual", "compl.", "tau", "radius", "ratio", "products"
HEADER = "step " + " ".join(f"{name:>8}" for name in _COLUMNS) + "  verdict"


def with_plan(plan: Iterable[Attempt], write: Writer) -> tuple[Iterable[Attempt], Writer]:
    """The same plan and writer, whose first line begins with the plan."""
    first = next(rest := iter(plan))
    is_large = max(block.length for block in first.route.structure.blocks) > _MOST_LISTED
    later = [] if is_large else list(rest)
    names = [first.name, *(f"{attempt.condition.value}, {attempt.name}" for attempt in later)]
    pending = [f"Plan: {'; '.join(names)}{'; the rest is planned if needed' * is_large}. "]
    return chain([first], later, rest), lambda line: write(
        (pending.pop() if pending else "") + line
    )


def heading(attempt: Attempt, is_new_route: bool) -> str:
    if attempt.method is None:
        return f"Now {attempt.name}"
    notes = [
        note for rewriting in attempt.route.rewritings if is_new_route and (note := str(rewriting))
    ]
    return " ".join(
        [*notes, f"Now {attempt.name}: {attempt.route.structure}, method {attempt.method.name}"]
    )


def step_line(history: History, step: int) -> str:
    h, radius, ratio, verdict, products, error = (column[step] for column in history)
    numbers = " ".join(f"{value:8.1e}" for value in (error, *h, radius))
    shown = "" if verdict == Verdict.UNTESTED else f"{ratio:.2g}"
    return f"{step + 1:4} {numbers} {shown:>8} {products:8}  {Verdict(int(verdict)).name.lower()}"
