"""Drive a plain call from Python, a few steps at a time, so that it can print, keep a time limit and be interrupted."""

import time
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxsdp._backend.compile import compiling_aside
from jaxsdp._backend.threads import LARGE_ORDER, fewer_blas_threads
from jaxsdp._core.loop import State
from jaxsdp._core.method import Method, Task
from jaxsdp._data.structure import Structure
from jaxsdp._methods.choice import name_of
from jaxsdp._run import progress, stages
from jaxsdp._run.attempts import Ending, guessed_wrong
from jaxsdp._run.options import Options
from jaxsdp._run.stages import Request, Warm

# Python hears Ctrl-C only between calls, but each call pays for fresh memory: a tenth of a second for a large factor.
_CALL_SECONDS = 1.0
_CALL_GROWTH = 3  # later steps may be slower than those that were timed


class Stepwise:
    def __init__(self, structure: Structure, request: Request, warm: Warm | None, options: Options) -> None:
        self._structure, self._request, self._options = structure, request, options
        # A failed start is ignored, so cold and warm solves can share one compiled program.
        self._warm = warm or stages.no_warm_start(request.values)
        self.seconds = 0.0
        self.is_out_of_time = False

    def attempt_all(self, methods: tuple[Method, ...]) -> tuple[Method, Ending]:
        for method in methods:
            ending = self._attempt(method, guesses=True)
            if _score(ending) <= 1 or self._must_stop():
                break
        else:
            has_guessed = ending.task.goal.scaling.has_guessed
            if has_guessed is not None and guessed_wrong(_read(has_guessed), _score(ending)):
                ending = min(self._attempt(method, guesses=False), ending, key=_score)
        if _score(ending) > 1 and not self._must_stop():  # most solves need not compile this stage
            best = self._options.compiler.call(stages.explain_failure, (), ending.task, ending.best)
            ending = ending._replace(best=best)
        return method, ending

    def _must_stop(self) -> bool:
        limit = self._options.time_limit
        self.is_out_of_time = limit is not None and self.seconds >= limit
        return self.is_out_of_time or self._options.interrupted()

    def _attempt(self, method: Method, guesses: bool) -> Ending:
        structure, options = self._structure, self._options
        if options.write:
            options.write(f"{structure}, method {name_of(method)}" + ("" if guesses else ", scaled for a far solution"))
        plan = structure.planned(method.plan)
        call = (
            stages.begin,
            (method, options.max_steps),
            structure.geometry,
            plan,
            self._request,
            self._warm,
            np.bool_(guesses),
        )
        if not options.compiler.has_met(*call):
            self._compile_together(method, call)
        task, state = options.compiler.call(*call)
        orders = [cone.size for cone in structure.space.cones if cone.is_matrix] + [getattr(plan, "m", 0)]
        shares_cores = jax.default_backend() == "cpu" and max(orders) < LARGE_ORDER
        with fewer_blas_threads() if shares_cores else nullcontext():
            return Ending.of(task, self._advance(method, task, state))

    def _compile_together(self, method: Method, begin: tuple) -> None:
        """Compile `begin` and `conclude` while this thread compiles the loop."""
        compiler = self._options.compiler
        task, state = compiler.outline(*begin)
        last = self._structure.geometry, self._request, task, state.best, state.control.gave_up
        with compiling_aside() as compile_aside:
            compile_aside(lambda: compiler.lower(*begin))
            loop = compiler.lower(stages.advance, (method,), task, state, np.int32(0))
            compile_aside(lambda: compiler.lower(stages.conclude, (method,), *last))
            loop.compile()

    def _advance(self, method: Method, task: Task, state: State) -> State:
        options, steps, is_running = self._options, 0, True
        count = 1 if options.time_limit else int(_CALL_SECONDS * 1e9 / self._structure.planned(method.step_cost))
        if options.write:
            options.write(progress.HEADER)
        while is_running:
            count = 1 if options.write else min(max(count, 1), options.max_steps)
            started = time.perf_counter()
            state, running = options.compiler.call(stages.advance, (method,), task, state, np.int32(steps + count))
            is_running, seconds = bool(_read(running)), time.perf_counter() - started
            self.seconds += seconds
            if options.write and _read(state.steps) > steps:
                options.write(progress.format_step(jax.device_get(state.history), steps))
            is_running, steps = is_running and not self._must_stop(), steps + count
            allowed = min(_CALL_SECONDS, (options.time_limit or np.inf) - self.seconds)
            count = int(count * min(allowed / seconds, _CALL_GROWTH))
        return state


def _read(scalar: Any) -> Any:
    """Every process has its own copy of a scalar."""
    return np.asarray(scalar.addressable_data(0))


def _score(ending: Ending) -> float:
    return float(_read(ending.best.score))
