"""The splitting method: Douglas–Rachford steps to get close, and then Newton–Krylov steps.

It forms no m × m matrix. One step of the outer loop is either a burst of many Douglas–Rachford
steps, or one Newton step in a trust region.

Every point is lifted. A primal weight p and a dual weight d balance its two sides to about unit
length. The variables are then z = (pX − dS, d·(y − origin)), and they solve the problem with the
data p·b and d·(C − A*(origin)).

If one side is infeasible, the iterates of the other drift by a constant difference. Balancing takes
the weight of the drifting side to zero, so the point turns into the sum of these differences, which
is the certificate.
"""

import enum
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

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
from jaxsdp._methods.splitting import tuning
from jaxsdp._methods.splitting.budget import Spending
from jaxsdp._methods.splitting.douglas_rachford import (
    DUAL,
    PRIMAL,
    Workspace,
    krylov_depth,
    matrix_free_tangent_solver,
    prepare_workspace,
    solve_newton,
    weighted,
)
from jaxsdp._operators.tables import TabledOperator, plan_tables


class Move(enum.IntEnum):
    """The kinds of step that the method proposes."""

    ENTER = 0  # no step, but only the measuring of a warm start
    MIXED = 1  # a burst with Anderson mixing
    PLAIN = 2  # a burst without mixing
    NEWTON = 3


class WeightedPoint(NamedTuple):
    """The method's `Proposal.candidate`."""

    z: Array
    weights: Array  # p and d
    tau: Array  # the caller's smoothing, under these weights


class PointDetail(NamedTuple):
    """The method's `Point.detail`."""

    at: WeightedPoint
    resolved: Resolved  # the decomposition of the W in `at.z`


class Strategy(NamedTuple):
    """The method's `Control.detail`."""

    move: Array  # the next `Move`
    burst_length: Array  # the most Douglas–Rachford steps in the next burst
    had_setback: Array  # Once mixing has failed, bursts run in the working precision.
    certificate_error: Array  # of the current point
    bias: Array  # a factor on the ratio of the primal weight to the dual one
    spending: Spending


class SplittingTables(NamedTuple):
    A: TabledOperator | None
    prices: np.ndarray  # see `Workspace`


@dataclass(frozen=True)
class Splitting(DenseMethod[SplittingTables, Workspace]):
    name: ClassVar[str] = "splitting"
    filter_growth: float = MOST_GROWTH

    def own_tables(self, structure: Structure) -> SplittingTables:
        prices = [work.bare_splitting_product(structure), work.projection_degree(structure)]
        A = plan_tables(structure.geometry.pattern)
        return SplittingTables(A, np.array(prices, np.float32))

    def cost(self, structure: Structure) -> Cost:
        step = tuning.LONGEST_BURST * work.splitting_product(structure)
        return Cost(step, largest_order=work.largest_block(structure))

    def prepare(self, data: Data, tables: SplittingTables) -> Workspace:
        prices: Any = tables.prices.astype(data.b.dtype)
        return prepare_workspace(data, tables.A)._replace(prices=prices)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        """Start from the warm point, or else from zero."""
        Z = Variables(*(jnp.where(is_warm, part, 0) for part in warm))
        one = jnp.ones_like(task.goal.tol)
        at = _balanced(task, Z, old_weights=jnp.ones(2, one.dtype), bias=one)
        strategy = Strategy(
            move=jnp.where(is_warm, Move.ENTER.value, Move.MIXED.value).astype(jnp.int32),
            burst_length=jnp.int32(tuning.FIRST_BURST),
            had_setback=jnp.array(False),
            certificate_error=one * jnp.inf,
            bias=one,
            spending=Spending.nothing(one.dtype),
        )
        detail = PointDetail(at, resolved=blank(task.data.space.resolve, Z.X, one))
        return unmeasured(Z, Z.y, Z.S, detail), Control.first(radius=one, detail=strategy)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        strategy: Strategy = control.detail
        dtype = point.h.dtype
        proposal = Proposal.entry(point.detail.at, point.h)
        is_burst = (strategy.move == Move.MIXED.value) | (strategy.move == Move.PLAIN.value)
        if dtype != jnp.float32:
            is_far = point.infeasibility > tuning.FLOAT32_FLOOR
            is_rough = is_burst & ~strategy.had_setback & is_far
            proposal = when(is_rough, lambda: _burst(task, point, strategy, jnp.float32), proposal)
            is_burst &= ~is_rough
        proposal = when(is_burst, lambda: _burst(task, point, strategy, dtype), proposal)
        is_newton = strategy.move == Move.NEWTON.value
        return when(is_newton, lambda: _newton_step(task, point, control.radius), proposal)

    def measure(self, task: Task, candidate: WeightedPoint) -> Point:
        space = task.data.space
        z, weights, tau = candidate
        W, y = lifted.split(task.data, z)
        resolved = space.resolve(W, tau)
        X = space.lift(resolved, tau)
        Z = Variables(
            X=X / weights[PRIMAL],
            y=task.workspace.origin + y / weights[DUAL],
            S=space.without_free(X - W) / weights[DUAL],
        )
        primal, dual, distances = examine(task, Z)
        primal_norm = weights[PRIMAL] * norm(primal)
        dual_norm = weights[DUAL] * norm(dual)
        return Point(
            Z=Z,
            primal=primal,
            dual=dual,
            distances=distances,
            h=jnp.stack([primal_norm, dual_norm, jnp.zeros_like(tau), tau]),
            has_settled=jnp.maximum(distances.error, distances.scaled_error) <= task.goal.tol,
            detail=PointDetail(candidate, resolved),
        )

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        last: Strategy = control.detail
        was_rejected = feedback.verdict == Verdict.REJECTED.value
        was_newton = last.move == Move.NEWTON.value
        residual = point.infeasibility
        share_left = residual / jnp.hypot(proposal.before[PRIMAL], proposal.before[DUAL])
        certificate_error = point.distances.certificate_error

        # Choose the next move. Only plain bursts are sure to converge, or to drift along a
        # certificate, so they take over where mixing fails.
        gained_little = (share_left > tuning.SETBACK) & (last.burst_length > tuning.SETBACK_BURST)
        is_setback = (last.move == Move.MIXED.value) & (was_rejected | gained_little)
        nears_certificate = certificate_error < tuning.DRIFT * last.certificate_error
        is_drifting = (last.move == Move.PLAIN.value) & nears_certificate
        newton_was_slow = was_newton & (share_left > tuning.NEWTON_GAIN)
        wants_newton = (residual <= tuning.NEWTON_BELOW) & ~newton_was_slow
        move = jnp.where(wants_newton, Move.NEWTON.value, Move.MIXED.value)
        move = jnp.where(is_setback | is_drifting, Move.PLAIN.value, move)

        # A burst lengthens the next burst, and a Newton step adjusts the radius.
        longer = jnp.minimum(last.burst_length * 3 // 2, tuning.LONGEST_BURST)
        burst_length = jnp.where(proposal.counted & ~was_newton, longer, last.burst_length)
        step_length = norm(proposal.candidate.z - point.detail.at.z)
        radius = _next_radius(control.radius, feedback.ratio, was_rejected, step_length, residual)
        radius = jnp.where(was_newton, radius, control.radius)

        # Shift weight to the side whose residual lags.
        is_near = feedback.best_error <= tuning.NEAR
        is_idle = feedback.idle >= tuning.LEVEL_STEPS
        is_level = is_idle | (proposal.products >= tuning.LONGEST_BURST)
        bias = _next_bias(
            task,
            last.bias,
            point,
            after_burst=~was_newton & ~was_rejected,
            is_stuck=is_near & ~was_newton & is_level,
        )

        # Decide whether to go on.
        errors = jnp.stack([point.distances.error, certificate_error])
        spending = last.spending.after(_work_of_step(task, proposal.products, was_newton), errors)
        has_stalled = feedback.idle >= jnp.where(is_near, tuning.NEAR_PATIENCE, tuning.PATIENCE)
        return Control(
            radius=radius,
            restarted=jnp.array(False),
            polishes=(point.distances.error <= task.goal.tol) & ~point.has_settled,
            gave_up=spending.is_in_vain(task.budget, task.goal.tol) | has_stalled,
            detail=Strategy(
                move=move.astype(jnp.int32),
                burst_length=burst_length,
                had_setback=last.had_setback | is_setback,
                certificate_error=certificate_error,
                bias=bias,
                spending=spending,
            ),
        )

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return Linearisation.conic(task.data, matrix_free_tangent_solver(task, Z, tau))


def _burst(task: Task, point: Point, strategy: Strategy, dtype: DTypeLike) -> Proposal:
    """Balance the point, and take a burst of Douglas–Rachford steps in the given precision."""
    at = _balanced(task, point.Z, point.detail.at.weights, strategy.bias)
    mixes = strategy.move == Move.MIXED.value
    aim = tuning.BURST_GAIN * jnp.minimum(point.infeasibility, tuning.NEWTON_BELOW)
    data, projector, start, aim = in_precision((*weighted(task, at.weights), at, aim), dtype)

    def correction(z: Array) -> Array:
        W, _ = lifted.split(data, z)
        resolved = data.space.resolve(W, start.tau)
        return projector.correction(data, lifted.residual(data, z, resolved, start.tau))

    depth = min(krylov_depth(data), tuning.MIXING_DEPTH)
    z, _, count = anderson(correction, start.z, aim, strategy.burst_length, depth, mixes)
    return Proposal(
        candidate=at._replace(z=z.astype(at.z.dtype)),
        before=point.h,
        predicted=point.h,
        products=count,
        tested=jnp.array(False),
        counted=jnp.array(True),
    )


def _newton_step(task: Task, point: Point, radius: Array) -> Proposal:
    """Take a Newton step within the radius.

    The system is divided by the residual, and solved roughly in float32. That costs no accuracy,
    since the next residual is computed in full precision.
    """
    at, resolved = point.detail
    residual = point.infeasibility
    right = -jnp.concatenate([at.weights[DUAL] * point.dual, at.weights[PRIMAL] * point.primal])
    right /= residual
    tau = jnp.maximum(at.tau, tuning.SLOPE_SMOOTHING * residual)
    forcing = _forcing(task, point, residual)
    data, projector = weighted(task, at.weights)
    data, projector, resolved, tau, right, forcing, radius = in_precision(
        (data, projector, resolved, tau, right, forcing, radius / residual), jnp.float32
    )

    step, _, count = solve_newton(
        data, projector, resolved, tau, right, forcing, tuning.NEWTON_PRODUCTS, radius
    )
    step *= jnp.minimum(1, divide(radius, norm(step)))

    dual_left, primal_left = lifted.split(data, right - lifted.jacobian(data, resolved, tau)(step))
    predicted = point.h.at[:2].set(residual * jnp.stack([norm(primal_left), norm(dual_left)]))
    yes = jnp.array(True)
    return Proposal(
        candidate=at._replace(z=at.z + residual * step),
        before=point.h,
        predicted=predicted,
        products=count + 1,
        tested=yes,
        counted=yes,
    )


def _forcing(task: Task, point: Point, residual: Array) -> Array:
    """Return the share of the residual that the linear solve of a Newton step may leave."""
    usual = jnp.clip(jnp.sqrt(residual), tuning.LEAST_FORCING, tuning.MOST_FORCING)
    # If one step can reach the tolerance, it is made just exact enough for that.
    error = jnp.maximum(point.distances.error, point.distances.scaled_error)
    needed = tuning.LAST_FORCING * task.goal.tol / error
    can_finish = needed > usual / tuning.LAST_STEP_REACH
    return jnp.where(can_finish, jnp.minimum(needed, tuning.LAST_FORCING), usual)


def _next_radius(
    radius: Array, ratio: Array, was_rejected: Array, step_length: Array, residual: Array
) -> Array:
    """Return the radius after a Newton step. It is at most 1, the length of a side."""
    factor = jnp.where(ratio > tuning.GOOD_RATIO, 2, 1)
    factor = jnp.where(ratio < tuning.POOR_RATIO, 0.5, factor)
    radius = jnp.where(was_rejected, step_length / tuning.REJECTION_SHRINK, factor * radius)
    return jnp.minimum(jnp.fmax(radius, tuning.LEAST_RADIUS * residual), 1)


def _work_of_step(task: Task, products: Array, was_newton: Array) -> Array:
    """Return the nanoseconds of a step with this many products, and of measuring its point."""
    bare, per_degree = task.workspace.prices
    projection = per_degree * task.workspace.projector.degree
    product = jnp.where(was_newton, tuning.NEWTON_PRODUCT_COST, 1) * bare + projection
    return products * product + bare


def _next_bias(task: Task, bias: Array, point: Point, after_burst: Array, is_stuck: Array) -> Array:
    """Move the bias towards the side with the larger residual."""
    primal, dual = point.h[:2]
    factor = jnp.where(dual > tuning.DOMINANCE * primal, 1 / tuning.BIAS_STEP, 1)
    factor = jnp.where(primal > tuning.DOMINANCE * dual, tuning.BIAS_STEP, factor)
    bias *= jnp.where(is_stuck, factor, 1)
    # Q ties the dual residual to X, and then its size says nothing about the balance.
    if task.data.Q is None:
        excess = divide(primal, tuning.BEST_RATIO * dual, 1.0)
        excess = jnp.clip(excess, 1 / tuning.MOST_EXCESS, tuning.MOST_EXCESS)
        bias *= jnp.where(after_burst, jnp.sqrt(excess), 1)
    return jnp.clip(bias, 1 / tuning.MAX_BIAS, tuning.MAX_BIAS)


def _balanced(task: Task, Z: Variables, old_weights: Array, bias: Array) -> WeightedPoint:
    """Choose new weights for a point, and return the point under them."""
    # Each side gets length 1. A side that is zero or tiny goes by the length of its data instead.
    lengths = jnp.stack([norm(Z.X), norm(Z.S)])
    cost = norm(task.workspace.cost)
    units = jnp.stack([jnp.ones_like(cost), jnp.where(cost > tuning.LEAST_COST, cost, 1)])
    weights = jnp.where(lengths > 0, divide(1.0, lengths), 1 / units)
    weights = jnp.minimum(weights, tuning.MAX_WEIGHT / units)

    # The side of higher rank gets more. (tr X / ‖X‖)² estimates the rank of X.
    identity = task.data.space.identity(Z.X.dtype)
    traces = jnp.stack([dot(identity, Z.X), dot(identity, Z.S)])
    ranks = jnp.maximum(divide(traces, lengths) ** 2, 1)
    weights *= (ranks / ranks[PRIMAL]) ** tuning.RANK_POWER

    weights *= jnp.sqrt(jnp.stack([bias, 1 / bias]))
    weights = jnp.clip(weights, old_weights / tuning.MAX_WEIGHT, old_weights * tuning.MAX_WEIGHT)
    W = weights[PRIMAL] * Z.X - weights[DUAL] * Z.S
    y = weights[DUAL] * (Z.y - task.workspace.origin)
    tau = task.goal.tau * jnp.sqrt(weights.prod())
    return WeightedPoint(jnp.concatenate([W, y]), weights, tau)
