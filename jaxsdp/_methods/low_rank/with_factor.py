"""Low rank on long and thin graphs, where a diagonal preconditioner lets CG move only one link at a time.

A sparse factor gives the start, preconditions CG, and proves S + diag(ε) definite. Free rows, such as the translations
of poses, always have their best values (Rosen, Carlone, Bandeira and Leonard, Int. J. Robotics Research 38, 2019).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import Map, steihaug
from jaxsdp._backend.linalg import divide, dot, epsilon, half_solve, noise, norm
from jaxsdp._backend.tracing import blank, repeat, when
from jaxsdp._backend.triangle import shifted_gram_factor
from jaxsdp._core.method import Cost
from jaxsdp._data.structure import Structure
from jaxsdp._methods.low_rank import implicit
from jaxsdp._methods.low_rank.free_rows import FreeRows, pinned_rows
from jaxsdp._methods.low_rank.method import LowRank
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics, plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import elimination_of, plan_free_slots, plan_slots
from jaxsdp._methods.low_rank.spectrum import Bound
from jaxsdp._methods.low_rank.steps import Candidate, Effort, Move, Task
from jaxsdp._methods.low_rank.tangent_space import TangentSpace

_DAMPING = 1.0  # times the gradient's length over R's
_NULL_DAMPING = 3.0  # the same for a derivative
_LEAST_SHIFT_POWER = 0.85  # of ε, in a row's weights: some hundred round-offs
_SHIFT_GROWTH = (
    4.0  # after a failed factorisation, so that CG sees the lowest eigenvalue within this factor
)
# Of ε, for the start and for derivatives. It is below the eigenvalues of a chain of 30,000 links, and keeps round-off
# from growing along the rotations of single components.
_SMALL_SHIFT_POWER = 0.55
_FIRST_SHIFT_GROWTH = 30.0  # since a cost with a negative eigenvalue needs a shift near 1
_START_ITERATIONS = 6  # of inverse iteration
_SPARE_SHARE = (
    0.1  # the start's columns past the rank that the constraints demand, beside the others
)
_ESCAPE_ITERATIONS = (
    12  # of inverse iteration; each leaves at most 3/4 of the part with no negative curvature
)
_USUAL_PRODUCTS = 30  # of a step, for pricing
_MOST_TANGENT_PRODUCTS = 3000  # bounds the time where no derivative exists


@dataclass(frozen=True)
class ProvedByFactor(LowRank):
    """Its steps keep the diagonal."""

    note: ClassVar[str] = " and a sparse factor for the proof"

    def tables(self, structure: Structure, solves: bool = True) -> Pattern:
        return replace(structure.planned(plan_pattern), slots=structure.planned(plan_slots))

    def prove(self, task: Task, y: Array, shifts: Array, shift: Array) -> Bound:
        """All of ε grows together, so that free rows never get any."""
        data = _held_data(task)
        least = shifts.max()
        slots = data.pattern.slots
        profile = jnp.where(pinned_rows(data)[:, 0], shifts / least, 0)
        scale = self.weights(data, y, y, least).max()
        triangle, found = slots.definite(
            slots.store(data, y), scale * profile, shift / scale, _SHIFT_GROWTH
        )
        has_failed = found > 2 * shift / scale
        above = jnp.where(has_failed, scale * found, shift)

        def inverse_iteration(_: Array, v: Array) -> Array:
            v = slots.solve(triangle, profile[:, None] * v)
            return v / norm(v)

        def escape() -> Array:
            return repeat(
                _ESCAPE_ITERATIONS,
                inverse_iteration,
                noise(0, (len(profile), 1), y.dtype),
                like=data,
            )[:, 0]

        below = jnp.where(
            has_failed & jnp.isfinite(above), jnp.maximum(above / _SHIFT_GROWTH, shift), 0
        )
        return Bound(above, below, when(below > 0, escape, blank(escape)))


@dataclass(frozen=True)
class WithFactor(ProvedByFactor):
    note: ClassVar[str] = " and a sparse factor"
    corrects: ClassVar[bool] = False
    has_free_rows: bool = False

    def tables(self, structure: Structure, solves: bool = True) -> Pattern:
        free_slots = structure.planned(plan_free_slots) if self.has_free_rows else None
        return replace(super().tables(structure, solves), free_slots=free_slots)

    def cost(self, structure: Structure) -> Cost:
        product = structure.planned(plan_pattern).product_cost(self.width)
        return Cost(elimination_of(structure).cost + _USUAL_PRODUCTS * product, self.width)

    def prepare(self, data: Quadratics) -> FreeRows | None:
        return FreeRows.of(data) if self.has_free_rows else None

    def weights(self, data: Quadratics, R: Array, y: Array, sigma: Array) -> Array:
        """The same for the rows of a group. Only then does a smooth move project on a smooth one."""
        weights = super().weights(data, R, y, sigma)
        graph = data.pattern.graph
        together = graph.matrix(
            jnp.where(jnp.arange(graph.places) < graph.order, 1, 2).astype(weights.dtype)
        )
        return together.times(weights) / together.times(jnp.ones_like(weights))

    def held(self, task: Task) -> Array | None:
        return task.workspace and task.workspace.held

    def first(self, task: Task, R: Array) -> Array:
        """The lowest eigenvectors of C, in which the free rows only follow."""
        data = _held_data(task)
        zeros = 0 * task.data.b
        is_pinned = pinned_rows(task.data)
        slots = data.pattern.slots
        weights = jnp.where(is_pinned, self.weights(data, R, zeros, zeros[0]), 0)
        shift = jnp.full_like(zeros[0], epsilon(R) ** _SMALL_SHIFT_POWER)
        triangle, _ = slots.definite(
            slots.store(data, zeros), weights[:, 0], shift, _FIRST_SHIFT_GROWTH
        )

        def inverse_iteration(_: Array, R: Array) -> Array:
            R = jnp.where(is_pinned, slots.solve(triangle, R), 0)
            return half_solve(shifted_gram_factor(R.T, shift**3, 0 * shift), R)

        found = repeat(_START_ITERATIONS, inverse_iteration, jnp.where(is_pinned, R, 0), like=data)
        # The noise keeps the rows apart on components that the eigenvectors miss.
        return (
            jnp.where(jnp.arange(self.width) < self.pinned, found, _SPARE_SHARE * found) + shift * R
        )

    def feasible(self, task: Task, R: Array) -> Array:
        R = super().feasible(task, R)
        if task.workspace is None:
            return R
        return repeat(
            2, lambda _, R: task.workspace.best(_held_data(task), R), R, like=task.data
        )  # one refinement

    def widened(self, task: Task, R: Array, y: Array, old_width: int) -> Array:
        return R

    def bounded(self, task: Task, V: Array) -> Array:
        return jnp.where(pinned_rows(task.data), V, 0) if self.has_free_rows else V

    def model_step(
        self, task: Task, at: Candidate, R: Array, y: Array, radius: Array, effort: Effort
    ) -> tuple[Array, Move]:
        data = _held_data(task)
        is_pinned = pinned_rows(task.data)
        space = TangentSpace.at(data, R, self.weights(task.data, R, y, at.sigma), is_pinned)
        gradient = space.project_force(self.bounded(task, data.slack(y)(R)))
        reach = jnp.sqrt(dot(R, space.weighted))
        damping = _DAMPING * _relative_size(space, gradient)
        least = jnp.maximum(
            jnp.maximum(at.shift / _SHIFT_GROWTH, damping), epsilon(R) ** _LEAST_SHIFT_POWER
        )
        curvature, precondition, shift = _maps(space, task.workspace, y, least)
        step, left, products, length = steihaug(
            partial(curvature, damping), gradient, radius * reach, *effort, precondition
        )
        return step, Move(dot(step, left - gradient), length / reach, products, shift)

    def tangent_solver(
        self, shape: tuple[int, ...], data: Quadratics, z: Array, level: Array
    ) -> implicit.Solver:
        """The constraints fix a normal move, and CG finds the tangent one."""
        (R, y) = implicit.split(shape, z)
        is_pinned = pinned_rows(data)
        space = TangentSpace.at(data, R, self.weights(data, R, y, level), is_pinned)
        free = self.prepare(data)
        least = epsilon(R) ** _SMALL_SHIFT_POWER
        # Along the rotations of a single component the curvature is as small as the gradient, and of either sign.
        damping = _NULL_DAMPING * _relative_size(space, jnp.where(is_pinned, data.slack(y)(R), 0))
        damping += epsilon(R) ** _LEAST_SHIFT_POWER
        curvature, precondition, _ = _maps(space, free, y, jnp.maximum(damping, least))

        def solve(right: Array, forcing: Array | float) -> Array:
            force, change = implicit.split(shape, right)
            normal = space.normal_move(-change)
            normal = normal if free is None else free.best(data, normal, force / 2)
            gradient = space.project_force(
                jnp.where(is_pinned, data.slack(y)(normal) - force / 2, 0)
            )
            size = norm(gradient / jnp.sqrt(space.weights))
            # A rough solve is a Newton step, whose right-hand side may be all round-off.
            damped = partial(
                curvature, jnp.where(forcing > 0, jnp.maximum(damping, least), damping)
            )
            forcing = jnp.maximum(forcing, level)
            found = steihaug(
                damped,
                gradient * divide(1.0, size),
                jnp.inf,
                forcing,
                _MOST_TANGENT_PRODUCTS,
                precondition,
            )
            dR = normal + size * found.x
            return jnp.concatenate([dR.ravel(), space.multipliers(2 * data.slack(y)(dR) - force)])

        return solve


def _held_data(task: Task) -> Quadratics:
    return task.data.holding(task.workspace and task.workspace.held)


def _relative_size(space: TangentSpace, gradient: Array) -> Array:
    return divide(norm(gradient / jnp.sqrt(space.weights)), jnp.sqrt(dot(space.R, space.weighted)))


def _maps(
    space: TangentSpace, free: FreeRows | None, y: Array, least: Array
) -> tuple[Callable[[Array, Array], Array], Map, Array]:
    """Half the Hessian for a damping, its preconditioner, and the multiple of the weights that made that definite."""
    data = space.data
    is_pinned = pinned_rows(space.data)
    slots = data.pattern.slots
    slack = data.slack(y)
    weights = jnp.where(is_pinned, space.weights, 0)
    triangle, shift = slots.definite(slots.store(data, y), weights[:, 0], least, _SHIFT_GROWTH)

    def curvature(damping: Array, V: Array) -> Array:
        return space.project_force(jnp.where(is_pinned, slack(V) + damping * weights * V, 0))

    def precondition(force: Array) -> Array:
        # The projection moves the pinned rows. If the free ones did not follow, CG would take ten times as long.
        V = space.project(slots.solve(triangle, force))
        return V if free is None else free.best(data, V)

    return curvature, precondition, jnp.where(jnp.isfinite(shift), shift, least)
