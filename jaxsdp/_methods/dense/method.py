"""The part of `Method` that all methods on dense points share: from the caller's values to a scaled task, and back."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._backend.tracing import select
from jaxsdp._core import loop
from jaxsdp._core.implicit import moving_if, optimal_value, root, with_derivatives_of
from jaxsdp._core.loop import State
from jaxsdp._core.method import Start, received
from jaxsdp._core.results import Answer, Budget, Ending, Request, Warm, all_finite, screen
from jaxsdp._core.steps import Control, Point
from jaxsdp._data.accuracy import Goal, data_sizes, final_errors
from jaxsdp._data.equilibration import equilibrate
from jaxsdp._data.layout import Layout
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables, pack
from jaxsdp._data.scaling import Scaling, fit_to_point, shortfalls
from jaxsdp._data.smooth import SmoothForm, SmoothPart
from jaxsdp._data.smooth_scaling import smooth_scaling
from jaxsdp._data.status import Status, demoted, has_certificate, is_solved
from jaxsdp._data.structure import Data, Geometry, Structure, Values
from jaxsdp._data.vanishing import judged_by_reliance, reliance
from jaxsdp._methods.dense import implicit, lifted
from jaxsdp._methods.dense.certificates import find_certificate
from jaxsdp._methods.dense.probe import probe_derivative
from jaxsdp._methods.dense.task import Linearisation, Task

P = TypeVar("P")
W = TypeVar("W")


class Tables(NamedTuple, Generic[P]):
    geometry: Geometry
    own: P | None


class ScaledPoint(NamedTuple):
    Z: Variables
    scaling: Scaling
    is_too_small: Array  # it nearly solves the scaled problem, but is so small there that `fit_to_point` would help


class DenseMethod(ABC, Generic[P, W]):
    """P is what a method plans from the pattern, and W what it prepares from that and the scaled data."""

    is_scaled: ClassVar[bool] = True
    smooth: SmoothForm | None = None  # for a method that takes such a part
    may_have_face: bool = True  # false if it is known that no entry of b is zero

    @abstractmethod
    def own_tables(self, structure: Structure) -> P: ...

    @abstractmethod
    def prepare(self, data: Data, tables: P) -> W: ...

    @abstractmethod
    def start(self, task: Task[W], warm: Variables, is_warm: Array) -> tuple[Point, Control]: ...

    @abstractmethod
    def linearise(self, task: Task[W], Z: Variables, tau: Array) -> Linearisation: ...

    def tolerance(self, task: Task) -> Array:
        return task.goal.tol

    def tables(self, structure: Structure, solves: bool = True) -> Tables[P]:
        return Tables(structure.geometry, structure.planned(self.own_tables) if solves else None)

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> Warm:
        """A failed start is ignored, so cold and warm solves can share one compiled program."""
        if warm is not None:
            return Warm(as_variables(warm.Z), warm.status)
        C, b = (np.zeros(part.shape, values.b.dtype) for part in (values.C, values.b))
        return Warm(Variables.of(C, b, C), np.asarray(Status.INVALID_INPUT, np.int32))

    def begin(
        self, max_steps: int, tables: Tables, request: Request, start: Start[ScaledPoint]
    ) -> tuple[Task, State]:
        """A repeat is scaled by the earlier point and starts there, or else makes no guess about the bounds."""
        (geometry, own), request, (warm, earlier, budget) = received(tables, request, start)
        data = geometry.bind(screen(request)[0])
        layout = geometry.layout
        if self.smooth:  # its steps do not depend on the units, which only a certificate needs
            assert request.smooth is not None
            scaling = smooth_scaling(self.smooth, geometry, data, request.smooth)
        else:
            scaling = equilibrate(
                data, jnp.array(True) if earlier is None else ~earlier.wants_repeat
            )
            smoothing = screen(request)[1]
            scaling = (
                scaling.for_feasibility(data, smoothing)
                if self.is_scaled
                else scaling.for_certificates_only(data)
            )
        Z = pack(geometry, warm.Z)
        is_warm = is_solved(warm.status)
        if earlier is not None:
            found = earlier.Z
            refits = earlier.wants_repeat & earlier.Z.is_too_small
            scaling = scaling._replace(
                units=select(earlier.wants_repeat, found.scaling.units, scaling.units)
            )
            scaling = select(refits, fit_to_point(layout, data, found.scaling, found.Z), scaling)
            Z, is_warm = select(
                refits, (to_caller(layout, found.scaling, found.Z), refits), (Z, is_warm)
            )
        task = self._task(geometry, request, scaling)
        task = task._replace(workspace=self.prepare(task.data, own), budget=budget)
        Z = from_caller(task, Z)
        point, control = self.start(task, Z, is_warm & all_finite(Z))
        state = loop.start(point, control._replace(gave_up=~task.is_valid), max_steps, like=task)
        return task._replace(smooth=task.smooth and replace(task.smooth, form=None)), state  # type: ignore[arg-type]

    def resumed(self, task: Task) -> Task:
        return task._replace(smooth=task.smooth and replace(task.smooth, form=self.smooth))  # type: ignore[arg-type]

    def _task(self, geometry: Geometry, request: Request, scaling: Scaling) -> Task:
        (values, smoothing, valid) = screen(request)
        layout = geometry.layout
        data = geometry.bind(values)
        offset = None if request.offset is None else jnp.asarray(request.offset)
        goal = Goal(
            jnp.asarray(request.tol),
            scaling.tau_from_caller(smoothing),
            layout,
            scaling,
            *data_sizes(data),
            offset,
        )
        task = Task(
            scaling.apply(layout, data), goal, workspace=None, budget=Budget(), is_valid=valid
        )
        if self.smooth is None or request.smooth is None:
            return task
        smooth = SmoothPart(self.smooth, request.smooth.closure, geometry, scaling)
        return task._replace(
            smooth=smooth, start=request.smooth.start / scaling.rows / scaling.dual
        )

    def end(self, task: Task, state: State) -> Ending[ScaledPoint]:
        best = state.best
        goal = task.goal
        is_near = best.distances.scaled_error <= jnp.sqrt(goal.tol)
        is_too_small = is_near & (shortfalls(task.data, goal.scaling, best.Z) < 1).any()
        ending = Ending.of(
            state, ScaledPoint(best.Z, goal.scaling, is_too_small), goal.tol, task.is_valid
        )
        wants_repeat = ((best.score > 1) & goal.scaling.has_guessed) | is_too_small
        wants_repeat &= ~has_certificate(ending.status) & task.is_valid
        return ending._replace(wants_repeat=wants_repeat, centered=ending.centered & ~is_too_small)

    def search(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint]
    ) -> Ending[ScaledPoint]:
        (geometry, _), request, ending = received(tables, request, ending)
        Z, errors = find_certificate(self._task(geometry, request, ending.Z.scaling), ending.Z.Z)
        status = jnp.where(
            errors[0] <= 1, Status.PRIMAL_INFEASIBLE.value, Status.DUAL_INFEASIBLE.value
        )
        proof = ending._replace(
            Z=ending.Z._replace(Z=Z), status=status.astype(jnp.int32), error=errors.min()
        )
        return select(errors.min() <= 1, proof, ending)

    def conclude(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint]
    ) -> Answer[Variables]:
        (geometry, _), request, ending = received(tables, request, ending)
        (values, smoothing, valid) = screen(request)
        layout = geometry.layout
        scaling = ending.Z.scaling
        data = geometry.bind(values)
        task = self._task(geometry, request, scaling)
        goal = task.goal
        has_matrix = any(cone.is_matrix for cone in data.space.cones)
        if has_matrix and self.may_have_face and self.smooth is None:
            ending = _without_false_verdict(task, ending)
        proves = [
            ending.status == status.value
            for status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
        ]
        Z = certificate_or_point(data, to_caller(layout, scaling, ending.Z.Z), *proves)
        if (
            self.smooth and self.smooth.has_rows and ending.survey
        ):  # C holds none of the curved rows.
            proof = divide(to_caller(layout, scaling, ending.Z.Z).X, ending.survey.proof_size)
            Z = Z._replace(X=jnp.where(proves[1], proof, Z.X))
        errors = final_errors(data, goal, smoothing, Z)
        error = ending.distances.error
        # The loop's error also knows each equation's own terms, and how far a smoothed point is from the central path.
        # A model's point is judged again on its own rows.
        error = jnp.maximum(errors.max(), error) if request.offset is None else error
        status = demoted(ending.status, error, goal.tol)
        objectives = jnp.where(
            proves[0], jnp.inf, jnp.where(proves[1], -jnp.inf, jnp.stack(data.objectives(*Z[:2])))
        )
        errors, objectives, Z = jax.tree.map(
            lambda part: jnp.where(valid, part, jnp.nan), (errors, objectives, Z)
        )
        return ending.answer(_unpacked(layout, Z, values), objectives, errors, status, error)

    def differentiate(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint], answer: Answer
    ) -> Answer:
        tables, request, ending, answer = received(tables, request, ending, answer)
        solved = is_solved(answer.status)
        layout = tables.geometry.layout
        values = screen(request)[0]
        task, Z, tau = self._at_solution(tables, request, ending.Z, solved)
        inputs = implicit.Inputs(task.data, task.smooth, tau)
        Z = root(
            implicit.CentralPoint(self._prepared),
            moving_if(solved, inputs) if self.smooth else inputs,
            (task, tau),
            Z,
        )
        Z = with_derivatives_of(
            answer.Z, _unpacked(layout, to_caller(layout, task.goal.scaling, Z), values), solved
        )
        data = tables.geometry.bind(values)
        at = pack(tables.geometry, select(solved, Z, jax.tree.map(jnp.zeros_like, Z)))
        objectives = jnp.stack(data.objectives(at.X, at.y))
        if request.smoothing is None:
            objectives = optimal_value(implicit.lagrangian, objectives, data, at)
        return answer.with_derivatives(Z, objectives)

    def _prepared(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return self.linearise(
            task._replace(workspace=self.prepare(task.data, task.workspace)), Z, tau
        )

    def probe(
        self,
        tables: Tables,
        request: Request,
        ending: Ending[ScaledPoint],
        direction: Values | None,
        read: Variables | None,
    ) -> tuple[Array, Array]:
        tables, request, ending, direction, read = received(
            tables, request, ending, direction, read
        )
        task, Z, tau = self._at_solution(tables, request, ending.Z, is_solved(ending.status))
        task = task._replace(workspace=self.prepare(task.data, task.workspace))
        change = None
        if direction is not None:
            unpadded = Layout(task.data.space, None, None)  # the padding's cost does not change
            change = task.goal.scaling.apply(unpadded, tables.geometry.bind(direction))
        read = (
            Variables(jnp.ones_like(Z.X), 0 * Z.y, 0 * Z.S)
            if read is None
            else pack(tables.geometry, read)
        )
        return probe_derivative(
            lambda Z, tau: self.linearise(task, Z, tau), task, Z, tau, change, read
        )

    def _at_solution(
        self, tables: Tables, request: Request, point: ScaledPoint, solved: Array
    ) -> tuple[Task, Variables, Array]:
        """The task, the point and the τ to differentiate at, scaled by the point itself."""
        (values, smoothing, _) = screen(request)
        layout = tables.geometry.layout
        data = lax.stop_gradient(tables.geometry.bind(values))
        # A failed solve gets a harmless point, so that its zero derivatives stay zero.
        identity = data.space.identity(smoothing.dtype)
        Z = select(
            solved,
            point.Z,
            Variables(identity, point.Z.y if self.smooth else jnp.zeros_like(point.Z.y), identity),
        )
        scaling = (
            point.scaling.balanced(data.space, Z)
            if self.smooth
            else fit_to_point(layout, data, point.scaling, Z)
        )
        task = self._task(tables.geometry, request, scaling)._replace(workspace=tables.own)
        X, y, S = scaling.from_caller(point.scaling.to_caller(Z))
        if self.smooth:
            return (
                task,
                Variables(X, y, S),
                jnp.where(smoothing > 0, task.goal.tau, jnp.sqrt(dot(X, S) / data.space.degree)),
            )
        X, S = (
            layout.unpadded(new) + (old - layout.unpadded(old)) for new, old in ((X, Z.X), (S, Z.S))
        )
        return (
            task,
            Variables(X, y, S),
            jnp.where(smoothing > 0, task.goal.tau, lifted.point_tau(smoothing)),
        )


def _without_false_verdict(task: Task, ending: Ending[ScaledPoint]) -> Ending[ScaledPoint]:
    """Judge the ending by what it owes to entries of X that must vanish."""
    is_ray = ending.status == Status.DUAL_INFEASIBLE.value
    share = reliance(task.data, task.goal.layout.unpadded(ending.Z.Z.X), is_ray)
    status, error = judged_by_reliance(ending.status, ending.distances.error, share, task.goal.tol)
    return ending._replace(status=status, distances=ending.distances._replace(error=error))


def _unpacked(layout: Layout, Z: Variables, values: Values) -> Variables:
    return Variables(layout.unpack(Z.X), Z.y[: len(values.b)], layout.unpack(Z.S))


def to_caller(layout: Layout, scaling: Scaling, Z: Variables) -> Variables:
    X, y, S = scaling.to_caller(Z)
    return Variables(layout.unpadded(X), y, layout.unpadded(S))


def from_caller(task: Task, Z: Variables) -> Variables:
    """The padding gets its own solution, X = 0 and S = C."""
    X, y, S = task.goal.scaling.from_caller(Z)
    return Variables(X, y, S + task.data.C - task.goal.layout.unpadded(task.data.C))


def certificate_or_point(
    data: Data, Z: Variables, primal_infeasible: Array, dual_infeasible: Array
) -> Variables:
    primal = jnp.where(
        primal_infeasible, 0, jnp.where(dual_infeasible, divide(1.0, -dot(data.C, Z.X)), 1)
    )
    dual = jnp.where(
        dual_infeasible, 0, jnp.where(primal_infeasible, divide(1.0, dot(data.b, Z.y)), 1)
    )
    return Variables(primal * Z.X, dual * Z.y, dual * Z.S)
