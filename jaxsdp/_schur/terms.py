"""Form the Schur matrix as a sum of terms.

The matrix has the entries M_rs = tr(A_r G A_s G), where G is the Nesterov–Todd scaling. Each stack
of blocks adds its own share, and a term is one way to compute such a share:

    DenseTerm      any rows; takes them all into the frame, and multiplies
    BlockwiseTerm  many small blocks; the same for each block, with only the rows that touch it
    PatchTerm      rows that touch a few indices of a matrix block
    SweepTerm      rows with a few entries in all, such as those of a cut or a theta problem
    LongRowTerm    a few long rows among short ones, such as a trace
    VectorTerm     vector blocks with sparse rows

`images` has one more. `term_plan` chooses the terms from the pattern, and `bind` gives a term the
values of A, once for each solve.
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
UNROLLED_SIZE = 3


class Term(Protocol):
    @property
    def stack(self) -> int:
        """The number of the stack whose share this term computes."""

    def bind(self, A: Operator, cone: Cone) -> Self:
        """Return the term with the values of A in the layout that it needs."""

    def add_to(self, schur: Array, metric: Metric) -> Array:
        """Return the matrix with this term's share added."""


def add_terms(terms: tuple[Term, ...], metrics: Metrics, schur: Array) -> Array:
    for term in terms:
        schur = term.add_to(schur, metrics[term.stack])
    return schur


def add_or_drop(target: Array, index: Array | tuple[Array, ...], values: Array) -> Array:
    """Add at the indices that are in range, and skip the others, negative ones included.

    Padding must be skipped. If it added zeros at one address, a GPU would do that one at a time.
    """
    return target.at[index].add(values, mode="drop", wrap_negative_indices=False)


def lower_triangles(matrices: Array) -> Array:
    """Return the lower triangle of each matrix of a stack, row after row."""
    lower = indices(np.flatnonzero(np.tri(matrices.shape[-1])))
    return take(matrices.reshape(len(matrices), -1), lower, 1)


def _scaling_matrices(metric: Metric) -> Array:
    """Return G for each block."""
    assert metric.weights is not None
    return metric.weights.main


@pytree
class Fill:
    """Spreads some of A's values into an array of zeros. Values that meet are summed."""

    shape: tuple[int, ...] = static()
    index: Array  # in the flattened array
    entry: Array  # the number of the value that goes there

    def __call__(self, entries: Array) -> Array:
        flat = jnp.zeros(self.shape, entries.dtype).ravel()
        return add_at(flat, self.index, take(entries, self.entry)).reshape(self.shape)


@pytree
class DenseTerm:
    """Takes every row into the frame and multiplies. This is the most accurate way."""

    stack: int = static()
    span: tuple[int, int] = static()  # of the stack in a point
    rows: Array | None = None

    def bind(self, A: Operator, cone: Cone) -> "DenseTerm":
        return replace(self, rows=A.columns(slice(*self.span)))

    def framed(self, metric: Metric) -> Array:
        """Return the matrix F of the rows in the frame. The stack's share is FFᵀ."""
        assert self.rows is not None
        m = len(self.rows)
        by_block = metric.framed(self.rows.reshape(m, *metric.cone.shape))
        return by_block.swapaxes(0, 1).reshape(m, -1)

    def add_to(self, schur: Array, metric: Metric) -> Array:
        framed = self.framed(metric)
        return schur + matmul(framed, framed.T)


@pytree
class BlockwiseTerm:
    """Computes a local matrix for each block, over the rows that touch it, and scatters those.

    The blocks are taken in chunks, which bounds the memory. So the arrays have a leading axis of
    chunks, and then an axis of blocks. Each row that touches a block has a slot there.
    """

    stack: int = static()
    blocks: Array
    rows: Array  # the row in each slot, or −1 if the slot is empty
    fill: Fill
    filled: Array | None = None  # the entries of each slot's row in its block
    # For a sparse factor, these say where the entries of the local lower triangles go in its store.
    addresses: Array | None = None

    def bind(self, A: Operator, cone: Cone) -> Self:
        return replace(self, filled=cone.symmetrize(self.fill(A.values)))

    def local(self, metric: Metric, chunk: Array) -> Array:
        """Return the local matrices of a chunk. This way works for every cone and every Q."""
        assert self.filled is not None
        framed = metric.of_blocks(self.blocks[chunk]).framed(self.filled[chunk].swapaxes(0, 1))
        if framed.shape[-1] <= UNROLLED_SIZE:
            return short_sum(framed[:, :, None] * framed[:, None], -1)
        return matmul(framed, framed.mT)

    def add_to(self, schur: Array, metric: Metric) -> Array:
        def add_chunk(chunk: Array, schur: Array) -> Array:
            local = self.local(metric, chunk)
            if self.addresses is not None:
                return add_or_drop(schur, self.addresses[chunk], lower_triangles(local))
            rows = self.rows[chunk]
            return add_or_drop(schur, (rows[:, :, None], rows[:, None, :]), local)

        return repeat(len(self.rows), add_chunk, schur, like=metric)


@pytree
class PatchTerm(BlockwiseTerm):
    """Holds each row that touches at most p indices of a matrix block as a p × p patch.

    `filled` has the shape (chunks, blocks, p, p, slots).
    """

    support: Array | None = None  # (chunks, blocks, p, slots): the indices of each patch

    def bind(self, A: Operator, cone: Cone) -> Self:
        assert isinstance(cone, Semidefinite)
        patches = cone.matrix(cone.symmetrize(jnp.moveaxis(self.fill(A.values), -1, 2)))
        return replace(self, filled=jnp.moveaxis(patches, 2, -1))

    def local(self, metric: Metric, chunk: Array) -> Array:
        assert self.filled is not None and self.support is not None
        G = take(_scaling_matrices(metric), self.blocks[chunk])
        return jax.vmap(_patch_products)(G, self.support[chunk], self.filled[chunk])


def _patch_products(G: Array, support: Array, patches: Array) -> Array:
    """Return tr(A_r G A_s G) for all pairs of patches in one block.

    Only p rows of each A_r G are not zero, and each trace is a sum of p² products of their entries.
    """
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
    if p <= UNROLLED_SIZE:
        return sum((pair(a, b) for a in range(p) for b in range(p)), total)
    return repeat(p * p, lambda k, total: total + pair(k // p, k % p), total, like=G)


@pytree
class SweepTerm:
    """Sweeps over the entries of rows that have only a few, in a tiny patch of each block.

    In turn k, the k-th entry of every row r meets all the matrices G A_s G at once. That moves
    whole rows of memory and scatters nothing, so it is the fastest way for rows of even length.
    """

    stack: int = static()
    support: Array  # (p, blocks, m): the indices of each patch
    fill: Fill
    ends: Array  # (width, 2, m): each entry's i and j, as rows of the stacked blocks
    fill_values: Fill
    # The count of turns is not static, because XLA fuses the gathers only inside a loop, and it
    # would unroll a loop of a single turn.
    width: Array
    patches: Array | None = None  # (p, p, blocks, m)
    values: Array | None = None  # (width, m)

    def bind(self, A: Operator, cone: Cone) -> "SweepTerm":
        upper = self.fill(A.values)
        patches = (upper + upper.swapaxes(0, 1)) / 2
        return replace(self, patches=patches, values=self.fill_values(A.values))

    def add_to(self, schur: Array, metric: Metric) -> Array:
        patches = self.patches
        values = self.values
        assert patches is not None and values is not None
        # G A_s G is the sum over a of the outer products of left[a] and right[a], whose last axis
        # is s. Gathering G entry by entry spares a transposition.
        G = _scaling_matrices(metric).ravel()
        n = metric.cone.size
        row_starts = jnp.arange(0, len(G), n, np.int32).reshape(-1, n, 1)
        left = [take(G, row_starts + support[:, None]) for support in self.support]
        right = [
            sum(weights[:, None] * part for weights, part in zip(row, left, strict=True))
            for row in patches
        ]
        stacked = jax.tree.map(lambda part: part.reshape(-1, len(schur)), (left, right))
        left, right = lax.optimization_barrier(stacked)

        def add_entry(k: Array, schur: Array) -> Array:
            i, j = self.ends[k]
            images = (take(a, i) * take(b, j) for a, b in zip(left, right, strict=True))
            return schur + values[k][:, None] * sum(images)

        return repeat(self.width, add_entry, schur, like=metric)


@pytree
class LongRowTerm:
    """Computes the row and the column of the matrix for each long row r, as A(G A_r G)."""

    stack: int = static()
    rows: Array
    pattern: SparsePattern  # of this stack alone; `merged` holds the numbers of its entries in A
    part: SparseOperator | None = None  # of A, in this stack

    def bind(self, A: Operator, cone: Cone) -> "LongRowTerm":
        return replace(self, part=SparseOperator(self.pattern, take(A.values, self.pattern.merged)))

    def add_to(self, schur: Array, metric: Metric) -> Array:
        part = self.part
        cone = metric.cone
        assert part is not None

        def column(row: Array) -> Array:
            unit = (jnp.arange(len(schur)) == row).astype(schur.dtype)
            matrix = part.adjoint(unit).reshape(cone.shape)
            # The product G A_r G would lose its digits where X must be singular along A_r, so the
            # matrix goes into the frame and out again.
            return part.apply(cone.out(metric.scaling, cone.into(metric.scaling, matrix)).ravel())

        # A pair of long rows is met twice, once from each side.
        columns = lax.map(column, self.rows).at[:, self.rows].multiply(0.5)
        schur = add_at(schur, self.rows, columns)
        return add_at(schur, (slice(None), self.rows), columns.T)


@pytree
class Gram:
    """Computes B diag(weights) Bᵀ for a sparse B.

    Short columns are taken pair of entries by pair, and long ones by a dense product.
    """

    first: Array  # the numbers of each pair's two entries
    second: Array
    pair_column: Array
    targets: tuple[Array, ...]  # each pair's two rows
    long_columns: Array
    fill: Fill  # of the long columns

    def add_to(self, schur: Array, entries: Array, weights: Array) -> Array:
        if len(self.long_columns):
            dense = self.fill(entries)
            schur += matmul(dense * take(weights, self.long_columns), dense.T)
        pairs = take(entries, self.first) * take(entries, self.second)
        return add_at(schur, self.targets, pairs * take(weights, self.pair_column))


@pytree
class VectorTerm:
    """Serves vector blocks, whose metric is a diagonal, plus perhaps uuᵀ for each block.

    A piece is the part of one row in one block. The terms uuᵀ give a second Gram matrix, whose B
    has the product of each piece with its block's u.
    """

    stack: int = static()
    entry: Array  # the numbers of the stack's entries in A
    column: Array
    diagonal: Gram
    piece: Array | None = None  # of each entry
    pieces: int = static(default=0)
    rank_one: Gram | None = None
    values: Array | None = None

    def bind(self, A: Operator, cone: Cone) -> "VectorTerm":
        return replace(self, values=take(A.values, self.entry))

    def add_to(self, schur: Array, metric: Metric) -> Array:
        assert self.values is not None and metric.weights is not None
        schur = self.diagonal.add_to(schur, self.values, metric.weights.main.ravel())
        if self.rank_one is None or metric.weights.rank_one is None:
            return schur
        terms = self.values * take(metric.weights.rank_one.ravel(), self.column)
        products = add_at(jnp.zeros(self.pieces, schur.dtype), self.piece, terms)
        return self.rank_one.add_to(schur, products, jnp.ones(metric.cone.count, schur.dtype))
