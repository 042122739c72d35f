"""The Hessian of a smooth part, which is added to the Schur matrix.

It is held as one dense block on some of the variables, and a list of other entries.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import diagonal_of, matmul
from jaxsdp._backend.tracing import pytree, static


class Hessian(NamedTuple):
    """The values of a Hessian. A `Curvature` says where they lie."""

    block: Array
    listed: Array


class Curvature(NamedTuple):
    """The pattern of a Hessian."""

    variables: np.ndarray  # of the block, in order
    row: np.ndarray  # of the listed entries, which include their mirror images
    column: np.ndarray

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.variables) ** 2 + len(self.row)

    def only_diagonal(self) -> "Curvature":
        """Return the pattern that lists the diagonal entry of each variable that this one has."""
        curved = np.union1d(self.variables, self.row)
        return Curvature(variables=curved[:0], row=curved, column=curved)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of the flattened block, followed by those of the list."""
        count = len(self.variables)
        rows = np.append(self.variables.repeat(count), self.row)
        columns = np.append(np.tile(self.variables, count), self.column)
        return rows, columns

    def diagonal(self, hessian: Hessian, m: int) -> Array:
        """Return the diagonal of a Hessian of order m with this pattern."""
        from_block = diagonal_of(hessian.block)
        if len(self.variables) == m:
            return from_block
        on_diagonal = np.flatnonzero(self.row == self.column)
        known = jnp.append(from_block, take(hessian.listed, indices(on_diagonal)))
        source = np.full(m, len(known))  # The other variables read a zero past the end.
        source[np.append(self.variables, self.row[on_diagonal])] = np.arange(len(known))
        return take(jnp.pad(known, (0, 1)), indices(source))

    def times(self, hessian: Hessian, vector: Array) -> Array:
        """Multiply a vector by a Hessian with this pattern."""
        if len(self.variables) == len(vector):
            return matmul(hessian.block, vector)
        variables = indices(self.variables)
        from_block = matmul(hessian.block, take(vector, variables))
        from_list = hessian.listed * take(vector, indices(self.column))
        places = indices(np.append(self.variables, self.row))
        return add_at(jnp.zeros_like(vector), places, jnp.append(from_block, from_list))

    def placed(self, number: np.ndarray) -> "Placement":
        """Place the Hessian in a dense matrix.

        Args:
            number: Each variable's row in that matrix, or −1 if the matrix leaves it out.
        """
        variables = number[self.variables]
        kept = np.flatnonzero((number[self.row] >= 0) & (number[self.column] >= 0))
        return Placement(
            is_leading=np.array_equal(variables, np.arange(len(variables))),
            variables=indices(variables),
            kept=indices(kept),
            row=indices(number[self.row[kept]]),
            column=indices(number[self.column[kept]]),
        )


@pytree
class Placement:
    """Says where the entries of a Hessian go in a dense matrix."""

    is_leading: bool = static()  # whether the block is the matrix's top left corner
    variables: Array  # the matrix's rows for the block
    kept: Array  # the numbers of the listed entries that the matrix has
    row: Array  # of those entries, in the matrix
    column: Array

    @property
    def is_diagonal(self) -> bool:
        """Whether the Hessian is diagonal. Traced code cannot ask, since this reads the indices."""
        return not len(self.variables) and np.array_equal(self.row, self.column)

    def add_to(self, matrix: Array, hessian: Hessian) -> Array:
        if self.is_leading:
            matrix += jnp.pad(hessian.block, (0, len(matrix) - len(hessian.block)))
        else:
            matrix = add_at(matrix, (self.variables[:, None], self.variables), hessian.block)
        if len(self.kept):
            matrix = add_at(matrix, (self.row, self.column), take(hessian.listed, self.kept))
        return matrix
