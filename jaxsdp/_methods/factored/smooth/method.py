"""The factored method with a smooth part, as the driver and the outer loop see it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.tracing import blank, when
from jaxsdp._core.loop import State
from jaxsdp._core.method import Cost
from jaxsdp._core.results import Ending
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, unmeasured
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import SmoothForm
from jaxsdp._data.structure import Structure
from jaxsdp._methods import work
from jaxsdp._methods.dense.method import ScaledPoint
from jaxsdp._methods.dense.task import Linearisation, Task
from jaxsdp._methods.factored.embedding import Iterate
from jaxsdp._methods.factored.method import Factored
from jaxsdp._methods.factored.smooth import ending, phases, tangent, tuning
from jaxsdp._methods.factored.smooth.matrix_free import MatrixFree
from jaxsdp._methods.factored.smooth.measure import measure
from jaxsdp._methods.factored.smooth.solvers import ByFactor, Solver
from jaxsdp._methods.factored.smooth.state import (
    Candidate,
    Detail,
    Expansion,
    Schedule,
    StepRecord,
    changing_part,
)
from jaxsdp._methods.factored.smooth.step import take_step
from jaxsdp._methods.factored.state import Phase, is_entering
from jaxsdp._schur.preconditioner import offer_preconditioner
from jaxsdp._schur.protocol import Offer


@dataclass(frozen=True, kw_only=True)
class SmoothFactored(Factored):
    smooth: SmoothForm
    most_products: int = 0  # One solve by CG alone may take so many. Zero means a factor.
    may_hand_over: bool = False  # It gives up once a solve takes that many, since a factor follows.

    @property
    def solver(self) -> Solver:
        return MatrixFree(self.most_products) if self.most_products else ByFactor()

    def offer(self, structure: Structure) -> Offer:
        """Return the cheapest way to factor the Schur matrix, or a preconditioner for it."""
        curvature = self.smooth.curvature
        if not self.most_products:
            return work.factor_offer(structure, self.members, curvature, self.prices)
        pattern = structure.geometry.pattern
        return offer_preconditioner(structure.space, pattern, structure.m, curvature, self.prices)

    def cost(self, structure: Structure) -> Cost:
        functions = self.smooth.functions
        if self.most_products:
            added = tuning.USUAL_PRODUCTS * work.smooth_product(structure, functions, self.prices)
        else:
            columns = len(self.smooth.curvature.variables) + 1
            added = columns * work.hessian_column(functions, self.prices)
        conic = super().cost(structure)
        return conic._replace(step=conic.step + added)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        one = jnp.ones_like(task.goal.tol)
        schedule = phases.first_schedule(task, warm, is_warm)
        detail = Detail(
            kappa=one,
            t=one,
            frames=blank(task.data.space.frame, warm.X, warm.S, one),
            expansion=Expansion(one, changing_part(task, task.data), size=one, last_mu=one),
            record=StepRecord.at_entry(warm.y),
        )
        point = unmeasured(schedule.entry_point, warm.y, warm.S, detail)
        return point, Control.first(one, schedule)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        schedule: Schedule = control.detail
        entry = Candidate(
            Iterate.at(schedule.entry_point),
            is_embedded=schedule.phase_after_entry == Phase.RESTORATION.value,
            cold_share=schedule.cold_share,
            record=StepRecord.at_entry(point.Z.y),
            kept=schedule.kept,
        )
        return when(
            ~is_entering(schedule.phase) & ~control.gave_up,
            lambda: take_step(task, self.solver, point, schedule, step_share=control.radius),
            Proposal.entry(entry, point.h)._replace(ratio=jnp.ones_like(control.radius)),
        )

    def measure(self, task: Task, candidate: Candidate) -> Point:  # type: ignore[override]
        return measure(task, candidate)

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        control = phases.next_control(task, point, control, proposal, feedback)
        if not self.may_hand_over:
            return control
        is_cg_too_slow = proposal.products >= self.most_products
        return control._replace(gave_up=control.gave_up | is_cg_too_slow)

    def end(self, task: Task, state: State) -> Ending[ScaledPoint]:
        return ending.end(task, state)

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return tangent.linearise(task, self.solver, Z, tau)
