"""Take a request along a route and an answer back, and choose between the results of attempts.

These steps are the same for known values and for traced ones.
"""

from collections.abc import Callable

from jaxsdp._backend.compile import call
from jaxsdp._backend.tracing import only_if
from jaxsdp._core.results import Answer, R, Request, Warm, better
from jaxsdp._methods.dense.method import DenseMethod
from jaxsdp._presolve.rewriting import pose
from jaxsdp._run.attempts import Condition, Route
from jaxsdp._run.options import Options
from jaxsdp._run.round_off import Suspects, find_suspects, reconciled


def suspects_of(route: Route, options: Options) -> Suspects | None:
    """Return the equations that round-off in the data may have set against each other."""
    # A route of the low-rank method never holds its data as a dense point.
    if options.has_rounded_data and isinstance(route.method, DenseMethod):
        return route.structure.planned(find_suspects)
    return None


def forward(
    route: Route, suspects: Suspects | None, request: Request, warm: Warm | None
) -> tuple[list[Request], Warm | None]:
    """Apply the route's rewritings, and reconcile the rounded equations of the result.

    Returns:
        The request before each rewriting, followed by the one that the method solves. Then the
        warm start for that one, or None if some rewriting has no way to carry it.
    """
    requests = pose(route.rewritings, request)
    for rewriting in route.rewritings:
        if warm is not None:
            warm = rewriting.warm(warm)
    if suspects is not None:
        requests[-1] = call(reconciled, (), suspects, requests[-1])
    return requests, warm


def back(route: Route, requests: list[Request], answer: Answer) -> Answer:
    """Turn the answer to the last request of `forward` into that to the first."""
    for rewriting, request in reversed(list(zip(route.rewritings, requests[:-1], strict=True))):
        answer = rewriting.back(request, answer)
    return answer


def or_better(
    best: R, condition: Condition, attempt: Callable[[], R], pick: Callable[[R, R], R] = better
) -> R:
    """Run the attempt if the condition holds for the best result so far. Return the better one."""
    return only_if(condition.holds_for(best), lambda: pick(best, attempt()), best)
