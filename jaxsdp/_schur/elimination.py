"""Plan a sparse Cholesky factor from the pattern: the ordering, the panels, and where their updates go.

A panel is a few pivots with the rows that they reach. Panels of like height form a group, which is padded to one shape
and compiled once. Those of one level of the elimination tree are independent, so a chunk of them is factored at once.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.linalg import spilu

from jaxsdp._backend.indexing import indices, rank_within
from jaxsdp._schur.costs import FLOP, GATHER, LOOP_TURN, SCATTER

_MOST_GROUPS = 5  # each adds to the compile time
_HEIGHT_RATIO = 1.4  # between the groups that merging starts from
_WIDTHS, _HEIGHT_PER_WIDTH = (4, 48), 3  # wider panels scatter less, and pad and eliminate more
_CHUNK_ENTRIES = 2**14  # enough work to hide the overhead of a turn
_MOST_TARGETS = 2**28  # a gigabyte of addresses


class Panel(NamedTuple):
    pivots: list[int]
    reach: list[int]
    level: int


class Group(NamedTuple):
    """Arrays of the shape (chunks, panels of a chunk, …). Padding points to a spare last place."""

    bounds: Array  # the first chunk of each level
    pivots: Array
    reach: Array
    targets: Array  # the address of each entry of the update's lower triangle


class Elimination(NamedTuple):
    order: np.ndarray
    groups: list[list[Panel]]
    cost: float
    held: float


def plan_elimination(pattern: scipy.sparse.csc_array, most_cost: float, members: int) -> Elimination | None:
    """None if it would cost more than `most_cost`. The members of a batch share the overhead of the loops."""
    order = minimum_degree(pattern)
    panels = _find_panels(scipy.sparse.csc_array(scipy.sparse.tril(pattern[order][:, order], -1)), most_cost)
    if panels is None:
        return None
    groups, cost, held = _group(panels), 0.0, 0.0
    for group in groups:
        (width, height), size = _shape(group), _chunk_size(group)
        chunks = np.ceil(np.bincount([panel.level for panel in group]) / size).sum()
        cost += chunks * (size * _panel_cost(width, height) + (2 + width / 4) * LOOP_TURN / members)
        held += chunks * size * (height**2 / 4 + 2 * width * (width + height))
    return Elimination(order, groups, cost, held) if cost < most_cost and 2 * held < _MOST_TARGETS else None


def minimum_degree(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """SciPy offers this ordering only inside a factorisation, so ask for an incomplete one that keeps nothing."""
    dominant = scipy.sparse.csc_array(scipy.sparse.eye_array(pattern.shape[0]) + 1e-9 * pattern.astype(bool))
    options = {"SymmetricMode": True}
    factor = spilu(dominant, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c)


def _panel_cost(width: int, height: int) -> float:
    return height**2 * ((SCATTER + GATHER) / 2 + 2 * width * FLOP) + width * (width + height) * (width / 4 + 8)


def _most_width(height: int) -> int:
    return min(max(height // _HEIGHT_PER_WIDTH, _WIDTHS[0]), _WIDTHS[1])


def _find_panels(lower: scipy.sparse.csc_array, most_cost: float) -> list[Panel] | None:
    """Each column reaches its own rows and those of its children. It takes in the children's panels that fit."""
    rows, children, panels, cost = lower.indices.tolist(), {}, [], 0.0  # type: ignore[var-annotated]
    for column, (start, stop) in enumerate(pairwise(lower.indptr.tolist())):
        own = sorted(children.pop(column, ()), key=lambda child: -child[2])
        reach, pivots, level = set(rows[start:stop]).union(*(child[1] for child in own)), [column], 0
        reach.discard(column)
        for child in own:
            if len(pivots) + len(child[0]) <= _most_width(max(len(reach), len(child[1]))):
                pivots, level = child[0] + pivots, max(level, child[2])
            else:
                panels.append(Panel(sorted(child[0]), sorted(child[1]), child[2]))
                level, cost = max(level, child[2] + 1), cost + _panel_cost(len(child[0]), len(child[1]))
        if cost > most_cost:
            return None
        if reach:
            children.setdefault(min(reach), []).append((pivots, reach, level))
        else:
            panels.append(Panel(sorted(pivots), [], level))
    return panels


def _shape(group: list[Panel]) -> tuple[int, int]:
    return max(len(panel.pivots) for panel in group), max(1, *(len(panel.reach) for panel in group))


def _group(panels: list[Panel]) -> list[list[Panel]]:
    """Merge neighbouring heights, each time those whose padding costs least."""
    by_height: dict[int, list[Panel]] = {}
    for panel in panels:
        by_height.setdefault(int(math.log(len(panel.reach) + len(panel.pivots), _HEIGHT_RATIO)), []).append(panel)
    groups = [by_height[key] for key in sorted(by_height)]
    shapes = list(map(_shape, groups))

    def padding(k: int) -> float:
        merged = _panel_cost(*map(max, shapes[k], shapes[k + 1]))
        return sum(len(groups[j]) * (merged - _panel_cost(*shapes[j])) for j in (k, k + 1))

    while len(groups) > _MOST_GROUPS or (len(groups) > 1 and min(map(padding, range(len(groups) - 1))) < LOOP_TURN):
        k = min(range(len(groups) - 1), key=padding)
        groups[k : k + 2] = [groups[k] + groups[k + 1]]
        shapes[k : k + 2] = [_shape(groups[k])]
    return groups


def _chunk_size(group: list[Panel]) -> int:
    """Half of a typical level, so that little is padding."""
    per_level = len(group) // (2 * len({panel.level for panel in group}))
    return max(1, min(per_level, _CHUNK_ENTRIES // sum(_shape(group)) ** 2 * 2))


Addressing = Callable[[np.ndarray, np.ndarray], np.ndarray]


def lay_out(elimination: Elimination) -> tuple[tuple[Group, ...], Addressing]:
    """The groups, and a map from two rows of the matrix to the address of their entry. A row of −1 is padding.

    The store holds each panel as a matrix with a row for each pivot, and a column for each pivot and each row reached.
    """
    m = len(elimination.order)
    levels = 1 + max(panel.level for group in elimination.groups for panel in group)
    tables, keys, columns, start = [], [], [], 0
    owner, row_start = np.zeros(m, np.int64), np.zeros(m, np.int64)
    for group in elimination.groups:
        (width, height), size, level = _shape(group), _chunk_size(group), np.array([panel.level for panel in group])
        bounds = np.append(0, np.cumsum(-(-np.bincount(level, minlength=levels) // size)))
        table = np.full((bounds[-1] * size, width + height), m)
        for slot, panel in zip(bounds[level] * size + rank_within(level), group, strict=True):
            table[slot, : len(panel.pivots)], table[slot, width : width + len(panel.reach)] = panel[:2]
        slot, place = np.nonzero(table < m)
        keys.append(table[slot, 0] * m + table[slot, place])
        columns.append(place)
        slot, place = slot[place < width], place[place < width]
        owner[table[slot, place]] = table[slot, 0]
        row_start[table[slot, place]] = start + (slot * width + place) * (width + height)
        tables.append((bounds, table.reshape(-1, size, width + height), width))
        start += table.size * width
    all_keys, all_columns = np.concatenate(keys), np.concatenate(columns)
    all_keys, all_columns = np.sort(all_keys), all_columns[np.argsort(all_keys)]

    def address(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        found, real = np.full(earlier.shape, start, np.int32), later < m
        earlier, later = earlier[real], later[real]
        found[real] = row_start[earlier] + all_columns[np.searchsorted(all_keys, owner[earlier] * m + later)]
        return found

    groups, named, position = [], np.append(elimination.order, m), np.append(np.argsort(elimination.order), m)
    for bounds, table, width in tables:
        later, earlier = (width + side for side in np.tril_indices(table.shape[2] - width))
        pieces = np.array_split(table, 1 + table.size * table.shape[2] // 2**22)  # bounds the planning's memory
        targets = np.concatenate([address(piece[..., earlier], piece[..., later]) for piece in pieces])
        groups.append(Group(*map(indices, (bounds, named[table[..., :width]], named[table[..., width:]], targets))))
    return tuple(groups), lambda i, j: address(
        np.minimum(position[i], position[j]), np.maximum(position[i], position[j])
    )
