"""Trust-region steps in R, after Burer and Monteiro (Math. Programming 95, 2003).

The merit is the augmented Lagrangian

    C•RRᵀ − yᵀr + ½ σ Σ w_i r_i²,    where r = A(RRᵀ) − b and w_i = 1/‖A_i‖².

Its gradient is 2SR, where S = C − A*(y − σwr). y moves whenever the merit is nearly least. Pinned
constraints need no σ: R stays on them, and y comes from least squares (Boumal, Voroninski and
Bandeira, NeurIPS 2016).

A point with r = 0 and SR = 0 is optimal if S is semidefinite. Otherwise it is a saddle point. R
leaves it by a spare column, and if there is none, another attempt goes on with more columns.

Each turn of the outer loop calls `propose`, `measure` and `respond`.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import divide, dot, eigh, epsilon, in_precision, matmul, noise, norm
from jaxsdp._backend.tracing import PyTree, iterate, select, when
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.loop import TOLERANCE_MARGIN
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict, unmeasured
from jaxsdp._data.accuracy import Distances
from jaxsdp._methods.low_rank import accuracy, curvature, pinned, tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics
from jaxsdp._methods.low_rank.spectrum import Bound, bound_spectrum, gershgorin_shift
from jaxsdp._methods.low_rank.state import (
    Candidate,
    Detail,
    Effort,
    Escape,
    Iterate,
    ModelStep,
    Progress,
    Task,
)

_FULL_EFFORT = Effort(tuning.FORCING, tuning.CG_LIMIT)


class _Correction(NamedTuple):
    turns: Array
    found: ModelStep


class _Trial(NamedTuple):
    """The end of a share of a step."""

    tries: Array  # how many shares were tried
    share: Array
    R: Array
    ratio: Array  # of the actual to the predicted decrease of the merit


class _Spectrum(NamedTuple):
    """What the spectrum of S says about a point. `Iterate` and `Detail` explain the fields."""

    violation: Array
    escape: Escape
    is_full: Array


@dataclass(frozen=True)
class Steps:
    """The part of the method that runs in the outer loop, with a diagonal preconditioner."""

    corrects: ClassVar[bool] = True  # whether a second run of CG in a step costs little
    pinned: int  # from `pinned_order`, and so 0 for an augmented Lagrangian
    width: int  # the columns of R
    may_widen: bool  # whether an attempt with more columns follows
    mesh: tuple[tuple[str, int], ...] = ()  # the axes that R's rows are spread over
    is_heavy: bool = False  # as in `Cost`
    filter_growth: float = MOST_GROWTH

    def tolerance(self, task: Task) -> Array:
        return task.goal.tol

    def start(
        self, task: Task, R: Array, y: Array, is_warm: Array, spent: Array
    ) -> tuple[Point, Control]:
        """Return the loop's first point and control. Unless the start is warm, R is random."""
        data = task.data
        one = jnp.ones_like(task.goal.tol)
        no = jnp.array(False)
        penalties = curvature.unit_penalties(data)

        # A random R is scaled so that A(RRᵀ) is as long as b.
        R = self.spread(R)
        size = divide(dot(penalties, data.b**2), dot(penalties, data.rows(R) ** 2), 1.0) ** 0.25
        R = when(~is_warm, lambda: self.cold_start(task, R * jnp.where(size == 0, 1, size)), R)

        # The first penalty has as much curvature as the cost.
        cost = data.pattern.cost_graph.row_sums(jnp.abs(data.C)).mean()
        penalty = curvature.penalty_diagonal(data, R, penalties).mean()
        parameters = Candidate(
            R=one,
            y=jnp.where(is_warm, y, 0),
            sigma=divide(jnp.where(cost > 0, cost, 1), penalty, 1.0),
            last_residual=one * jnp.inf,
            radius=tuning.FIRST_RADIUS * one,
            shift=0 * one,
        )
        detail = Detail(parameters, _no_escape(R), is_full=no, stationary_error=one)
        point = unmeasured(Iterate(R, parameters.y, violation=one * jnp.inf), y, one, detail)
        return point, Control.first(parameters.radius, Progress(work=spent, is_entering=~no))

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        """Propose a step, unless the loop must first measure the start or leave a saddle point."""
        is_entering = control.detail.is_entering
        escape = point.detail.escape
        jumps = is_entering | (escape.direction != 0).any()
        target = point.detail.parameters._replace(
            R=point.Z.R + escape.direction[:, None] * escape.column, radius=control.radius
        )
        untested = Proposal(
            target,
            before=point.h,
            predicted=point.h,
            products=jnp.int32(0),
            tested=jnp.array(False),
            counted=~is_entering,
            ratio=0 * control.radius,
        )

        def jump() -> Proposal:
            return untested._replace(candidate=target._replace(R=self.retract(task, target.R)))

        untested = when(jumps, jump, untested)
        takes_step = ~jumps & ~control.gave_up
        return when(takes_step, lambda: self._step(task, point, control.radius), untested)

    def _step(self, task: Task, point: Point, radius: Array) -> Proposal:
        """Take one trust-region step from the point."""
        R = point.Z.R
        y = point.Z.y
        parameters = point.detail.parameters
        penalties = curvature.unit_penalties(task.data)

        # 1. Update the augmented Lagrangian. R turns to its principal axes, so that the
        # preconditioner gives its weak columns weights of their own.
        if not self.pinned:
            parameters = _update_multipliers(task.data, point, penalties)
            y = parameters.y - parameters.sigma * penalties * point.primal
            _, axes = eigh(matmul(R.T, R))
            R = matmul(R, axes.T)

        # 2. Minimise the quadratic model within the radius.
        if self.pinned and self.corrects:
            found = self._corrected_step(task, parameters, R, y, radius)
        else:
            found = self.model_step(task, parameters, R, y, radius, _FULL_EFFORT)

        # 3. Go to the end of the step, or less far if the merit clearly rises there.
        trial = self._backtrack(task, R, y, parameters.sigma, penalties, found)

        # 4. Choose the next radius. The outer loop accepts or rejects the point.
        radius = self._next_radius(radius, trial, trial.share * found.length)
        yes = jnp.array(True)
        return Proposal(
            parameters._replace(R=trial.R, radius=radius, shift=found.shift),
            before=point.h,
            predicted=point.h,
            products=found.products + 2 + trial.tries,  # two gradients, and each trial
            tested=yes,
            counted=yes,
            ratio=trial.ratio,
        )

    def model_step(
        self, task: Task, parameters: Candidate, R: Array, y: Array, radius: Array, effort: Effort
    ) -> ModelStep:
        """Minimise the quadratic model by Steihaug's CG, in the variables √weights·R."""
        data = task.data
        weights = self.weights(data, R, y, parameters.sigma)
        scale = lax.rsqrt(weights)
        SR = data.slack(y)(R)
        gradient = 2 * scale * SR
        gradient_norm = norm(gradient)
        R_norm = norm(R / scale)

        if self.pinned:
            row_factors = divide(1.0, curvature.gram_diagonal(data, R, weights))
            damping = tuning.PINNED_DAMPING * gradient_norm / R_norm
            data = data.plus_diagonal(pinned.row_damping(data, y, SR))
        else:
            row_factors = parameters.sigma * curvature.unit_penalties(data)
            damping = tuning.PENALTY_DAMPING * gradient_norm / R_norm
        hessian = curvature.Hessian(data, R, y, scale, row_factors, damping)

        # The step may be rough, since the next gradient is exact. So CG runs in float32, which
        # halves the memory traffic, on a gradient of length 1.
        model = hessian, gradient * divide(1.0, gradient_norm), radius * R_norm / gradient_norm
        hessian, unit, bound = in_precision(model, jnp.float32)
        product = hessian.products(is_pinned=self.pinned > 0)
        found = steihaug(product, self.spread(unit), bound, effort.forcing, effort.limit)
        return ModelStep(
            step=gradient_norm * scale * found.x.astype(R.dtype),
            predicted=gradient_norm**2 * dot(found.x, found.residual - unit).astype(R.dtype) / 2,
            length=gradient_norm * norm(found.x).astype(R.dtype) / R_norm,
            products=found.iterations,
            shift=parameters.shift,
        )

    def _corrected_step(
        self, task: Task, parameters: Candidate, R: Array, y: Array, radius: Array
    ) -> ModelStep:
        """Return a model step, and if that is long, add a short second one from its end.

        A long step follows a curved valley, and leaves it at second order. The correction brings
        it back before it is judged. Both are turns of one loop, so that CG is compiled once.
        """
        data = task.data

        def turn(state: _Correction) -> _Correction:
            is_correction = state.turns > 0

            def end_of_step() -> tuple[Array, Array]:
                end = self.retract(task, R + state.found.step)
                return end, self._least_squares_multipliers(data, end, data.cost_times(end))

            base, base_y = when(is_correction, end_of_step, (R, y))
            effort = Effort(
                forcing=jnp.where(is_correction, tuning.CORRECTION_FORCING, tuning.FORCING),
                limit=jnp.where(is_correction, tuning.CORRECTION_LIMIT, tuning.CG_LIMIT),
            )
            found = self.model_step(task, parameters, base, base_y, radius, effort)
            found = found._replace(step=(base - R) + found.step)
            # The corrected step keeps the prediction and the length of the first.
            products = state.found.products + found.products + 2
            corrected = state.found._replace(step=found.step, products=products)
            return _Correction(state.turns + 1, select(is_correction, corrected, found))

        def needs_turn(state: _Correction) -> Array:
            is_long = state.found.products > tuning.LONG_STEP
            return state.turns < 1 + is_long

        zero = 0 * radius
        none = ModelStep(
            step=jnp.zeros_like(R), predicted=zero, length=zero, products=jnp.int32(0), shift=zero
        )
        return iterate(needs_turn, turn, _Correction(jnp.int32(0), none), like=data).found

    def _backtrack(
        self, task: Task, R: Array, y: Array, sigma: Array, penalties: Array, found: ModelStep
    ) -> _Trial:
        """Try the whole step, and then shorter ones for as long as the merit clearly rises."""
        data = task.data
        slack = data.plus_diagonal(self.anchors(task)).slack(y)
        gradient = 2 * slack(R)
        descent = -dot(gradient, found.step)

        def try_share(last: _Trial) -> _Trial:
            share = jnp.where(last.tries > 0, last.share / tuning.SHRINKAGE, last.share)
            end = self.retract(task, R + share * found.step)
            # This is the exact decrease of the merit, in terms that do not cancel.
            move = end - R
            gain = -dot(move, gradient + slack(move))
            if not self.pinned:
                rows_change = curvature.slope(data, R + move / 2, move)
                gain -= sigma * dot(penalties, rows_change**2) / 2
            # Along the step the model is a parabola, with the slope `descent` at its start.
            predicted = share * (1 - share) * descent + share**2 * found.predicted
            return _Trial(tries=last.tries + 1, share=share, R=end, ratio=divide(gain, predicted))

        def is_too_long(trial: _Trial) -> Array:
            return (trial.ratio < tuning.WORST_RATIO) & (trial.tries <= tuning.MOST_SHORTENINGS)

        one = jnp.ones_like(sigma)
        untried = _Trial(tries=jnp.int32(0), share=one, R=R, ratio=-jnp.inf * one)
        return iterate(is_too_long, try_share, untried, like=found.step)

    def _next_radius(self, radius: Array, trial: _Trial, length: Array) -> Array:
        is_good = trial.ratio > tuning.GOOD_RATIO
        radius = jnp.where(is_good, jnp.maximum(radius, tuning.RADIUS_GROWTH * length), radius)
        if self.pinned:
            radius = jnp.minimum(radius, tuning.MOST_PINNED_RADIUS)
        radius = jnp.where(trial.share < 1, length, radius)
        return jnp.where(trial.ratio >= tuning.POOR_RATIO, radius, length / tuning.SHRINKAGE)

    def measure(self, task: Task, candidate: Candidate) -> Point:
        """Find the candidate's y and its error, and near a stationary point examine S."""
        data = task.data
        goal = task.goal
        R = candidate.R
        CR = lax.optimization_barrier(data.cost_times(R))
        if self.pinned:
            y = self._least_squares_multipliers(data, R, CR)
        else:
            penalties = candidate.sigma * curvature.unit_penalties(data)
            y = candidate.y - penalties * (data.rows(R) - data.b)
        SR = CR - data.pull(y, R)

        evidence = accuracy.gather_evidence(data, goal, R, y, SR)
        bounded = self.without_free_rows(task, R)
        stationary_error = accuracy.stationary_error(goal, evidence, bounded, SR)

        shifts = accuracy.allowed_shifts(data, goal, evidence, R, is_pinned=self.pinned > 0)
        allowed = shifts.max()
        no = jnp.array(False)
        spectrum = when(
            stationary_error <= jnp.maximum(tuning.CHECK_BELOW, goal.tol),
            lambda: self._examine(task, bounded, y, SR, shifts, allowed, stationary_error),
            _Spectrum(gershgorin_shift(data, y, shifts), _no_escape(R), is_full=no),
        )
        spectral_error = tuning.SHIFT_SHARE * goal.tol * spectrum.violation / allowed
        error = jnp.maximum(stationary_error, spectral_error)

        zero = 0 * error
        never = jnp.full_like(error, jnp.inf)  # the loop finds no certificate
        residual = jnp.asarray(evidence.primal.residual)
        h = jnp.stack([norm(residual), norm(SR), zero, zero])
        return Point(
            Z=Iterate(R, y, spectrum.violation),
            primal=residual,
            dual=h[1],
            distances=Distances(error, stationary_error, never, never),
            h=h,
            has_settled=error <= goal.tol,
            detail=Detail(
                parameters=candidate._replace(R=zero),
                escape=spectrum.escape,
                is_full=spectrum.is_full,
                stationary_error=stationary_error,
            ),
        )

    def _examine(
        self, task: Task, R: Array, y: Array, SR: Array, shifts: Array, allowed: Array, error: Array
    ) -> _Spectrum:
        """Bound the lowest eigenvalue of S, and decide whether R is a saddle point.

        Args:
            R: the point, without its free rows.
            shifts: what the tolerance lets a proof add to each diagonal entry of S.
            allowed: the largest of the shifts.
            error: the error of the point without the spectrum.
        """
        squares, axes = eigh(matmul(R.T, R))
        weakest = jnp.sqrt(jnp.maximum(squares[0], 0))
        spare_length = tuning.SPARE_SHARE * jnp.sqrt(squares.mean())

        # Within the span of R, the gradient allows S an eigenvalue of −‖SR‖/weakest. Further steps
        # remove such an eigenvalue, so only a lower one shows a saddle point.
        explained = divide(norm(SR), jnp.maximum(weakest, spare_length))
        threshold = jnp.maximum(tuning.SADDLE_FACTOR * explained, allowed)
        may_end = error <= TOLERANCE_MARGIN * task.goal.tol
        bound = self.bound_slack(task, y, shifts, jnp.where(may_end, allowed, threshold))

        is_saddle = bound.below >= threshold
        has_spare = weakest <= spare_length
        length = norm(self.without_free_rows(task, bound.direction[:, None]))
        direction = jnp.where(is_saddle & has_spare, bound.direction * (spare_length / length), 0)
        return _Spectrum(bound.above, Escape(direction, axes[0]), is_full=is_saddle & ~has_spare)

    def _least_squares_multipliers(self, data: Quadratics, R: Array, CR: Array) -> Array:
        """Return the y that makes the gradient tangent to pinned constraints, in the weights."""
        weights = self.weights(data, R, 0 * data.b, 0 * data.b[0])
        scaled_gradient = lax.optimization_barrier(2 * CR / weights)
        gram = curvature.gram_diagonal(data, R, weights)
        return divide(curvature.slope(data, R, scaled_gradient), gram)

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        """Take over the proposal's radius, count the work, and decide whether to give up."""
        radius = proposal.candidate.radius
        product_cost = task.data.pattern.product_cost(self.width)
        work = control.detail.work + proposal.products.astype(radius.dtype) * product_cost

        # The last width goes on to a stationary point, which is the best answer that it can give.
        is_stationary = point.detail.stationary_error <= task.goal.tol
        is_too_narrow = point.detail.is_full & (self.may_widen | is_stationary)
        is_stuck = (feedback.idle >= tuning.PATIENCE) | ~(radius > epsilon(radius))
        jump_failed = ~proposal.tested & (feedback.verdict == Verdict.REJECTED.value)
        gave_up = is_too_narrow | is_stuck | jump_failed | (work > task.most_work)
        progress = Progress(work=work, is_entering=jnp.array(False))
        return Control.first(radius, progress)._replace(gave_up=gave_up)

    def needs_columns(self, point: Point, control: Control) -> Array:
        """Return whether a wider R would help, at the last point of a solve.

        It would at a saddle point, and where the constraints are out of reach, if every column is
        in use.
        """
        if self.pinned:
            return point.detail.is_full
        squares, _ = eigh(matmul(point.Z.R.T, point.Z.R))
        has_spare = squares[0] <= tuning.SPARE_SHARE**2 * squares.mean()
        is_stuck = control.gave_up & (point.detail.stationary_error > tuning.CHECK_BELOW)
        return point.detail.is_full | (is_stuck & ~has_spare)

    def spread(self, R: Array) -> Array:
        """Spread the rows of R over the devices of the mesh, if there is one."""
        if not self.mesh:
            return R
        axis_names = tuple(name for name, _ in self.mesh)
        return lax.with_sharding_constraint(R, jax.P(axis_names))

    # The variants in `with_factor` override `model_step` and the methods below.

    def prepare(self, data: Quadratics) -> PyTree:
        """Compute what all steps share."""
        return None

    def anchors(self, task: Task) -> Array | None:
        """Return an addition to C's diagonal that picks one of several solutions, if any."""
        return None

    def cold_start(self, task: Task, R: Array) -> Array:
        """Make a starting point from a random R."""
        return R

    def without_free_rows(self, task: Task, V: Array) -> Array:
        """Zero the rows whose values follow from those of the others."""
        return V

    def retract(self, task: Task, R: Array) -> Array:
        """Return R to the constraints, if those are pinned."""
        if self.pinned:
            R = pinned.retract(task.data, R, self.pinned)
        return self.spread(R)

    def weights(self, data: Quadratics, R: Array, y: Array, sigma: Array) -> Array:
        """Estimate the diagonal of the Hessian. Pinned constraints get one weight for each row."""
        if self.pinned:
            return pinned.row_weights(data, y)
        diagonal, _ = data.slack_sizes(y)
        penalty = curvature.penalty_diagonal(data, R, sigma * curvature.unit_penalties(data))
        return curvature.floored(2 * jnp.abs(diagonal[:, None]) + penalty)

    def bound_slack(self, task: Task, y: Array, shifts: Array, first_shift: Array) -> Bound:
        """Bound the spectrum of S, by raising the shifts until S + diag(shifts) is definite.

        The bound states the largest of the shifts, and the search begins with that at
        `first_shift`.
        """
        diagonal, others = task.data.slack_sizes(y)
        slack = task.data.slack(y)
        largest = shifts.max()
        # An empty row of S needs no proof.
        shifts = jnp.where(jnp.abs(diagonal) + others > 0, shifts, largest)
        return bound_spectrum(
            lambda v: slack(v[:, None])[:, 0] + (shifts - largest) * v,
            sizes=jnp.abs(diagonal) + others + (shifts - largest),
            noise=noise(0, shifts.shape, y.dtype),
            shift=first_shift,
            most=gershgorin_shift(task.data, y, shifts),
        )


def _no_escape(R: Array) -> Escape:
    return Escape(direction=0 * R[:, 0], column=0 * R[0])


def _update_multipliers(data: Quadratics, point: Point, penalties: Array) -> Candidate:
    """Move y if the merit is nearly least, and then raise σ if the residual falls too slowly."""
    old = point.detail.parameters
    residual = jnp.sqrt(dot(penalties, point.primal**2))
    added_gradient = norm(data.pull(point.Z.y - old.y, point.Z.R))
    moves = point.h[1] <= tuning.INNER_SHARE * added_gradient
    is_slow = moves & (residual > tuning.WANTED_RATE * old.last_residual)
    return old._replace(
        y=jnp.where(moves, point.Z.y, old.y),
        sigma=jnp.where(is_slow, tuning.PENALTY_GROWTH, 1) * old.sigma,
        last_residual=jnp.where(moves, residual, old.last_residual),
    )
