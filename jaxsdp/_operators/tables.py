"""A sparse map A laid out for many products.

Gathering a fixed number of entries for each row is three times as fast as scattering them, but one long row would
pad all the others. So each row's first few entries are in a table, and the rest are scattered.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, rank_within, take
from jaxsdp._backend.tracing import pytree
from jaxsdp._operators.sparse import SparsePattern

_SCATTER_COST = 3.5  # in gathers
_MAX_WIDTH = 8  # each column of a table is compiled separately


@pytree
class Table:
    """A sparse matrix. As planned, its values are the numbers of A's entries, with -1 for none."""

    columns: Array  # (width, rows)
    values: Array
    extra_rows: Array
    extra_columns: Array
    extra_values: Array

    def bind(self, entries: Array) -> "Table":
        padded = jnp.append(entries, jnp.zeros(1, entries.dtype))
        return replace(self, values=padded[self.values], extra_values=padded[self.extra_values])

    def times(self, x: Array) -> Array:
        total = jnp.zeros(self.columns.shape[1], x.dtype)
        for columns, values in zip(self.columns, self.values, strict=True):
            total += values * take(x, columns)
        return add_at(total, self.extra_rows, self.extra_values * take(x, self.extra_columns))


def _plan_table(height: int, row: np.ndarray, column: np.ndarray) -> Table:
    rank = rank_within(row)
    width = int((_SCATTER_COST * np.bincount(rank)[:_MAX_WIDTH] > height).sum())
    listed = np.flatnonzero(rank < width)
    extra = np.flatnonzero(rank >= width)
    columns = np.zeros((width, height), int)
    entries = np.full((width, height), -1)
    columns[rank[listed], row[listed]], entries[rank[listed], row[listed]] = column[listed], listed
    return Table(*map(indices, (columns, entries, row[extra], column[extra], extra)))


@pytree
class TabledOperator:
    """A and its adjoint as tables over the places that A uses. It never forms AAᵀ."""

    used: Array
    slot: Array  # for each place, where it or its mirror image is in `used`, or one past the end
    rows: Table
    transposed: Table

    def bind(self, pattern: SparsePattern, entries: Array) -> "TabledOperator":
        halves = jnp.where(pattern.place == pattern.mirror, entries, entries / 2)
        return replace(self, rows=self.rows.bind(entries), transposed=self.transposed.bind(halves))

    def apply(self, x: Array) -> Array:
        return self.rows.times(take(x, self.used))

    def adjoint(self, y: Array) -> Array:
        return take(self.transposed.times(y), self.slot)

    def gram(self, y: Array) -> Array:
        return self.rows.times(self.transposed.times(y))

    def weighted_gram(self, weights: Array) -> Callable[[Array], Array]:
        used = jnp.pad(take(weights, self.used), (0, 1))
        return lambda y: self.rows.times(used * self.transposed.times(y))


def plan_tables(pattern: SparsePattern | None) -> TabledOperator | None:
    if pattern is None:
        return None
    (m, size) = pattern.shape
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    used = np.flatnonzero(np.bincount(place, minlength=size))
    slot = np.full(size, len(used))
    slot[used] = np.arange(len(used))
    column = slot[place]
    slot[pattern.mirror] = column
    return TabledOperator(
        indices(used),
        indices(slot),
        _plan_table(m, row, column),
        _plan_table(len(used) + 1, column, row),
    )
