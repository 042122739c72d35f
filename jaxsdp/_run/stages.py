"""Run one attempt: `begin`, and then the loop.

Where the values are known, the loop goes a few steps at a time. So it can print, keep a time limit and be interrupted.
"""

import time
from contextlib import nullcontext

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsdp._backend.compile import call, find, is_compiled_whole, outline_of
from jaxsdp._backend.devices import current_device
from jaxsdp._backend.executables import prepare
from jaxsdp._backend.hints import announced
from jaxsdp._backend.routines import Effort
from jaxsdp._backend.threads import LARGE_ORDER, fewer_blas_threads
from jaxsdp._backend.tracing import on_host
from jaxsdp._core import loop
from jaxsdp._core.loop import State
from jaxsdp._core.method import AnyMethod, Start
from jaxsdp._core.results import Answer, Ending, Request, Warm
from jaxsdp._data.structure import Structure
from jaxsdp._run import report
from jaxsdp._run.attempts import Attempt, Route
from jaxsdp._run.options import Options

_CALL_SECONDS = 1.0  # Python hears Ctrl-C only between calls, but each pays up to a tenth of a second for fresh memory
_TINY_STEP = 5e5  # nanoseconds, of which most go into launching kernels
_CALL_GROWTH = (
    3  # of the steps in a call over those in the last one, since later steps may be slower
)


def begin(
    method: AnyMethod, max_steps: int, tables: object, request: Request, start: Start
) -> tuple[object, State]:
    return method.begin(max_steps, tables, request, start)


def advance(
    method: AnyMethod, effort: Effort, task: object, state: State, until: ArrayLike
) -> tuple[State, Array]:
    """The state after `until` steps, and whether there is more to do."""
    state = loop.run(method, method.resumed(task), state, until)
    return state, loop.is_running(state)


def end(method: AnyMethod, task: object, state: State) -> Ending:
    return method.end(method.resumed(task), state)


def conclude(method: AnyMethod, tables: object, request: Request, ending: Ending) -> Answer:
    return method.conclude(tables, request, ending)


def search(
    method: AnyMethod, effort: Effort, tables: object, request: Request, ending: Ending
) -> Ending:
    return method.search(tables, request, ending)


def effort_of(method: AnyMethod, structure: Structure) -> Effort:
    """For programs that loop. Unoptimised code runs a fifth slower on tiny arrays, and half as fast on others."""
    cost = structure.planned(method.cost)
    return Effort.MOST if cost.is_heavy else Effort.SOME if cost.step > _TINY_STEP else Effort.LEAST


def run_whole(
    method: AnyMethod,
    effort: Effort,
    max_steps: int,
    tables: object,
    request: Request,
    start: Start,
) -> Ending:
    task, state = call(begin, (method, max_steps), tables, request, start)
    return call(
        end, (method,), task, call(advance, (method, effort), task, state, np.int32(max_steps))[0]
    )


def run_stepwise(
    route: Route,
    attempt: Attempt,
    request: Request,
    warm: Warm | None,
    earlier: Ending | None,
    options: Options,
) -> Ending:
    method = attempt.method
    structure = route.structure
    assert method is not None
    budget = jax.tree.map(np.float32, attempt.budget)
    start = Start(method.warm_start(structure, request.values, warm), earlier, budget)
    arguments = (method, options.max_steps), method.tables(structure), request, start
    _compile_together(route, arguments, options)
    cost = structure.planned(method.cost)
    shares_cores = current_device().platform == "cpu" and cost.largest_order < LARGE_ORDER
    with fewer_blas_threads() if shares_cores else nullcontext():
        return call(
            end,
            (method,),
            *_advance_in_turns(method, effort_of(method, structure), arguments, options, cost.step),
        )


def _compile_together(route: Route, arguments: tuple, options: Options) -> None:
    """Load or compile a solve's stages at once, unless its first is ready."""
    (method, _), _, request, _ = arguments
    if (first := find(begin, *arguments)).is_ready or is_compiled_whole(()):
        return
    if options.write and not first.load():
        options.write("Compiling for these shapes, which takes some seconds.")
        announced.was_made()
    task, state = outline_of(first)
    last = find(end, (method,), task, state)
    tables = route.method.tables(route.structure, False)
    loop_stage = find(
        advance, (method, effort_of(method, route.structure)), task, state, np.int32(0)
    )
    prepare(
        [
            first,
            loop_stage,
            last,
            find(conclude, (route.method,), tables, request, outline_of(last)),
        ]
    )


def _advance_in_turns(
    method: AnyMethod, effort: Effort, arguments: tuple, options: Options, step_nanoseconds: float
) -> tuple[object, State]:
    """It begins too, so that no caller keeps the first state in memory."""
    (task, state) = call(begin, *arguments)
    clock = options.clock
    steps = 0
    is_running = True
    count = 1 if clock.limit else int(_CALL_SECONDS * 1e9 / step_nanoseconds)
    if options.write:
        options.write(report.HEADER)
    while is_running:
        count = 1 if options.write else min(max(count, 1), options.max_steps)
        started = time.perf_counter()
        state, running = call(advance, (method, effort), task, state, np.int32(steps + count))
        is_running = bool(on_host(running))
        seconds = time.perf_counter() - started
        clock.seconds += seconds
        if options.write and on_host(state.steps) > steps:
            options.write(report.step_line(on_host(state.history), steps))
        is_running = is_running and not clock.must_stop
        steps = steps + count
        allowed = min(_CALL_SECONDS, (clock.limit or np.inf) - clock.seconds)
        count = int(count * min(allowed / seconds, _CALL_GROWTH))
    return task, state
