"""The line that is printed for each step."""

from jaxsdp._loop import History
from jaxsdp._methods.protocol import Verdict

HEADER = f"{'step':>4} {'error':>8} {'primal':>8} {'dual':>8} {'compl.':>8} {'tau':>8} {'radius':>8} {'ratio':>8} products  verdict"


def format_step(history: History, step: int) -> str:
    h, radius, ratio, verdict, products, error = (column[step] for column in history)
    numbers = " ".join(f"{value:8.1e}" for value in (error, *h, radius))
    shown = "" if verdict == Verdict.UNTESTED else f"{ratio:.2g}"
    return f"{step + 1:4} {numbers} {shown:>8} {products:8}  {Verdict(verdict).name.lower()}"
