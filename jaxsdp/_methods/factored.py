"""The factored method: interior steps in a Nesterov–Todd frame, restoration in the embedding, and the finish.

The finish lifts the point and takes full Newton steps at a fixed τ. It shares the Schur matrix, and so most of the
compiled program, with the interior steps. A warm start begins with it.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._accuracy import Distances
from jaxsdp._cones import Frames
from jaxsdp._krylov import conjugate_residuals
from jaxsdp._linalg import divide, dot, epsilon, norm
from jaxsdp._loop import TOLERANCE_MARGIN
from jaxsdp._methods import lifted, newton
from jaxsdp._methods.predictor_corrector import full_newton_aim, lengths, mehrotra_aim, particular_direction, pull
from jaxsdp._methods.protocol import Control, Outcome, Point, Proposal, TangentSolver, Task, Verdict, examine
from jaxsdp._residual import Variables
from jaxsdp._structure import Data, Structure
from jaxsdp._tracing import blank, select, when

from jaxsdp._knob import _E, _K
_START = _E("START", 100.0)  # X = S = 100·I dominates the solution of most scaled problems
_CG_FORCING = 0.1
_FINISH_STEPS = int(_E("FS", 5))
_TANGENT_STEPS = 8


class Candidate(NamedTuple):
    Z: Variables
    kappa: Array
    t: Array
    embedded: Array
    lifted: Array
    last_residual: Array  # of the lifted point that this one follows
    shift: Array


class Detail(NamedTuple):
    frames: Frames
    kappa: Array
    t: Array
    gap_residual: Array
    lifted: Array


class Plan(NamedTuple):
    """What the method remembers between steps."""

    anchor: Variables  # where to enter: a start, or the interior point that a failed finish goes back to
    entering: Array
    warm: Array  # the path began at a warm start, so a cold start is still in reserve
    embedded: Array
    finish_steps: Array  # taken in this attempt
    finish_below: Array  # the scaled error that starts the next attempt; zero if there is none
    shift: Array
    careful: Array


@dataclass(frozen=True)
class Factored:
    is_scaled: ClassVar[bool] = True
    uses_filter: bool = True
    cg_limit: int = int(_E("CG", 5))
    restores: bool = True

    def plan(self, structure: Structure) -> Any:
        return structure.schur_plan

    def prepare(self, data: Data, plan: Any) -> Any:
        return tuple(term.bind(data.A) for term in plan)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        Z, no = select(is_warm, warm, _cold_start(task)), jnp.array(False)
        zero, worst = jnp.zeros_like(task.goal.tol), jnp.full_like(task.goal.tol, jnp.inf)
        frames = blank(task.data.space.frame, Z.X, Z.S, zero)
        unmeasured = Distances(worst, worst, worst, worst), jnp.zeros(4, zero.dtype), no
        point = Point(Z, Z.y, Z.S, *unmeasured, Detail(frames, zero, zero, zero, no))
        finish_below = jnp.maximum(_K("FIN", epsilon(zero) ** 0.35), task.goal.tol)
        plan = Plan(Z, ~no, is_warm, no, jnp.where(is_warm, -1, 0).astype(jnp.int32), finish_below, zero, no)
        return point, Control(zero + 1, no, no, no, plan)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        plan: Plan = control.detail
        no, one = jnp.array(False), jnp.ones_like(control.radius)
        entry = Candidate(plan.anchor, one, one, no, plan.finish_steps < 0, one * jnp.inf, plan.shift)
        enter = Proposal(entry, point.h, point.h, jnp.int32(0), no, no)
        return when(~plan.entering, lambda: self._step(task, point, control), enter)

    def _step(self, task: Task, point: Point, control: Control) -> Proposal:
        (data, goal, _), (X, y, S), radius = task, point.Z, control.radius
        frames, kappa, t, gap_residual, finishing = point.detail
        plan: Plan = control.detail
        embedded = plan.embedded & ~finishing

        system = newton.factor(task, frames, plan.shift / _K("DECAY", 10), plan.careful)
        pulled = pull(system, point)
        owed = _K("OWE", 0.1) * jnp.abs(dot(y, point.primal) - dot(X, point.dual))
        enough = _K("ENO", 0.05) * jnp.minimum(goal.tol, 1e-6) * jnp.minimum(1, 1 / goal.scaling.primal / goal.scaling.dual + 2 * jnp.abs(dot(data.b, y)))
        least_mu = jnp.maximum(goal.tau**2, jnp.minimum(jnp.maximum(owed * ~embedded, enough), dot(X, S)) / max(data.space.degree, 1))
        aim = when(
            ~finishing,
            lambda: mehrotra_aim(system, point, pulled, kappa, embedded, radius, least_mu),
            full_newton_aim(X),
        )
        primal, dual = -aim.removed * point.primal, -aim.removed * pulled.residual
        # CG stops once its residual is small beside the one it is to remove, or beside the tolerance.
        negligible = divide(goal.tol * norm(point.primal), norm(point.primal / goal.scaling.rows) * goal.scaling.primal / goal.b_size, 1.0)
        floor = jnp.where(finishing, 1e-3 * jnp.hypot(point.h[0], point.h[1]), _CG_FORCING * jnp.maximum(norm(point.primal), _K("NEG", 0.1) * jnp.minimum(negligible, goal.tol)))
        start = particular_direction(system, aim, pulled)
        (dX, dy, U), products, missed = newton.refine(system, start, primal, dual[data.space.free], floor, _K("CGL", 15))
        harm = missed / (_K("HARM", 2) * jnp.maximum(norm(point.primal), 10 * floor))
        dS = data.space.without_free(dual - data.A.adjoint(dy))

        def reach() -> Array:
            V = aim.target - U + when(norm(dual) > 0, lambda: data.space.into(frames, dual), dual)
            lowest, _ = data.space.relative_range(frames, jnp.stack([aim.target - V, V]))
            return lengths(lowest, aim.delta, aim.d_kappa / kappa, embedded, aim.ball)

        length = radius * when(~finishing, reach, jnp.ones(2, X.dtype))
        length = length * jnp.where(finishing, 1, jnp.minimum(1, _K("LIM", 1.5) / harm))
        growth = 1 + length[0] * aim.delta
        trial = Variables(X + length[0] / growth * dX, y + length[1] / growth * dy, S + length[1] / growth * dS)

        before = point.h.at[1].set(t * jnp.hypot(norm(point.dual), embedded * gap_residual))
        shortest = length.min()
        left = 1 - (aim.removed - aim.delta) * length
        left_mu = 1 - shortest * (1 - aim.sigma)
        predicted = before * jnp.stack([*left, 1 - shortest, jnp.sqrt(left_mu)])

        shrink = jnp.maximum(left.max(), left_mu) / growth
        near = jnp.where(goal.tau > 0, ~embedded & (shortest >= 1) & (jnp.abs(aim.sigma - 1) < 0.5) & (point.h[3] < 2 * goal.tau), shrink * point.distances.scaled_error <= plan.finish_below)
        last_residual = jnp.where(finishing, jnp.hypot(point.h[0], point.h[1]), jnp.inf)
        candidate = Candidate(trial, (kappa + length[1] * aim.d_kappa) / growth, t * growth, embedded, finishing | near, last_residual, jnp.minimum(system.normal.shift * jnp.where(harm > 1, _K("UP", 3e3), 1), 1e-10))
        return Proposal(candidate, before, predicted, products, finishing | ~near, jnp.array(True))

    def measure(self, task: Task, candidate: Candidate) -> Point:
        (data, goal, _), (X, y, S), is_lifted = task, candidate.Z, candidate.lifted
        space, embedded = data.space, candidate.embedded & ~is_lifted
        mean = dot(X, S) / space.degree if space.degree else jnp.ones_like(candidate.t)
        kappa, t = jnp.where(embedded, candidate.kappa, mean), jnp.where(embedded, candidate.t, 1)
        tau = jnp.where(is_lifted, lifted.final_tau(task, candidate.Z), jnp.sqrt((space.degree * mean + kappa) / (space.degree + 1)))

        def lift() -> tuple[Array, Array, Frames]:
            W = X - S
            spectra = space.decompose(W)
            new = space.lift(spectra, tau)
            return new, space.without_free(new - W), space.lifted_frame(spectra, jnp.maximum(tau, lifted.slope_tau(W)))

        frames = when(~is_lifted, lambda: space.frame(X, S, tau), blank(space.frame, X, S, tau))
        X, S, frames = when(is_lifted, lift, (X, S, frames))
        Z = Variables(X, y, S)
        primal, dual, distances = examine(task, Z)
        gap_residual = kappa + dot(data.C, X) - dot(data.b, y)
        off_center = jnp.where(is_lifted, 0, space.off_center(frames, tau))
        h = t * jnp.stack([norm(primal), jnp.hypot(norm(dual), embedded * gap_residual), off_center, tau])

        residual, round_off = jnp.hypot(h[0], h[1]), epsilon(X) * (norm(X) + norm(S) + norm(y))
        settled = (residual <= _E("R1", 30) * round_off) | ((residual <= epsilon(X) ** -0.25 * round_off) & (residual > 0.1 * candidate.last_residual))
        # A smoothed answer must be on the central path, which only a lifted point is known to be.
        distances = distances._replace(error=jnp.where((goal.tau > 0) & ~is_lifted, 1 + distances.error, distances.error))
        return Point(Z, primal, dual, distances, h, is_lifted & settled, Detail(frames, kappa, t, gap_residual, is_lifted))

    def respond(self, task: Task, point: Point, control: Control, proposal: Proposal, outcome: Outcome) -> Control:
        goal, plan, candidate = task.goal, control.detail, proposal.candidate
        rejected, smoothing = outcome.verdict == Verdict.REJECTED, goal.tau > 0
        is_lifted, residual = point.detail.lifted, jnp.hypot(point.h[0], point.h[1])
        close = outcome.best_error <= _K("CLOSE", 30) * goal.tol
        stalled = outcome.idle >= jnp.where(close, 3, _K("PAT", 6))
        began = is_lifted & ~proposal.tested & ~rejected
        finish_steps = jnp.where(is_lifted & ~began, plan.finish_steps + 1, 0)
        accurate = point.distances.error <= TOLERANCE_MARGIN * goal.tol
        finished = point.centered & accurate

        slow = rejected | ((finish_steps > 0) & (residual > _K("BLOW", 10) * candidate.last_residual)) | ((finish_steps > _K("FREE", 1)) & (residual > _K("RATE", 0.3) * candidate.last_residual)) | (finish_steps >= _FINISH_STEPS)
        too_far = began & plan.entering & (residual > 0.1)
        abandoned = is_lifted & ~finished & ~smoothing & (slow | point.centered) & ~(plan.entering & rejected)
        blocked = stalled | (rejected & (control.radius < 1) & ~is_lifted)
        cold = too_far | (plan.warm & (blocked | (plan.entering & rejected)))
        restore = self.restores & blocked & ~plan.embedded & ~is_lifted & ~cold & ~close

        push = _K("PUSH", 1.0) * jnp.where(plan.entering, jnp.where(rejected, 1e-6 / control.radius**6, residual), 0) * task.data.space.identity(residual.dtype)
        X, y, S = select(plan.entering & ~rejected, point.Z, candidate.Z)
        anchor = select(cold, _cold_start(task), select(began | (plan.entering & rejected), Variables(X + push, y, S + push), plan.anchor))
        next_finish = jnp.where(plan.finish_below > goal.tol, goal.tol * _K("SECOND", 1.0), 0)
        finish_below = jnp.where(began & ~plan.entering, next_finish, plan.finish_below)
        embedded = (plan.embedded | restore) & ~cold & ~(smoothing & (point.h[3] < 2 * goal.tau * point.detail.t))
        return Control(
            radius=jnp.where(rejected & ~restore & ~abandoned & ~cold, control.radius / 2, 1),
            restarted=began | abandoned | restore | cold,
            insists=accurate & ~finished & (is_lifted | (finish_below > 0)) & ~stalled,
            gave_up=stalled & ~restore & ~cold & ~abandoned,
            detail=Plan(anchor, abandoned | cold | (plan.entering & rejected), plan.warm & ~cold, embedded, finish_steps, finish_below, jnp.where(is_lifted | cold, plan.shift, candidate.shift), plan.careful | (proposal.products > _K("CARE", 3))),
        )

    def tangent_solver(self, task: Task, Z: Variables, tau: Array) -> TangentSolver:
        data, space = task.data, task.data.space
        spectra = space.decompose(Z.X - Z.S)
        system = newton.factor(task, space.lifted_frame(spectra, jnp.maximum(tau, lifted.slope_tau(tau))), jnp.zeros_like(tau), jnp.array(False))
        jacobian = lifted.jacobian(data, spectra, tau)

        def product(residual: Array) -> tuple[Array, Array]:
            dual, primal = lifted.split(data, residual)
            right = primal + data.A.apply(space.weigh(system.metrics, dual))
            dy, z = (rows[0] for rows in system.normal.solve(right[None], dual[None, space.free]))
            dS = dual - data.A.adjoint(dy)
            dX = system.with_free(-space.out(system.frames, space.into(system.frames, dS)), z)
            direction = jnp.concatenate([dX - space.without_free(dS), dy])
            return direction, jacobian(direction)

        def solve(primal: Array, dual: Array) -> Variables:
            right = jnp.concatenate([dual, primal])
            solved = conjugate_residuals(product, right, epsilon(tau) ** 0.8, _TANGENT_STEPS, _TANGENT_STEPS // 2)
            return lifted.tangent(data, spectra, tau, solved.x)

        return solve


def _cold_start(task: Task) -> Variables:
    far = jnp.maximum(_K("START", 100), 10 * task.goal.tau) * task.data.space.identity(task.data.b.dtype)
    return Variables(far, jnp.zeros_like(task.data.b), far)
