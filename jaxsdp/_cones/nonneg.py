"""The nonnegative orthant. Each entry is its own eigenvalue, so no basis is needed."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._cones.jordan import JordanCone, PairWeight, Spectrum
from jaxsdp._cones.protocol import Frame, Weights


class Nonnegative(JordanCone):
    is_separable = True

    @property
    def degree(self) -> int:
        return self.count * self.size

    def stretch(self, factors: Array) -> Array:
        return factors

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.ones(self.shape, dtype)

    def product(self, u: Array, v: Array) -> Array:
        return u * v

    def decompose(self, w: Array) -> Spectrum:
        return Spectrum(w, None)

    def compose(self, spectrum: Spectrum) -> Array:
        return spectrum.values

    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        return weight(spectrum.values, spectrum.values) * z

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        # The roots are taken separately, so that a point outside the cone gives NaN.
        scaling = jnp.sqrt(x) / jnp.sqrt(s)
        center = jnp.sqrt(x) * jnp.sqrt(s)
        return Frame(Spectrum(scaling, None), Spectrum(center, None))

    def weights(self, scaling: Spectrum) -> Weights:
        return Weights(scaling.values**2)
