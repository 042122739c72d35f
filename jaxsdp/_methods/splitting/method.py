"""The splitting method: Douglas–Rachford steps to get close, then Newton–Krylov steps. It forms no m × m matrix.

Every point is lifted. Its two sides are balanced to unit length by weights: the lifted variables are
(primal·X − dual·S, dual·y), and they solve the problem with primal·b and dual·C. If one side is infeasible, the
iterates of the other drift by a constant difference. Balancing then takes that side's weight to zero, so the point
itself turns into the sum of these differences, which is the certificate.
"""

import enum
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.krylov import anderson
from jaxsdp._backend.linalg import divide, dot, in_precision, norm
from jaxsdp._backend.tracing import blank, when
from jaxsdp._cones import Resolved
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.method import Cost
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict, unmeasured
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data, Structure
from jaxsdp._methods import work
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.method import DenseMethod
from jaxsdp._methods.dense.task import Linearisation, Task, examine
from jaxsdp._methods.splitting.budget import Spending
from jaxsdp._methods.splitting.douglas_rachford import (
    Workspace,
    krylov_depth,
    matrix_free_tangent_solver,
    prepare_workspace,
    solve_newton,
    weighted,
)
from jaxsdp._operators.tables import TabledOperator, plan_tables

# Residuals are those of the balanced point, whose sides have a length near 1.
_NEWTON_BELOW = 3e-3
_FLOAT32_FLOOR = 1e-4  # splitting steps in float32 stall not far below this
_PATIENCE = 12  # idle steps that make a stall
_NEAR_PATIENCE = (
    20  # the same near an optimum, where a change of the weights takes some steps to show
)

# A step of the loop is a burst of splitting steps. Early bursts are short, because the balance still changes.
_FIRST_BURST = 4  # splitting steps; few, because the balance of the two sides still changes
_LONGEST_BURST = 200  # splitting steps, so that the weights and the status are still looked at
_MIXING_DEPTH = 20
_BURST_GAIN = (
    0.7  # a burst ends at this share of the residual, if Newton steps can go on from there
)
_SETBACK = 0.8  # a burst that leaves this share of the residual shows that mixing does not help
_SETBACK_BURST = 25  # splitting steps that such a burst needs, for the mixing's history to be full
_DRIFT = (
    0.7  # plain steps go on while each burst leaves at most this share of a certificate's error
)

# The share of the residual that a Newton system may keep is its root, within these bounds.
_FORCING = 3e-3, 3e-2
_LAST_FORCING = 0.3
_NEWTON_PRODUCTS = 100
_NEWTON_PRODUCT_COST = 0.4  # in splitting steps, since it needs no decomposition
_NEWTON_GAIN = 0.9  # a Newton step that leaves more than this share gives way to splitting steps
_POOR_RATIO = 0.25  # of actual to predicted decrease, below which the radius shrinks
_GOOD_RATIO = 0.5  # the same, above which it grows
_LEAST_RADIUS = 10  # in residuals; splitting steps make shorter moves more cheaply
_SLOPE_SMOOTHING = (
    0.1  # the Jacobian's τ, in residuals; it rounds off the kinks that a step would cross
)

_MAX_WEIGHT = (
    100.0  # a side may be zero at the optimum; also the most that a weight changes at once
)
_LEAST_COST = 1e-5  # below this, what is left of C is zero but for the projection's error
# The side of higher rank gets more weight. Max-cut wants the power 1 of the ranks' ratio, and theta problems want 0.
_RANK_POWER = 0.3

# Bursts are fastest where the primal residual is a little below the dual one. Each moves the weights halfway there.
_BEST_RATIO = 0.75  # of the primal residual to the dual one
_MOST_EXCESS = 2.0  # the most that one burst counts as missing it by, which damps noise

# Where one residual dominates and stays level, the point crawls along a face. More weight on that side speeds it up.
_NEAR = 2e-3  # at a larger error the sides still grow, and the weights already follow them
_DOMINANCE = 10  # the ratio of two residuals at which one dominates
_LEVEL_STEPS = 2  # idle steps after which it counts as level
_BIAS_STEP = 3.0  # the factor on that side's weight in one step
_MAX_BIAS = 30.0  # the most in all, past which the other residual suffers


class Move(enum.IntEnum):
    ENTER = 0  # measure a warm start
    MIXED = 1
    PLAIN = 2
    NEWTON = 3


class WeightedPoint(NamedTuple):
    z: Array
    weights: Array  # primal and dual
    tau: Array


class SplittingDetail(NamedTuple):
    at: WeightedPoint
    resolved: Resolved


class Course(NamedTuple):
    move: Array
    burst: Array
    had_setback: Array  # from then on bursts run in the working precision
    certificate_error: Array
    bias: Array  # a factor on the ratio of the primal weight to the dual one
    spending: Spending


class SplittingTables(NamedTuple):
    A: TabledOperator | None
    costs: np.ndarray  # see `Workspace`


@dataclass(frozen=True)
class Splitting(DenseMethod[SplittingTables, Workspace]):
    name: ClassVar[str] = "splitting"
    filter_growth: float = MOST_GROWTH

    def own_tables(self, structure: Structure) -> SplittingTables:
        costs = np.array(
            [work.bare_splitting_product(structure), work.projection_degree(structure)], np.float32
        )
        return SplittingTables(plan_tables(structure.geometry.pattern), costs)

    def cost(self, structure: Structure) -> Cost:
        return Cost(
            _LONGEST_BURST * work.splitting_product(structure), work.largest_block(structure)
        )

    def prepare(self, data: Data, tables: SplittingTables) -> Workspace:
        return prepare_workspace(data, tables.A)._replace(costs=tables.costs.astype(data.b.dtype))  # type: ignore[arg-type]

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        Z = Variables(*(jnp.where(is_warm, part, 0) for part in warm))
        one = jnp.ones_like(task.goal.tol)
        no = jnp.array(False)
        at = _balanced(task, Z, jnp.ones(2, one.dtype), one)
        move = jnp.where(is_warm, Move.ENTER.value, Move.MIXED.value).astype(jnp.int32)
        course = Course(
            move, jnp.int32(_FIRST_BURST), no, one * jnp.inf, one, Spending.nothing(one.dtype)
        )
        detail = SplittingDetail(at, blank(task.data.space.resolve, Z.X, one))
        return unmeasured(Z, Z.y, Z.S, detail), Control.first(one, course)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        course: Course = control.detail
        proposal = Proposal.entry(point.detail.at, point.h)
        dtype = point.h.dtype
        splits = (course.move == Move.MIXED.value) | (course.move == Move.PLAIN.value)
        if dtype != jnp.float32:
            rough = splits & ~course.had_setback & (point.infeasibility > _FLOAT32_FLOOR)
            proposal = when(rough, lambda: _burst(task, point, course, jnp.float32), proposal)
            splits &= ~rough
        proposal = when(splits, lambda: _burst(task, point, course, dtype), proposal)
        return when(
            course.move == Move.NEWTON.value, lambda: _newton(task, point, control.radius), proposal
        )

    def measure(self, task: Task, candidate: WeightedPoint) -> Point:
        space = task.data.space
        (z, weights, tau) = candidate
        W, y = lifted.split(task.data, z)
        resolved = space.resolve(W, tau)
        X = space.lift(resolved, tau)
        Z = Variables(
            X / weights[0],
            task.workspace.origin + y / weights[1],
            space.without_free(X - W) / weights[1],
        )
        primal, dual, distances = examine(task, Z)
        h = jnp.stack(
            [weights[0] * norm(primal), weights[1] * norm(dual), jnp.zeros_like(tau), tau]
        )
        has_settled = jnp.maximum(distances.error, distances.scaled_error) <= task.goal.tol
        return Point(
            Z, primal, dual, distances, h, has_settled, SplittingDetail(candidate, resolved)
        )

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        course: Course = control.detail
        rejected = feedback.verdict == Verdict.REJECTED.value
        residual = point.infeasibility
        left = residual / jnp.hypot(proposal.before[0], proposal.before[1])
        was_newton = course.move == Move.NEWTON.value
        certificate_error = jnp.minimum(*point.distances[2:])

        # Only plain steps are sure to converge, or to drift along a certificate.
        setback = (course.move == Move.MIXED.value) & (
            rejected | ((left > _SETBACK) & (course.burst > _SETBACK_BURST))
        )
        drifting = (course.move == Move.PLAIN.value) & (
            certificate_error < _DRIFT * course.certificate_error
        )
        newton = (residual <= _NEWTON_BELOW) & ~(was_newton & (left > _NEWTON_GAIN))
        move = jnp.where(
            setback | drifting,
            Move.PLAIN.value,
            jnp.where(newton, Move.NEWTON.value, Move.MIXED.value),
        )
        burst = jnp.where(
            proposal.counted & ~was_newton,
            jnp.minimum(course.burst * 3 // 2, _LONGEST_BURST),
            course.burst,
        )

        factor = jnp.where(
            feedback.ratio < _POOR_RATIO, 0.5, jnp.where(feedback.ratio > _GOOD_RATIO, 2, 1)
        )
        radius = jnp.where(
            rejected, norm(proposal.candidate.z - point.detail.at.z) / 4, factor * control.radius
        )
        radius = jnp.where(
            was_newton, jnp.minimum(jnp.fmax(radius, _LEAST_RADIUS * residual), 1), control.radius
        )
        near = feedback.best_error <= _NEAR
        is_level = (feedback.idle >= _LEVEL_STEPS) | (proposal.products >= _LONGEST_BURST)
        bias = _rebiased(
            task, course.bias, point, ~was_newton & ~rejected, near & ~was_newton & is_level
        )
        bare, per_degree = task.workspace.costs
        each = (
            jnp.where(was_newton, _NEWTON_PRODUCT_COST, 1) * bare
            + per_degree * task.workspace.projector.degree
        )
        spending = course.spending.after(
            proposal.products * each + bare, jnp.stack([point.distances.error, certificate_error])
        )
        in_vain = spending.is_in_vain(task.budget, task.goal.tol)
        return Control(
            radius,
            restarted=jnp.array(False),
            polishes=(point.distances.error <= task.goal.tol) & ~point.has_settled,
            gave_up=in_vain | (feedback.idle >= jnp.where(near, _NEAR_PATIENCE, _PATIENCE)),
            detail=Course(
                move.astype(jnp.int32),
                burst,
                course.had_setback | setback,
                certificate_error,
                bias,
                spending,
            ),
        )

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return Linearisation.conic(task.data, matrix_free_tangent_solver(task, Z, tau))


def _rebiased(task: Task, bias: Array, point: Point, has_split: Array, is_level: Array) -> Array:
    primal, dual = point.h[:2]
    factor = jnp.where(
        primal > _DOMINANCE * dual,
        _BIAS_STEP,
        jnp.where(dual > _DOMINANCE * primal, 1 / _BIAS_STEP, 1),
    )
    bias *= jnp.where(is_level, factor, 1)
    if (
        task.data.Q is None
    ):  # Q ties the dual residual to X, and then its size says nothing of the balance
        excess = jnp.clip(divide(primal, _BEST_RATIO * dual, 1.0), 1 / _MOST_EXCESS, _MOST_EXCESS)
        bias *= jnp.where(has_split, jnp.sqrt(excess), 1)
    return jnp.clip(bias, 1 / _MAX_BIAS, _MAX_BIAS)


def _balanced(task: Task, Z: Variables, old_weights: Array, bias: Array) -> WeightedPoint:
    identity = task.data.space.identity(Z.X.dtype)
    sizes = jnp.stack([norm(Z.X), norm(Z.S)])
    ranks = jnp.maximum(divide(jnp.stack([dot(identity, Z.X), dot(identity, Z.S)]), sizes) ** 2, 1)
    cost = norm(task.workspace.cost)
    units = jnp.stack([jnp.ones_like(cost), jnp.where(cost > _LEAST_COST, cost, 1)])
    weights = (
        jnp.minimum(jnp.where(sizes > 0, divide(1.0, sizes), 1 / units), _MAX_WEIGHT / units)
        * (ranks / ranks[0]) ** _RANK_POWER
    )
    weights *= jnp.sqrt(jnp.stack([bias, 1 / bias]))
    weights = jnp.clip(weights, old_weights / _MAX_WEIGHT, old_weights * _MAX_WEIGHT)
    z = jnp.concatenate(
        [weights[0] * Z.X - weights[1] * Z.S, weights[1] * (Z.y - task.workspace.origin)]
    )
    return WeightedPoint(z, weights, task.goal.tau * jnp.sqrt(weights.prod()))


def _burst(task: Task, point: Point, course: Course, dtype: DTypeLike) -> Proposal:
    """Balance the point, and take some splitting steps in the given precision."""
    at = _balanced(task, point.Z, point.detail.at.weights, course.bias)
    mixes = course.move == Move.MIXED.value
    stop = _BURST_GAIN * jnp.minimum(point.infeasibility, _NEWTON_BELOW)
    data, projector, (z, _, tau), stop = in_precision(
        (*weighted(task, at.weights), at, stop), dtype
    )

    def move(z: Array) -> Array:
        resolved = data.space.resolve(lifted.split(data, z)[0], tau)
        return projector.correction(data, lifted.residual(data, z, resolved, tau))

    z, _, count = anderson(
        move, z, stop, course.burst, min(krylov_depth(data), _MIXING_DEPTH), mixes
    )
    return Proposal(
        at._replace(z=z.astype(at.z.dtype)),
        point.h,
        point.h,
        count,
        jnp.array(False),
        jnp.array(True),
    )


def _newton(task: Task, point: Point, radius: Array) -> Proposal:
    """A Newton step, solved roughly and in float32. The next residual is exact, so no accuracy is lost."""
    (at, resolved) = point.detail
    residual = point.infeasibility
    right = -jnp.concatenate([at.weights[1] * point.dual, at.weights[0] * point.primal]) / residual
    tau = jnp.maximum(at.tau, _SLOPE_SMOOTHING * residual)
    # If one step can reach the tolerance, it is made just exact enough for that.
    needed = (
        _LAST_FORCING
        * task.goal.tol
        / jnp.maximum(point.distances.error, point.distances.scaled_error)
    )
    forcing = jnp.clip(jnp.sqrt(residual), *_FORCING)
    forcing = jnp.where(needed > forcing / 4, jnp.minimum(needed, _LAST_FORCING), forcing)
    data, projector, resolved, tau, right, forcing, reach = in_precision(
        (*weighted(task, at.weights), resolved, tau, right, forcing, radius / residual),
        jnp.float32,
    )
    step, _, count = solve_newton(
        data, projector, resolved, tau, right, forcing, _NEWTON_PRODUCTS, reach
    )
    step *= jnp.minimum(1, divide(reach, norm(step)))
    dual, primal = lifted.split(data, right - lifted.jacobian(data, resolved, tau)(step))
    predicted = point.h.at[:2].set(residual * jnp.stack([norm(primal), norm(dual)]))
    yes = jnp.array(True)
    return Proposal(at._replace(z=at.z + residual * step), point.h, predicted, count + 1, yes, yes)
