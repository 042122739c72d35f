"""Substitute the variables that an equality fixes or defines.

An equality  pivot·xⱼ + gᵀx + h = 0  is solved for xⱼ, and both the row and the variable leave the
program. On the way back, that formula gives xⱼ. The row's multiplier follows from column j of
c = Gᵀz, in which it is the only unknown.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric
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

# Where a variable goes into sums with others, a small pivot or a large shift would cost digits. So
# its pivot must be at least this share of its row's largest coefficient.
_LEAST_PIVOT = 0.1
# For the same reason, a variable is shifted by no more than this.
MOST_SHIFT = 100.0


class _SubstitutionBack(NamedTuple):
    variables_back: WayBack
    rows_back: WayBack
    costs: Affine  # the entries of c for the defined variables
    columns: Matrix  # their columns of G, as rows
    inverse_pivots: Matrix  # from each defined variable to its defining row

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        point = self.variables_back(symbols, self.rows_back(symbols, point))
        # The multipliers of the defining rows are still zero, and must take up this residual.
        residual = point.cost_weight * self.costs.at(symbols) - self.columns.times(symbols, point.z)
        return point._replace(z=point.z + self.inverse_pivots.times(symbols, residual))


def substitute(program: Program) -> Rewritten | None:
    """Substitute for one round, in which no definition uses a variable that another defines."""
    G = program.G
    symbols = program.symbols
    n = len(program.c)
    entries = _independent_pivots(G, _possible_pivots(program))
    if not len(entries):
        return None
    rows = G.row[entries]
    defined = G.column[entries]
    pivots = G.values.constant[entries]
    numbers = np.arange(len(entries))

    # x = mixing·(the kept variables) + shift
    keeping = Matrix.selection(np.setdiff1d(np.arange(n), defined), n).T
    solving = Matrix.of((n, len(rows)), defined, numbers, -1 / pivots)
    mixing = keeping + solving.matmul(G.rows(rows).matmul(keeping, symbols), symbols)
    shift = solving.dot(program.h[rows], symbols)

    shorter, rows_back = keep_rows(program, ~np.isin(np.arange(len(program.h)), rows))
    substituted, variables_back = replace_variables(shorter, mixing, shift)
    way_back = _SubstitutionBack(
        variables_back=variables_back,
        rows_back=rows_back,
        costs=program.c[defined],
        columns=G.T.rows(defined),
        inverse_pivots=Matrix.of((len(program.h), len(rows)), rows, numbers, 1 / pivots),
    )
    return Rewritten(substituted, way_back)


def _possible_pivots(program: Program) -> np.ndarray:
    """Return the entries of G whose equality may be solved for their variable, the best first.

    A pivot is a constant. Its row fixes the variable, or ties it to one other variable, or defines
    a variable that is only a name. None of these adds entries to G.
    """
    G = program.G
    # The following arrays have a value for each entry of G.
    row_length = G.row_lengths[G.row]
    column_length = G.T.row_lengths[G.column]
    sizes = np.abs(G.values.known)
    is_alone = row_length == 1
    in_equality = G.row < program.equalities

    # A variable with no cost that is alone in its one other row only gives the equality's other
    # terms a name. CVXPY writes the argument of a square in that way.
    is_name = (column_length == 2) & (G.count_in_columns(is_alone & ~in_equality)[G.column] == 1)
    is_name &= program.c.is_zero[G.column] & (sizes >= _LEAST_PIVOT)

    largest_in_row = np.zeros(G.shape[0])
    np.maximum.at(largest_in_row, G.row, np.nan_to_num(sizes, nan=np.inf))
    has_large_pivot = sizes >= _LEAST_PIVOT * largest_in_row[G.row]
    has_small_shift = np.abs(program.h.known[G.row]) <= MOST_SHIFT * sizes
    is_stable_pair = (row_length == 2) & has_large_pivot & has_small_shift

    # An entry of a matrix variable stays, since the primal form gains more from the whole matrix.
    in_matrix_variable = G.count_in_columns(is_alone & program.is_in_matrix(G.row))[G.column] > 0

    is_useful = is_alone | is_name | is_stable_pair
    entries = np.flatnonzero(in_equality & (sizes > 0) & is_useful & ~in_matrix_variable)
    # Fixed variables come first, then names, and then the variables that are in the fewest rows.
    return entries[np.lexsort([column_length[entries], ~is_name[entries], ~is_alone[entries]])]


def _independent_pivots(G: Matrix, candidates: np.ndarray) -> np.ndarray:
    """Choose pivots greedily, so that no chosen row contains the variable of another."""
    lengths = G.row_lengths
    ends = np.cumsum(lengths)
    columns_by_row = G.column[np.argsort(G.row, kind="stable")]
    is_defined = np.zeros(G.shape[1], bool)
    is_in_chosen_row = np.zeros(G.shape[1], bool)
    chosen = []
    for entry in candidates.tolist():
        row = G.row[entry]
        variable = G.column[entry]
        if is_in_chosen_row[variable]:
            continue
        members = columns_by_row[ends[row] - lengths[row] : ends[row]]
        if is_defined[members].any():
            continue
        is_in_chosen_row[members] = True
        is_defined[variable] = True
        chosen.append(entry)
    return np.array(chosen, int)
