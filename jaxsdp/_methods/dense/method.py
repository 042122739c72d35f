"""The part of `Method` that all methods on dense points share.

It takes the caller's values to a scaled task, and takes the loop's result back to an answer with
derivatives. A subclass supplies the steps.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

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

P = TypeVar("P")  # what a method plans from the pattern
W = TypeVar("W")  # what it prepares from that plan and the scaled data


class Tables(NamedTuple, Generic[P]):
    geometry: Geometry
    own: P | None  # the result of `own_tables`, or None for a stage that solves nothing


class ScaledPoint(NamedTuple):
    """The point of an `Ending`."""

    Z: Variables
    scaling: Scaling  # that Z is expressed in
    # True if Z nearly solves the scaled problem, but is so small that `fit_to_point` would help.
    is_too_small: Array


class DenseMethod(ABC, Generic[P, W]):
    """A method that holds X and S in full. `Method` describes the functions without a docstring."""

    is_scaled: ClassVar[bool] = True  # false for a method that works on the caller's own data
    smooth: SmoothForm | None = None  # the functions of a smooth part, if the method takes one
    may_have_face: bool = True  # false if it is known that no entry of b is zero

    @abstractmethod
    def own_tables(self, structure: Structure) -> P:
        """Plan what the steps need from the pattern alone, in NumPy."""

    @abstractmethod
    def prepare(self, data: Data, tables: P) -> W:
        """Compute the task's workspace from the scaled data, once for each solve."""

    @abstractmethod
    def start(self, task: Task[W], warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        """Return the loop's first point and control. `warm` is scaled, and valid if `is_warm`."""

    @abstractmethod
    def linearise(self, task: Task[W], Z: Variables, tau: Array) -> Linearisation:
        """Linearise H_τ at a scaled point on the central path, for derivatives."""

    def tolerance(self, task: Task) -> Array:
        return task.goal.tol

    def tables(self, structure: Structure, solves: bool = True) -> Tables[P]:
        return Tables(structure.geometry, structure.planned(self.own_tables) if solves else None)

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> Warm:
        if warm is not None:
            return Warm(as_variables(warm.Z), warm.status)
        # A cold solve gets a failed start, which `begin` ignores. So it shares its compiled program
        # with a warm solve.
        X = np.zeros(values.C.shape, values.b.dtype)
        y = np.zeros(values.b.shape, values.b.dtype)
        return Warm(Variables.of(X, y, X), np.asarray(Status.INVALID_INPUT, np.int32))

    def begin(
        self, max_steps: int, tables: Tables, request: Request, start: Start[ScaledPoint]
    ) -> tuple[Task, State]:
        tables, request, start = received(tables, request, start)
        geometry = tables.geometry
        layout = geometry.layout
        earlier = start.earlier
        data = geometry.bind(screen(request).values)
        scaling = self._scaling_from_data(geometry, data, request, earlier)
        Z = pack(geometry, start.warm.Z)
        is_warm = is_solved(start.warm.status)

        # A repeat is judged in the units of the earlier attempt. If that attempt's point was too
        # small, the repeat is scaled to fit the point, and starts from it.
        if earlier is not None:
            found = earlier.Z
            refits = earlier.wants_repeat & found.is_too_small
            units = select(earlier.wants_repeat, found.scaling.units, scaling.units)
            fitted = fit_to_point(layout, data, found.scaling, found.Z)
            scaling = select(refits, fitted, scaling._replace(units=units))
            found_Z = to_caller(layout, found.scaling, found.Z)
            Z, is_warm = select(refits, (found_Z, refits), (Z, is_warm))

        task = self._task(geometry, request, scaling)
        task = self._with_workspace(task._replace(workspace=tables.own, budget=start.budget))
        Z = from_caller(task, Z)
        point, control = self.start(task, Z, is_warm & all_finite(Z))
        state = loop.start(point, control._replace(gave_up=~task.is_valid), max_steps, like=task)
        return _with_smooth_form(task, None), state

    def _scaling_from_data(
        self, geometry: Geometry, data: Data, request: Request, earlier: Ending | None
    ) -> Scaling:
        if self.smooth:
            # The steps then do not depend on the units. Only a certificate needs them.
            assert request.smooth is not None
            return smooth_scaling(self.smooth, geometry, data, request.smooth)
        # The guesses about loose bounds may be why the earlier attempt wants a repeat.
        guesses = jnp.array(True) if earlier is None else ~earlier.wants_repeat
        scaling = equilibrate(data, guesses)
        if self.is_scaled:
            return scaling.for_feasibility(data, screen(request).smoothing)
        return scaling.for_certificates_only(data)

    def resumed(self, task: Task) -> Task:
        return _with_smooth_form(task, self.smooth)

    def _task(self, geometry: Geometry, request: Request, scaling: Scaling) -> Task:
        """Make the task for a request under this scaling, with no workspace and no budget yet."""
        values, smoothing, is_valid = screen(request)
        layout = geometry.layout
        data = geometry.bind(values)
        b_size, C_size = data_sizes(data)
        goal = Goal(
            tol=jnp.asarray(request.tol),
            tau=scaling.tau_from_caller(smoothing),
            layout=layout,
            scaling=scaling,
            b_size=b_size,
            C_size=C_size,
            offset=None if request.offset is None else jnp.asarray(request.offset),
        )
        scaled = scaling.apply(layout, data)
        task = Task(scaled, goal, workspace=None, budget=Budget(), is_valid=is_valid)
        if self.smooth is None or request.smooth is None:
            return task
        return task._replace(
            smooth=SmoothPart(self.smooth, request.smooth.closure, geometry, scaling),
            start=request.smooth.start / scaling.rows / scaling.dual,
        )

    def end(self, task: Task, state: State) -> Ending[ScaledPoint]:
        best = state.best
        goal = task.goal
        is_near = best.distances.scaled_error <= jnp.sqrt(goal.tol)
        is_too_small = is_near & (shortfalls(task.data, goal.scaling, best.Z) < 1).any()
        point = ScaledPoint(best.Z, goal.scaling, is_too_small)
        ending = Ending.of(state, point, goal.tol, task.is_valid)

        # Another scaling may help if this one rests on a guess and failed, or hides the solution.
        failed_after_guess = (best.score > 1) & goal.scaling.has_guessed
        wants_repeat = failed_after_guess | is_too_small
        wants_repeat &= ~has_certificate(ending.status) & task.is_valid
        return ending._replace(wants_repeat=wants_repeat, centered=ending.centered & ~is_too_small)

    def search(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint]
    ) -> Ending[ScaledPoint]:
        tables, request, ending = received(tables, request, ending)
        point = ending.Z
        task = self._task(tables.geometry, request, point.scaling)
        Z, errors = find_certificate(task, point.Z)
        status = jnp.where(
            errors[0] <= 1, Status.PRIMAL_INFEASIBLE.value, Status.DUAL_INFEASIBLE.value
        )
        proof = ending._replace(
            Z=point._replace(Z=Z), status=status.astype(jnp.int32), error=errors.min()
        )
        return select(errors.min() <= 1, proof, ending)

    def conclude(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint]
    ) -> Answer[Variables]:
        tables, request, ending = received(tables, request, ending)
        values, smoothing, is_valid = screen(request)
        layout = tables.geometry.layout
        point = ending.Z
        data = tables.geometry.bind(values)
        task = self._task(tables.geometry, request, point.scaling)
        has_matrix = any(cone.is_matrix for cone in data.space.cones)
        if has_matrix and self.may_have_face and self.smooth is None:
            ending = _without_false_verdict(task, ending)

        # Take the point to the caller's units, and normalise it if it is a certificate.
        primal_infeasible = ending.status == Status.PRIMAL_INFEASIBLE.value
        dual_infeasible = ending.status == Status.DUAL_INFEASIBLE.value
        Z = to_caller(layout, point.scaling, point.Z)
        Z = certificate_or_point(data, Z, primal_infeasible, dual_infeasible)
        if self.smooth and self.smooth.has_rows and ending.survey:
            # C holds nothing of the curved rows, so C•X is not the size of this certificate.
            ray = to_caller(layout, point.scaling, point.Z).X
            Z = Z._replace(X=jnp.where(dual_infeasible, divide(ray, ending.survey.proof_size), Z.X))

        # Judge it there. The loop's error stays in, since it also knows each equation's own terms,
        # and how far a smoothed point is from the central path. A model's point is judged again
        # later, on the model's own rows, so the errors of its standard form do not count.
        errors = final_errors(data, task.goal, smoothing, Z)
        error = ending.distances.error
        if request.offset is None:
            error = jnp.maximum(errors.max(), error)
        status = demoted(ending.status, error, task.goal.tol)

        objectives = jnp.stack(data.objectives(Z.X, Z.y))
        objectives = jnp.where(dual_infeasible, -jnp.inf, objectives)
        objectives = jnp.where(primal_infeasible, jnp.inf, objectives)
        errors, objectives, Z = jax.tree.map(
            lambda part: jnp.where(is_valid, part, jnp.nan), (errors, objectives, Z)
        )
        return ending.answer(_unpacked(layout, Z, values), objectives, errors, status, error)

    def differentiate(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint], answer: Answer
    ) -> Answer:
        tables, request, ending, answer = received(tables, request, ending, answer)
        solved = is_solved(answer.status)
        geometry = tables.geometry
        values = screen(request).values

        # The point gets its derivatives from H_τ = 0, in scaled units.
        task, Z, tau = self._at_solution(tables, request, ending.Z, solved)
        inputs = implicit.Inputs(task.data, task.smooth, tau)
        if self.smooth:
            inputs = moving_if(solved, inputs)
        Z = root(implicit.CentralPoint(self._prepare_and_linearise), inputs, (task, tau), Z)
        Z = to_caller(geometry.layout, task.goal.scaling, Z)
        Z = with_derivatives_of(answer.Z, _unpacked(geometry.layout, Z, values), solved)

        # The objectives get theirs from the Lagrangian. That holds only at an optimum, so under
        # smoothing they go through the point.
        data = geometry.bind(values)
        at = pack(geometry, select(solved, Z, jax.tree.map(jnp.zeros_like, Z)))
        objectives = jnp.stack(data.objectives(at.X, at.y))
        if request.smoothing is None:
            objectives = optimal_value(implicit.lagrangian, objectives, data, at)
        return answer.with_derivatives(Z, objectives)

    def _prepare_and_linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return self.linearise(self._with_workspace(task), Z, tau)

    def _with_workspace(self, task: Task) -> Task:
        """Prepare the workspace of a task that still holds the method's tables in its place."""
        return task._replace(workspace=self.prepare(task.data, task.workspace))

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
        task = self._with_workspace(task)
        change = None
        if direction is not None:
            # The padding's cost does not change, so the direction is scaled as if it had none.
            no_padding = Layout(task.data.space, place=None, source=None)
            change = task.goal.scaling.apply(no_padding, tables.geometry.bind(direction))
        if read is None:
            read = Variables(jnp.ones_like(Z.X), 0 * Z.y, 0 * Z.S)
        else:
            read = pack(tables.geometry, read)
        return probe_derivative(partial(self.linearise, task), task, Z, tau, change, read)

    def _at_solution(
        self, tables: Tables, request: Request, point: ScaledPoint, solved: Array
    ) -> tuple[Task, Variables, Array]:
        """Return the task, the point and the τ to differentiate at, scaled to suit that point.

        The task holds the method's tables in place of its workspace. `_with_workspace` prepares
        that later, where it is not differentiated.
        """
        values, smoothing, _ = screen(request)
        layout = tables.geometry.layout
        data = lax.stop_gradient(tables.geometry.bind(values))

        # A failed solve gets a harmless point, so that its zero derivatives do not become NaN. With
        # a smooth part it keeps its y, since y = 0 may be outside the domain.
        identity = data.space.identity(smoothing.dtype)
        harmless_y = point.Z.y if self.smooth else jnp.zeros_like(point.Z.y)
        Z = select(solved, point.Z, Variables(identity, harmless_y, identity))

        if self.smooth:
            scaling = point.scaling.balanced(data.space, Z)
        else:
            scaling = fit_to_point(layout, data, point.scaling, Z)
        task = self._task(tables.geometry, request, scaling)._replace(workspace=tables.own)
        X, y, S = scaling.from_caller(point.scaling.to_caller(Z))

        own_tau: Array | float
        if self.smooth:
            own_tau = jnp.sqrt(dot(X, S) / data.space.degree)
        else:
            # The padding's cost is the same under every scaling, so its solution is kept too.
            X = layout.unpadded(X) + (Z.X - layout.unpadded(Z.X))
            S = layout.unpadded(S) + (Z.S - layout.unpadded(Z.S))
            own_tau = lifted.point_tau(smoothing)
        return task, Variables(X, y, S), jnp.where(smoothing > 0, task.goal.tau, own_tau)


def _with_smooth_form(task: Task, form: Any) -> Task:
    """Put the code of a smooth part into a task, or take it out if `form` is None."""
    if task.smooth is None:
        return task
    return task._replace(smooth=replace(task.smooth, form=form))


def _without_false_verdict(task: Task, ending: Ending[ScaledPoint]) -> Ending[ScaledPoint]:
    """Weaken an ending that rests on entries of X which the constraints force to be zero."""
    is_ray = ending.status == Status.DUAL_INFEASIBLE.value
    share = reliance(task.data, task.goal.layout.unpadded(ending.Z.Z.X), is_ray)
    status, error = judged_by_reliance(ending.status, ending.distances.error, share, task.goal.tol)
    return ending._replace(status=status, distances=ending.distances._replace(error=error))


def _unpacked(layout: Layout, Z: Variables, values: Values) -> Variables:
    """Take a point from the solver's order to the caller's. This undoes `pack`."""
    return Variables(layout.unpack(Z.X), Z.y[: len(values.b)], layout.unpack(Z.S))


def to_caller(layout: Layout, scaling: Scaling, Z: Variables) -> Variables:
    """Take a scaled point to the caller's units, and set its padding to zero."""
    X, y, S = scaling.to_caller(Z)
    return Variables(layout.unpadded(X), y, layout.unpadded(S))


def from_caller(task: Task, Z: Variables) -> Variables:
    """Scale a point, and give its padding the padding's own solution, X = 0 and S = C."""
    X, y, S = task.goal.scaling.from_caller(Z)
    return Variables(X, y, S + task.data.C - task.goal.layout.unpadded(task.data.C))


def certificate_or_point(
    data: Data, Z: Variables, primal_infeasible: Array, dual_infeasible: Array
) -> Variables:
    """Normalise a certificate to C•X = −1 or bᵀy = 1, and zero its other side.

    A point that is no certificate stays as it is.
    """
    X_factor = jnp.where(dual_infeasible, divide(1.0, -dot(data.C, Z.X)), 1)
    X_factor = jnp.where(primal_infeasible, 0, X_factor)
    y_factor = jnp.where(primal_infeasible, divide(1.0, dot(data.b, Z.y)), 1)
    y_factor = jnp.where(dual_infeasible, 0, y_factor)
    return Variables(X_factor * Z.X, y_factor * Z.y, y_factor * Z.S)
