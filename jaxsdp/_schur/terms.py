"""The Schur matrix A(G⊗G)Aᵀ, as a sum of terms. Each term is one way to compute some stack's share of it.

`schur_plan` chooses the terms from the pattern. A plan is bound to A's values once for each solve.
"""

from dataclasses import replace
from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, take
from jaxsdp._backend.linalg import einsum, matmul
from jaxsdp._backend.tracing import pytree, repeat, static
from jaxsdp._cones import Cone, Frame, Frames, Metric, Space
from jaxsdp._operators.protocol import Operator
from jaxsdp._operators.sparse import SparseOperator, SparsePattern

# Patches up to this size are summed in one fused kernel, which writes the matrix once.
_UNROLLED_SIZE = 3


class Term(Protocol):
    @property
    def stack(self) -> int: ...

    def bind(self, A: Operator) -> Self: ...

    def add_to(self, schur: Array, cone: Cone, frame: Frame, metric: Metric) -> Array: ...


def schur_matrix(
    terms: tuple[Term, ...], space: Space, frames: Frames, metrics: tuple[Metric, ...], zeros: Array
) -> Array:
    schur = zeros
    for term in terms:
        schur = term.add_to(schur, space.cones[term.stack], frames[term.stack], metrics[term.stack])
    return schur


@pytree
class Fill:
    """An array that is zero but for sums of A's entries."""

    shape: tuple[int, ...] = static()
    index: Array
    entry: Array

    def __call__(self, entries: Array) -> Array:
        flat = jnp.zeros(self.shape, entries.dtype).ravel()
        return add_at(flat, self.index, take(entries, self.entry)).reshape(self.shape)


@pytree
class DenseTerm:
    """Take every row into the frame and multiply. This is the most accurate way."""

    stack: int = static()
    span: tuple[int, int] = static()
    rows: Array | None = None

    def bind(self, A: Operator) -> "DenseTerm":
        return replace(self, rows=A.columns(slice(*self.span)))

    def framed(self, cone: Cone, frame: Frame) -> Array:
        assert self.rows is not None
        return cone.rows_into(frame.scaling, self.rows)

    def add_to(self, schur: Array, cone: Cone, frame: Frame, metric: Metric) -> Array:
        framed = self.framed(cone, frame)
        return schur + matmul(framed, framed.T)


@pytree
class PatchTerm:
    """Rows that touch at most p indices of a matrix block, each held as a p × p patch.

    The arrays have a leading axis of chunks, which bounds memory, and then an axis of blocks.
    """

    stack: int = static()
    blocks: Array
    rows: Array | None  # (…, patches); None if there is one block, with a patch for every row in order
    support: Array  # (…, p, patches)
    fill: Fill
    patches: Array | None = None  # (…, p, p, patches)

    def bind(self, A: Operator) -> "PatchTerm":
        upper = self.fill(A.values)
        return replace(self, patches=(upper + upper.swapaxes(2, 3)) / 2)

    def add_to(self, schur: Array, cone: Cone, frame: Frame, metric: Metric) -> Array:
        rows, patches = self.rows, self.patches
        assert patches is not None
        if rows is None:
            return schur + _patch_products(metric.weights[self.blocks[0, 0]], self.support[0, 0], patches[0, 0])

        def add_chunk(k: Array, schur: Array) -> Array:
            local = jax.vmap(_patch_products)(take(metric.weights, self.blocks[k]), self.support[k], patches[k])
            return add_at(schur.ravel(), rows[k][:, :, None] * len(schur) + rows[k][:, None, :], local).reshape(
                schur.shape
            )

        return repeat(len(rows), add_chunk, schur, like=metric)


def _patch_products(G: Array, support: Array, patches: Array) -> Array:
    """tr(A_r G A_s G) for all pairs of patches, from the rows of A_r G that are not zero."""
    p, count = support.shape
    if p == len(G):
        products = einsum("abr,bc->rac", patches, G)
        return matmul(products.reshape(count, -1), products.mT.reshape(count, -1).T)
    # Without the barriers XLA computes these again for every pair.
    products = lax.optimization_barrier(einsum("abr,brn->arn", patches, take(G, support)))
    transposed = lax.optimization_barrier(products.mT)

    def pair(a: Array | int, b: Array | int) -> Array:
        return take(transposed[b], support[a]) * take(products[a], support[b], axis=1)

    total = jnp.zeros((count, count), G.dtype)
    if p <= _UNROLLED_SIZE:
        return sum((pair(a, b) for a in range(p) for b in range(p)), total)
    return repeat(p * p, lambda k, total: total + pair(k // p, k % p), total, like=G)


@pytree
class SweepTerm:
    """Rows with a few entries, each in a tiny patch. One entry of every row meets all the G A_s G at once.

    It moves whole rows of memory and scatters nothing, so it is the fastest way if the rows are of even length.
    """

    stack: int = static()
    support: Array  # (p, blocks, m), as rows of the stacked blocks
    fill: Fill
    ends: Array  # (entries of a row, 2, m), in the same numbering
    fill_values: Fill
    width: Array  # not static, because XLA fuses the gathers only inside a loop, and would unroll one of a single turn
    patches: Array | None = None  # (p, p, blocks, m)
    values: Array | None = None

    def bind(self, A: Operator) -> "SweepTerm":
        upper = self.fill(A.values)
        return replace(self, patches=(upper + upper.swapaxes(0, 1)) / 2, values=self.fill_values(A.values))

    def add_to(self, schur: Array, cone: Cone, frame: Frame, metric: Metric) -> Array:
        patches, values = self.patches, self.values
        assert patches is not None and values is not None
        # G A_s G is the sum over a of the outer products of left[a] and right[a], whose last axis is s.
        left = [take(metric.weights.reshape(-1, cone.size), support).mT for support in self.support]
        right = [sum(weights[:, None] * part for weights, part in zip(row, left, strict=True)) for row in patches]
        left, right = lax.optimization_barrier(jax.tree.map(lambda part: part.reshape(-1, len(schur)), (left, right)))

        def add_entry(k: Array, schur: Array) -> Array:
            i, j = self.ends[k]
            return schur + values[k][:, None] * sum(take(a, i) * take(b, j) for a, b in zip(left, right, strict=True))

        return repeat(self.width, add_entry, schur, like=metric)


@pytree
class LongRowTerm:
    """A few long rows among short ones. Each gives its row and column of the matrix as A(G A_i G)."""

    stack: int = static()
    rows: Array
    pattern: SparsePattern  # of this stack alone; `merged` holds the numbers of its entries in A
    part: SparseOperator | None = None

    def bind(self, A: Operator) -> "LongRowTerm":
        return replace(self, part=SparseOperator(self.pattern, take(A.values, self.pattern.merged)))

    def add_to(self, schur: Array, cone: Cone, frame: Frame, metric: Metric) -> Array:
        part = self.part
        assert part is not None

        def column(row: Array) -> Array:
            matrix = part.adjoint((jnp.arange(len(schur)) == row).astype(schur.dtype)).reshape(cone.shape)
            # Through the frame, since G·A_i·G loses its digits where X must be singular along A_i.
            return part.apply(cone.out(frame.scaling, cone.into(frame.scaling, matrix)).ravel())

        # A pair of long rows is met twice, once from each side.
        columns = lax.map(column, self.rows).at[:, self.rows].multiply(0.5)
        return add_at(add_at(schur, self.rows, columns), (slice(None), self.rows), columns.T)


@pytree
class Gram:
    """B diag(weights) Bᵀ for a sparse B: short columns pair by pair, and long ones by a dense product."""

    first: Array
    second: Array
    pair_column: Array
    pair_rows: tuple[Array, Array]
    long_columns: Array
    fill: Fill

    def add_to(self, schur: Array, entries: Array, weights: Array) -> Array:
        if len(self.long_columns):
            dense = self.fill(entries)
            schur += matmul(dense * take(weights, self.long_columns), dense.T)
        products = take(entries, self.first) * take(entries, self.second) * take(weights, self.pair_column)
        return add_at(schur, self.pair_rows, products)


@pytree
class VectorTerm:
    """Vector blocks, whose metric is a diagonal and perhaps a rank-one part for each block."""

    stack: int = static()
    entry: Array
    column: Array
    diagonal: Gram
    piece: Array | None  # the (row, block) pair of each entry
    pieces: int = static()
    rank_one: Gram | None
    values: Array | None = None

    def bind(self, A: Operator) -> "VectorTerm":
        return replace(self, values=take(A.values, self.entry))

    def add_to(self, schur: Array, cone: Cone, frame: Frame, metric: Metric) -> Array:
        assert self.values is not None
        schur = self.diagonal.add_to(schur, self.values, metric.weights.ravel())
        if self.rank_one is None or metric.rank_one is None:
            return schur
        terms = self.values * take(metric.rank_one.ravel(), self.column)
        images = add_at(jnp.zeros(self.pieces, schur.dtype), self.piece, terms)
        return self.rank_one.add_to(schur, images, jnp.ones(cone.count, schur.dtype))
