"""Merge variables that can trade places, such as the bounds on |X_ij| and |X_ji| of a symmetric X.

The program is convex, so it has a solution in which they are equal. Their rows then repeat each other.
"""

import numpy as np

from jaxsdp._presolve.affine import Affine, random_numbers, sum_by
from jaxsdp._presolve.matrix import Matrix, equal_groups
from jaxsdp._presolve.program import Program, Rewritten, replace_variables


def merge_twins(program: Program) -> Rewritten:
    G = program.G
    n = len(program.c)
    is_plain = program.is_inequality(G.row) & G.values.is_constant
    variables = np.flatnonzero(
        (np.bincount(G.column, ~is_plain, n) == 0) & (np.bincount(G.column, minlength=n) > 1)
    )
    if len(variables) < 2:
        return None
    first = np.arange(n)
    first[variables] = variables[
        equal_groups(*(key[variables] for seed in (0, 1) for key in _roles(program, seed)))
    ]
    kept, number = np.unique(first, return_inverse=True)
    if len(kept) == n:
        return None
    return replace_variables(
        program, Matrix.of((n, len(kept)), np.arange(n), number, 1.0), Affine.of(np.zeros(n))
    )


def _roles(program: Program, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variable its cost, and a hash of what its rows hold besides it."""
    G = program.G
    n = len(program.c)
    own = G.values.probe(seed)
    x = random_numbers(n, seed + 2**8)[G.column]
    rest = sum_by(G.row, own * x, G.shape[0])[G.row] - own * x
    # Arbitrary odd multipliers keep the three from standing in for each other.
    angles = (
        3 * np.arcsinh(rest / own)
        + 5 * np.arcsinh(program.h.probe(seed)[G.row] / own)
        + 7 * np.sign(own)
    )
    return program.c.probe(seed), np.asarray(sum_by(G.column, 2 + np.cos(angles), n))
