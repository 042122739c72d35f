"""The Hessian of a smooth part, which adds to the Schur matrix: a dense block, and a list of other entries."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import diagonal_of, matmul
from jaxsdp._backend.tracing import pytree, static


class Hessian(NamedTuple):
    block: Array
    listed: Array


class Curvature(NamedTuple):
    """Where a Hessian is not zero."""

    variables: np.ndarray  # of the block, in order
    row: np.ndarray  # of the listed entries, with their mirror images
    column: np.ndarray

    @property
    def size(self) -> int:
        return len(self.variables) ** 2 + len(self.row)

    def only_diagonal(self) -> "Curvature":
        bending = np.union1d(self.variables, self.row)
        return Curvature(bending[:0], bending, bending)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the flattened block, and then of the list."""
        count = len(self.variables)
        return np.append(self.variables.repeat(count), self.row), np.append(
            np.tile(self.variables, count), self.column
        )

    def diagonal(self, hessian: Hessian, m: int) -> Array:
        (own,) = np.nonzero(self.row == self.column)
        diagonal = diagonal_of(hessian.block)
        if len(self.variables) == m:
            return diagonal
        source = np.full(m, len(diagonal) + len(own))
        source[np.append(self.variables, self.row[own])] = np.arange(len(diagonal) + len(own))
        return take(
            jnp.pad(jnp.append(diagonal, take(hessian.listed, indices(own))), (0, 1)),
            indices(source),
        )

    def times(self, hessian: Hessian, vector: Array) -> Array:
        """The product with a Hessian of this pattern."""
        if len(self.variables) == len(vector):
            return matmul(hessian.block, vector)
        variables = indices(self.variables)
        from_block = matmul(hessian.block, take(vector, variables))
        from_list = hessian.listed * take(vector, indices(self.column))
        places = indices(np.append(self.variables, self.row))
        return add_at(jnp.zeros_like(vector), places, jnp.append(from_block, from_list))

    def placed(self, number: np.ndarray) -> "Placement":
        """In a dense matrix that has these numbers for the variables, and −1 for those that it leaves out."""
        variables = number[self.variables]
        (kept,) = np.nonzero((number[self.row] >= 0) & (number[self.column] >= 0))
        is_leading = np.array_equal(variables, np.arange(len(variables)))
        return Placement(
            is_leading,
            *map(indices, (variables, kept, number[self.row[kept]], number[self.column[kept]])),
        )


@pytree
class Placement:
    is_leading: bool = static()  # the block is the matrix's top left corner
    variables: Array
    kept: Array  # of the listed entries
    row: Array
    column: Array

    @property
    def is_diagonal(self) -> bool:
        """Only a plan may ask."""
        return not len(self.variables) and np.array_equal(self.row, self.column)

    def add_to(self, matrix: Array, hessian: Hessian) -> Array:
        if self.is_leading:
            matrix += jnp.pad(hessian.block, (0, len(matrix) - len(hessian.block)))
        else:
            matrix = add_at(matrix, (self.variables[:, None], self.variables), hessian.block)
        return (
            add_at(matrix, (self.row, self.column), take(hessian.listed, self.kept))
            if len(self.kept)
            else matrix
        )
