"""The semidefinite cone. A basis holds eigenvectors as rows, and a scaling is Rᵀ, where X = RΛRᵀ and RᵀSR = Λ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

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

# Enough for a step length to about 1%. A step that is too long all the same is rejected by the loop.
_LANCZOS_STEPS = 20
# From this size on, a frame's eigendecomposition in float32 saves a third of its time.
_ROUGH_FRAME_SIZE = 64
_ROUGH_SPREAD = 1e-5  # float32 keeps under two digits of an eigenvalue this far below the largest


class Semidefinite(JordanCone):
    is_matrix = True
    has_mirror = True

    @property
    def degree(self) -> int:
        return self.count * self.size

    def matrix(self, x: Array) -> Array:
        """The matrix that a point stands for."""
        return x

    def stored(self, matrix: Array) -> Array:
        """The point that stands for a matrix's Hermitian part."""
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
        # A mean, since under a sum the block would shrink in every pass beside the slacks of bounds on its entries.
        squares = squares if self.has_mirror else symmetric(squares)
        means = divide(squares.sum(-1), (squares > 0).sum(-1, dtype=squares.dtype), 1.0)
        # An index that A does not touch moves with the rest of its block, or it would drift away in every pass.
        is_used = (squares > 0).any(-1)
        typical = divide(
            jnp.log(means).sum(-1, keepdims=True), is_used.sum(-1, keepdims=True, dtype=means.dtype)
        )
        return _geometric_means(jnp.where(is_used, means, jnp.exp(typical)))

    def stretch(self, factors: Array) -> Array:
        return _geometric_means(diagonal_of(factors))

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.eye(self.size, dtype=dtype), self.shape)

    def violation(self, x: Array, dual: bool) -> Array:
        # A Cholesky factor proves the usual case at a tenth of the cost. The diagonal grows by that factor's own
        # round-off, which lets a lifted point and zero padding pass.
        shift = self.size * epsilon(x) * jnp.abs(x) + float(jnp.finfo(x.dtype).tiny) ** 0.5
        inside = jnp.isfinite(
            cholesky(self.matrix(x + shift * self.identity(x.dtype)))[:, -1, -1]
        ).all()
        return when(~inside, lambda: JordanCone.violation(self, x, dual), jnp.zeros((), x.dtype))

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
        # Near the central path these eigenvalues lie near 1, however ill-conditioned x and s are.
        squares, basis = _eigh_to_few_digits(_congruence(upper, self.matrix(s)) / tau**2)
        center = tau * jnp.sqrt(squares)
        return Frame(matmul(basis, upper) / jnp.sqrt(center)[..., None], Spectrum(center, None))

    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        values, basis = self.scaling_point(w, tau)
        assert basis is not None
        return Frame(
            jnp.sqrt(values)[..., None] * basis, Spectrum(jnp.full_like(values, tau), None)
        )

    def out(self, scaling: Array, u: Array) -> Array:
        return self._out(scaling, self.matrix(u))

    def _out(self, scaling: Array, matrix: Array) -> Array:
        return self.stored(matmul(adjoint(scaling), matmul(matrix, scaling)))

    def into(self, scaling: Array, v: Array) -> Array:
        return self.stored(_congruence(scaling, self.matrix(v)))

    def rows_into(self, scaling: Array, rows: Array) -> Array:
        # Two large products for each block are faster than two small ones for each row. They give the transposes.
        half = einsum("mkab,kjb->kmaj", self.matrix(rows), scaling.conj())
        transposed = einsum("kmaj,kia->kmji", half, scaling)
        return self.compact(transposed if self.has_mirror else transposed.real - transposed.imag)

    def weights(self, scaling: Array) -> Weights:
        return Weights(matmul(adjoint(scaling), scaling))

    def weigh(self, weights: Weights, v: Array) -> Array:
        return self.into(weights.main, v)

    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        # Lanczos is bound by memory traffic, and a step length needs few digits.
        relative = jax.vmap(lambda step: self.relative(center, step))(steps).astype(jnp.float32)
        lowest, highest = spectrum_ends(
            *self.real_operator(relative), min(self.size, _LANCZOS_STEPS)
        )
        return lowest.min(1).astype(steps.dtype), highest.max(1).astype(steps.dtype)

    def real_operator(self, x: Array) -> tuple[Callable[[Array], Array], Array]:
        """A real symmetric map with the eigenvalues of x, and a vector that it takes."""
        return lambda vector: matmul(x, vector[..., None])[..., 0], x[..., 0]


def _geometric_means(values: Array) -> Array:
    root = jnp.sqrt(values)
    return root[:, :, None] * root[:, None, :]


def rough_eigh(matrices: Array) -> tuple[Array, Array]:
    rough = jnp.complex64 if jnp.iscomplexobj(matrices) else jnp.float32
    return eigh(matrices.astype(rough) if matrices.shape[-1] >= _ROUGH_FRAME_SIZE else matrices)


def _eigh_to_few_digits(matrices: Array) -> tuple[Array, Array]:
    values, basis = rough_eigh(matrices)
    if basis.dtype == matrices.dtype:
        return values, basis
    lost = (jnp.abs(values[:, 0]) < _ROUGH_SPREAD * values[:, -1]).any()
    return when(
        lost,
        lambda: eigh(matrices),
        (values.astype(matrices.real.dtype), basis.astype(matrices.dtype)),
    )


def _congruence(rows: Array, z: Array) -> Array:
    return matmul(matmul(rows, z), adjoint(rows))
