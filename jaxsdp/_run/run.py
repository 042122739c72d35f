"""One solve of a problem as it stands, from its values to its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxsdp._backend.compile import is_enclosed
from jaxsdp._backend.tracing import is_traced
from jaxsdp._core.loop import History
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._methods.choice import choose_methods
from jaxsdp._run import stages
from jaxsdp._run.attempts import attempt_all
from jaxsdp._run.options import Options
from jaxsdp._run.stages import Answer, Request, Warm
from jaxsdp._run.stepwise import Stepwise

# From the answer's point, equal values whose derivatives can only be formed with that point at hand.
Revision = Callable[[Variables], Values]


class Result(NamedTuple):
    answer: Answer
    steps: Array
    history: History
    seconds: float  # of the steps of a plain call
    is_out_of_time: bool


def run(
    structure: Structure,
    values: Values,
    options: Options,
    warm: Warm | None,
    offset: Any,
    revise: Revision | None = None,
) -> Result:
    call, geometry = options.compiler.call, structure.geometry
    methods = (
        (options.variant,)
        if options.variant
        else choose_methods(options.method, structure, values.b.dtype.itemsize, options.members)
    )
    request = Request(values, options.tol, options.smoothing, offset)
    fixed, warm = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, (request, warm))
    method, seconds, is_out_of_time = methods[-1], 0.0, False
    if is_enclosed((fixed, warm)):
        if options.write:
            raise InputError("verbose=True cannot print under jit or vmap; read the solution's history afterwards")
        if options.time_limit is not None:
            raise InputError("time_limit cannot work under jit or vmap; use max_steps there")
        plans = tuple(structure.planned(method.plan) for method in methods)
        ending = call(attempt_all, (methods, options.max_steps), geometry, plans, fixed, warm)
    else:
        stepwise = Stepwise(structure, fixed, warm, options)
        winner, ending = stepwise.attempt_all(methods)
        seconds, is_out_of_time = stepwise.seconds, stepwise.is_out_of_time
        if winner != method and is_traced(request):  # derivatives are the last method's, as they are under jit
            ending = ending._replace(
                task=call(stages.hand_over, (method,), ending.task, structure.planned(method.plan))
            )
        else:
            method = winner

    def conclude(request: Request) -> Answer:
        return call(stages.conclude, (method,), geometry, request, ending.task, ending.best, ending.gave_up)

    if revise is not None:
        request = request._replace(values=revise(conclude(fixed).Z))
    return Result(conclude(request), ending.steps, ending.history, seconds, is_out_of_time)
