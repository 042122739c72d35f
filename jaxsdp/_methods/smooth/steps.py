"""Interior steps on H_τ with the first row A(X) + ∇g(y). The Hessian of g adds to the Schur matrix.

A lifted point is on the edge of its cones, where a logarithm has no value. So the finish stays inside: μ falls to near
round-off, and is then held until the point is central.

    ENTRY → INTERIOR → answer
      ↑        ↓ if it stalls
      └── RESTORATION → certificate

Restoration drops g, and looks for a feasible point or a certificate in the self-dual embedding.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.functions import Closure, Function
from jaxsdp._backend.linalg import dot, epsilon, norm
from jaxsdp._backend.tracing import blank, iterate, select, when
from jaxsdp._cones import Frames
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.loop import ETA_1, TOLERANCE_MARGIN
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict, unmeasured
from jaxsdp._data.accuracy import Distances, certificate_errors
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import newton, predictor_corrector
from jaxsdp._methods.smooth.accuracy import Expansion, assess
from jaxsdp._methods.smooth.objective import Scaled, bends_down
from jaxsdp._methods.smooth.start import interior_point
from jaxsdp._schur.normal import NormalEquations
from jaxsdp._schur.protocol import Factoring, Shift

_DECREMENT_SHARE = 0.1  # the least gap, beside the decrement: a smaller one would run ahead of Newton's method
_MOST_RISE = 10.0  # of μ in one step, to catch up with that share
_NEAR = 0.1  # the distance from the central path, in τ, that one more step makes negligible; it is above round-off
_LONGEST_STEP = 1e3  # in sizes of y, along a direction with no curvature
_SHORTENING = 0.7  # of a step whose gradient misses its model. It is squared every few times.
_CG_FORCING = 1e-3  # the share of the gradient's residual that CG may leave
_CG_LIMIT = 15
_MANY_VARIABLES = 50  # from here on a Hessian costs more than the iterations of CG that an old one adds
_OLDEST = 4  # the steps that a Hessian serves
_FEW_PRODUCTS = 4  # more iterations of CG than this call for a new Hessian
_SAME_CURVATURE = 0.97  # and so does a lower ratio, since the gradient has then missed its model
_CURVATURE_NOISE_POWER = 0.35  # of ε: the least relative error of a Hessian, whose code may use series
_PATIENCE = 6  # idle steps that make a stall
_CLOSE_PATIENCE = 3  # the same once the tolerance is met
_DESCENT = 0.1  # of the decrement: a step that lowers g by this much is no idle one
_RESTORATION_START = 2.0  # X = S = 2·I is just past the scaled data
_FEASIBLE_POWER = 0.6  # of ε: the residual at which restoration has found a point to start from
_WARM_SHARE_POWER = 0.5  # of ε: the least share of the cold start in a warm one


class Workspace(NamedTuple):
    factoring: Factoring
    closure: Closure
    start: Array  # y
    warm: Variables
    is_warm: Array


class Candidate(NamedTuple):
    Z: Variables
    value: Array  # of g, and below its gradient; both are zero in restoration
    gradient: Array
    kappa: Array
    t: Array
    embedded: Array
    last_distance: Array  # from the last central point, before the step
    hessian: Array  # perhaps from an earlier point, since it only preconditions
    age: Array  # the steps since then, which count as many if CG was slow


class Detail(NamedTuple):
    at: Candidate  # without its Z
    frames: Frames
    normal: NormalEquations
    proximal: Array
    decrement: Array  # the gradient's residual, squared in the norm of the Newton matrix's inverse
    last_mu: Array
    is_concave: Array


class Schedule(NamedTuple):
    is_entering: Array
    embedded: Array
    anchor: Array  # the y to enter at
    is_warm: Array
    may_restore: Array
    idle: Array
    least_value: Array
    is_concave: Array


@dataclass(frozen=True)
class Steps:
    function: Function
    filter_growth: float = MOST_GROWTH

    def tolerance(self, task: Task) -> Array:
        return task.goal.tol

    def objective(self, task: Task[Workspace]) -> Scaled:
        return Scaled(self.function, task.workspace.closure, task.goal.scaling)

    def start(self, task: Task[Workspace]) -> tuple[Point, Control]:
        work, no, one = task.workspace, jnp.array(False), jnp.ones_like(task.goal.tol)
        at = Candidate(
            work.warm,
            one,
            work.start,
            kappa=one,
            t=one,
            embedded=no,
            last_distance=one,
            hessian=jnp.zeros((len(work.start),) * 2, one.dtype),
            age=jnp.int32(_OLDEST),
        )
        frames = blank(task.data.space.frame, work.warm.X, work.warm.S, one)
        normal = blank(lambda frames: self._factor(task, frames, one, None), frames)
        detail = Detail(at._replace(Z=None), frames, normal, proximal=one, decrement=one, last_mu=one, is_concave=no)  # type: ignore[arg-type]
        schedule = Schedule(~no, no, work.start, work.is_warm, ~no, jnp.int32(0), one * jnp.inf, is_concave=no)
        return unmeasured(work.warm, work.start, work.warm.S, detail), Control.first(one, schedule)

    def _factor(self, task: Task[Workspace], frames: Frames, proximal: Array, hessian: Array | None) -> NormalEquations:
        own = task._replace(workspace=task.workspace.factoring)  # type: ignore[arg-type]
        return newton.factor(own, frames, Shift(0 * proximal, proximal, hessian), None).normal

    def system(
        self, task: Task[Workspace], frames: Frames, normal: NormalEquations, proximal: Array, y: Array, embedded: Array
    ) -> newton.System:
        def curvature(dy: Array) -> Array:
            return jnp.where(embedded, 0, self.objective(task).product(y, dy)) + proximal * dy

        return newton.System(task.data, frames, task.data.space.metrics(frames, None), normal, curvature)

    def propose(self, task: Task[Workspace], point: Point, control: Control) -> Proposal:
        schedule, at = control.detail, point.detail.at._replace(Z=point.Z)
        at = when(schedule.is_entering, lambda: self._entry(task, schedule, at), at)
        enter = Proposal.entry(at, point.h)._replace(ratio=control.radius)
        return when(~schedule.is_entering & ~control.gave_up, lambda: self._step(task, point, control.radius), enter)

    def _entry(self, task: Task[Workspace], schedule: Schedule, old: Candidate) -> Candidate:
        """A warm start is mixed with the cold one in proportion to its residuals. Blocks that hold at both still do."""
        (data, goal), warm, embedded = task[:2], task.workspace.warm, schedule.embedded
        value, gradient = self.objective(task).value_and_gradient(jnp.where(schedule.is_warm, warm.y, schedule.anchor))
        Z, one = interior_point(data, schedule.anchor, goal.tau), jnp.ones_like(goal.tol)

        def mixed() -> tuple[Variables, Array, Array]:
            misses = jnp.concatenate(feasibility(replace(data, b=-gradient), warm))
            share = jnp.clip(jnp.nan_to_num(norm(misses), nan=1.0), epsilon(one) ** _WARM_SHARE_POWER, 1)
            between = jax.tree.map(lambda old, cold: old + share * (cold - old), warm, Z)
            return between, *self.objective(task).value_and_gradient(between.y)

        Z, value, gradient = when(schedule.is_warm, mixed, (Z, value, gradient))
        far = _RESTORATION_START * data.space.identity(one.dtype)
        Z, value, gradient = select(embedded, (Variables(far, 0 * Z.y, far), 0 * one, 0 * Z.y), (Z, value, gradient))
        return old._replace(
            Z=Z,
            value=value,
            gradient=gradient,
            kappa=one,
            t=one,
            embedded=embedded,
            last_distance=one,
            age=jnp.int32(_OLDEST),
        )

    def _step(self, task: Task[Workspace], point: Point, radius: Array) -> Proposal:
        (data, goal), (X, y, S), detail = task[:2], point.Z, point.detail
        _, value, gradient, kappa, t, embedded, distance, hessian, age = detail.at
        system = self.system(task, detail.frames, detail.normal, detail.proximal, y, embedded)
        pulled, gap = predictor_corrector.pull(system, point, goal), dot(X, S)
        least_mu = jnp.maximum(
            jnp.minimum(_DECREMENT_SHARE * detail.decrement, _MOST_RISE * gap) / data.space.degree, detail.last_mu
        )
        aim = predictor_corrector.mehrotra_aim(
            system, point, pulled, kappa, embedded, radius, jnp.where(embedded, 0, least_mu)
        )
        aim = aim._replace(removed=jnp.where(embedded, aim.removed, 1))
        start = predictor_corrector.particular_direction(system, aim, pulled)
        free, floor = (
            -aim.removed[1] * pulled.residual[system.normal.border],
            _CG_FORCING * (norm(point.primal) + detail.last_mu),
        )
        (dX, dy, U), products, _ = newton.refine(system, start, -aim.removed[0] * point.primal, free, floor, _CG_LIMIT)
        dual = -aim.removed[1] * pulled.residual
        dS = data.space.without_free(dual - data.A.adjoint(dy))
        longest = radius * predictor_corrector.step_lengths(system, aim, U, dual, kappa, embedded).min()

        # By A dX + H dy = −primal, the model's change of the gradient needs no further product.
        slope = -aim.removed[0] * point.primal - data.A.apply(dX)

        def shorten(state: tuple) -> tuple:
            count, length, *_ = state
            length *= jnp.where(count > 0, _SHORTENING ** (1 + count // 3).astype(length.dtype), 1)
            value, moved = self.objective(task).value_and_gradient(y + length * dy)
            miss = moved - gradient - length * slope
            # Once the gap is small, this much makes g fall.
            allowed = gap + (detail.decrement + length**2 * jnp.abs(dot(dy, slope))) / 4
            ratio = 1 - (1 - ETA_1) * jnp.sqrt(_decrement(system.normal, miss) / allowed)
            return count + 1, length, jnp.where(jnp.isfinite(value + ratio), ratio, -jnp.inf), value, moved

        def goes_on(state: tuple) -> Array:
            return (state[2] < ETA_1) & (state[1] > epsilon(y) ** 2)

        first = jnp.int32(0), longest, jnp.where(embedded, 1, 0 * longest), value, gradient
        _, length, ratio, value, gradient = iterate(goes_on, shorten, first, like=dy)
        growth = 1 + length * aim.delta
        trial = Variables(X + length / growth * dX, y + length / growth * dy, S + length / growth * dS)
        age = jnp.where((products > _FEW_PRODUCTS) | (ratio < _SAME_CURVATURE), _OLDEST, age + 1)
        candidate = Candidate(
            trial,
            value,
            gradient,
            (kappa + length * aim.d_kappa) / growth,
            t * growth,
            embedded,
            distance,
            hessian,
            age,
        )
        yes = jnp.array(True)
        return Proposal(candidate, point.h, point.h, products, tested=yes, counted=yes, ratio=ratio)

    def measure(self, task: Task[Workspace], candidate: Candidate) -> Point:
        (data, goal), (X, y, S), embedded = task[:2], candidate.Z, candidate.embedded
        space, gap, eps = data.space, dot(X, S), epsilon(y)
        kappa, t = jnp.where(embedded, candidate.kappa, gap / space.degree), jnp.where(embedded, candidate.t, 1)
        tau = jnp.sqrt((gap + kappa) / (space.degree + 1))
        frames, data = space.frame(X, S, tau), replace(data, b=-candidate.gradient)
        primal, dual = feasibility(data, candidate.Z)
        is_new = candidate.age >= (_OLDEST if len(y) >= _MANY_VARIABLES else 0)
        hessian = when(is_new, lambda: jnp.where(embedded, 0, self.objective(task).hessian(y)), candidate.hessian)
        proximal = jnp.where(
            embedded, eps**0.5 * tau**2 / (1 + dot(S, S)), norm(primal) / (_LONGEST_STEP * (1 + norm(y)))
        )
        normal = self._factor(task, frames, proximal, hessian)
        decrement, condition = _decrement(normal, primal), norm(X) * norm(S) / tau**2
        error, last_mu = assess(
            data, goal, candidate.Z, Expansion(candidate.value, hessian, decrement, condition), primal, dual
        )
        off_center = space.off_center(frames, tau)
        distance = off_center / tau + jnp.sqrt(decrement / last_mu) + jnp.abs(tau**2 / last_mu - 1)
        # A Newton step squares the distance, as far as round-off lets it.
        near = jnp.where(goal.tau > 0, goal.tol**0.5, _NEAR)
        has_settled = ((distance <= near**2) | (jnp.maximum(distance, candidate.last_distance) <= near)) & ~embedded
        error = jnp.maximum(error, jnp.where((goal.tau > 0) & ~has_settled, distance, 0))
        never = jnp.full_like(tau, jnp.inf)
        proof = certificate_errors(data, goal, candidate.Z, primal + data.b, dual + data.C)[1]
        distances = Distances(jnp.where(embedded, never, error), jnp.maximum(norm(dual), tau**2), never, proof)

        # Outside the feasible set g need not be convex. The Hessian's noise grows with the condition's square.
        noise = eps**_CURVATURE_NOISE_POWER + eps * condition**2
        is_concave = when(
            is_new & (norm(dual) <= goal.tol**0.5),
            lambda: bends_down(hessian, data.A.columns(space.free), noise, eps**0.5 * norm(data.b) / (1 + norm(y))),
            jnp.array(False),
        )
        h = t * jnp.stack([jnp.sqrt(decrement), norm(dual), off_center, tau])
        at = candidate._replace(
            Z=None,  # type: ignore[arg-type]
            kappa=kappa,
            t=t,
            last_distance=distance,
            hessian=hessian,
            age=jnp.where(is_new, 0, candidate.age),
        )
        detail = Detail(at, frames, normal, proximal, decrement, last_mu, is_concave)
        return Point(candidate.Z, primal, dual, distances, h, has_settled, detail)

    def respond(self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback) -> Control:
        old, detail, tol = control.detail, point.detail, task.goal.tol
        rejected, value = feedback.verdict == Verdict.REJECTED.value, detail.at.value
        descends = (value < old.least_value - _DESCENT * detail.decrement) & (detail.decrement > detail.last_mu)
        idle = jnp.where((feedback.idle == 0) | descends, 0, old.idle + 1)
        is_close = feedback.best_error <= tol
        stalled = (idle >= jnp.where(is_close, _CLOSE_PATIENCE, _PATIENCE)) | (rejected & old.is_entering)
        is_feasible = old.embedded & ~rejected & (norm(point.dual) <= epsilon(tol) ** _FEASIBLE_POWER)
        goes_cold = stalled & old.is_warm & ~is_close
        restores = stalled & ~old.is_warm & old.may_restore & ~(feedback.best_error <= tol**0.5)
        enters, is_concave = is_feasible | goes_cold | restores, old.is_concave | detail.is_concave
        schedule = Schedule(
            is_entering=enters,
            embedded=(old.embedded | restores) & ~is_feasible,
            anchor=jnp.where(is_feasible, point.Z.y, old.anchor),
            is_warm=old.is_warm & ~enters,
            may_restore=old.may_restore & ~restores,
            idle=jnp.where(enters, 0, idle),
            least_value=jnp.where(enters, jnp.inf, jnp.where(rejected, old.least_value, value)),
            is_concave=is_concave,
        )
        is_finished = point.has_settled & (point.distances.error <= TOLERANCE_MARGIN * tol)
        radius = jnp.where(rejected & ~enters, control.radius / 2, 1)
        return Control(
            radius,
            restarted=enters,
            insists=is_close & ~is_finished,
            gave_up=(stalled & ~enters) | is_concave,
            detail=schedule,
        )


def _decrement(normal: NormalEquations, residual: Array) -> Array:
    """rᵀK⁻¹r, along the equations."""
    free = jnp.zeros((1, normal.border.stop - normal.border.start), residual.dtype)
    return jnp.abs(dot(residual, normal.solve(residual[None], free)[0][0]))
