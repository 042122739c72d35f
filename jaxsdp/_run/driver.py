"""Run a plan, for arrays, files, models and layers alike.

The attempts on one route run without derivatives, and the best of their endings is judged once.
`derivatives` then makes that answer a differentiable function of the request.

Where the values are known, Python decides which attempts run, so one that is not needed is not
even compiled. `traced` runs the attempts of the other calls.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, groupby

import jax
import numpy as np

from jaxsdp._backend.compile import Mode, call, mode_of
from jaxsdp._backend.hints import expect_compilation
from jaxsdp._backend.meshes import on_auto_mesh, on_callers_mesh
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.tracing import is_traced, on_host, without_derivatives
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.results import Answer, Ending, Request, Warm, better, better_answer
from jaxsdp._data.status import is_final
from jaxsdp._run import derivatives, report, stages
from jaxsdp._run.attempts import Attempt, Condition, Route
from jaxsdp._run.options import Options
from jaxsdp._run.routes import back, forward, or_better, suspects_of
from jaxsdp._run.traced import follow_traced


def run(plan: Iterable[Attempt], request: Request, warm: Warm | None, options: Options) -> Answer:
    """Run the attempts that are needed, and return the best answer.

    The plan is read no further than that.
    """
    warm = without_derivatives(warm)
    mode = mode_of(request, warm)
    if not mode.knows_values:
        options.refuse_to_watch()
    elif options.write:
        plan, write = report.with_plan(plan, options.write)
        options = options._replace(write=write)
    follow = _follow_known if mode.knows_values else follow_traced
    pick = partial(better_answer, tol=without_derivatives(request.tol))

    best: Answer | None = None
    for route, group in groupby(plan, lambda attempt: attempt.route):
        attempts = iter(group)
        first = next(attempts)
        follow_route = partial(follow, route, chain([first], attempts), request, warm, options)
        if best is None:
            best = follow_route()
        else:
            best = or_better(best, first.condition, follow_route, pick)
        is_open = Condition.UNSOLVED.holds_for(best)
        if options.clock.must_stop or not (is_traced(is_open) or is_open):
            break
    if mode is Mode.COMPILED and options.inline:
        expect_compilation()
    assert best is not None
    return best


def outline(route: Route, request: Request, options: Options) -> Answer:
    """Return the shapes of a traced answer on this route."""
    attempts = [Attempt("", route, route.method)]
    options = options._replace(checks_derivatives=False)
    return jax.eval_shape(
        partial(follow_traced, route, attempts, warm=None, options=options), request
    )


def _follow_known(
    route: Route, attempts: Iterator[Attempt], request: Request, warm: Warm | None, options: Options
) -> Answer:
    """Run the attempts of one route on known values, and return its answer.

    The rewritings run in NumPy, so that problems of one shape share their programs.
    """
    is_wide = options.precision.is_wide
    fixed = without_derivatives(request)
    with in_64_bits(is_wide), np.errstate(all="ignore"):
        requests, warm = forward(route, suspects_of(route, options), fixed, warm)
        standard = requests[-1]
        if route.is_spread:
            with on_auto_mesh():
                ending = _best_ending(route, attempts, on_host(standard), on_host(warm), options)
            ending = on_callers_mesh(ending)
        else:
            ending = _best_ending(route, attempts, standard, warm, options)
        tables = route.method.tables(route.structure, solves=False)
        answer = call(stages.conclude, (route.method,), tables, standard, ending)
        # The check of the derivatives costs a compilation, so it waits until `centered` is read.
        check = Deferred(partial(derivatives.check_now, route, options.outputs, requests, ending))
        if not is_traced(request):
            return back(route, requests, answer._replace(deferred=check))
        found, history = derivatives.packed(ending, answer, fixed, is_wide)
    answer = derivatives.differentiable(route, request, found, history, options)
    return answer._replace(deferred=check)


def _best_ending(
    route: Route, attempts: Iterator[Attempt], request: Request, warm: Warm | None, options: Options
) -> Ending:
    """Run each attempt whose condition holds, until one settles the problem or time runs out."""
    best: Ending | None = None
    last: Ending | None = None  # of the attempt just before, if that has run
    for attempt in attempts:
        is_repeat = attempt.condition is Condition.WANTS_REPEAT
        judged = last if is_repeat else best
        if best is not None and (judged is None or not attempt.condition.holds_for(judged)):
            last = None
            continue
        if options.write:
            options.write(report.heading(attempt, is_new_route=best is None))
        if attempt.method is None:
            static = route.method, stages.effort_of(route.method, route.structure)
            tables = route.method.tables(route.structure, solves=False)
            last = call(stages.search, static, tables, request, best)
        else:
            last = stages.run_stepwise(attempt, request, warm, last if is_repeat else None, options)
        best = last if best is None else better(best, last)
        is_settled = is_final(on_host(best.status)) and not on_host(last.wants_repeat)
        if is_settled or options.clock.must_stop:
            break
    assert best is not None
    return best
