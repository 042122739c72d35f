"""Choose the right side of an interior step by Mehrotra's predictor."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._cones import Space
from jaxsdp._methods.factored import tuning
from jaxsdp._methods.factored.embedding import Center, GapEquation, Iterate, with_more_delta
from jaxsdp._methods.factored.newton import NewtonSystem
from jaxsdp._methods.factored.right_side import (
    DUAL,
    PRIMAL,
    Residuals,
    RightSide,
    longest_lengths,
)

# It solves the normal equations for each row of two arrays, as `NormalEquations.solve` does.
NormalSolver = Callable[[Array, Array], tuple[Array, Array]]


def mehrotra_side(
    system: NewtonSystem,
    solve: NormalSolver,
    point: Iterate,
    residuals: Residuals,
    is_embedded: Array,
    step_share: Array,
    least_mu: Array,
) -> RightSide:
    """Take the predictor step, and return the right side of the corrector.

    Args:
        step_share: The share of its length that the step will take, which is below 1 after a
            rejection.
        least_mu: The corrector aims no lower.
    """
    data = system.data
    space = data.space
    frames = system.frames
    kappa = point.kappa
    center, center_step = Center.of(system, point.Z.X)
    gap = dot(point.Z.X, point.Z.S)
    kappa_weight = is_embedded.astype(gap.dtype)  # t and κ count as one more pair.
    pairs = jnp.maximum(space.degree + kappa_weight, 1)
    mu = (gap + kappa_weight * kappa) / pairs

    # Solve the normal equations for the residuals, for the target −Λ, and for the row that dy has
    # in the gap equation. The last solution matters only in the embedding.
    dual_rows = data.A.apply(residuals.weighed_dual)
    center_rows = data.A.apply(center_step)
    residual_rows = -residuals.primal - dual_rows
    dual_free = system.free_part(residuals.dual)
    rights = jnp.stack([residual_rows, center_rows, residuals.primal - dual_rows])
    # A constant zero would not share the sharding of the other two rows.
    frees = jnp.stack([-dual_free, 0 * dual_free, -dual_free])
    (y_residual, y_center, y_gap), (_, _, z_gap) = solve(rights, frees)
    dual_energy = dot(residuals.weighed_dual, residuals.dual)
    gap_equation = GapEquation(
        is_embedded,
        kappa,
        gap,
        residual_change=dot(y_gap, residual_rows) - dot(z_gap, dual_free) - dual_energy,
        center_change=gap - dot(y_gap, center_rows) - dot(residuals.dual, center_step),
    )

    # The predictor removes all the residuals and aims at μ = 0, which is the target −Λ. In the
    # embedding that becomes 1 + δ times the residuals and 1 + 2δ times the target. Outside δ = 0.
    delta, d_kappa = gap_equation.solve(1.0, -kappa, -gap_equation.center_change)
    dy = (1 + delta) * y_residual + (1 + 2 * delta) * y_center
    V = system.into_frame(space.without_free(-(1 + delta) * residuals.dual - data.A.adjoint(dy)))
    if data.Q is not None:  # Then V also holds Q∘dX, which U + V = −(1 + 2δ)Λ eliminates.
        V = system.quadratic_resolvent(V + (1 + 2 * delta) * center) - (1 + 2 * delta) * center
    V += delta * center
    U = -center - V

    # See how far the predictor could go, and what complementarity it would leave.
    lowest = space.lowest_of_predictor(frames, V)
    lengths = longest_lengths(space, lowest, jnp.minimum(delta, d_kappa / kappa), is_embedded, 1.0)
    gap_left = dot(center + lengths[PRIMAL] * U, center + lengths[DUAL] * V)
    gap_left += kappa_weight * (1 + lengths[PRIMAL] * delta) * (kappa + lengths[DUAL] * d_kappa)

    # Mehrotra's σ is the cube of the share that is left. After a short predictor the power falls
    # towards 1, so that the corrector centers more (Toh, Todd and Tütüncü, 1999).
    shortest = lengths.min()
    power = jnp.where(is_embedded, 3, jnp.maximum(1, 3 * shortest**2))
    sigma = jnp.clip(divide(gap_left, pairs * mu), 0, 1) ** power
    sigma = jnp.maximum(sigma, divide(least_mu, mu))

    # The corrector aims at σμ, less the predictor's term UV, which a shortened step has only in
    # part. The predictor says nothing about a step that may not even halve μ, so that has none.
    second_order = jnp.where(2 * least_mu > mu, 0, step_share**2)
    target = space.target(frames, sigma * mu, U, V, second_order)
    target_step = system.out_of_frame(system.quadratic_resolvent(target))
    kappa_target = sigma * mu - kappa - second_order * delta * d_kappa

    # The embedding removes the residuals at the rate at which it lowers μ.
    eta = 1 - jnp.minimum(sigma, 1)
    target_rows = data.A.apply(target_step)
    target_change = dot(center, target) - dot(y_gap, target_rows) - dot(residuals.dual, target_step)
    delta, d_kappa = gap_equation.solve(eta, kappa_target, target_change)
    side = RightSide(
        target,
        target_step,
        removed=jnp.where(is_embedded, eta, _shares_to_remove(space, point, residuals, sigma)),
        delta=jnp.zeros_like(delta),
        d_kappa=d_kappa,
        sigma=sigma,
        fraction=tuning.SHORT_FRACTION + (tuning.FULL_FRACTION - tuning.SHORT_FRACTION) * shortest,
    )
    return with_more_delta(side, Center(center, center_step), delta)


def _shares_to_remove(space: Space, point: Iterate, residuals: Residuals, sigma: Array) -> Array:
    """Return the shares of the two residuals that a step outside the embedding should remove.

    Where one side has no interior, the other grows as the gap over that side's residual, and digits
    are lost. So a residual that is far ahead of the gap falls only as fast as the gap does.
    """
    X, y, S = point.Z
    # Linear semidefinite problems start far out, so y is held to the size that it has.
    growth = tuning.MOST_FAR_GROWTH * (1 + norm(y)) if space.is_linear_sdp else tuning.LARGEST_SIDE
    norms = jnp.stack([norm(residuals.primal), norm(residuals.dual)])
    lead = jnp.minimum(divide(dot(X, S) / growth, norms), 1)
    shares = 1 - jnp.minimum(sigma, 1) * lead
    # A linear SDP removes its dual residual at once, since that costs four products in every step.
    return shares.at[DUAL].set(1) if space.is_linear_sdp else shares
