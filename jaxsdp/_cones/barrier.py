"""What the three-dimensional cones without a Jordan product share. Each has a barrier f of degree 3.

The central path is s = −τ²∇f(x). Frames and the corrector follow Dahl and Andersen (Math. Programming 194, 2022).
"""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, einsum, epsilon
from jaxsdp._backend.tracing import blank, repeat, usual_promotion
from jaxsdp._cones import small_matrices as small
from jaxsdp._cones.protocol import Cone, Frame

_BISECTIONS = 10  # of the cube root of a step's length, which gives it to 0.3% near 1
_LONGEST = 1.12  # in full steps; with the margin to the boundary, no step needs more
_SHORTEST = 1e-12
# Nearer to the central path than this, and than its own round-off, the second secant is noise.
_LEAST_DEVIATION = 1e-3  # from the central path, in μ
_DEVIATION_ROUND_OFFS = 30.0  # in ε times the terms of X•S


class Lifted(NamedTuple):
    x: Array
    s: Array
    diagonal: Array  # τ²∇²f(x), in the form that `hessian` gives
    rows: Array
    slope_root: Array  # times its transpose, it is (I + τ²∇²f(x))⁻¹


class Center(NamedTuple):
    x: Array
    s: Array
    values: Array
    dual_scaling: Array  # the inverse transpose of the scaling
    root: Array  # times its transpose, it is ∇²f(x)⁻¹


class BarrierCone(Cone):
    is_symmetric = False

    @abstractmethod
    def margin(self, x: Array) -> Array:
        """For each cone, a number that is positive exactly in the interior. It may be NaN outside."""

    @abstractmethod
    def distance_bound(self, x: Array) -> Array:
        """For each cone, no less than the distance of x from it, and zero inside."""

    @abstractmethod
    def from_dual(self, s: Array) -> Array:
        """A linear map that takes the dual cone onto the cone."""

    @abstractmethod
    def partner(self, x: Array) -> Array:
        """−∇f(x)."""

    @abstractmethod
    def shadow(self, s: Array) -> Array:
        """The inverse of `partner`."""

    @abstractmethod
    def hessian(self, x: Array, s: Array, tau: Array) -> tuple[Array, Array]:
        """For a pair on the central path, the d and the rows r with τ²∇²f(x) = diag(d)² + Σ rrᵀ."""

    @abstractmethod
    def central_pair(self, w: Array, tau: Array) -> tuple[Array, Array]:
        """The pair with x − s = w, each accurate by its own size. No entry of w exceeds 1, and ε ≤ τ ≤ 1."""

    @property
    def degree(self) -> int:
        return 3 * self.count

    def equilibrate(self, squares: Array) -> Array:
        mean = divide(
            squares.sum(-1, keepdims=True),
            (squares > 0).sum(-1, keepdims=True, dtype=squares.dtype),
        )
        return jnp.broadcast_to(mean, self.shape)

    def violation(self, x: Array, dual: bool) -> Array:
        return self.distance_bound(self.from_dual(x) if dual else x).max()

    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        size, unit_tau = _units(x - s, tau)
        return x - size * _differentiable_pair(self, (x - s) / size, unit_tau)[0]

    def resolve(self, w: Array, tau: Array) -> Lifted:
        size, tau = _units(w, tau)
        x, s = self.central_pair(w / size, tau)
        diagonal, rows = self.hessian(x, s, tau)
        return Lifted(size * x, size * s, diagonal, rows, _slope_root(diagonal, rows))

    def lift(self, resolved: Lifted, tau: Array) -> Array:
        return resolved.x

    def lift_dual(self, resolved: Lifted, tau: Array) -> Array:
        return resolved.s

    def lift_slope(self, resolved: Lifted, tau: Array, dw: Array) -> Array:
        return small.times(resolved.slope_root, small.transposed_times(resolved.slope_root, dw))

    def lifted_frame(self, resolved: Lifted, tau: Array) -> Frame:
        capped = small.triangular_inverse(
            small.gram_factor(jnp.hypot(resolved.diagonal, tau), resolved.rows)
        )
        floored = small.gram_factor(jnp.full_like(resolved.x, tau), jnp.moveaxis(capped, -1, 0))
        return Frame(floored.mT, blank(self.frame, resolved.x, resolved.x, tau).center)

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        inside = (self.margin(x) > 0) & (self.margin(self.from_dual(s)) > 0)
        mu = jnp.where(inside[:, None], small.inner(x, s) / 3, jnp.nan)
        upper = small.gram_factor(*self.hessian(x, mu * self.partner(x), jnp.sqrt(mu)))
        root = small.triangular_inverse(upper)
        # Where μ∇²f(x) is the identity, two secant updates make the scaling map s to x, and −∇f(x) to the shadow of s.
        x_local = small.times(upper, x)
        s_local = small.transposed_times(root, s)
        x_off = small.times(upper, x - mu * self.shadow(s))
        s_off = s_local - x_local
        deviation = small.inner(x_off, s_off) / (3 * mu)
        noise = _DEVIATION_ROUND_OFFS * epsilon(x) * small.inner(jnp.abs(x), jnp.abs(s)) / mu
        local = _secant_update(
            jnp.broadcast_to(jnp.eye(3, dtype=x.dtype), upper.shape), x_local, s_local
        )
        is_off = deviation > jnp.maximum(_LEAST_DEVIATION, noise)
        local = jnp.where(is_off[..., None], _secant_update(local, x_off, s_off), local)
        values = jnp.sqrt(jnp.hstack([mu, mu / (1 + jnp.where(is_off, deviation, 0))]))
        dual_scaling = small.product(upper.mT, small.inverse_transpose(local))
        return Frame(
            small.product(root, local),
            Center(x, s, values, dual_scaling, jnp.sqrt(mu)[..., None] * root),
        )

    def center(self, frame: Frame) -> Array:
        return self.into(frame.scaling, frame.center.s)

    def center_values(self, frame: Frame) -> Array:
        return frame.center.values

    def out(self, scaling: Array, u: Array) -> Array:
        return small.times(scaling, u)

    def into(self, scaling: Array, v: Array) -> Array:
        return small.transposed_times(scaling, v)

    def target(self, frame: Frame, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        x, s, _, dual_scaling, root = frame.center
        dx = self.out(frame.scaling, u)
        ds_as_primal = small.times(root, small.transposed_times(root, small.times(dual_scaling, v)))
        (partner, _), (_, curvature) = jax.jvp(
            lambda x: jax.jvp(self.partner, (x,), (dx,)), (x,), (ds_as_primal,)
        )
        return self.into(frame.scaling, mu * partner - s - trust / 2 * curvature)

    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        center = frame.center
        points = jnp.stack([center.x, self.from_dual(center.s)])
        steps = jnp.stack(
            [self.out(frame.scaling, u), self.from_dual(small.times(center.dual_scaling, v))]
        )
        points, steps = lax.optimization_barrier((points, steps))

        def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = state
            trial = points + (_LONGEST * (low + width) ** 3)[:, None, None] * steps
            return jnp.where((self.margin(trial) > 0).all(-1), low + width, low), width / 2

        low, _ = repeat(
            _BISECTIONS, bisect, (jnp.zeros(2, u.dtype), jnp.array(0.5, u.dtype)), like=steps
        )
        return -1 / (_LONGEST * low**3 + _SHORTEST)


def _units(w: Array, tau: Array) -> tuple[Array, Array]:
    """The size of each cone's w, and τ in those units. A smaller τ than ε would change no digit of the pair's sum."""
    least = float(jnp.finfo(w.dtype).tiny) ** 0.5
    size = lax.stop_gradient(jnp.maximum(jnp.abs(w).max(-1, keepdims=True), jnp.abs(tau) + least))
    return size, jnp.maximum(jnp.abs(tau) / size, epsilon(w))


def _slope_root(diagonal: Array, rows: Array) -> Array:
    return small.triangular_inverse(small.gram_factor(jnp.hypot(diagonal, 1), rows))


def _secant_update(root: Array, x: Array, s: Array) -> Array:
    """The BFGS update of root·rootᵀ that makes it map s to x, in product form."""
    image = small.transposed_times(root, s)
    unit = image * lax.rsqrt(small.inner(image, image))
    return (
        root
        + (x * lax.rsqrt(small.inner(x, s)) - small.times(root, unit))[..., None]
        * unit[..., None, :]
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_pair(cone: BarrierCone, w: Array, tau: Array) -> tuple[Array, Array]:
    return cone.central_pair(w, tau)


@_differentiable_pair.defjvp
@usual_promotion()
def _pair_jvp(cone: BarrierCone, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (_, tau) = primals
    (dw, d_tau) = tangents
    x, s = _differentiable_pair(cone, *primals)
    root = _slope_root(*cone.hessian(x, s, tau))
    dx = einsum(
        "kij,kj->ki", root, einsum("kji,kj->ki", root, dw + 2 * d_tau / tau * s)
    )  # these can be transposed
    return (x, s), (dx, dx - dw)
