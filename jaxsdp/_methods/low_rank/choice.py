"""What the low-rank method covers, how many columns it takes, and when `"auto"` tries it."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxsdp._backend.machine import device_memory
from jaxsdp._data.structure import Structure
from jaxsdp._methods.low_rank.plan import Plan
from jaxsdp._schur.costs import CHOLESKY_FLOP, EIGH_CUBE, EIGH_SQUARE, FLOP

_COVERED = "psd", "hermitian", "nonneg", "free"
_FEW_ENTRIES = 20_000  # of R, below which more columns cost less than compiling again would
_SPHERE_SHARE = 0.4  # of √m; cuts of random sparse graphs have a rank of about a third of that root
_FIRST_WIDTH, _WIDENING = 8, 2
_COPIES_OF_R, _COPIES_OF_X = 30, 30  # that a solve holds

_ENTRY, _PRODUCT_OVERHEAD, _PASSES = 0.5, 3e4, 12  # nanoseconds for an entry and a column, and for a product
_DENSE_STEPS, _DENSE_PRODUCTS = 18, 13
_LEAST_DENSE_COST = 3e8  # below that, a second method is not worth compiling
_TRIAL_SHARES = 0.12, 0.5  # of the dense methods' cost; the second where the constraints are pinned
_LEAST_TRIAL_PRODUCTS = 5000, 1500  # likewise
_NARROW_BAND = 16  # a block that fits in such a band is better split into cliques, since CG moves one link at a time


def uncovered(structure: Structure, has_smoothing: bool) -> str | None:
    """The name of something that the method cannot take."""
    if any(structure.quadratics):
        return "a quadratic objective"
    word = next((block.cone for block in structure.blocks if block.cone not in _COVERED), None)
    return f"{word!r} blocks" if word else "smoothing" if has_smoothing else None


def widths(structure: Structure, plan: Plan, pinned: int, rank: int | None, tol: float, itemsize: int) -> list[int]:
    """The columns of R in each attempt. With more than √(2m), a least point in R is a solution for almost all costs."""
    enough = min(math.isqrt(2 * structure.m) + 2, 1 + max(b.size if len(b.shape) == 2 else 1 for b in structure.blocks))
    most = min(rank or enough, enough, max(int(device_memory() / (_COPIES_OF_R * itemsize * plan.rows)), 1))
    # A loose tolerance starts with fewer. They are enough for grids, while large random graphs need their whole rank.
    first = min(_SPHERE_SHARE * structure.m**0.5, 1.5 * tol ** (-1 / 3)) if pinned == 1 else 2 * pinned
    found = [min(max(_FIRST_WIDTH, _FEW_ENTRIES // plan.rows * (not pinned), 4 * math.ceil(first / 4)), most)]
    while found[-1] < most:
        found.append(min(_WIDENING * found[-1], most))
    return found


def product_cost(plan: Plan, width: int) -> float:
    entries = 2 * plan.cost_graph.places + 8 * plan.graph.ends.shape[1] + _PASSES * plan.rows
    return _PRODUCT_OVERHEAD + _ENTRY * width * entries + 5 * len(plan.row)


def dense_cost(structure: Structure) -> float:
    """About what the cheaper of the other methods takes. It plans nothing, since their plans grow as X does."""
    orders = np.array([block.size for block in structure.blocks if len(block.shape) == 2], float)
    step = ((EIGH_CUBE + 2 * _DENSE_PRODUCTS * FLOP) * orders**3 + EIGH_SQUARE * orders**2).sum()
    return _DENSE_STEPS * (step + min(CHOLESKY_FLOP * structure.m**3 / 3, 3 * step))


def dense_fits(structure: Structure, itemsize: float) -> bool:
    return _COPIES_OF_X * itemsize * sum(block.length for block in structure.blocks) <= device_memory()


def is_worth_planning(structure: Structure) -> bool:
    """Whether one large block makes the other methods dear."""
    largest = max(block.length for block in structure.blocks)
    is_dominant = 2 * largest > sum(block.length for block in structure.blocks)
    return is_dominant and structure.entries is not None and dense_cost(structure) >= _LEAST_DENSE_COST


def trial_work(structure: Structure, plan: Plan, pinned: int, width: int) -> float:
    """The nanoseconds that `"auto"` gives the method, or zero."""
    work = _TRIAL_SHARES[pinned > 0] * dense_cost(structure)
    return work if work >= _LEAST_TRIAL_PRODUCTS[pinned > 0] * product_cost(plan, width) else 0.0


def is_banded(plan: Plan) -> bool:
    i, j = np.hstack([plan.cost_graph.ends, plan.graph.ends])
    if not len(i):
        return True
    pattern = scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (plan.graph.order,) * 2)
    position = np.argsort(reverse_cuthill_mckee(pattern))
    return bool(np.abs(position[i] - position[j]).max() <= min(_NARROW_BAND, plan.rows / _NARROW_BAND))
