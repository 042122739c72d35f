"""Attach derivatives to the answer of a route, and check whether they can be trusted.

The solve itself is never differentiated. A separate program takes the request and the point that
was found. It goes through the rewritings, the method's implicit rule, and back.
"""

from typing import NamedTuple

from jaxsdp._backend.compile import call
from jaxsdp._backend.internals import eval_context
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.precision import Packed, precision_of
from jaxsdp._backend.routines import Effort
from jaxsdp._backend.tracing import Numeric, PyTree, on_host, without_derivatives
from jaxsdp._core.loop import History
from jaxsdp._core.method import AnyMethod
from jaxsdp._core.results import Answer, Ending, Request
from jaxsdp._data.judge import is_centered
from jaxsdp._presolve.rewriting import Outputs, pose
from jaxsdp._presolve.standard.cost_forms import cost_direction
from jaxsdp._run.attempts import Rewritings, Route
from jaxsdp._run.options import Options
from jaxsdp._run.stages import effort_of

Found = Packed[tuple[Ending, Answer]]  # for the standard form that the method has solved


def packed(
    ending: Ending, answer: Answer, given: Request, is_wide: bool, joins: bool = False
) -> tuple[Found, History]:
    """Pack a result for the next program, and return its history apart, in the caller's precision.

    A derivative keeps all that its program is given, and the history is large.
    """
    history = ending.history
    if ending.error.dtype != given.tol.dtype:
        history = in_precision(on_host(history), given.tol.dtype)
    result = ending._replace(history=None), answer._replace(history=None)  # type: ignore[arg-type]
    return Packed.of(result, is_wide, joins), history


def differentiable(
    route: Route, request: Request, found: Found, history: History, options: Options
) -> Answer:
    """Return the answer in the caller's terms, as a differentiable function of the request."""
    static = route.rewritings, route.method, _effort(route)
    arguments = route.method.tables(route.structure), request, found
    is_wide = options.precision.is_wide
    answer = call(_answer, static, *arguments, is_wide=is_wide, inline=options.inline)
    errors, error = without_derivatives((answer.errors, answer.error))
    return answer._replace(errors=errors, error=error, history=history)


def _effort(route: Route) -> Effort:
    """A derivative takes about two steps, so its program is optimised as much as the loop's."""
    return effort_of(route.method, route.structure)


def _answer(
    rewritings: Rewritings,
    method: AnyMethod,
    effort: Effort,
    tables: object,
    request: Request,
    found: Found,
) -> Answer:
    def through(rewritings: Rewritings, request: Request) -> Answer:
        if not rewritings:
            return method.differentiate(tables, request, *found.unpacked())
        first = rewritings[0]
        rest = rewritings[1:]
        fixed = without_derivatives(request)
        request = first.revised(request, lambda: through(rest, first.forward(fixed)))
        return first.back(request, through(rest, first.forward(request)))

    return through(rewritings, request)


class _Question(NamedTuple):
    """The derivative that is checked, in the terms of the standard form."""

    direction: PyTree  # the change of the values, or None for any change of the cost
    read: PyTree  # the entries whose derivatives matter, or None for all of X


def _question(
    rewritings: Rewritings, outputs: Outputs | None, requests: list[Request]
) -> _Question:
    direction = None if requests[0].varying is None else cost_direction(requests[0])
    read = outputs
    for rewriting, request in zip(rewritings, requests[:-1], strict=True):
        direction = rewriting.direction(request, direction)
        read = rewriting.read(request, read)
    return _Question(direction, read)


def _probe(
    method: AnyMethod,
    effort: Effort,
    tables: object,
    request: Request,
    ending: Ending,
    question: _Question,
) -> Numeric:
    return is_centered(*method.probe(tables, request, ending, question.direction, question.read))


def check_traced(route: Route, request: Request, found: Found, options: Options) -> Numeric:
    """Say whether the point of a traced call is central enough for its derivatives."""
    static = route.rewritings, route.method, _effort(route), options.outputs
    arguments = route.method.tables(route.structure), request, found
    is_wide = options.precision.is_wide
    return call(_check, static, *arguments, is_wide=is_wide, inline=options.inline)


def _check(
    rewritings: Rewritings,
    method: AnyMethod,
    effort: Effort,
    outputs: Outputs | None,
    tables: object,
    request: Request,
    found: Found,
) -> Numeric:
    requests = pose(rewritings, request)
    ending, _ = found.unpacked()
    question = _question(rewritings, outputs, requests)
    return _probe(method, effort, tables, requests[-1], ending, question)


def check_now(
    route: Route, outputs: Outputs | None, requests: list[Request], ending: Ending
) -> bool:
    """Say whether a known point is central enough for its derivatives.

    This may run long after the solve, under another precision or inside a trace.
    """
    with precision_of(requests[-1].tol), eval_context():
        static = route.method, _effort(route)
        tables = route.method.tables(route.structure)
        question = _question(route.rewritings, outputs, requests)
        return bool(on_host(call(_probe, static, tables, requests[-1], ending, question)))
