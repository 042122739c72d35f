"""A sparse map A, held as a list of entries.

A place is an index into the flat X. In a symmetric matrix, the places (i, j) and (j, i) are mirror
images, and A's two values there are merged into one entry, which holds their sum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Space


@pytree
class SparsePattern:
    """The positions of the merged entries, sorted by row and then by place."""

    shape: tuple[int, int] = static()
    row: Array
    place: Array  # in the upper triangle, if it lies in a symmetric matrix
    mirror: Array  # of the place, or the place itself if it has none
    merged: Array  # for each of the caller's values, the entry that it adds to

    def bind(self, values: Array) -> "SparseOperator":
        """Return the map with the caller's values."""
        entries = add_at(jnp.zeros(len(self.row), values.dtype), self.merged, values)
        return SparseOperator(self, entries)


def plan_pattern(space: Space, m: int, row: np.ndarray, place: np.ndarray) -> SparsePattern:
    """Plan a map of m rows with values at these positions, which may repeat."""
    upper = np.minimum(place, _mirror(space, place))
    keys, merged = np.unique(row.astype(np.int64) * space.size + upper, return_inverse=True)
    entry_row, entry_place = np.divmod(keys, space.size)
    return SparsePattern(
        shape=(m, space.size),
        row=indices(entry_row),
        place=indices(entry_place),
        mirror=indices(_mirror(space, entry_place)),
        merged=indices(merged),
    )


def _mirror(space: Space, place: np.ndarray) -> np.ndarray:
    mirror = place.copy()
    for cone, span in zip(space.cones, space.spans, strict=True):
        if cone.has_mirror:
            inside = (place >= span.start) & (place < span.stop)
            i, j = np.divmod((place[inside] - span.start) % cone.size**2, cone.size)
            mirror[inside] += (j - i) * (cone.size - 1)
    return mirror


@pytree
class SparseOperator:
    """An `Operator` with one value for each entry of its pattern."""

    pattern: SparsePattern
    values: Array

    def apply(self, x: Array) -> Array:
        terms = self.values * take(x, self.pattern.place)
        return add_at(jnp.zeros(self.pattern.shape[0], terms.dtype), self.pattern.row, terms)

    def adjoint(self, y: Array) -> Array:
        halves = self.values * take(y, self.pattern.row) / 2
        # Two scatters are twice as fast as one that goes to both triangles.
        upper = add_at(jnp.zeros(self.pattern.shape[1], halves.dtype), self.pattern.place, halves)
        return add_at(upper, self.pattern.mirror, halves)

    def scaled(self, rows: Array, columns: Array) -> "SparseOperator":
        factors = take(rows, self.pattern.row) * take(columns, self.pattern.place)
        return SparseOperator(self.pattern, self.values * factors)

    def with_values(self, values: Array) -> "SparseOperator":
        return SparseOperator(self.pattern, values)

    def absolute(self) -> "SparseOperator":
        return SparseOperator(self.pattern, jnp.abs(self.values))

    def squared(self) -> "SparseOperator":
        # A merged value v stands for two of v/2, whose squares add up to v²/2.
        squares = self.values**2
        is_single = self.pattern.place == self.pattern.mirror
        return SparseOperator(self.pattern, jnp.where(is_single, squares, squares / 2))

    def columns(self, span: slice) -> Array:
        width = span.stop - span.start
        column = jnp.stack([self.pattern.place, self.pattern.mirror]) - span.start
        # Entries outside the span get an index out of range, and the scatter drops them. Adding
        # them all as zeros to one address would be very slow on a GPU.
        column = jnp.where((column >= 0) & (column < width), column, width)
        matrix = jnp.zeros((self.pattern.shape[0], width), self.values.dtype)
        return matrix.at[self.pattern.row, column].add(self.values / 2, mode="drop")
