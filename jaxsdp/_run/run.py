"""One solve of a problem as it stands, from its values to its answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import call, is_enclosed, is_under_jit, needs_jit
from jaxsdp._backend.tracing import is_traced
from jaxsdp._core.method import Method
from jaxsdp._data.residual import Variables
from jaxsdp._data.scaling import may_guess
from jaxsdp._data.structure import Geometry, Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import choose_methods
from jaxsdp._run import stages
from jaxsdp._run.driver import Attempt, Clock, first_good, known
from jaxsdp._run.options import Options
from jaxsdp._run.stages import Answer, Ending, Request, Warm
from jaxsdp._run.stepwise import run_stepwise

# From the answer's point, equal values whose derivatives can only be formed with that point at hand.
Revision = Callable[[Variables], Values]


def run(
    structure: Structure,
    values: Values,
    options: Options,
    warm: Warm | None,
    offset: Array | None,
    revise: Revision | None = None,
    geometry: Geometry | None = None,
) -> Answer:
    geometry, itemsize = geometry or structure.geometry, values.b.dtype.itemsize
    methods = (
        (options.variant,) if options.variant else choose_methods(options.method, structure, itemsize, options.members)
    )
    request = Request(values, options.tol, options.smoothing, offset)
    fixed, warm = without_derivatives((request, warm))
    if is_enclosed((fixed, warm)):
        refuse_to_watch(options)
        plans = tuple(structure.planned(method.plan) for method in methods)
        static = methods, options.max_steps
        # Under `vmap` alone, it is known whether any member needs an attempt, and the others need no compiling.
        if is_under_jit() or needs_jit(list(filter(is_traced, jax.tree.leaves((fixed, warm))))):
            ending = call(run_compiled, static, geometry, plans, fixed, warm)
        else:
            ending = run_compiled(*static, geometry, plans, fixed, warm)
    else:
        run_method = partial(run_stepwise, structure, geometry, fixed, warm, options)
        ending = first_good(_attempts(methods, geometry, fixed, run_method, known), options.clock)

    def conclude(request: Request) -> Answer:
        # Derivatives are the last method's, whichever found the point.
        method = methods[-1] if is_traced(request) else None
        answer = call(stages.conclude, (method,), geometry, method and structure.planned(method.plan), request, ending)
        errors, error, history = without_derivatives((answer.errors, answer.error, answer.history))
        return answer._replace(errors=errors, error=error, history=history)

    if revise is not None:
        request = request._replace(values=revise(conclude(fixed).Z))
    return conclude(request)


def without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def refuse_to_watch(options: Options) -> None:
    if options.write:
        raise InputError("verbose=True cannot print under jit or vmap; read the solution's history afterwards")
    if options.clock.limit is not None:
        raise InputError("time_limit cannot work under jit or vmap; use max_steps there")


def _attempts(
    methods: tuple[Method, ...],
    geometry: Geometry,
    request: Request,
    run_method: Callable[[Method, Any], Ending],
    read: Callable[[Any], Any] = lambda scalar: scalar,
) -> list[Attempt[Ending]]:
    """Any method that is on trial, then the last one, and then a search for a certificate.

    If the scaling took some bounds to be loose and the last method fails, it repeats, scaled for a large solution.
    """

    def has_failed(ending: Ending) -> Any:
        return read(ending.best.score) > 1

    def trial(method: Method, _: Any, is_repeat: Any) -> Ending:
        ending = run_method(method, is_repeat)
        return ending._replace(gave_up=np.False_)  # the end of a budget is no stall

    def may_be_far(ending: Ending) -> Any:
        return has_failed(ending) & read(ending.scaling.has_guessed)

    repeats = may_be_far if methods[-1].is_scaled and may_guess(geometry.layout.space) else None
    return [
        *(Attempt(partial(trial, method), has_failed) for method in methods[:-1]),
        Attempt(lambda _, is_repeat: run_method(methods[-1], is_repeat), has_failed, repeats),
        Attempt(lambda best, _: call(stages.explain_failure, (), geometry, request, best), has_failed),
    ]


def run_compiled(
    methods: tuple[Method, ...], max_steps: int, geometry: Geometry, plans: tuple, request: Request, warm: Warm | None
) -> Ending:
    """All attempts, each with its whole loop in one call, for solves under `jit` and `vmap`."""

    def run_method(method: Method, is_far: Array) -> Ending:
        plan = plans[methods.index(method)]
        task, state = call(stages.begin, (method, max_steps), geometry, plan, request, warm, is_far)
        return Ending.of(task, call(stages.advance, (method,), task, state, np.int32(max_steps))[0])

    attempts = [each._replace(like=(request, warm)) for each in _attempts(methods, geometry, request, run_method)]
    return first_good(attempts, Clock())
