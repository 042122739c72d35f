"""What the low-rank method covers, and how many columns it takes."""

import math
from functools import partial

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxsdp._data.structure import CostEntries, Structure, Values
from jaxsdp._errors import InputError
from jaxsdp._methods.low_rank.quadratics import Pattern, plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import level_sizes

_COVERED = "psd", "hermitian", "nonneg", "free"
_MOST_DENSITY = 0.2  # of a dense C whose zeros are worth leaving out
_FEW_ENTRIES = 20_000  # of R, below which more columns cost less than compiling again would
_SPHERE_SHARE = 0.4  # of √m; cuts of random sparse graphs have a rank of about a third of that root
_COLUMNS_AT_TOLERANCE = 1.5  # times tol^(-1/3): a loose tolerance needs fewer columns on grids
_FIRST_WIDTH = 8  # columns; fewer would not fill a vector register
_WIDENING = 2  # of the columns from one attempt to the next
_COPIES_OF_R = 16  # a solve holds about 13, beside the point that it was widened from
_NARROW_BAND = 16  # a block that fits in such a band is better split into cliques, since CG moves one link at a time


def uncovered(structure: Structure, has_smoothing: bool) -> str | None:
    """The name of something that the method cannot take."""
    if any(structure.quadratics):
        return "a quadratic objective"
    word = next((block.cone for block in structure.blocks if block.cone not in _COVERED), None)
    return f"{word!r} blocks" if word else "smoothing" if has_smoothing else None


def with_listed_cost(structure: Structure, constants: Values) -> Structure | None:
    """The structure of a dense cost's nonzeros, unless they are too many."""
    if np.count_nonzero(constants.C) > _MOST_DENSITY * len(constants.C):
        return None
    column = np.flatnonzero(constants.C)
    return structure.remembered(
        "listed", column, partial(structure.with_cost, CostEntries(column, (), ()))
    )


def widths(
    structure: Structure,
    pinned: int,
    rank: int | None,
    tol: float,
    most_entries: float,
    separator: int | None,
) -> list[int]:
    """The columns of R in each attempt. With more than √(2m), a least point in R is a solution for almost all costs."""
    if rank is not None and rank < pinned:
        raise InputError(
            f"rank must be at least {pinned}, since the constraints fix a block of X of that rank"
        )
    rows = structure.planned(plan_pattern).rows
    largest = max(block.size if len(block.shape) == 2 else 1 for block in structure.blocks)
    fitting = max(int(most_entries / (_COPIES_OF_R * rows)), pinned, 1)
    if rank is not None and min(rank, largest + 1) > fitting:
        raise InputError(
            f"rank={rank} does not fit in memory, which holds {fitting} columns for this problem"
        )
    most = min(rank or min(math.isqrt(2 * structure.m) + 2, fitting), largest + 1)
    first: float = 2 * pinned
    if pinned == 1:
        first = min(_SPHERE_SHARE * structure.m**0.5, structure.m**0.4)
        loose = _COLUMNS_AT_TOLERANCE * tol ** (-1 / 3)
        # On a random graph one distance from a row holds a large share of all rows.
        if loose < first and structure.planned(level_sizes).max() > 0.1 * rows:
            loose = 2 / tol
        first = min(first, loose)
    if (
        separator is not None and pinned == 1
    ):  # the same bound holds for the rows that separate a thin graph
        first = min(first, separator**0.5)
    found = [
        min(max(_FIRST_WIDTH, _FEW_ENTRIES // rows * (not pinned), 4 * math.ceil(first / 4)), most)
    ]
    while found[-1] < most:
        found.append(min(_WIDENING * found[-1], most))
    return found


def is_banded(structure: Structure) -> bool:
    pattern: Pattern = structure.planned(plan_pattern)
    if not (links := pattern.links()).nnz:
        return True
    position = np.argsort(reverse_cuthill_mckee(links))
    (i, j) = links.nonzero()
    return bool(
        np.abs(position[i] - position[j]).max() <= min(_NARROW_BAND, pattern.rows / _NARROW_BAND)
    )
