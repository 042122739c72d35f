"""What the symmetric cones share.

Each of them supplies its Jordan product and its spectral decomposition, and the rest follows here.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide
from jaxsdp._backend.tracing import PyTree, usual_promotion
from jaxsdp._cones.protocol import Cone, Frame, smoothed_plus

PairWeight = Callable[[Array, Array], Array]


class Spectrum(NamedTuple):
    values: Array
    basis: Array | None  # None stands for the coordinate basis.


class JordanCone(Cone):
    """A symmetric cone. Its frames are those of Nesterov and Todd, with spectra as centers."""

    @abstractmethod
    def product(self, u: Array, v: Array) -> Array:
        """Return the Jordan product u∘v."""

    @abstractmethod
    def decompose(self, w: Array) -> Spectrum: ...

    @abstractmethod
    def compose(self, spectrum: Spectrum) -> Array: ...

    @abstractmethod
    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        """Multiply the (i, j) part of z, in the spectrum's basis, by weight(value i, value j)."""

    def violation(self, x: Array, dual: bool) -> Array:
        return jnp.maximum(-self.decompose(x).values.min(), 0)

    def complementarity(self, tau: Array, x: Array, s: Array) -> Array:
        """Return the smoothed Fischer–Burmeister function x + s − √(x² + s² + 2τ²e)."""
        square = self.product(x, x) + self.product(s, s) + 2 * tau**2 * self.identity(x.dtype)
        values, basis = self.decompose(lax.stop_gradient(square))
        roots = jnp.sqrt(jnp.maximum(values, 2 * lax.stop_gradient(tau) ** 2))
        return x + s - _square_root(self, square, Spectrum(roots, basis))

    def resolve(self, w: Array, tau: Array) -> Spectrum:
        return self.decompose(w)

    def lift(self, w: Spectrum, tau: Array) -> Array:
        return self.compose(Spectrum(smoothed_plus(w.values, tau), w.basis))

    def lift_dual(self, w: Spectrum, tau: Array) -> Array:
        return self.lift(Spectrum(-w.values, w.basis), tau)

    def lift_slope(self, w: Spectrum, tau: Array, dw: Array) -> Array:
        def slope(a: Array, b: Array) -> Array:
            """Return the divided difference of `smoothed_plus`, without cancellation."""
            roots = jnp.sqrt(a**2 + 4 * tau**2) + jnp.sqrt(b**2 + 4 * tau**2)
            return (1 + divide(a + b, roots)) / 2

        return self.reweigh(w, slope, dw)

    def margins(self, w: Spectrum) -> tuple[Array, Array]:
        x_margin = jnp.where(w.values > 0, w.values, 1).min(initial=1)
        s_margin = jnp.where(w.values < 0, -w.values, 1).min(initial=1)
        return x_margin, s_margin

    def scaling_point(self, w: Spectrum, tau: Array) -> Spectrum:
        """Return the Nesterov–Todd point of a lifted pair, which is x/τ."""
        return Spectrum(smoothed_plus(w.values, tau) / tau, w.basis)

    # Unless a cone says otherwise, its scaling is the spectrum of its Nesterov–Todd point.

    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        return Frame(self.scaling_point(w, tau), Spectrum(jnp.full_like(w.values, tau), w.basis))

    def out(self, scaling: PyTree, u: Array) -> Array:
        return self.reweigh(scaling, lambda a, b: jnp.sqrt(a * b), u)

    def into(self, scaling: PyTree, v: Array) -> Array:
        return self.out(scaling, v)

    def center(self, frame: Frame) -> Array:
        return self.compose(frame.center)

    def center_values(self, frame: Frame) -> Array:
        return frame.center.values

    def target(self, frame: Frame, mu: Array, u: Array, v: Array, trust: Array) -> Array:
        center = frame.center
        centering = self.compose(Spectrum(mu / center.values - center.values, center.basis))
        return centering - self.reweigh(center, _inverse_mean, trust * self.product(u, v))

    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        return self.relative_range(frame.center, jnp.stack([u, v]))[0]

    def lowest_of_predictor(self, frame: Frame, v: Array) -> Array:
        # Relative to the center the two steps add up to −1, so one spectrum serves both.
        (low,), (high,) = self.relative_range(frame.center, v[None])
        return jnp.stack([-1 - high, low])

    def relative(self, center: Spectrum, step: Array) -> Array:
        """Return the step under the congruence that takes the center to the identity."""
        return self.reweigh(Spectrum(lax.rsqrt(center.values), center.basis), jnp.multiply, step)

    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        """Return each step's lowest and highest eigenvalue, relative to the center."""
        values = jax.vmap(lambda step: self.decompose(self.relative(center, step)).values)(steps)
        return values.min((1, 2)), values.max((1, 2))


def _inverse_mean(a: Array, b: Array) -> Array:
    return divide(2.0, a + b)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _square_root(cone: JordanCone, square: Array, root: Spectrum) -> Array:
    """Return the root of `square`, from the root's spectrum."""
    return cone.compose(root)


@_square_root.defjvp
@usual_promotion()
def _square_root_jvp(cone: JordanCone, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The derivative of eigh divides by differences of eigenvalues, which may vanish. Solving
    # 2E∘dE = d(E²) for the root E divides only by their sums.
    square, spectrum = primals
    root = _square_root(cone, square, spectrum)
    change = lax.custom_linear_solve(
        partial(cone.product, root),
        cone.symmetrize(tangents[0]) / 2,
        lambda _, z: cone.reweigh(spectrum, _inverse_mean, z),
        symmetric=True,
    )
    return root, cone.symmetrize(change)
