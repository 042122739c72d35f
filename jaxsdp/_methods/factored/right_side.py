"""The right side of the Newton equations, and the direction and step lengths that it leads to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import norm
from jaxsdp._cones import Space
from jaxsdp._data.residual import Variables
from jaxsdp._methods.factored.newton import Direction, Equations, NewtonSystem
from jaxsdp._schur.branching import only_when

# A pair of step lengths, or of shares of the residuals, is an array in this order.
PRIMAL = 0
DUAL = 1


class Residuals(NamedTuple):
    """The residuals of the current point, as the normal equations see them."""

    primal: Array
    dual: Array
    weighed_dual: Array  # This is W applied to the dual residual.


class RightSide(NamedTuple):
    """What one step aims at."""

    target: Array  # This is the sum U + V.
    target_step: Array  # This is the dX that meets the target while dy and dS are zero.
    removed: Array  # A full step removes these shares of the primal and the dual residual.
    delta: Array  # These two are the embedding's changes δ and dκ, and zero outside it.
    d_kappa: Array
    sigma: Array  # A full step leaves this share of μ.
    fraction: Array  # A step may go this share of the way to the boundary.

    @staticmethod
    def full_newton(like: Array) -> "RightSide":
        """Return the side that removes both residuals and keeps XS as it is."""
        zero = jnp.zeros((), like.dtype)
        one = jnp.ones((), like.dtype)
        return RightSide(
            target=jnp.zeros_like(like),
            target_step=jnp.zeros_like(like),
            removed=jnp.ones(2, like.dtype),
            delta=zero,
            d_kappa=zero,
            sigma=one,
            fraction=one,
        )

    def equations(self, system: NewtonSystem, residuals: Residuals) -> Equations:
        """Eliminate the dual row and the target, and return the equations that are left."""
        start = Direction(
            dX=self.target_step + self.removed[DUAL] * residuals.weighed_dual,
            dy=jnp.zeros_like(residuals.primal),
            U=system.quadratic_resolvent(self.target),
        )
        return Equations(
            start,
            primal=-self.removed[PRIMAL] * residuals.primal,
            free=-self.removed[DUAL] * system.free_part(residuals.dual),
        )

    def completed(
        self, system: NewtonSystem, residuals: Residuals, direction: Direction
    ) -> Variables:
        """Return dX and dy with the dS that meets the dual row."""
        data = system.data
        dS = -self.removed[DUAL] * residuals.dual - data.A.adjoint(direction.dy)
        dS = data.space.without_free(data.with_curvature(dS, direction.dX))
        return Variables(direction.dX, direction.dy, dS)

    def lengths(
        self,
        system: NewtonSystem,
        residuals: Residuals,
        direction: Direction,
        kappa: Array,
        is_embedded: Array,
    ) -> Array:
        """Return the primal and the dual step length of the direction that solves this side."""
        space = system.data.space
        dual = -self.removed[DUAL] * residuals.dual

        def framed_dual() -> Array:
            return system.quadratic_resolvent(system.into_frame(dual))

        V = self.target - direction.U + only_when(system.data, norm(dual) > 0, framed_dual, dual)
        U = self.target - V
        growth = self.delta * space.center(system.frames)
        lowest = space.lowest(system.frames, U + growth, V + growth)
        lowest_of_embedding = jnp.minimum(self.delta, self.d_kappa / kappa)
        return longest_lengths(space, lowest, lowest_of_embedding, is_embedded, self.fraction)


def longest_lengths(
    space: Space,
    lowest: Array,
    lowest_of_embedding: Array,
    is_embedded: Array,
    fraction: Array | float,
) -> Array:
    """Return the primal and the dual length that go `fraction` of the way to the boundary, up to 1.

    Args:
        lowest: The least eigenvalues of the primal and the dual step, relative to the point.
        lowest_of_embedding: The lesser of the relative changes of t and κ.
    """
    common = jnp.minimum(lowest.min(), lowest_of_embedding)
    lowest = jnp.where(is_embedded | space.needs_one_length, common, lowest)
    return fraction / jnp.maximum(-lowest, fraction)
