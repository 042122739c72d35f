"""Divide the columns of a sparse Cholesky factor into strips, panels and a tail, and price them.

Each part is a few pivots, with the later rows that they reach. Its width is the number of its
pivots, and its height is the number of those rows. They are eliminated in this order:

    strips  have up to four pivots and a small height. They are factored row by row, unpadded.
    panels  are taller and wider, and are factored by products of matrices. Panels of like size
            form a group, which is padded to one shape and compiled once.
    tail    holds the last columns as one dense matrix, if they have filled in.

The level of a part is the length of the longest chain of parts below it in the elimination tree.
The parts of one level are independent, so a chunk of them can be factored at once.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._schur.costs import Prices
from jaxsdp._schur.strips import STRIP
from jaxsdp._schur.tree import Tree

_TALLEST_STRIP = 160  # From this height on, the products of a panel repay its overhead.
MOST_WIDTH = 48  # of a panel; wider ones scatter less, but they pad and eliminate more
_HEIGHT_PER_WIDTH = 3  # of a panel, so that its triangle stays a small part of it
_TAIL_FILL = 0.3  # The last columns form a tail if they reach this share of each other.

_MOST_GROUPS = 4  # Each adds to the compile time.
_SIZE_RATIO = 1.4  # between the groups that merging starts from
_CHUNK_ENTRIES = 2**14  # enough work to hide the overhead of a turn on a CPU

_IN_STRIP, _IN_PANEL, _IN_TAIL = range(3)


class Parts(NamedTuple):
    """Some strips or panels."""

    top: np.ndarray  # the last column of each
    width: np.ndarray
    height: np.ndarray
    level: np.ndarray

    def only(self, chosen: np.ndarray) -> "Parts":
        return Parts(*(field[chosen] for field in self))

    @property
    def shape(self) -> tuple[int, int]:
        """The width and the height that all are padded to. The width is a multiple of four."""
        return -(-int(self.width.max()) // STRIP) * STRIP, max(int(self.height.max()), 1)


class PanelGroup(NamedTuple):
    panels: Parts
    chunk_size: int  # panels that are factored at once
    is_tail: bool = False

    def chunks_by_level(self, levels: int = 0) -> np.ndarray:
        """Count the chunks in each level, of at least so many levels."""
        return -(-np.bincount(self.panels.level, minlength=levels) // self.chunk_size)


class Partition(NamedTuple):
    top: np.ndarray  # for each column, the last one of its part
    strips: Parts  # sorted by level
    groups: list[PanelGroup]  # The tail comes last, as a group of one panel.


def partition(tree: Tree, prices: Prices) -> Partition:
    heights = tree.heights()
    kinds = _kinds(tree, heights)
    panel_widths = np.clip(heights // _HEIGHT_PER_WIDTH, STRIP, MOST_WIDTH)
    top = tree.merged(heights, kinds, most=np.choose(kinds, [STRIP, panel_widths, len(kinds)]))
    tops = np.unique(top)
    parts = Parts(
        top=tops,
        width=np.bincount(top)[tops],
        height=heights[tops],
        level=_levels(tree, top, kinds)[tops],
    )
    strips = parts.only(kinds[tops] == _IN_STRIP)
    groups = [
        PanelGroup(panels, _chunk_size(panels, prices))
        for panels in _group_by_size(parts.only(kinds[tops] == _IN_PANEL), prices)
    ]
    if _IN_TAIL in kinds:
        groups.append(PanelGroup(parts.only(kinds[tops] == _IN_TAIL), chunk_size=1, is_tail=True))
    return Partition(top, strips.only(np.argsort(strips.level, kind="stable")), groups)


def _kinds(tree: Tree, heights: np.ndarray) -> np.ndarray:
    """Return the kind of part for each column. A parent's kind is never lower than its child's."""
    kinds = np.where(tree.subtree_sums(heights > _TALLEST_STRIP) > 0, _IN_PANEL, _IN_STRIP)
    # The tail is sought on the path from the tallest column to its root.
    parent = tree.parent.tolist()
    path = []
    column = int(heights.argmax())
    while column < len(parent):
        path.append(column)
        column = parent[column]
    # A column's ancestors are all the rows that it could reach.
    ancestors = np.arange(len(path))[::-1]
    is_full = heights[path] >= _TAIL_FILL * ancestors
    tail_width = np.append(is_full[::-1], False).argmin()
    if tail_width > _TALLEST_STRIP:
        kinds[path[-tail_width:]] = _IN_TAIL
    return kinds


def _levels(tree: Tree, top: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return each part's level, at its top. Panels follow all strips, so they count from zero."""
    tops = np.unique(top)
    is_strip = kinds == _IN_STRIP
    parent_is_strip = np.append(is_strip, -1)[tree.parent[tops]]  # A root matches neither kind.
    tops = tops[parent_is_strip == is_strip[tops]]
    levels = [0] * len(top)
    for column, above in zip(tops.tolist(), top[tree.parent[tops]].tolist(), strict=True):
        levels[above] = max(levels[above], levels[column] + 1)
    return np.array(levels)


def _chunk_size(panels: Parts, prices: Prices) -> int:
    """Take at most half of a typical level, so that little is padding."""
    half_level = len(panels.top) // (2 * len(np.unique(panels.level)))
    enough = int(_CHUNK_ENTRIES / prices.traffic) // sum(panels.shape) ** 2 * 2
    return max(1, min(half_level, enough))


def panel_cost(width: int, height: int, prices: Prices) -> float:
    """Price the factor and the solves of one panel in one step, without their latency."""
    if width > MOST_WIDTH:  # the tail
        return width**3 * prices.cholesky_flop + 4 * prices.array_pass * width**2
    update = height**2 * ((prices.scatter + prices.gather) / 2 + 2 * width * prices.flop)
    return update + width * (width + height) * (width / 4 + 8) * prices.traffic


def _group_by_size(panels: Parts, prices: Prices) -> list[Parts]:
    """Begin with many groups, and merge the neighbours whose padding costs least."""
    keys = (np.log(panels.height + panels.width) / np.log(_SIZE_RATIO)).astype(int)
    groups = [panels.only(keys == key) for key in np.unique(keys)]

    def padding(first: Parts, second: Parts) -> float:
        width, height = map(max, first.shape, second.shape)
        merged = panel_cost(width, height, prices)
        return sum(
            len(group.top) * (merged - panel_cost(*group.shape, prices))
            for group in (first, second)
        )

    while len(groups) > 1:
        paddings = list(map(padding, groups, groups[1:]))
        k = int(np.argmin(paddings))
        if len(groups) <= _MOST_GROUPS and paddings[k] >= prices.loop_turn:
            break
        groups[k : k + 2] = [Parts(*map(np.append, groups[k], groups[k + 1]))]
    return groups
