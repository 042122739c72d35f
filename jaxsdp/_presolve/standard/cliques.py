"""Cover a sparse symmetric pattern by a tree of cliques.

The cliques are those of a symbolic Cholesky factorisation. Small cliques make cheap blocks, but
need many equations to agree where they overlap. So a clique is merged into its parent wherever a
model of a step's cost says that the union is cheaper.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from jaxsdp._schur.costs import CHOLESKY_FLOP
from jaxsdp._schur.tree import minimum_degree

# A step takes this many nanoseconds for a block: a constant, and terms in its order's square and
# cube.
_BLOCK_COST = 5e3
_SQUARE_COST = 320.0
_CUBE_COST = 0.65
# For the rows that touch a block, it takes this many to form the Schur matrix's entry for each
# pair, and this many for each triple to factor that matrix sparsely.
_PAIR_COST = 10.0
_SPARSE_TRIPLE_COST = 0.04
# A hub is an index with more than this many times √n neighbours.
_HUB = 3


class Clique(NamedTuple):
    own: list[int]  # the indices that no clique nearer to the root has
    shared: list[int]  # the indices that it shares with its parent
    parent: int = -1

    @property
    def members(self) -> list[int]:
        """Return the indices in the order of the clique's block."""
        return self.shared + self.own


class _Node(NamedTuple):
    """A clique during the elimination. Its indices are positions in the order of elimination."""

    own: list[int]
    shared: set[int]
    load: int  # the number of rows that touch it, without the equations for `shared`


class _Cover(NamedTuple):
    cliques: list[Clique]
    cost: float


def _block_cost(order: int) -> float:
    return _BLOCK_COST * (order > 1) + _SQUARE_COST * order**2 + _CUBE_COST * order**3


def whole_cost(order: int, rows: int) -> float:
    """Return the nanoseconds of a step on a whole block that so many rows touch."""
    return _block_cost(order) + _PAIR_COST * rows**2 + CHOLESKY_FLOP * rows**3 / 3


class _CostModel(NamedTuple):
    is_complex: bool

    def equations(self, shared: int) -> int:
        """Return how many equations make two cliques agree on so many shared indices."""
        return shared**2 if self.is_complex else shared * (shared + 1) // 2

    def cost(self, own: int, shared: int, load: int) -> float:
        """Return the nanoseconds of a step on a clique with so many own and shared indices."""
        rows = load + self.equations(shared)
        return _block_cost(own + shared) + rows**2 * (_PAIR_COST + _SPARSE_TRIPLE_COST * load)

    def cost_of(self, node: _Node) -> float:
        return self.cost(len(node.own), len(node.shared), node.load)

    def merged(self, parent: _Node, child: _Node) -> _Node | None:
        """Return the union of a growing clique and its child, unless they are cheaper apart."""
        load = parent.load + child.load - self.equations(len(child.shared))
        own = len(parent.own)
        shared = len(parent.shared)
        # The parent will grow too, so it is charged its share of a clique as large as the child.
        grown = max(own, len(child.own))
        apart = self.cost_of(child) + self.cost(grown, shared, parent.load) * own / grown
        is_inside_child = len(child.shared) == own + shared
        if is_inside_child or self.cost(own + len(child.own), shared, load) <= apart:
            return _Node(child.own + parent.own, parent.shared, load)
        return None


def find_cliques(
    pattern: scipy.sparse.csc_array, loads: np.ndarray, is_complex: bool, most_cost: float
) -> list[Clique] | None:
    """Return the cheaper cover that two orders of elimination give, with parents before children.

    Args:
        loads: The number of rows of A that each index brings to its clique.
        most_cost: If both covers would cost more than this, the result is None.
    """
    best = None
    for ordering in (minimum_degree, _banded_order):
        cover = _cover(pattern, ordering(pattern), loads, _CostModel(is_complex), most_cost)
        if cover is not None:
            best = cover.cliques
            most_cost = cover.cost
    return best


def _banded_order(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """Return an order that gives a chain of cliques, each with only two neighbours to agree with.

    Hubs would widen the band, so they go last and are in all cliques.
    """
    degrees = np.diff(pattern.indptr)
    is_hub = degrees > _HUB * np.sqrt(len(degrees))
    others = np.flatnonzero(~is_hub)
    if len(others):
        others = others[reverse_cuthill_mckee(pattern[others][:, others], symmetric_mode=True)]
    return np.append(others, np.flatnonzero(is_hub))


def _cover(
    pattern: scipy.sparse.csc_array,
    order: np.ndarray,
    loads: np.ndarray,
    model: _CostModel,
    most_cost: float,
) -> _Cover | None:
    """Eliminate the indices in the given order, and give up once the cost passes `most_cost`."""
    lower = scipy.sparse.csc_array(scipy.sparse.tril(pattern[order][:, order], -1))
    later_neighbours = lower.indices.tolist()
    loads_in_order = loads[order].tolist()
    finished = []
    total = 0.0
    # A clique waits for its first shared index, whose clique will be its parent.
    waiting: dict[int, list[_Node]] = {}
    for index, (start, stop) in enumerate(pairwise(lower.indptr.tolist())):
        children = sorted(waiting.pop(index, ()), key=lambda child: -len(child.shared))
        neighbours = set(later_neighbours[start:stop]).union(*(child.shared for child in children))
        equations = sum(model.equations(len(child.shared)) for child in children)
        node = _Node(
            own=[index], shared=neighbours - {index}, load=loads_in_order[index] + equations
        )
        for child in children:
            union = model.merged(node, child)
            if union is None:
                finished.append(child)
                total += model.cost_of(child)
            else:
                node = union
        if node.shared:
            waiting.setdefault(min(node.shared), []).append(node)
        else:
            finished.append(node)
            total += model.cost_of(node)
        if total > most_cost:
            return None
    return _Cover(_as_tree(finished, order), total)


def _as_tree(nodes: list[_Node], order: np.ndarray) -> list[Clique]:
    """Put parents before their children, and go back to the pattern's own indices."""
    nodes = sorted(nodes, key=lambda node: -max(node.own))
    owner = {index: k for k, node in enumerate(nodes) for index in node.own}
    return [
        Clique(
            own=order[node.own].tolist(),
            shared=order[sorted(node.shared)].tolist(),
            parent=owner[min(node.shared)] if node.shared else -1,
        )
        for node in nodes
    ]


def find_components(pattern: scipy.sparse.csc_array) -> list[Clique]:
    """Return the connected components, as cliques that share nothing."""
    _, labels = connected_components(pattern, directed=False)
    components = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [Clique(own=indices.tolist(), shared=[]) for indices in components]
