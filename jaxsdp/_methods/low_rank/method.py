"""The low-rank method as the driver sees it: its start, its ending, its answer and derivatives.

`Method` documents each of these stages. `steps` has what happens inside the loop.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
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
from jaxsdp._methods.low_rank import accuracy, implicit, sizing, tuning
from jaxsdp._methods.low_rank.certificate import find_certificate
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics, plan_pattern
from jaxsdp._methods.low_rank.state import Iterate, Task
from jaxsdp._methods.low_rank.steps import Steps
from jaxsdp._methods.low_rank.widening import aim_new_columns


class WarmStart(NamedTuple):
    R: Numeric
    y: Numeric
    status: Numeric  # the point is used only if this counts as solved


@dataclass(frozen=True)
class LowRank(Steps):
    """The method at one width of R."""

    name: ClassVar[str] = "low_rank"
    note: ClassVar[str] = ""  # what a printed plan adds to the name
    aims_new_columns: ClassVar[bool] = True  # whether a widening uses `aim_new_columns`
    is_capped: bool = False  # whether the caller has limited the columns

    def tables(self, structure: Structure, solves: bool = True) -> Pattern:
        return structure.planned(self._plan_spread_pattern if self.mesh else plan_pattern)

    def _plan_spread_pattern(self, structure: Structure) -> Pattern:
        return plan_pattern(structure, multiple=math.prod(size for _, size in self.mesh))

    def cost(self, structure: Structure) -> Cost:
        product = structure.planned(plan_pattern).product_cost(self.width)
        return Cost(tuning.CG_LIMIT * product, self.width, self.is_heavy)

    def warm_start(
        self, structure: Structure, values: Values, warm: Warm | None
    ) -> WarmStart | None:
        if warm is None:
            return None
        R = warm.Z.R if isinstance(warm.Z, LowRankPoint) else _factor_rows(structure, warm.Z)
        return WarmStart(R, warm.Z.y, warm.status)

    def begin(
        self, max_steps: int, tables: Pattern, request: Request, start: Start[Iterate]
    ) -> tuple[Task, State]:
        """Set up the loop. After an earlier attempt, R has more columns and goes on from there."""
        tables, request = lax.optimization_barrier((tables, request))
        request, start = vary_together((request, start))
        values, _, is_valid = screen(request)
        data = tables.bind(values)
        task = Task(
            data=data,
            goal=accuracy.Goal.of(data, request.tol, request.offset),
            most_work=jnp.asarray(start.budget.most, data.b.dtype),
            is_valid=is_valid,
            workspace=self.prepare(data),
        )

        earlier = start.earlier
        if earlier is None:
            R, y, is_warm = self._first_point(data, start.warm)
            spent = jnp.zeros((), data.b.dtype)
        else:
            # At an error past 1 the y of an augmented Lagrangian has run away.
            is_usable = (earlier.distances.error < 1) | (self.pinned > 0)
            status = jnp.where(is_usable, Status.OPTIMAL.value, Status.STALLED.value)
            R, y, is_warm = self._first_point(data, WarmStart(earlier.Z.R, earlier.Z.y, status))
            if self.pinned and self.aims_new_columns:
                R = aim_new_columns(data, R, y, old_width=earlier.Z.R.shape[1])
            spent = earlier.work

        point, control = self.start(task, R, y, is_warm, spent)
        return task, loop.start(point, control._replace(gave_up=~is_valid), max_steps, like=task)

    def _first_point(self, data: Quadratics, warm: WarmStart | None) -> tuple[Array, Array, Array]:
        """Return R and y, and whether they are warm. What a warm start lacks of R is random."""
        order = data.pattern.graph.order
        rows = data.pattern.rows
        y = 0 * data.b
        is_real_row = jnp.arange(order)[:, None] < rows
        random = self.spread(jnp.where(is_real_row, noise(1, (order, self.width), y.dtype), 0))
        if warm is None:
            return random, y, jnp.array(False)

        old = jnp.asarray(warm.R[:rows, : self.width].astype(y.dtype))
        y = y.at[: len(warm.y)].set(warm.y.astype(y.dtype))
        is_warm = jnp.isfinite(norm(old) + norm(y)) & (norm(old) > 0) & is_solved(warm.status)
        small = tuning.NEW_COLUMN_SHARE * norm(old) / old.size**0.5 * random
        padded = small.at[: len(old), : old.shape[1]].set(old)
        return jnp.where(is_warm, padded, random), y, is_warm

    def resumed(self, task: Task) -> Task:
        return task

    def end(self, task: Task, state: State) -> Ending[Iterate]:
        """Choose between the last and the best point, and say whether more columns would help."""
        last = state.point
        best_error = state.best.distances.error
        is_smaller = best_error < tuning.BEST_POINT_SHARE * last.distances.error
        # A wider attempt must go on from the saddle point.
        takes_best = is_smaller & ~last.detail.is_full
        if self.pinned:
            # An error past 1 says nothing, and the last point is feasible at the lowest cost.
            takes_best &= best_error < 1
        chosen = select(takes_best, state.best, loop.as_best(last, task.goal.tol))
        Z = chosen.Z._replace(anchors=self.anchors(task))
        ending = Ending.of(state._replace(best=chosen), Z, task.goal.tol, task.is_valid)

        work = state.control.detail.work
        may_go_on = (work < task.most_work) & task.is_valid
        is_open = ending.status != Status.OPTIMAL.value
        wants_repeat = self.needs_columns(last, state.control) & may_go_on & is_open
        return ending._replace(wants_repeat=wants_repeat, work=work)

    def search(self, tables: Pattern, request: Request, ending: Ending[Iterate]) -> Ending[Iterate]:
        tables, request, ending = received(tables, request, ending)
        values, _, _ = screen(request)
        y, is_proof = find_certificate(tables.bind(values), self.width)
        Z = ending.Z
        infeasible = ending._replace(
            Z=Z._replace(R=jnp.zeros_like(Z.R), y=y, violation=jnp.zeros_like(Z.violation)),
            status=jnp.full_like(ending.status, Status.PRIMAL_INFEASIBLE.value),
            wants_repeat=jnp.array(False),
        )
        return select(is_proof, infeasible, ending)

    def conclude(
        self, tables: Pattern, request: Request, ending: Ending[Iterate]
    ) -> Answer[LowRankPoint]:
        tables, request, ending = received(tables, request, ending)
        values, _, is_valid = screen(request)
        data = tables.bind(values)
        R = ending.Z.R
        y = ending.Z.y
        violation = ending.Z.violation
        goal = accuracy.Goal.of(data, request.tol, request.offset)
        evidence = accuracy.gather_evidence(data, goal, R, y, data.slack(y)(R))
        if self.pinned:
            # With the shifts of the proof in y, S is semidefinite and bᵀy is a true bound.
            is_optimal = ending.status == Status.OPTIMAL.value
            y = jnp.where(is_optimal, y - accuracy.pinned_lowering(data, goal, evidence), y)
            violation = jnp.where(is_optimal, 0 * violation, violation)
            evidence = accuracy.gather_evidence(data, goal, R, y, data.slack(y)(R))

        errors = dimacs_errors(evidence, (0 * violation, violation))
        error = jnp.maximum(errors.max(), ending.distances.error)
        status = demoted(ending.status, error, request.tol)
        objectives = jnp.where(has_certificate(status), jnp.inf, evidence.objectives)

        def if_valid(part: Numeric) -> Array:
            return jnp.where(is_valid, part, jnp.nan)

        point = self._point(tables, request, if_valid(R), if_valid(y)[: len(values.b)], status)
        ending = ending._replace(centered=error <= request.tol)
        return ending.answer(point, if_valid(objectives), if_valid(errors), status, error)

    def _point(
        self, tables: Pattern, request: Request, R: Array, y: Array, status: Array
    ) -> LowRankPoint:
        """Return the point that the caller gets. The S of a certificate is −A*(y), without C."""
        C = jnp.where(has_certificate(status), 0, request.values.C)
        return LowRankPoint(tables.structure, self.is_capped, R, y, C, request.values.A)

    def tangent_solver(
        self, shape: tuple[int, ...], data: Quadratics, z: Array, noise_level: Array
    ) -> implicit.Solver:
        """Return a solver for the Jacobian at z, as `implicit.diagonal_solver` does."""
        return implicit.diagonal_solver(shape, data, z, noise_level)

    def differentiate(
        self, tables: Pattern, request: Request, ending: Ending[Iterate], answer: Answer
    ) -> Answer:
        tables, request, ending, answer = received(tables, request, ending, answer)
        data = _anchored_data(tables, request, ending)
        solved = is_solved(answer.status)
        stationary = implicit.Stationary(self.tangent_solver)
        R, y = root(stationary, data, data, _point_or_zero(ending, solved))
        value = optimal_value(implicit.lagrangian, jnp.zeros(2, y.dtype), data, (R, y))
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
        tables = lax.optimization_barrier(tables)
        tables, request, ending, direction = vary_together((tables, request, ending, direction))
        data = _anchored_data(tables, request, ending)
        R, y = _point_or_zero(ending, is_solved(ending.status))
        change = _random_cost_change(data) if direction is None else tables.bind(direction)
        return implicit.probe(self.tangent_solver, data, R, y, change)


def _anchored_data(tables: Pattern, request: Request, ending: Ending[Iterate]) -> Quadratics:
    values, _, _ = screen(request)
    return tables.bind(values).plus_diagonal(ending.Z.anchors)


def _point_or_zero(ending: Ending[Iterate], solved: Numeric) -> tuple[Array, Array]:
    """Return R and y, or zeros after a failed solve, whose point may not be finite."""
    point = ending.Z.R, ending.Z.y
    return select(solved, point, jax.tree.map(jnp.zeros_like, point))


def _random_cost_change(data: Quadratics) -> Quadratics:
    """Return a change of each entry of C by about its size, or by a usual size if it is zero."""
    dtype = data.b.dtype
    usual = divide(norm(data.C), (data.C != 0).sum(dtype=dtype) ** 0.5)
    sizes = jnp.where(data.C != 0, jnp.abs(data.C), usual)
    return data._replace(C=sizes * noise(2, sizes.shape, dtype), A=0 * data.A, b=0 * data.b)


@usual_promotion()
def _factor_rows(structure: Structure, Z: Variables) -> Numeric:
    """Return an R for a dense point, with the rows that `LowRankPoint` describes."""
    width = sizing.largest_order(structure)
    parts = []
    for block, X in zip(structure.blocks, as_blocks(structure.blocks, False, Z.X), strict=True):
        if X.ndim == 2:
            R = factor_of(X)
        else:
            squares = jnp.append(X, -X) if block.cone == "free" else X
            R = jnp.sqrt(jnp.maximum(squares, 0))[:, None]
        if block.cone == "hermitian":
            R = jnp.vstack([R.real, R.imag])
        parts.append(jnp.pad(R, ((0, 0), (0, width - R.shape[1]))))
    return jnp.vstack(parts)
