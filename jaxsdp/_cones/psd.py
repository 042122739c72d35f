"""The semidefinite cone.

A basis holds its eigenvectors as rows. A frame's scaling is Rᵀ, where X = RΛRᵀ and RᵀSR = Λ.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.chebyshev_bound import lowest_eigenvalue
from jaxsdp._backend.devices import is_for_accelerator
from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.lanczos import spectrum_ends
from jaxsdp._backend.linalg import (
    adjoint,
    cholesky,
    diagonal_of,
    divide,
    eigh,
    einsum,
    epsilon,
    matmul,
    symmetric,
)
from jaxsdp._backend.tracing import when
from jaxsdp._cones.jordan import JordanCone, PairWeight, Spectrum
from jaxsdp._cones.protocol import Frame, Weights

# A step length needs the least eigenvalue of the step. Up to these orders, a few matrix products
# bound it sooner than the loops of Lanczos's method estimate it.
_CPU_PRODUCTS_ORDER = 4
_ACCELERATOR_PRODUCTS_ORDER = 512
# No step goes less than 0.9 of the way to the boundary, so eigenvalues above this do not matter.
_CEILING = -0.88
# These rounds of products give a corrector's length to about half a percent, unless it would grow
# the point a thousandfold. A larger block needs one more. The predictor only sets σ, and needs one
# fewer.
_ROUNDS = 4
_ORDER_FOR_MORE_ROUNDS = 64
# These give a length to about 1%. The loop rejects a step that is too long all the same.
_LANCZOS_STEPS = 20

# From this order on, a CPU finds a frame a third sooner by an eigendecomposition in float32. An
# accelerator takes as long in either precision.
_ROUGH_FRAME_ORDER = 64
# float32 keeps under two digits of an eigenvalue that is this far below the largest.
_ROUGH_SPREAD = 1e-5


class Semidefinite(JordanCone):
    is_matrix = True
    has_mirror = True

    @property
    def degree(self) -> int:
        return self.count * self.size

    def matrix(self, x: Array) -> Array:
        """Return the matrix that a point stands for."""
        return x

    def stored(self, matrix: Array) -> Array:
        """Return the point that stands for a matrix's Hermitian part."""
        return symmetric(matrix)

    def symmetrize(self, x: Array) -> Array:
        return symmetric(x)

    def compact(self, x: Array) -> Array:
        i, j = np.triu_indices(self.size)
        triangle = take(x.reshape(*x.shape[:-2], -1), indices(i * self.size + j), x.ndim - 2)
        return triangle * np.where(i == j, 1, 2**0.5).astype(x.dtype)

    def expand(self, x: Array) -> Array:
        i, j = np.triu_indices(self.size)
        place = np.empty((self.size, self.size), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return take(x / np.where(i == j, 1, 2**0.5).astype(x.dtype), indices(place), x.ndim - 1)

    def equilibrate(self, squares: Array) -> Array:
        squares = squares if self.has_mirror else symmetric(squares)
        # Under a sum the block would shrink in every pass, beside the slacks of bounds on its
        # entries. So each index takes a mean.
        means = divide(squares.sum(-1), (squares > 0).sum(-1, dtype=squares.dtype), 1.0)
        # An index that A does not touch moves with the rest of its block, or it would drift away.
        is_used = (squares > 0).any(-1)
        used = is_used.sum(-1, keepdims=True, dtype=means.dtype)
        typical = jnp.exp(divide(jnp.log(means).sum(-1, keepdims=True), used))
        return _geometric_means(jnp.where(is_used, means, typical))

    def stretch(self, factors: Array) -> Array:
        return _geometric_means(diagonal_of(factors))

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.eye(self.size, dtype=dtype), self.shape)

    def violation(self, x: Array, dual: bool) -> Array:
        # A Cholesky factor proves the usual case at a tenth of the cost. The diagonal grows by that
        # factor's own round-off, which lets a lifted point and zero padding pass.
        shift = self.size * epsilon(x) * jnp.abs(x) + float(jnp.finfo(x.dtype).tiny) ** 0.5
        factor = cholesky(self.matrix(x + shift * self.identity(x.dtype)))
        is_inside = jnp.isfinite(factor[:, -1, -1]).all()
        return when(~is_inside, lambda: JordanCone.violation(self, x, dual), jnp.zeros((), x.dtype))

    def product(self, u: Array, v: Array) -> Array:
        return self.stored(matmul(self.matrix(u), self.matrix(v)))

    def decompose(self, w: Array) -> Spectrum:
        return Spectrum(*eigh(self.matrix(w)))

    def compose(self, spectrum: Spectrum) -> Array:
        values, basis = spectrum
        if basis is None:
            return values[..., None] * self.identity(values.dtype)
        return self.stored(matmul(adjoint(basis), values[..., None] * basis))

    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        values, basis = spectrum
        weights = weight(values[:, :, None], values[:, None, :])
        if basis is None:
            return weights * z
        return self._out(basis, weights * _congruence(basis, self.matrix(z)))

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        upper = cholesky(self.matrix(x))
        # These are the eigenvalues of XS/τ². Near the central path they lie near 1, however
        # ill-conditioned X and S are.
        squares, basis = _eigh_to_few_digits(_congruence(upper, self.matrix(s)) / tau**2)
        center = tau * jnp.sqrt(squares)
        return Frame(matmul(basis, upper) / jnp.sqrt(center)[..., None], Spectrum(center, None))

    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        values, basis = self.scaling_point(w, tau)
        assert basis is not None
        center = Spectrum(jnp.full_like(values, tau), None)
        return Frame(jnp.sqrt(values)[..., None] * basis, center)

    def out(self, scaling: Array, u: Array) -> Array:
        return self._out(scaling, self.matrix(u))

    def _out(self, scaling: Array, matrix: Array) -> Array:
        return self.stored(matmul(adjoint(scaling), matmul(matrix, scaling)))

    def into(self, scaling: Array, v: Array) -> Array:
        return self.stored(_congruence(scaling, self.matrix(v)))

    def rows_into(self, scaling: Array, rows: Array) -> Array:
        # Two large products for each block are faster than two small ones for each row. They give
        # the transposes of the framed rows.
        half = einsum("mkab,kjb->kmaj", self.matrix(rows), scaling.conj())
        transposed = einsum("kmaj,kia->kmji", half, scaling)
        return self.compact(transposed if self.has_mirror else transposed.real - transposed.imag)

    def weights(self, scaling: Array) -> Weights:
        return Weights(matmul(adjoint(scaling), scaling))

    def weigh(self, weights: Weights, v: Array) -> Array:
        return self.into(weights.main, v)

    def lowest(self, frame: Frame, u: Array, v: Array) -> Array:
        if not self._bounds_by_products:
            return super().lowest(frame, u, v)
        return self._lowest_by_products(frame, u, v, _ROUNDS)

    def lowest_of_predictor(self, frame: Frame, v: Array) -> Array:
        if not self._bounds_by_products:
            return super().lowest_of_predictor(frame, v)
        return self._lowest_by_products(frame, -self.center(frame) - v, v, _ROUNDS - 1)

    @property
    def _bounds_by_products(self) -> bool:
        largest = _ACCELERATOR_PRODUCTS_ORDER if is_for_accelerator() else _CPU_PRODUCTS_ORDER
        return self.size <= largest

    def _lowest_by_products(self, frame: Frame, u: Array, v: Array, rounds: int) -> Array:
        relative = self._rough_relative(frame.center, jnp.stack([u, v]))
        rounds += self.size > _ORDER_FOR_MORE_ROUNDS
        return lowest_eigenvalue(self.matrix(relative), _CEILING, rounds).min(1).astype(u.dtype)

    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        operator, like = self.real_operator(self._rough_relative(center, steps))
        lowest, highest = spectrum_ends(operator, like, min(self.size, _LANCZOS_STEPS))
        return lowest.min(1).astype(steps.dtype), highest.max(1).astype(steps.dtype)

    def _rough_relative(self, center: Spectrum, steps: Array) -> Array:
        """Return the steps relative to the center in float32, since a length needs few digits."""
        return jax.vmap(lambda step: self.relative(center, step))(steps).astype(jnp.float32)

    def real_operator(self, x: Array) -> tuple[Callable[[Array], Array], Array]:
        """Return a real symmetric map with the eigenvalues of x, and a vector that it takes."""
        return lambda vector: matmul(x, vector[..., None])[..., 0], x[..., 0]


def _geometric_means(values: Array) -> Array:
    """Return the geometric mean of each pair of values in a block."""
    root = jnp.sqrt(values)
    return root[:, :, None] * root[:, None, :]


def _eigh_to_few_digits(matrices: Array) -> tuple[Array, Array]:
    """Decompose positive definite matrices, in float32 if that is quicker and keeps two digits."""
    rough_type = jnp.complex64 if jnp.iscomplexobj(matrices) else jnp.float32
    is_quicker = not is_for_accelerator() and matrices.shape[-1] >= _ROUGH_FRAME_ORDER
    if not is_quicker or matrices.dtype == rough_type:
        return eigh(matrices)
    values, basis = eigh(matrices.astype(rough_type))
    has_lost_digits = (jnp.abs(values[:, 0]) < _ROUGH_SPREAD * values[:, -1]).any()
    widened = values.astype(matrices.real.dtype), basis.astype(matrices.dtype)
    return when(has_lost_digits, lambda: eigh(matrices), widened)


def _congruence(rows: Array, z: Array) -> Array:
    return matmul(matmul(rows, z), adjoint(rows))
