"""Free variables. Their dual cone is {0}, so s stays zero and no step is ever blocked.

In a frame each gets the weight of a nonnegative variable of its size, or of one far inside its cone if that is more.
This keeps the Schur matrix definite. Where their columns border the matrix, the weight does not change the step.
Elsewhere it is a proximal term.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.linalg import epsilon
from jaxsdp._cones.protocol import Cone, Frame, Weights

MOST_BORDERED = 64  # beside a sparse factor, where each takes a solve
_LEAST_TAU_POWER = (
    0.29  # of ε; a weight past 1e9 costs the Schur matrix more digits than it gains the step
)


class Free(Cone):
    is_separable = True
    is_free = True
    depth: ClassVar[float] = 1.0  # how far inside its cone a variable of this weight would be

    @property
    def is_always_bordered(self) -> bool:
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
        return Frame(
            jnp.hypot(self.depth, w) / jnp.hypot(tau, epsilon(w) ** _LEAST_TAU_POWER), None
        )

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        # In a border, a weight that grew as τ falls would only swamp the other variables of its rows.
        return self.lifted_frame(x, jnp.maximum(tau, 1) if self.is_always_bordered else tau)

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
    """Free variables whose Q is known to be positive. That bounds their weight, so they need no border."""

    depth = 1e3  # at the start, the proximal term is then a hundredth of a typical Q
