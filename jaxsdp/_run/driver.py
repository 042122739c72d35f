"""Run a plan: for arrays, files, models and layers, plain or traced.

The attempts on one route run without derivatives. The best of their endings is then concluded once, with them. Python
decides what runs wherever it knows the values, so an attempt that is not needed is not compiled.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import chain, groupby
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.cache_hint import expect_compilation
from jaxsdp._backend.compile import call, is_compiled_whole, is_enclosed, is_under_jit
from jaxsdp._backend.linalg import in_precision
from jaxsdp._backend.meshes import on_auto_mesh, on_callers_mesh
from jaxsdp._backend.precision import Packed, in_64_bits, precision_of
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
from jaxsdp._core.method import AnyMethod, Sides, Start
from jaxsdp._core.results import Answer, Budget, Ending, R, Request, Warm, better
from jaxsdp._data.judge import is_centered
from jaxsdp._data.status import falls_short, is_final, is_solved
from jaxsdp._data.structure import Values
from jaxsdp._presolve.rewriting import Rewriting, pose
from jaxsdp._presolve.standard.cost_forms import cost_direction
from jaxsdp._run import report, stages
from jaxsdp._run.attempts import Attempt, Condition, Route
from jaxsdp._run.options import Options

Rewritings = tuple[Rewriting, ...]


def run(plan: Iterable[Attempt], request: Request, warm: Warm | None, options: Options) -> Answer:
    """The best answer of the attempts that are needed. The plan is read no further than that."""
    fixed, warm = without_derivatives((request, warm))
    if is_enclosed((fixed, warm)):
        options.refuse_to_watch()
    elif options.write:
        plan, write = report.with_plan(plan, options.write)
        options = options._replace(write=write)
    best: Answer | None = None
    for route, group in groupby(plan, lambda attempt: attempt.route):
        first = next(attempts := iter(group))
        follow = partial(_follow, route, chain([first], attempts), request, warm, options)
        best = follow() if best is None else _or_better(best, first.condition, follow)
        if _is_known(is_final(on_host(best.status))) or options.clock.must_stop:
            break
    assert best is not None
    return best


def outline(route: Route, request: Request, options: Options) -> Answer:
    """The shapes of a traced answer."""
    attempts = [Attempt("", route, route.method)]
    return jax.eval_shape(
        lambda request: _follow(route, iter(attempts), request, None, options._replace(checks_derivatives=False)),
        request,
    )


def _is_known(condition: Numeric) -> bool:
    return not is_traced(condition) and bool(condition)


def _holds(condition: Condition, result: Ending | Answer) -> Numeric:
    status = on_host(result.status)
    if condition is Condition.WANTS_REPEAT:
        return on_host(cast(Ending, result).wants_repeat)
    return falls_short(status) if condition is Condition.FALLS_SHORT else ~is_final(status)


def _or_better(best: R, condition: Condition, attempt: Callable[[], R]) -> R:
    return only_if(_holds(condition, best), lambda: better(best, attempt()), best)


def _follow(route: Route, attempts: Iterator[Attempt], request: Request, warm: Warm | None, options: Options) -> Answer:
    rewritings, structure, method, _ = route
    fixed, is_wide = without_derivatives(request), options.precision.is_wide
    sides = reduce(lambda sides, rewriting: rewriting.sides(sides), rewritings, options.sides)
    if is_known := not is_enclosed((fixed, warm)):
        with in_64_bits(is_wide), np.errstate(all="ignore"):
            requests, warm = pose(rewritings, fixed), _forward_warm(rewritings, warm)
            if route.is_spread:
                with on_auto_mesh():
                    found = _climb_known(route, attempts, *on_host((requests[-1], warm)), options)
                found = on_callers_mesh(found)
            else:
                found = _climb_known(route, attempts, requests[-1], warm, options)
            deferred = Deferred(partial(_check_now, route, sides, requests, found))
            if not is_traced(request):  # the rewritings stay in NumPy, so that problems of one shape share programs
                answer = call(stages.conclude, (method,), method.tables(structure, False), requests[-1], found)
                return _back(rewritings, requests, answer._replace(deferred=deferred))
            ending, history = _packed(found, fixed, is_wide)
    else:
        listed = list(attempts)
        tables = [(each.method or method).tables(structure, solves=each.method is not None) for each in listed]
        static = route, tuple(_Rung(each.method, each.condition) for each in listed), options.max_steps, is_wide
        arguments = tables, jax.tree.map(np.float32, [each.budget for each in listed]), fixed, warm
        # Under `vmap` alone it is still known whether any member needs an attempt.
        climb = (
            partial(call, _climb_traced, static, is_wide=is_wide)
            if is_wide or is_compiled_whole(arguments)
            else partial(_climb_traced, *static)
        )
        ending, history = climb(*arguments)
        if is_under_jit():
            expect_compilation()
    stage = partial(call, is_wide=is_wide)
    answer = stage(_answer, (rewritings, method), method.tables(structure), request, ending)
    errors, error = without_derivatives((answer.errors, answer.error))
    answer = answer._replace(errors=errors, error=error, history=history)
    if is_known:
        return answer._replace(deferred=deferred)
    if options.checks_derivatives:
        passes = stage(_check, (rewritings, method, sides), method.tables(structure), fixed, ending)
        return answer._replace(centered=is_solved(answer.status) & passes)
    return answer


def _climb_known(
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
            last = call(_search, (route.method,), route.method.tables(route.structure, False), request, best)
        else:
            earlier = last if attempt.condition is Condition.WANTS_REPEAT else None
            last = stages.run_stepwise(route, attempt, request, warm, earlier, options)
        best = last if best is None else better(best, last)
        if (is_final(on_host(best.status)) and not on_host(last.wants_repeat)) or options.clock.must_stop:
            break
    assert best is not None
    return best


class _Rung(NamedTuple):
    """The part of an attempt that is compiled in."""

    method: AnyMethod | None
    condition: Condition


def _climb_traced(
    route: Route,
    rungs: tuple[_Rung, ...],
    max_steps: int,
    is_wide: bool,
    tables: tuple,
    budgets: list[Budget],
    request: Request,
    warm: Warm | None,
) -> tuple[Packed, History]:
    rewritings, structure, last_method, _ = route
    given = request
    request, warm = call(_enter, (rewritings,), request, warm) if rewritings else (request, warm)

    def attempt(k: int, best: Ending | None) -> Ending:
        if (method := rungs[k].method) is None:
            return call(_search, (last_method,), tables[k], request, best)

        def once(earlier: Ending | None) -> Ending:
            start = Start(method.warm_start(structure, request.values, warm), earlier, budgets[k])
            return stages.run_whole(method, max_steps, tables[k], request, start)

        has_repeat = rungs[k + 1 : k + 2] == (_Rung(method, Condition.WANTS_REPEAT),)
        return _with_repeat(once, like=(request, warm)) if has_repeat else once(None)

    best = attempt(0, None)
    for k, (_, condition) in enumerate(rungs):
        if k and condition is not Condition.WANTS_REPEAT:
            best = _or_better(best, condition, partial(attempt, k, best))
    return _packed(best, given, is_wide)


def _packed(ending: Ending, given: Request, is_wide: bool) -> tuple[Packed, History]:
    """The history apart and in the caller's precision, since a derivative keeps all that its stage is given."""
    history = (
        in_precision(on_host(ending.history), given.tol.dtype)
        if ending.error.dtype != given.tol.dtype
        else ending.history
    )
    return Packed.of(ending._replace(history=None), is_wide), history  # type: ignore[arg-type]


def _with_repeat(once: Callable[[Ending | None], Ending], like: object) -> Ending:
    """Under `jit` the two runs are turns of one loop. A batch's members that want no repeat do the first again."""
    if not is_compiled_whole(like):
        first = once(None)
        return _or_better(first, Condition.WANTS_REPEAT, partial(once, first))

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


def _enter(rewritings: Rewritings, request: Request, warm: Warm | None) -> tuple[Request, Warm | None]:
    return pose(rewritings, request)[-1], _forward_warm(rewritings, warm)


def _search(method: AnyMethod, tables: object, request: Request, ending: Ending) -> Ending:
    return method.search(tables, request, ending)


def _back(rewritings: Rewritings, requests: list[Request], answer: Answer) -> Answer:
    for rewriting, request in zip(reversed(rewritings), requests[-2::-1], strict=True):
        answer = rewriting.back(request, answer)
    return answer


def _answer(rewritings: Rewritings, method: AnyMethod, tables: object, request: Request, ending: Packed) -> Answer:
    def through(request: Request) -> Answer:
        requests = pose(rewritings, request)
        return _back(rewritings, requests, call(stages.conclude, (method,), tables, requests[-1], ending.unpacked()))

    for rewriting in rewritings:
        request = rewriting.revised(request, lambda: through(without_derivatives(request)))  # noqa: B023
    return through(request)


def _direction(rewritings: Rewritings, requests: list[Request]) -> Values | None:
    direction = None if requests[0].varying is None else cost_direction(requests[0])
    for rewriting, request in zip(rewritings, requests, strict=False):
        direction = rewriting.direction(request, direction)
    return direction


def _probe(
    method: AnyMethod, sides: Sides, tables: object, request: Request, ending: Ending, direction: Values | None
) -> Numeric:
    return is_centered(*method.probe(tables, request, ending, direction, sides))


def _check(
    rewritings: Rewritings, method: AnyMethod, sides: Sides, tables: object, request: Request, ending: Packed
) -> Numeric:
    requests = pose(rewritings, request)
    return _probe(method, sides, tables, requests[-1], ending.unpacked(), _direction(rewritings, requests))


def _check_now(route: Route, sides: Sides, requests: list[Request], ending: Ending) -> bool:
    """Perhaps long after the solve, and in another mode."""
    with precision_of(requests[-1].tol), jax.core.eval_context():
        tables, direction = route.method.tables(route.structure), _direction(route.rewritings, requests)
        return bool(on_host(call(_probe, (route.method, sides), tables, requests[-1], ending, direction)))
