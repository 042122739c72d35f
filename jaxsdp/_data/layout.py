"""Where each of the caller's blocks lies in the solver's stacks.

In the caller's order, the blocks are flattened one after another. The solver's order is that of a
`Space`. There, blocks of one kind and of like size are padded to one size and form one stack,
because every further stack adds compile time.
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

# Blocks join a stack of larger ones if they have this share of its size.
_LIKE_SIZE = 0.8
# They also join if their padding has at most this many entries, which cost less than launching one
# more kernel,
_CHEAP_PADDING = 1000
# or if it has at most this share of the stack's entries.
_CHEAP_PADDING_SHARE = 0.15


class Block(NamedTuple):
    """One of the caller's cones."""

    cone: str  # a key of `CONES`
    size: int  # the order of a matrix, or the length of a vector
    powers: tuple[float, ...] = ()  # the exponents of a "pow" block, one for each triple

    @property
    def is_matrix(self) -> bool:
        return CONES[self.cone].is_matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size) if self.is_matrix else (self.size,)

    @property
    def length(self) -> int:
        """The number of entries."""
        return self.size**2 if self.is_matrix else self.size


def runs(items: Iterable[T]) -> list[tuple[T, int]]:
    """Group equal neighbours, and return each item with the number of its repeats.

    A model may have a million blocks, but they come in few runs.
    """
    return [(item, len(list(run))) for item, run in groupby(items)]


def block_starts(blocks: tuple[Block, ...]) -> np.ndarray:
    """Return where each block starts in the caller's order, and then where the last one ends."""
    lengths = [0]
    counts = [1]
    for block, count in runs(blocks):
        lengths.append(block.length)
        counts.append(count)
    return np.cumsum(np.repeat(lengths, counts))


@pytree
class Layout:
    """The map between the two orders. Both of its arrays are None if the orders are the same."""

    space: Space = static()
    place: Array | None  # for each of the caller's entries, its place in the stacks
    source: Array | None  # for each place in the stacks, the caller's entry, or −1 for padding

    def pack(self, x: Array) -> Array:
        """Take the last axis to the solver's order, with zeros as padding."""
        if self.source is None:
            return x
        return self.unpadded(take(x, jnp.maximum(self.source, 0), x.ndim - 1))

    def unpack(self, x: Array) -> Array:
        """Take a vector to the caller's order."""
        return x if self.place is None else take(x, self.place)

    def unpadded(self, x: Array) -> Array:
        """Set the padding to zero."""
        return x if self.source is None else jnp.where(self.source >= 0, x, 0)


def transposed_places(
    blocks: tuple[Block, ...], place: np.ndarray, words: tuple[str, ...]
) -> np.ndarray:
    """Move places in the caller's order from (i, j) to (j, i), in the blocks of the given cones."""
    starts = block_starts(blocks)
    owner = np.searchsorted(starts, place, side="right") - 1
    # A size of 1 leaves the places of the other blocks as they are.
    size = np.array([block.size if block.cone in words else 1 for block in blocks])[owner]
    i, j = np.divmod(place - starts[owner], size)
    return place + (j - i) * (size - 1)


class _Run(NamedTuple):
    """Equal blocks that are neighbours in the caller's order."""

    block: Block
    quadratic: Quadratic
    repeats: int


class _Stack(NamedTuple):
    """What the blocks of one stack have in common."""

    cone: str
    quadratic: Quadratic  # Blocks with a costlier Q stay apart, or all would pay for it.
    size: int  # that the blocks are padded to, or zero if they are joined end to end

    @property
    def length(self) -> int:
        return Block(self.cone, self.size).length


def plan_layout(blocks: tuple[Block, ...], quadratics: tuple[Quadratic, ...]) -> Layout:
    """Arrange blocks in stacks, given the form of each block's Q."""
    all_runs = []
    for (block, quadratic), repeats in runs(zip(blocks, quadratics, strict=True)):
        if block.size == 1 and not CONES[block.cone].is_free:
            block = Block("nonneg", 1)  # All the cones of one entry are this one.
        all_runs.append(_Run(block, quadratic, repeats))

    cones = []
    stack_quadratics = []
    places = [np.zeros(0, int)] * len(all_runs)
    start = 0
    for stack, numbers in _group_into_stacks(all_runs).items():
        members = [all_runs[k] for k in numbers]
        cones.append(_cone(stack, members))
        stack_quadratics.append(max(run.quadratic for run in members))
        for k, run in zip(numbers, members, strict=True):
            inside = np.arange(run.block.size)
            if run.block.is_matrix:  # A matrix lies in the top left corner of its padded block.
                inside = (inside[:, None] * stack.size + inside).ravel()
            stride = stack.length if stack.size > 0 else run.block.size
            places[k] = np.add.outer(start + stride * np.arange(run.repeats), inside).ravel()
            start += run.repeats * stride

    space = Space(tuple(cones), tuple(stack_quadratics))
    place = np.concatenate(places)
    if len(place) == start and (np.diff(place) == 1).all():
        return Layout(space, place=None, source=None)
    source = np.full(start, -1)
    source[place] = np.arange(len(place))
    return Layout(space, indices(place), indices(source))


def _cone(stack: _Stack, members: list[_Run]) -> Cone:
    kind = CONES[stack.cone]
    if stack.size > 0:
        return kind(count=sum(run.repeats for run in members), size=stack.size)
    entries = sum(run.block.size * run.repeats for run in members)
    if kind.is_separable:
        return kind(count=1, size=entries)
    if kind is Power:
        powers = tuple(power for run in members for power in run.block.powers * run.repeats)
        return Power(count=entries // 3, size=3, powers=powers)
    return kind(count=entries // 3, size=3)


def _group_into_stacks(all_runs: list[_Run]) -> dict[_Stack, list[int]]:
    """Return the stacks, each with the numbers of its runs."""
    own_stacks = [_own_stack(run) for run in all_runs]
    block_counts = Counter[_Stack]()
    for stack, run in zip(own_stacks, all_runs, strict=True):
        block_counts[stack] += run.repeats

    # From the largest size down, blocks either join the current stack or begin a new one.
    hosts = {}
    host = None
    host_entries = 0
    for stack, count in sorted(block_counts.items(), reverse=True):
        if host is None or not _may_join(stack, count, host, host_entries):
            host = stack
            host_entries = 0
        hosts[stack] = host
        host_entries += count * stack.length

    stacks: dict[_Stack, list[int]] = {}
    for k, stack in enumerate(own_stacks):
        stacks.setdefault(hosts[stack], []).append(k)
    return stacks


def _own_stack(run: _Run) -> _Stack:
    """Return the stack that a run would form with no padding."""
    kind = CONES[run.block.cone]
    if kind.is_separable:  # Here every form of Q is equally cheap.
        return _Stack(run.block.cone, Quadratic.NONE, size=0)
    # A block of a nonsymmetric cone is a row of triples.
    return _Stack(run.block.cone, run.quadratic, size=run.block.size if kind.is_symmetric else 0)


def _may_join(stack: _Stack, count: int, host: _Stack, host_entries: int) -> bool:
    """Tell whether `count` blocks should be padded to join a stack of larger ones."""
    if stack.cone != host.cone or stack.quadratic != host.quadratic:
        return False
    padding = count * (host.length - stack.length)
    is_cheap = padding <= max(_CHEAP_PADDING, _CHEAP_PADDING_SHARE * host_entries)
    return is_cheap or stack.size >= _LIKE_SIZE * host.size
