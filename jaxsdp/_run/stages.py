"""The compiled stages of a solve: `begin` scales and starts, `advance` runs the loop, `conclude` answers."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._backend.tracing import is_traced, select, vary_together
from jaxsdp._core import loop
from jaxsdp._core.loop import State
from jaxsdp._core.method import Method, Stepper, Task
from jaxsdp._data.accuracy import Goal, certificate_tolerance, data_sizes, final_errors
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables, pack
from jaxsdp._data.scaling import Scaling, equilibrate, no_scaling
from jaxsdp._data.status import Status, first_status, has_certificate, is_solved
from jaxsdp._data.structure import Data, Geometry, Values
from jaxsdp._methods.lifted import point_tau
from jaxsdp._run import implicit
from jaxsdp._run.certificates import prefer_certificate
from jaxsdp._run.driver import choose, known


class Request(NamedTuple):
    """The arrays of one call."""

    values: Values
    tol: Array
    smoothing: Array | None
    offset: Array | None  # a constant that the caller's model adds to the objective


class Warm(NamedTuple):
    Z: Any  # as in `Answer`
    status: Any


class Ending(NamedTuple):
    """How the loop has ended, in scaled units."""

    best: loop.Best
    scaling: Scaling
    gave_up: Any  # on the host in a plain call
    steps: Array
    history: loop.History

    @staticmethod
    def of(task: Task, state: State) -> "Ending":
        return Ending(state.best, task.goal.scaling, state.control.gave_up, state.steps, state.history)

    def or_else(self, later: "Ending") -> "Ending":
        read = (lambda scalar: scalar) if is_traced((self, later)) else known
        kept = choose(read(self.best.score) < read(later.best.score), self, later)
        return kept._replace(gave_up=read(self.gave_up) | read(later.gave_up))


class Answer(NamedTuple):
    """A problem's result, in the caller's units and order."""

    primal_objective: Array
    dual_objective: Array
    errors: Array
    centered: Array
    status: Array
    error: Array
    Z: Any  # `Variables`, or the low-rank method's `Factors`
    steps: Array
    history: loop.History

    def or_else(self, later: "Answer") -> "Answer":
        is_better = is_solved(known(self.status)) and known(self.error) <= known(later.error)
        return self if is_better and not has_certificate(known(later.status)) else later


def no_warm_start(values: Values) -> Warm:
    C = values.C if values.C.dtype == values.b.dtype else np.zeros(values.C.shape, values.b.dtype)
    return Warm(Variables(C, values.b, C), np.int32(Status.INVALID_INPUT))  # type: ignore[arg-type]


def _all_finite(tree: Any) -> Array:
    return reduce(jnp.logical_and, (jnp.isfinite(array).all() for array in jax.tree.leaves(tree)))


def screen(request: Request) -> tuple[Values, Array, Array]:
    """The values and the smoothing, both zero unless all input is valid, and whether it is."""
    smoothing = jnp.zeros_like(request.tol) if request.smoothing is None else request.smoothing
    values, tol, smoothing = vary_together((request.values, request.tol, smoothing), request)
    valid = _all_finite((values, tol, smoothing)) & (tol > 0) & ((smoothing > 0) | (request.smoothing is None))
    if values.Q is not None:
        valid &= (values.Q >= 0).all()
    return jax.tree.map(lambda part: jnp.where(valid, part, 0), values), jnp.where(valid, smoothing, 0), valid


def _task(layout: Layout, request: Request, data: Data, smoothing: Array, scaling: Scaling, workspace: Any) -> Task:
    offset = None if request.offset is None else request.offset / scaling.primal / scaling.dual
    goal = Goal(request.tol, scaling.tau_from_caller(smoothing), layout, scaling, *data_sizes(data), offset)
    return Task(scaling.apply(layout, data), goal, workspace)


def begin(
    method: Method, max_steps: int, geometry: Geometry, plan: Any, request: Request, warm: Warm | None, is_far: Array
) -> tuple[Task, State]:
    """`is_far` scales for a solution that is as large as the bounds allow."""
    # Inside a caller's jit the index arrays are constants. The barrier keeps XLA from folding them, which is slow.
    geometry, plan, request = lax.optimization_barrier((geometry, plan, request))
    request, warm, is_far = vary_together((request, warm, is_far))
    values, smoothing, valid = screen(request)
    data, layout = geometry.bind(values), geometry.layout
    scaling = equilibrate(data, ~is_far) if method.is_scaled else no_scaling(data)
    scaled, goal, _ = _task(layout, request, data, smoothing, scaling, None)
    task = Task(scaled, goal, method.prepare(scaled, plan))

    Z, is_warm = Variables(scaled.C, scaled.b, scaled.C), jnp.array(False)
    if warm is not None:
        Z = scaling.from_caller(pack(geometry, warm.Z))
        Z = Z._replace(S=Z.S + scaled.C - layout.unpadded(scaled.C))
        is_warm = is_solved(warm.status) & _all_finite(Z)
    state = loop.start(method, task, Z, is_warm, max_steps)
    return task, state._replace(control=state.control._replace(gave_up=~valid))


def advance(method: Stepper, task: Task, state: State, until: ArrayLike) -> tuple[State, Array]:
    """The state after `until` steps, and whether there is more to do."""
    state = loop.run(method, task, state, until)
    return state, loop.is_running(state)


def explain_failure(geometry: Geometry, request: Request, ending: Ending) -> Ending:
    geometry, request, ending = vary_together((lax.optimization_barrier(geometry), request, ending))
    values, smoothing, _ = screen(request)
    task = _task(geometry.layout, request, geometry.bind(values), smoothing, ending.scaling, None)
    return ending._replace(best=prefer_certificate(task, ending.best))


def conclude(method: Method | None, geometry: Geometry, plan: Any, request: Request, ending: Ending) -> Answer:
    """Only derivatives need the method and its plan."""
    (geometry, plan), request, ending = vary_together((lax.optimization_barrier((geometry, plan)), request, ending))
    values, smoothing, valid = screen(request)
    data, layout, (best, scaling, gave_up, steps, history) = geometry.bind(values), geometry.layout, ending
    task = _task(layout, request, data, smoothing, scaling, plan)
    fixed_data, fixed_smoothing, tol = lax.stop_gradient((data, smoothing, request.tol))

    def to_caller(Z: Variables) -> Variables:
        X, y, S = scaling.to_caller(Z)
        return Variables(layout.unpadded(X), y, layout.unpadded(S))

    proves = jnp.stack(best.distances[2:]) <= certificate_tolerance(tol.dtype)
    proves = proves & jnp.stack([valid, valid & ~proves[0]])
    Z = _certificate_or_point(fixed_data, to_caller(best.Z), *proves)
    errors = final_errors(fixed_data, lax.stop_gradient(task.goal), fixed_smoothing, Z)
    # The loop's error also knows each equation's own terms, and how far a smoothed point is from the central path.
    # For a model it knows all but the cones' violations.
    error = jnp.maximum((errors if request.offset is None else errors[1:4:2]).max(), best.distances.error)
    status = first_status(error, tol, gave_up | (best.score <= 1), proves, valid)

    solved = is_solved(status)
    tau = jnp.where(smoothing > 0, scaling.tau_from_caller(smoothing), point_tau(tol))
    at = implicit.stand_in(data, solved, best.Z)
    moving = to_caller(at if method is None else implicit.root(method, task.data, tau, lax.stop_gradient(task), at))
    objectives = jnp.stack(data.objectives(moving.X, moving.y))
    if request.smoothing is None:
        objectives = jnp.stack([implicit.optimal_value(value, data, moving) for value in objectives])
    fixed = jnp.stack(fixed_data.objectives(Z.X, Z.y))
    fixed = jnp.where(proves[0], jnp.inf, jnp.where(proves[1], -jnp.inf, fixed))
    errors, fixed, Z = jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), (errors, fixed, Z))
    objectives, (X, y, S) = select(solved, (objectives, moving), (fixed, Z))
    Z = Variables(layout.unpack(X), y[: len(values.b)], layout.unpack(S))
    return Answer(objectives[0], objectives[1], errors, best.centered & solved, status, error, Z, steps, history)


def _certificate_or_point(data: Data, Z: Variables, primal_infeasible: Array, dual_infeasible: Array) -> Variables:
    primal = jnp.where(primal_infeasible, 0, jnp.where(dual_infeasible, divide(1.0, -dot(data.C, Z.X)), 1))
    dual = jnp.where(dual_infeasible, 0, jnp.where(primal_infeasible, divide(1.0, dot(data.b, Z.y)), 1))
    return Variables(primal * Z.X, dual * Z.y, dual * Z.S)
