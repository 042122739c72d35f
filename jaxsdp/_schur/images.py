"""Form the Schur matrix from the images G A_s G, for rows with entries all over a matrix block.

Moment relaxations have such rows. An image costs one outer product for each entry of its row, and
reading it at the entries of all rows gives row s of the matrix.

Each block takes only the rows that touch it. They are sorted into a few buckets by their numbers of
entries, and padded within each. All reading is by gathers, and only whole rows are scattered.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import indices, rank_within, take
from jaxsdp._backend.linalg import matmul, short_sum
from jaxsdp._backend.tracing import pytree, repeat, static
from jaxsdp._cones import Cone, Metric, Space
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import Prices
from jaxsdp._schur.term_plan import (
    StackEntries,
    Way,
    has_plain_weights,
    like_loads,
    long_row_cost,
    long_row_term,
    stack_entries,
)
from jaxsdp._schur.terms import Term, add_or_drop

_CHUNK = 8  # images at once, which stay in the cache and share the reading of the indices
_CHUNK_KERNELS = 12  # for each chunk
_MOST_BUCKETS = 4  # Each adds to the compile time.
# Past this many entries for each index of the block, a dense product gives a row's image sooner.
_LONG_ROW = 8
_LEAST_SAVING = 2  # short steps, since the term is one more thing to compile

# These are a CPU's nanoseconds. On other devices they scale with `Prices.traffic`.
_IMAGE_ENTRY = 1.2  # to write an entry of an image, and bring it back from the cache
_ROW_ENTRY = 1.5  # to bring an entry of the matrix into its place


class Bucket(NamedTuple):
    """The entries of some rows, in arrays of the shape (blocks, rows, entries of a row)."""

    i: Array
    j: Array
    values: Array  # Until they are bound, these are numbers in A, and one past its end for padding.


@pytree
class ImageTerm:
    stack: int = static()
    blocks: Array
    buckets: tuple[Bucket, ...]
    chunks: Array  # (chunks, 3): the block, the bucket and the first row in that bucket
    rows: Array  # (chunks, rows of a chunk): the rows of the matrix, and −1 for padding
    slots: Array  # (blocks, m): each row's place through all buckets, or one past the last

    def bind(self, A: Operator, cone: Cone) -> "ImageTerm":
        values = jnp.pad(A.values, (0, 1))
        buckets = tuple(bucket._replace(values=values[bucket.values]) for bucket in self.buckets)
        return replace(self, buckets=buckets)

    def add_to(self, schur: Array, metric: Metric) -> Array:
        assert metric.weights is not None
        n = metric.cone.size
        rows_of_G = take(metric.weights.main, self.blocks).reshape(-1, n)
        reads = [(bucket.i * n + bucket.j, bucket.values) for bucket in self.buckets]
        reads = lax.optimization_barrier(reads)

        def images_of(bucket: Bucket, block: Array, first: Array) -> Array:
            i, j, values = (lax.dynamic_slice_in_dim(part[block], first, _CHUNK) for part in bucket)
            at_i = take(rows_of_G, block * n + i)
            at_j = take(rows_of_G, block * n + j)
            return _images(at_i, at_j, values[..., None] / 2)

        def add_chunk(chunk: Array, schur: Array) -> Array:
            block, bucket, first = self.chunks[chunk]
            branches = [partial(images_of, each) for each in self.buckets]
            images = lax.switch(bucket, branches, block, first)
            images = lax.optimization_barrier(images.reshape(_CHUNK, -1))
            sums = [
                short_sum(values[block] * take(images, places[block], 1), 2)
                for places, values in reads
            ]
            by_slot = jnp.hstack([*sums, jnp.zeros((_CHUNK, 1), schur.dtype)])
            by_slot = lax.optimization_barrier(by_slot)
            return add_or_drop(schur, self.rows[chunk], take(by_slot, self.slots[block], 1))

        return repeat(len(self.chunks), add_chunk, schur, like=metric)


def _images(at_i: Array, at_j: Array, halves: Array) -> Array:
    """Return the images of some rows, from half their values and the rows i and j of G for each."""
    left = jnp.concatenate([halves * at_i, halves * at_j], 1)
    right = jnp.concatenate([at_j, at_i], 1)
    if jnp.iscomplexobj(left):
        # A Hermitian block stores the sum of its real and imaginary parts. So a value v stands for
        # (1 + i)v/2 at its own place, and for (1 − i)v/2 at its mirror image.
        phases = np.repeat([1 + 1j, 1 - 1j], at_i.shape[1])[:, None].astype(left.dtype)
        left = left.conj() * phases
        left = jnp.concatenate([left.real + left.imag, left.real - left.imag], 1)
        right = jnp.concatenate([right.real, right.imag], 1)
    return matmul(left.mT, right)


class _Sorting(NamedTuple):
    """The buckets of some entries. A piece is the part of one row in one block."""

    entries: StackEntries
    blocks: np.ndarray
    piece: np.ndarray  # of each entry
    block: np.ndarray  # of each piece, among `blocks`
    row: np.ndarray  # of each piece
    bucket: np.ndarray  # of each piece
    widths: np.ndarray  # the entries of a padded piece in each bucket
    chunks: np.ndarray  # (blocks, buckets): how many each has


def image_ways(
    space: Space, pattern: SparsePattern, m: int, ways: dict[int, Way], prices: Prices
) -> dict[int, Way]:
    """Return a way by images for each stack on which that clearly beats the given way."""
    least_saving = _LEAST_SAVING * prices.short_step
    found = {}
    for stack, cone, entries in stack_entries(space, pattern):
        is_covered = cone.is_matrix and has_plain_weights(cone, space.quadratics[stack])
        if not is_covered or ways[stack].cost < least_saving:
            continue
        is_long = np.bincount(entries.row, minlength=m) > _LONG_ROW * cone.size * cone.count
        short = entries.only(~is_long[entries.row])
        if not len(short.row):
            continue
        sortings = [_sort_into_buckets(m, part) for part in like_loads(cone, short)]
        cost, held = np.sum([_cost_and_memory(cone, m, each, prices) for each in sortings], 0)
        cost += is_long.sum() * long_row_cost(cone, entries, prices)
        if cost + least_saving < ways[stack].cost:
            build = partial(_terms, stack, cone, len(pattern.row), entries, is_long, sortings)
            found[stack] = Way(cost, held, build)
    return found


def _sort_into_buckets(m: int, entries: StackEntries) -> _Sorting:
    blocks, entry_block = np.unique(entries.block, return_inverse=True)
    keys = entry_block * m + entries.row
    keys, piece, lengths = np.unique(keys, return_inverse=True, return_counts=True)
    block, row = np.divmod(keys, m)
    widths = _least_padded_widths(lengths)
    bucket = np.searchsorted(widths, lengths)
    counts = np.bincount(block * len(widths) + bucket, minlength=len(blocks) * len(widths))
    return _Sorting(
        entries=entries,
        blocks=blocks,
        piece=piece,
        block=block,
        row=row,
        bucket=bucket,
        widths=widths,
        chunks=-(-counts.reshape(len(blocks), -1) // _CHUNK),
    )


def _least_padded_widths(lengths: np.ndarray) -> np.ndarray:
    """Begin with a bucket for each length, and merge those whose rows gain the least padding."""
    widths, counts = map(list, np.unique(lengths, return_counts=True))
    while len(widths) > _MOST_BUCKETS:
        k = int(np.argmin(np.diff(widths) * counts[:-1]))
        counts[k + 1] += counts[k]
        del widths[k], counts[k]
    return np.array(widths)


def _cost_and_memory(cone: Cone, m: int, sorting: _Sorting, prices: Prices) -> tuple[float, float]:
    entries_read = _CHUNK * sorting.chunks.max(0) @ sorting.widths  # of each image
    length = cone.size**2
    flops = 4 * sorting.widths * (1 if cone.has_mirror else 2)  # for each entry of an image
    forming = length * (_IMAGE_ENTRY * prices.traffic + flops * prices.flop)
    reading = entries_read * prices.stream + m * _ROW_ENTRY * prices.traffic
    latency = (prices.loop_turn + _CHUNK_KERNELS * prices.launch) / _CHUNK
    cost = float(_CHUNK * sorting.chunks.sum(0) @ (forming + reading + latency))
    return cost, 2 * _CHUNK * length + len(sorting.blocks) * (3 * entries_read + m)


def _terms(
    stack: int,
    cone: Cone,
    value_count: int,
    entries: StackEntries,
    is_long: np.ndarray,
    sortings: list[_Sorting],
) -> list[Term]:
    terms: list[Term] = [_image_term(stack, len(is_long), value_count, each) for each in sortings]
    if is_long.any():
        terms.append(long_row_term(stack, cone, entries, is_long))
    return terms


def _image_term(stack: int, m: int, value_count: int, sorting: _Sorting) -> ImageTerm:
    entries = sorting.entries
    block_count = len(sorting.blocks)
    heights = _CHUNK * sorting.chunks.max(0)  # the padded pieces of a block, in each bucket
    first_slots = np.append(0, np.cumsum(heights))
    in_bucket = rank_within(sorting.block * len(heights) + sorting.bucket)
    slot = first_slots[sorting.bucket] + in_bucket
    slots = np.full((block_count, m), first_slots[-1])
    slots[sorting.block, sorting.row] = slot
    rows = np.full((block_count, first_slots[-1]), -1)
    rows[sorting.block, slot] = sorting.row

    buckets = []
    in_piece = rank_within(sorting.piece)
    listed = np.stack([entries.i, entries.j, entries.number])
    for k, (height, width) in enumerate(zip(heights, sorting.widths, strict=True)):
        is_inside = sorting.bucket[sorting.piece] == k
        piece = sorting.piece[is_inside]
        tables = np.zeros((3, block_count, height, width), int)
        tables[2] = value_count
        places = sorting.block[piece], in_bucket[piece], in_piece[is_inside]
        tables[:, *places] = listed[:, is_inside]
        buckets.append(Bucket(*map(indices, tables)))

    owner = np.repeat(np.arange(sorting.chunks.size), sorting.chunks.ravel())
    block, bucket = np.divmod(owner, len(heights))
    first = _CHUNK * rank_within(owner)
    chunk_slots = (first_slots[bucket] + first)[:, None] + np.arange(_CHUNK)
    return ImageTerm(
        stack=stack,
        blocks=indices(sorting.blocks),
        buckets=tuple(buckets),
        chunks=indices(np.stack([block, bucket, first], 1)),
        rows=indices(rows[block[:, None], chunk_slots]),
        slots=indices(slots),
    )
