"""Cover a sparse symmetric pattern by a tree of cliques, merged until a cost model says stop."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from jaxsdp._schur.costs import CHOLESKY_FLOP
from jaxsdp._schur.tree import minimum_degree

# Nanoseconds of a step: for a block by its order, and for the rows that touch it by their number.
_BLOCK_COST = 5e3, 320.0, 0.65  # the constant, square and cube terms
_PAIR_COST = 10.0  # for each pair of rows, to form their entry of the Schur matrix
_SPARSE_TRIPLE_COST = 0.04  # for each triple, to factor it sparsely
_HUB = 3  # an index with this many times √n neighbours


class Clique(NamedTuple):
    own: list[int]  # the indices that no clique nearer to the root has
    shared: list[int]  # those that it shares with its parent
    load: int  # the rows that touch it, without the equations for `shared`
    parent: int = -1


def _block_cost(order: int) -> float:
    return _BLOCK_COST[0] * (order > 1) + _BLOCK_COST[1] * order**2 + _BLOCK_COST[2] * order**3


def whole_cost(order: int, rows: int) -> float:
    return _block_cost(order) + _PAIR_COST * rows**2 + CHOLESKY_FLOP * rows**3 / 3


class _Costs(NamedTuple):
    is_complex: bool

    def overlap(self, shared: int) -> int:
        return shared**2 if self.is_complex else shared * (shared + 1) // 2

    def of(self, own: int, shared: int, load: int) -> float:
        rows = load + self.overlap(shared)
        return _block_cost(own + shared) + rows**2 * (_PAIR_COST + _SPARSE_TRIPLE_COST * load)


def find_cliques(
    pattern: scipy.sparse.csc_array, loads: np.ndarray, is_complex: bool, most_cost: float
) -> list[Clique] | None:
    """Parents come before their children. None if they would cost more than `most_cost`.

    `loads` has the number of rows that each index brings.
    """
    best = None
    for ordering in minimum_degree, _banded_order:
        if found := _merged_cliques(
            pattern, ordering(pattern), loads, _Costs(is_complex), most_cost
        ):
            best, most_cost = found
    return best


def _banded_order(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """It gives a chain of cliques, which have only two neighbours to agree with. Hubs go last, and are in all."""
    degrees = np.diff(pattern.indptr)
    is_hub = degrees > _HUB * np.sqrt(len(degrees))
    rest = np.flatnonzero(~is_hub)
    order = (
        reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True) if len(rest) else rest
    )
    return np.append(rest[order], np.flatnonzero(is_hub))


def _merged_cliques(
    pattern: scipy.sparse.csc_array,
    order: np.ndarray,
    loads: np.ndarray,
    costs: _Costs,
    most_cost: float,
) -> tuple[list[Clique], float] | None:
    lower = scipy.sparse.csc_array(scipy.sparse.tril(pattern[order][:, order], -1))
    rows = lower.indices.tolist()
    loads_in_order = loads[order].tolist()
    closed = []
    total = 0.0
    waiting: dict[int, list[tuple[list[int], set[int], int]]] = {}
    for column, (start, stop) in enumerate(pairwise(lower.indptr.tolist())):
        children = sorted(waiting.pop(column, ()), key=lambda child: -len(child[1]))
        reach = set(rows[start:stop]).union(*(child[1] for child in children)) - {column}
        own = [column]
        load = loads_in_order[column] + sum(costs.overlap(len(child[1])) for child in children)
        for child_own, child_reach, child_load in children:
            merged_load = load + child_load - costs.overlap(len(child_reach))
            alone = costs.of(len(child_own), len(child_reach), child_load)
            # The young clique will grow too, so it is charged its share of one as large as the child.
            grown = max(len(own), len(child_own))
            apart = alone + costs.of(grown, len(reach), load) * len(own) / grown
            is_contained = len(child_reach) == len(own) + len(reach)
            if (
                is_contained
                or costs.of(len(own) + len(child_own), len(reach), merged_load) <= apart
            ):
                own = child_own + own
                load = merged_load
            else:
                closed.append((child_own, child_reach, child_load))
                total += alone
        if reach:
            waiting.setdefault(min(reach), []).append((own, reach, load))
        else:
            closed.append((own, reach, load))
            total += costs.of(len(own), 0, load)
        if total > most_cost:
            return None
    closed.sort(key=lambda clique: -max(clique[0]))
    home = {index: k for k, (own, _, _) in enumerate(closed) for index in own}
    return [
        Clique(
            order[own].tolist(),
            order[sorted(reach)].tolist(),
            load,
            home[min(reach)] if reach else -1,
        )
        for own, reach, load in closed
    ], total


def find_components(pattern: scipy.sparse.csc_array) -> list[Clique]:
    labels = connected_components(pattern, directed=False)[1]
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [Clique(own.tolist(), [], 0) for own in members]
