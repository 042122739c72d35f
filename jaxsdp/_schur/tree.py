"""The elimination tree of a sparse symmetric matrix, which gives its Cholesky factor's pattern.

A column's parent is the first row below the diagonal in which the factor has an entry. Each row of
the factor has its entries on a few paths of that tree. So the heights of the columns can be counted
before the pattern is formed, and a factor that fills in is refused cheaply (Gilbert, Ng and Peyton,
SIAM J. Matrix Anal. Appl. 15, 1994).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

# A child with this share of its parent's height joins the parent before its siblings may, since it
# needs the least padding.
_ALIKE = 0.75


class Paths(NamedTuple):
    """The factor has entries in `row`, in the columns from `start` up to its ancestor `stop`.

    That ancestor is not part of the path.
    """

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray


class Tree(NamedTuple):
    """The columns are numbered so that each subtree is a range that ends at its root."""

    order: np.ndarray  # the matrix's row for each column
    parent: np.ndarray  # one past the last column for a root
    sizes: np.ndarray  # of the subtrees
    paths: Paths

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        """Return for each column the sum of the values in its subtree."""
        sums = np.append(0, np.cumsum(values))
        return sums[1:] - sums[np.arange(1, len(sums)) - self.sizes]

    def heights(self) -> np.ndarray:
        """Count the entries of each of the factor's columns below the diagonal."""
        starts = np.bincount(self.paths.start, minlength=len(self.order))
        stops = np.bincount(self.paths.stop, minlength=len(self.order))
        return self.subtree_sums(starts - stops)

    def merged(self, heights: np.ndarray, kinds: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Join columns to parents of the same kind, in sets of at most `most` columns.

        Returns:
            For each column the top of its set, which is the set's last column.
        """
        children = np.flatnonzero(np.append(kinds, -1)[self.parent] == kinds)
        is_unlike = heights[children] < _ALIKE * heights[self.parent[children]]
        children = children[np.argsort(is_unlike, kind="stable")]
        joined_to = list(range(len(kinds)))
        widths = [1] * len(kinds)
        limits = most.tolist()
        for child, above in zip(children.tolist(), self.parent[children].tolist(), strict=True):
            while joined_to[above] != above:  # Find the top of the parent's set.
                further = joined_to[joined_to[above]]
                joined_to[above] = further
                above = further
            if widths[child] + widths[above] <= max(limits[child], limits[above]):
                joined_to[child] = above
                widths[above] += widths[child]
        top = np.array(joined_to)
        while not np.array_equal(top[top], top):
            top = top[top]
        return top

    def reach(self, top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List the rows that each set of `merged` reaches, as pairs of its top and a later row."""
        row = self.paths.row
        column = top[self.paths.start]
        stop = self.paths.stop
        next_top = np.append(top, 0)[self.parent]
        columns = [column[:0]]
        rows = [row[:0]]
        while len(row):  # Climb all paths at once, one set at a time.
            is_inside = column < stop
            row = row[is_inside]
            column = column[is_inside]
            stop = stop[is_inside]
            columns.append(column)
            rows.append(row)
            column = next_top[column]
        return np.concatenate(columns), np.concatenate(rows)


def minimum_degree(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """Return an order of elimination with little fill.

    SciPy offers this ordering only inside a factorisation. So this asks for an incomplete one that
    drops every entry off the diagonal.
    """
    dominant = scipy.sparse.eye_array(pattern.shape[0]) + 1e-9 * pattern.astype(bool)
    factor = spilu(
        scipy.sparse.csc_array(dominant),
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def elimination_tree(pattern: scipy.sparse.csc_array, order: np.ndarray) -> Tree:
    """Return the tree for eliminating the rows in this order, renumbered by subtrees."""
    m = len(order)
    ends = np.argsort(order)[np.stack(scipy.sparse.tril(pattern, -1).coords)]
    row = ends.max(0)
    column = ends.min(0)
    parent = _parents(m, row, column)
    sizes, new_number = _postorder(parent)
    old_number = np.argsort(new_number[:-1])
    new_parent = new_number[parent][old_number]

    # Each entry starts a path. It stops where it meets the path of the row's next entry, or at the
    # diagonal. In this numbering, two columns meet at the largest parent between them.
    row, column = np.divmod(np.sort(new_number[row] * m + new_number[column]), m)
    following = np.where(np.roll(row, -1) == row, np.roll(column, -1), row)
    following[-1:] = row[-1:]
    paths = Paths(row=row, start=column, stop=_range_maxima(new_parent, column, following))
    return Tree(order=order[old_number], parent=new_parent, sizes=sizes[old_number], paths=paths)


def _parents(m: int, row: np.ndarray, column: np.ndarray) -> list[int]:
    """Return each column's parent, by Liu's algorithm.

    Only the entries that first connect two subtrees matter. They form a minimum spanning tree if
    each entry weighs as much as its row's number, so SciPy can discard the others.
    """
    weighted = scipy.sparse.csr_array((row.astype(float), (row, column)), (m, m))
    edges = minimum_spanning_tree(weighted).tocoo()
    parent = [m] * m
    ancestor = list(range(m))
    for above, below in zip(edges.row.tolist(), edges.col.tolist(), strict=True):
        while ancestor[below] != below:  # Find the subtree's root, and shorten the way there.
            further = ancestor[below]
            ancestor[below] = above
            below = further
        parent[below] = above
        ancestor[below] = above
    return parent


def _postorder(parent: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each subtree's size, and new numbers by which it is a range that ends at its root.

    Both include one more node, which is the parent of all roots.
    """
    m = len(parent)
    sizes = [1] * (m + 1)
    for child, above in enumerate(parent):
        sizes[above] += sizes[child]
    number = [0] * m + [m]
    last_unused = [0] * m + [m - 1]  # of each subtree's numbers
    for child in reversed(range(m)):
        number[child] = last_unused[parent[child]]
        last_unused[parent[child]] -= sizes[child]
        last_unused[child] = number[child] - 1
    return np.array(sizes), np.array(number)


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the largest value in each range.

    Each range is the union of two whose length is a power of two.
    """
    powers = np.frexp(stops - starts)[1] - 1
    found = np.empty_like(starts)
    for power in range(powers.max(initial=0) + 1):
        chosen = np.flatnonzero(powers == power)
        length = 2**power
        found[chosen] = np.maximum(values[starts[chosen]], values[stops[chosen] - length])
        values = np.maximum(values[:-length], values[length:])
    return found
