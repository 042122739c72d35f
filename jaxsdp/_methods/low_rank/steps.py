"""Trust-region CG steps in R, after Burer and Monteiro (Math. Programming 95, 2003).

The merit is C•RRᵀ − yᵀr + ½ Σ σ_i r_i² for r = A(RRᵀ) − b, and y moves whenever that is nearly least. Where the
constraints are pinned, R stays on them and needs no σ (Boumal, Voroninski and Bandeira, NeurIPS 2016).
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import chebyshev, steihaug
from jaxsdp._backend.linalg import (
    divide,
    dot,
    eigh,
    epsilon,
    in_precision,
    matmul,
    noise,
    norm,
    short_sum,
)
from jaxsdp._backend.tracing import PyTree, iterate, select, when
from jaxsdp._core.filter import MOST_GROWTH
from jaxsdp._core.loop import TOLERANCE_MARGIN
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict, unmeasured
from jaxsdp._data.accuracy import Distances
from jaxsdp._data.judge import status_error, usual_size
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.accuracy import (
    SHIFT_SHARE,
    Goal,
    allowed_gap,
    allowed_shifts,
    gather_evidence,
)
from jaxsdp._methods.low_rank.quadratics import Quadratics
from jaxsdp._methods.low_rank.spectrum import Bound, bound_spectrum


class Effort(NamedTuple):
    forcing: Array | float  # of the gradient, that CG may leave
    limit: Array | int  # of its products


CG_LIMIT = 1000
_FULL = Effort(0.1, CG_LIMIT)
# A long step follows a curved valley, and leaves it at second order. A short correction brings it back before it is
# judged, since the way back is steep and CG finds it at once.
_LONG_STEP = 30  # products
_CORRECTION = Effort(0.03, 20)
# Times the gradient's length over R's, since the Hessian is singular along rotations. The second is for pinned
# constraints, where it also keeps a few rows from turning further than the model holds.
_DAMPINGS = 0.1, 1.0
_FIRST_RADIUS = 0.3  # of R's length
_WORST_RATIO = -1.0  # below it a step is shortened before it is judged
_MOST_SHORTENINGS = 3
_FILTER_DEGREE = 40
_FILTER_CUTOFF = 4e-3
_WIDENED_SHARE = 0.3
_POOR_RATIO = 0.25  # of actual to predicted decrease, below which the radius shrinks
_GOOD_RATIO = 0.6  # the same, above which it grows
_PATIENCE = 30  # idle steps that make a stall; the gradient may rise for many while the merit falls
_LEAST_DIAGONAL = 0.1  # C's diagonal mostly goes into y, but a row may have nothing else

_INNER_SHARE = 0.5  # y moves once the gradient is below this share of what the move adds to it
_WANTED_RATE = 0.4  # of the residual from one move of y to the next; a slower one raises σ
_PENALTY_GROWTH = 2.0  # no more, since σ spoils the condition of the steps

_CHECK_BELOW = 1e-3  # the error from which the spectrum of S is bounded
_GRADIENT_SLACK = 10.0  # in gaps that the tolerance allows: the first-order change of the objective as rows of R turn
_WEAK = 0.02  # a column this small beside a typical one is spare
_SADDLE = 3.0  # an eigenvalue this many times below what the gradient explains needs a new column


class Task(NamedTuple):
    data: Quadratics
    goal: Goal
    most_work: Array  # nanoseconds after which it gives up, for all its attempts together
    is_valid: Array
    workspace: PyTree  # from `prepare`


class Iterate(NamedTuple):
    R: Array
    y: Array
    outside: Array  # S plus this times the identity is known to be semidefinite
    held: Array | None = None  # see `Steps.held`; only an ending has it


class Course(NamedTuple):
    work: Array
    is_entering: Array


class Candidate(NamedTuple):
    R: Array
    y: Array  # the merit's, and so without the penalty's part
    sigma: Array
    last_residual: Array  # at the last move of y
    radius: Array  # for the next step
    shift: Array  # that made the last preconditioner definite


class Move(NamedTuple):
    predicted: Array  # decrease of the merit
    length: Array
    products: Array
    shift: Array


class Detail(NamedTuple):
    at: Candidate
    escape: Array  # times `column`, a move that leaves a saddle point, or zero
    column: Array
    is_full: Array  # it is a saddle point, and no column is spare
    stationary_error: Array


@dataclass(frozen=True)
class Steps:
    corrects: ClassVar[bool] = True  # whether a second model step costs little
    pinned: int  # see `pinned_order`
    width: int
    may_widen: bool  # whether an attempt with more columns follows
    mesh: tuple[tuple[str, int], ...] = ()  # the axes that R's rows are spread over
    is_heavy: bool = False  # see `Cost`
    filter_growth: float = MOST_GROWTH

    def tolerance(self, task: Task) -> Array:
        return task.goal.tol

    def spread(self, R: Array) -> Array:
        return lax.with_sharding_constraint(R, jax.P(tuple(dict(self.mesh)))) if self.mesh else R

    def prepare(self, data: Quadratics) -> PyTree:
        """What all steps share."""

    def held(self, task: Task) -> Array | None:
        """An addition to C's diagonal that picks one of several solutions."""

    def first(self, task: Task, R: Array) -> Array:
        """A cold start, from a random one."""
        return R

    def widened(self, task: Task, R: Array, y: Array, old_width: int) -> Array:
        """Turn the random columns past `old_width` towards the lowest eigenvectors of S."""
        if not self.pinned:
            return R
        old = R[:, :old_width]
        new = R[:, old_width:]
        slack = task.data.slack(y)
        diagonal, others = task.data.slack_sizes(y)
        inverse_sizes = divide(1.0, jnp.abs(diagonal) + others)[:, None]

        def product(V: Array) -> Array:
            return inverse_sizes * slack(V)

        one = jnp.ones((), R.dtype)
        new -= product(
            chebyshev(product, new, _FILTER_CUTOFF * one, one, jnp.int32(_FILTER_DEGREE))
        )
        ratios = divide(jnp.abs(new).mean(1), jnp.abs(old).mean(1))
        usual = jnp.exp(jnp.log(jnp.where(ratios > 0, ratios, 1)).mean(where=ratios > 0))
        scale = jnp.fmin(_WIDENED_SHARE / usual, divide(1.0, ratios))
        return jnp.hstack([old, scale[:, None] * new])

    def bounded(self, task: Task, V: Array) -> Array:
        """Without any rows that follow from the others."""
        return V

    def penalties(self, data: Quadratics) -> Array:
        """For σ = 1, so that each row counts as if it had length 1."""
        return divide(1.0, data.row_squares())

    def weights(self, data: Quadratics, R: Array, y: Array, sigma: Array) -> Array:
        """About the diagonal of the Hessian. Where the constraints are pinned, it is one column."""
        if self.pinned:
            # As if each row were scaled to the length that the constraints give it.
            lengths = _nominal_lengths(data)
            scaled = data._replace(C=data.C * data.pattern.cost_graph.sample(lengths[:, None]))
            diagonal, others = scaled.slack_sizes(0 * y)
            sizes = 2 * others + _LEAST_DIAGONAL * jnp.abs(diagonal)
            return (curvature.floored(sizes) / lengths**2)[:, None]
        diagonal = data.slack_sizes(y)[0][:, None]
        return curvature.floored(
            2 * jnp.abs(diagonal)
            + curvature.penalty_diagonal(data, R, sigma * self.penalties(data))
        )

    def start(
        self, task: Task, R: Array, y: Array, is_warm: Array, spent: Array
    ) -> tuple[Point, Control]:
        data = task.data
        R = self.spread(R)
        no = jnp.array(False)
        one = jnp.ones_like(task.goal.tol)
        penalties = self.penalties(data)
        size = divide(dot(penalties, data.b**2), dot(penalties, data.rows(R) ** 2), 1.0) ** 0.25
        R = when(~is_warm, lambda: self.first(task, R * jnp.where(size == 0, 1, size)), R)
        cost = data.pattern.cost_graph.row_sums(jnp.abs(data.C)).mean()
        sigma = divide(
            jnp.where(cost > 0, cost, 1), curvature.penalty_diagonal(data, R, penalties).mean(), 1.0
        )
        at = Candidate(
            one,
            jnp.where(is_warm, y, 0),
            sigma,
            last_residual=one * jnp.inf,
            radius=_FIRST_RADIUS * one,
            shift=0 * one,
        )
        detail = Detail(at, escape=0 * R[:, 0], column=0 * R[0], is_full=no, stationary_error=one)
        point = unmeasured(Iterate(R, at.y, one * jnp.inf), y, one, detail)
        return point, Control.first(at.radius, Course(spent, is_entering=~no))

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        (_, is_entering) = control.detail
        detail = point.detail
        no = jnp.array(False)
        moves = is_entering | (detail.escape != 0).any()
        moved = detail.at._replace(
            R=point.Z.R + detail.escape[:, None] * detail.column, radius=control.radius
        )
        stay = Proposal(moved, point.h, point.h, jnp.int32(0), no, ~is_entering, 0 * control.radius)
        stay = when(
            moves,
            lambda: stay._replace(candidate=moved._replace(R=self.feasible(task, moved.R))),
            stay,
        )
        return when(
            ~moves & ~control.gave_up, lambda: self._step(task, point, control.radius), stay
        )

    def feasible(self, task: Task, R: Array) -> Array:
        return self.spread(curvature.retract(task.data, R, self.pinned) if self.pinned else R)

    def _step(self, task: Task, point: Point, radius: Array) -> Proposal:
        data = task.data
        (R, y, *_) = point.Z
        at = point.detail.at
        penalties = self.penalties(data)
        if not self.pinned:
            at = _moved_multipliers(data, point, penalties)
            R = matmul(
                R, eigh(matmul(R.T, R))[1].T
            )  # on its principal axes, weak columns get weights of their own
            y = at.y - at.sigma * penalties * point.primal
        find_step = self._corrected_step if self.pinned and self.corrects else self.model_step
        step, found = find_step(task, at, R, y, radius, _FULL)
        slack = data.holding(self.held(task)).slack(y)
        gradient = 2 * slack(R)
        slope = -dot(gradient, step)

        def shorten(state: tuple) -> tuple:
            count, share, _, _ = state
            share = jnp.where(count > 0, share / 3, share)
            new = self.feasible(task, R + share * step)
            # The change of the merit, in terms that do not cancel.
            move = new - R
            gain = -dot(move, gradient + slack(move))
            if not self.pinned:
                change = curvature.slope(data, R + move / 2, move)
                gain -= at.sigma * dot(penalties, change**2) / 2
            predicted = share * (1 - share) * slope + share**2 * found.predicted
            return count + 1, share, new, divide(gain, predicted)

        one = jnp.ones_like(radius)
        count, share, new, ratio = iterate(
            lambda s: (s[3] < _WORST_RATIO) & (s[0] <= _MOST_SHORTENINGS),
            shorten,
            (jnp.int32(0), one, R, -jnp.inf * one),
            like=step,
        )
        length = share * found.length
        grown = jnp.where(ratio > _GOOD_RATIO, jnp.maximum(radius, 2 * length), radius)
        grown = jnp.minimum(grown, 1) if self.pinned else grown
        grown = jnp.where(share < 1, length, grown)
        radius = jnp.where(ratio >= _POOR_RATIO, grown, length / 3)
        candidate = at._replace(R=new, radius=radius, shift=found.shift)
        yes = jnp.array(True)
        return Proposal(candidate, point.h, point.h, found.products + 2 + count, yes, yes, ratio)

    def _corrected_step(
        self, task: Task, at: Candidate, R: Array, y: Array, radius: Array, effort: Effort
    ) -> tuple[Array, Move]:
        """The step and its correction are turns of one loop, so that CG is compiled once."""
        data = task.data
        zero = 0 * radius

        def turn(state: tuple[Array, Array, Move]) -> tuple[Array, Array, Move]:
            count, step, first = state

            def arrive() -> tuple[Array, Array]:
                end = self.feasible(task, R + step)
                return end, self._least_squares_multipliers(data, end, data.cost_times(end))

            base, own = when(count > 0, arrive, (R, y))
            limits = Effort(
                *(jnp.where(count > 0, *pair) for pair in zip(_CORRECTION, effort, strict=True))
            )
            step, found = self.model_step(task, at, base, own, radius, limits)
            both = first._replace(products=first.products + found.products + 2)
            return count + 1, (base - R) + step, select(count > 0, both, found)

        start = jnp.int32(0), jnp.zeros_like(R), Move(zero, zero, jnp.int32(0), zero)
        return iterate(lambda s: s[0] < 1 + (s[2].products > _LONG_STEP), turn, start, like=data)[
            1:
        ]

    def model_step(
        self, task: Task, at: Candidate, R: Array, y: Array, radius: Array, effort: Effort
    ) -> tuple[Array, Move]:
        data = task.data
        scale = lax.rsqrt(weights := self.weights(data, R, y, at.sigma))
        SR = data.slack(y)(R)
        gradient = 2 * scale * SR
        reach = norm(R / scale)
        size = norm(gradient)
        inner = (
            divide(1.0, curvature.gram_diagonal(data, R, weights))
            if self.pinned
            else at.sigma * self.penalties(data)
        )
        if self.pinned:
            data = data.holding(_row_damping(data, y, SR))
        quadratic = curvature.Hessian(
            data, R, y, scale, inner, _DAMPINGS[self.pinned > 0] * size / reach
        )
        # The step is solved roughly, and float32 halves the memory traffic. The next gradient is exact.
        rough = quadratic, gradient * divide(1.0, size), radius * reach / size
        quadratic, unit, bound = in_precision(rough, jnp.float32)
        step, left, products, _ = steihaug(
            quadratic.products(self.pinned > 0), self.spread(unit), bound, *effort
        )
        predicted = size**2 * dot(step, left - unit).astype(R.dtype) / 2
        length = norm(step).astype(R.dtype)
        return size * scale * step.astype(R.dtype), Move(
            predicted, size * length / reach, products, at.shift
        )

    def prove(self, task: Task, y: Array, shifts: Array, shift: Array) -> Bound:
        """A bound on S + diag(shifts), in which the largest of those is raised to `shift` at least."""
        (diagonal, others) = task.data.slack_sizes(y)
        slack = task.data.slack(y)
        least = shifts.max()
        shifts = jnp.where(
            jnp.abs(diagonal) + others > 0, shifts, least
        )  # an empty row of S needs no proof
        return bound_spectrum(
            lambda v: slack(v[:, None])[:, 0] + (shifts - least) * v,
            jnp.abs(diagonal) + others + (shifts - least),
            noise(0, shifts.shape, y.dtype),
            shift,
            _gershgorin(task.data, y, shifts),
        )

    def measure(self, task: Task, candidate: Candidate) -> Point:
        data = task.data
        goal = task.goal
        R = candidate.R
        CR = lax.optimization_barrier(data.cost_times(R))
        if self.pinned:
            y = self._least_squares_multipliers(data, R, CR)
        else:
            y = candidate.y - candidate.sigma * self.penalties(data) * (data.rows(R) - data.b)
        SR = CR - data.pull(y, R)
        evidence = gather_evidence(data, goal, R, y, SR)
        cost_size = jnp.minimum(goal.C_size, 2 * goal.cost_unit)
        lengths = jnp.sqrt(
            short_sum(SR * SR, 1) * short_sum((own := self.bounded(task, R)) ** 2, 1)
        )
        # The gap is of second order in the gradient, and the distance from the solution of first order.
        first_order = goal.tol * lengths.sum() / (_GRADIENT_SLACK * allowed_gap(goal, evidence))
        stationarity = jnp.maximum(first_order, divide(norm(SR), norm(own)) / cost_size)
        error = jnp.maximum(status_error(evidence, goal.tol), stationarity)
        shifts = allowed_shifts(data, goal, evidence, R, self.pinned > 0)
        least = shifts.max()

        def check() -> tuple[Array, Array, Array, Array]:
            squares, basis = eigh(matmul(own.T, own))
            typical = jnp.sqrt(squares.mean())
            weakest = jnp.sqrt(jnp.maximum(squares[0], 0))
            explained = jnp.maximum(
                _SADDLE * divide(norm(SR), jnp.maximum(weakest, _WEAK * typical)), least
            )
            bound = self.prove(
                task, y, shifts, jnp.where(error <= TOLERANCE_MARGIN * goal.tol, least, explained)
            )
            is_saddle = bound.below >= explained
            is_spare = weakest <= _WEAK * typical
            length = norm(self.bounded(task, bound.direction[:, None]))
            escape = jnp.where(
                is_saddle & is_spare, bound.direction * (_WEAK * typical / length), 0
            )
            return bound.above, escape, basis[0], is_saddle & ~is_spare

        is_checked = error <= jnp.maximum(_CHECK_BELOW, goal.tol)
        unchecked = _gershgorin(data, y, shifts), 0 * R[:, 0], 0 * R[0], jnp.array(False)
        outside, escape, column, is_full = when(is_checked, check, unchecked)
        zero = 0 * error
        never = jnp.full_like(error, jnp.inf)
        h = jnp.stack([norm(evidence.primal.residual), norm(SR), zero, zero])  # type: ignore[arg-type]
        distances = Distances(
            jnp.maximum(error, SHIFT_SHARE * goal.tol * outside / least), error, never, never
        )
        detail = Detail(candidate._replace(R=zero), escape, column, is_full, error)
        return Point(
            Iterate(R, y, outside),
            evidence.primal.residual,  # type: ignore[arg-type]
            h[1],
            distances,
            h,
            distances.error <= goal.tol,
            detail,
        )

    def _least_squares_multipliers(self, data: Quadratics, R: Array, CR: Array) -> Array:
        """They make the gradient tangent in the metric of the steps."""
        weights = self.weights(data, R, 0 * data.b, 0 * data.b[0])
        pulled = 2 * CR / weights
        return divide(
            curvature.slope(data, R, lax.optimization_barrier(pulled)),
            curvature.gram_diagonal(data, R, weights),
        )

    def needs_columns(self, point: Point, control: Control) -> Array:
        """At a saddle point. Or where the constraints are out of reach with all columns in use."""
        if self.pinned:
            return point.detail.is_full
        squares = eigh(matmul(point.Z.R.T, point.Z.R))[0]
        is_stuck = control.gave_up & (point.detail.stationary_error > _CHECK_BELOW)
        return point.detail.is_full | (is_stuck & ~(squares[0] <= _WEAK**2 * squares.mean()))

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        detail = point.detail
        length = radius = proposal.candidate.radius
        is_narrow = detail.is_full & (self.may_widen | (detail.stationary_error <= task.goal.tol))
        is_stuck = (feedback.idle >= _PATIENCE) | ~(radius > epsilon(radius))
        is_lost = ~proposal.tested & (feedback.verdict == Verdict.REJECTED.value)
        work = control.detail.work + proposal.products.astype(
            length.dtype
        ) * task.data.pattern.product_cost(self.width)
        gave_up = is_narrow | is_stuck | is_lost | (work > task.most_work)
        return Control.first(radius, Course(work, is_entering=jnp.array(False)))._replace(
            gave_up=gave_up
        )


def _nominal_lengths(data: Quadratics) -> Array:
    squares = data._replace(A=jnp.ones_like(data.A)).adjoint(
        divide(jnp.abs(data.b), data.row_squares() ** 0.5)
    )[: data.pattern.graph.order]
    return jnp.sqrt(jnp.where(squares > 0, squares, usual_size(squares)))


def _row_damping(data: Quadratics, y: Array, SR: Array) -> Array:
    """What each diagonal entry of S would gain if its row alone turned to its best place."""
    order = data.pattern.graph.order
    diagonal = data.C[:order] - data.adjoint(y)[:order]
    return jnp.hypot(jnp.sqrt(short_sum(SR * SR, 1)) / _nominal_lengths(data), diagonal) - diagonal


def _gershgorin(data: Quadratics, y: Array, shifts: Array) -> Array:
    diagonal, others = data.slack_sizes(y)
    return jnp.maximum((others - diagonal - shifts).max(), 0) + shifts.max()


def _moved_multipliers(data: Quadratics, point: Point, penalties: Array) -> Candidate:
    at = point.detail.at
    (R, y, *_) = point.Z
    residual = jnp.sqrt(dot(penalties, point.primal**2))
    moves = point.h[1] <= _INNER_SHARE * norm(data.pull(y - at.y, R))
    is_slow = moves & (residual > _WANTED_RATE * at.last_residual)
    return at._replace(
        y=jnp.where(moves, y, at.y),
        sigma=jnp.where(is_slow, _PENALTY_GROWTH, 1) * at.sigma,
        last_residual=jnp.where(moves, residual, at.last_residual),
    )
