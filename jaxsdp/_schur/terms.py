"""The Schur matrix A(G⊗G)Aᵀ, as a sum of terms. Each term is one way to compute some stack's share of it.

`term_plan` chooses the terms from the pattern. A plan is bound to A's values once for each solve.
"""

from dataclasses import replace
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import einsum, matmul, short_sum
from jaxsdp._backend.tracing import pytree, repeat, static
from jaxsdp._cones import Cone, Metric, Metrics
from jaxsdp._cones.psd import Semidefinite
from jaxsdp._operators.protocol import Operator
from jaxsdp._operators.sparse import SparseOperator, SparsePattern

# Patches up to this size are summed in one fused kernel, which writes the matrix once.
_UNROLLED_SIZE = 3


class Term(Protocol):
    @property
    def stack(self) -> int: ...

    def bind(self, A: Operator, cone: Cone) -> Self: ...

    def add_to(self, schur: Array, metric: Metric) -> Array: ...


def add_terms(terms: tuple[Term, ...], metrics: Metrics, schur: Array) -> Array:
    for term in terms:
        schur = term.add_to(schur, metrics[term.stack])
    return schur


def add_or_drop(target: Array, index: Array | tuple[Array, ...], values: Array) -> Array:
    """Add at the indices that are in range, and skip the others, negative ones included.

    Padding must be skipped. If it added zeros at one address, a GPU would do that one at a time.
    """
    return target.at[index].add(values, mode="drop", wrap_negative_indices=False)


def _main_weights(metric: Metric) -> Array:
    assert metric.weights is not None
    return metric.weights.main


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

    def bind(self, A: Operator, cone: Cone) -> "DenseTerm":
        return replace(self, rows=A.columns(slice(*self.span)))

    def framed(self, metric: Metric) -> Array:
        assert self.rows is not None
        m = len(self.rows)
        return metric.framed(self.rows.reshape(m, *metric.cone.shape)).swapaxes(0, 1).reshape(m, -1)

    def add_to(self, schur: Array, metric: Metric) -> Array:
        framed = self.framed(metric)
        return schur + matmul(framed, framed.T)


@pytree
class BlockwiseTerm:
    """Each block gives a local matrix, over the rows that touch it.

    The arrays have a leading axis of chunks, which bounds memory, and then an axis of blocks.
    """

    stack: int = static()
    blocks: Array
    rows: Array  # (…, slots), with −1 for a slot that is empty
    addresses: (
        Array | None
    )  # for a sparse factor, where each entry of the local matrices' lower triangles goes
    fill: Fill
    filled: Array | None

    def bind(self, A: Operator, cone: Cone) -> Self:
        return replace(self, filled=cone.symmetrize(self.fill(A.values)))

    def local(self, metric: Metric, chunk: Array) -> Array:
        """Take the rows into the frame and multiply, which works for every cone and every Q."""
        assert self.filled is not None
        framed = metric.of_blocks(self.blocks[chunk]).framed(self.filled[chunk].swapaxes(0, 1))
        if framed.shape[-1] <= _UNROLLED_SIZE:
            return short_sum(framed[:, :, None] * framed[:, None], -1)
        return matmul(framed, framed.mT)

    def add_to(self, schur: Array, metric: Metric) -> Array:
        def add_chunk(k: Array, schur: Array) -> Array:
            local = self.local(metric, k)
            rows = self.rows[k]
            if self.addresses is None:
                return add_or_drop(schur, (rows[:, :, None], rows[:, None, :]), local)
            lower = indices(np.flatnonzero(np.tri(rows.shape[1])))
            entries = take(local.reshape(len(local), -1), lower, 1)
            return add_or_drop(schur, self.addresses[k], entries)

        return repeat(len(self.rows), add_chunk, schur, like=metric)


@pytree
class PatchTerm(BlockwiseTerm):
    """Rows that touch at most p indices of a matrix block, each held as a p × p patch."""

    support: Array  # (…, p, slots)

    def bind(self, A: Operator, cone: Cone) -> Self:
        assert isinstance(cone, Semidefinite)
        patches = cone.matrix(cone.symmetrize(jnp.moveaxis(self.fill(A.values), -1, 2)))
        return replace(self, filled=jnp.moveaxis(patches, 2, -1))  # (…, p, p, slots)

    def local(self, metric: Metric, chunk: Array) -> Array:
        assert self.filled is not None
        G = take(_main_weights(metric), self.blocks[chunk])
        return jax.vmap(_patch_products)(G, self.support[chunk], self.filled[chunk])


def _patch_products(G: Array, support: Array, patches: Array) -> Array:
    """tr(A_r G A_s G) for all pairs of patches, from the rows of A_r G that are not zero."""
    p, count = support.shape
    if p == len(G):
        products = einsum("abr,bc->rac", patches, G)
        return matmul(products.reshape(count, -1), products.mT.reshape(count, -1).T).real
    # Without the barriers XLA computes these again for every pair.
    products = lax.optimization_barrier(einsum("abr,brn->arn", patches, take(G, support)))
    transposed = lax.optimization_barrier(products.mT)

    def pair(a: Array | int, b: Array | int) -> Array:
        return (take(transposed[b], support[a]) * take(products[a], support[b], axis=1)).real

    total = jnp.zeros((count, count), G.real.dtype)
    if p <= _UNROLLED_SIZE:
        return sum((pair(a, b) for a in range(p) for b in range(p)), total)
    return repeat(p * p, lambda k, total: total + pair(k // p, k % p), total, like=G)


@pytree
class SweepTerm:
    """Rows with a few entries, each in a tiny patch. One entry of every row meets all the G A_s G at once.

    It moves whole rows of memory and scatters nothing, so it is the fastest way if the rows are of even length.
    """

    stack: int = static()
    support: Array  # (p, blocks, m)
    fill: Fill
    ends: Array  # (entries of a row, 2, m), as rows of the stacked blocks
    fill_values: Fill
    width: Array  # not static, because XLA fuses the gathers only inside a loop, and would unroll one of a single turn
    patches: Array | None = None  # (p, p, blocks, m)
    values: Array | None = None

    def bind(self, A: Operator, cone: Cone) -> "SweepTerm":
        upper = self.fill(A.values)
        return replace(
            self, patches=(upper + upper.swapaxes(0, 1)) / 2, values=self.fill_values(A.values)
        )

    def add_to(self, schur: Array, metric: Metric) -> Array:
        patches = self.patches
        values = self.values
        assert patches is not None and values is not None
        # G A_s G is the sum over a of the outer products of left[a] and right[a], whose last axis is s.
        G = _main_weights(metric).ravel()
        n = metric.cone.size
        rows = jnp.arange(0, len(G), n, np.int32).reshape(
            -1, n, 1
        )  # entry by entry, which spares a transposition
        left = [take(G, rows + support[:, None]) for support in self.support]
        right = [
            sum(weights[:, None] * part for weights, part in zip(row, left, strict=True))
            for row in patches
        ]
        left, right = lax.optimization_barrier(
            jax.tree.map(lambda part: part.reshape(-1, len(schur)), (left, right))
        )

        def add_entry(k: Array, schur: Array) -> Array:
            i, j = self.ends[k]
            return schur + values[k][:, None] * sum(
                take(a, i) * take(b, j) for a, b in zip(left, right, strict=True)
            )

        return repeat(self.width, add_entry, schur, like=metric)


@pytree
class LongRowTerm:
    """A few long rows among short ones. Each gives its row and column of the matrix as A(G A_i G)."""

    stack: int = static()
    rows: Array
    pattern: SparsePattern  # of this stack alone; `merged` holds the numbers of its entries in A
    part: SparseOperator | None = None

    def bind(self, A: Operator, cone: Cone) -> "LongRowTerm":
        return replace(self, part=SparseOperator(self.pattern, take(A.values, self.pattern.merged)))

    def add_to(self, schur: Array, metric: Metric) -> Array:
        part = self.part
        cone = metric.cone
        scaling = metric.scaling
        assert part is not None

        def column(row: Array) -> Array:
            matrix = part.adjoint((jnp.arange(len(schur)) == row).astype(schur.dtype)).reshape(
                cone.shape
            )
            # Through the frame, since G·A_i·G loses its digits where X must be singular along A_i.
            return part.apply(cone.out(scaling, cone.into(scaling, matrix)).ravel())

        # A pair of long rows is met twice, once from each side.
        columns = lax.map(column, self.rows).at[:, self.rows].multiply(0.5)
        return add_at(add_at(schur, self.rows, columns), (slice(None), self.rows), columns.T)


@pytree
class Gram:
    """B diag(weights) Bᵀ for a sparse B: short columns pair by pair, and long ones by a dense product."""

    first: Array
    second: Array
    pair_column: Array
    targets: tuple[Array, ...]  # the pair's two rows, or for a sparse factor its address
    long_columns: Array
    fill: Fill

    def add_to(self, schur: Array, entries: Array, weights: Array) -> Array:
        if len(self.long_columns):
            dense = self.fill(entries)
            schur += matmul(dense * take(weights, self.long_columns), dense.T)
        products = (
            take(entries, self.first) * take(entries, self.second) * take(weights, self.pair_column)
        )
        return add_at(schur, self.targets, products)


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

    def bind(self, A: Operator, cone: Cone) -> "VectorTerm":
        return replace(self, values=take(A.values, self.entry))

    def add_to(self, schur: Array, metric: Metric) -> Array:
        assert self.values is not None and metric.weights is not None
        schur = self.diagonal.add_to(schur, self.values, metric.weights.main.ravel())
        if self.rank_one is None or metric.weights.rank_one is None:
            return schur
        terms = self.values * take(metric.weights.rank_one.ravel(), self.column)
        images = add_at(jnp.zeros(self.pieces, schur.dtype), self.piece, terms)
        return self.rank_one.add_to(schur, images, jnp.ones(metric.cone.count, schur.dtype))
