"""What the symmetric cones share. Each of them supplies its Jordan product and its spectral decomposition."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide
from jaxsdp._cones.protocol import Cone, Frame, Metric, Spectrum

PairWeight = Callable[[Array, Array], Array]


class JordanCone(Cone):
    @abstractmethod
    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        """Multiply the (i, j) part of z, in the spectrum's basis, by weight(value i, value j)."""

    def violation(self, x: Array, dual: bool) -> Array:
        return jnp.maximum(-self.decompose(x).values.min(), 0)

    def fischer_burmeister(self, tau: Array, x: Array, s: Array) -> Array:
        square = self.product(x, x) + self.product(s, s) + 2 * tau**2 * self.identity(x.dtype)
        values, basis = self.decompose(lax.stop_gradient(square))
        roots = jnp.sqrt(jnp.maximum(values, 2 * lax.stop_gradient(tau) ** 2))
        return x + s - _square_root(self, square, Spectrum(roots, basis))

    def lift(self, w: Spectrum, tau: Array) -> Array:
        return self.compose(Spectrum(_smoothed_plus(w.values, tau), w.basis))

    def lift_slope(self, w: Spectrum, tau: Array, dw: Array) -> Array:
        def slope(a: Array, b: Array) -> Array:
            return (1 + divide(a + b, jnp.sqrt(a**2 + 4 * tau**2) + jnp.sqrt(b**2 + 4 * tau**2))) / 2

        return self.reweigh(w, slope, dw)

    def scaling_point(self, w: Spectrum, tau: Array) -> Spectrum:
        """The Nesterov–Todd point of a lifted pair, x/τ."""
        return Spectrum(_smoothed_plus(w.values, tau) / tau, w.basis)

    # Unless a cone says otherwise, its scaling is the spectrum of its Nesterov–Todd point.

    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        return Frame(self.scaling_point(w, tau), Spectrum(jnp.full_like(w.values, tau), w.basis))

    def out(self, scaling: Any, u: Array) -> Array:
        return self.reweigh(scaling, lambda a, b: jnp.sqrt(a * b), u)

    def into(self, scaling: Any, v: Array) -> Array:
        return self.out(scaling, v)

    def weigh(self, metric: Metric, v: Array) -> Array:
        weights, w = metric
        return weights * v if w is None else weights * v + w * (w * v).sum(-1, keepdims=True)

    def target(self, center: Spectrum, mu: Array, second_order: Array) -> Array:
        centering = self.compose(Spectrum(mu / center.values - center.values, center.basis))
        return centering - self.reweigh(center, _inverse_mean, second_order)

    def relative(self, center: Spectrum, step: Array) -> Array:
        """The step under the congruence that takes the center to the identity."""
        return self.reweigh(Spectrum(lax.rsqrt(center.values), center.basis), jnp.multiply, step)

    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        values = jax.vmap(lambda step: self.decompose(self.relative(center, step)).values)(steps)
        return values.min((1, 2)), values.max((1, 2))


def _smoothed_plus(w: Array, tau: Array) -> Array:
    """(w + √(w² + 4τ²))/2, without cancellation."""
    larger = (jnp.abs(w) + jnp.sqrt(w**2 + 4 * tau**2)) / 2
    return jnp.where(w > 0, larger, divide(tau**2, larger))


def _inverse_mean(a: Array, b: Array) -> Array:
    return divide(2.0, a + b)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _square_root(cone: JordanCone, square: Array, root: Spectrum) -> Array:
    """The root of `square`, whose spectrum is given."""
    return cone.compose(root)


@_square_root.defjvp
def _square_root_jvp(cone: JordanCone, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The derivative of eigh divides by differences of eigenvalues, which vanish. Solving 2E∘dE = d(E²) divides by sums.
    square, spectrum = primals
    root = _square_root(cone, square, spectrum)
    change = lax.custom_linear_solve(
        partial(cone.product, root),
        cone.symmetrize(tangents[0]) / 2,
        lambda _, z: cone.reweigh(spectrum, _inverse_mean, z),
        symmetric=True,
    )
    return root, cone.symmetrize(change)
