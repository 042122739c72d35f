"""Make a problem from the entries that a file lists, within the limits on its size."""

from typing import NamedTuple

import numpy as np

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.structure import CostEntries, sparse_structure, spread
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem, assemble, join_values
from jaxsdp._run.attempts import Origin

# For comparison with these limits, the largest problem of SDPLIB has 4.9e7 entries in its blocks
# and 7000 constraints.
MAX_BLOCKS = 1_000_000
MAX_CONSTRAINTS = 50_000_000
# All blocks together may have this many entries, which allows one block of 20,000 × 20,000.
MAX_ENTRIES = 400_000_000
# An SDPA file may pass that limit if the orders of its blocks add up to no more than this. Only the
# low-rank method takes such a problem.
MAX_ORDER = 10_000_000

# If the blocks have more entries than this, C is held as a list.
_MOST_DENSE_COST = 2**22


class SparseCost(NamedTuple):
    """The values of C at some places in the flattened blocks. No place is listed twice."""

    places: np.ndarray
    values: np.ndarray


def check_size(blocks: tuple[Block, ...], most_order: int = 0) -> None:
    """Refuse blocks with too many entries, unless their sizes add up to at most `most_order`."""
    entries = sum(block.length for block in blocks)
    order = sum(block.size for block in blocks)
    if entries > MAX_ENTRIES and order > most_order:
        largest = max(blocks, key=lambda block: block.length).size
        limit = f"{most_order:,} rows" if most_order else f"{MAX_ENTRIES:,} entries"
        raise InputError(
            f"the blocks, the largest of size {largest}, are past the size limit of {limit}"
        )


def locate_entries(
    blocks: tuple[Block, ...], place: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the block, the row and the column of places in the flattened blocks, all from 0.

    A vector block counts as a diagonal matrix.
    """
    starts = block_starts(blocks)
    block = np.searchsorted(starts, place, side="right") - 1
    size = np.array([each.size for each in blocks])[block]
    in_matrix = np.array([len(each.shape) == 2 for each in blocks])[block]
    i, j = np.divmod(place - starts[block], size)
    return block, np.where(in_matrix, i, j), j


def earlier_entries(row: np.ndarray, column: np.ndarray, is_mirrored: np.ndarray) -> np.ndarray:
    """Return, for each entry, the one before it in the same row and column, or else itself.

    An entry that was mirrored from the other triangle counts as later than one that was not.
    """
    order = np.lexsort([is_mirrored, column, row])
    is_followed = (np.diff(row[order]) == 0) & (np.diff(column[order]) == 0)
    earlier = np.arange(len(order))
    earlier[order[1:][is_followed]] = order[:-1][is_followed]
    return earlier


def sparse_problem(
    blocks: tuple[Block, ...],
    cost: SparseCost,
    row: np.ndarray,
    column: np.ndarray,
    values: np.ndarray,
    b: np.ndarray,
    origin: Origin = Origin.FILE,
) -> Problem:
    """Make a problem whose A has these values, at these rows and places in the flattened blocks."""
    is_complex = any(block.cone == "hermitian" for block in blocks)
    starts = block_starts(blocks)
    length = starts[-1]
    structure, order = sparse_structure(blocks, len(b), row, column, is_complex=is_complex)
    if length <= _MOST_DENSE_COST:
        C = spread(cost.places, cost.values, length, "C")
    else:
        by_place = np.argsort(cost.places)
        C = cost.values[by_place]
        places = cost.places[by_place]
        counts = tuple(np.diff(np.searchsorted(places, starts)).tolist())
        # The caller still sees dense matrices, unless they would be past the limit.
        is_sparse = tuple(len(block.shape) == 2 and length > MAX_ENTRIES for block in blocks)
        structure = structure.with_cost(CostEntries(places, counts, is_sparse))
    problem = assemble(structure, join_values([C], [values[order]], b, is_complex=is_complex))
    problem._origin = origin
    return problem
