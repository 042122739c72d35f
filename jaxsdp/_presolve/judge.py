"""The error of a point on the program as the model wrote it. Rewritings can hide a row's residual behind a shift."""

from typing import Any

import numpy as np

from jaxsdp._data.accuracy import own_terms_error
from jaxsdp._presolve.affine import arrays_of
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import Point, Program

_GAP_SLACK = 10.0  # the solver's own gap is measured against both objectives, and on other rows
_ROUND_OFFS = 100.0  # of its terms, below which a gap means nothing


def model_error(program: Program, symbols: Any, point: Point, has_gap: bool) -> Any:
    """Each equality and inequality of either side by its own terms, and the gap. The cones hold by construction."""
    G, (x, z, _), xp = program.G, point, arrays_of(symbols)
    c, h = program.c.at(symbols), program.h.at(symbols)
    s, terms = G.times(symbols, x) + h, G.times(symbols, x, sizes=True) + abs(h)
    first_square, first_bound, first_cone = (
        program.equalities,
        program.cone_starts[0] - program.inequalities,
        program.cone_starts[0],
    )
    relative = s[:first_cone] / (1 + terms[:first_cone])
    # A square's multiplier −ws carries the round-off of s.
    weights, squares = program.weights.at(symbols), slice(first_square, first_bound)
    sizes = xp.concatenate([z[:first_square], weights * terms[squares], z[first_bound:]])
    transposed: Matrix = G.T
    dual = (c - transposed.times(symbols, z)) / (1 + abs(c) + transposed.times(symbols, sizes, sizes=True))
    residuals = xp.concatenate([abs(relative[:first_square]), -relative[first_bound:], abs(dual), xp.zeros(1, s.dtype)])
    error = own_terms_error(residuals.max())
    if not has_gap:
        return error
    objective = (c * x).sum() + (weights * s[squares] ** 2).sum() / 2
    size = 1 + 2 * xp.minimum(abs(objective), abs(objective + program.d.at(symbols)[0]))
    z, s, terms = z[first_bound:], s[first_bound:], terms[first_bound:]
    gap = abs((z * s).sum()) - _ROUND_OFFS * np.finfo(s.dtype).eps * (abs(z) * terms).sum()
    return xp.maximum(error, gap / size / _GAP_SLACK)
