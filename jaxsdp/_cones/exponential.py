"""The exponential cone, b·exp(a/b) ≤ c for x = (a, b, c).

Its barrier is −log(b·log(c/b) − a) − log b − log c. With r = log(c/b) and λ = τ²/(br − a), the
central path has

    s = (−λ,  λ(r − 1) + τ²/b,  λb/c + τ²/c).

Write plus for `smoothed_plus` at τ. The three equations of x − s = w are then

    λ = plus(w_a − br),    b = plus(w_b + (r − 1)λ),    c = plus(w_c + λ·exp(−r)).

For a given r, a lift solves the first equation and that of the larger of b and c. It then searches
for the r at which the remaining equation holds.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsdp._backend.roots import rising_root
from jaxsdp._backend.tracing import repeat
from jaxsdp._cones.barrier import BarrierCone
from jaxsdp._cones.protocol import smoothed_plus

# The solution of x = −∇f(x).
_IDENTITY = -0.8278383990656786, 0.8051020015847954, 1.2909277098569580
# This many Newton steps find a shadow. They start within a factor of two, on a function that is
# nearly straight.
_SHADOW_STEPS = 5
# For a given r, this many steps lead from the solution at τ = 0 to round-off.
_INNER_STEPS = 7
# b and c lie between about τ² and 1. So |r| is at most −2 log τ plus this margin.
_RATIO_MARGIN = 5.0


class Exponential(BarrierCone):
    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.array(_IDENTITY, dtype), self.shape)

    def margin(self, x: Array) -> Array:
        a, b, c = jnp.unstack(x, axis=-1)
        return jnp.where(b > 0, b * jnp.log(c / b) - a, -1)

    def distance_bound(self, x: Array) -> Array:
        # Move to the face a ≤ 0, b = 0, c ≥ 0. If b is positive, lowering a or raising c will do.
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
        return _dual_point(1 / (b * r - a), r, b, c, mu=1)

    def shadow(self, s: Array) -> Array:
        # With q = 1/(λb), the three equations for s become q + log(1 + q) = slack.
        u, v, w = jnp.unstack(s, axis=-1)
        logarithm = jnp.log(-u / w)
        slack = 1 - v / u - logarithm

        def newton_step(_: Array, q: Array) -> Array:
            return q - (q + jnp.log1p(q) - slack) * (1 + q) / (2 + q)

        q = repeat(_SHADOW_STEPS, newton_step, slack / 2)
        b = -1 / (u * q)
        a = b * (logarithm + jnp.log1p(q)) + 1 / u
        c = (1 + 1 / q) / w
        return jnp.stack([a, b, c], -1)

    def hessian(self, x: Array, s: Array, tau: Array) -> tuple[Array, Array]:
        # For the margin g = br − a, the barrier's first term has the Hessian ∇g∇gᵀ/g² − ∇²g/g. Each
        # of these two parts has rank one. The other two terms give the diagonal.
        b = x[:, 1]
        c = x[:, 2]
        lam = -s[:, 0]
        tau = tau[:, 0]
        zero = jnp.zeros_like(b)
        one = jnp.ones_like(b)
        normal = (lam / tau)[:, None] * jnp.stack([-one, jnp.log(c / b) - 1, b / c], -1)
        curvature = jnp.sqrt(lam / b)[:, None] * jnp.stack([zero, one, -b / c], -1)
        return jnp.stack([zero, tau / b, tau / c], -1), jnp.stack([normal, curvature])

    def central_pair(self, w: Array, tau: Array) -> tuple[Array, Array]:
        w_a, w_b, w_c = jnp.unstack(w, axis=-1)
        tau = tau[:, 0]

        def excess(r: Array) -> Array:
            """Return the residual of the equation of the smaller of b and c."""
            b, c, lam = _given_ratio(r, w_a, w_b, w_c, tau)
            of_b = w_b + lam * (r - 1) - b + tau**2 / b
            of_c = c / b * (c - w_c) - tau**2 / b - lam
            return jnp.where(r > 0, of_b, of_c)

        reach = _RATIO_MARGIN - 2 * jnp.log(tau)
        r = rising_root(excess, -reach, reach, jnp.zeros_like(tau))
        b, c, lam = _given_ratio(r, w_a, w_b, w_c, tau)
        # The two formulas for a are equal. Each is used where it does not cancel.
        a = jnp.where(lam > tau, b * r - tau**2 / lam, w_a - lam)
        # Where c is tiny, λb/c magnifies the round-off of λ, and the equation of c gives λ better.
        c_is_tiny = (r < 0) & (-w_c * c > 2 * tau**2)
        lam = jnp.where(c_is_tiny, ((c - w_c) * c - tau**2) / b, lam)
        return jnp.stack([a, b, c], -1), _dual_point(lam, r, b, c, mu=tau**2)


def _dual_point(lam: Array, r: Array, b: Array, c: Array, mu: Array | int) -> Array:
    """Return the s of the central path at τ² = μ."""
    return jnp.stack([-lam, lam * (r - 1) + mu / b, (lam * b + mu) / c], -1)


def _given_ratio(
    r: Array, w_a: Array, w_b: Array, w_c: Array, tau: Array
) -> tuple[Array, Array, Array]:
    """Return the b, c and λ that meet two of the three equations for this r.

    With p for the larger of b and c, these have the form p = plus(w_p + kλ) and λ = plus(w_a − ℓp).
    """
    p_is_c = r > 0
    ratio = jnp.exp(jnp.where(p_is_c, -r, r))  # the smaller of b and c, over p
    w_p = jnp.where(p_is_c, w_c, w_b)
    k = jnp.where(p_is_c, ratio, r - 1)
    ell = jnp.where(p_is_c, r * ratio, r)  # In both cases kℓ ≥ 0.

    def improve(p: Array, k: Array, ell: Array) -> Array:
        """Solve the equation of p, with λ replaced by its tangent at the last p."""
        lam = smoothed_plus(w_a - ell * p, tau)
        gain = k * ell / (1 + (tau / lam) ** 2)
        return smoothed_plus(w_p + k * lam + gain * p, tau * jnp.sqrt(1 + gain)) / (1 + gain)

    # At the solution a step does not depend on its start. So the last step alone gives the
    # derivative in r, and the others need none.
    fixed_k, fixed_ell = lax.stop_gradient((k, ell))
    # Start from the solution at τ = 0. There p is w_p if λ = 0, and otherwise `coupled`.
    coupled = (w_p + fixed_k * w_a) / (1 + fixed_k * fixed_ell)
    p = jnp.maximum(jnp.where(p_is_c, jnp.maximum(coupled, w_p), jnp.minimum(coupled, w_p)), 0)
    p = repeat(_INNER_STEPS, lambda _, p: improve(p, fixed_k, fixed_ell), p, like=tau)
    p = improve(p, k, ell)

    b = jnp.where(p_is_c, ratio * p, p)
    c = jnp.where(p_is_c, p, ratio * p)
    return b, c, smoothed_plus(w_a - ell * p, tau)
