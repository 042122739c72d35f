"""The exponential cone b·exp(a/b) ≤ c, with the barrier −log(b·log(c/b) − a) − log b − log c.

On the central path, with r = log(c/b) and λ = τ²/(br − a), s is (−λ, λ(r − 1) + τ²/b, λb/c + τ²/c).
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsdp._backend.roots import rising_root
from jaxsdp._backend.tracing import repeat
from jaxsdp._cones.barrier import BarrierCone
from jaxsdp._cones.protocol import smoothed_plus

_IDENTITY = -0.8278383990656786, 0.8051020015847954, 1.2909277098569580  # the root of x + ∇f(x)
_SHADOW_STEPS = 5  # Newton's method starts within a factor of two, on a nearly straight function
_INNER_STEPS = 7  # from the solution at τ = 0, these reach round-off
_RATIO_MARGIN = 5.0  # b and c lie between about τ² and 1, which bounds r


class Exponential(BarrierCone):
    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.array(_IDENTITY, dtype), self.shape)

    def margin(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        return jnp.where(b > 0, b * jnp.log(c / b) - a, -1)

    def distance_bound(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        to_face = jnp.maximum(a, 0) + jnp.abs(b) + jnp.maximum(-c, 0)
        by_a_or_c = jnp.fmin(-self.margin(x), b * jnp.exp(a / b) - c)
        return jnp.maximum(jnp.fmin(to_face, jnp.where(b > 0, by_a_or_c, jnp.inf)), 0)

    def from_dual(self, s: Array) -> Array:
        u, v, w = jnp.unstack(s, axis=-1)
        return jnp.stack([u - v, -u, w], -1)

    def partner(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        r = jnp.log(c / b)
        return _dual_point(1 / (b * r - a), r, b, c, 1)

    def shadow(self, s: Array) -> Array:
        # With q = 1/(λb), the three equations become q + log(1 + q) = slack.
        u, v, w = jnp.unstack(s, axis=-1)
        logarithm = jnp.log(-u / w)
        slack = 1 - v / u - logarithm
        q = repeat(
            _SHADOW_STEPS,
            lambda _, q: q - (q + jnp.log1p(q) - slack) * (1 + q) / (2 + q),
            slack / 2,
        )
        b = -1 / (u * q)
        return jnp.stack([b * (logarithm + jnp.log1p(q)) + 1 / u, b, (1 + 1 / q) / w], -1)

    def hessian(self, x: Array, s: Array, tau: Array) -> tuple[Array, Array]:
        b = x[:, 1]
        c = x[:, 2]
        lam = -s[:, 0]
        tau = tau[:, 0]
        zero = jnp.zeros_like(b)
        one = jnp.ones_like(b)
        normal = (lam / tau)[:, None] * jnp.stack([-one, jnp.log(c / b) - 1, b / c], -1)
        bend = jnp.sqrt(lam / b)[:, None] * jnp.stack([zero, one, -b / c], -1)
        return jnp.stack([zero, tau / b, tau / c], -1), jnp.stack([normal, bend])

    def central_pair(self, w: Array, tau: Array) -> tuple[Array, Array]:
        parts = jnp.unstack(w, axis=-1)
        tau = tau[:, 0]

        def excess(r: Array) -> Array:
            """What is left of the equation of the smaller of b and c."""
            b, c, lam = _given_ratio(r, parts, tau)
            for_b = parts[1] + lam * (r - 1) - b + tau**2 / b
            return jnp.where(r > 0, for_b, c / b * (c - parts[2]) - tau**2 / b - lam)

        reach = _RATIO_MARGIN - 2 * jnp.log(tau)
        r = rising_root(excess, -reach, reach, jnp.zeros_like(tau))
        b, c, lam = _given_ratio(r, parts, tau)
        a = jnp.where(lam > tau, b * r - tau**2 / lam, parts[0] - lam)
        # Where c is tiny, λb/c magnifies the round-off of λ, and the equation of c tells λ better.
        lam = jnp.where(
            (r < 0) & (-parts[2] * c > 2 * tau**2), ((c - parts[2]) * c - tau**2) / b, lam
        )
        return jnp.stack([a, b, c], -1), _dual_point(lam, r, b, c, tau**2)


def _dual_point(lam: Array, r: Array, b: Array, c: Array, mu: Array | int) -> Array:
    return jnp.stack([-lam, lam * (r - 1) + mu / b, (lam * b + mu) / c], -1)


def _given_ratio(r: Array, w: tuple[Array, ...], tau: Array) -> tuple[Array, Array, Array]:
    """The b, c and λ that meet the equations of a and of p, the larger of b and c.

    Those are p = plus(w_p + kλ) and λ = plus(w_a − lp), with kl ≥ 0.
    """
    (w_a, w_b, w_c) = w
    rises = r > 0
    ratio = jnp.exp(jnp.where(rises, -r, r))
    w_p = jnp.where(rises, w_c, w_b)
    k = jnp.where(rises, ratio, r - 1)
    ell = jnp.where(rises, r * ratio, r)

    def improve(p: Array, k: Array, ell: Array) -> Array:
        """Solve for p with λ replaced by its tangent."""
        lam = smoothed_plus(w_a - ell * p, tau)
        gain = k * ell / (1 + (tau / lam) ** 2)
        return smoothed_plus(w_p + k * lam + gain * p, tau * jnp.sqrt(1 + gain)) / (1 + gain)

    fixed = lax.stop_gradient((k, ell))
    coupled = (w_p + fixed[0] * w_a) / (1 + fixed[0] * fixed[1])
    p = jnp.maximum(jnp.where(rises, jnp.maximum(coupled, w_p), jnp.minimum(coupled, w_p)), 0)
    # At the solution a step does not depend on its start, so the last one alone gives the derivative in r.
    p = improve(repeat(_INNER_STEPS, lambda _, p: improve(p, *fixed), p, like=tau), k, ell)
    return (
        jnp.where(rises, ratio * p, p),
        jnp.where(rises, p, ratio * p),
        smoothed_plus(w_a - ell * p, tau),
    )
