"""How a stack's primal step answers to a dual one, in a frame.

Without a quadratic objective that map is out∘into. With one it is out∘D∘into, where D = (I + into∘Q∘out)⁻¹ damps the
step. Each class is one way to apply D.
"""

import enum
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.indexing import take
from jaxsdp._backend.linalg import (
    cholesky,
    cholesky_solve,
    diagonal_of,
    einsum,
    epsilon,
    half_solve,
    matmul,
)
from jaxsdp._backend.tracing import PyTree, pytree, static
from jaxsdp._cones.protocol import Cone, Weights
from jaxsdp._cones.psd import Semidefinite


class Quadratic(enum.IntEnum):
    """The form of a block's Q."""

    NONE = 0
    NUMBER = 1
    ARRAY = 2


@pytree
class Metric:
    """No damping. It is also the base of the others."""

    cone: Cone = static()
    scaling: PyTree
    weights: Weights | None  # the whole map, damping included, if it has that form

    def quadratic_resolvent(self, u: Array) -> Array:
        return u

    def weigh(self, v: Array) -> Array:
        if self.weights is None:
            return self.cone.out(
                self.scaling, self.quadratic_resolvent(self.cone.into(self.scaling, v))
            )
        return self.cone.weigh(self.weights, v)

    def framed(self, rows: Array) -> Array:
        """For dual vectors of shape (rows, *shape), vectors whose inner products are those under `weigh`."""
        return self.cone.rows_into(self.scaling, rows)

    def entry_sizes(self, like: Array) -> Array:
        """The size of the terms that `weigh` sums for each entry of a dual vector, or zero if it has no `weights`."""
        if self.weights is None:
            return jnp.zeros(self.cone.shape, like.dtype)
        main, rank_one = self.weights
        if self.cone.is_matrix:
            diagonal = diagonal_of(main).real
            return diagonal[:, None] * diagonal[..., None]
        return jnp.abs(main) if rank_one is None else jnp.abs(main) + rank_one**2

    def of_blocks(self, blocks: Array) -> Self:
        part = jax.tree.map(lambda leaf: take(leaf, blocks), self)
        return replace(part, cone=replace(self.cone, count=len(blocks)))


@pytree
class _Entrywise(Metric):
    share: Array

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.share * u

    def framed(self, rows: Array) -> Array:
        return Metric.framed(self, rows) * jnp.sqrt(self.share)[:, None]


@pytree
class _Rotated(Metric):
    """For a matrix block whose Q has rank one, as scaling makes of a number. D is entrywise in another basis."""

    basis: Array
    rotated: Array  # the scaling, followed by that basis
    share: Array

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.cone.out(self.basis, self.share * self.cone.into(self.basis, u))

    def weigh(self, v: Array) -> Array:
        return self.cone.out(self.rotated, self.share * self.cone.into(self.rotated, v))

    def framed(self, rows: Array) -> Array:
        roots = self.cone.compact(jnp.sqrt(self.share)) / self.cone.compact(
            jnp.ones_like(self.share)
        )
        return self.cone.rows_into(self.rotated, rows) * roots[:, None]


@pytree
class _Factored(Metric):
    """For any Q, at the cost of a matrix with a row for each entry of a block."""

    upper: Array

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.cone.expand(cholesky_solve(self.upper, self.cone.compact(u)[:, None])[:, 0])

    def framed(self, rows: Array) -> Array:
        return half_solve(self.upper, Metric.framed(self, rows))


def needs_own_factor(cone: Cone, form: Quadratic) -> bool:
    return (
        bool(form) and not cone.is_separable and not (cone.is_matrix and form == Quadratic.NUMBER)
    )


def compact_length(cone: Cone) -> int:
    return (
        cone.size * (cone.size + 1) // 2 if cone.has_mirror else cone.size ** (1 + cone.is_matrix)
    )


def make_metric(cone: Cone, scaling: PyTree, form: Quadratic, Q: Array | None) -> Metric:
    weights = cone.weights(scaling)
    if Q is None or not form:
        return Metric(cone, scaling, weights)
    if needs_own_factor(cone, form):
        identity = jnp.eye(compact_length(cone), dtype=Q.dtype)
        roots = cone.rows_into(scaling, cone.expand(identity)[:, None] * jnp.sqrt(Q))
        # The diagonal grows by its round-off, so that the factor exists however large the scaling is.
        gram = einsum("kri,krj->kij", roots, roots) * (1 + len(identity) * epsilon(Q) * identity)
        return _Factored(cone, scaling, None, cholesky(identity + gram))
    if isinstance(cone, Semidefinite):
        values, basis = cone.decompose(cone.into(scaling, jnp.sqrt(Q) * cone.identity(Q.dtype)))
        assert basis is not None
        values = jnp.maximum(values, 0)
        return _Rotated(
            cone,
            scaling,
            None,
            basis,
            matmul(basis, scaling),
            1 / (1 + values[:, None] * values[..., None]),
        )
    assert weights is not None
    share = 1 / (1 + Q * weights.main)
    return _Entrywise(cone, scaling, Weights(share * weights.main), share)
