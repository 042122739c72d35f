"""The elimination tree of a sparse symmetric matrix, and from it the pattern of the Cholesky factor.

The heights of the factor's columns are known before its pattern is formed, so one that fills in is refused cheaply
(Gilbert, Ng and Peyton, SIAM J. Matrix Anal. Appl. 15, 1994).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

_ALIKE = 0.75  # a child with this share of its parent's height joins it before the others may


class Tree(NamedTuple):
    """The columns are numbered so that each subtree is a range that ends at its root."""

    order: np.ndarray  # the matrix's row for each column
    parent: np.ndarray  # one past the last column for a root
    sizes: np.ndarray  # of the subtrees
    paths: (
        np.ndarray
    )  # (3, paths): a row of the factor has entries from a column up to, but without, an ancestor

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(values))
        return sums[1:] - sums[np.arange(1, len(sums)) - self.sizes]

    def heights(self) -> np.ndarray:
        """The entries of each column below the diagonal."""
        starts, stops = (np.bincount(ends, minlength=len(self.order)) for ends in self.paths[1:])
        return self.subtree_sums(starts - stops)

    def merged(self, heights: np.ndarray, kinds: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Join columns of one kind to their parents, `most` at a time. Return the last column of each one's panel."""
        child = np.flatnonzero(np.append(kinds, -1)[self.parent] == kinds)
        child = child[
            np.argsort(heights[child] < _ALIKE * heights[self.parent[child]], kind="stable")
        ]
        top = list(range(len(kinds)))
        widths = [1] * len(kinds)
        limits = most.tolist()
        for column, above in zip(child.tolist(), self.parent[child].tolist(), strict=True):
            while top[above] != above:
                top[above] = above = top[top[above]]
            if widths[column] + widths[above] <= max(limits[column], limits[above]):
                top[column] = above
                widths[above] += widths[column]
        found = np.array(top)
        while not np.array_equal(further := found[found], found):
            found = further
        return found

    def reach(self, top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a panel's last column and a row below it."""
        (row, column, stop) = self.paths
        above = np.append(top, 0)[self.parent]
        found: list[tuple[np.ndarray, np.ndarray]] = []
        column = top[column]
        while not found or len(row):
            is_inside = column < stop
            row = row[is_inside]
            column = column[is_inside]
            stop = stop[is_inside]
            found.append((column, row))
            column = above[column]
        columns, rows = zip(*found, strict=True)
        return np.concatenate(columns), np.concatenate(rows)


def minimum_degree(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """SciPy offers this ordering only inside a factorisation, so ask for an incomplete one that keeps nothing."""
    dominant = scipy.sparse.csc_array(
        scipy.sparse.eye_array(pattern.shape[0]) + 1e-9 * pattern.astype(bool)
    )
    options = {"SymmetricMode": True}
    factor = spilu(
        dominant, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
    return np.argsort(factor.perm_c)


def elimination_tree(pattern: scipy.sparse.csc_array, order: np.ndarray) -> Tree:
    m = len(order)
    entries = scipy.sparse.tril(pattern, -1)
    ends = np.argsort(order)[np.stack(entries.coords)]
    row = ends.max(0)
    column = ends.min(0)
    parent = _parents(m, row, column)
    sizes = [1] * (m + 1)
    last = [0] * m + [m]
    unused = [0] * m + [m - 1]
    for child, above in enumerate(parent):
        sizes[above] += sizes[child]
    for child in reversed(range(m)):
        last[child] = unused[parent[child]]
        unused[parent[child]] -= sizes[child]
        unused[child] = last[child] - 1
    new = np.array(last)
    old = np.argsort(new[:-1])
    parents = new[parent][old]
    row, column = np.divmod(np.sort(new[row] * m + new[column]), m)
    following = np.where(np.roll(row, -1) == row, np.roll(column, -1), row)
    following[-1:] = row[-1:]
    # In this numbering, the common ancestor of two columns is the largest parent between them.
    paths = np.stack([row, column, _range_maxima(parents, column, following)])
    return Tree(order[old], parents, np.array(sizes)[old], paths)


def _parents(m: int, row: np.ndarray, column: np.ndarray) -> list[int]:
    """Only the entries that first connect two subtrees matter, and those form a spanning tree."""
    edges = minimum_spanning_tree(
        scipy.sparse.csr_array((row.astype(float), (row, column)), (m, m))
    ).tocoo()
    parent = [m] * m
    root = list(range(m))
    for above, below in zip(edges.row.tolist(), edges.col.tolist(), strict=True):
        while root[below] != below:
            root[below], below = above, root[below]
        parent[below] = root[below] = above
    return parent


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Each range is the union of two whose length is a power of two."""
    powers = np.frexp(stops - starts)[1] - 1
    found = np.empty_like(starts)
    for power in range(powers.max(initial=0) + 1):
        chosen = np.flatnonzero(powers == power)
        length = 2**power
        found[chosen] = np.maximum(values[starts[chosen]], values[stops[chosen] - length])
        values = np.maximum(values[:-length], values[length:])
    return found
