"""The factored method: interior steps in a Nesterov–Todd frame, restoration in the embedding, and the finish.

The finish lifts the point and takes full Newton steps at a fixed τ. It shares the Schur matrix, and so most of the
compiled program, with the interior steps. `newton` has the equations of a step, `step` its right-hand side and lengths,
and `phases` says when each kind is taken. A smooth part is linearised at each point, and `smooth_term` has its state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon, norm
from jaxsdp._backend.tracing import blank, if_needed, select, when
from jaxsdp._cones import Frames, Resolved
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.loop import State, as_best
from jaxsdp._core.method import Cost
from jaxsdp._core.results import Ending
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, unmeasured
from jaxsdp._data.accuracy import allowed_gap, allowed_primal_residual
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.smooth import SmoothForm
from jaxsdp._data.status import Cause, Status
from jaxsdp._data.structure import Data, Structure
from jaxsdp._methods import work
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.method import DenseMethod, ScaledPoint
from jaxsdp._methods.dense.task import Linearisation, Task, examine
from jaxsdp._methods.factored import (
    line_search,
    matrix_free,
    newton,
    phases,
    smooth_evidence,
    smooth_system,
    smooth_term,
    step,
)
from jaxsdp._methods.factored.newton import Direction, NewtonSystem
from jaxsdp._methods.factored.phases import FactoredCandidate, FactoredDetail, Phase, Schedule
from jaxsdp._methods.factored.step import RightSide
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.preconditioner import offer_preconditioner
from jaxsdp._schur.protocol import Factoring, Offer, Shift

T = TypeVar("T")

_CG_FORCING = (
    0.1  # of the residual, that CG may leave in an interior step, which removes about nine tenths
)
_FINISH_FORCING = 1e-3  # the same in the finish, where Newton's method converges faster
_FINISH_CG_LIMIT = 5  # a finish that needs more is at a kink, where it fails all the same
_VECTOR_CG_FACTOR = 8  # without matrix blocks an iteration costs little beside the factor
# A solve that leaves more than twice the residual it was to remove has amplified round-off. The step is shortened to
# bound that, and the next factor is regularised more.
_LEAST_AMPLIFICATION = 2.0  # times the residual that was to be removed
_MOST_AMPLIFICATION = 3.0  # times that: the most that a shortened step adds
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
_SETTLED_ROUND_OFFS = {
    "float64": 100.0,
    "float32": 5.0,
}  # a derivative in float32 needs every digit
_SETTLED_POWER = -0.25
_NEWTON_RATE = 0.1
_PROXIMAL_DECAY = 0.15  # of the finish's proximal τ, after a step that was slower than that
_USUAL_PRODUCTS = 80  # of a step that is solved by CG alone


class _Newton(NamedTuple):
    """A solution of the Newton equations."""

    side: RightSide
    direction: Variables
    lengths: Array  # the longest primal and dual ones
    products: Array  # of CG
    missed: Array  # the residual that CG left
    stretch: Array | None  # from `matrix_free`


@dataclass(frozen=True)
class Factored(DenseMethod[Factoring, Factoring]):
    name: ClassVar[str] = "factored"
    filter_growth: float = MOST_GROWTH
    cg_limit: int = (
        25  # CG runs this long only on ill-posed problems, where it gains a digit over 5
    )
    restores: bool = True
    members: int = 1  # of the batch that the factor is planned for
    prices: Prices = CPU  # of the device that the factor is planned for
    smooth: SmoothForm | None = None
    may_have_face: bool = True
    most_products: int = 0  # of one solve by CG alone, or zero to factor the Schur matrix
    may_hand_over: bool = (
        False  # Another attempt follows, so this one ends once a solve takes that many.
    )

    def offer(self, structure: Structure) -> Offer:
        if self.smooth and self.most_products:
            pattern = structure.geometry.pattern
            return offer_preconditioner(
                structure.space, pattern, structure.m, self.smooth.curvature, self.prices
            )
        curvature = self.smooth.curvature if self.smooth else None
        return work.factor_offer(structure, self.members, curvature, self.prices)

    def own_tables(self, structure: Structure) -> Factoring:
        return structure.planned(self.offer).build()

    def cost(self, structure: Structure) -> Cost:
        prices = self.prices
        step = work.factored_step(structure, structure.planned(self.offer), prices)
        if self.smooth and self.most_products:
            step += _USUAL_PRODUCTS * work.smooth_product(structure, self.smooth.functions, prices)
        elif self.smooth:
            columns = len(self.smooth.curvature.variables) + 1
            step += columns * work.hessian_column(self.smooth.functions, prices)
        return Cost(step, work.largest_block(structure))

    def prepare(self, data: Data, tables: Factoring) -> Factoring:
        return tables.bind(data.A, data.space)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        one = jnp.ones_like(task.goal.tol)
        schedule = phases.first_schedule(task, warm, is_warm)
        detail = FactoredDetail(
            blank(task.data.space.frame, warm.X, warm.S, one),
            proximal=one,
            proximal_share=one,
            kappa=one,
            t=one,
            lifted=jnp.array(False),
            expansion=smooth_term.blank_expansion(task) if task.smooth else None,
        )
        return unmeasured(schedule.anchor, warm.y, warm.S, detail), Control.first(one, schedule)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        schedule: Schedule = control.detail
        no = jnp.array(False)
        one = jnp.ones_like(control.radius)
        descent = schedule.descent
        entry = FactoredCandidate(
            schedule.anchor,
            kappa=one,
            t=one,
            embedded=schedule.course == Phase.RESTORATION.value if descent else no,
            lifted=no if descent else schedule.phase == Phase.WARM_ENTRY.value,
            last_residual=one * jnp.inf,
            proximal_share=one,
            shift=schedule.shift,
            is_live=~control.gave_up,
            report=descent and smooth_term.entry_report(point.Z.y, descent.cold_share),
            memory=descent and descent.memory,
        )
        enter = Proposal.entry(entry, point.h)._replace(ratio=descent and one)
        take_step = self._smooth_step if descent else self._conic_step
        return when(
            ~schedule.is_entering & ~control.gave_up,
            lambda: take_step(task, point, schedule, control.radius, entry),
            enter,
        )

    def _direction(
        self,
        system: NewtonSystem,
        task: Task,
        point: Point,
        embedded: Array,
        radius: Array,
        least_mu: Array,
        floor: Array,
        stretch: Array | None = None,
    ) -> _Newton:
        """Take the predictor and the corrector, or in the finish a Newton step.

        With a factor, CG may leave a residual of `floor`. Without one it needs the last step's `stretch`.
        """
        (data, goal) = task[:2]
        kappa = point.detail.kappa
        finishing = point.detail.lifted

        def if_interior(compute: Callable[[], T], otherwise: T) -> T:
            return compute() if task.smooth else when(~finishing, compute, otherwise)

        residual = step.dual_residual(system, point, goal)
        side = if_interior(
            lambda: step.mehrotra_side(system, point, residual, kappa, embedded, radius, least_mu),
            step.full_newton_side(point.Z.X),
        )
        most = self.cg_limit * (
            1
            if any(cone.is_matrix for cone in data.space.cones) or task.smooth
            else _VECTOR_CG_FACTOR
        )
        limit = jnp.where(finishing & (goal.tau == 0), min(most, _FINISH_CG_LIMIT), most)

        def equations(side: RightSide) -> tuple[Direction, Array, Array]:
            free = -side.removed[1] * residual.plain[system.normal.border]
            return (
                step.particular_direction(system, side, residual),
                -side.removed[0] * point.primal,
                free,
            )

        def solve(side: RightSide) -> tuple[Direction, Array, Array]:
            return newton.refine(system, *equations(side), floor, limit)

        # With a smooth part, every step aims to remove the whole residual. μ is held until it has.
        if task.smooth:
            side = side._replace(removed=jnp.where(embedded, side.removed, 1))
        if stretch is not None:
            mu = side.sigma * dot(point.Z.X, point.Z.S) / data.space.degree
            (dX, dy, U), added, products, stretch = matrix_free.correct(
                system, *equations(side), mu, stretch
            )
            side = side._replace(target=side.target + added)
            missed = 0 * mu
        elif task.smooth:
            (dX, dy, U), products, missed = solve(side)
        else:
            side, (dX, dy, U), products, missed = step.solve_with_gap(
                solve, system, point, side, kappa, embedded & ~finishing
            )
        dual = -side.removed[1] * residual.plain
        dS = data.space.without_free(data.with_curvature(dual - data.A.adjoint(dy), dX))
        lengths = if_interior(
            lambda: step.step_lengths(system, side, U, dual, kappa, embedded), jnp.ones(2, dX.dtype)
        )
        return _Newton(side, Variables(dX, dy, dS), radius * lengths, products, missed, stretch)

    def _conic_step(
        self, task: Task, point: Point, schedule: Schedule, radius: Array, entry: FactoredCandidate
    ) -> Proposal:
        (data, goal) = task[:2]
        detail = point.detail
        embedded = schedule.phase == Phase.RESTORATION.value
        finishing = detail.lifted
        system = newton.factor(
            task,
            detail.frames,
            Shift(schedule.shift / _SHIFT_DECAY, detail.proximal),
            schedule.uses_qr,
        )
        allowed = allowed_primal_residual(data, goal, point.Z, point.primal)
        worth_removing = jnp.maximum(norm(point.primal), _CG_FORCING * allowed)
        floor = jnp.where(
            finishing, _FINISH_FORCING * point.infeasibility, _CG_FORCING * worth_removing
        )
        least_mu = _least_mu(task, point, embedded, schedule.finish_below)
        side, direction, length, products, missed, _ = self._direction(
            system, task, point, embedded, radius, least_mu, floor
        )
        amplification = missed / (_LEAST_AMPLIFICATION * worth_removing)
        length *= jnp.where(finishing, 1, jnp.minimum(1, _MOST_AMPLIFICATION / amplification))

        shortest = length.min()
        growth = 1 + length[0] * side.delta
        left = 1 - (side.removed - side.delta) * length
        left_mu = 1 - shortest * (1 - side.sigma)
        predicted = point.h * jnp.stack([*left, 1 - shortest, jnp.sqrt(left_mu)])
        nearly_solved = (
            jnp.maximum(left.max(), left_mu) / growth * point.distances.scaled_error
            <= schedule.finish_below
        )
        nearly_smoothed = (
            ~embedded & (shortest >= 1) & (side.sigma > 0.5) & (point.h[3] < 2 * goal.tau)
        )
        lifts = jnp.where(goal.tau > 0, nearly_smoothed, nearly_solved)
        shift = system.normal.factor.shift * jnp.where(amplification <= 1, 1, _SHIFT_RISE)
        candidate = _moved(entry, point, side, direction, length, embedded)._replace(
            lifted=finishing | lifts,
            last_residual=jnp.where(finishing, point.infeasibility, jnp.inf),
            proximal_share=jnp.where(finishing, detail.proximal_share, 1),
            shift=jnp.minimum(shift, epsilon(shift) ** _MAX_SHIFT_POWER),
        )
        # Lifting moves the point in a way that the model does not see.
        return Proposal(
            candidate,
            point.h,
            predicted,
            products,
            tested=finishing | ~lifts,
            counted=jnp.array(True),
        )

    def _smooth_step(
        self, task: Task, point: Point, schedule: Schedule, radius: Array, entry: FactoredCandidate
    ) -> Proposal:
        assert schedule.descent is not None
        Z = point.Z
        frames = point.detail.frames
        expansion = point.detail.expansion
        embedded = schedule.phase == Phase.RESTORATION.value
        task = task._replace(smooth=smooth_term.for_phase(task, embedded))
        linear = smooth_term.linear_task(task, expansion.data)
        memory = smooth_system.refreshed(linear, Z, point.primal, schedule.descent.memory)
        system = smooth_system.factor(
            linear, Z, frames, memory.hessian, point.primal, self.most_products
        )
        decrement, is_confirmed = smooth_system.decrement(system, Z, point.primal, expansion)
        floor = smooth_system.cg_floor(system, Z, point.primal, expansion)
        aim = line_search.aim(linear, Z, point.dual, decrement, expansion, embedded)
        aimed = point._replace(dual=jnp.where(aim.only_centers, 0, point.dual))
        side, direction, lengths, products, _, stretch = self._direction(
            system,
            linear,
            aimed,
            embedded & ~aim.only_centers,
            radius,
            aim.least_mu,
            floor,
            memory.stretch,
        )
        length, ratio, missed = line_search.search_line(
            task, system, Z, direction, lengths.min(), decrement, side.delta
        )
        report = expansion.report._replace(
            decrement=(jnp.sqrt(missed) + (1 - length) * jnp.sqrt(decrement)) ** 2,
            is_trusted=is_confirmed
            & smooth_system.is_near_path(system, decrement)
            & ~memory.is_escaping
            & ~embedded,
            diagonal=memory.diagonal,
            least_mu=schedule.descent.least_mu,
            reach=jnp.where(aim.only_centers, 1, lengths.min()),
            cold_share=0 * length,
        )
        candidate = _moved(entry, point, side, direction, jnp.stack([length, length]), embedded)
        candidate = candidate._replace(
            Z=line_search.with_more_mu(candidate.Z, aim, lengths.min()),
            report=report,
            memory=smooth_system.aged(memory, products, ratio, stretch),
        )
        yes = jnp.array(True)
        return Proposal(candidate, point.h, point.h, products, tested=yes, counted=yes, ratio=ratio)

    def measure(self, task: Task, candidate: FactoredCandidate) -> Point:
        if candidate.report is not None:
            return _measure_smooth(task, candidate, candidate.report)
        (data, goal) = task[:2]
        (X, y, S) = candidate.Z
        is_lifted = candidate.lifted
        needed = candidate.is_live
        space = data.space
        identity = data.space.identity(X.dtype)
        kappa, t, tau = _embedding(space.degree, candidate, candidate.embedded & ~is_lifted)
        tau = jnp.where(is_lifted, lifted.final_tau(task, candidate.Z), tau)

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
        slowed = residual > _NEWTON_RATE * candidate.last_residual
        proximal_share = candidate.proximal_share * jnp.where(slowed, _PROXIMAL_DECAY, 1)
        frames, proximal = when(
            is_lifted & needed,
            lambda: lifted.factor_frames(task, resolved, tau, residual, proximal_share),
            (frames, _PROXIMAL_SHARES[X.dtype.name] * tau**2 / (1 + dot(S, S))),
        )
        off_center = jnp.where(is_lifted, 0, space.off_center(frames, tau))
        h = t * jnp.stack([norm(primal), norm(dual), off_center, tau])
        round_offs = jnp.where(
            slowed, epsilon(X) ** _SETTLED_POWER, _SETTLED_ROUND_OFFS[X.dtype.name]
        )
        settled = residual <= round_offs * epsilon(X) * (norm(X) + norm(S) + norm(y))
        # A smoothed answer must be on the central path, which only a lifted point is known to be.
        distances = distances._replace(error=distances.error + ((goal.tau > 0) & ~is_lifted))
        detail = FactoredDetail(frames, proximal, proximal_share, kappa, t, is_lifted)
        return Point(Z, primal, dual, distances, h, is_lifted & settled, detail)

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        control = phases.next_control(task, point, control, proposal, feedback, self.restores)
        if self.may_hand_over:
            return control._replace(
                gave_up=control.gave_up | (proposal.products >= self.most_products)
            )
        return control

    def end(self, task: Task, state: State) -> Ending[ScaledPoint]:
        if task.smooth is None:
            return super().end(task, state)
        (point, control) = state[:2]
        best = state.best
        goal = task.goal
        memory = control.detail.descent.memory
        expansion = point.detail.expansion
        # A point that proves nothing has no rank, so the last one stands for those.
        best = select(
            (best.score <= 1) | (best.distances.error**2 <= goal.tol),
            best,
            as_best(point, goal.tol),
        )
        has_begun = jnp.isfinite(point.distances.scaled_error) | (state.steps > 0)
        is_noisy = smooth_evidence.asymmetry(memory.hessian) > goal.tol
        cause = jnp.where(is_noisy, Cause.NOISY_HESSIAN.value, Cause.UNKNOWN.value)
        cause = jnp.where(
            task.is_valid & ~has_begun, Cause.NOT_FINITE_AT_START.value, cause
        ).astype(jnp.int32)
        # A derivative is judged in units where the objective's terms are 1.
        scaling = goal.scaling._replace(primal=goal.scaling.primal * expansion.terms)
        (X, y, S) = best.Z
        found = ScaledPoint(
            Variables(X / expansion.terms, y, S), scaling, is_too_small=jnp.array(False)
        )
        ending = Ending.of(state._replace(best=best), found, goal.tol, task.is_valid & has_begun)
        is_proof = ending.status == Status.DUAL_INFEASIBLE.value
        survey = smooth_evidence.survey(task, best.Z, memory, expansion, is_proof)
        return ending._replace(cause=cause, survey=survey)

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        if task.smooth is None:
            return newton.lifted_linearisation(task, Z, tau)
        space = task.data.space
        data = task.smooth.linearised(task.data, Z.y)[1]
        # In the frame of the lifted point, since that of Z itself is only as central as round-off allows.
        frames = space.lifted_frame(space.resolve(Z.X - Z.S, tau), tau)
        linear = smooth_term.linear_task(task, smooth_term.changing_part(task, data))
        system = smooth_system.factor(
            linear, Z, frames, task.smooth.hessian(Z), 0 * Z.y, self.most_products
        )
        return newton.framed_linearisation(
            system, matrix_free.tangent if self.most_products else newton.tangent
        )


def _moved(
    entry: FactoredCandidate,
    point: Point,
    side: RightSide,
    direction: Variables,
    length: Array,
    embedded: Array,
) -> FactoredCandidate:
    """By a primal and a dual length. In the embedding the point is then divided by its growth."""
    (X, y, S) = point.Z
    (dX, dy, dS) = direction
    growth = 1 + length[0] * side.delta
    return entry._replace(
        Z=Variables(
            X + length[0] / growth * dX, y + length[1] / growth * dy, S + length[1] / growth * dS
        ),
        kappa=(point.detail.kappa + length[1] * side.d_kappa) / growth,
        t=point.detail.t * growth,
        embedded=embedded,
    )


def _embedding(
    degree: int, candidate: FactoredCandidate, embedded: Array
) -> tuple[Array, Array, Array]:
    """κ, t and τ. Outside the embedding κ follows the mean complementarity. Free variables alone have none."""
    mean = dot(candidate.Z.X, candidate.Z.S) / degree if degree else jnp.ones_like(candidate.t)
    kappa = jnp.where(embedded, candidate.kappa, mean)
    t = jnp.where(embedded, candidate.t, 1)
    return kappa, t, jnp.sqrt((degree * mean + kappa) / (degree + 1))


def _measure_smooth(task: Task, candidate: FactoredCandidate, report: smooth_term.Report) -> Point:
    space = task.data.space
    Z = candidate.Z
    is_entry = report.cold_share > 0
    value, data = smooth_term.for_phase(task, candidate.embedded).linearised(task.data, Z.y)
    Z = when(
        is_entry,
        lambda: smooth_term.interior_pair(data, Z, value, report.cold_share, task.goal.tau),
        Z,
    )
    kappa, t, tau = _embedding(
        space.degree, candidate._replace(Z=Z), candidate.embedded & ~is_entry
    )
    frames = space.frame(Z.X, Z.S, tau)
    residuals = feasibility(data, Z)
    off_center = space.off_center(frames, tau)
    expansion, distances, has_settled = smooth_evidence.assess(
        task._replace(data=data), Z, value, report, residuals, off_center / tau
    )
    h = t * jnp.stack([jnp.sqrt(report.decrement), norm(residuals[1]), off_center, tau]) + 0 * (
        value + residuals[0].sum()
    )
    detail = FactoredDetail(frames, candidate.t, candidate.t, kappa, t, candidate.lifted, expansion)
    return Point(Z, *residuals, distances, h, has_settled, detail)


def _least_mu(task: Task, point: Point, embedded: Array, finish_below: Array) -> Array:
    """The error at which the next finish begins may be below the tolerance."""
    (data, goal) = task[:2]
    (X, y, S) = point.Z
    from_residuals = jnp.where(embedded, 0, jnp.abs(dot(y, point.primal) - dot(X, point.dual)))
    allowed = jnp.minimum(allowed_gap(data, goal, point.Z), goal.tol)
    allowed = jnp.where(finish_below > 0, jnp.minimum(allowed, finish_below), allowed)
    least = jnp.maximum(_RESIDUAL_GAP_SHARE * from_residuals, _ALLOWED_GAP_SHARE * allowed)
    return jnp.where(
        goal.tau > 0, goal.tau**2, jnp.minimum(least, dot(X, S)) / max(data.space.degree, 1)
    )
