"""Run a plain call's loop a few steps at a time, so that it can print, keep a time limit and be interrupted."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxsdp._backend.compile import call, find, needs_jit, outline_of
from jaxsdp._backend.executables import prepare
from jaxsdp._backend.threads import LARGE_ORDER, fewer_blas_threads
from jaxsdp._core.loop import State
from jaxsdp._core.method import Method, Stepper, Task
from jaxsdp._data.structure import Geometry, Structure
from jaxsdp._methods.choice import name_of
from jaxsdp._run import progress, stages
from jaxsdp._run.driver import known
from jaxsdp._run.options import Options
from jaxsdp._run.stages import Ending, Request, Warm

# Python hears Ctrl-C only between calls, but each call pays for fresh memory: a tenth of a second for a large factor.
_CALL_SECONDS = 1.0
_CALL_GROWTH = 3  # later steps may be slower than those that were timed


def run_stepwise(
    structure: Structure,
    geometry: Geometry,
    request: Request,
    warm: Warm | None,
    options: Options,
    method: Method,
    is_far: np.bool_,
) -> Ending:
    if options.write:
        options.write(
            f"{options.shown or structure}, method {name_of(method)}" + ", scaled for a large solution" * bool(is_far)
        )
    plan = structure.planned(method.plan)
    # A failed start is ignored, so cold and warm solves can share one compiled program.
    begin = (method, options.max_steps), geometry, plan, request, warm or stages.no_warm_start(request.values), is_far
    compile_stages(
        options,
        stages.begin,
        begin,
        lambda task, state: (stages.conclude, (None,), geometry, None, request, Ending.of(task, state)),
    )
    task, state = call(stages.begin, *begin)
    orders = [cone.size for cone in structure.space.cones if cone.is_matrix] + [getattr(plan, "m", 0)]
    shares_cores = jax.default_backend() == "cpu" and max(orders) < LARGE_ORDER
    with fewer_blas_threads() if shares_cores else nullcontext():
        return Ending.of(task, advance(method, task, state, options, structure.planned(method.step_cost)))


def compile_stages(
    options: Options, function: Callable[..., Any], begin: tuple, last: Callable[[Task, State], tuple]
) -> None:
    """Load or compile a solve's stages together, unless its first is ready. `last` gives the call of the last one."""
    first = find(function, *begin)
    if not first.is_ready and not needs_jit([]):
        if options.write and not first.load():
            options.write("Compiling for these shapes, which takes some seconds.")
        task, state = outline_of(first)
        prepare([first, find(stages.advance, begin[0][:1], task, state, np.int32(0)), find(*last(task, state))])


def advance(method: Stepper, task: Task, state: State, options: Options, step_nanoseconds: float) -> State:
    clock, steps, is_running = options.clock, 0, True
    count = 1 if clock.limit else int(_CALL_SECONDS * 1e9 / step_nanoseconds)
    if options.write:
        options.write(progress.HEADER)
    while is_running:
        count = 1 if options.write else min(max(count, 1), options.max_steps)
        started = time.perf_counter()
        state, running = call(stages.advance, (method,), task, state, np.int32(steps + count))
        is_running, seconds = bool(known(running)), time.perf_counter() - started
        clock.seconds += seconds
        if options.write and known(state.steps) > steps:
            options.write(progress.format_step(jax.tree.map(known, state.history), steps))
        is_running, steps = is_running and not clock.must_stop, steps + count
        allowed = min(_CALL_SECONDS, (clock.limit or np.inf) - clock.seconds)
        count = int(count * min(allowed / seconds, _CALL_GROWTH))
    return state
