"""The power cone, p ≥ |c| for x = (a, b, c), where p = a^α·b^β and β = 1 − α.

Its barrier is −log(p² − c²) − β log a − α log b. With κ = 2τ²p²/(p² − c²), the central path has

    s = ((ακ + βτ²)/a,  (βκ + ατ²)/b,  −κc/p²).

Once κ is known, a and b follow from their own equations, and |c| = p·√(1 − 2τ²/κ). So a lift and a
shadow each solve one equation, that of c, for the unknown t = log(κ − 2τ²).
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

# A bound on κ − 2τ² in a lift. That is |c·s_c|, and both factors are about as large as w and τ,
# which are at most 1.
_MOST_KAPPA = 64.0


@dataclass(frozen=True)
class Power(BarrierCone):
    powers: tuple[float, ...]  # the α of each cone

    def _exponents(self, dtype: DTypeLike) -> tuple[Array, Array]:
        alpha = np.array(self.powers)
        return jnp.asarray(alpha, dtype), jnp.asarray(1 - alpha, dtype)

    def _mean(self, a: Array, b: Array) -> Array:
        """Return a^α·b^β."""
        alpha, beta = self._exponents(a.dtype)
        return jnp.exp(alpha * jnp.log(a) + beta * jnp.log(b))

    def _products(self, kappa: Array, mu: Array | int) -> tuple[Array, Array]:
        """Return a·s_a and b·s_b on the central path at τ² = μ."""
        alpha, beta = self._exponents(kappa.dtype)
        return alpha * kappa + beta * mu, beta * kappa + alpha * mu

    def _dual_point(self, kappa: Array, a: Array, b: Array, c: Array, mu: Array | int) -> Array:
        """Return the s of the central path at τ² = μ."""
        a_product, b_product = self._products(kappa, mu)
        p = self._mean(a, b)
        return jnp.stack([a_product / a, b_product / b, -kappa / p * (c / p)], -1)

    def identity(self, dtype: DTypeLike) -> Array:
        alpha, beta = self._exponents(dtype)
        return jnp.stack([jnp.sqrt(1 + alpha), jnp.sqrt(1 + beta), 0 * alpha], -1)

    def margin(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        return self._mean(a, b) - jnp.abs(c)

    def distance_bound(self, x: Array) -> Array:
        # Raise a and b to zero. Then move the one entry that needs the shortest move.
        alpha, beta = self._exponents(x.dtype)
        to_orthant = jnp.maximum(-x[:, :2], 0).sum(-1)
        a, b = jnp.unstack(jnp.maximum(x[:, :2], 0), axis=-1)
        c = jnp.abs(x[:, 2])
        by_a = (c / b**beta) ** (1 / alpha) - a
        by_b = (c / a**alpha) ** (1 / beta) - b
        by_c = c - self._mean(a, b)
        return to_orthant + jnp.maximum(jnp.fmin(by_c, jnp.fmin(by_a, by_b)), 0)

    def from_dual(self, s: Array) -> Array:
        # The dual cone is (u/α)^α·(v/β)^β ≥ |w|. Scaling w, and not u and v, keeps distances within
        # a factor of 2.
        alpha, beta = self._exponents(s.dtype)
        return s.at[..., 2].multiply(self._mean(alpha, beta))

    def partner(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        kappa = 2 / (1 - (c / self._mean(a, b)) ** 2)
        return self._dual_point(kappa, a, b, c, mu=1)

    def shadow(self, s: Array) -> Array:
        # At τ = 1 the equation of c is |w| = √(κ(κ − 2))/p, and p is the mean of the products over
        # the mean of u and v.
        u, v, w = jnp.unstack(s, axis=-1)
        wanted = jnp.log(jnp.abs(w) / self._mean(u, v) + epsilon(s))

        def excess(t: Array) -> Array:
            kappa = 2 + jnp.exp(t)
            log_root = (t + jnp.log(kappa)) / 2
            return log_root - jnp.log(self._mean(*self._products(kappa, mu=1))) - wanted

        reach = jnp.full_like(u, -2 * np.log(epsilon(s)))
        kappa = 2 + jnp.exp(rising_root(excess, -reach, reach, jnp.zeros_like(u)))
        a_product, b_product = self._products(kappa, mu=1)
        a = a_product / u
        b = b_product / v
        return jnp.stack([a, b, -w * self._mean(a, b) ** 2 / kappa], -1)

    def hessian(self, x: Array, s: Array, tau: Array) -> tuple[Array, Array]:
        # The barrier's first term is −log(p − |c|) − log(p + |c|). The gradients of these two
        # margins give a row each, and the concavity of p gives a third. The other terms give the
        # diagonal.
        alpha, beta = self._exponents(x.dtype)
        a, b, c = jnp.unstack(x, axis=-1)
        tau = tau[:, 0]
        p = self._mean(a, b)
        kappa = a * s[:, 0] + b * s[:, 1] - tau**2
        zero = jnp.zeros_like(a)
        sign = jnp.where(c < 0, zero - 1, 1)
        far_margin = 1 + sign * c / p  # (p + |c|)/p

        def row(weight: Array, slope_in_c: Array) -> Array:
            return weight[:, None] * jnp.stack([alpha / a, beta / b, slope_in_c / p], -1)

        # The near margin p − |c| would cancel, so κ supplies it.
        near = row(kappa * far_margin / (2 * tau), -sign)
        far = row(tau / far_margin, sign)
        curvature = jnp.sqrt(kappa * alpha * beta)[:, None] * jnp.stack([1 / a, -1 / b, zero], -1)
        diagonal = jnp.stack([tau * jnp.sqrt(beta) / a, tau * jnp.sqrt(alpha) / b, zero], -1)
        return diagonal, jnp.stack([near, far, curvature])

    def central_pair(self, w: Array, tau: Array) -> tuple[Array, Array]:
        # The equation of c is c·(1 + κ/p²) = w_c, which is solved in logarithms.
        w_a, w_b, w_c = jnp.unstack(w, axis=-1)
        mu = tau[:, 0] ** 2
        wanted = jnp.log(jnp.abs(w_c) + epsilon(w) ** 2)

        def unknowns(t: Array) -> tuple[Array, Array, Array, Array]:
            """Return κ, a, b and p."""
            kappa = 2 * mu + jnp.exp(t)
            a_product, b_product = self._products(kappa, mu)
            a = smoothed_plus(w_a, jnp.sqrt(a_product))
            b = smoothed_plus(w_b, jnp.sqrt(b_product))
            return kappa, a, b, self._mean(a, b)

        def excess(t: Array) -> Array:
            kappa, _, _, p = unknowns(t)
            return jnp.log(p + kappa / p) - jnp.log1p(2 * mu * jnp.exp(-t)) / 2 - wanted

        low = jnp.log(mu * epsilon(w))
        high = jnp.full_like(mu, np.log(_MOST_KAPPA))
        kappa, a, b, p = unknowns(rising_root(excess, low, high, jnp.zeros_like(mu)))
        c = w_c * p / (p + kappa / p)
        return jnp.stack([a, b, c], -1), self._dual_point(kappa, a, b, c, mu)
