"""Run one attempt through its stages: `begin` scales, `advance` loops, and `end` sums up.

Each stage is a program of its own. Where the values are known, Python resumes the loop a few steps
at a time. So it can print, keep a time limit and be interrupted, without a callback.

The `effort` argument of a stage is not used by its code. `call` reads it, to set XLA's options.
"""

import time
from contextlib import nullcontext
from typing import NamedTuple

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

# The time of one call of the loop. Python hears Ctrl-C only between calls, but each call pays up to
# a tenth of a second for fresh memory.
_CALL_SECONDS = 1.0
# A call takes at most this many times the steps of the last one, since later steps may be slower.
_CALL_GROWTH = 3
_TINY_STEP = 5e5  # nanoseconds, of which most go into launching kernels


def begin(
    method: AnyMethod, max_steps: int, tables: object, request: Request, start: Start
) -> tuple[object, State]:
    return method.begin(max_steps, tables, request, start)


def advance(
    method: AnyMethod, effort: Effort, task: object, state: State, until: ArrayLike
) -> tuple[State, Array]:
    """Return the state after `until` steps in all, and whether there is more to do."""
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
    """Choose how much XLA optimises the method's loops.

    Unoptimised code runs a fifth slower on tiny arrays, and half as fast on others.
    """
    cost = structure.planned(method.cost)
    if cost.is_heavy:
        return Effort.MOST
    return Effort.SOME if cost.step > _TINY_STEP else Effort.LEAST


def run_whole(
    method: AnyMethod,
    effort: Effort,
    max_steps: int,
    tables: object,
    request: Request,
    start: Start,
) -> Ending:
    """Run an attempt on traced values, with all its steps in one loop."""
    task, state = call(begin, (method, max_steps), tables, request, start)
    state, _ = call(advance, (method, effort), task, state, np.int32(max_steps))
    return call(end, (method,), task, state)


class _Inputs(NamedTuple):
    """The arguments of `begin` that are not static."""

    tables: object
    request: Request
    start: Start


def run_stepwise(
    attempt: Attempt, request: Request, warm: Warm | None, earlier: Ending | None, options: Options
) -> Ending:
    """Run an attempt on known values. If it is a repeat, `earlier` is the ending that asked."""
    method = attempt.method
    structure = attempt.route.structure
    assert method is not None
    budget = jax.tree.map(np.float32, attempt.budget)
    start = Start(method.warm_start(structure, request.values, warm), earlier, budget)
    inputs = _Inputs(method.tables(structure), request, start)
    _compile_together(attempt.route, method, inputs, options)
    # OpenBLAS's idle threads spin on the cores that XLA needs, and only large blocks repay that.
    largest_order = structure.planned(method.cost).largest_order
    shares_cores = current_device().platform == "cpu" and largest_order < LARGE_ORDER
    with fewer_blas_threads() if shares_cores else nullcontext():
        task, state = _advance_in_calls(method, structure, inputs, options)
        return call(end, (method,), task, state)


def _compile_together(route: Route, method: AnyMethod, inputs: _Inputs, options: Options) -> None:
    """Load or compile all stages of a solve at once, unless its first is ready."""
    begin_stage = find(begin, (method, options.max_steps), *inputs)
    if begin_stage.is_ready or is_compiled_whole(()):
        return
    if options.write and not begin_stage.load():
        options.write("Compiling for these shapes, which takes some seconds.")
        announced.was_made()
    task, state = outline_of(begin_stage)
    end_stage = find(end, (method,), task, state)
    effort = effort_of(method, route.structure)
    loop_stage = find(advance, (method, effort), task, state, np.int32(0))
    tables = route.method.tables(route.structure, solves=False)
    conclude_stage = find(conclude, (route.method,), tables, inputs.request, outline_of(end_stage))
    prepare([begin_stage, loop_stage, end_stage, conclude_stage])


def _advance_in_calls(
    method: AnyMethod, structure: Structure, inputs: _Inputs, options: Options
) -> tuple[object, State]:
    """Begin, and resume the loop until it ends or must stop. Return the task and the last state.

    The first call takes as many steps as the method's price allows, and the later ones follow the
    clock. So a price that is too high only adds a few calls. It does not change the steps.
    """
    # This function begins too, so that no caller keeps the first state in memory.
    task, state = call(begin, (method, options.max_steps), *inputs)
    static = method, effort_of(method, structure)
    clock = options.clock
    step_seconds = structure.planned(method.cost).step / 1e9
    count = 1 if clock.limit else int(_CALL_SECONDS / step_seconds)
    steps = 0
    if options.write:
        options.write(report.HEADER)
    while True:
        count = 1 if options.write else min(max(count, 1), options.max_steps)
        started = time.perf_counter()
        state, is_running = call(advance, static, task, state, np.int32(steps + count))
        is_running = on_host(is_running)  # This waits for the device.
        seconds = time.perf_counter() - started
        clock.seconds += seconds
        if options.write and on_host(state.steps) > steps:
            options.write(report.step_line(on_host(state.history), steps))
        if not is_running or clock.must_stop:
            return task, state
        steps += count
        allowed = min(_CALL_SECONDS, (clock.limit or np.inf) - clock.seconds)
        count = int(count * min(allowed / seconds, _CALL_GROWTH))
