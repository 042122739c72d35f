"""Precondition a large matrix variable whose semidefinite constraint may be active.

The barrier of that constraint is V ↦ GVG, which is diagonal in the eigenbasis of G. So the
Hessian's diagonal is probed in that basis too.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.linalg import divide, singular_rows
from jaxsdp._backend.probing import probed_diagonal
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Metric, Space
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.protocol import UnformedHessian
from jaxsdp._schur.term_plan import stack_entries


@pytree
class RotatedDiagonal:
    """The matrix variable's part of the Schur matrix, as a diagonal in the eigenbasis."""

    space: Space = static()
    stack: int = static()
    A: Operator
    # A's rows in this stack are orthogonal. These are 1 over their squares, and 0 for other rows.
    inverse_squares: Array
    basis: Array
    diagonal: Array

    def into(self, vector: Array) -> Array:
        """Take a vector with an entry for each variable into the eigenbasis."""
        cone = self.space.cones[self.stack]
        matrices = self.space.split(self.A.adjoint(self.inverse_squares * vector))[self.stack]
        return cone.compact(cone.into(self.basis, matrices)).ravel()

    def out(self, rotated: Array) -> Array:
        """Apply the adjoint of `into`."""
        cone = self.space.cones[self.stack]
        span = self.space.spans[self.stack]
        matrices = cone.out(self.basis, cone.expand(rotated.reshape(cone.count, -1)))
        padded = jnp.pad(matrices.ravel(), (span.start, self.space.size - span.stop))
        return self.inverse_squares * self.A.apply(padded)

    def solve(self, vector: Array) -> Array:
        """Solve with the diagonal. The result is zero in the variables outside the matrix."""
        return self.out(self.into(vector) / self.diagonal)


def rotated_diagonal(
    space: Space, stack: int, A: Operator, metric: Metric, hessian: UnformedHessian
) -> RotatedDiagonal:
    """Return the barrier's exact diagonal plus the Hessian's probed one, for this stack."""
    in_stack = jnp.zeros(space.size, hessian.diagonal.dtype).at[space.spans[stack]].set(1)
    inverse_squares = divide(1.0, A.squared().apply(in_stack))
    # G is RRᵀ. Its condition nears 1/ε, so its eigenvectors must come from R itself.
    roots, basis = singular_rows(metric.scaling)
    pairs = (roots[:, :, None] * roots[:, None, :]) ** 2
    diagonal = (metric.cone.compact(pairs) / metric.cone.compact(jnp.ones_like(pairs))).ravel()
    barrier = RotatedDiagonal(space, stack, A, inverse_squares, basis, diagonal)

    def product(rotated: Array) -> Array:
        return barrier.into(hessian.product(barrier.out(rotated)))

    probed = probed_diagonal(product, diagonal, hessian.largest_array)
    return replace(barrier, diagonal=diagonal + probed)


def is_matrix_variable(space: Space, pattern: SparsePattern, stack: int) -> bool:
    """Whether no entry of the stack shares a variable with another."""
    entries = next(
        entries for number, _, entries in stack_entries(space, pattern) if number == stack
    )
    places = np.asarray(pattern.place)[entries.number]
    # A complex entry is stored as the sum and the difference of its real and imaginary parts.
    most_entries = 1 if space.cones[stack].has_mirror else 2
    return all(np.bincount(index).max() <= most_entries for index in (entries.row, places))
