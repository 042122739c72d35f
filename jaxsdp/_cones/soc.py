"""The second-order cone, head ≥ ‖tail‖ for x = (head, tail).

A point has the two eigenvalues head ± ‖tail‖, called high and low, and its determinant is their
product. The `basis` of its spectrum is the direction of its tail.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.linalg import divide
from jaxsdp._cones.jordan import JordanCone, PairWeight, Spectrum
from jaxsdp._cones.protocol import Frame, Weights, block_means
from jaxsdp._cones.small_matrices import inner


class SecondOrder(JordanCone):
    @property
    def degree(self) -> int:
        return self.count

    def equilibrate(self, squares: Array) -> Array:
        return block_means(squares)

    def stretch(self, factors: Array) -> Array:
        return jnp.broadcast_to(_head(factors), self.shape)

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.eye(1, self.size, dtype=dtype), self.shape)

    def product(self, u: Array, v: Array) -> Array:
        return jnp.hstack([inner(u, v), _head(u) * _tail(v) + _head(v) * _tail(u)])

    def decompose(self, w: Array) -> Spectrum:
        head = _head(w)
        tail = _tail(w)
        length = jnp.sqrt(inner(tail, tail))
        any_direction = jnp.eye(1, self.size - 1, dtype=w.dtype)
        direction = jnp.where(length > 0, tail * divide(1.0, length), any_direction)
        return Spectrum(jnp.hstack([head + length, head - length]), direction)

    def compose(self, spectrum: Spectrum) -> Array:
        high, low, direction = _unpack(spectrum)
        return jnp.hstack([(high + low) / 2, (high - low) / 2 * direction])

    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        # z has a part along each of the two eigenvectors (1, ±direction)/2, and a part across both.
        high, low, direction = _unpack(spectrum)
        along = inner(direction, _tail(z))
        in_high = weight(high, high) * (_head(z) + along)
        in_low = weight(low, low) * (_head(z) - along)
        across = weight(high, low) * (_tail(z) - along * direction)
        return jnp.hstack([(in_high + in_low) / 2, (in_high - in_low) / 2 * direction + across])

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        # Each size is the root of a determinant, and is NaN for a point outside the cone.
        x_size = jnp.sqrt(self.decompose(x).values).prod(-1, keepdims=True)
        s_size = jnp.sqrt(self.decompose(s).values).prod(-1, keepdims=True)
        x_unit = x / x_size
        s_unit = s / s_size

        # This is the Nesterov–Todd point of the two unit points. Its determinant is 1, which gives
        # its low eigenvalue without cancellation.
        middle = x_unit + self._reflection(x.dtype) * s_unit
        middle /= jnp.sqrt(2 + 2 * inner(x_unit, s_unit))
        high, _, direction = _unpack(self.decompose(middle))
        scaling = Spectrum(jnp.sqrt(x_size / s_size) * jnp.hstack([high, 1 / high]), direction)

        # The determinant of Λ is known too.
        high, _, direction = _unpack(self.decompose(self.into(scaling, s)))
        center = Spectrum(jnp.hstack([high, x_size * s_size / high]), direction)
        return Frame(scaling, center)

    def weights(self, scaling: Spectrum) -> Weights:
        """Return 2wwᵀ − det(w)·J, for the Nesterov–Todd point w and the reflection J."""
        determinant = scaling.values.prod(-1, keepdims=True)
        main = -determinant * self._reflection(determinant.dtype)
        return Weights(main, rank_one=2**0.5 * self.compose(scaling))

    def spectral_weights(self, scaling: Spectrum) -> tuple[Array, Array]:
        """Write the map of `weights` as diag(main) + uuᵀ − vvᵀ, with a positive diagonal.

        Returns:
            The diagonal, and u and v stacked along a new first axis.
        """
        high, low, direction = _unpack(scaling)
        spread = jnp.maximum(high - low, 0)  # Round-off may reverse two equal values.
        u = jnp.sqrt(high * spread / 2) * jnp.hstack([jnp.ones_like(high), direction])
        v = jnp.sqrt(low * spread / 2) * jnp.hstack([jnp.ones_like(high), -direction])
        return jnp.broadcast_to(high * low, self.shape), jnp.stack([u, v])

    def _reflection(self, dtype: DTypeLike) -> Array:
        """Return the diagonal (1, −1, …, −1) of J."""
        return 2 * self.identity(dtype) - 1


def _head(x: Array) -> Array:
    return x[:, :1]


def _tail(x: Array) -> Array:
    return x[:, 1:]


def _unpack(spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """Return the high eigenvalue, the low eigenvalue and the direction."""
    assert spectrum.basis is not None
    return spectrum.values[:, :1], spectrum.values[:, 1:], spectrum.basis
