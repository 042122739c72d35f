"""Sparse symmetric matrices of one pattern, laid out for products with tall matrices.

A matrix is given as a vector over its places, which are the diagonal and then the edges. Its value
at an edge is the sum of both mirror images. So its inner product with X is the dot product with
X's entries at the places.

A sum of gathers fuses into one pass, and is many times as fast as a scatter. So the first entries
of each row lie in tables. The rest of a long row is summed in short runs, and only the sums of the
runs are scattered.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, indices, rank_within, take
from jaxsdp._backend.linalg import short_sum
from jaxsdp._backend.tracing import pytree, repeat, static

# The tables hold the k-th entries of the rows if at least this share of the rows has one.
_LEAST_FILL = 0.1
# One table holds at most so many entries of a row, since each is compiled separately.
_MOST_WIDTH = 16
# A run has so many entries. Longer runs would be mostly padding.
_RUN_LENGTH = 4


@pytree
class Graph:
    """The pattern. Each edge appears twice among the entries, once in the row of either end."""

    order: int = static()
    ends: Array  # (2, edges), with the smaller end first
    columns: Array  # (tables, width, order)
    edges: Array  # for each entry of a table its edge, or one past the last for padding
    run_rows: Array
    run_columns: Array  # (run length, runs)
    run_edges: Array

    @property
    def places(self) -> int:
        return self.order + self.ends.shape[1]

    def matrix(self, vector: Array) -> "Symmetric":
        """Return the matrix that has this vector at the places."""
        halves = jnp.pad(vector[self.order :] / 2, (0, 1))
        return Symmetric(
            graph=self,
            diagonal=vector[: self.order],
            values=take(halves, self.edges),
            run_values=take(halves, self.run_edges),
        )

    def sample(self, R: Array, is_transposable: bool = False) -> Array:
        """Return RRᵀ at the places. Only a slower form can be differentiated in reverse mode."""
        sum_rows = _plain_row_sums if is_transposable else _fused_row_sums
        edge_terms = take(R, self.ends[0]) * take(R, self.ends[1])
        return jnp.concatenate([sum_rows(R * R), sum_rows(edge_terms)])

    def row_sums(self, vector: Array) -> Array:
        """Sum each row of the matrix that has this vector at the places."""
        halves = vector[self.order :] / 2
        return add_at(vector[: self.order], self.ends, jnp.stack([halves, halves]))


def _plain_row_sums(terms: Array) -> Array:
    return terms.sum(1)


@jax.custom_jvp
def _fused_row_sums(terms: Array) -> Array:
    # Without the barrier XLA would sum again for each entry that reads a sum.
    return lax.optimization_barrier(short_sum(terms, 1))


@_fused_row_sums.defjvp
def _fused_row_sums_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _fused_row_sums(*primals), _fused_row_sums(*tangents)


@pytree
class Symmetric:
    """A matrix with its values laid out as its graph's tables and runs are."""

    graph: Graph
    diagonal: Array
    values: Array
    run_values: Array

    def times(self, V: Array) -> Array:
        graph = self.graph
        table_count = len(graph.columns)

        def add_table(k: Array | int, total: Array) -> Array:
            return total + _weighted_rows(graph.columns[k], self.values[k], V)

        total = self.diagonal[:, None] * V
        if table_count == 1:
            total = add_table(0, total)
        elif table_count > 1:
            total = repeat(table_count, add_table, total, like=self.values)
        if len(graph.run_rows):
            run_sums = _weighted_rows(graph.run_columns, self.run_values, V)
            total = add_at(total, graph.run_rows, run_sums)
        return total


def _weighted_rows(columns: Array, values: Array, V: Array) -> Array:
    """Return the matrix whose row i is Σ_k values[k, i]·V[columns[k, i]]."""
    total = 0 * V[:1]
    for column, value in zip(columns, values, strict=True):
        total = total + value[:, None] * take(V, column)
    return total


def plan_graph(order: int, i: np.ndarray, j: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Return the graph of the entries (i, j), which may repeat, and the place of each entry."""
    is_edge = i != j
    pairs = np.minimum(i, j)[is_edge] * order + np.maximum(i, j)[is_edge]
    keys, edge_of_pair = np.unique(pairs, return_inverse=True)
    place = i.copy()
    place[is_edge] = order + edge_of_pair
    ends = np.stack(np.divmod(keys, order))
    no_edge = len(keys)

    # List each edge in both directions.
    row = ends.ravel()
    column = ends[::-1].ravel()
    edge = np.tile(np.arange(len(keys)), 2)
    rank = rank_within(row)

    # Fill the tables, which have equal widths. Padding reads its own row, with the value zero.
    wanted_width = int((np.bincount(rank) >= _LEAST_FILL * order).sum())
    table_count = -(-wanted_width // _MOST_WIDTH)
    width = -(-wanted_width // max(table_count, 1))
    total_width = table_count * width
    in_table = rank < total_width
    position = rank[in_table], row[in_table]
    columns = np.tile(np.arange(order, dtype=np.int32), (total_width, 1))
    columns[position] = column[in_table]
    edges = np.full((total_width, order), no_edge, np.int32)
    edges[position] = edge[in_table]

    # Cut the rest of each row into runs.
    run_in_row, slot = np.divmod(rank[~in_table] - total_width, _RUN_LENGTH)
    run_keys, run = np.unique(run_in_row * order + row[~in_table], return_inverse=True)
    run_columns = np.zeros((_RUN_LENGTH, len(run_keys)), int)
    run_columns[slot, run] = column[~in_table]
    run_edges = np.full((_RUN_LENGTH, len(run_keys)), no_edge)
    run_edges[slot, run] = edge[~in_table]

    graph = Graph(
        order=order,
        ends=indices(ends),
        columns=indices(columns.reshape(table_count, width, order)),
        edges=indices(edges.reshape(table_count, width, order)),
        run_rows=indices(run_keys % order),
        run_columns=indices(run_columns),
        run_edges=indices(run_edges),
    )
    return graph, place
