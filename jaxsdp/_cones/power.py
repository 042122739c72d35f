"""The power cone p = a^α·b^β ≥ |c| with β = 1 − α, and the barrier −log(p² − c²) − β log a − α log b.

On the central path, with κ = 2τ²p²/(p² − c²), s is ((ακ + βτ²)/a, (βκ + ατ²)/b, −κc/p²).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.roots import rising_root
from jaxsdp._cones.barrier import BarrierCone
from jaxsdp._cones.protocol import smoothed_plus

_MOST_KAPPA = 64.0  # κ − 2τ² = |c·s₂|, and both factors are of the size of w and τ


@dataclass(frozen=True)
class Power(BarrierCone):
    powers: tuple[float, ...]

    def _exponents(self, dtype: DTypeLike) -> tuple[Array, Array]:
        alpha = np.array(self.powers)
        return jnp.asarray(alpha, dtype), jnp.asarray(1 - alpha, dtype)

    def _mean(self, a: Array, b: Array) -> Array:
        alpha, beta = self._exponents(a.dtype)
        return jnp.exp(alpha * jnp.log(a) + beta * jnp.log(b))

    def _shares(self, kappa: Array, mu: Array | int) -> tuple[Array, Array]:
        """a·s₀ and b·s₁."""
        alpha, beta = self._exponents(kappa.dtype)
        return alpha * kappa + beta * mu, beta * kappa + alpha * mu

    def _dual_point(self, kappa: Array, a: Array, b: Array, c: Array, mu: Array | int) -> Array:
        (first, second) = self._shares(kappa, mu)
        p = self._mean(a, b)
        return jnp.stack([first / a, second / b, -kappa / p * (c / p)], -1)

    def identity(self, dtype: DTypeLike) -> Array:
        alpha, beta = self._exponents(dtype)
        return jnp.stack([jnp.sqrt(1 + alpha), jnp.sqrt(1 + beta), 0 * alpha], -1)

    def margin(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        return self._mean(a, b) - jnp.abs(c)

    def distance_bound(self, x: Array) -> Array:
        alpha, beta = self._exponents(x.dtype)
        (a, b) = jnp.unstack(jnp.maximum(x[:, :2], 0), axis=-1)
        c = jnp.abs(x[:, 2])
        by_a_or_b = jnp.fmin((c / b**beta) ** (1 / alpha) - a, (c / a**alpha) ** (1 / beta) - b)
        return jnp.maximum(-x[:, :2], 0).sum(-1) + jnp.maximum(
            jnp.fmin(c - self._mean(a, b), by_a_or_b), 0
        )

    def from_dual(self, s: Array) -> Array:
        # The dual cone is (u/α)^α·(v/β)^β ≥ |w|. Scaling w in place of u and v keeps distances within a factor of 2.
        return s.at[..., 2].multiply(self._mean(*self._exponents(s.dtype)))

    def partner(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        return self._dual_point(2 / (1 - (c / self._mean(a, b)) ** 2), a, b, c, 1)

    def shadow(self, s: Array) -> Array:
        u, v, w = jnp.unstack(s, axis=-1)
        wanted = jnp.log(jnp.abs(w) / self._mean(u, v) + epsilon(s))

        def excess(logarithm: Array) -> Array:
            kappa = 2 + jnp.exp(logarithm)
            return (
                (logarithm + jnp.log(kappa)) / 2
                - jnp.log(self._mean(*self._shares(kappa, 1)))
                - wanted
            )

        reach = jnp.full_like(u, -2 * np.log(epsilon(s)))
        beyond = jnp.exp(rising_root(excess, -reach, reach, jnp.zeros_like(u)))
        first, second = self._shares(2 + beyond, 1)
        a = first / u
        b = second / v
        return jnp.stack([a, b, -w * self._mean(a, b) ** 2 / (2 + beyond)], -1)

    def hessian(self, x: Array, s: Array, tau: Array) -> tuple[Array, Array]:
        # The barrier's first term is −log(p − |c|) − log(p + |c|), and p is concave.
        (alpha, beta) = self._exponents(x.dtype)
        (a, b, c) = jnp.unstack(x, axis=-1)
        tau = tau[:, 0]
        p = self._mean(a, b)
        kappa = a * s[:, 0] + b * s[:, 1] - tau**2
        zero = jnp.zeros_like(a)
        sign = jnp.where(c < 0, zero - 1, 1)
        far = 1 + sign * c / p
        sides = [
            weight[:, None] * jnp.stack([alpha / a, beta / b, side / p], -1)
            for weight, side in ((kappa * far / (2 * tau), -sign), (tau / far, sign))
        ]
        bend = jnp.sqrt(kappa * alpha * beta)[:, None] * jnp.stack([1 / a, -1 / b, zero], -1)
        return jnp.stack(
            [tau * jnp.sqrt(beta) / a, tau * jnp.sqrt(alpha) / b, zero], -1
        ), jnp.stack([*sides, bend])

    def central_pair(self, w: Array, tau: Array) -> tuple[Array, Array]:
        (w_a, w_b, w_c) = jnp.unstack(w, axis=-1)
        mu = tau[:, 0] ** 2
        wanted = jnp.log(jnp.abs(w_c) + epsilon(w) ** 2)

        def given(logarithm: Array) -> tuple[Array, Array, Array, Array]:
            kappa = 2 * mu + jnp.exp(logarithm)
            first, second = self._shares(kappa, mu)
            a = smoothed_plus(w_a, jnp.sqrt(first))
            b = smoothed_plus(w_b, jnp.sqrt(second))
            return kappa, a, b, self._mean(a, b)

        def excess(logarithm: Array) -> Array:
            kappa, _, _, p = given(logarithm)
            return jnp.log(p + kappa / p) - jnp.log1p(2 * mu * jnp.exp(-logarithm)) / 2 - wanted

        high = jnp.full_like(mu, np.log(_MOST_KAPPA))
        kappa, a, b, p = given(
            rising_root(excess, jnp.log(mu * epsilon(w)), high, jnp.zeros_like(mu))
        )
        c = w_c * p / (p + kappa / p)
        return jnp.stack([a, b, c], -1), self._dual_point(kappa, a, b, c, mu)
