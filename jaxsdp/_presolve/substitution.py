"""Substitute the variables that an equality fixes or defines."""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import (
    ModelPoint,
    Program,
    Rewritten,
    WayBack,
    keep_rows,
    replace_variables,
)

# Where a variable goes into sums with others, its pivot is at least this share of its row's largest coefficient, and
# it is shifted by no more than this. Either would otherwise cost digits.
_LEAST_PIVOT = 0.1
MOST_SHIFT = 100.0


class _Back(NamedTuple):
    variables: WayBack
    rows: WayBack
    cost: Affine  # share·cost − others·z is the multiplier of each row that was used up
    others: Matrix
    placing: Matrix

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        x, z, share = self.variables(symbols, self.rows(symbols, point))
        multipliers = share * self.cost.at(symbols) - self.others.times(symbols, z)
        return ModelPoint(x, z + self.placing.times(symbols, multipliers), share)


def substitute(program: Program) -> Rewritten:
    """One round, in which no definition uses a variable that another defines."""
    G = program.G
    n = len(program.c)
    entry = _choose_pivots(program)
    if not len(entry):
        return None
    rows = G.row[entry]
    defined = G.column[entry]
    pivots = G.values.constant[entry]
    kept = np.setdiff1d(np.arange(n), defined)
    keeping = Matrix.selection(kept, n).T
    defining = Matrix.of((n, len(rows)), defined, np.arange(len(rows)), -1 / pivots)
    symbols = program.symbols
    mixing = keeping + defining.matmul(G.rows(rows).matmul(keeping, symbols), symbols)
    shorter, rows_back = keep_rows(program, ~np.isin(np.arange(len(program.h)), rows))
    rewritten, variables_back = replace_variables(
        shorter, mixing, defining.dot(program.h[rows], symbols)
    )
    placing = Matrix.of((len(program.h), len(rows)), rows, np.arange(len(rows)), 1 / pivots)
    return rewritten, _Back(
        variables_back, rows_back, program.c[defined], G.T.rows(defined), placing
    )


def _choose_pivots(program: Program) -> np.ndarray:
    G = program.G
    n = len(program.c)
    lengths = program.G.row_lengths
    length = lengths[G.row]
    sizes = np.abs(G.values.known)
    uses = np.bincount(G.column, minlength=n)[G.column]
    # An entry of a matrix variable stays, since a matrix is worth more to the primal form whole.
    is_matrix = np.array([False, *(block.cone in MATRIX_WORDS for block in program.cones)])
    in_matrix = is_matrix[np.searchsorted(program.cone_starts, G.row, side="right")]
    is_entry = np.bincount(G.column, in_matrix & (length == 1), n)[G.column] > 0
    # A variable that is alone in its one other row only gives that row a name, as CVXPY does for a square.
    is_name = (uses == 2) & (
        np.bincount(G.column, (length == 1) & (G.row >= program.equalities), n)[G.column] == 1
    )
    is_name &= program.c.is_zero[G.column] & (sizes >= _LEAST_PIVOT)
    largest = np.zeros(len(lengths))
    np.maximum.at(largest, G.row, np.nan_to_num(sizes, nan=np.inf))
    is_stable = (sizes >= _LEAST_PIVOT * largest[G.row]) & (
        np.abs(program.h.known[G.row]) <= MOST_SHIFT * sizes
    )
    is_useful = (length == 1) | is_name | ((length == 2) & is_stable)
    entries = np.flatnonzero((G.row < program.equalities) & (sizes > 0) & is_useful & ~is_entry)
    entries = entries[np.lexsort([uses[entries], ~is_name[entries], length[entries] > 1])]

    order = np.argsort(G.row, kind="stable")
    ends = np.cumsum(lengths)
    chosen = []
    is_defined = np.zeros(n, bool)
    is_used = np.zeros(n, bool)
    for entry in entries.tolist():
        row = G.row[entry]
        variable = G.column[entry]
        if not is_used[variable]:
            members = G.column[order[ends[row] - lengths[row] : ends[row]]]
            if not is_defined[members].any():
                is_used[members] = is_defined[variable] = True
                chosen.append(entry)
    return np.array(chosen, int)
