"""Where each of the caller's blocks lies in the solver's stacks.

The caller's order is the blocks flattened one after another. The solver's order is that of a `Space`, in which blocks
of like size are padded into one stack, because every further stack adds compile time.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import CONES, Cone, Quadratic, Space
from jaxsdp._cones.power import Power

T = TypeVar("T")

# A block joins a stack of larger ones if it is nearly as large, or if all its padding has this few entries, or this
# share of the stack's.
_LIKE_SIZE = 0.8
_CHEAP_PADDING = 1000  # entries, which cost less than one more kernel's launch
_CHEAP_PADDING_SHARE = 0.15  # of the stack's entries


class Block(NamedTuple):
    cone: str
    size: int
    powers: tuple[float, ...] = ()  # of a "pow" block, one for each triple

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size) if CONES[self.cone].is_matrix else (self.size,)

    @property
    def length(self) -> int:
        return self.size**2 if CONES[self.cone].is_matrix else self.size


def runs(items: Iterable[T]) -> list[tuple[T, int]]:
    """Equal neighbours and their count. A model may have a million blocks, but they come in few runs."""
    return [(item, len(list(run))) for item, run in groupby(items)]


def block_starts(blocks: tuple[Block, ...]) -> np.ndarray:
    """Where each block starts in the caller's order, and where the last one ends."""
    lengths, counts = zip(
        (0, 1), *((block.length, count) for block, count in runs(blocks)), strict=True
    )
    return np.cumsum(np.repeat(lengths, counts))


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


def transposed_places(
    blocks: tuple[Block, ...], place: np.ndarray, words: tuple[str, ...]
) -> np.ndarray:
    """Places in the caller's order, with those in matrix blocks of the given cones moved to their mirror images."""
    starts = block_starts(blocks)
    block = np.searchsorted(starts, place, side="right") - 1
    size = np.array([b.size if b.cone in words else 1 for b in blocks])[block]
    i, j = np.divmod(place - starts[block], size)
    return place + (j - i) * (size - 1)


class _Stack(NamedTuple):
    cone: str
    quadratic: Quadratic  # blocks with a costlier Q stay apart, or all would pay for it
    size: int  # zero where blocks are joined end to end

    @property
    def length(self) -> int:
        return Block(self.cone, self.size).length


Run = tuple[tuple[Block, Quadratic], int]


def plan_layout(blocks: tuple[Block, ...], quadratics: tuple[Quadratic, ...]) -> Layout:
    given = [
        (
            (
                Block("nonneg", 1) if block.size == 1 and not CONES[block.cone].is_free else block,
                form,
            ),
            count,
        )
        for (block, form), count in runs(zip(blocks, quadratics, strict=True))
    ]
    cones = []
    forms = []
    places = [np.zeros(0, int)] * len(given)
    start = 0
    for stack, members in _stacks(given).items():
        cones.append(_cone(stack, [given[k] for k in members]))
        forms.append(max(given[k][0][1] for k in members))
        for k in members:
            (block, _), count = given[k]
            index = np.arange(block.size)
            length = stack.length or block.size
            inside = (index[:, None] * stack.size + index).ravel() if cones[-1].is_matrix else index
            places[k] = np.add.outer(start + length * np.arange(count), inside).ravel()
            start += count * length
    place = np.concatenate(places)
    space = Space(tuple(cones), tuple(forms))
    if len(place) == start and (np.diff(place) == 1).all():
        return Layout(space, None, None)
    source = np.full(start, -1)
    source[place] = np.arange(len(place))
    return Layout(space, indices(place), indices(source))


def _cone(stack: _Stack, members: list[Run]) -> Cone:
    kind = CONES[stack.cone]
    total = sum(block.size * count for (block, _), count in members)
    if stack.size:
        return kind(sum(count for _, count in members), stack.size)
    if kind is Power:
        return Power(
            total // 3,
            3,
            tuple(power for (block, _), count in members for power in block.powers * count),
        )
    return kind(1, total) if kind.is_separable else kind(total // 3, 3)


def _stacks(given: list[Run]) -> dict[_Stack, list[int]]:
    """The numbers of the runs in each stack."""

    def own_stack(block: Block, form: Quadratic) -> _Stack:
        kind = CONES[block.cone]
        is_padded = kind.is_symmetric and not kind.is_separable
        return _Stack(
            block.cone, Quadratic.NONE if kind.is_separable else form, block.size * is_padded
        )

    own = [own_stack(*kind) for kind, _ in given]
    homes = {}
    home = None
    held = 0
    counts = Counter[_Stack]()
    for stack, (_, count) in zip(own, given, strict=True):
        counts[stack] += count
    for stack, count in sorted(counts.items(), reverse=True):
        if home is None or home[:2] != stack[:2] or not _fits(stack, count, home, held):
            home = stack
            held = 0
        homes[stack], held = home, held + count * stack.length
    stacks: dict[_Stack, list[int]] = {}
    for k, stack in enumerate(own):
        stacks.setdefault(homes[stack], []).append(k)
    return stacks


def _fits(stack: _Stack, count: int, home: _Stack, held: int) -> bool:
    is_cheap = count * (home.length - stack.length) <= max(
        _CHEAP_PADDING, _CHEAP_PADDING_SHARE * held
    )
    return stack.size >= _LIKE_SIZE * home.size or is_cheap
