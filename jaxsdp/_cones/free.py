"""Free variables. Their dual cone is {0}, so s stays zero and they never block a step.

Their true weight in a frame is infinite. To keep the Schur matrix definite, each gets the weight
(depth² + x²)/τ² instead. That is the weight of a nonnegative variable of its size, or of one that
lies `depth` inside its cone if that is more.

Where the columns of the free variables border the Schur matrix, this weight does not change the
step. Elsewhere it acts as a proximal term.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.linalg import epsilon
from jaxsdp._cones.protocol import Cone, Frame, Weights

# A sparse factor is bordered by at most this many variables, since each of them takes a solve.
MOST_BORDERED = 64
# The τ of a weight is at least ε to this power. A weight past 1e9 would cost the Schur matrix more
# digits than it gains the step.
_LEAST_TAU_POWER = 0.29


class Free(Cone):
    is_separable = True
    is_free = True
    depth: ClassVar[float] = 1.0

    @property
    def is_always_bordered(self) -> bool:
        """Whether every kind of factor borders the Schur matrix with these variables."""
        return type(self) is Free and self.count * self.size <= MOST_BORDERED

    @property
    def degree(self) -> int:
        return 0

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.zeros(self.shape, dtype)

    def stretch(self, factors: Array) -> Array:
        return factors

    def violation(self, x: Array, dual: bool) -> Array:
        return jnp.abs(x).max() if dual else jnp.zeros((), x.dtype)

    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        return s

    def resolve(self, w: Array, tau: Array) -> Array:
        return w

    def lift(self, w: Array, tau: Array) -> Array:
        return w

    def lift_dual(self, w: Array, tau: Array) -> Array:
        return jnp.zeros_like(w)

    def lift_slope(self, w: Array, tau: Array, dw: Array) -> Array:
        return dw

    def lifted_frame(self, w: Array, tau: Array) -> Frame:
        scaling = jnp.hypot(self.depth, w) / jnp.hypot(tau, epsilon(w) ** _LEAST_TAU_POWER)
        return Frame(scaling, center=None)

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        if self.is_always_bordered:
            # A weight that grew as τ falls would only swamp the other variables of its rows.
            tau = jnp.maximum(tau, 1)
        return self.lifted_frame(x, tau)

    def center(self, frame: Frame) -> Array:
        return jnp.zeros_like(frame.scaling)

    def center_values(self, frame: Frame) -> Array:
        return jnp.zeros(1, frame.scaling.dtype)

    def out(self, scaling: Array, u: Array) -> Array:
        return scaling * u

    def into(self, scaling: Array, v: Array) -> Array:
        return scaling * v

    def weights(self, scaling: Array) -> Weights:
        return Weights(scaling**2)

    def target(self, frame: Frame, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        return jnp.zeros_like(u)

    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        return jnp.zeros(2, u.dtype)


class Squared(Free):
    """Free variables whose Q is known to be positive. Q bounds their weight, without a border."""

    # At the start of a solve, the proximal term is then a hundredth of a typical Q.
    depth = 1e3
