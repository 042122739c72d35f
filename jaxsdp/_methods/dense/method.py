"""The part of `Method` that all methods on dense points share: from the caller's values to a scaled task, and back."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._backend.tracing import select, vary_together
from jaxsdp._core import loop
from jaxsdp._core.loop import State
from jaxsdp._core.method import Sides, Start
from jaxsdp._core.results import Answer, Budget, Ending, Request, Warm, all_finite, screen
from jaxsdp._core.steps import Control, Point
from jaxsdp._data.accuracy import Goal, data_sizes, final_errors
from jaxsdp._data.equilibration import equilibrate
from jaxsdp._data.layout import Layout
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables, pack
from jaxsdp._data.scaling import Scaling, fit_to_point, shortfalls
from jaxsdp._data.status import Status, demoted, has_certificate, is_solved
from jaxsdp._data.structure import Data, Geometry, Structure, Values
from jaxsdp._methods.dense import implicit, lifted
from jaxsdp._methods.dense.certificates import find_certificate
from jaxsdp._methods.dense.probe import probe_derivative
from jaxsdp._methods.dense.task import TangentSolver, Task

P = TypeVar("P")
W = TypeVar("W")


class Tables(NamedTuple, Generic[P]):
    geometry: Geometry
    own: P | None
    solves: tuple[()] | None  # an empty tuple if `own` was asked for, which may itself be None


class ScaledPoint(NamedTuple):
    Z: Variables
    scaling: Scaling
    is_too_small: Array  # it nearly solves the scaled problem, but is so small there that `fit_to_point` would help


class DenseMethod(ABC, Generic[P, W]):
    """P is what a method plans from the pattern, and W what it prepares from that and the scaled data."""

    is_scaled: ClassVar[bool] = True

    @abstractmethod
    def own_tables(self, structure: Structure) -> P: ...

    @abstractmethod
    def prepare(self, data: Data, tables: P) -> W: ...

    @abstractmethod
    def start(self, task: Task[W], warm: Variables, is_warm: Array) -> tuple[Point, Control]: ...

    @abstractmethod
    def tangent_solver(self, task: Task[W], Z: Variables, tau: Array) -> TangentSolver: ...

    def tolerance(self, task: Task) -> Array:
        return task.goal.tol

    def tables(self, structure: Structure, solves: bool = True) -> Tables[P]:
        own = structure.planned(self.own_tables) if solves else None
        return Tables(structure.geometry, own, solves=() if solves else None)

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> Warm:
        """A failed start is ignored, so cold and warm solves can share one compiled program."""
        if warm is not None:
            return Warm(as_variables(warm.Z), warm.status)
        C = values.C if values.C.dtype == values.b.dtype else np.zeros(values.C.shape, values.b.dtype)
        return Warm(Variables.of(C, values.b, C), np.asarray(Status.INVALID_INPUT, np.int32))

    def begin(self, max_steps: int, tables: Tables, request: Request, start: Start[ScaledPoint]) -> tuple[Task, State]:
        """A repeat is scaled by the earlier point and starts there, or else makes no guess about the bounds."""
        # Inside a caller's jit the index arrays are constants. The barrier keeps XLA from folding them, which is slow.
        (geometry, own, _), request = lax.optimization_barrier((tables, request))
        request, (warm, earlier, budget) = vary_together((request, start))
        values, smoothing, valid = screen(request)
        data, layout = geometry.bind(values), geometry.layout
        scaling = equilibrate(data, jnp.array(True) if earlier is None else ~earlier.wants_repeat)
        scaling = scaling.for_feasibility(data, smoothing) if self.is_scaled else scaling.for_certificates_only(data)
        Z, is_warm = pack(geometry, warm.Z), is_solved(warm.status)
        if earlier is not None:
            found, refits = earlier.Z, earlier.wants_repeat & earlier.Z.is_too_small
            scaling = scaling._replace(units=select(earlier.wants_repeat, found.scaling.units, scaling.units))
            scaling = select(refits, fit_to_point(layout, data, found.scaling, found.Z), scaling)
            Z, is_warm = select(refits, (to_caller(layout, found.scaling, found.Z), refits), (Z, is_warm))
        task = make_task(layout, request, data, smoothing, scaling, valid)
        task = task._replace(workspace=self.prepare(task.data, own), budget=budget)
        Z = from_caller(task, Z)
        point, control = self.start(task, Z, is_warm & all_finite(Z))
        return task, loop.start(point, control._replace(gave_up=~valid), max_steps, like=task)

    def end(self, task: Task, state: State) -> Ending[ScaledPoint]:
        best, goal = state.best, task.goal
        is_near = best.distances.scaled_error <= jnp.sqrt(goal.tol)
        is_too_small = is_near & (shortfalls(task.data, goal.scaling, best.Z) < 1).any()
        ending = Ending.of(state, ScaledPoint(best.Z, goal.scaling, is_too_small), goal.tol, task.is_valid)
        wants_repeat = ((best.score > 1) & goal.scaling.has_guessed) | is_too_small
        wants_repeat &= ~has_certificate(ending.status) & task.is_valid
        return ending._replace(wants_repeat=wants_repeat, centered=ending.centered & ~is_too_small)

    def search(self, tables: Tables, request: Request, ending: Ending[ScaledPoint]) -> Ending[ScaledPoint]:
        geometry, request, ending = vary_together((lax.optimization_barrier(tables.geometry), request, ending))
        values, smoothing, valid = screen(request)
        task = make_task(geometry.layout, request, geometry.bind(values), smoothing, ending.Z.scaling, valid)
        Z, errors = find_certificate(task, ending.Z.Z)
        status = jnp.where(errors[0] <= 1, Status.PRIMAL_INFEASIBLE.value, Status.DUAL_INFEASIBLE.value)
        proof = ending._replace(Z=ending.Z._replace(Z=Z), status=status.astype(jnp.int32), error=errors.min())
        return select(errors.min() <= 1, proof, ending)

    def conclude(self, tables: Tables, request: Request, ending: Ending[ScaledPoint]) -> Answer[Variables]:
        tables, request, ending = vary_together((lax.optimization_barrier(tables), request, ending))
        values, smoothing, valid = screen(request)
        data, layout, scaling = tables.geometry.bind(values), tables.geometry.layout, ending.Z.scaling
        fixed_data, fixed_smoothing, fixed_request = lax.stop_gradient((data, smoothing, request))
        goal = make_task(layout, fixed_request, fixed_data, fixed_smoothing, scaling, valid).goal

        proves = [ending.status == status.value for status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)]
        Z = certificate_or_point(fixed_data, to_caller(layout, scaling, ending.Z.Z), *proves)
        errors = final_errors(fixed_data, goal, fixed_smoothing, Z)
        # The loop's error also knows each equation's own terms, and how far a smoothed point is from the central path.
        # For a model it knows all but the cones' violations.
        error = jnp.maximum((errors if request.offset is None else errors[1:4:2]).max(), ending.distances.error)
        status = demoted(ending.status, error, goal.tol)

        solved, moving = is_solved(status), Z
        if tables.solves is not None:
            task, at, tau = self._at_solution(tables, request, ending.Z, solved)
            found = implicit.root(self, task.data, tau, lax.stop_gradient(task), at)
            moving = with_derivatives_of(Z, to_caller(layout, task.goal.scaling, found))
        moving = select(solved, moving, jax.tree.map(jnp.zeros_like, Z))
        objectives = jnp.stack(data.objectives(moving.X, moving.y))
        if request.smoothing is None:
            objectives = jnp.stack([implicit.optimal_value(value, data, moving) for value in objectives])
        fixed = jnp.stack(fixed_data.objectives(Z.X, Z.y))
        fixed = jnp.where(proves[0], jnp.inf, jnp.where(proves[1], -jnp.inf, fixed))
        errors, fixed, Z = jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), (errors, fixed, Z))
        objectives, (X, y, S) = select(solved, (objectives, moving), (fixed, Z))
        return Answer(
            Variables(layout.unpack(X), y[: len(values.b)], layout.unpack(S)),
            primal_objective=objectives[0],
            dual_objective=objectives[1],
            errors=errors,
            status=status,
            error=error,
            centered=ending.centered & solved,
            steps=ending.steps,
            history=ending.history,
        )

    def probe(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint], direction: Values | None, sides: Sides
    ) -> tuple[Array, Array]:
        tables, request, ending, direction = vary_together(
            (lax.optimization_barrier(tables), request, ending, direction)
        )
        task, Z, tau = self._at_solution(tables, request, ending.Z, is_solved(ending.status))
        task, change = task._replace(workspace=self.prepare(task.data, task.workspace)), None
        if direction is not None:
            unpadded = Layout(task.data.space, None, None)  # the padding's cost does not change
            change = task.goal.scaling.apply(unpadded, tables.geometry.bind(direction))
        return probe_derivative(lambda Z, tau: self.tangent_solver(task, Z, tau), task, Z, tau, change, sides)

    def _at_solution(
        self, tables: Tables, request: Request, point: ScaledPoint, solved: Array
    ) -> tuple[Task, Variables, Array]:
        """The task, the point and the τ to differentiate at, scaled by the point itself."""
        values, smoothing, valid = screen(request)
        data, layout = tables.geometry.bind(values), tables.geometry.layout
        # A failed solve gets a harmless point, so that its zero derivatives stay zero.
        identity = data.space.identity(smoothing.dtype)
        Z = select(solved, point.Z, Variables(identity, jnp.zeros_like(point.Z.y), identity))
        scaling = fit_to_point(layout, lax.stop_gradient(data), point.scaling, Z)
        task = make_task(layout, request, data, smoothing, scaling, valid)._replace(workspace=tables.own)
        X, y, S = scaling.from_caller(point.scaling.to_caller(Z))
        X, S = (layout.unpadded(new) + (old - layout.unpadded(old)) for new, old in ((X, Z.X), (S, Z.S)))
        return task, Variables(X, y, S), jnp.where(smoothing > 0, task.goal.tau, lifted.point_tau(smoothing))


def make_task(layout: Layout, request: Request, data: Data, smoothing: Array, scaling: Scaling, valid: Array) -> Task:
    tol, offset = jnp.asarray(request.tol), None if request.offset is None else jnp.asarray(request.offset)
    goal = Goal(tol, scaling.tau_from_caller(smoothing), layout, scaling, *data_sizes(data), offset)
    return Task(scaling.apply(layout, data), goal, workspace=None, budget=Budget(), is_valid=valid)


def to_caller(layout: Layout, scaling: Scaling, Z: Variables) -> Variables:
    X, y, S = scaling.to_caller(Z)
    return Variables(layout.unpadded(X), y, layout.unpadded(S))


def from_caller(task: Task, Z: Variables) -> Variables:
    """The padding gets its own solution, X = 0 and S = C."""
    X, y, S = task.goal.scaling.from_caller(Z)
    return Variables(X, y, S + task.data.C - task.goal.layout.unpadded(task.data.C))


def with_derivatives_of(fixed: Variables, moving: Variables) -> Variables:
    """The point must be the same to the last digit, whether or not it is differentiated."""
    return jax.tree.map(lambda value, part: value + (part - lax.stop_gradient(part)), fixed, moving)


def certificate_or_point(data: Data, Z: Variables, primal_infeasible: Array, dual_infeasible: Array) -> Variables:
    primal = jnp.where(primal_infeasible, 0, jnp.where(dual_infeasible, divide(1.0, -dot(data.C, Z.X)), 1))
    dual = jnp.where(dual_infeasible, 0, jnp.where(primal_infeasible, divide(1.0, dot(data.b, Z.y)), 1))
    return Variables(primal * Z.X, dual * Z.y, dual * Z.S)
