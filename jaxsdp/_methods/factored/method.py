"""The factored method: interior steps in a Nesterov–Todd frame, restoration in the embedding, and the finish.

The finish lifts the point and takes full Newton steps at a fixed τ. It shares the Schur matrix, and so most of the
compiled program, with the interior steps. `phases` says when each kind of step is taken.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon, norm
from jaxsdp._backend.tracing import blank, if_needed, when
from jaxsdp._cones import Frames, Resolved
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.method import Cost
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, unmeasured
from jaxsdp._data.accuracy import allowed_gap, allowed_primal_residual
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data, Structure
from jaxsdp._methods import work
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.method import DenseMethod
from jaxsdp._methods.dense.task import TangentSolver, Task, examine
from jaxsdp._methods.factored import newton, phases, predictor_corrector
from jaxsdp._methods.factored.embedding import solve_with_gap
from jaxsdp._methods.factored.newton import Direction
from jaxsdp._methods.factored.phases import FactoredCandidate, FactoredDetail, Phase, Schedule
from jaxsdp._methods.factored.predictor_corrector import Aim
from jaxsdp._schur.protocol import Factoring, Shift

_CG_FORCING = 0.1  # of the residual, that CG may leave in an interior step, which removes about nine tenths
_FINISH_FORCING = 1e-3  # the same in the finish, where Newton's method converges faster
_FINISH_CG_LIMIT = 5  # a finish that needs more is at a kink, where it fails all the same
_VECTOR_CG_FACTOR = 8  # without matrix blocks an iteration costs little beside the factor
# A solve that leaves more than twice the residual it was to remove has amplified round-off. The step is shortened to
# bound the harm, and the next factor is regularised more.
_HARMLESS = 2.0  # times the residual that was to be removed
_HARM_LIMIT = 3.0  # times that: the most that a shortened step adds
_SHIFT_RISE = 3e3  # the shift's growth after such a solve, so that two span its whole range
_SHIFT_DECAY = 10.0  # its fall in each other step, which follows that of μ
_MAX_SHIFT_POWER = 0.64  # of ε: 1e-10 in float64, past which CG cannot undo the shift

# The Schur matrix's least useful eigenvalue is about μ/‖S‖², and the proximal term on y is this share of it. Round-off
# moves y along dependent rows by ε over that term, which stays near 1 down to the last μ of each precision.
_PROXIMAL_SHARES = {"float64": 1e-6, "float32": 0.1}

# X•S is not lowered below these shares of the residuals' part in the gap, and of the gap that the tolerance allows.
# Beyond that the frame loses digits and the error gains none.
_RESIDUAL_GAP_SHARE = 0.1  # of the residuals' part in the gap
_ALLOWED_GAP_SHARE = 0.02  # of the gap that the tolerance allows

# Newton's method has converged once the residual is this many round-offs, or once it stops falling tenfold while
# it is within ε^(-1/4) round-offs.
_SETTLED_ROUND_OFFS = {"float64": 100.0, "float32": 5.0}  # a derivative in float32 needs every digit
_SETTLED_POWER = -0.25
_NEWTON_RATE = 0.1
_EASING = 0.15  # of the proximal τ, after a step that was slower than that


@dataclass(frozen=True)
class Factored(DenseMethod[Factoring, Factoring]):
    name: ClassVar[str] = "factored"
    filter_growth: float = MOST_GROWTH
    cg_limit: int = 25  # CG runs this long only on ill-posed problems, where it gains a digit over 5
    restores: bool = True
    members: int = 1  # of the batch that the factor is planned for

    def own_tables(self, structure: Structure) -> Factoring:
        offer = (
            structure.planned(work.factor_offer) if self.members == 1 else work.factor_offer(structure, self.members)
        )
        return offer.build()

    def cost(self, structure: Structure) -> Cost:
        dense_rows = 0 if structure.planned(work.factor_offer).is_sparse else structure.m
        return Cost(work.factored_step(structure), max(work.largest_block(structure), dense_rows))

    def prepare(self, data: Data, tables: Factoring) -> Factoring:
        return tables.bind(data.A, data.space)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        no, one = jnp.array(False), jnp.ones_like(task.goal.tol)
        frames = blank(task.data.space.frame, warm.X, warm.S, one)
        detail = FactoredDetail(frames, proximal=one, ease=one, kappa=one, t=one, lifted=no)
        schedule = phases.first_schedule(task, warm, is_warm)
        return unmeasured(schedule.anchor, warm.y, warm.S, detail), Control.first(one, schedule)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        schedule: Schedule = control.detail
        no, one = jnp.array(False), jnp.ones_like(control.radius)
        lifts = schedule.phase == Phase.WARM_ENTRY.value
        entry = FactoredCandidate(
            schedule.anchor,
            kappa=one,
            t=one,
            embedded=no,
            lifted=lifts,
            last_residual=one * jnp.inf,
            ease=one,
            shift=schedule.shift,
            is_live=~control.gave_up,
        )
        enter = Proposal.entry(entry, point.h)
        return when(
            ~schedule.is_entering & ~control.gave_up, lambda: self._step(task, point, schedule, control.radius), enter
        )

    def _step(self, task: Task, point: Point, schedule: Schedule, radius: Array) -> Proposal:
        (data, goal), (X, y, S) = task[:2], point.Z
        frames, proximal, ease, kappa, t, finishing = point.detail
        embedded = schedule.phase == Phase.RESTORATION.value

        system = newton.factor(task, frames, Shift(schedule.shift / _SHIFT_DECAY, proximal), schedule.careful)
        pulled = predictor_corrector.pull(system, point, goal)
        least_mu = _least_mu(task, point, embedded)
        aim = when(
            ~finishing,
            lambda: predictor_corrector.mehrotra_aim(system, point, pulled, kappa, embedded, radius, least_mu),
            predictor_corrector.full_newton_aim(X),
        )
        allowed = allowed_primal_residual(data, goal, point.Z, point.primal)
        worth_removing = jnp.maximum(norm(point.primal), _CG_FORCING * allowed)
        floor = jnp.where(finishing, _FINISH_FORCING * point.infeasibility, _CG_FORCING * worth_removing)
        most = self.cg_limit * (1 if any(cone.is_matrix for cone in data.space.cones) else _VECTOR_CG_FACTOR)
        limit = jnp.where(finishing & (goal.tau == 0), min(most, _FINISH_CG_LIMIT), most)

        def solve(aim: Aim) -> tuple[Direction, Array, Array]:
            start = predictor_corrector.particular_direction(system, aim, pulled)
            free = -aim.removed[1] * pulled.residual[system.normal.border]
            return newton.refine(system, start, -aim.removed[0] * point.primal, free, floor, limit)

        aim, (dX, dy, U), products, missed = solve_with_gap(solve, system, point, aim, kappa, embedded & ~finishing)
        dual = -aim.removed[1] * pulled.residual
        dS = data.space.without_free(data.with_curvature(dual - data.A.adjoint(dy), dX))

        harm = missed / (_HARMLESS * worth_removing)
        length = radius * when(
            ~finishing,
            lambda: (
                predictor_corrector.step_lengths(system, aim, U, dual, kappa, embedded)
                * jnp.minimum(1, _HARM_LIMIT / harm)
            ),
            jnp.ones(2, X.dtype),
        )
        growth = 1 + length[0] * aim.delta
        trial = Variables(X + length[0] / growth * dX, y + length[1] / growth * dy, S + length[1] / growth * dS)

        shortest = length.min()
        left, left_mu = 1 - (aim.removed - aim.delta) * length, 1 - shortest * (1 - aim.sigma)
        predicted = point.h * jnp.stack([*left, 1 - shortest, jnp.sqrt(left_mu)])

        nearly_solved = (
            jnp.maximum(left.max(), left_mu) / growth * point.distances.scaled_error <= schedule.finish_below
        )
        nearly_smoothed = ~embedded & (shortest >= 1) & (aim.sigma > 0.5) & (point.h[3] < 2 * goal.tau)
        lifts = jnp.where(goal.tau > 0, nearly_smoothed, nearly_solved)
        candidate = FactoredCandidate(
            trial,
            kappa=(kappa + length[1] * aim.d_kappa) / growth,
            t=t * growth,
            embedded=embedded,
            lifted=finishing | lifts,
            last_residual=jnp.where(finishing, point.infeasibility, jnp.inf),
            ease=jnp.where(finishing, ease, 1),
            shift=jnp.minimum(
                system.normal.factor.shift * jnp.where(harm <= 1, 1, _SHIFT_RISE), epsilon(X) ** _MAX_SHIFT_POWER
            ),
            is_live=jnp.array(True),
        )
        # Lifting moves the point in a way that the model does not see.
        return Proposal(candidate, point.h, predicted, products, tested=finishing | ~lifts, counted=jnp.array(True))

    def measure(self, task: Task, candidate: FactoredCandidate) -> Point:
        needed = candidate.is_live
        (data, goal), (X, y, S), is_lifted = task[:2], candidate.Z, candidate.lifted
        space, embedded = data.space, candidate.embedded & ~is_lifted
        # Outside the embedding κ follows the mean complementarity. Free variables alone have none.
        mean = dot(X, S) / space.degree if space.degree else jnp.ones_like(candidate.t)
        kappa, t = jnp.where(embedded, candidate.kappa, mean), jnp.where(embedded, candidate.t, 1)
        tau = jnp.sqrt((space.degree * mean + kappa) / (space.degree + 1))
        tau = jnp.where(is_lifted, lifted.final_tau(task, candidate.Z), tau)

        identity = space.identity(X.dtype)

        def lift() -> tuple[Array, Array, Resolved]:
            resolved = space.resolve(if_needed(is_lifted & needed, X - S, identity), tau)
            return space.lift(resolved, tau), space.lift_dual(resolved, tau), resolved

        def frame() -> Frames:
            return space.frame(*if_needed(~is_lifted & needed, (X, S), (identity, identity)), tau)

        frames = when(~is_lifted & needed, frame, blank(space.frame, X, S, tau))
        X, S, resolved = when(is_lifted & needed, lift, (X, S, blank(space.resolve, X, tau)))
        Z = Variables(X, y, S)
        primal, dual, distances = examine(task, Z)
        residual = jnp.hypot(norm(primal), norm(dual))
        ease = candidate.ease * jnp.where(residual > _NEWTON_RATE * candidate.last_residual, _EASING, 1)
        frames, proximal = when(
            is_lifted & needed,
            lambda: lifted.factor_frames(task, resolved, tau, residual, ease),
            (frames, _PROXIMAL_SHARES[X.dtype.name] * tau**2 / (1 + dot(S, S))),
        )
        off_center = jnp.where(is_lifted, 0, space.off_center(frames, tau))
        h = t * jnp.stack([norm(primal), norm(dual), off_center, tau])

        round_off = epsilon(X) * (norm(X) + norm(S) + norm(y))
        slowed = residual > _NEWTON_RATE * candidate.last_residual
        settled = residual <= round_off * jnp.where(
            slowed, epsilon(X) ** _SETTLED_POWER, _SETTLED_ROUND_OFFS[X.dtype.name]
        )
        # A smoothed answer must be on the central path, which only a lifted point is known to be.
        distances = distances._replace(error=distances.error + ((goal.tau > 0) & ~is_lifted))
        detail = FactoredDetail(frames, proximal, ease, kappa, t, is_lifted)
        return Point(Z, primal, dual, distances, h, is_lifted & settled, detail)

    def respond(self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback) -> Control:
        return phases.next_control(task, point, control, proposal, feedback, self.restores)

    def tangent_solver(self, task: Task, Z: Variables, tau: Array) -> TangentSolver:
        return newton.factored_tangent_solver(task, Z, tau)


def _least_mu(task: Task, point: Point, embedded: Array) -> Array:
    (data, goal), (X, y, S) = task[:2], point.Z
    from_residuals = jnp.where(embedded, 0, jnp.abs(dot(y, point.primal) - dot(X, point.dual)))
    allowed = jnp.minimum(allowed_gap(data, goal, point.Z), goal.tol)
    least = jnp.maximum(_RESIDUAL_GAP_SHARE * from_residuals, _ALLOWED_GAP_SHARE * allowed)
    return jnp.where(goal.tau > 0, goal.tau**2, jnp.minimum(least, dot(X, S)) / max(data.space.degree, 1))
