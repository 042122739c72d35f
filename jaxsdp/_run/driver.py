"""Run a plan: for arrays, files, models and layers, plain or traced.

The attempts on one route run without derivatives, and the best of their endings is judged once. Derivatives are then
attached to that answer. Python decides what runs wherever it knows the values, so an attempt that is not needed is not
compiled.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.compile import Mode, call, is_compiled_whole, mode_of
from jaxsdp._backend.hints import expect_compilation
from jaxsdp._backend.internals import eval_context
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.meshes import on_auto_mesh, on_callers_mesh
from jaxsdp._backend.precision import Packed, in_64_bits, precision_of
from jaxsdp._backend.routines import Effort
from jaxsdp._backend.tracing import (
    Numeric,
    blank,
    for_any_member,
    is_traced,
    iterate,
    on_host,
    only_if,
    select,
    without_derivatives,
)
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.loop import History
from jaxsdp._core.method import AnyMethod, Start
from jaxsdp._core.results import Answer, Budget, Ending, R, Request, Warm, better, better_answer
from jaxsdp._data.judge import is_centered
from jaxsdp._data.status import falls_short, is_final, is_solved
from jaxsdp._methods.dense.method import DenseMethod
from jaxsdp._presolve.rewriting import Outputs, Rewriting, pose
from jaxsdp._presolve.standard.cost_forms import cost_direction
from jaxsdp._run import report, stages
from jaxsdp._run.attempts import Attempt, Condition, Route
from jaxsdp._run.options import Options
from jaxsdp._run.round_off import Suspects, find_suspects, reconciled

Rewritings = tuple[Rewriting, ...]
Found = Packed[tuple[Ending, Answer]]  # of the standard form


class Outcome(NamedTuple):
    """Of the traced attempts so far."""

    found: Found
    history: History
    is_open: Numeric  # another attempt might do better


def run(plan: Iterable[Attempt], request: Request, warm: Warm | None, options: Options) -> Answer:
    """The best answer of the attempts that are needed. The plan is read no further than that."""
    warm = without_derivatives(warm)
    mode = mode_of(request, warm)
    if not mode.knows_values:
        options.refuse_to_watch()
    elif options.write:
        plan, write = report.with_plan(plan, options.write)
        options = options._replace(write=write)
    best: Answer | None = None
    for route, group in groupby(plan, lambda attempt: attempt.route):
        first = next(attempts := iter(group))
        follow = _follow_known if mode.knows_values else _follow_traced
        attempt = partial(follow, route, chain([first], attempts), request, warm, options)
        pick = partial(better_answer, tol=without_derivatives(request.tol))
        best = attempt() if best is None else _or_better(best, first.condition, attempt, pick)
        is_open = _holds(Condition.UNSOLVED, best)
        if not (is_traced(is_open) or is_open) or options.clock.must_stop:
            break
    if mode is Mode.COMPILED and options.inline:
        expect_compilation()
    assert best is not None
    return best


def outline(route: Route, request: Request, options: Options) -> Answer:
    """The shapes of a traced answer."""
    attempts = [Attempt("", route, route.method)]
    options = options._replace(checks_derivatives=False)
    return jax.eval_shape(
        lambda request: _follow_traced(route, iter(attempts), request, None, options), request
    )


def _follow_known(
    route: Route, attempts: Iterator[Attempt], request: Request, warm: Warm | None, options: Options
) -> Answer:
    """The rewritings run in NumPy, so that problems of one shape share programs."""
    (rewritings, structure, method, _) = route
    fixed = without_derivatives(request)
    with in_64_bits(options.precision.is_wide), np.errstate(all="ignore"):
        requests = pose(rewritings, fixed)
        warm = _forward_warm(rewritings, warm)
        if suspects := _suspects(route, options):
            requests[-1] = call(reconciled, (), suspects, requests[-1])
        if route.is_spread:
            with on_auto_mesh():
                ending = _solve_known(route, attempts, *on_host((requests[-1], warm)), options)
            ending = on_callers_mesh(ending)
        else:
            ending = _solve_known(route, attempts, requests[-1], warm, options)
        deferred = Deferred(partial(_check_now, route, options.outputs, requests, ending))
        answer = call(
            stages.conclude, (method,), method.tables(structure, False), requests[-1], ending
        )
        if not is_traced(request):
            return _back(rewritings, requests, answer._replace(deferred=deferred))
        found, history = _packed(ending, answer, fixed, options.precision.is_wide)
    return _differentiable(route, request, found, history, options)._replace(deferred=deferred)


def _follow_traced(
    route: Route, attempts: Iterator[Attempt], request: Request, warm: Warm | None, options: Options
) -> Answer:
    """Under `jit` the attempts are one program. Otherwise each is its own, which is compiled once a member needs it."""
    (rewritings, structure, method, _) = route
    fixed = without_derivatives(request)
    listed = _without_repeats(list(attempts))
    is_wide = options.precision.is_wide
    inline = options.inline
    is_whole = inline and is_compiled_whole((fixed, warm))
    groups = [listed] if is_whole else [[each] for each in listed]

    def solve(group: list[tuple[_CompiledAttempt, Budget]], so_far: Outcome | None) -> Outcome:
        compiled, budgets = zip(*group, strict=True)
        tables = [
            (each.method or method).tables(structure, solves=each.method is not None)
            for each in compiled
        ]
        effort = max(stages.effort_of(each.method or method, structure) for each in compiled)
        static = (route, compiled, effort, options.max_steps, is_wide, not is_whole)
        arguments = (tables, _suspects(route, options), budgets, fixed, warm)
        return call(_solve_traced, static, *arguments, so_far, is_wide=is_wide, inline=inline)

    outcome = solve(groups[0], None)
    for group in groups[1:]:
        outcome = only_if(for_any_member(outcome.is_open), partial(solve, group, outcome), outcome)
    found, history, _ = outcome
    answer = _differentiable(route, request, found, history, options)
    if not options.checks_derivatives:
        return answer
    asked = rewritings, method, _derivative_effort(route), options.outputs
    passes = call(
        _check, asked, method.tables(structure), fixed, found, is_wide=is_wide, inline=inline
    )
    return answer._replace(centered=is_solved(answer.status) & passes)


def _suspects(route: Route, options: Options) -> Suspects | None:
    """The equations that round-off in the data may have set against each other."""
    # A route of the low-rank method never holds its data as a dense point.
    if options.has_rounded_data and isinstance(route.method, DenseMethod):
        return route.structure.planned(find_suspects)
    return None


def _differentiable(
    route: Route, request: Request, found: Found, history: History, options: Options
) -> Answer:
    static = (route.rewritings, route.method, _derivative_effort(route))
    tables = route.method.tables(route.structure)
    answer = call(
        _answer,
        static,
        tables,
        request,
        found,
        is_wide=options.precision.is_wide,
        inline=options.inline,
    )
    errors, error = without_derivatives((answer.errors, answer.error))
    return answer._replace(errors=errors, error=error, history=history)


def _derivative_effort(route: Route) -> Effort:
    """A derivative takes about two steps."""
    return stages.effort_of(route.method, route.structure)


def _holds(condition: Condition, result: Ending | Answer) -> Numeric:
    status = on_host(result.status)
    if condition is Condition.WANTS_REPEAT:
        return on_host(cast(Ending, result).wants_repeat)
    # An answer on a face has not fallen short there, but the whole problem may yet give its y.
    on_face = result.holds_only_on_face if isinstance(result, Answer) else np.asarray(False)
    if condition is Condition.FALLS_SHORT:
        return falls_short(status) & ~on_face
    return ~is_final(status) | on_face


def _or_better(
    best: R,
    condition: Condition,
    attempt: Callable[[], R],
    pick: Callable[[R, R], R] = better,
) -> R:
    return only_if(_holds(condition, best), lambda: pick(best, attempt()), best)


def _solve_known(
    route: Route, attempts: Iterator[Attempt], request: Request, warm: Warm | None, options: Options
) -> Ending:
    best: Ending | None = None
    last: Ending | None = None
    for attempt in attempts:
        judged = last if attempt.condition is Condition.WANTS_REPEAT else best
        if best is not None and (judged is None or not _holds(attempt.condition, judged)):
            last = None
            continue
        if options.write:
            options.write(report.heading(attempt, is_new_route=best is None))
        if attempt.method is None:
            static = route.method, stages.effort_of(route.method, route.structure)
            last = call(
                stages.search, static, route.method.tables(route.structure, False), request, best
            )
        else:
            earlier = last if attempt.condition is Condition.WANTS_REPEAT else None
            last = stages.run_stepwise(route, attempt, request, warm, earlier, options)
        best = last if best is None else better(best, last)
        if (
            is_final(on_host(best.status)) and not on_host(last.wants_repeat)
        ) or options.clock.must_stop:
            break
    assert best is not None
    return best


class _CompiledAttempt(NamedTuple):
    """The part of an attempt that is no array."""

    method: AnyMethod | None
    condition: Condition
    may_repeat: bool


def _without_repeats(attempts: list[Attempt]) -> list[tuple[_CompiledAttempt, Budget]]:
    """A repeat becomes part of the attempt before it."""
    is_repeat = [each.condition is Condition.WANTS_REPEAT for each in attempts]
    return [
        (
            _CompiledAttempt(each.method, each.condition, may_repeat),
            jax.tree.map(np.float32, each.budget),
        )
        for each, own, may_repeat in zip(attempts, is_repeat, [*is_repeat[1:], False], strict=True)
        if not own
    ]


def _solve_traced(
    route: Route,
    attempts: tuple[_CompiledAttempt, ...],
    effort: Effort,
    max_steps: int,
    is_wide: bool,
    joins: bool,
    tables: list,
    suspects: Suspects | None,
    budgets: tuple[Budget, ...],
    given: Request,
    warm: Warm | None,
    so_far: Outcome | None,
) -> Outcome:
    rewritings, structure, last_method, _ = route
    request = pose(rewritings, given)[-1]
    warm = _forward_warm(rewritings, warm)
    if suspects:
        request = call(reconciled, (), suspects, request)
    is_model = (
        request.offset is not None
    )  # nobody can read the history or the errors of a traced one

    def attempt(k: int, best: Ending | None) -> Ending:
        if (method := attempts[k].method) is None:
            return call(stages.search, (last_method, effort), tables[k], request, best)

        def once(earlier: Ending | None) -> Ending:
            start = Start(method.warm_start(structure, request.values, warm), earlier, budgets[k])
            ending = stages.run_whole(method, effort, max_steps, tables[k], request, start)
            return ending._replace(history=None) if is_model else ending  # type: ignore[arg-type]

        return _with_repeat(once, like=(request, warm)) if attempts[k].may_repeat else once(None)

    best = so_far and so_far.found.unpacked()[0]._replace(
        history=in_precision(so_far.history, request.tol.dtype)
    )
    for k, (_, condition, _) in enumerate(attempts):
        best = (
            attempt(k, None)
            if best is None
            else _or_better(best, condition, partial(attempt, k, best))
        )
    assert best is not None
    answer = call(
        stages.conclude, (last_method,), last_method.tables(structure, False), request, best
    )
    if is_model:
        answer = answer._replace(errors=np.zeros(answer.errors.shape, answer.errors.dtype))  # type: ignore[arg-type]
    return Outcome(*_packed(best, answer, given, is_wide, joins), is_open=~is_final(best.status))


def _packed(
    ending: Ending, answer: Answer, given: Request, is_wide: bool, joins: bool = False
) -> tuple[Found, History]:
    """The history apart and in the caller's precision, since a derivative keeps all that its stage is given."""
    history = ending.history
    history = (
        history
        if ending.error.dtype == given.tol.dtype
        else in_precision(on_host(history), given.tol.dtype)
    )
    return Packed.of(
        (ending._replace(history=None), answer._replace(history=None)),
        is_wide,
        joins,  # type: ignore[arg-type]
    ), history


def _with_repeat(once: Callable[[Ending | None], Ending], like: object) -> Ending:
    """The two runs are turns of one loop. A batch's members that want no repeat do the first again."""

    def turn(state: tuple[Array, Ending]) -> tuple[Array, Ending]:
        count, old = state
        new = once(old)
        return count + 1, select(old.wants_repeat, better(old, new), new)

    def proceeds(state: tuple[Array, Ending]) -> Array:
        return (state[0] == 0) | ((state[0] == 1) & for_any_member(state[1].wants_repeat))

    return iterate(proceeds, turn, (jnp.int32(0), blank(lambda: once(None))), like)[1]


def _forward_warm(rewritings: Rewritings, warm: Warm | None) -> Warm | None:
    for rewriting in rewritings:
        warm = warm and rewriting.warm(warm)
    return warm


def _back(rewritings: Rewritings, requests: list[Request], answer: Answer) -> Answer:
    for rewriting, request in zip(reversed(rewritings), requests[-2::-1], strict=True):
        answer = rewriting.back(request, answer)
    return answer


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
        fixed = without_derivatives(request)
        request = first.revised(request, lambda: through(rewritings[1:], first.forward(fixed)))
        return first.back(request, through(rewritings[1:], first.forward(request)))

    return through(rewritings, request)


def _question(rewritings: Rewritings, outputs: Outputs | None, requests: list[Request]) -> tuple:
    """Along what, and of what, the derivative is checked."""
    direction = None if requests[0].varying is None else cost_direction(requests[0])
    read = outputs
    for rewriting, request in zip(rewritings, requests, strict=False):
        direction = rewriting.direction(request, direction)
        read = rewriting.read(request, read)
    return direction, read


def _probe(
    method: AnyMethod,
    effort: Effort,
    tables: object,
    request: Request,
    ending: Ending,
    question: tuple,
) -> Numeric:
    return is_centered(*method.probe(tables, request, ending, *question))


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
    return _probe(
        method,
        effort,
        tables,
        requests[-1],
        found.unpacked()[0],
        _question(rewritings, outputs, requests),
    )


def _check_now(
    route: Route, outputs: Outputs | None, requests: list[Request], ending: Ending
) -> bool:
    """Perhaps long after the solve, and in another mode."""
    with precision_of(requests[-1].tol), eval_context():
        tables = route.method.tables(route.structure)
        question = _question(route.rewritings, outputs, requests)
        return bool(
            on_host(
                call(
                    _probe,
                    (route.method, _derivative_effort(route)),
                    tables,
                    requests[-1],
                    ending,
                    question,
                )
            )
        )
