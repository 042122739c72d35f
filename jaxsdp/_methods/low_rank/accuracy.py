"""The error of a point X = RRᵀ.

S is C − A*(y) by definition, so the question is whether S is semidefinite. If S + diag(ε) is, no
feasible X costs less than bᵀy − Σ ε_i X_ii. So that sum counts as part of the gap. The ε_i are
called the shifts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm, short_sum
from jaxsdp._data.judge import Equations, Evidence, gap_size, row_sizes, status_error, usual_size
from jaxsdp._methods.low_rank import tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics


class Goal(NamedTuple):
    """The tolerance, and the sizes that errors are measured against."""

    tol: Array
    offset: Array | None  # the constant in a model's objective
    b_size: Array  # 1 + max |b|
    C_size: Array  # 1 + max |C|
    row_units: Array  # the `units` of the judge's `Equations`, for each side
    cost_unit: Array
    gap_unit: Array  # as in the judge's `Evidence`

    @staticmethod
    def of(data: Quadratics, tol: Array, offset: Array | None) -> "Goal":
        order = data.pattern.graph.order
        largest_diagonal = jnp.abs(data.C[:order]).max()
        largest_other = jnp.abs(data.C[order:]).max(initial=0) / 2  # an edge holds two entries
        row_units, usual_X = row_sizes(jnp.sqrt(data.row_squares()), data.b)
        usual_C = jnp.asarray(usual_size(data.C))
        return Goal(
            tol=tol,
            offset=offset,
            b_size=1 + jnp.abs(data.b).max(),
            C_size=1 + jnp.maximum(largest_diagonal, largest_other),
            row_units=jnp.asarray(row_units),
            cost_unit=usual_C,
            gap_unit=jnp.asarray(usual_X) * usual_C,
        )


def gather_evidence(data: Quadratics, goal: Goal, R: Array, y: Array, SR: Array) -> Evidence:
    """Collect what the judge needs to know of the point, apart from the spectrum of S."""
    order = data.pattern.graph.order
    x = data.pattern.graph.sample(R)
    absolute = data._replace(A=jnp.abs(data.A))

    residual = data.apply(x) - data.b
    row_terms = jnp.abs(data.b) + absolute.apply(jnp.abs(x))
    primal = Equations(residual, row_terms, goal.row_units, jnp.abs(y), goal.b_size)

    # Only the free variables have a dual residual.
    is_free = data.pattern.is_free
    dual_residual = jnp.where(is_free, data.C[:order] - data.adjoint(y)[:order], 0)
    column_terms = jnp.abs(data.C[:order]) + absolute.adjoint(jnp.abs(y))[:order]
    free_sizes = jnp.where(is_free, x[:order], 0)
    dual = Equations(dual_residual, column_terms, goal.cost_unit, free_sizes, goal.C_size)

    complementarity = dot(R, SR)
    dual_objective = dot(data.b, y)
    gap = complementarity + dot(y, residual)
    # This is at least |C|•|X|, since |X_ij| ≤ (X_ii + X_jj)/2.
    cost_terms = dot(data.pattern.cost_graph.row_sums(jnp.abs(data.C)), x[:order])
    return Evidence(
        primal,
        dual,
        objectives=jnp.stack([dual_objective + gap, dual_objective]),
        gaps=jnp.abs(jnp.stack([gap, complementarity])),
        gap_terms=cost_terms + dot(row_terms, jnp.abs(y)),
        gap_unit=jnp.where(cost_terms > 0, jnp.minimum(goal.gap_unit, cost_terms), goal.gap_unit),
        offset=goal.offset,
    )


def stationary_error(goal: Goal, evidence: Evidence, R: Array, SR: Array) -> Array:
    """Return the error of the point if its S were semidefinite. R has no free rows here.

    The gradient counts beside the judge's error. The gap is only of second order in the gradient,
    while the distance from the solution is of first order.
    """
    cost_size = jnp.minimum(goal.C_size, 2 * goal.cost_unit)
    relative_gradient = divide(norm(SR), norm(R)) / cost_size
    change_by_turning = jnp.sqrt(short_sum(SR * SR, 1) * short_sum(R**2, 1)).sum()
    allowed_change = tuning.GRADIENT_SLACK * allowed_gap(goal, evidence)
    gradient_error = jnp.maximum(goal.tol * change_by_turning / allowed_change, relative_gradient)
    return jnp.maximum(status_error(evidence, goal.tol), gradient_error)


def allowed_gap(goal: Goal, evidence: Evidence) -> Array:
    return goal.tol * gap_size(evidence.objectives, goal.offset, evidence.gap_unit)


def pinned_lowering(data: Quadratics, goal: Goal, evidence: Evidence) -> Array:
    """Return what to take from y so that S gains the shifts of a proof, on pinned constraints.

    Each constraint that fixes a length gets an equal part of the gap.
    """
    count = (data.b != 0).sum(dtype=data.b.dtype)
    by_gap = divide(tuning.SHIFT_SHARE * allowed_gap(goal, evidence) / count, jnp.abs(data.b))
    by_cost = divide(tuning.SHIFT_SHARE * goal.tol * goal.C_size, jnp.sqrt(data.row_squares()))
    return jnp.sign(data.b) * jnp.minimum(by_gap, by_cost)


def allowed_shifts(
    data: Quadratics, goal: Goal, evidence: Evidence, R: Array, is_pinned: bool
) -> Array:
    """Return the shifts that the tolerance allows a proof.

    A row that pinned constraints leave free has no bound on its length, and so gets no shift.
    Other constraints give no bound on any row. There the point's own diagonal stands in for a
    bound, as in every measure of a gap.
    """
    order = data.pattern.graph.order
    if is_pinned:
        return data.adjoint(pinned_lowering(data, goal, evidence))[:order]
    squares = (R * R).sum(1)
    sizes = order * (squares + squares.mean()) / 2
    by_gap = tuning.SHIFT_SHARE * allowed_gap(goal, evidence) / sizes
    return jnp.fmin(by_gap, tuning.SHIFT_SHARE * goal.tol * goal.C_size)
