"""The Schur matrix from the images G A_s G, for rows that have entries all over a block, as in moment relaxations.

An image costs a product for each entry of its row, and is then read at the entries of all rows. Each block takes only
the rows that touch it, in a few buckets of like width. All reading is by gathers, and only whole rows are scattered.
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
from jaxsdp._schur.costs import FLOP, LOOP_TURN, STREAM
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
_MOST_BUCKETS = 4  # each adds to the compile time
_LONG_ROW = (
    8  # entries for each index of the block, past which a dense product gives the image sooner
)
_IMAGE_ENTRY = 1.2  # nanoseconds to write an entry of an image and bring it back from the cache
_ROW_ENTRY = 1.5  # nanoseconds to bring an entry of the matrix into its place
_LEAST_SAVING = 2e6  # nanoseconds, since it is one more thing to compile


class Bucket(NamedTuple):
    """Arrays of the shape (blocks, rows, entries)."""

    i: Array
    j: Array
    values: Array  # until they are bound, their numbers in A, and one past the last for padding


@pytree
class ImageTerm:
    stack: int = static()
    blocks: Array
    buckets: tuple[Bucket, ...]
    chunks: Array  # (chunks, 3): the block, the bucket and the first row in it
    rows: Array  # (chunks, rows of a chunk), of the matrix
    slots: Array  # (blocks, m): each row's place through the buckets, or one past the last

    def bind(self, A: Operator, cone: Cone) -> "ImageTerm":
        values = jnp.pad(A.values, (0, 1))
        return replace(
            self, buckets=tuple(part._replace(values=values[part.values]) for part in self.buckets)
        )

    def add_to(self, schur: Array, metric: Metric) -> Array:
        assert metric.weights is not None
        n = metric.cone.size
        weights = take(metric.weights.main, self.blocks).reshape(-1, metric.cone.size)
        reads = lax.optimization_barrier(
            [(part.i * n + part.j, part.values) for part in self.buckets]
        )

        def images(bucket: Bucket, block: Array, first: Array) -> Array:
            i, j, values = (lax.dynamic_slice_in_dim(part[block], first, _CHUNK) for part in bucket)
            return _images(
                take(weights, block * n + i), take(weights, block * n + j), values[..., None] / 2
            )

        def add_chunk(k: Array, schur: Array) -> Array:
            block, bucket, first = self.chunks[k]
            found = lax.switch(bucket, [partial(images, own) for own in self.buckets], block, first)
            found = lax.optimization_barrier(found.reshape(_CHUNK, -1))
            sums = [
                short_sum(values[block] * take(found, places[block], 1), 2)
                for places, values in reads
            ]
            local = lax.optimization_barrier(
                jnp.hstack([*sums, jnp.zeros((_CHUNK, 1), schur.dtype)])
            )
            return add_or_drop(schur, self.rows[k], take(local, self.slots[block], 1))

        return repeat(len(self.chunks), add_chunk, schur, like=metric)


def _images(first: Array, second: Array, halves: Array) -> Array:
    """From the rows of G at both ends of each entry. A Hermitian block stores the sum of both parts."""
    left = jnp.concatenate([halves * first, halves * second], 1)
    right = jnp.concatenate([second, first], 1)
    if jnp.iscomplexobj(
        left
    ):  # an entry v stands for (1 + i)v/2, and its mirror image for (1 − i)v/2
        left = left.conj() * np.repeat([1 + 1j, 1 - 1j], first.shape[1])[:, None].astype(left.dtype)
        left, right = (
            jnp.concatenate(pair, 1)
            for pair in ((left.real + left.imag, left.real - left.imag), (right.real, right.imag))
        )
    return matmul(left.mT, right)


class _Buckets(NamedTuple):
    blocks: np.ndarray
    piece: np.ndarray  # the (block, row) pair of each entry
    block: np.ndarray  # of each piece, among `blocks`
    row: np.ndarray
    bucket: np.ndarray
    widths: np.ndarray  # of each bucket
    chunks: np.ndarray  # (blocks, buckets)


def _sort_into_buckets(m: int, entries: StackEntries) -> _Buckets:
    blocks, block = np.unique(entries.block, return_inverse=True)
    keys, piece, lengths = np.unique(
        block * m + entries.row, return_inverse=True, return_counts=True
    )
    widths = _least_padded_widths(lengths)
    bucket = np.searchsorted(widths, lengths)
    (block, row) = np.divmod(keys, m)
    counts = np.bincount(block * len(widths) + bucket, minlength=len(blocks) * len(widths))
    return _Buckets(
        blocks, piece, block, row, bucket, widths, -(-counts.reshape(len(blocks), -1) // _CHUNK)
    )


def _least_padded_widths(lengths: np.ndarray) -> np.ndarray:
    """Drop one width after another, each time the one whose rows gain the least padding."""
    widths, counts = map(list, np.unique(lengths, return_counts=True))
    while len(widths) > _MOST_BUCKETS:
        k = int(np.argmin(np.diff(widths) * counts[:-1]))
        counts[k + 1] += counts[k]
        del widths[k], counts[k]
    return np.array(widths)


def _price(cone: Cone, m: int, plan: _Buckets) -> tuple[float, float]:
    """The time, and the numbers held."""
    read = _CHUNK * plan.chunks.max(0) @ plan.widths
    length = cone.size**2
    flops = 4 * plan.widths * (1 if cone.has_mirror else 2)
    each = (
        length * (_IMAGE_ENTRY + flops * FLOP) + read * STREAM + m * _ROW_ENTRY + LOOP_TURN / _CHUNK
    )
    return float(_CHUNK * plan.chunks.sum(0) @ each), 2 * _CHUNK * length + len(plan.blocks) * (
        3 * read + m
    )


def image_ways(
    space: Space, pattern: SparsePattern, m: int, ways: dict[int, Way]
) -> dict[int, Way]:
    """For the stacks on which images beat the given way."""
    found = {}
    for stack, cone, entries in stack_entries(space, pattern):
        if (
            not (cone.is_matrix and has_plain_weights(cone, space.quadratics[stack]))
            or ways[stack].cost < _LEAST_SAVING
        ):
            continue
        is_long = np.bincount(entries.row, minlength=m) > _LONG_ROW * cone.size * cone.count
        if not len((short := entries.only(~is_long[entries.row])).row):
            continue
        parts = [(part, _sort_into_buckets(m, part)) for part in like_loads(cone, short)]
        cost, held = np.sum([_price(cone, m, plan) for _, plan in parts], 0)
        cost += is_long.sum() * long_row_cost(cone, entries)
        if cost + _LEAST_SAVING < ways[stack].cost:
            found[stack] = Way(
                cost, held, partial(_terms, stack, cone, len(pattern.row), entries, is_long, parts)
            )
    return found


def _terms(
    stack: int,
    cone: Cone,
    spare: int,
    entries: StackEntries,
    is_long: np.ndarray,
    parts: list[tuple[StackEntries, _Buckets]],
) -> list[Term]:
    terms: list[Term] = [_image_term(stack, len(is_long), spare, *part) for part in parts]
    return [*terms, long_row_term(stack, cone, entries, is_long)] if is_long.any() else terms


def _image_term(stack: int, m: int, spare: int, entries: StackEntries, plan: _Buckets) -> ImageTerm:
    heights = _CHUNK * plan.chunks.max(0)
    count = len(plan.blocks)
    starts = np.append(0, np.cumsum(heights))
    place = rank_within(plan.block * len(heights) + plan.bucket)
    slots = np.full((count, m), starts[-1])
    rows = np.full((count, starts[-1]), -1)
    slots[plan.block, plan.row] = starts[plan.bucket] + place
    rows[plan.block, starts[plan.bucket] + place] = plan.row
    buckets = []
    position = rank_within(plan.piece)
    for k, shape in enumerate(zip(heights, plan.widths, strict=True)):
        own = plan.bucket[plan.piece] == k
        tables = np.zeros((3, count, *shape), int)
        tables[2] = spare
        piece = plan.piece[own]
        tables[:, plan.block[piece], place[piece], position[own]] = (
            entries.i[own],
            entries.j[own],
            entries.number[own],
        )
        buckets.append(Bucket(*map(indices, tables)))
    pair = np.repeat(np.arange(plan.chunks.size), plan.chunks.ravel())
    (block, bucket) = np.divmod(pair, len(heights))
    first = _CHUNK * rank_within(pair)
    chunk_rows = rows[block[:, None], (starts[bucket] + first)[:, None] + np.arange(_CHUNK)]
    chunks = np.stack([block, bucket, first], 1)
    return ImageTerm(
        stack, indices(plan.blocks), tuple(buckets), *map(indices, (chunks, chunk_rows, slots))
    )
