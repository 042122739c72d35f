"""The second-order cone x₀ ≥ ‖x₁…‖. Its two eigenvalues are x₀ ± ‖x₁…‖, and its basis is the direction of x₁…."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.linalg import divide, short_sum
from jaxsdp._cones.jordan import JordanCone, PairWeight, Spectrum
from jaxsdp._cones.protocol import Frame, Weights


class SecondOrder(JordanCone):
    @property
    def degree(self) -> int:
        return self.count

    def equilibrate(self, squares: Array) -> Array:
        mean = divide(
            squares.sum(-1, keepdims=True),
            (squares > 0).sum(-1, keepdims=True, dtype=squares.dtype),
        )
        return jnp.broadcast_to(mean, self.shape)

    def stretch(self, factors: Array) -> Array:
        return jnp.broadcast_to(factors[:, :1], self.shape)

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.eye(1, self.size, dtype=dtype), self.shape)

    def product(self, u: Array, v: Array) -> Array:
        return jnp.hstack([_inner(u, v), u[:, :1] * v[:, 1:] + v[:, :1] * u[:, 1:]])

    def decompose(self, w: Array) -> Spectrum:
        head = w[:, :1]
        tail = w[:, 1:]
        length = jnp.sqrt(_inner(tail, tail))
        direction = jnp.where(
            length > 0, tail * divide(1.0, length), jnp.eye(1, self.size - 1, dtype=w.dtype)
        )
        return Spectrum(jnp.hstack([head + length, head - length]), direction)

    def compose(self, spectrum: Spectrum) -> Array:
        high, low, direction = _unpack(spectrum)
        return jnp.hstack([(high + low) / 2, (high - low) / 2 * direction])

    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        high, low, direction = _unpack(spectrum)
        along = _inner(direction, z[:, 1:])
        first = weight(high, high) * (z[:, :1] + along)
        second = weight(low, low) * (z[:, :1] - along)
        across = weight(high, low) * (z[:, 1:] - along * direction)
        return jnp.hstack([(first + second) / 2, (first - second) / 2 * direction + across])

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        x_size, s_size = (
            jnp.sqrt(self.decompose(z).values).prod(-1, keepdims=True) for z in (x, s)
        )
        x_unit = x / x_size
        s_unit = s / s_size
        middle = (x_unit + self._reflection(x.dtype) * s_unit) / jnp.sqrt(
            2 + 2 * _inner(x_unit, s_unit)
        )
        high, _, direction = _unpack(self.decompose(middle))
        # The middle point has determinant 1, which gives its lower eigenvalue without cancellation.
        scaling = Spectrum(jnp.sqrt(x_size / s_size) * jnp.hstack([high, 1 / high]), direction)
        high, _, direction = _unpack(self.decompose(self.into(scaling, s)))
        return Frame(scaling, Spectrum(jnp.hstack([high, x_size * s_size / high]), direction))

    def weights(self, scaling: Spectrum) -> Weights:
        determinant = scaling.values.prod(-1, keepdims=True)
        return Weights(
            -determinant * self._reflection(determinant.dtype), 2**0.5 * self.compose(scaling)
        )

    def spectral_weights(self, scaling: Spectrum) -> tuple[Array, Array]:
        """The same map as diag(main) + uuᵀ − vvᵀ with a positive diagonal. Return main, and u and v stacked."""
        high, low, direction = _unpack(scaling)
        spread = jnp.maximum(high - low, 0)  # round-off may reverse two values that are equal
        sides = [
            jnp.sqrt(value * spread / 2) * jnp.hstack([jnp.ones_like(high), sign * direction])
            for value, sign in ((high, 1), (low, -1))
        ]
        return jnp.broadcast_to(high * low, self.shape), jnp.stack(sides)

    def _reflection(self, dtype: DTypeLike) -> Array:
        return 2 * self.identity(dtype) - 1


def _inner(u: Array, v: Array) -> Array:
    return short_sum(u * v, -1)[..., None]


def _unpack(spectrum: Spectrum) -> tuple[Array, Array, Array]:
    assert spectrum.basis is not None
    return spectrum.values[:, :1], spectrum.values[:, 1:], spectrum.basis
