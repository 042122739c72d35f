"""The moves of R that keep pinned constraints, and have no part along a rotation of all rows.

J is the derivative of A(RRᵀ), and W is the diagonal of the rows' weights. Lengths of moves are
measured with W, and those of forces, such as gradients, with W⁻¹. JW⁻¹Jᵀ is diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, eigh, epsilon, matmul
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.quadratics import Quadratics


class TangentSpace(NamedTuple):
    data: Quadratics
    R: Array
    weights: Array
    inverse_gram: Array  # the diagonal of (JW⁻¹Jᵀ)⁻¹
    weighted: Array  # WR, with zeros in the free rows
    axes: Array  # the eigenvectors of G = Rᵀ·weighted, as rows
    inverse_sums: Array  # 1/(λ_i + λ_j) for G's eigenvalues, or 0 where that sum is negligible

    @staticmethod
    def at(data: Quadratics, R: Array, weights: Array, is_pinned: Array) -> "TangentSpace":
        """Return the space at R. `is_pinned` is a column that marks the rows that are not free."""
        weighted = jnp.where(is_pinned, weights * R, 0)
        values, axes = eigh(matmul(R.T, weighted))
        sums = values + values[:, None]
        return TangentSpace(
            data=data,
            R=R,
            weights=weights,
            inverse_gram=divide(1.0, curvature.gram_diagonal(data, R, weights)),
            weighted=weighted,
            axes=axes,
            inverse_sums=jnp.where(sums > epsilon(R) ** 0.5 * values[-1], divide(1.0, sums), 0),
        )

    def normal_move(self, change: Array) -> Array:
        """Return the shortest V with JV = change."""
        return 2 * self.data.pull(self.inverse_gram * change, self.R) / self.weights

    def multipliers(self, force: Array) -> Array:
        """Return the y for which Jᵀy is nearest to the force."""
        move = lax.optimization_barrier(force / self.weights)
        return self.inverse_gram * curvature.slope(self.data, self.R, move)

    def project(self, V: Array) -> Array:
        """Return the move in this space that is nearest to V."""
        V = lax.optimization_barrier(V)
        V -= self.normal_move(curvature.slope(self.data, self.R, V))
        return V - matmul(self.R, self._rotation(matmul(self.weighted.T, V)))

    def project_force(self, force: Array) -> Array:
        """Apply the transpose of `project`."""
        force = lax.optimization_barrier(force)
        force -= matmul(self.weighted, self._rotation(matmul(self.R.T, force)))
        return force - 2 * self.data.pull(self.multipliers(force), self.R)

    def _rotation(self, overlap: Array) -> Array:
        """Return the skew Ω with GΩ + ΩG = overlap − overlapᵀ."""
        turned = matmul(matmul(self.axes, overlap - overlap.T), self.axes.T)
        return matmul(matmul(self.axes.T, turned * self.inverse_sums), self.axes)
