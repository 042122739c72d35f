"""Plan a sparse Cholesky factor from the pattern: its strips and panels, and where their updates go.

A panel is a few pivots with the rows that they reach. Panels of like height form a group, which is padded to one shape
and compiled once. Those of one level of the elimination tree are independent, so a chunk of them is factored at once.
The short columns come first as *strips*: panels of four pivots that are not padded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.indexing import indices, rank_within
from jaxsdp._schur.costs import CHOLESKY_FLOP, FLOP, GATHER, LOOP_TURN, PASS, SCATTER
from jaxsdp._schur.strips import STRIP, Strips, plan_strips, strip_cost
from jaxsdp._schur.tree import Tree, elimination_tree, minimum_degree

_MOST_GROUPS = 4  # each adds to the compile time
_HEIGHT_RATIO = 1.4  # between the groups that merging starts from
_MOST_WIDTH = 48  # columns of a panel; wider ones scatter less, and pad and eliminate more
_HEIGHT_PER_WIDTH = 3  # rows of a panel for each column, so that its triangle stays a small part
_CHUNK_ENTRIES = 2**14  # enough work to hide the overhead of a turn
_MOST_TARGETS = 2**28  # a gigabyte of addresses
_MOST_LISTED = (
    2**25
)  # addresses of one group, past which they would take more memory than its part of the factor
_TALLEST_STRIP = 160  # from here on, the products of a panel repay its overhead
_TAIL_FILL = 0.3  # the last columns are one dense panel if they reach this share of each other
_IN_STRIP, _IN_PANEL, _IN_TAIL = range(3)


class Group(NamedTuple):
    """Arrays of the shape (chunks, panels of a chunk, …). Padding points to a spare last place."""

    bounds: Array  # the first chunk of each level
    pivots: Array
    reach: Array
    targets: Array  # the address of each entry of the update's lower triangle
    # Where those would be too many, `targets` has one column of the update for each later panel that it reaches, less
    # that column's slot. This says which of them stands for each column.
    owners: Array | None = None


class Sweeps(NamedTuple):
    """The factor's rows are numbered by *slots*, of which each strip and panel has as many as its padded width."""

    strips: Strips | None
    groups: tuple[Group, ...]
    turns: Array
    tail: Array  # for each slot of the last panel, if that is dense, whether it is padding
    slots: Array  # of the matrix's rows
    rows: Array  # for each slot, and a spare last one; padding has one past the last row


class Panels(NamedTuple):
    top: np.ndarray  # the last column of each
    width: np.ndarray
    height: np.ndarray
    level: np.ndarray

    def only(self, chosen: np.ndarray) -> "Panels":
        return Panels(*(field[chosen] for field in self))

    @property
    def shape(self) -> tuple[int, int]:
        return -(-int(self.width.max()) // STRIP) * STRIP, max(int(self.height.max()), 1)

    @property
    def chunk_size(self) -> int:
        """Half of a typical level, so that little is padding."""
        per_level = len(self.top) // (2 * len(np.unique(self.level)))
        return max(1, min(per_level, _CHUNK_ENTRIES // sum(self.shape) ** 2 * 2))


class Elimination(NamedTuple):
    tree: Tree
    top: np.ndarray  # for each column, the last one of its strip or panel
    strips: Panels
    groups: list[Panels]
    cost: float
    held: float


def plan_elimination(
    pattern: scipy.sparse.csc_array, most_cost: float, members: int
) -> Elimination | None:
    """None if it would cost more than `most_cost`. The members of a batch share the overhead of the loops."""
    tree = elimination_tree(pattern, minimum_degree(pattern))
    heights = tree.heights()
    kinds = _kinds(tree, heights)
    widths = np.clip(heights // _HEIGHT_PER_WIDTH, STRIP, _MOST_WIDTH)
    top = tree.merged(heights, kinds, np.choose(kinds, [STRIP, widths, len(kinds)]))
    tops = np.unique(top)
    panels = Panels(tops, np.bincount(top)[tops], heights[tops], _levels(tree, top, kinds)[tops])
    strips = panels.only(kinds[tops] == _IN_STRIP)
    groups = _group(panels.only(kinds[tops] == _IN_PANEL))
    groups += [panels.only(kinds[tops] == _IN_TAIL)] * (_IN_TAIL in kinds)
    strips = strips.only(np.argsort(strips.level, kind="stable"))
    cost, held = strip_cost(strips.height, strips.level)
    addresses = held
    for group in groups:
        (width, height) = group.shape
        size = group.chunk_size
        chunks = np.ceil(np.bincount(group.level) / size).sum()
        cost += chunks * (
            size * _panel_cost(width, height)
            + (2 + min(width, _MOST_WIDTH) / 4) * LOOP_TURN / members
        )
        listed = chunks * size * height**2 / 2
        held += listed / (
            2 if listed <= _MOST_LISTED else _MOST_WIDTH / 2
        ) + 3 * chunks * size * width * (width + height)
        addresses += listed if listed <= _MOST_LISTED else listed * 4 / _MOST_WIDTH
    return (
        Elimination(tree, top, strips, groups, cost, held)
        if cost < most_cost and addresses < _MOST_TARGETS
        else None
    )


def _kinds(tree: Tree, heights: np.ndarray) -> np.ndarray:
    """A parent's kind is never lower than its child's."""
    kinds = np.where(tree.subtree_sums(heights > _TALLEST_STRIP) > 0, _IN_PANEL, _IN_STRIP)
    # A column's ancestors are all the rows that it could reach.
    column = int(heights.argmax())
    path = []
    parent = tree.parent.tolist()
    while column < len(parent):
        path.append(column)
        column = parent[column]
    is_full = heights[path] >= _TAIL_FILL * np.arange(len(path))[::-1]
    tail = path[len(path) - np.append(is_full[::-1], False).argmin() :]
    if len(tail) > _TALLEST_STRIP:
        kinds[tail] = _IN_TAIL
    return kinds


def _levels(tree: Tree, top: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Strips and panels count theirs apart."""
    tops = np.unique(top)
    levels = [0] * len(top)
    tops = tops[np.append(kinds == _IN_STRIP, -1)[tree.parent[tops]] == (kinds[tops] == _IN_STRIP)]
    for column, above in zip(tops.tolist(), top[tree.parent[tops]].tolist(), strict=True):
        levels[above] = max(levels[above], levels[column] + 1)
    return np.array(levels)


def _panel_cost(width: int, height: int) -> float:
    if width > _MOST_WIDTH:
        return width**3 * CHOLESKY_FLOP + 4 * PASS * width**2
    return height**2 * ((SCATTER + GATHER) / 2 + 2 * width * FLOP) + width * (width + height) * (
        width / 4 + 8
    )


def _group(panels: Panels) -> list[Panels]:
    """Merge neighbouring heights, each time those whose padding costs least."""
    keys = (np.log(panels.height + panels.width) / np.log(_HEIGHT_RATIO)).astype(int)
    groups = [panels.only(keys == key) for key in np.unique(keys)]

    def padding(k: int) -> float:
        merged = _panel_cost(*map(max, groups[k].shape, groups[k + 1].shape))
        return sum(
            len(group.top) * (merged - _panel_cost(*group.shape)) for group in groups[k : k + 2]
        )

    while len(groups) > _MOST_GROUPS or (
        len(groups) > 1 and min(map(padding, range(len(groups) - 1))) < LOOP_TURN
    ):
        k = min(range(len(groups) - 1), key=padding)
        groups[k : k + 2] = [Panels(*map(np.append, groups[k], groups[k + 1]))]
    return groups


Addressing = Callable[[np.ndarray, np.ndarray], np.ndarray]


def lay_out(elimination: Elimination) -> tuple[Sweeps, Addressing]:
    """The sweeps, and a map from two rows of the matrix to the address of their entry. A row of −1 is padding.

    The store holds each strip and panel as a matrix with a column for each pivot, and a row for each pivot and each
    row reached. The strips come first, and a spare row last.
    """
    tree, top, strips, groups = elimination[:4]
    levels = 1 + max((group.level.max() for group in groups), default=0)
    number = np.zeros(len(top), int)
    shapes = [np.stack([0 * strips.top + STRIP, strips.height])]
    all_bounds = []
    number[strips.top], count = np.arange(len(strips.top)), len(strips.top)
    for group in groups:
        bounds = np.append(
            0, np.cumsum(-(-np.bincount(group.level, minlength=levels) // group.chunk_size))
        )
        number[group.top] = (
            count + bounds[group.level] * group.chunk_size + rank_within(group.level)
        )
        shapes.append(np.tile(np.array(group.shape)[:, None], _laid_count(group, bounds)))
        count += shapes[-1].shape[1]
        all_bounds.append(bounds)
    widths, heights = np.hstack(shapes)
    first_slot, first_row, start = (
        np.append(0, np.cumsum(sizes))
        for sizes in (widths, widths + heights, widths * (widths + heights))
    )
    spare = first_slot[-1]
    owner = np.repeat(np.arange(count), widths)
    slot = first_slot[number[top]] + rank_within(top)

    # Each panel lists its pivots, and then the rows that it reaches in the order of their elimination.
    column, row = tree.reach(top)
    turn = np.argsort(np.lexsort((top, np.isin(top, strips.top, invert=True))))
    panel, reached = np.divmod(np.sort(number[column] * len(top) + turn[row]), len(top))
    listed = np.full(first_row[-1], spare)
    listed[first_row[owner] + np.arange(spare) - first_slot[owner]] = np.arange(spare)
    listed[first_row[panel] + widths[panel] + rank_within(panel)] = slot[np.argsort(turn)][reached]
    real = np.flatnonzero(listed < spare)
    holder = np.repeat(np.arange(count), widths + heights)[real]
    places = start[holder] + (real - first_row[holder]) * widths[holder] - first_slot[holder]
    table = scipy.sparse.csr_array((places + spare, (holder, listed[real])), (count, spare))

    def address(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        found = np.full(earlier.shape, start[-1], np.int32)
        is_real = later < spare
        if len(earlier := earlier[is_real]):
            found[is_real] = table[owner[earlier], later[is_real]] + (earlier - spare)
        return found

    laid = []
    rows = np.full(spare + 1, len(top))
    done = len(strips.top)
    rows[slot] = tree.order
    for group, bounds in zip(groups, all_bounds, strict=True):
        (width, height) = group.shape
        size = group.chunk_size
        own = listed[first_row[done] : first_row[done + _laid_count(group, bounds)]].reshape(
            -1, size, width + height
        )
        targets = _plan_targets(own[..., width:], np.append(owner, count), address)
        laid.append(Group(*map(indices, (bounds, own[..., :width], own[..., width:], *targets))))
        done += _laid_count(group, bounds)
    starts = first_row[: len(strips.top) + 1]
    by_row = np.argsort(tree.order)
    slots = np.append(slot[by_row], spare)
    turns = np.append(turn[by_row], len(top))

    def address_of_rows(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        is_first: Any = turns[i] < turns[j]
        return address(slots[np.where(is_first, i, j)], slots[np.where(is_first, j, i)])

    planned = (
        plan_strips(starts, strips.level, listed[: starts[-1]], spare + 1, address)
        if len(strips.top)
        else None
    )
    tail = (
        rows[laid.pop().pivots.ravel()]
        if groups and groups[-1].shape[0] > _MOST_WIDTH
        else rows[:0]
    )
    return Sweeps(
        planned,
        tuple(laid),
        _plan_turns(laid),
        indices(tail == len(top)),
        indices(slots[:-1]),
        indices(rows),
    ), address_of_rows


def _laid_count(group: Panels, bounds: np.ndarray) -> int:
    return (bounds[-1] + (group.shape[0] <= _MOST_WIDTH)) * group.chunk_size


def _plan_turns(groups: list[Group]) -> Array:
    if not groups:
        return indices(np.zeros((0, 0)))
    bounds = np.stack([group.bounds for group in groups], 1)
    counts = np.diff(bounds, axis=0).max(1)
    level = np.repeat(np.arange(len(counts)), counts)
    chunks = bounds[level] + rank_within(level)[:, None]
    return indices(np.where(chunks < bounds[level + 1], chunks, bounds[-1]))


def _plan_targets(
    reach: np.ndarray, owner: np.ndarray, address: Addressing
) -> tuple[np.ndarray, ...]:
    """The `targets` of a group, and any `owners`. The last slot is the spare one."""
    height = reach.shape[-1]
    spare = len(owner) - 1
    if reach.size * height / 2 <= _MOST_LISTED:
        later, earlier = np.tril_indices(height)
        pieces = np.array_split(
            reach, 1 + reach.size * height // 2**22
        )  # bounds the planning's memory
        return (
            np.concatenate([address(piece[..., earlier], piece[..., later]) for piece in pieces]),
        )
    owners = np.cumsum(np.diff(owner[reach], prepend=owner[reach[..., :1]]) != 0, -1)
    targets = np.zeros((*reach.shape[:-1], owners.max() + 1, height), np.int32)
    for panel in np.ndindex(reach.shape[:-1]):
        first = np.unique(owners[panel], return_index=True)[1][:, None]
        slots = reach[panel]
        earlier, later = np.broadcast_arrays(
            slots[first], np.where(np.arange(height) >= first, slots, spare)
        )
        targets[panel][: len(first)] = address(earlier, later) - earlier
    return targets, owners
