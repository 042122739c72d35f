"""What the low-rank method covers, and how many columns it gives R."""

import math
from functools import partial

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxsdp._data.structure import CostEntries, Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._methods.low_rank import tuning
from jaxsdp._methods.low_rank.quadratics import Pattern, plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import level_sizes

_COVERED_CONES = "psd", "hermitian", "nonneg", "free"


def uncovered(structure: Structure, has_smoothing: bool) -> str | None:
    """Name a part of the problem that the method cannot take, or return None."""
    if any(structure.quadratics):
        return "a quadratic objective"
    for block in structure.blocks:
        if block.cone not in _COVERED_CONES:
            return f"{block.cone!r} blocks"
    return "smoothing" if has_smoothing else None


def with_listed_cost(structure: Structure, constants: Values) -> Structure | None:
    """Return the structure with only the nonzeros of its dense cost, or None if they are many."""
    if np.count_nonzero(constants.C) > tuning.MOST_COST_DENSITY * len(constants.C):
        return None
    column = np.flatnonzero(constants.C)
    make = partial(structure.with_cost, CostEntries(column, (), ()))
    return structure.remembered("listed", column, make)


def largest_order(structure: Structure) -> int:
    """Return the order of the largest matrix block, or 1 if there is none."""
    return max(block.size if len(block.shape) == 2 else 1 for block in structure.blocks)


def widths(
    structure: Structure,
    pinned: int,
    rank: int | None,
    tol: float,
    most_entries: float,
    separator: int | None,
) -> list[int]:
    """Return the number of R's columns in each attempt.

    Args:
        pinned: the result of `pinned_order`.
        rank: the caller's limit on the columns.
        most_entries: how many numbers fit in memory.
        separator: how many rows cut the graph in two, if it is thin.
    """
    if rank is not None and rank < pinned:
        raise InputError(
            f"rank must be at least {pinned}, since the constraints fix a block of X of that rank"
        )
    rows = structure.planned(plan_pattern).rows
    useful = largest_order(structure) + 1
    fitting = max(int(most_entries / (tuning.COPIES_OF_R * rows)), pinned, 1)
    if rank is None:
        # With more than √(2m) columns, a local minimum in R is a solution for almost all costs.
        most = min(math.isqrt(2 * structure.m) + 2, fitting, useful)
    else:
        most = min(rank, useful)
    if most > fitting:
        raise InputError(
            f"rank={rank} does not fit in memory, which holds {fitting} columns for this problem"
        )

    expected = _columns_of_a_cut(structure, tol, separator) if pinned == 1 else 2 * pinned
    first = max(tuning.LEAST_WIDTH, 4 * math.ceil(expected / 4))
    if not pinned:
        first = max(first, tuning.FEW_ENTRIES // rows)
    found = [min(first, most)]
    while found[-1] < most:
        found.append(min(tuning.WIDENING * found[-1], most))
    return found


def _columns_of_a_cut(structure: Structure, tol: float, separator: int | None) -> float:
    """Estimate the columns that a certificate needs, where the constraints only fix lengths."""
    columns = min(tuning.RANK_SHARE_OF_ROOT * structure.m**0.5, structure.m**tuning.RANK_POWER)
    if separator is not None:
        # The bound of a square root holds for the rows that separate a thin graph, too.
        columns = min(columns, separator**0.5)
    on_a_grid = tuning.GRID_COLUMNS * tol ** (-1 / 3)
    if on_a_grid >= columns:
        return columns
    rows = structure.planned(plan_pattern).rows
    is_random = structure.planned(level_sizes).max() > tuning.RANDOM_LEVEL_SHARE * rows
    return min(columns, tuning.RANDOM_COLUMNS / tol) if is_random else on_a_grid


def is_banded(structure: Structure) -> bool:
    """Return whether an ordering of the rows puts all entries of C and A in a narrow band."""
    pattern: Pattern = structure.planned(plan_pattern)
    links = pattern.links()
    if not links.nnz:
        return True
    position = np.argsort(reverse_cuthill_mckee(links))
    i, j = links.nonzero()
    bandwidth = np.abs(position[i] - position[j]).max()
    return bool(bandwidth <= min(tuning.NARROW_BAND, pattern.rows / tuning.NARROW_BAND))
