"""The evidence for a point X = RRᵀ. Its S is C − A*(y) by definition, so the question is whether that is semidefinite.

If S + diag(ε) is, no feasible X costs less than bᵀy − Σ ε_i X_ii. So that sum counts as part of the gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot
from jaxsdp._data.judge import Equations, Evidence, gap_size, row_sizes, usual_size
from jaxsdp._methods.low_rank.quadratics import Quadratics

SHIFT_SHARE = 0.5  # of the tolerance, for the ε of a proof


class Goal(NamedTuple):
    tol: Array
    offset: Array | None
    b_size: Array  # 1 + max |b| and 1 + max |C|
    C_size: Array
    row_units: Array  # see `Equations`
    cost_unit: Array
    gap_unit: Array

    @staticmethod
    def of(data: Quadratics, tol: Array, offset: Array | None) -> "Goal":
        order = data.pattern.graph.order
        lengths = jnp.sqrt(data.row_squares())
        C_size = 1 + jnp.maximum(
            jnp.abs(data.C[:order]).max(), jnp.abs(data.C[order:]).max(initial=0) / 2
        )
        row_units, usual_X, usual_C = map(
            jnp.asarray, (*row_sizes(lengths, data.b), usual_size(data.C))
        )
        return Goal(
            tol,
            offset,
            1 + jnp.abs(data.b).max(),
            C_size,
            row_units,
            usual_C,
            gap_unit=usual_X * usual_C,
        )


def gather_evidence(data: Quadratics, goal: Goal, R: Array, y: Array, SR: Array) -> Evidence:
    """Only the free variables have a dual residual."""
    x = data.pattern.graph.sample(R)
    sizes = data._replace(A=jnp.abs(data.A))
    order = data.pattern.graph.order
    residual = data.apply(x) - data.b
    complementarity = dot(R, SR)
    dual = dot(data.b, y)
    gap = complementarity + dot(y, residual)
    is_free = data.pattern.is_free
    free = jnp.where(is_free, data.C[:order] - data.adjoint(y)[:order], 0)
    row_terms = jnp.abs(data.b) + sizes.apply(jnp.abs(x))
    column_terms = jnp.abs(data.C[:order]) + sizes.adjoint(jnp.abs(y))[:order]
    terms = dot(data.pattern.cost_graph.row_sums(jnp.abs(data.C)), x[:order])  # at least |C|•|X|
    return Evidence(
        Equations(residual, row_terms, goal.row_units, jnp.abs(y), goal.b_size),
        Equations(
            free, column_terms, goal.cost_unit, jnp.where(is_free, x[:order], 0), goal.C_size
        ),
        objectives=jnp.stack([dual + gap, dual]),
        gaps=jnp.abs(jnp.stack([gap, complementarity])),
        gap_terms=terms + dot(row_terms, jnp.abs(y)),
        gap_unit=jnp.where(terms > 0, jnp.minimum(goal.gap_unit, terms), goal.gap_unit),
        offset=goal.offset,
    )


def allowed_gap(goal: Goal, evidence: Evidence) -> Array:
    return goal.tol * gap_size(evidence.objectives, goal.offset, evidence.gap_unit)


def pinned_lowering(data: Quadratics, goal: Goal, evidence: Evidence) -> Array:
    """What to take from y, so that S gains the ε of a proof. Each fixed length gives an equal part of the gap."""
    parts = divide(
        SHIFT_SHARE * allowed_gap(goal, evidence) / (data.b != 0).sum(dtype=data.b.dtype),
        jnp.abs(data.b),
    )
    return jnp.sign(data.b) * jnp.minimum(
        parts, divide(SHIFT_SHARE * goal.tol * goal.C_size, jnp.sqrt(data.row_squares()))
    )


def allowed_shifts(
    data: Quadratics, goal: Goal, evidence: Evidence, R: Array, is_pinned: bool
) -> Array:
    """The ε of a proof. A row that pinned constraints leave free has no bound on its length, and so gets none.

    Other constraints give no bound at all. There the point's own diagonal stands in, as in every measure of a gap.
    """
    order = data.pattern.graph.order
    most = SHIFT_SHARE * goal.tol * goal.C_size
    if is_pinned:
        return data.adjoint(pinned_lowering(data, goal, evidence))[:order]
    squares = (R * R).sum(1)
    return jnp.fmin(
        SHIFT_SHARE * allowed_gap(goal, evidence) / (order * (squares + squares.mean()) / 2), most
    )
