"""One interior step of the factored method: Mehrotra's target, the Newton direction and its lengths.

In the self-dual embedding b and C are multiplied by a variable t, and κ + C•X − bᵀy = 0 is one more equation. The point
is kept divided by t. A relative change δ of t then only rescales the point and shifts the right-hand side:
the direction is δ·Z plus the ordinary direction that removes the share η + δ of the residuals, with U + V less 2δΛ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._backend.tracing import iterate, select, when
from jaxsdp._cones import Space
from jaxsdp._core.steps import Point
from jaxsdp._data.accuracy import Goal, allowed_gap
from jaxsdp._methods.factored import matrix_free
from jaxsdp._methods.factored.newton import Direction, NewtonSystem

_SHORT_FRACTION = (
    0.9  # of the way to the boundary, after a short predictor step (Toh, Todd and Tütüncü, 1999)
)
_FULL_FRACTION = 0.99  # the same after a full one
_CENTERING_AFTER_REJECTION = 0.5
_TRUSTED_PRODUCTS = 2  # with no more CG iterations than these, the factor was good enough
_MOST_GROWTH = 1e4  # of a side past the scaled data; it leaves twelve digits to the residuals
_MOST_FAR_GROWTH = (
    10.0  # times y, so that the primal residual's part in the gap stays below a tenth
)
# An entry of a residual matters, however large the others are, if it is past the round-off of its terms, and past
# that of the scaled data or this share of the tolerance in the caller's units. So does one that shows in the gap.
_TERM_ROUND_OFFS = 8.0  # in ε times the entry's terms
_ROUND_OFFS = 1000.0  # in ε, beside the scaled data's norm of 1
_UNSEEN = 0.01  # of the tolerance


class DualResidual(NamedTuple):
    """The dual residual as the normal equations see it."""

    plain: Array
    weighed: Array  # G·residual·G


def dual_residual(system: NewtonSystem, point: Point, goal: Goal) -> DualResidual:
    """A residual that is only round-off counts as zero, which spares two products."""
    space = system.data.space
    zero = jnp.zeros_like(point.dual)
    if system.row_scales is not None:  # then no norm tells what matters
        return DualResidual(point.dual, space.weigh(system.metrics, point.dual))
    matters = norm(point.dual) > 4 * epsilon(zero) * (1 + norm(point.Z.S) + norm(point.Z.y))
    terms = jnp.abs(point.Z.S) + system.data.A.absolute().adjoint(jnp.abs(point.Z.y))
    unseen = jnp.minimum(
        _ROUND_OFFS * epsilon(zero), _UNSEEN * goal.tol * goal.scaling.columns / goal.scaling.dual
    )
    matters |= (jnp.abs(point.dual) > _TERM_ROUND_OFFS * epsilon(zero) * terms + unseen).any()
    matters |= jnp.abs(dot(point.Z.X, point.dual)) > _UNSEEN * allowed_gap(
        system.data, goal, point.Z
    )
    return when(
        matters,
        lambda: DualResidual(point.dual, space.weigh(system.metrics, point.dual)),
        DualResidual(zero, zero),
    )


class RightSide(NamedTuple):
    """The right-hand side of a step."""

    target: Array  # U + V, and below the same out of the frame
    target_out: Array
    removed: Array  # the share of the primal and of the dual residual that a full step removes
    delta: Array
    d_kappa: Array
    sigma: Array  # the share of μ that a full step leaves
    fraction: Array  # of the way to the boundary, that a step may go


def full_newton_side(like: Array) -> RightSide:
    """Remove the residuals and keep XS as it is."""
    zero = jnp.zeros((), like.dtype)
    one = jnp.ones((), like.dtype)
    return RightSide(
        jnp.zeros_like(like), jnp.zeros_like(like), jnp.stack([one, one]), zero, zero, one, one
    )


def _lengths(
    space: Space,
    lowest: Array,
    delta: Array,
    kappa_change: Array,
    embedded: Array,
    fraction: Array | float,
) -> Array:
    """The primal and dual lengths that stay within `fraction` of the way to the boundary."""
    common = jnp.minimum(
        lowest.min(), jnp.minimum(delta, kappa_change)
    )  # the embedding needs one for both
    return fraction / jnp.maximum(
        -jnp.where(embedded | space.needs_one_length, common, lowest), fraction
    )


def mehrotra_side(
    system: NewtonSystem,
    point: Point,
    residual: DualResidual,
    kappa: Array,
    embedded: Array,
    radius: Array,
    least_mu: Array,
) -> RightSide:
    data, frames, _, normal, *_ = system
    space = data.space
    (X, _, S) = point.Z
    primal = point.primal
    dual = residual.plain
    center = space.center(frames)
    dual_free = residual.plain[normal.border]
    gap = dot(X, S)
    weight = embedded.astype(X.dtype)
    X = (
        space.without_free(X)
        if data.Q is None
        else space.out(frames, system.quadratic_resolvent(center))
    )  # the step for U + V = Λ
    count = jnp.maximum(space.degree + weight, 1)
    mu = (gap + weight * kappa) / count

    # Three solutions of the normal equations: for the residuals, for U + V = −Λ, and for the gap equation.
    dual_rows = data.A.apply(residual.weighed)
    X_rows = data.A.apply(X)
    right = jnp.stack([-primal - dual_rows, X_rows, primal - dual_rows])
    free = jnp.stack([-dual_free, 0 * dual_free, -dual_free])
    solved = (
        matrix_free.predict(system, right, free, embedded)
        if system.most_products
        else normal.solve(right, free)
    )
    (y_residual, y_center, y_gap), (*_, z_gap) = solved

    # The change of C•X − bᵀy is linear in the right-hand side, so the gap equation gives δ from inner products.
    residual_gap = dot(y_gap, right[0]) - dot(z_gap, dual_free) - dot(residual.weighed, dual)
    center_gap = gap - dot(y_gap, X_rows) - dot(dual, X)

    def embedding(eta: Array | float, complement: Array, target_gap: Array) -> tuple[Array, Array]:
        """δ and dκ, given the right-hand side of κδ + dκ."""
        slope = kappa - gap - residual_gap + 2 * center_gap
        delta = jnp.where(
            embedded, divide(complement + eta * (kappa + gap + residual_gap) + target_gap, slope), 0
        )
        return delta, weight * (complement - kappa * delta)

    # The predictor aims at μ = 0. There U + V = −Λ.
    delta, d_kappa = embedding(1.0, -kappa, -center_gap)
    dy = (1 + delta) * y_residual + (1 + 2 * delta) * y_center
    V = space.into(frames, space.without_free(-(1 + delta) * dual - data.A.adjoint(dy)))
    if data.Q is not None:
        V = system.quadratic_resolvent(V + (1 + 2 * delta) * center) - (1 + 2 * delta) * center
    V += delta * center
    U = -center - V
    reach = _lengths(
        space, space.lowest_of_predictor(frames, V), delta, d_kappa / kappa, embedded, 1.0
    )
    left = dot(center + reach[0] * U, center + reach[1] * V)
    left += weight * (1 + reach[0] * delta) * (kappa + reach[1] * d_kappa)

    # The corrector centers in proportion to what the predictor would leave.
    shortest = reach.min()
    sigma = jnp.clip(divide(left, count * mu), 0, 1) ** jnp.where(
        embedded, 3, jnp.maximum(1, 3 * shortest**2)
    )
    sigma = jnp.where(radius < 1, jnp.maximum(sigma, _CENTERING_AFTER_REJECTION), sigma)
    sigma = jnp.maximum(sigma, divide(least_mu, mu))
    second_order = jnp.where(
        2 * least_mu > mu, 0, radius**2
    )  # the predictor says nothing about a step that holds μ
    target = space.target(frames, sigma * mu, U, V, second_order)
    target_out = space.out(frames, system.quadratic_resolvent(target))
    eta = 1 - weight * jnp.minimum(sigma, 1)
    target_gap = dot(center, target) - dot(y_gap, data.A.apply(target_out)) - dot(dual, target_out)
    delta, d_kappa = embedding(eta, sigma * mu - kappa - second_order * delta * d_kappa, target_gap)
    fraction = _SHORT_FRACTION + (_FULL_FRACTION - _SHORT_FRACTION) * shortest
    removed = jnp.where(embedded, eta + delta, _worth_removing(space, point, sigma, gap))
    return RightSide(
        target - 2 * delta * center,
        target_out - 2 * delta * X,
        removed,
        delta,
        d_kappa,
        sigma,
        fraction,
    )


def _worth_removing(space: Space, point: Point, sigma: Array, gap: Array) -> Array:
    """Where one side has no interior, the other grows as the gap over that side's residual, and the digits go.

    So a residual that is far ahead of the gap falls only as fast as the gap. Linear semidefinite problems start far
    out, and y is held to that size. Their dual residual goes at once, since it costs four products in every step.
    """
    growth = _MOST_FAR_GROWTH * (1 + norm(point.Z.y)) if space.is_linear_sdp else _MOST_GROWTH
    shares = 1 - jnp.minimum(sigma, 1) * jnp.minimum(divide(gap / growth, point.h[:2]), 1)
    return shares.at[1].set(1) if space.is_linear_sdp else shares


def particular_direction(
    system: NewtonSystem, side: RightSide, residual: DualResidual
) -> Direction:
    """The direction with dy = 0 that meets the dual row and the target."""
    return Direction(
        side.target_out + side.removed[1] * residual.weighed,
        jnp.zeros_like(system.data.b),
        system.quadratic_resolvent(side.target),
    )


def step_lengths(
    system: NewtonSystem, side: RightSide, U: Array, dual: Array, kappa: Array, embedded: Array
) -> Array:
    """The lengths of the corrector. `U` lacks the dual residual's part, which only V needs in the frame."""
    space = system.data.space
    frames = system.frames
    V = (
        side.target
        - U
        + when(norm(dual) > 0, lambda: system.quadratic_resolvent(space.into(frames, dual)), dual)
    )
    growth = side.delta * space.center(frames)
    lowest = space.lowest(frames, side.target - V + growth, V + growth)
    return _lengths(space, lowest, side.delta, side.d_kappa / kappa, embedded, side.fraction)


def solve_with_gap(
    solve: Callable[[RightSide], tuple[Direction, Array, Array]],
    system: NewtonSystem,
    point: Point,
    side: RightSide,
    kappa: Array,
    embedded: Array,
) -> tuple[RightSide, Direction, Array, Array]:
    """Hold the embedding's gap equation where the factor is poor. `solve` also gives its products and what it misses.

    δ comes from solves with the factor alone. If CG then corrects the direction, the two no longer agree, and near a
    certificate the step is useless. The direction is affine in δ, so a second solve gives the δ that is right.
    """
    data = system.data
    (X, y, _) = point.Z
    center = data.space.center(system.frames)
    cost = data.with_curvature(data.C, 2 * X)
    gap = jnp.subtract(*data.objectives(X, y))
    X_step = (
        data.space.without_free(X)
        if data.Q is None
        else data.space.out(system.frames, system.quadratic_resolvent(center))
    )

    def moved(share: Array) -> RightSide:
        """Towards the δ that removes no residual."""
        change = -share * side.removed[0]
        return side._replace(
            target=side.target - 2 * change * center,
            target_out=side.target_out - 2 * change * X_step,
            removed=side.removed + change,
            delta=side.delta + change,
            d_kappa=side.d_kappa - kappa * change,
        )

    def turn(state: tuple) -> tuple:
        count, share, first, first_miss, products, missed, _ = state
        own = moved(count.astype(share.dtype))
        direction, more, left = solve(own)
        change = own.d_kappa + own.delta * gap + dot(cost, direction.dX) - dot(data.b, direction.dy)
        miss = change + (own.removed[0] - own.delta) * (kappa + gap)
        share = first_miss / (first_miss - miss)
        share = jnp.where((count > 0) & jnp.isfinite(share), share, 0)
        mixed = select(
            count > 0, jax.tree.map(lambda a, b: a + share * (b - a), first, direction), direction
        )
        missed = jnp.where(count > 0, jnp.abs(1 - share) * missed + jnp.abs(share) * left, left)
        return (
            count + 1,
            share,
            mixed,
            miss,
            products + more,
            missed,
            (count == 0) & embedded & (more > _TRUSTED_PRODUCTS),
        )

    zero = 0 * kappa
    none = jnp.int32(0)
    start = none, zero, Direction(X, y, X), zero, none, zero, jnp.array(True)
    _, share, direction, _, products, missed, _ = iterate(
        lambda state: state[-1], turn, start, like=side
    )
    return moved(share), direction, products, missed
