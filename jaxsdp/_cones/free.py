"""Free variables. Their dual cone is {0}, so s stays zero and no step is ever blocked.

In a frame they get the weight of a variable far inside its cone. That weight only keeps the Schur matrix definite:
`NormalEquations` borders the matrix with their columns, so it does not change the step.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._cones.protocol import Cone, Frame, Metric, Spectrum


class Free(Cone):
    is_separable = True
    is_free = True

    @property
    def degree(self) -> int:
        return 0

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.zeros(self.shape, dtype)

    def violation(self, x: Array, dual: bool) -> Array:
        return jnp.abs(x).max() if dual else jnp.zeros((), x.dtype)

    def fischer_burmeister(self, tau: Array, x: Array, s: Array) -> Array:
        return s

    def decompose(self, w: Array) -> Spectrum:
        return Spectrum(w, None)

    def compose(self, spectrum: Spectrum) -> Array:
        return spectrum.values

    def lift(self, w: Spectrum, tau: Array) -> Array:
        return w.values

    def lift_slope(self, w: Spectrum, tau: Array, dw: Array) -> Array:
        return dw

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        return Frame(jnp.ones_like(x) / tau, Spectrum(jnp.zeros_like(x), None))

    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        return self.frame(w.values, w.values, tau)

    def out(self, scaling: Array, u: Array) -> Array:
        return scaling * u

    def into(self, scaling: Array, v: Array) -> Array:
        return scaling * v

    def metric(self, scaling: Array) -> Metric:
        return Metric(scaling**2)

    def weigh(self, metric: Metric, v: Array) -> Array:
        return metric.weights * v

    def target(self, center: Spectrum, mu: Array, second_order: Array) -> Array:
        return jnp.zeros_like(second_order)

    def product(self, u: Array, v: Array) -> Array:
        return jnp.zeros_like(u)

    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        zero = jnp.zeros(len(steps), steps.dtype)
        return zero, zero
