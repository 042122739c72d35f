"""What the exponential and power cones share. They have three entries, and no Jordan product.

Each is described by a barrier f of degree 3, whose central path is s = −τ²∇f(x). Differentiating
that together with x − s = w gives the derivative of a lift,

    dx = (I + τ²∇²f(x))⁻¹ (dw + 2s·dτ/τ).

A frame's scaling is a matrix T with TTᵀs = x. The frames and the corrector follow Dahl and Andersen
(Math. Programming 194, 2022).
"""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import einsum, epsilon
from jaxsdp._backend.tracing import blank, repeat, usual_promotion
from jaxsdp._cones import small_matrices as small
from jaxsdp._cones.protocol import Cone, Frame, block_means

# The cube root of a step's length is bisected this often, which gives a length near 1 to 0.3%.
_BISECTIONS = 10
# With the margin that a step keeps from the boundary, no length above this one matters.
_LONGEST = 1.12
# A length of zero is replaced by this one, so that its reciprocal is finite.
_SHORTEST = 1e-12
# A frame's second secant is noise if the pair deviates from the central path by less than this
# share of μ,
_LEAST_DEVIATION = 1e-3
# or by less than this many times ε times the terms of x•s.
_DEVIATION_ROUND_OFFS = 30.0


class Lifted(NamedTuple):
    """The result of `resolve`."""

    x: Array
    s: Array
    diagonal: Array  # These two give τ²∇²f(x), as in `BarrierCone.hessian`.
    rows: Array
    slope_root: Array  # the R with RRᵀ = (I + τ²∇²f(x))⁻¹


class Center(NamedTuple):
    """What a frame keeps of its pair."""

    x: Array
    s: Array
    values: Array  # the result of `center_values`
    dual_scaling: Array  # T⁻ᵀ, which takes a dual vector out of the frame
    root: Array  # the R with RRᵀ = ∇²f(x)⁻¹


class _Bisection(NamedTuple):
    """The state of the search for the primal and the dual step length."""

    inside: Array  # the largest cube roots that are known to stay inside
    increment: Array  # what is tried next


class BarrierCone(Cone):
    is_symmetric = False

    @abstractmethod
    def margin(self, x: Array) -> Array:
        """Return for each cone a number that is positive in the interior. Outside it may be NaN."""

    @abstractmethod
    def distance_bound(self, x: Array) -> Array:
        """Return for each cone an upper bound on the distance of x from it, or zero inside."""

    @abstractmethod
    def from_dual(self, s: Array) -> Array:
        """Apply a linear map that takes the dual cone onto the cone."""

    @abstractmethod
    def partner(self, x: Array) -> Array:
        """Return −∇f(x)."""

    @abstractmethod
    def shadow(self, s: Array) -> Array:
        """Return the x with −∇f(x) = s."""

    @abstractmethod
    def hessian(self, x: Array, s: Array, tau: Array) -> tuple[Array, Array]:
        """Return the d and the rows r with τ²∇²f(x) = diag(d)² + Σ rrᵀ, for a central pair."""

    @abstractmethod
    def central_pair(self, w: Array, tau: Array) -> tuple[Array, Array]:
        """Return the central pair with x − s = w, each accurate relative to its own size.

        The caller makes sure that no entry of w exceeds 1 in size, and that ε ≤ τ ≤ 1.
        """

    @property
    def degree(self) -> int:
        return 3 * self.count

    def equilibrate(self, squares: Array) -> Array:
        return block_means(squares)

    def violation(self, x: Array, dual: bool) -> Array:
        return self.distance_bound(self.from_dual(x) if dual else x).max()

    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        """Return the difference between x and the lift of x − s."""
        size, unit_tau = _units(x - s, tau)
        lifted_x, _ = _differentiable_pair(self, (x - s) / size, unit_tau)
        return x - size * lifted_x

    def resolve(self, w: Array, tau: Array) -> Lifted:
        size, unit_tau = _units(w, tau)
        x, s = self.central_pair(w / size, unit_tau)
        diagonal, rows = self.hessian(x, s, unit_tau)  # τ²∇²f(x) does not depend on the unit.
        return Lifted(size * x, size * s, diagonal, rows, _slope_root(diagonal, rows))

    def lift(self, resolved: Lifted, tau: Array) -> Array:
        return resolved.x

    def lift_dual(self, resolved: Lifted, tau: Array) -> Array:
        return resolved.s

    def lift_slope(self, resolved: Lifted, tau: Array, dw: Array) -> Array:
        return small.times(resolved.slope_root, small.transposed_times(resolved.slope_root, dw))

    def lifted_frame(self, resolved: Lifted, tau: Array) -> Frame:
        # For the pair's Hessian H, the weights are (H + τ²I)⁻¹ + τ²I. The inner term caps them, and
        # the outer one is their floor. No center is needed here, so it is left as zeros.
        upper = small.gram_factor(jnp.hypot(resolved.diagonal, tau), resolved.rows)
        capped = small.triangular_inverse(upper)
        floored = small.gram_factor(jnp.full_like(resolved.x, tau), jnp.moveaxis(capped, -1, 0))
        return Frame(floored.mT, blank(self.frame, resolved.x, resolved.x, tau).center)

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        is_inside = (self.margin(x) > 0) & (self.margin(self.from_dual(s)) > 0)
        mu = jnp.where(is_inside[:, None], small.inner(x, s) / 3, jnp.nan)  # each cone's own

        # Go to local variables, in which μ∇²f(x) is the identity.
        upper = small.gram_factor(*self.hessian(x, mu * self.partner(x), jnp.sqrt(mu)))
        root = small.triangular_inverse(upper)
        x_local = small.times(upper, x)
        s_local = small.transposed_times(root, s)

        # The offsets x − μ·shadow(s) and s − μ·partner(x) vanish on the central path.
        x_offset = small.times(upper, x - mu * self.shadow(s))
        s_offset = s_local - x_local
        deviation = small.inner(x_offset, s_offset) / (3 * mu)
        noise = _DEVIATION_ROUND_OFFS * epsilon(x) * small.inner(jnp.abs(x), jnp.abs(s)) / mu
        is_off = deviation > jnp.maximum(_LEAST_DEVIATION, noise)

        # One secant update makes TTᵀ map s to x. A second makes it map the one offset to the other,
        # and so partner(x) to shadow(s).
        identity = jnp.broadcast_to(jnp.eye(3, dtype=x.dtype), upper.shape)
        local = _secant_update(identity, x_local, s_local)
        local = jnp.where(is_off[..., None], _secant_update(local, x_offset, s_offset), local)

        center = Center(
            x=x,
            s=s,
            values=jnp.sqrt(jnp.hstack([mu, mu / (1 + jnp.where(is_off, deviation, 0))])),
            dual_scaling=small.product(upper.mT, small.inverse_transpose(local)),
            root=jnp.sqrt(mu)[..., None] * root,
        )
        return Frame(scaling=small.product(root, local), center=center)

    def center(self, frame: Frame) -> Array:
        return self.into(frame.scaling, frame.center.s)

    def center_values(self, frame: Frame) -> Array:
        return frame.center.values

    def out(self, scaling: Array, u: Array) -> Array:
        return small.times(scaling, u)

    def into(self, scaling: Array, v: Array) -> Array:
        return small.transposed_times(scaling, v)

    def target(self, frame: Frame, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        """Return −μ∇f(x) − s + (trust/2)·∇³f(x)[dx, ∇²f(x)⁻¹ds], in the frame."""
        center: Center = frame.center
        dx = self.out(frame.scaling, u)
        ds = small.times(center.dual_scaling, v)
        ds_as_primal = small.times(center.root, small.transposed_times(center.root, ds))

        def partner_and_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(self.partner, (x,), (dx,))

        (partner, _), (_, curvature) = jax.jvp(partner_and_slope, (center.x,), (ds_as_primal,))
        return self.into(frame.scaling, mu * partner - center.s - trust / 2 * curvature)

    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        # Both sides are searched at once, with the dual one mapped into the cone.
        center: Center = frame.center
        points = jnp.stack([center.x, self.from_dual(center.s)])
        dx = self.out(frame.scaling, u)
        ds = small.times(center.dual_scaling, v)
        points, steps = lax.optimization_barrier((points, jnp.stack([dx, self.from_dual(ds)])))

        def bisect(_: Array, state: _Bisection) -> _Bisection:
            inside, increment = state
            lengths = _LONGEST * (inside + increment) ** 3
            stays_inside = (self.margin(points + lengths[:, None, None] * steps) > 0).all(-1)
            return _Bisection(jnp.where(stays_inside, inside + increment, inside), increment / 2)

        start = _Bisection(inside=jnp.zeros(2, u.dtype), increment=jnp.array(0.5, u.dtype))
        inside = repeat(_BISECTIONS, bisect, start, like=steps).inside
        return -1 / (_LONGEST * inside**3 + _SHORTEST)


def _units(w: Array, tau: Array) -> tuple[Array, Array]:
    """Return the size of each cone's w and τ, and τ in units of that size.

    That τ is raised to at least ε, since a smaller one would change no digit of x + s.
    """
    least = float(jnp.finfo(w.dtype).tiny) ** 0.5
    size = lax.stop_gradient(jnp.maximum(jnp.abs(w).max(-1, keepdims=True), jnp.abs(tau) + least))
    return size, jnp.maximum(jnp.abs(tau) / size, epsilon(w))


def _slope_root(diagonal: Array, rows: Array) -> Array:
    """Return the R with RRᵀ = (I + τ²∇²f(x))⁻¹, from the result of `hessian`."""
    return small.triangular_inverse(small.gram_factor(jnp.hypot(diagonal, 1), rows))


def _secant_update(root: Array, x: Array, s: Array) -> Array:
    """Update R so that RRᵀ maps s to x. This is the BFGS update in product form."""
    image = small.transposed_times(root, s)
    unit = image * lax.rsqrt(small.inner(image, image))
    change = x * lax.rsqrt(small.inner(x, s)) - small.times(root, unit)
    return root + change[..., None] * unit[..., None, :]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_pair(cone: BarrierCone, w: Array, tau: Array) -> tuple[Array, Array]:
    """Return `central_pair`, with the derivative in the module's docstring."""
    return cone.central_pair(w, tau)


@_differentiable_pair.defjvp
@usual_promotion()
def _pair_jvp(cone: BarrierCone, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    w, tau = primals
    dw, d_tau = tangents
    x, s = _differentiable_pair(cone, w, tau)
    root = _slope_root(*cone.hessian(x, s, tau))
    # `einsum` is used here because reverse mode must transpose these products.
    dx = einsum("kij,kj->ki", root, einsum("kji,kj->ki", root, dw + 2 * d_tau / tau * s))
    return (x, s), (dx, dx - dw)
