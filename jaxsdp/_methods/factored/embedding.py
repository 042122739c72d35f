"""The self-dual embedding, in which restoration seeks a certificate or an answer.

The embedding multiplies b and C by a variable t, and adds the gap equation κ + C•X − bᵀy = 0. Here
the point is kept divided by t, so that it has the same form inside the embedding as outside.

A relative change δ of t then only rescales the point and shifts the right side. The direction is
δ·Z plus the ordinary direction that removes the share η + δ of the residuals, with 2δΛ taken from
the target. Here η is the share that the step removes from the embedding's own residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import iterate, select
from jaxsdp._data.residual import Variables
from jaxsdp._methods.factored import tuning
from jaxsdp._methods.factored.newton import Direction, NewtonSystem, Solved
from jaxsdp._methods.factored.right_side import DUAL, PRIMAL, RightSide


class Iterate(NamedTuple):
    """A point with the embedding's two variables. Outside the embedding t is 1."""

    Z: Variables
    kappa: Array
    t: Array

    @staticmethod
    def at(Z: Variables) -> "Iterate":
        one = jnp.ones((), Z.y.dtype)
        return Iterate(Z, kappa=one, t=one)

    def moved(self, side: RightSide, direction: Variables, lengths: Array) -> "Iterate":
        """Move by a primal and a dual length, and divide by the growth of t."""
        growth = 1 + lengths[PRIMAL] * side.delta
        primal_length = lengths[PRIMAL] / growth
        dual_length = lengths[DUAL] / growth
        Z = Variables(
            X=self.Z.X + primal_length * direction.X,
            y=self.Z.y + dual_length * direction.y,
            S=self.Z.S + dual_length * direction.S,
        )
        kappa = (self.kappa + lengths[DUAL] * side.d_kappa) / growth
        return Iterate(Z, kappa, self.t * growth)

    def with_tau(self, degree: int, is_embedded: Array) -> tuple["Iterate", Array]:
        """Return the iterate and τ, the root of its mean complementarity.

        Outside the embedding κ is set to that mean, so that restoration can begin at any point.
        """
        # Free variables alone have no complementarity.
        mean = dot(self.Z.X, self.Z.S) / degree if degree else jnp.ones_like(self.t)
        kappa = jnp.where(is_embedded, self.kappa, mean)
        t = jnp.where(is_embedded, self.t, 1)
        return Iterate(self.Z, kappa, t), jnp.sqrt((degree * mean + kappa) / (degree + 1))

    @property
    def has_collapsed(self) -> Array:
        """Whether round-off has shrunk the embedding's point to nothing."""
        return self.t * (1 + norm(self.Z.X) + norm(self.Z.S)) < tuning.COLLAPSED_SIZE


class GapEquation(NamedTuple):
    """The linearised gap equation.

    The change of C•X − bᵀy is linear in the right side, so inner products with a few solutions of
    the normal equations give it for any right side.
    """

    is_embedded: Array
    kappa: Array
    gap: Array  # This is X•S.
    residual_change: Array  # This is the change that removing the residuals causes,
    center_change: Array  # and this is the change that the target Λ causes.

    def solve(
        self, eta: Array | float, kappa_target: Array, target_change: Array
    ) -> tuple[Array, Array]:
        """Return δ and dκ, or zeros outside the embedding.

        Args:
            eta: The share of the residuals that the step removes.
            kappa_target: The right side of κδ + dκ, the complementarity of t and κ.
            target_change: The change of C•X − bᵀy that the step's target causes.
        """
        slope = self.kappa - self.gap - self.residual_change + 2 * self.center_change
        right = kappa_target + eta * (self.kappa + self.gap + self.residual_change) + target_change
        delta = jnp.where(self.is_embedded, divide(right, slope), 0)
        d_kappa = jnp.where(self.is_embedded, kappa_target - self.kappa * delta, 0)
        return delta, d_kappa


class Center(NamedTuple):
    """The point in its frame, as the target of a step."""

    target: Array  # This is Λ.
    step: Array  # This is the dX that meets that target while dy and dS are zero.

    @staticmethod
    def of(system: NewtonSystem, X: Array) -> "Center":
        space = system.data.space
        target = space.center(system.frames)
        if system.data.Q is None:
            return Center(target, step=space.without_free(X))
        return Center(target, step=system.out_of_frame(system.quadratic_resolvent(target)))


def with_more_delta(side: RightSide, center: Center, change: Array) -> RightSide:
    """Shift the target and the residuals' shares for a δ that is larger by `change`."""
    return side._replace(
        target=side.target - 2 * change * center.target,
        target_step=side.target_step - 2 * change * center.step,
        removed=side.removed + change,
        delta=side.delta + change,
    )


class _Correction(NamedTuple):
    """The state of `solve_with_gap`."""

    solves: Array
    solved: Solved  # After two solves this is their mixture.
    share: Array  # The second solve has this share in the mixture.
    gap_miss: Array  # The last solve left this much of the gap equation.
    needs_another_solve: Array


def solve_with_gap(
    solve: Callable[[RightSide], Solved],
    system: NewtonSystem,
    point: Iterate,
    side: RightSide,
    is_embedded: Array,
) -> tuple[RightSide, Solved]:
    """Solve for a side, and correct its δ where a poor factor has made that wrong.

    δ comes from solves with the factor alone. If CG then corrects the direction, the two no longer
    agree, and near a certificate the step is useless. The direction is affine in δ, so a second
    solve with another δ gives the one that holds the gap equation. A loop takes the two solves, so
    that CG is compiled once.
    """
    data = system.data
    X, y, _ = point.Z
    center = Center.of(system, X)
    cost = data.with_curvature(data.C, 2 * X)
    primal_objective, dual_objective = data.objectives(X, y)
    gap = primal_objective - dual_objective

    def side_at(share: Array) -> RightSide:
        """Move δ this share of the way to the value at which no residual is removed."""
        change = -share * side.removed[PRIMAL]
        moved = with_more_delta(side, center, change)
        return moved._replace(d_kappa=side.d_kappa - point.kappa * change)

    def gap_miss(own: RightSide, direction: Direction) -> Array:
        objectives_change = dot(cost, direction.dX) - dot(data.b, direction.dy)
        change = own.d_kappa + own.delta * gap + objectives_change
        return change + (own.removed[PRIMAL] - own.delta) * (point.kappa + gap)

    def one_solve(old: _Correction) -> _Correction:
        is_second = old.solves > 0
        own = side_at(is_second.astype(X.dtype))
        new = solve(own)
        miss = gap_miss(own, new.direction)
        share = old.gap_miss / (old.gap_miss - miss)
        share = jnp.where(is_second & jnp.isfinite(share), share, 0)
        first = old.solved
        mixture = Solved(
            direction=jax.tree.map(
                lambda a, b: a + share * (b - a), first.direction, new.direction
            ),
            products=first.products + new.products,
            missed=jnp.abs(1 - share) * first.missed + jnp.abs(share) * new.missed,
        )
        return _Correction(
            solves=old.solves + 1,
            solved=select(is_second, mixture, new),
            share=share,
            gap_miss=miss,
            needs_another_solve=~is_second & is_embedded & (new.products > tuning.TRUSTED_PRODUCTS),
        )

    zero = jnp.zeros_like(point.kappa)
    start = _Correction(
        solves=jnp.int32(0),
        solved=Solved(Direction(X, y, X), products=jnp.int32(0), missed=zero),
        share=zero,
        gap_miss=zero,
        needs_another_solve=jnp.array(True),
    )
    found = iterate(lambda state: state.needs_another_solve, one_solve, start, like=side)
    return side_at(found.share), found.solved
