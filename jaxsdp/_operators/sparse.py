"""A sparse map A, held as a list of entries. An entry and its mirror image are merged into one value, their sum."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Space
from jaxsdp._operators.dense import DenseOperator

# Entries of a matrix that multiplies about as fast as a list does. It compiles no kernel for that, and a list four.
_FEW_ENTRIES = 2**13


@pytree
class SparsePattern:
    shape: tuple[int, int] = static()
    # The merged entries, sorted by row and place. In a symmetric matrix, the place is in the upper triangle.
    row: Array
    place: Array
    mirror: Array
    merged: Array  # for each of the caller's values, the entry that it adds to

    def bind(self, values: Array) -> "SparseOperator":
        listed = SparseOperator(self, add_at(jnp.zeros(len(self.row), values.dtype), self.merged, values))
        if math.prod(self.shape) > _FEW_ENTRIES:
            return listed
        return replace(listed, dense=DenseOperator(listed.columns(slice(0, self.shape[1]))))


def plan_pattern(space: Space, m: int, row: np.ndarray, place: np.ndarray) -> SparsePattern:
    upper = np.minimum(place, _mirror(space, place))
    keys, merged = np.unique(row.astype(np.int64) * space.size + upper, return_inverse=True)
    row, upper = np.divmod(keys, space.size)
    return SparsePattern((m, space.size), *map(indices, (row, upper, _mirror(space, upper), merged)))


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
    dense: DenseOperator | None = None  # a copy of a small one, for its products

    def apply(self, x: Array) -> Array:
        if self.dense:
            return self.dense.apply(x)
        terms = self.values * take(x, self.pattern.place)
        return add_at(jnp.zeros(self.pattern.shape[0], terms.dtype), self.pattern.row, terms)

    def adjoint(self, y: Array) -> Array:
        if self.dense:
            return self.dense.adjoint(y)
        halves = self.values * take(y, self.pattern.row) / 2
        both = jnp.stack([self.pattern.place, self.pattern.mirror])
        return add_at(jnp.zeros(self.pattern.shape[1], halves.dtype), both, halves)

    def scaled(self, rows: Array, columns: Array) -> "SparseOperator":
        factors = take(rows, self.pattern.row) * take(columns, self.pattern.place)
        return SparseOperator(self.pattern, self.values * factors, self.dense and self.dense.scaled(rows, columns))

    def mapped(self, function: Callable[[Array], Array]) -> "SparseOperator":
        copies = jnp.where(self.pattern.place == self.pattern.mirror, 1, 2).astype(self.values.dtype)
        values = copies * function(self.values / copies)
        return SparseOperator(self.pattern, values, self.dense and self.dense.mapped(function))

    def absolute(self) -> "SparseOperator":
        return SparseOperator(self.pattern, jnp.abs(self.values), self.dense and self.dense.absolute())

    def squared(self) -> "SparseOperator":
        return self.mapped(jnp.square)

    def plus(self, other: "SparseOperator") -> "SparseOperator":
        dense = self.dense and other.dense and self.dense.plus(other.dense)
        return SparseOperator(self.pattern, self.values + other.values, dense)

    def columns(self, span: slice) -> Array:
        if self.dense:
            return self.dense.columns(span)
        width = span.stop - span.start
        column = jnp.stack([self.pattern.place, self.pattern.mirror]) - span.start
        # Entries outside the span land in a spare column.
        column = jnp.where((column >= 0) & (column < width), column, width)
        matrix = jnp.zeros((self.pattern.shape[0], width + 1), self.values.dtype)
        return add_at(matrix, (self.pattern.row, column), self.values / 2)[:, :width]
