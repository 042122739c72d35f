"""The low-rank method behind `Method`: its start, its ending and its answer. `steps` has what happens in the loop."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import divide, noise, norm
from jaxsdp._backend.tracing import Numeric, select, usual_promotion, vary_together
from jaxsdp._core import loop
from jaxsdp._core.implicit import optimal_value, root, with_derivatives_of
from jaxsdp._core.loop import State
from jaxsdp._core.method import Cost, Start, received
from jaxsdp._core.results import Answer, Ending, Request, Warm, screen
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.judge import dimacs_errors
from jaxsdp._data.low_rank import LowRankPoint, factor_of
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, demoted, has_certificate, is_solved
from jaxsdp._data.structure import Structure, Values
from jaxsdp._methods.low_rank import accuracy, implicit
from jaxsdp._methods.low_rank.certificate import find_certificate
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics, plan_pattern
from jaxsdp._methods.low_rank.steps import CG_LIMIT, Iterate, Steps, Task

_NEW_COLUMNS = 0.03  # their length beside a typical old one
_SMALLER_ERROR = 0.5  # the best point replaces the last one only at this share of its error, which a later proof lowers


@dataclass(frozen=True)
class LowRank(Steps):
    name: ClassVar[str] = "low_rank"
    note: ClassVar[str] = ""  # for the plan
    is_capped: bool = False  # the caller has limited the columns

    def tables(self, structure: Structure, solves: bool = True) -> Pattern:
        return structure.planned(self._plan_pattern if self.mesh else plan_pattern)

    def _plan_pattern(self, structure: Structure) -> Pattern:
        return plan_pattern(structure, int(np.prod([size for _, size in self.mesh])))

    def cost(self, structure: Structure) -> Cost:
        return Cost(
            CG_LIMIT * structure.planned(plan_pattern).product_cost(self.width),
            self.width,
            self.is_heavy,
        )

    def warm_start(self, structure: Structure, values: Values, warm: Warm | None) -> tuple | None:
        if warm is None:
            return None
        return (
            (warm.Z.R if isinstance(warm.Z, LowRankPoint) else _factor_rows(structure, warm.Z)),
            warm.Z.y,
            warm.status,
        )

    def begin(
        self, max_steps: int, tables: Pattern, request: Request, start: Start[Iterate]
    ) -> tuple[Task, State]:
        """A repeat has more columns, and goes on from the earlier point."""
        tables, request = lax.optimization_barrier((tables, request))
        request, (warm, earlier, budget) = vary_together((request, start))
        values, _, valid = screen(request)
        data = tables.bind(values)
        order = tables.graph.order
        y = 0 * data.b
        is_warm = jnp.array(False)
        spent = jnp.zeros((), data.b.dtype)
        if earlier is not None:  # at an error past 1 its y has run away
            is_usable = (earlier.distances.error < 1) | (self.pinned > 0)
            warm = (
                *earlier.Z[:2],
                jnp.where(is_usable, Status.OPTIMAL.value, Status.STALLED.value),
            )
            spent = earlier.work
        R = self.spread(
            jnp.where(
                jnp.arange(order)[:, None] < tables.rows, noise(1, (order, self.width), y.dtype), 0
            )
        )
        if warm is not None:
            old = warm[0][: tables.rows, : self.width].astype(y.dtype)
            y = y.at[: len(warm[1])].set(warm[1].astype(y.dtype))
            is_warm = is_solved(warm[2]) & jnp.isfinite(norm(old) + norm(y)) & (norm(old) > 0)
            new = _NEW_COLUMNS * norm(old) / old.size**0.5 * R
            R = jnp.where(is_warm, new.at[: len(old), : old.shape[1]].set(old), R)
        goal = accuracy.Goal.of(data, request.tol, request.offset)
        most_work = jnp.asarray(budget.most, y.dtype)
        task = Task(data, goal, most_work, valid, self.prepare(data))
        if earlier is not None:
            R = self.widened(task, R, y, earlier.Z.R.shape[1])
        point, control = self.start(task, R, y, is_warm, spent)
        return task, loop.start(point, control._replace(gave_up=~valid), max_steps, like=task)

    def resumed(self, task: Task) -> Task:
        return task

    def end(self, task: Task, state: State) -> Ending[Iterate]:
        (point, control) = state[:2]
        best = state.best
        is_better = (
            best.distances.error < _SMALLER_ERROR * point.distances.error
        ) & ~point.detail.is_full
        if (
            self.pinned
        ):  # an error past 1 says nothing, and the last point is feasible and has the lowest cost
            is_better &= best.distances.error < 1
        last = loop.as_best(point, task.goal.tol)
        best = select(is_better, best, last)
        work = control.detail.work
        ending = Ending.of(
            state._replace(best=best),
            best.Z._replace(held=self.held(task)),
            task.goal.tol,
            task.is_valid,
        )
        wants_repeat = self.needs_columns(point, control) & (work < task.most_work) & task.is_valid
        return ending._replace(
            wants_repeat=wants_repeat & (ending.status != Status.OPTIMAL.value), work=work
        )

    def search(self, tables: Pattern, request: Request, ending: Ending[Iterate]) -> Ending[Iterate]:
        tables, request, ending = received(tables, request, ending)
        y, proves = find_certificate(tables.bind(screen(request)[0]), self.width)
        Z = ending.Z._replace(
            R=jnp.zeros_like(ending.Z.R), y=y, outside=jnp.zeros_like(ending.Z.outside)
        )
        status = jnp.full_like(ending.status, Status.PRIMAL_INFEASIBLE.value)
        return select(
            proves, ending._replace(Z=Z, status=status, wants_repeat=jnp.array(False)), ending
        )

    def tangent_solver(
        self, shape: tuple[int, ...], data: Quadratics, z: Array, level: Array
    ) -> implicit.Solver:
        """`level` is how well the Jacobian is known."""
        return implicit.diagonal_solver(shape, data, z, level)

    def conclude(
        self, tables: Pattern, request: Request, ending: Ending[Iterate]
    ) -> Answer[LowRankPoint]:
        tables, request, ending = received(tables, request, ending)
        values, _, valid = screen(request)
        data = tables.bind(values)
        (R, y, outside, _) = ending.Z
        goal = accuracy.Goal.of(data, request.tol, request.offset)
        evidence = accuracy.gather_evidence(data, goal, R, y, data.slack(y)(R))
        if self.pinned:  # then S is semidefinite, and the dual objective a bound
            lowered = y - accuracy.pinned_lowering(data, goal, evidence), 0 * outside
            y, outside = select(ending.status == Status.OPTIMAL.value, lowered, (y, outside))
            evidence = accuracy.gather_evidence(data, goal, R, y, data.slack(y)(R))
        errors = dimacs_errors(evidence, (0 * outside, outside))
        error = jnp.maximum(errors.max(), ending.distances.error)
        status = demoted(ending.status, error, request.tol)
        objectives = jnp.where(has_certificate(status), jnp.inf, evidence.objectives)
        errors, objectives, R, y = (
            jnp.where(valid, part, jnp.nan) for part in (errors, objectives, R, y)
        )
        point = self._point(tables, request, R, y[: len(values.b)], status)
        return ending._replace(centered=error <= request.tol).answer(
            point, objectives, errors, status, error
        )

    def _point(
        self, tables: Pattern, request: Request, R: Array, y: Array, status: Array
    ) -> LowRankPoint:
        C = jnp.where(has_certificate(status), 0, request.values.C)
        return LowRankPoint(tables.structure, self.is_capped, R, y, C, request.values.A)

    def differentiate(
        self, tables: Pattern, request: Request, ending: Ending[Iterate], answer: Answer
    ) -> Answer:
        tables, request, ending, answer = received(tables, request, ending, answer)
        data = tables.bind(screen(request)[0]).holding(ending.Z.held)
        solved = is_solved(answer.status)
        at = select(solved, ending.Z[:2], jax.tree.map(jnp.zeros_like, ending.Z[:2]))
        R, y = at = root(implicit.Stationary(self.tangent_solver), data, data, at)
        value = optimal_value(implicit.lagrangian, jnp.zeros(2, y.dtype), data, at)
        R, y = with_derivatives_of((answer.Z.R, answer.Z.y), (R, y[: len(answer.Z.y)]), solved)
        return answer.with_derivatives(self._point(tables, request, R, y, answer.status), value)

    def probe(
        self,
        tables: Pattern,
        request: Request,
        ending: Ending[Iterate],
        direction: Values | None,
        read: Variables | None,
    ) -> tuple[Array, Array]:
        tables, request, ending, direction = vary_together(
            (lax.optimization_barrier(tables), request, ending, direction)
        )
        data = tables.bind(screen(request)[0]).holding(ending.Z.held)
        R, y = select(
            is_solved(ending.status), ending.Z[:2], jax.tree.map(jnp.zeros_like, ending.Z[:2])
        )
        if direction is None:
            sizes = jnp.where(
                data.C != 0,
                jnp.abs(data.C),
                divide(norm(data.C), (data.C != 0).sum(dtype=y.dtype) ** 0.5),
            )
            return implicit.probe(
                self.tangent_solver,
                data,
                R,
                y,
                data._replace(C=sizes * noise(2, sizes.shape, y.dtype), A=0 * data.A, b=0 * y),
            )
        return implicit.probe(self.tangent_solver, data, R, y, tables.bind(direction))


@usual_promotion()
def _factor_rows(structure: Structure, Z: Variables) -> Numeric:
    width = max(block.size if len(block.shape) == 2 else 1 for block in structure.blocks)
    parts = []
    for block, X in zip(structure.blocks, as_blocks(structure.blocks, False, Z.X), strict=True):
        R = (
            factor_of(X)
            if X.ndim == 2
            else jnp.sqrt(jnp.maximum(jnp.append(X, -X) if block.cone == "free" else X, 0))[:, None]
        )
        R = jnp.vstack([R.real, R.imag]) if block.cone == "hermitian" else R
        parts.append(jnp.pad(R, ((0, 0), (0, width - R.shape[1]))))
    return jnp.vstack(parts)
