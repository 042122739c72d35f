"""The semidefinite cone. A basis holds eigenvectors as rows, and a scaling is Rᵀ, where X = RΛRᵀ and RᵀSR = Λ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsdp._backend.indexing import take
from jaxsdp._backend.lanczos import spectrum_ends
from jaxsdp._backend.linalg import cholesky, eigh, einsum, matmul, symmetric
from jaxsdp._backend.tracing import when
from jaxsdp._cones.jordan import JordanCone, PairWeight
from jaxsdp._cones.protocol import Frame, Metric, Spectrum

# Enough for a step length to about 1%. A step that is too long all the same is rejected by the loop.
_LANCZOS_STEPS = 20
# From this size on, a frame's eigendecomposition in float32 saves a third of its time.
_ROUGH_FRAME_SIZE = 64
_ROUGH_SPREAD = 1e-5  # float32 keeps under two digits of an eigenvalue this far below the largest


class Semidefinite(JordanCone):
    is_matrix = True

    @property
    def degree(self) -> int:
        return self.count * self.size

    def symmetrize(self, x: Array) -> Array:
        return symmetric(x)

    def equilibrate(self, squares: Array) -> Array:
        rows = squares.sum(-1)
        root = jnp.sqrt(jnp.where(rows > 0, rows, 1))
        return root[:, :, None] * root[:, None, :]

    def identity(self, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.eye(self.size, dtype=dtype), self.shape)

    def violation(self, x: Array, dual: bool) -> Array:
        # A Cholesky factor proves the usual case at a tenth of the cost. The tiny shift lets it pass zero padding.
        factor = cholesky(x + float(jnp.finfo(x.dtype).tiny) ** 0.5 * self.identity(x.dtype))
        inside = jnp.isfinite(factor[:, -1, -1]).all()
        return when(~inside, lambda: JordanCone.violation(self, x, dual), jnp.zeros((), x.dtype))

    def product(self, u: Array, v: Array) -> Array:
        return symmetric(matmul(u, v))

    def decompose(self, w: Array) -> Spectrum:
        return Spectrum(*eigh(w))

    def compose(self, spectrum: Spectrum) -> Array:
        values, basis = spectrum
        if basis is None:
            return values[..., None] * self.identity(values.dtype)
        return symmetric(matmul(basis.mT, values[..., None] * basis))

    def reweigh(self, spectrum: Spectrum, weight: PairWeight, z: Array) -> Array:
        values, basis = spectrum
        weights = weight(values[:, :, None], values[:, None, :])
        return weights * z if basis is None else self.out(basis, weights * _congruence(basis, z))

    def frame(self, x: Array, s: Array, tau: Array) -> Frame:
        upper = cholesky(x)
        # Near the central path these eigenvalues lie near 1, however ill-conditioned x and s are.
        squares, basis = _eigh_to_few_digits(_congruence(upper, s) / tau**2)
        center = tau * jnp.sqrt(squares)
        return Frame(matmul(basis, upper) / jnp.sqrt(center)[..., None], Spectrum(center, None))

    def lifted_frame(self, w: Spectrum, tau: Array) -> Frame:
        values, basis = self.scaling_point(w, tau)
        assert basis is not None
        return Frame(jnp.sqrt(values)[..., None] * basis, Spectrum(jnp.full_like(values, tau), None))

    def out(self, scaling: Array, u: Array) -> Array:
        return symmetric(matmul(scaling.mT, matmul(u, scaling)))

    def into(self, scaling: Array, v: Array) -> Array:
        return symmetric(_congruence(scaling, v))

    def rows_into(self, scaling: Array, rows: Array) -> Array:
        # Two large products for each block are faster than two small ones for each row, and one triangle is enough.
        half = einsum("mkab,kjb->kmaj", rows.reshape(len(rows), *self.shape), scaling)
        framed = einsum("kmaj,kia->kmji", half, scaling).reshape(self.count, len(rows), -1)
        i, j = np.triu_indices(self.size)
        triangle = take(framed, (i * self.size + j).astype(np.int32), 2) * np.where(i == j, 1, 2**0.5).astype(
            rows.dtype
        )
        return triangle.swapaxes(0, 1).reshape(len(rows), -1)

    def metric(self, scaling: Array) -> Metric:
        return Metric(matmul(scaling.mT, scaling))

    def weigh(self, metric: Metric, v: Array) -> Array:
        return self.into(metric.weights, v)

    def relative_range(self, center: Spectrum, steps: Array) -> tuple[Array, Array]:
        # Lanczos is bound by memory traffic, and a step length needs few digits.
        relative = jax.vmap(lambda step: self.relative(center, step))(steps).astype(jnp.float32)
        lowest, highest = spectrum_ends(
            lambda vector: matmul(relative, vector[..., None])[..., 0], relative[..., 0], min(self.size, _LANCZOS_STEPS)
        )
        return lowest.min(1).astype(steps.dtype), highest.max(1).astype(steps.dtype)


def rough_eigh(matrices: Array) -> tuple[Array, Array]:
    return eigh(matrices.astype(jnp.float32) if matrices.shape[-1] >= _ROUGH_FRAME_SIZE else matrices)


def _eigh_to_few_digits(matrices: Array) -> tuple[Array, Array]:
    values, basis = rough_eigh(matrices)
    if values.dtype == matrices.dtype:
        return values, basis
    lost = (jnp.abs(values[:, 0]) < _ROUGH_SPREAD * values[:, -1]).any()
    return when(lost, lambda: eigh(matrices), (values.astype(matrices.dtype), basis.astype(matrices.dtype)))


def _congruence(rows: Array, z: Array) -> Array:
    return matmul(matmul(rows, z), rows.mT)
