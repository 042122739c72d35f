"""Merge variables that can trade places, such as the bounds on |X_ij| and |X_ji| of a symmetric X.

Such twins have the same cost, and their inequalities are the same but for the twins themselves. The
program is convex, so it has a solution in which they are equal. They become one variable, and on
the way back each gets its value. Their rows then repeat each other, and `merge_repeated_rows` gives
them the equal multipliers that the original program needs.
"""

import numpy as np

from jaxsdp._presolve.affine import Affine, random_numbers, sum_by
from jaxsdp._presolve.matrix import Matrix, equal_groups
from jaxsdp._presolve.program import Program, Rewritten, replace_variables

# This is added to the seed of the random x, to make it independent of the random symbols.
_POINT_SEED = 2**8


def merge_twins(program: Program) -> Rewritten | None:
    """Merge twins that occur only in inequalities, at least two, with constant coefficients."""
    G = program.G
    n = len(program.c)
    is_simple = program.is_inequality(G.row) & G.values.is_constant
    candidates = np.flatnonzero((G.count_in_columns(~is_simple) == 0) & (G.T.row_lengths > 1))
    if len(candidates) < 2:
        return None
    keys = []
    for seed in (0, 1):
        keys.append(program.c.probe(seed)[candidates])
        keys.append(_hash_of_rows(program, seed)[candidates])
    first_twin = np.arange(n)
    first_twin[candidates] = candidates[equal_groups(*keys)]
    kept, new_variable = np.unique(first_twin, return_inverse=True)
    if len(kept) == n:
        return None
    copying = Matrix.of((n, len(kept)), np.arange(n), new_variable, 1.0)
    return replace_variables(program, copying, Affine.of(np.zeros(n)))


def _hash_of_rows(program: Program, seed: int) -> np.ndarray:
    """Return, for each variable, a hash of the bounds that its rows put on it at a random x.

    The hash depends neither on the order of the rows nor on their scales.
    """
    G = program.G
    n = len(program.c)
    coefficients = G.values.probe(seed)
    terms = coefficients * random_numbers(n, seed + _POINT_SEED)[G.column]
    other_terms = sum_by(G.row, terms, G.shape[0])[G.row] - terms
    constants = program.h.probe(seed)[G.row]
    # Arbitrary odd factors keep the three parts from standing in for each other.
    angles = (
        3 * np.arcsinh(other_terms / coefficients)
        + 5 * np.arcsinh(constants / coefficients)
        + 7 * np.sign(coefficients)
    )
    return np.asarray(sum_by(G.column, 2 + np.cos(angles), n))
