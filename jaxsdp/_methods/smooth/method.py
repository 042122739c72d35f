"""The method for a smooth objective behind `Method`: its scaling, ending and answer. `steps` has the rest."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import select, vary_together
from jaxsdp._core import loop
from jaxsdp._core.loop import State
from jaxsdp._core.method import Cost, Sides, Start
from jaxsdp._core.results import Answer, Ending, Request, Warm, all_finite, screen
from jaxsdp._data.equilibration import equilibrate
from jaxsdp._data.residual import Variables, pack
from jaxsdp._data.scaling import Scaling, Units, no_scaling
from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import Data, Structure, Values
from jaxsdp._methods.dense.method import (
    ScaledPoint,
    Tables,
    certificate_or_point,
    from_caller,
    make_task,
    to_caller,
    with_derivatives_of,
)
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import Factored
from jaxsdp._methods.smooth import implicit
from jaxsdp._methods.smooth.objective import Scaled
from jaxsdp._methods.smooth.steps import Steps, Workspace
from jaxsdp._schur.costs import PASS
from jaxsdp._schur.dense_factor import offer_dense
from jaxsdp._schur.protocol import Factoring, Offer

_HESSIAN_PASSES = 10  # over the objective's largest array, for each variable


def _dense_offer(structure: Structure) -> Offer:
    return offer_dense(structure.space, structure.geometry.pattern, structure.m)


def _dense_factoring(structure: Structure) -> Factoring:
    return structure.planned(_dense_offer).build()


@dataclass(frozen=True)
class Smooth(Steps):
    name: ClassVar[str] = "factored"

    def tables(self, structure: Structure, solves: bool = True) -> Tables[Factoring]:
        return Tables(
            structure.geometry, structure.planned(_dense_factoring) if solves else None, () if solves else None
        )

    def cost(self, structure: Structure) -> Cost:
        hessian = _HESSIAN_PASSES * PASS * structure.m * self.function.largest_array
        return Cost(structure.planned(_dense_offer).cost + hessian, structure.m)

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> Warm:
        return Factored().warm_start(structure, values, warm)

    def begin(self, max_steps: int, tables: Tables, request: Request, start: Start) -> tuple[Task, State]:
        (geometry, factoring, _), request = lax.optimization_barrier((tables, request))
        request, (warm, *_) = vary_together((request, start))
        values, smoothing, valid = screen(request)
        assert request.objective is not None
        data, (y, closure) = geometry.bind(values), request.objective
        scaling, is_finite = self._scaling(data, request)
        task = make_task(geometry.layout, request, data, smoothing, scaling, valid & is_finite)
        Z = from_caller(task, pack(geometry, warm.Z))
        is_warm, y = is_solved(warm.status) & all_finite(Z), y / scaling.rows / scaling.dual
        task = task._replace(workspace=Workspace(factoring.bind(task.data.A, data.space), closure, y, Z, is_warm))
        point, control = self.start(task)
        return task, loop.start(point, control._replace(gave_up=~task.is_valid), max_steps, like=task)

    def _scaling(self, data: Data, request: Request) -> tuple[Scaling, Array]:
        """By the slack and the gradient at the start, and whether the objective is finite there."""
        assert request.objective is not None
        (y, closure), one = request.objective, jnp.ones_like(request.tol)
        unscaled = Scaled(self.function, closure, no_scaling(data, Units(one, one, one)))
        value, gradient = unscaled.value_and_gradient(y)
        is_finite = all_finite((y, value, gradient))
        y, gradient = select(is_finite, (y, gradient), (jnp.zeros_like(y),) * 2)
        # The start may be the least point of g alone, or zero. Then the Hessian shows the size of a gradient, or of y.
        is_zero = (y == 0).all()
        bend = jnp.nan_to_num(unscaled.product(y, jnp.where(is_zero, gradient, y)), posinf=0, neginf=0)
        y, bend = select(is_zero, (gradient * divide(norm(gradient), norm(bend)), 0 * bend), (y, bend))
        C = jnp.where(data.C != 0, data.C, -data.A.adjoint(y))
        return equilibrate(replace(data, C=C, b=jnp.hypot(gradient, bend)), jnp.array(True)), is_finite

    def end(self, task: Task, state: State) -> Ending[ScaledPoint]:
        point = ScaledPoint(state.best.Z, task.goal.scaling, is_too_small=jnp.array(False))
        return Ending.of(state, point, task.goal.tol, task.is_valid & ~state.control.detail.is_concave)

    def search(self, tables: Tables, request: Request, ending: Ending[ScaledPoint]) -> Ending[ScaledPoint]:
        """Infeasibility does not depend on g. With b = 0 no ray can claim that the model is unbounded."""
        return Factored().search(tables, request, ending)

    def _at_solution(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint]
    ) -> tuple[Task, Variables, Array]:
        """The task, the point and the τ to differentiate at. A failed solve gets a harmless point."""
        (values, smoothing, valid), (Z, scaling, _) = screen(request), ending.Z
        task = make_task(tables.geometry.layout, request, tables.geometry.bind(values), smoothing, scaling, valid)
        identity = task.data.space.identity(smoothing.dtype)
        Z = select(is_solved(ending.status), Z, Variables(identity, Z.y, identity))
        tau = jnp.where(smoothing > 0, task.goal.tau, jnp.sqrt(dot(Z.X, Z.S) / task.data.space.degree))
        return task._replace(workspace=tables.own), Z, tau

    def conclude(self, tables: Tables, request: Request, ending: Ending[ScaledPoint]) -> Answer[Variables]:
        tables, request, ending = vary_together((lax.optimization_barrier(tables), request, ending))
        assert request.objective is not None
        (task, at, tau), solved, scaling = (
            self._at_solution(tables, request, ending),
            is_solved(ending.status),
            ending.Z.scaling,
        )
        # A failed solve's NaN must not reach the gradients that a batch shares.
        moving = implicit.Moving(task.data, request.objective.closure, tau)
        moving = jax.tree.map(lambda part: _moving_if(solved, part), moving)
        layout, fixed = tables.geometry.layout, lax.stop_gradient(task)
        if tables.solves is not None:
            at = implicit.root(self.function, moving, fixed, at)
        if request.smoothing is None:
            value = implicit.optimal_value(self.function, moving, fixed._replace(workspace=None), at)
        else:
            value = Scaled(self.function, moving.closure, scaling).value(at.y)
        value *= -scaling.primal * scaling.dual
        data = lax.stop_gradient(tables.geometry.bind(screen(request)[0]))
        Z = certificate_or_point(
            data,
            to_caller(layout, scaling, ending.Z.Z),
            jnp.array(False),
            ending.status == Status.DUAL_INFEASIBLE.value,
        )
        X, y, S = select(solved, with_derivatives_of(Z, to_caller(layout, scaling, at)), Z)
        return Answer(
            Variables(layout.unpack(X), y, layout.unpack(S)),
            primal_objective=value,
            dual_objective=value,
            errors=jnp.full(6, ending.distances.error),
            status=ending.status,
            error=ending.distances.error,
            centered=ending.centered & solved,
            steps=ending.steps,
            history=ending.history,
        )

    def probe(
        self, tables: Tables, request: Request, ending: Ending[ScaledPoint], direction: Values | None, sides: Sides
    ) -> tuple[Array, Array]:
        tables, request, ending = vary_together((lax.optimization_barrier(tables), request, ending))
        assert request.objective is not None
        task, Z, tau = self._at_solution(tables, request, ending)
        task = task._replace(workspace=task.workspace.bind(task.data.A, task.data.space))
        return implicit.probe(Scaled(self.function, request.objective.closure, task.goal.scaling), task, Z, tau)


def _moving_if(condition: Array, part: Array) -> Array:
    return jnp.where(condition, part, lax.stop_gradient(part)) if jnp.issubdtype(part.dtype, np.inexact) else part
