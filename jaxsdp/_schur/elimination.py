"""Plan a sparse Cholesky factor from the pattern: its price, its store and its index tables.

`tree` finds the factor's pattern, and `partition` divides it into strips, panels and a tail.
`plan_elimination` prices those, and if the plan is taken, `lay_out` makes its tables.

The factor's rows are numbered by *slots*. Each part has as many slots as its padded width, and one
spare slot comes last. The matrix is held in a flat *store*, where each part is a matrix with a
column for each pivot, and a row for each pivot and for each row that it reaches. Eliminating a part
subtracts an *update* from the entries of later parts, at their *addresses* in the store. Padding
has the address one past the store's end, where scatters drop it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.indexing import indices, rank_within
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.partition import MOST_WIDTH, PanelGroup, Partition, panel_cost, partition
from jaxsdp._schur.strips import STRIP, Strips, plan_strips, strip_cost
from jaxsdp._schur.tree import Tree, elimination_tree, minimum_degree

_MOST_TARGETS = 2**28  # a gigabyte of addresses
# Past this many, the addresses of a group would take more memory than its part of the factor.
_MOST_LISTED = 2**25
_PLANNED_AT_ONCE = 2**22  # addresses, which bounds the memory of planning
_CHUNK_KERNELS = 250  # for one chunk of panels, in the factor and the solves of a step

# A map from two arrays of rows to the addresses of those entries.
Addressing = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Group(NamedTuple):
    """The tables of a group of panels, in arrays of the shape (chunks, panels of a chunk, …).

    The last chunk is all padding. It serves the turns in which the group has nothing to do.
    """

    bounds: Array  # the first chunk of each level, and then that last chunk
    pivots: Array  # as slots
    reach: Array  # as slots, with the spare one for padding
    targets: Array  # the address of each entry in the update's lower triangle
    # Where those addresses would be too many, `targets` has only one column of the update for each
    # later part that the panel reaches, less that column's slot. Then this says which of those
    # stands for each column.
    owners: Array | None = None


class Sweeps(NamedTuple):
    """The tables of a factor."""

    strips: Strips | None
    groups: tuple[Group, ...]
    turns: Array  # (turns, groups): the chunk that each group takes, in a loop with fixed bounds
    tail: Array  # for each slot of the tail, whether it is padding
    slots: Array  # of the matrix's rows
    rows: Array  # of the matrix, for each slot; padding and the spare slot have one past the last


class Elimination(NamedTuple):
    tree: Tree
    parts: Partition
    cost: float  # of the factor and the solves of one step
    held: float  # numbers in memory


def plan_elimination(
    pattern: scipy.sparse.csc_array, most_cost: float, members: int, prices: Prices = CPU
) -> Elimination | None:
    """Plan the factor of a matrix, or return None if it would cost `most_cost` or more.

    The cost is for one member of a batch, whose members share the latency of the loops.
    """
    tree = elimination_tree(pattern, minimum_degree(pattern))
    parts = partition(tree, prices)
    cost, held = strip_cost(parts.strips.height, parts.strips.level, prices.per_member(members))
    addresses = held
    for group in parts.groups:
        width, height = group.panels.shape
        chunks = group.chunks_by_level().sum()
        panels = chunks * group.chunk_size
        latency = (2 + min(width, MOST_WIDTH) / 4) * prices.loop_turn
        latency += width * prices.factor_column if group.is_tail else _CHUNK_KERNELS * prices.launch
        cost += panels * panel_cost(width, height, prices) + chunks * latency / members
        targets = panels * height**2 / 2
        if targets > _MOST_LISTED:
            targets *= 4 / MOST_WIDTH  # This estimates the shortened tables of `Group.owners`.
        addresses += targets
        held += targets / 2 + 3 * panels * width * (width + height)  # An address is half a number.
    if cost >= most_cost or addresses >= _MOST_TARGETS:
        return None
    return Elimination(tree=tree, parts=parts, cost=cost, held=held)


class _Numbering(NamedTuple):
    """Numbers for all parts: the strips, and then each group's panels with their padding."""

    of_top: np.ndarray  # the number of the part that ends in each column
    widths: np.ndarray  # of each part, with its padding
    heights: np.ndarray
    first_parts: list[int]  # of each group, and then the count of all
    bounds: list[np.ndarray]  # see `Group`


def _number_parts(parts: Partition) -> _Numbering:
    strips = parts.strips
    levels = 1 + max((group.panels.level.max() for group in parts.groups), default=0)
    of_top = np.zeros(len(parts.top), int)
    of_top[strips.top] = np.arange(len(strips.top))
    widths = [np.full(len(strips.top), STRIP)]
    heights = [strips.height]
    first_parts = [len(strips.top)]
    all_bounds = []
    for group in parts.groups:
        panels = group.panels
        bounds = np.append(0, np.cumsum(group.chunks_by_level(levels)))
        in_group = bounds[panels.level] * group.chunk_size + rank_within(panels.level)
        of_top[panels.top] = first_parts[-1] + in_group
        count = 1 if group.is_tail else (bounds[-1] + 1) * group.chunk_size
        width, height = panels.shape
        widths.append(np.full(count, width))
        heights.append(np.full(count, height))
        first_parts.append(first_parts[-1] + count)
        all_bounds.append(bounds)
    return _Numbering(
        of_top=of_top,
        widths=np.concatenate(widths),
        heights=np.concatenate(heights),
        first_parts=first_parts,
        bounds=all_bounds,
    )


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes))


class _Store:
    """The slots of a factor, and the layout of its store."""

    def __init__(self, tree: Tree, parts: Partition, numbering: _Numbering) -> None:
        top = parts.top
        widths = numbering.widths
        lengths = widths + numbering.heights
        part_numbers = np.arange(len(widths))
        first_slot = _starts(widths)
        first_address = _starts(widths * lengths)
        self.size = first_address[-1]
        self.spare = first_slot[-1]
        self.owner = np.repeat(part_numbers, widths)  # the part of each slot
        self.slot = first_slot[numbering.of_top[top]] + rank_within(top)  # of each column
        # This gives each column's place in the order of elimination, which has the strips first.
        is_in_panel = np.isin(top, parts.strips.top, invert=True)
        self.turn = np.argsort(np.lexsort((top, is_in_panel)))

        # Each part lists the slots of its rows: its pivots, and then its reach in that order.
        self.first_listed = _starts(lengths)
        self.listed = np.full(self.first_listed[-1], self.spare)
        slots = np.arange(self.spare)
        self.listed[self.first_listed[self.owner] + slots - first_slot[self.owner]] = slots
        column, row = tree.reach(top)
        keys = np.sort(numbering.of_top[column] * len(top) + self.turn[row])
        part, turn = np.divmod(keys, len(top))
        places = self.first_listed[part] + widths[part] + rank_within(part)
        self.listed[places] = self.slot[np.argsort(self.turn)][turn]

        # For each part and each slot that it lists, the table holds the address of that row, less
        # the part's first slot. Adding `spare` keeps all those entries from being zero.
        real = np.flatnonzero(self.listed < self.spare)
        part = np.repeat(part_numbers, lengths)[real]
        row_addresses = first_address[part] + (real - self.first_listed[part]) * widths[part]
        entries = row_addresses - first_slot[part] + self.spare
        shape = len(widths), self.spare
        self._table = scipy.sparse.csr_array((entries, (part, self.listed[real])), shape)

    def address(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return the addresses for pairs of slots, of which the first is eliminated no later."""
        found = np.full(earlier.shape, self.size, np.int32)
        is_real = later < self.spare
        earlier = earlier[is_real]
        if len(earlier):
            found[is_real] = self._table[self.owner[earlier], later[is_real]] + (
                earlier - self.spare
            )
        return found


def lay_out(elimination: Elimination) -> tuple[Sweeps, Addressing]:
    """Return a factor's tables, and the addresses of the matrix's entries.

    The addresses are a function of two arrays of the matrix's rows, in which −1 is padding.
    """
    tree = elimination.tree
    parts = elimination.parts
    m = len(tree.order)
    numbering = _number_parts(parts)
    store = _Store(tree, parts, numbering)
    rows = np.full(store.spare + 1, m)
    rows[store.slot] = tree.order
    column_of_row = np.argsort(tree.order)
    slots = np.append(store.slot[column_of_row], store.spare)
    turns = np.append(store.turn[column_of_row], m)

    def address_of_rows(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        is_earlier = turns[i] < turns[j]
        return store.address(slots[np.where(is_earlier, i, j)], slots[np.where(is_earlier, j, i)])

    strips = None
    if len(parts.strips.top):
        starts = store.first_listed[: len(parts.strips.top) + 1]
        listed = store.listed[: starts[-1]]
        strips = plan_strips(starts, parts.strips.level, listed, store.spare + 1, store.address)
    groups = []
    tail_rows = rows[:0]
    for k, group in enumerate(parts.groups):
        first, stop = store.first_listed[numbering.first_parts[k : k + 2]]
        listed = store.listed[first:stop]
        if group.is_tail:
            width, _ = group.panels.shape
            tail_rows = rows[listed[:width]]
        else:
            groups.append(_plan_group(group, numbering.bounds[k], listed, store))
    sweeps = Sweeps(
        strips=strips,
        groups=tuple(groups),
        turns=indices(_plan_turns(groups)),
        tail=indices(tail_rows == m),
        slots=indices(slots[:-1]),
        rows=indices(rows),
    )
    return sweeps, address_of_rows


def _plan_group(group: PanelGroup, bounds: np.ndarray, listed: np.ndarray, store: _Store) -> Group:
    width, height = group.panels.shape
    listed = listed.reshape(-1, group.chunk_size, width + height)
    reach = listed[..., width:]
    owners = None
    if reach[:-1].size * height / 2 <= _MOST_LISTED:
        targets = _all_targets(reach, store)
    else:
        targets, owners = _shortened_targets(reach, store)
    return Group(
        bounds=indices(bounds),
        pivots=indices(listed[..., :width]),
        reach=indices(reach),
        targets=indices(targets),
        owners=None if owners is None else indices(owners),
    )


def _all_targets(reach: np.ndarray, store: _Store) -> np.ndarray:
    height = reach.shape[-1]
    later, earlier = np.tril_indices(height)
    pieces = np.array_split(reach, 1 + reach.size * height // _PLANNED_AT_ONCE)
    return np.concatenate([store.address(each[..., earlier], each[..., later]) for each in pieces])


def _shortened_targets(reach: np.ndarray, store: _Store) -> tuple[np.ndarray, np.ndarray]:
    """Return the `targets` and the `owners` of a group.

    The columns that belong to one later part have addresses that differ only by their slots.
    """
    height = reach.shape[-1]
    part = np.append(store.owner, -1)[reach]
    owners = np.cumsum(np.diff(part, prepend=part[..., :1]) != 0, -1)
    targets = np.zeros((*reach.shape[:-1], owners.max() + 1, height), np.int32)
    for panel in np.ndindex(reach.shape[:-1]):
        slots = reach[panel]
        _, first = np.unique(owners[panel], return_index=True)
        later = np.where(np.arange(height) >= first[:, None], slots, store.spare)
        earlier = np.broadcast_to(slots[first, None], later.shape)
        targets[panel][: len(first)] = store.address(earlier, later) - earlier
    return targets, owners


def _plan_turns(groups: list[Group]) -> np.ndarray:
    """Return `Sweeps.turns`. A level has as many turns as its busiest group has chunks."""
    if not groups:
        return np.zeros((0, 0), int)
    bounds = np.stack([group.bounds for group in groups], 1)
    counts = np.diff(bounds, axis=0).max(1)
    level = np.repeat(np.arange(len(counts)), counts)
    chunks = bounds[level] + rank_within(level)[:, None]
    return np.where(chunks < bounds[level + 1], chunks, bounds[-1])
