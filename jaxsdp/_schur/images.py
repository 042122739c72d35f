"""The Schur matrix from the images G A_s G, for rows that have a few entries all over a block, as in sums of squares.

A patch would have to hold all the indices that such a row touches. An image costs only a product for each entry.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, indices, rank_within, take
from jaxsdp._backend.linalg import matmul
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Cone, Metric, Space
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import FLOP, GATHER, LOOP_TURN, PASS, SCATTER
from jaxsdp._schur.term_plan import StackEntries, Way, has_plain_weights, stack_entries
from jaxsdp._schur.terms import Fill

_CHUNK = 16  # images at once; more fall out of the cache
_LEAST_GAIN, _LEAST_SAVING = 2.0, 2e6  # in a ratio and in nanoseconds, since it is one more thing to compile


@pytree
class ImageTerm:
    stack: int = static()
    ends: Array  # (chunks, rows of a chunk, blocks, entries), in the stacked blocks; the second half mirrors the first
    fill: Fill
    row: Array  # of each of the stack's entries
    place: Array
    values: Array | None = None
    halves: Array | None = None  # of the values, in the shape of `ends`

    def bind(self, A: Operator, cone: Cone) -> "ImageTerm":
        return replace(self, values=take(A.values, self.fill.entry), halves=jnp.tile(self.fill(A.values) / 2, 2))

    def add_to(self, schur: Array, metric: Metric) -> Array:
        assert metric.weights is not None and self.values is not None
        G, values, m = metric.weights.main.reshape(-1, metric.cone.size), self.values, len(schur)

        def some_rows(chunk: tuple[Array, Array]) -> Array:
            ends, halves = chunk
            images = matmul((take(G, ends) * halves[..., None]).mT, take(G, jnp.roll(ends, ends.shape[-1] // 2, -1)))
            terms = values[:, None] * take(images.reshape(_CHUNK, -1).T, self.place)
            return add_at(jnp.zeros((m, _CHUNK), G.dtype), self.row, terms).T

        return schur + lax.map(some_rows, (self.ends, self.halves)).reshape(-1, m)[:m]


def image_ways(space: Space, pattern: SparsePattern, m: int, ways: dict[int, Way]) -> dict[int, Way]:
    """For the stacks on which images clearly beat the given way."""
    found = {}
    for stack, cone, entries in stack_entries(space, pattern):
        if cone.has_mirror and has_plain_weights(cone, space.quadratics[stack]):
            width, size = int(np.bincount(entries.row * cone.count + entries.block).max()), cone.count * cone.size**2
            each = size * (PASS + 4 * width * FLOP) + len(entries.row) * (GATHER + SCATTER) / 2 + LOOP_TURN / _CHUNK
            if _LEAST_GAIN * m * each + _LEAST_SAVING < ways[stack].cost:
                held = _CHUNK * size + m * cone.count * width
                found[stack] = Way(m * each, held, partial(_image_terms, stack, cone, m, entries))
    return found


def _image_terms(stack: int, cone: Cone, m: int, entries: StackEntries) -> list[ImageTerm]:
    number, row, block, i, j = entries
    piece, n = row * cone.count + block, cone.size
    slot = rank_within(piece)
    shape = -(-m // _CHUNK), _CHUNK, cone.count, int(slot.max()) + 1
    index, ends = piece * shape[-1] + slot, np.zeros((2, np.prod(shape)), int)
    ends[:, index] = block * n + np.stack([i, j])
    both = np.concatenate(ends.reshape(2, *shape), -1)
    fill = Fill(shape, indices(index), indices(number))
    return [ImageTerm(stack, indices(both), fill, indices(row), indices((block * n + i) * n + j))]
