"""Format the lines that `verbose` prints."""

from collections.abc import Iterable
from itertools import chain

from jaxsdp._core.loop import History
from jaxsdp._core.steps import Verdict
from jaxsdp._run.attempts import Attempt
from jaxsdp._run.options import Writer

# Past this many entries in a block, planning the dense methods takes seconds and gigabytes.
_MOST_LISTED = 10**7
_COLUMNS = "error", "primal", "dual", "compl.", "tau", "radius", "ratio", "products"
HEADER = "step " + " ".join(f"{name:>8}" for name in _COLUMNS) + "  verdict"


def with_plan(plan: Iterable[Attempt], write: Writer) -> tuple[Iterable[Attempt], Writer]:
    """Return the same plan, and a writer that puts a list of its attempts before the first line."""
    rest = iter(plan)
    first = next(rest)
    names = [first.name]
    later = []
    if max(block.length for block in first.route.structure.blocks) > _MOST_LISTED:
        names.append("the rest is planned if needed")
    else:
        later = list(rest)
        names += [f"{attempt.condition.value}, {attempt.name}" for attempt in later]
    prefix = f"Plan: {'; '.join(names)}. "

    def write_with_prefix(line: str) -> None:
        nonlocal prefix
        write(prefix + line)
        prefix = ""

    return chain([first], later, rest), write_with_prefix


def heading(attempt: Attempt, is_new_route: bool) -> str:
    """Announce an attempt. The first on a route also says what its rewritings have done."""
    if attempt.method is None:
        return f"Now {attempt.name}"
    notes = [str(rewriting) for rewriting in attempt.route.rewritings] if is_new_route else []
    now = f"Now {attempt.name}: {attempt.route.structure}, method {attempt.method.name}"
    return " ".join([*filter(None, notes), now])


def step_line(history: History, step: int) -> str:
    """Return the line of one step, in the columns of `HEADER`."""
    h, radius, ratio, verdict, products, error = (column[step] for column in history)
    numbers = " ".join(f"{value:8.1e}" for value in (error, *h, radius))
    shown_ratio = "" if verdict == Verdict.UNTESTED else f"{ratio:.2g}"
    verdict_name = Verdict(int(verdict)).name.lower()
    return f"{step + 1:4} {numbers} {shown_ratio:>8} {products:8}  {verdict_name}"
