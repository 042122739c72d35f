"""The factored method, as the driver and the outer loop see it.

In each turn the loop calls `propose` for a point, `measure` for its errors, and `respond` with its
verdict. Those are the work of `step.py`, `measure.py` and `phases.py`.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.tracing import blank, when
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.method import Cost
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, unmeasured
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data, Structure
from jaxsdp._methods import work
from jaxsdp._methods.dense.method import DenseMethod
from jaxsdp._methods.dense.task import Linearisation, Task
from jaxsdp._methods.factored import phases, tangent
from jaxsdp._methods.factored.embedding import Iterate
from jaxsdp._methods.factored.measure import measure
from jaxsdp._methods.factored.state import Candidate, Detail, Phase, Schedule, is_entering
from jaxsdp._methods.factored.step import take_step
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.protocol import Factoring, Offer


@dataclass(frozen=True)
class Factored(DenseMethod[Factoring, Factoring]):
    name: ClassVar[str] = "factored"
    filter_growth: ClassVar[float] = MOST_GROWTH

    members: int = 1  # The factor is planned for a batch of this size,
    prices: Prices = CPU  # on a device with these prices.
    may_have_face: bool = True

    def offer(self, structure: Structure) -> Offer:
        """Return the cheapest way to factor the Schur matrix."""
        return work.factor_offer(structure, self.members, None, self.prices)

    def own_tables(self, structure: Structure) -> Factoring:
        return structure.planned(self.offer).build()

    def cost(self, structure: Structure) -> Cost:
        step = work.factored_step(structure, structure.planned(self.offer), self.prices)
        return Cost(step, work.largest_block(structure))

    def prepare(self, data: Data, tables: Factoring) -> Factoring:
        return tables.bind(data.A, data.space)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        """Return a placeholder for the point. The first turn of the loop measures the start."""
        one = jnp.ones_like(task.goal.tol)
        schedule = phases.first_schedule(task, warm, is_warm)
        detail = Detail(
            kappa=one,
            t=one,
            frames=blank(task.data.space.frame, warm.X, warm.S, one),
            proximal=one,
            proximal_share=one,
            is_lifted=jnp.array(False),
        )
        point = unmeasured(schedule.entry_point, warm.y, warm.S, detail)
        return point, Control.first(one, schedule)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        """Take a step, or in an entry propose the point that the schedule holds."""
        schedule: Schedule = control.detail
        entry = Candidate(
            Iterate.at(schedule.entry_point),
            is_embedded=jnp.array(False),
            is_lifted=schedule.phase == Phase.WARM_ENTRY.value,
            last_residual=jnp.full_like(control.radius, jnp.inf),
            proximal_share=jnp.ones_like(control.radius),
            shift=schedule.shift,
            is_live=~control.gave_up,
        )
        return when(
            ~is_entering(schedule.phase) & ~control.gave_up,
            lambda: take_step(task, point, schedule, step_share=control.radius),
            Proposal.entry(entry, point.h),
        )

    def measure(self, task: Task, candidate: Candidate) -> Point:
        return measure(task, candidate)

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        return phases.next_control(task, point, control, proposal, feedback)

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return tangent.linearise(task, Z, tau)
