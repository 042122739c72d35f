"""The line that is printed for each step."""

from jaxsdp._core.loop import History
from jaxsdp._core.method import Verdict

_COLUMNS = "error", "primal", "dual", "compl.", "tau", "radius", "ratio", "products"
HEADER = "step " + " ".join(f"{name:>8}" for name in _COLUMNS) + "  verdict"


def format_step(history: History, step: int) -> str:
    h, radius, ratio, verdict, products, error = (column[step] for column in history)
    numbers = " ".join(f"{value:8.1e}" for value in (error, *h, radius))
    shown = "" if verdict == Verdict.UNTESTED else f"{ratio:.2g}"
    return f"{step + 1:4} {numbers} {shown:>8} {products:8}  {Verdict(int(verdict)).name.lower()}"
