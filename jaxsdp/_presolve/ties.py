"""Choose the rows from which the primal form reads a program's variables.

In the primal form, each row that is no equality has a slack in X, and the constraint that the slack
equals gᵀx + h. If that constraint is solved for a variable, the variable is *tied* to the row, and
both the variable and the constraint go. A variable that is not tied becomes a free entry of X.

A square of a single variable can go too. It is *folded* into Q, as a weight on the entry of X that
the variable is read from.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._presolve.placing import place_rows
from jaxsdp._presolve.program import Program, row_count
from jaxsdp._presolve.substitution import MOST_SHIFT

# An epigraph variable may be tied to a row with at most this many entries.
_SHORT_ROW = 3
# Uneven weights on a matrix cost a factor with a row for each of its entries. If less than this
# share of the entries has a square, it is cheaper to leave the squares as constraints.
_UNEVEN_SHARE = 1 / 3
# Weights count as even if they differ by no more than this share of the largest.
_EVEN = 1e-13


class Ties(NamedTuple):
    """The entries of G that tie their variable to their row, and those that are folded."""

    direct: np.ndarray  # Each is alone in its row.
    indirect: np.ndarray  # Each is in a short row, whose other variables are direct or free.
    folded: np.ndarray  # Each is alone in a square row.
    size: int  # This is the order of the normal equations: constraints plus free variables.


def find_ties(program: Program) -> Ties:
    shifts = np.abs(program.h.known[program.G.row] / program.G.values.known)
    is_safe = _is_safe_to_tie(program, shifts)
    direct = _direct_ties(program, is_safe, shifts)
    direct_tie = np.full(len(program.c), -1)
    direct_tie[program.G.column[direct]] = direct
    indirect = _indirect_ties(program, is_safe, is_tied=direct_tie >= 0)
    folded = _folded_squares(program, direct_tie)

    tied_count = len(direct) + len(indirect)
    constraint_count = len(program.h) - tied_count - len(folded)
    free_count = len(program.c) - tied_count
    return Ties(direct=direct, indirect=indirect, folded=folded, size=constraint_count + free_count)


def _is_safe_to_tie(program: Program, shifts: np.ndarray) -> np.ndarray:
    """Mark the entries of G whose variable can be read from the row's slack without losing digits.

    x = (slack − h) / g loses the digits of x where the shift |h / g| is a loose bound, or depends
    on a parameter and so may become one. Such a shift is NaN in `shifts`.
    """
    G = program.G
    coefficients = G.values.known
    # A matrix variable is worth that risk for its lower bound.
    is_matrix_bound = program.is_in_matrix(G.row) & (coefficients > 0) & np.isnan(shifts)
    # In a square or under a norm, h is a target and not a bound.
    is_under_norm = program.is_in(("soc",), G.row) & ~np.isin(G.row, program.cone_starts)
    has_target = program.is_square(G.row) | is_under_norm
    keeps_digits = (shifts <= MOST_SHIFT) | is_matrix_bound | has_target
    has_slack = G.row >= program.equalities
    return keeps_digits & has_slack & ~np.isnan(coefficients)


def _direct_ties(program: Program, is_safe: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Tie each variable to a row that holds nothing else, if it has one."""
    G = program.G
    entries = np.flatnonzero(is_safe & (G.row_lengths[G.row] == 1))
    rows = G.row[entries]
    # An entry of a matrix is the best row, and a square the worst. Then the smaller shift wins.
    best_first = np.lexsort([shifts[entries], program.is_square(rows), ~program.is_in_matrix(rows)])
    return _first_of_each_variable(program, entries[best_first])


def _indirect_ties(program: Program, is_safe: np.ndarray, is_tied: np.ndarray) -> np.ndarray:
    """Tie each epigraph variable to a short row that holds no other epigraph variable.

    Such a variable, like t in t ≥ ±x, has a cost and is in no rows but one or two inequalities.
    """
    G = program.G
    is_only_in_inequalities = G.count_in_columns(~program.is_inequality(G.row)) == 0
    is_epigraph = ~is_tied & ~program.c.is_zero & is_only_in_inequalities & (G.T.row_lengths <= 2)
    epigraphs_in_row = G.T.count_in_columns(is_epigraph[G.column])
    is_suitable_row = (epigraphs_in_row == 1) & (G.row_lengths <= _SHORT_ROW)
    entries = np.flatnonzero(is_safe & is_epigraph[G.column] & is_suitable_row[G.row])
    return _first_of_each_variable(program, entries)


def _first_of_each_variable(program: Program, entries: np.ndarray) -> np.ndarray:
    _, first = np.unique(program.G.column[entries], return_index=True)
    return entries[first]


def _folded_squares(program: Program, direct_tie: np.ndarray) -> np.ndarray:
    """Return the entries of the squares that become part of Q.

    Args:
        direct_tie: For each variable, the entry of G that ties it directly, or −1.
    """
    G = program.G
    is_lone_square = program.is_square(G.row) & (G.row_lengths[G.row] == 1)
    is_tie = direct_tie[G.column] == np.arange(len(G.row))
    squares = np.flatnonzero(is_lone_square & ~is_tie)
    # The entry that ties a square's variable is its host, since that row's slack takes the weight.
    hosts = direct_tie[G.column[squares]]
    host_cones = np.where(hosts >= 0, program.cone_of(G.row[hosts]), -1)

    # A slack outside the cones takes any weight. Among the cones, only a matrix may take weights.
    is_folded = host_cones < 0
    for cone in np.unique(host_cones[~is_folded & program.is_in_matrix(G.row[hosts])]):
        is_inside = host_cones == cone
        if _matrix_takes_weights(program, cone, squares[is_inside], hosts[is_inside]):
            is_folded |= is_inside
    return squares[is_folded]


def _matrix_takes_weights(
    program: Program, cone: int, squares: np.ndarray, hosts: np.ndarray
) -> bool:
    """Return whether these squares weigh a matrix evenly, or cover enough of a real matrix."""
    G = program.G
    block = program.cones[cone]
    weights = program.weights.probe(0)[G.row[squares] - program.equalities]
    slopes = G.values.probe(0)[squares] / G.values.constant[hosts]
    host_rows = G.row[hosts] - program.cone_starts[cone]
    row_weights = np.bincount(host_rows, weights * slopes**2, row_count(block))
    if block.cone == "psd" and np.count_nonzero(row_weights) >= _UNEVEN_SHARE * len(row_weights):
        return True
    return are_even(row_weights / place_rows((block,)).copies)


def are_even(weights: np.ndarray) -> bool:
    """Return whether the weights are equal up to round-off, so that one number can be their Q."""
    return bool(np.ptp(weights) <= _EVEN * np.abs(weights).max())
