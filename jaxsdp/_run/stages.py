"""The compiled stages of a solve: `begin` scales and starts, `advance` runs the loop, `conclude` answers."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._backend.tracing import select, vary_together, when
from jaxsdp._core import loop
from jaxsdp._core.loop import State
from jaxsdp._core.method import Method, Task
from jaxsdp._data.accuracy import Goal, certificate_tolerance, data_sizes, dimacs_errors
from jaxsdp._data.residual import Variables, pack
from jaxsdp._data.scaling import equilibrate, no_scaling
from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import Data, Geometry, Values
from jaxsdp._methods.lifted import point_tau
from jaxsdp._run import implicit
from jaxsdp._run.certificates import prefer_certificate


class Request(NamedTuple):
    """The arrays of one call."""

    values: Values
    tol: Array
    smoothing: Array | None
    offset: Array | None  # a constant that the caller's model adds to the objective


class Warm(NamedTuple):
    Z: Variables
    status: Array


class Answer(NamedTuple):
    primal_objective: Array
    dual_objective: Array
    errors: Array
    centered: Array
    status: Array
    error: Array
    Z: Variables


def no_warm_start(values: Values) -> Warm:
    C = values.C if values.C.dtype == values.b.dtype else np.zeros(values.C.shape, values.b.dtype)
    return Warm(Variables(C, values.b, C), np.int32(Status.INVALID_INPUT))  # type: ignore[arg-type]


def _all_finite(tree: Any) -> Array:
    return reduce(jnp.logical_and, (jnp.isfinite(array).all() for array in jax.tree.leaves(tree)))


def _screen(request: Request) -> tuple[Values, Array, Array]:
    """The values and the smoothing, both zero unless all input is valid, and whether it is."""
    smoothing = jnp.zeros_like(request.tol) if request.smoothing is None else request.smoothing
    values, tol, smoothing = vary_together((request.values, request.tol, smoothing), request)
    valid = _all_finite((values, tol, smoothing)) & (tol > 0) & ((smoothing > 0) | (request.smoothing is None))
    if values.Q is not None:
        valid &= (values.Q >= 0).all()
    return jax.tree.map(lambda part: jnp.where(valid, part, 0), values), jnp.where(valid, smoothing, 0), valid


def begin(
    method: Method, max_steps: int, geometry: Geometry, plan: Any, request: Request, warm: Warm | None, guesses: Array
) -> tuple[Task, State]:
    # Inside a caller's jit the index arrays are constants. The barrier keeps XLA from folding them, which is slow.
    geometry, plan, request = lax.optimization_barrier((geometry, plan, request))
    request, warm, guesses = vary_together((request, warm, guesses))
    values, smoothing, valid = _screen(request)
    data, layout = geometry.bind(values), geometry.layout
    scaling = equilibrate(data, guesses) if method.is_scaled else no_scaling(data)
    scaled = scaling.apply(layout, data)
    offset = None if request.offset is None else request.offset / scaling.primal / scaling.dual
    goal = Goal(request.tol, scaling.tau_from_caller(smoothing), layout, scaling, *data_sizes(data), offset)
    task = Task(scaled, goal, method.prepare(scaled, plan))

    Z, is_warm = Variables(scaled.C, scaled.b, scaled.C), jnp.array(False)
    if warm is not None:
        Z = scaling.from_caller(pack(geometry, warm.Z))
        Z = Z._replace(S=Z.S + scaled.C - layout.unpadded(scaled.C))
        is_warm = is_solved(warm.status) & _all_finite(Z)
    state = loop.start(method, task, Z, is_warm, max_steps)
    return task, state._replace(control=state.control._replace(gave_up=~valid))


def advance(method: Method, task: Task, state: State, until: ArrayLike) -> tuple[State, Array]:
    """The state after `until` steps, and whether there is more to do."""
    state = loop.run(method, task, state, until)
    return state, loop.is_running(state)


def explain_failure(task: Task, best: loop.Best) -> loop.Best:
    return when(best.score > 1, lambda: prefer_certificate(task, best), best)


def hand_over(method: Method, task: Task, plan: Any) -> Task:
    """The task as another method would have it."""
    return task._replace(workspace=method.prepare(task.data, lax.optimization_barrier(plan)))


def conclude(
    method: Method, geometry: Geometry, request: Request, task: Task, best: loop.Best, gave_up: Array
) -> Answer:
    geometry, request, task = vary_together((lax.optimization_barrier(geometry), request, task))
    values, smoothing, valid = _screen(request)
    data, layout, scaling = geometry.bind(values), geometry.layout, task.goal.scaling
    known, known_smoothing, tol = lax.stop_gradient((data, smoothing, request.tol))

    def to_caller(Z: Variables) -> Variables:
        X, y, S = scaling.to_caller(Z)
        return Variables(layout.unpadded(X), y, layout.unpadded(S))

    proves = jnp.stack(best.distances[2:]) <= certificate_tolerance(tol.dtype)
    proves = proves & jnp.stack([valid, valid & ~proves[0]])
    Z = _certificate_or_point(known, to_caller(best.Z), *proves)
    errors = dimacs_errors(layout, known, known_smoothing, Z)
    # The loop's error also knows each equation's own terms, and how far a smoothed point is from the central path.
    error = jnp.maximum((errors if request.offset is None else errors[1:4:2]).max(), best.distances.error)
    status = jnp.where(gave_up | (best.score <= 1), Status.STALLED.value, Status.MAX_STEPS.value)
    for holds, verdict in (
        ((status == Status.STALLED.value) & (error <= jnp.sqrt(tol)), Status.NEAR_OPTIMAL),
        (error <= tol, Status.OPTIMAL),
        (proves[1], Status.DUAL_INFEASIBLE),
        (proves[0], Status.PRIMAL_INFEASIBLE),
        (~valid, Status.INVALID_INPUT),
    ):
        status = jnp.where(holds, verdict.value, status)

    solved = is_solved(status)
    tau = jnp.where(smoothing > 0, scaling.tau_from_caller(smoothing), point_tau(tol))
    at = implicit.stand_in(task.data, solved, best.Z)
    moving = to_caller(implicit.root(method, scaling.apply(layout, data), tau, task, at))
    objectives = jnp.stack(data.objectives(moving.X, moving.y))
    if request.smoothing is None:
        objectives = jnp.stack([implicit.optimal_value(value, data, moving) for value in objectives])
    fixed = jnp.stack(known.objectives(Z.X, Z.y))
    fixed = jnp.where(proves[0], jnp.inf, jnp.where(proves[1], -jnp.inf, fixed))
    errors, fixed, Z = jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), (errors, fixed, Z))
    objectives, (X, y, S) = select(solved, (objectives, moving), (fixed, Z))
    Z = Variables(layout.unpack(X), y[: len(values.b)], layout.unpack(S))
    return Answer(objectives[0], objectives[1], errors, best.centered & solved, status.astype(jnp.int32), error, Z)


def _certificate_or_point(data: Data, Z: Variables, primal_infeasible: Array, dual_infeasible: Array) -> Variables:
    primal = jnp.where(primal_infeasible, 0, jnp.where(dual_infeasible, divide(1.0, -dot(data.C, Z.X)), 1))
    dual = jnp.where(dual_infeasible, 0, jnp.where(primal_infeasible, divide(1.0, dot(data.b, Z.y)), 1))
    return Variables(primal * Z.X, dual * Z.y, dual * Z.S)
