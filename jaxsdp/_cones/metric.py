"""The map by which a stack's primal step depends on its dual step, in an interior method.

The Schur matrix is A·M·A* for this map M. With the frame's maps `out` and `into`,

    M = out∘D∘into,    where D = (I + into∘Q∘out)⁻¹.

D is called the quadratic resolvent. It is the identity for a linear objective. Each class here is
one way to apply it, and `make_metric` chooses the cheapest.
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
    """The form of a block's Q, from the cheapest to the costliest."""

    NONE = 0
    NUMBER = 1  # one weight for the whole block
    ARRAY = 2  # a weight for each entry


@pytree
class Metric:
    """The map M of a stack with no Q. It is also the base class of the others."""

    cone: Cone = static()
    scaling: PyTree  # the frame's
    weights: Weights | None  # all of M, with D, if it has that form

    def quadratic_resolvent(self, u: Array) -> Array:
        """Apply D to a vector in the frame."""
        return u

    def weigh(self, v: Array) -> Array:
        """Apply M to a dual vector."""
        if self.weights is not None:
            return self.cone.weigh(self.weights, v)
        in_frame = self.cone.into(self.scaling, v)
        return self.cone.out(self.scaling, self.quadratic_resolvent(in_frame))

    def framed(self, rows: Array) -> Array:
        """Apply a square root of M to many dual vectors, in the shapes of `Cone.rows_into`.

        The inner products of the results are those of the rows under M.
        """
        return self.cone.rows_into(self.scaling, rows)

    def entry_sizes(self, like: Array) -> Array:
        """Return, for each entry of a dual vector, the size of the terms that M multiplies it by.

        Without `weights` the result is zero, in the precision of `like`.
        """
        if self.weights is None:
            return jnp.zeros(self.cone.shape, like.dtype)
        main, rank_one = self.weights
        if self.cone.is_matrix:
            diagonal = diagonal_of(main).real
            return diagonal[:, None] * diagonal[..., None]
        return jnp.abs(main) if rank_one is None else jnp.abs(main) + rank_one**2

    def of_blocks(self, blocks: Array) -> Self:
        """Return the metric of the stack's blocks with these numbers."""
        part = jax.tree.map(lambda leaf: take(leaf, blocks), self)
        return replace(part, cone=replace(self.cone, count=len(blocks)))


@pytree
class _Entrywise(Metric):
    """The metric of a separable cone, where D is diagonal."""

    resolvent: Array  # the diagonal of D

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.resolvent * u

    def framed(self, rows: Array) -> Array:
        return Metric.framed(self, rows) * jnp.sqrt(self.resolvent)[:, None]


@pytree
class _Rotated(Metric):
    """The metric of a matrix block whose Q is a number, where D is diagonal in another basis."""

    basis: Array
    rotated_scaling: Array  # the scaling, followed by the change to that basis
    resolvent: Array  # the diagonal of D in that basis

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.cone.out(self.basis, self.resolvent * self.cone.into(self.basis, u))

    def weigh(self, v: Array) -> Array:
        in_basis = self.cone.into(self.rotated_scaling, v)
        return self.cone.out(self.rotated_scaling, self.resolvent * in_basis)

    def framed(self, rows: Array) -> Array:
        # The division removes the √2 that `compact` puts on the entries off the diagonal.
        compact = self.cone.compact
        roots = compact(jnp.sqrt(self.resolvent)) / compact(jnp.ones_like(self.resolvent))
        return self.cone.rows_into(self.rotated_scaling, rows) * roots[:, None]


@pytree
class _Factored(Metric):
    """The metric for any other Q. It needs a matrix with a row for each entry of a block."""

    upper: Array  # the Cholesky factor of D⁻¹, on compact vectors

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.cone.expand(cholesky_solve(self.upper, self.cone.compact(u)[:, None])[:, 0])

    def framed(self, rows: Array) -> Array:
        return half_solve(self.upper, Metric.framed(self, rows))


def needs_own_factor(cone: Cone, form: Quadratic) -> bool:
    """Tell whether D has no diagonal form, so that it must be factored."""
    if form == Quadratic.NONE or cone.is_separable:
        return False
    return not (cone.is_matrix and form == Quadratic.NUMBER)


def compact_length(cone: Cone) -> int:
    """Return the length of one block under `Cone.compact`."""
    if cone.has_mirror:
        return cone.size * (cone.size + 1) // 2
    return cone.size**2 if cone.is_matrix else cone.size


def make_metric(cone: Cone, scaling: PyTree, form: Quadratic, Q: Array | None) -> Metric:
    """Make the metric of a stack, from its frame's scaling and its scaled Q."""
    weights = cone.weights(scaling)
    if Q is None or form == Quadratic.NONE:
        return Metric(cone, scaling, weights)
    if needs_own_factor(cone, form):
        return _factored_metric(cone, scaling, Q)
    if isinstance(cone, Semidefinite):
        return _rotated_metric(cone, scaling, Q)
    assert weights is not None
    resolvent = 1 / (1 + Q * weights.main)
    return _Entrywise(cone, scaling, Weights(resolvent * weights.main), resolvent)


def _factored_metric(cone: Cone, scaling: PyTree, Q: Array) -> Metric:
    identity = jnp.eye(compact_length(cone), dtype=Q.dtype)
    roots = cone.rows_into(scaling, cone.expand(identity)[:, None] * jnp.sqrt(Q))
    gram = einsum("kri,krj->kij", roots, roots)  # into∘Q∘out
    # The diagonal grows by its round-off, so that the factor exists however large the scaling is.
    gram *= 1 + len(identity) * epsilon(Q) * identity
    return _Factored(cone, scaling, weights=None, upper=cholesky(identity + gram))


def _rotated_metric(cone: Semidefinite, scaling: Array, Q: Array) -> Metric:
    # Scaling the data turns a number into Q = qqᵀ. Then into∘Q∘out maps U to BUB for
    # B = into(diag(q)), and in the eigenbasis of B it multiplies entry (i, j) by λᵢλⱼ.
    values, basis = cone.decompose(cone.into(scaling, jnp.sqrt(Q) * cone.identity(Q.dtype)))
    assert basis is not None
    values = jnp.maximum(values, 0)
    return _Rotated(
        cone,
        scaling,
        weights=None,
        basis=basis,
        rotated_scaling=matmul(basis, scaling),
        resolvent=1 / (1 + values[:, None] * values[..., None]),
    )
