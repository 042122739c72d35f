"""A sparse map A, held as a list of entries. An entry and its mirror image are merged into one value, their sum."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Space


@pytree
class SparsePattern:
    shape: tuple[int, int] = static()
    # The merged entries, sorted by row and place. In a symmetric matrix, the place is in the upper triangle.
    row: Array
    place: Array
    mirror: Array
    merged: Array  # for each of the caller's values, the entry that it adds to

    def bind(self, values: Array) -> "SparseOperator":
        return SparseOperator(
            self, add_at(jnp.zeros(len(self.row), values.dtype), self.merged, values)
        )


def plan_pattern(space: Space, m: int, row: np.ndarray, place: np.ndarray) -> SparsePattern:
    upper = np.minimum(place, _mirror(space, place))
    keys, merged = np.unique(row.astype(np.int64) * space.size + upper, return_inverse=True)
    row, upper = np.divmod(keys, space.size)
    return SparsePattern(
        (m, space.size), *map(indices, (row, upper, _mirror(space, upper), merged))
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
    pattern: SparsePattern
    values: Array

    def apply(self, x: Array) -> Array:
        terms = self.values * take(x, self.pattern.place)
        return add_at(jnp.zeros(self.pattern.shape[0], terms.dtype), self.pattern.row, terms)

    def adjoint(self, y: Array) -> Array:
        halves = self.values * take(y, self.pattern.row) / 2
        upper = add_at(jnp.zeros(self.pattern.shape[1], halves.dtype), self.pattern.place, halves)
        return add_at(upper, self.pattern.mirror, halves)  # twice as fast as one scatter to both

    def scaled(self, rows: Array, columns: Array) -> "SparseOperator":
        factors = take(rows, self.pattern.row) * take(columns, self.pattern.place)
        return SparseOperator(self.pattern, self.values * factors)

    def with_values(self, values: Array) -> "SparseOperator":
        return SparseOperator(self.pattern, values)

    def absolute(self) -> "SparseOperator":
        return SparseOperator(self.pattern, jnp.abs(self.values))

    def squared(self) -> "SparseOperator":
        squares = self.values**2
        return SparseOperator(
            self.pattern, jnp.where(self.pattern.place == self.pattern.mirror, squares, squares / 2)
        )

    def columns(self, span: slice) -> Array:
        width = span.stop - span.start
        column = jnp.stack([self.pattern.place, self.pattern.mirror]) - span.start
        inside = (column >= 0) & (column < width)
        matrix = jnp.zeros((self.pattern.shape[0], width), self.values.dtype)
        # The other entries get an index out of range and are dropped, so that no address is crowded.
        column = jnp.where(inside, column, width)
        return matrix.at[self.pattern.row, column].add(self.values / 2, mode="drop")
