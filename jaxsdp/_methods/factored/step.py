"""One step of the factored method on a conic problem.

The residual H_τ of `_data/residual.py` vanishes on the central path at μ = τ². The Nesterov–Todd
*frame* of a point is the change of variables under which X and S are the same matrix Λ. A Newton
direction for H_τ solves

    A dX + K dy       = p      K is a proximal term, plus the Hessian of any smooth part.
    A*dy + dS − Q∘dX  = d
    U + V             = r      U and V are dX and dS in the frame, and r is the target.

Here −p and −d are the parts of the primal and the dual residual that the step removes. The target
comes from the last row of H_τ, and to first order it is σμΛ⁻¹ − Λ.

Let W be the map from a dual step to the primal step that it causes, which is V ↦ GVG for the
Nesterov–Todd point G, and let out(r) take r out of the frame. Then dX = out(r) − W(d − A*dy), and
what is left are the normal equations

    (A W A* + K) dy = p − A(out(r) − W d).

Their matrix is the Schur matrix M. Free variables have no U or V, and their part z of dX borders
these equations.

This one program takes three kinds of step.

- An *interior* step chooses its right side by Mehrotra's predictor.
- *Restoration* does the same in the embedding of `embedding.py`, once interior steps are blocked.
- The *finish* is Newton's method near the answer, with r = 0 and a length of 1. After each of its
  steps the point is *lifted*: X and S become the pair with the same X − S and XS = τ²I.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon, norm
from jaxsdp._backend.tracing import when
from jaxsdp._core.steps import Point, Proposal
from jaxsdp._data.accuracy import allowed_gap, allowed_primal_residual
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import embedding, newton, tuning
from jaxsdp._methods.factored.newton import NewtonSystem, Solved
from jaxsdp._methods.factored.predictor import mehrotra_side
from jaxsdp._methods.factored.right_side import DUAL, PRIMAL, Residuals, RightSide
from jaxsdp._methods.factored.state import Candidate, Phase, Schedule, iterate_of, tau_of
from jaxsdp._schur.branching import is_straight, only_when
from jaxsdp._schur.protocol import Shift


def take_step(task: Task, point: Point, schedule: Schedule, step_share: Array) -> Proposal:
    """Propose the next point. `step_share` multiplies its lengths, and halves at each rejection."""
    data = task.data
    detail = point.detail
    iterate = iterate_of(point)
    is_finishing = detail.is_lifted
    is_embedded = schedule.phase == Phase.RESTORATION.value

    # Factor the Schur matrix in the point's frame.
    least_shift = Shift(relative=schedule.shift / tuning.SHIFT_DECAY, proximal=detail.proximal)
    system = newton.factor(task, detail.frames, least_shift, schedule.uses_qr)

    # Predict: choose the right side.
    residuals = _residuals(task, system, point)
    least_mu = _least_mu(task, point, is_embedded, schedule.finish_below)

    def predict() -> RightSide:
        solve = system.normal.solve
        return mehrotra_side(system, solve, iterate, residuals, is_embedded, step_share, least_mu)

    side = only_when(data, ~is_finishing, predict, RightSide.full_newton(point.Z.X))

    # Correct: solve the Newton equations for that side.
    allowed = allowed_primal_residual(data, task.goal, point.Z, point.primal)
    residual_scale = jnp.maximum(norm(point.primal), tuning.CG_FORCING * allowed)
    side, solved = _correct(task, system, point, residuals, side, is_embedded, residual_scale)
    direction = side.completed(system, residuals, solved.direction)

    # Find the step lengths. A solve that has amplified round-off gets a shorter step.
    amplification = solved.missed / (tuning.AMPLIFICATION * residual_scale)

    def interior_lengths() -> Array:
        inside = side.lengths(system, residuals, solved.direction, detail.kappa, is_embedded)
        return inside * jnp.minimum(1, tuning.MOST_AMPLIFICATION / amplification)

    full_lengths = jnp.ones_like(side.removed)
    lengths = step_share * only_when(data, ~is_finishing, interior_lengths, full_lengths)

    # Move, and decide whether the finish begins at the new point.
    predicted_shares = _predicted_shares(side, lengths)
    begins_finish = _begins_finish(task, point, schedule, side, lengths, predicted_shares)
    shift = system.normal.factor.shift * jnp.where(amplification <= 1, 1, tuning.SHIFT_RISE)
    candidate = Candidate(
        iterate.moved(side, direction, lengths),
        is_embedded,
        is_lifted=is_finishing | begins_finish,
        last_residual=jnp.where(is_finishing, point.infeasibility, jnp.inf),
        proximal_share=jnp.where(is_finishing, detail.proximal_share, 1),
        shift=jnp.minimum(shift, epsilon(shift) ** tuning.LARGEST_SHIFT_POWER),
        is_live=jnp.array(True),
    )
    return Proposal(
        candidate,
        before=point.h,
        predicted=point.h * predicted_shares,
        products=solved.products,
        # The first lift moves the point in a way that the linear model does not see.
        tested=is_finishing | ~begins_finish,
        counted=jnp.array(True),
    )


def _residuals(task: Task, system: NewtonSystem, point: Point) -> Residuals:
    """Weigh the dual residual. A large step takes mere round-off for zero, and spares that."""

    def weighed() -> Residuals:
        return Residuals(point.primal, point.dual, system.weigh(point.dual))

    if is_straight(task.data.space.cones, len(task.data.b)):
        return weighed()
    zero = jnp.zeros_like(point.dual)
    return when(~_is_dual_round_off(task, point), weighed, Residuals(point.primal, zero, zero))


def _is_dual_round_off(task: Task, point: Point) -> Array:
    """Whether the dual residual shows neither in its norm, nor in any entry, nor in the gap."""
    goal = task.goal
    X, y, S = point.Z
    eps = epsilon(y)
    shows = norm(point.dual) > tuning.NORM_ROUND_OFFS * eps * (1 + norm(S) + norm(y))

    terms = jnp.abs(S) + task.data.A.absolute().adjoint(jnp.abs(y))
    scaled_tol = goal.tol * goal.scaling.columns / goal.scaling.dual
    unseen = jnp.minimum(tuning.DATA_ROUND_OFFS * eps, tuning.UNSEEN_SHARE * scaled_tol)
    shows |= (jnp.abs(point.dual) > tuning.TERM_ROUND_OFFS * eps * terms + unseen).any()

    unseen_gap = tuning.UNSEEN_SHARE * allowed_gap(task.data, goal, point.Z)
    shows |= jnp.abs(dot(X, point.dual)) > unseen_gap
    return ~shows


def _least_mu(task: Task, point: Point, is_embedded: Array, finish_below: Array) -> Array:
    """Return the μ below which a step would gain no accuracy, or with smoothing the final μ."""
    X, y, S = point.Z
    residuals_gap = jnp.where(is_embedded, 0, jnp.abs(dot(y, point.primal) - dot(X, point.dual)))
    allowed = jnp.minimum(allowed_gap(task.data, task.goal, point.Z), task.goal.tol)
    # The error at which the next finish begins may be below the tolerance.
    allowed = jnp.where(finish_below > 0, jnp.minimum(allowed, finish_below), allowed)
    least_gap = jnp.maximum(
        tuning.RESIDUAL_GAP_SHARE * residuals_gap, tuning.ALLOWED_GAP_SHARE * allowed
    )
    least_mu = jnp.minimum(least_gap, dot(X, S)) / max(task.data.space.degree, 1)
    smoothing = task.goal.tau
    return jnp.where(smoothing > 0, smoothing**2, least_mu)


def _correct(
    task: Task,
    system: NewtonSystem,
    point: Point,
    residuals: Residuals,
    side: RightSide,
    is_embedded: Array,
    residual_scale: Array,
) -> tuple[RightSide, Solved]:
    """Solve the Newton equations, by CG where the factor alone misses too much.

    `residual_scale` is the norm of the primal residual, or more if that hardly matters. The side
    is returned too, since the embedding may correct it.
    """
    is_finishing = point.detail.is_lifted
    floor = jnp.where(
        is_finishing,
        tuning.FINISH_CG_FORCING * point.infeasibility,
        tuning.CG_FORCING * residual_scale,
    )
    has_matrix = any(cone.is_matrix for cone in task.data.space.cones)
    is_smoothed = task.goal.tau > 0
    limit = jnp.where(
        is_finishing & ~is_smoothed,
        tuning.FINISH_CG_LIMIT,
        tuning.CG_LIMIT if has_matrix else tuning.VECTOR_CG_LIMIT,
    )

    def solve(own: RightSide) -> Solved:
        return newton.solve_by_cg(system, own.equations(system, residuals), floor, limit)

    def by_cg() -> tuple[RightSide, Solved]:
        holds_gap = is_embedded & ~is_finishing
        return embedding.solve_with_gap(solve, system, iterate_of(point), side, holds_gap)

    if not is_straight(task.data.space.cones, len(task.data.b)):
        return by_cg()
    # CG's first iterate usually suffices. Taking it outside the loops spares their overhead.
    direct = newton.solve_by_factor(system, side.equations(system, residuals))
    return when(direct.missed > floor, by_cg, (side, direct))


def _predicted_shares(side: RightSide, lengths: Array) -> Array:
    """Return the share of each part of h that the linear model expects the step to leave."""
    residuals_left = 1 - (side.removed - side.delta) * lengths
    shortest = lengths.min()
    mu_left = 1 - shortest * (1 - side.sigma)
    return jnp.stack([residuals_left[PRIMAL], residuals_left[DUAL], 1 - shortest, mu_left**0.5])


def _begins_finish(
    task: Task,
    point: Point,
    schedule: Schedule,
    side: RightSide,
    lengths: Array,
    predicted_shares: Array,
) -> Array:
    """Whether the new point is so near the answer that Newton's method should converge from it."""
    smoothing = task.goal.tau
    primal_left, dual_left, _, tau_left = predicted_shares
    error_left = jnp.maximum(jnp.maximum(primal_left, dual_left), tau_left**2)
    growth = 1 + lengths[PRIMAL] * side.delta
    is_nearly_solved = error_left / growth * point.distances.scaled_error <= schedule.finish_below

    only_centers = (lengths.min() >= 1) & (side.sigma > tuning.SMOOTHED_SIGMA)
    is_near_smoothing = tau_of(point) < tuning.NEAR_SMOOTHING * smoothing
    is_nearly_smoothed = (schedule.phase != Phase.RESTORATION.value) & only_centers
    return jnp.where(smoothing > 0, is_nearly_smoothed & is_near_smoothing, is_nearly_solved)
