"""A sparse map A, laid out for methods that take many products with it.

Gathering a fixed number of entries for each row is three times as fast as scattering them, but one
long row would pad all the others. So the first few entries of each row lie in a table, and only
the rest are scattered.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, rank_within, take
from jaxsdp._backend.tracing import pytree
from jaxsdp._operators.sparse import SparsePattern

# Scattering an entry costs as much as gathering so many.
_SCATTER_COST = 3.5
# A table holds at most so many entries of a row, since each is compiled separately.
_MOST_WIDTH = 8


@pytree
class Table:
    """A sparse matrix. Before `bind`, its values are indices of A's entries, or −1 for padding."""

    columns: Array  # (width, rows)
    values: Array
    extra_rows: Array  # of the entries that are scattered
    extra_columns: Array
    extra_values: Array

    def bind(self, entries: Array) -> "Table":
        """Return the matrix with these values of A's entries."""
        padded = jnp.append(entries, jnp.zeros(1, entries.dtype))
        return replace(self, values=padded[self.values], extra_values=padded[self.extra_values])

    def times(self, x: Array) -> Array:
        total = jnp.zeros(self.columns.shape[1], x.dtype)
        for columns, values in zip(self.columns, self.values, strict=True):
            total += values * take(x, columns)
        return add_at(total, self.extra_rows, self.extra_values * take(x, self.extra_columns))


def _plan_table(height: int, row: np.ndarray, column: np.ndarray) -> Table:
    rank = rank_within(row)
    # The table takes the k-th entries of the rows if a gather for every row beats their scatter.
    width = int((_SCATTER_COST * np.bincount(rank)[:_MOST_WIDTH] > height).sum())
    listed = np.flatnonzero(rank < width)
    extra = np.flatnonzero(rank >= width)
    columns = np.zeros((width, height), int)
    columns[rank[listed], row[listed]] = column[listed]
    entries = np.full((width, height), -1)
    entries[rank[listed], row[listed]] = listed
    return Table(
        columns=indices(columns),
        values=indices(entries),
        extra_rows=indices(row[extra]),
        extra_columns=indices(column[extra]),
        extra_values=indices(extra),
    )


@pytree
class TabledOperator:
    """A and its adjoint, as tables over only those places of X that A reads."""

    used: Array  # those places
    slot: Array  # for each place, where it or its mirror image is in `used`, or one past the end
    rows: Table
    transposed: Table  # with a last row of zeros, for the places that are not used

    def bind(self, pattern: SparsePattern, entries: Array) -> "TabledOperator":
        """Return the map with these values of the pattern's entries."""
        halves = jnp.where(pattern.place == pattern.mirror, entries, entries / 2)
        return replace(self, rows=self.rows.bind(entries), transposed=self.transposed.bind(halves))

    def apply(self, x: Array) -> Array:
        return self.rows.times(take(x, self.used))

    def adjoint(self, y: Array) -> Array:
        return take(self.transposed.times(y), self.slot)

    def gram(self, y: Array) -> Array:
        """Return AAᵀy, without forming AAᵀ or a whole X."""
        return self.rows.times(self.transposed.times(y))

    def weighted_gram(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map y ↦ A diag(weights) Aᵀy."""
        used_weights = jnp.pad(take(weights, self.used), (0, 1))
        return lambda y: self.rows.times(used_weights * self.transposed.times(y))


def plan_tables(pattern: SparsePattern | None) -> TabledOperator | None:
    """Plan the tables of a sparse map. A dense map has no pattern, and gets none."""
    if pattern is None:
        return None
    m, size = pattern.shape
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    used = np.flatnonzero(np.bincount(place, minlength=size))
    slot = np.full(size, len(used))
    slot[used] = np.arange(len(used))
    column = slot[place]
    slot[pattern.mirror] = column
    return TabledOperator(
        used=indices(used),
        slot=indices(slot),
        rows=_plan_table(m, row, column),
        transposed=_plan_table(len(used) + 1, column, row),
    )
