"""The moves of R that keep pinned constraints, and are no rotation of all its rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, eigh, epsilon, matmul
from jaxsdp._methods.low_rank import curvature
from jaxsdp._methods.low_rank.quadratics import Quadratics


class TangentSpace(NamedTuple):
    """J is the derivative of A(RRᵀ). Lengths are weighted by rows, and then JJᵀ is diagonal."""

    data: Quadratics
    R: Array
    weights: Array
    inverse_gram: Array
    weighted: Array  # R times the weights, without its free rows
    axes: Array  # the eigenvectors of Rᵀ·weighted, as rows
    inverse_sums: Array  # of each two of its eigenvalues

    @staticmethod
    def at(data: Quadratics, R: Array, weights: Array, is_pinned: Array) -> "TangentSpace":
        weighted = jnp.where(is_pinned, weights * R, 0)
        values, axes = eigh(matmul(R.T, weighted))
        sums = values + values[:, None]
        inverse_sums = jnp.where(sums > epsilon(R) ** 0.5 * values[-1], divide(1.0, sums), 0)
        inverse_gram = divide(1.0, curvature.gram_diagonal(data, R, weights))
        return TangentSpace(data, R, weights, inverse_gram, weighted, axes, inverse_sums)

    def normal_move(self, change: Array) -> Array:
        """The shortest V with JV = change."""
        return 2 * self.data.pull(self.inverse_gram * change, self.R) / self.weights

    def multipliers(self, force: Array) -> Array:
        """The y for which Jᵀy is nearest to the force."""
        return self.inverse_gram * curvature.slope(
            self.data, self.R, lax.optimization_barrier(force / self.weights)
        )

    def project(self, V: Array) -> Array:
        V = lax.optimization_barrier(V)
        V -= self.normal_move(curvature.slope(self.data, self.R, V))
        return V - matmul(self.R, self._rotation(matmul(self.weighted.T, V)))

    def project_force(self, force: Array) -> Array:
        """The transpose of `project`."""
        force = lax.optimization_barrier(force)
        force -= matmul(self.weighted, self._rotation(matmul(self.R.T, force)))
        return force - 2 * self.data.pull(self.multipliers(force), self.R)

    def _rotation(self, overlap: Array) -> Array:
        """The skew Ω with GΩ + ΩG = overlap − overlapᵀ, where G = Rᵀ·weighted."""
        turned = matmul(matmul(self.axes, overlap - overlap.T), self.axes.T)
        return matmul(matmul(self.axes.T, turned * self.inverse_sums), self.axes)
