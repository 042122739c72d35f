"""Sparse symmetric matrices of one pattern, laid out for products with tall matrices.

A matrix is a vector over its places: the diagonal, and then the edges. Its value at an edge is the sum of both mirror
images, so that its inner product with X is that with X's entries at the places.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, indices, rank_within, take
from jaxsdp._backend.linalg import short_sum
from jaxsdp._backend.tracing import pytree, repeat, static

# A sum of gathers fuses into one pass, and is many times as fast as a scatter. So each row's first entries lie in
# tables, as long as this share of a column is filled. The rest are summed in runs, and only the runs are scattered.
_LEAST_FILL = 0.1
_MOST_WIDTH = 16  # columns of a table, each of which is compiled separately
_RUN = 4  # entries of a run; longer ones are mostly padding


@pytree
class Symmetric:
    """A matrix with its values in the tables."""

    graph: "Graph"
    diagonal: Array
    values: Array
    run_values: Array

    def times(self, V: Array) -> Array:
        graph = self.graph
        total = self.diagonal[:, None] * V
        if len(graph.columns) == 1:
            total += _weighted_rows(graph.columns[0], self.values[0], V)
        elif len(graph.columns):

            def add(k: Array, total: Array) -> Array:
                return total + _weighted_rows(graph.columns[k], self.values[k], V)

            total = repeat(len(graph.columns), add, total, like=self.values)
        if len(graph.run_rows):
            total = add_at(
                total, graph.run_rows, _weighted_rows(graph.run_columns, self.run_values, V)
            )
        return total


def _weighted_rows(columns: Array, values: Array, V: Array) -> Array:
    return sum(
        (value[:, None] * take(V, column) for column, value in zip(columns, values, strict=True)),
        0 * V[:1],
    )


@pytree
class Graph:
    order: int = static()
    ends: Array  # (2, edges)
    columns: Array  # (tables, width, order)
    edges: Array  # for each of those entries its edge, or one past the last
    run_rows: Array
    run_columns: Array  # (width, runs)
    run_edges: Array

    @property
    def places(self) -> int:
        return self.order + self.ends.shape[1]

    def matrix(self, vector: Array) -> Symmetric:
        halves = jnp.pad(vector[self.order :] / 2, (0, 1))
        return Symmetric(
            self, vector[: self.order], take(halves, self.edges), take(halves, self.run_edges)
        )

    def sample(self, R: Array, is_transposable: bool = False) -> Array:
        """RRᵀ at the places. Unless asked, its derivative is the faster one that has no transpose."""
        total = (lambda terms: terms.sum(1)) if is_transposable else _row_sums
        return jnp.concatenate([total(R * R), total(take(R, self.ends[0]) * take(R, self.ends[1]))])

    def row_sums(self, vector: Array) -> Array:
        halves = vector[self.order :] / 2
        return add_at(vector[: self.order], self.ends, jnp.stack([halves, halves]))


@jax.custom_jvp
def _row_sums(terms: Array) -> Array:
    return lax.optimization_barrier(
        short_sum(terms, 1)
    )  # or XLA would sum again for each entry that reads it


_row_sums.defjvp(lambda primals, tangents: (_row_sums(*primals), _row_sums(*tangents)))


def plan_graph(order: int, i: np.ndarray, j: np.ndarray) -> tuple[Graph, np.ndarray]:
    """The graph of some entries, which may repeat, and the place of each."""
    place = i.copy()
    is_off = i != j
    keys, edge = np.unique(
        np.minimum(i, j)[is_off] * order + np.maximum(i, j)[is_off], return_inverse=True
    )
    place[is_off] = order + edge
    ends = np.stack(np.divmod(keys, order))
    row = ends.ravel()
    column = ends[::-1].ravel()
    edge = np.tile(np.arange(len(keys)), 2)
    rank = rank_within(row)
    wanted = int((np.bincount(rank) >= _LEAST_FILL * order).sum())
    tables = -(-wanted // _MOST_WIDTH)
    width = -(-wanted // max(tables, 1))
    is_listed = rank < tables * width
    columns = np.tile(np.arange(order, dtype=np.int32), (tables * width, 1))
    edges = np.full((tables * width, order), len(keys), np.int32)
    columns[rank[is_listed], row[is_listed]], edges[rank[is_listed], row[is_listed]] = (
        column[is_listed],
        edge[is_listed],
    )

    run, slot = np.divmod(rank[~is_listed] - tables * width, _RUN)
    runs, which = np.unique(run * order + row[~is_listed], return_inverse=True)
    run_columns = np.zeros((_RUN, len(runs)), int)
    run_edges = np.full((_RUN, len(runs)), len(keys))
    run_columns[slot, which] = column[~is_listed]
    run_edges[slot, which] = edge[~is_listed]
    parts = (
        ends,
        *(part.reshape(tables, width, order) for part in (columns, edges)),
        runs % order,
        run_columns,
        run_edges,
    )
    return Graph(order, *map(indices, parts)), place
