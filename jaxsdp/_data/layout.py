"""Where each of the caller's blocks lies in the solver's stacks.

The caller's order is the blocks flattened one after another. The solver's order is that of a `Space`, in which blocks
of like size are padded into one stack, because every further stack adds compile time.
"""

import math
from collections import Counter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import CONES, Space

# A block joins a stack of larger ones if it is nearly as large, or if all the padding has this few entries.
_LIKE_SIZE = 0.8
_CHEAP_PADDING = 1000


class Block(NamedTuple):
    cone: str
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size) if CONES[self.cone].is_matrix else (self.size,)

    @property
    def length(self) -> int:
        return math.prod(self.shape)


def offsets(blocks: tuple[Block, ...]) -> np.ndarray:
    """Where each block starts in the caller's order, and where the last one ends."""
    return np.cumsum([0, *(block.length for block in blocks)])


@pytree
class Layout:
    space: Space = static()
    # Both are None when the two orders are the same.
    place: Array | None  # for each of the caller's entries, its place in the stacks
    source: Array | None  # for each place, the caller's entry, or -1 for padding

    def pack(self, x: Array) -> Array:
        if self.source is None:
            return x
        return self.unpadded(take(x, jnp.maximum(self.source, 0), x.ndim - 1))

    def unpack(self, x: Array) -> Array:
        return x if self.place is None else take(x, self.place)

    def unpadded(self, x: Array) -> Array:
        """Set the padding to zero."""
        return x if self.source is None else jnp.where(self.source >= 0, x, 0)


def plan_layout(blocks: tuple[Block, ...]) -> Layout:
    blocks = tuple(Block("nonneg", 1) if block.size == 1 and block.cone != "free" else block for block in blocks)
    cones, places, start = [], [np.zeros(0, int)] * len(blocks), 0
    for (word, size), members in _stacks(blocks).items():
        kind = CONES[word]
        cones.append(kind(1, sum(blocks[k].size for k in members)) if kind.is_separable else kind(len(members), size))
        for k in members:
            index = np.arange(blocks[k].size)
            places[k] = start + ((index[:, None] * size + index).ravel() if kind.is_matrix else index)
            start += blocks[k].size if kind.is_separable else Block(word, size).length
    place = np.concatenate(places)
    if len(place) == start and (np.diff(place) == 1).all():
        return Layout(Space(tuple(cones)), None, None)
    source = np.full(start, -1)
    source[place] = np.arange(len(place))
    return Layout(Space(tuple(cones)), indices(place), indices(source))


def _stacks(blocks: tuple[Block, ...]) -> dict[Block, list[int]]:
    """The numbers of the blocks in each stack, by the stack's cone and size."""
    homes: dict[Block, Block] = {}
    home = None
    for block, count in sorted(Counter(blocks).items(), reverse=True):
        if CONES[block.cone].is_separable:
            home = Block(block.cone, 1)
        elif home is None or home.cone != block.cone or not _fits(block, count, home):
            home = block
        homes[block] = home
    stacks: dict[Block, list[int]] = {}
    for k, block in enumerate(blocks):
        stacks.setdefault(homes[block], []).append(k)
    return stacks


def _fits(block: Block, count: int, home: Block) -> bool:
    return block.size >= _LIKE_SIZE * home.size or count * (home.length - block.length) <= _CHEAP_PADDING
