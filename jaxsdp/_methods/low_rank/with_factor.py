"""The low-rank method on long and thin graphs with pinned constraints.

There a diagonal preconditioner lets CG move only one link at a time, but a sparse factor of S is
cheap. The factor proves S + diag(ε) definite, and may also give the start and precondition CG. Free
rows then always have their best values (Rosen, Carlone, Bandeira and Leonard, Int. J. Robotics
Research 38, 2019).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import divide, dot, epsilon, half_solve, noise, norm
from jaxsdp._backend.tracing import blank, repeat, when
from jaxsdp._backend.triangle import shifted_gram_factor
from jaxsdp._core.method import Cost
from jaxsdp._data.structure import Structure
from jaxsdp._methods.low_rank import implicit, tuning
from jaxsdp._methods.low_rank.free_rows import FreeRows, factor_free_rows, pinned_rows
from jaxsdp._methods.low_rank.method import LowRank
from jaxsdp._methods.low_rank.quadratics import Pattern, Quadratics, plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import elimination_of, plan_free_slots, plan_slots
from jaxsdp._methods.low_rank.spectrum import Bound
from jaxsdp._methods.low_rank.state import Candidate, Effort, ModelStep, Task
from jaxsdp._methods.low_rank.tangent_space import TangentSpace


@dataclass(frozen=True)
class ProvedByFactor(LowRank):
    """The factor only bounds the spectrum of S. The steps keep their diagonal preconditioner."""

    note: ClassVar[str] = " and a sparse factor for the proof"

    def tables(self, structure: Structure, solves: bool = True) -> Pattern:
        return replace(structure.planned(plan_pattern), slots=structure.planned(plan_slots))

    def anchored_data(self, task: Task) -> Quadratics:
        return task.data.plus_diagonal(self.anchors(task))

    def bound_slack(self, task: Task, y: Array, shifts: Array, first_shift: Array) -> Bound:
        """Bound the spectrum of S. All shifts grow by one factor, so that free rows get none."""
        data = self.anchored_data(task)
        slots = data.pattern.slots
        largest = shifts.max()
        profile = jnp.where(pinned_rows(data)[:, 0], shifts / largest, 0)
        # The factor takes its shift as a multiple of a weight. Pinned weights depend on C alone.
        unit = self.weights(data, y, y, largest).max()
        store = slots.store(data, y)
        triangle, multiple = slots.factor(
            store, unit * profile, first_shift / unit, tuning.SHIFT_GROWTH
        )
        has_grown = multiple > 2 * first_shift / unit
        above = jnp.where(has_grown, unit * multiple, first_shift)
        last_failure = jnp.maximum(above / tuning.SHIFT_GROWTH, first_shift)
        below = jnp.where(has_grown & jnp.isfinite(above), last_failure, 0)

        def inverse_iteration(_: Array, v: Array) -> Array:
            v = slots.solve(triangle, profile[:, None] * v)
            return v / norm(v)

        def lowest_eigenvector() -> Array:
            start = noise(0, (len(profile), 1), y.dtype)
            return repeat(tuning.ESCAPE_ITERATIONS, inverse_iteration, start, like=data)[:, 0]

        direction = when(below > 0, lowest_eigenvector, blank(lowest_eigenvector))
        return Bound(above=above, below=below, direction=direction)


@dataclass(frozen=True)
class WithFactor(ProvedByFactor):
    """The factor also gives the start, and preconditions the steps and the derivatives."""

    note: ClassVar[str] = " and a sparse factor"
    corrects: ClassVar[bool] = False  # a correction would take a factorisation of its own
    aims_new_columns: ClassVar[bool] = False  # a polynomial reaches only a few links far
    has_free_rows: bool = False

    def tables(self, structure: Structure, solves: bool = True) -> Pattern:
        free_slots = structure.planned(plan_free_slots) if self.has_free_rows else None
        return replace(super().tables(structure, solves), free_slots=free_slots)

    def cost(self, structure: Structure) -> Cost:
        product = structure.planned(plan_pattern).product_cost(self.width)
        return Cost(elimination_of(structure).cost + tuning.USUAL_PRODUCTS * product, self.width)

    def prepare(self, data: Quadratics) -> FreeRows | None:
        return factor_free_rows(data) if self.has_free_rows else None

    def anchors(self, task: Task) -> Array | None:
        return task.workspace.anchors if self.has_free_rows else None

    def without_free_rows(self, task: Task, V: Array) -> Array:
        return jnp.where(pinned_rows(task.data), V, 0) if self.has_free_rows else V

    def weights(self, data: Quadratics, R: Array, y: Array, sigma: Array) -> Array:
        """Give the rows of a group their mean weight, so that a smooth move projects smoothly."""
        weights = super().weights(data, R, y, sigma)
        graph = data.pattern.graph
        is_diagonal = jnp.arange(graph.places) < graph.order
        ones_in_groups = graph.matrix(jnp.where(is_diagonal, 1, 2).astype(weights.dtype))
        return ones_in_groups.times(weights) / ones_in_groups.times(jnp.ones_like(weights))

    def cold_start(self, task: Task, R: Array) -> Array:
        """Start from the lowest eigenvectors of C, with the free rows eliminated."""
        data = self.anchored_data(task)
        slots = data.pattern.slots
        no_y = 0 * data.b
        is_pinned = pinned_rows(data)
        weights = jnp.where(is_pinned, self.weights(data, R, no_y, no_y[0]), 0)
        shift = jnp.full_like(no_y[0], epsilon(R) ** tuning.SMALL_SHIFT_POWER)
        store = slots.store(data, no_y)
        triangle, _ = slots.factor(store, weights[:, 0], shift, tuning.FAST_SHIFT_GROWTH)

        def inverse_iteration(_: Array, V: Array) -> Array:
            """Solve, and make the columns orthonormal."""
            V = jnp.where(is_pinned, slots.solve(triangle, V), 0)
            return half_solve(shifted_gram_factor(V.T, shift**3, 0 * shift), V)

        start = jnp.where(is_pinned, R, 0)
        vectors = repeat(tuning.START_ITERATIONS, inverse_iteration, start, like=data)
        is_demanded = jnp.arange(self.width) < self.pinned
        vectors = jnp.where(is_demanded, vectors, tuning.START_SPARE_SHARE * vectors)
        # A little noise keeps the rows apart on components that the eigenvectors miss.
        return vectors + shift * R

    def retract(self, task: Task, R: Array) -> Array:
        """Return R to the constraints, and its free rows to their best values."""
        R = super().retract(task, R)
        if not self.has_free_rows:
            return R

        def solve_free_rows(_: Array, R: Array) -> Array:
            return task.workspace.at_best(self.anchored_data(task), R)

        # The second solve refines the first.
        return repeat(2, solve_free_rows, R, like=task.data)

    def model_step(
        self, task: Task, parameters: Candidate, R: Array, y: Array, radius: Array, effort: Effort
    ) -> ModelStep:
        """Minimise the quadratic model by CG, with a factor of S as the preconditioner."""
        data = self.anchored_data(task)
        weights = self.weights(task.data, R, y, parameters.sigma)
        space = TangentSpace.at(data, R, weights, pinned_rows(data))
        gradient = space.project_force(self.without_free_rows(task, data.slack(y)(R)))
        R_norm = jnp.sqrt(dot(R, space.weighted))
        damping = tuning.PINNED_DAMPING * _relative_size(space, gradient)

        # The search for a shift begins one turn below the shift of the last step.
        shift = jnp.maximum(parameters.shift / tuning.SHIFT_GROWTH, damping)
        shift = jnp.maximum(shift, epsilon(R) ** tuning.LEAST_SHIFT_POWER)
        hessian = _FactoredHessian(space, task.workspace, y, shift)
        product = partial(hessian.times, damping)
        found = steihaug(
            product, gradient, radius * R_norm, effort.forcing, effort.limit, hessian.precondition
        )
        return ModelStep(
            step=found.x,
            predicted=dot(found.x, found.residual - gradient),
            length=found.length / R_norm,
            products=found.iterations,
            shift=hessian.shift,
        )

    def tangent_solver(
        self, shape: tuple[int, ...], data: Quadratics, z: Array, noise_level: Array
    ) -> implicit.Solver:
        """Return a solver for the Jacobian.

        The constraints fix the normal part of a move, and CG finds the tangent part.
        """
        R, y = implicit.split(shape, z)
        is_pinned = pinned_rows(data)
        space = TangentSpace.at(data, R, self.weights(data, R, y, noise_level), is_pinned)
        free_rows = self.prepare(data)
        small_shift = epsilon(R) ** tuning.SMALL_SHIFT_POWER
        # Along the rotations of a single component the curvature is as small as the gradient, and
        # of either sign.
        SR = jnp.where(is_pinned, data.slack(y)(R), 0)
        damping = tuning.TANGENT_DAMPING * _relative_size(space, SR)
        damping += epsilon(R) ** tuning.LEAST_SHIFT_POWER
        hessian = _FactoredHessian(space, free_rows, y, jnp.maximum(damping, small_shift))

        def solve(right: Array, forcing: Array | float) -> Array:
            force, change = implicit.split(shape, right)
            normal = space.normal_move(-change)
            if free_rows is not None:
                normal = free_rows.at_best(data, normal, force / 2)
            imbalance = jnp.where(is_pinned, data.slack(y)(normal) - force / 2, 0)
            gradient = space.project_force(imbalance)
            size = norm(gradient / jnp.sqrt(space.weights))

            # A rough solve is a Newton step, whose right-hand side may be all round-off.
            own_damping = jnp.where(forcing > 0, jnp.maximum(damping, small_shift), damping)
            found = steihaug(
                partial(hessian.times, own_damping),
                gradient * divide(1.0, size),
                jnp.inf,
                jnp.maximum(forcing, noise_level),
                tuning.MOST_TANGENT_PRODUCTS,
                hessian.precondition,
            )
            dR = normal + size * found.x
            dy = space.multipliers(2 * data.slack(y)(dR) - force)
            return jnp.concatenate([dR.ravel(), dy])

        return solve


def _relative_size(space: TangentSpace, gradient: Array) -> Array:
    """Return the gradient's length over R's, both in the weights of the space."""
    return divide(norm(gradient / jnp.sqrt(space.weights)), jnp.sqrt(dot(space.R, space.weighted)))


class _FactoredHessian:
    """Half the Hessian on a tangent space, with a factor of S + shift·diag(weights).

    The shift is the first from `least_shift` up that makes this matrix definite.
    """

    def __init__(
        self, space: TangentSpace, free_rows: FreeRows | None, y: Array, least_shift: Array
    ) -> None:
        data = space.data
        self._space = space
        self._free_rows = free_rows
        self._slots = data.pattern.slots
        self._slack = data.slack(y)
        self._is_pinned = pinned_rows(data)
        self._weights = jnp.where(self._is_pinned, space.weights, 0)
        self._triangle, shift = self._slots.factor(
            self._slots.store(data, y), self._weights[:, 0], least_shift, tuning.SHIFT_GROWTH
        )
        self.shift = jnp.where(jnp.isfinite(shift), shift, least_shift)

    def times(self, damping: Array, V: Array) -> Array:
        image = self._slack(V) + damping * self._weights * V
        return self._space.project_force(jnp.where(self._is_pinned, image, 0))

    def precondition(self, force: Array) -> Array:
        V = self._space.project(self._slots.solve(self._triangle, force))
        if self._free_rows is None:
            return V
        # The projection has moved the pinned rows. If the free rows did not follow, CG would take
        # ten times as long.
        return self._free_rows.at_best(self._space.data, V)
