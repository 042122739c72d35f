"""The evidence for a point on the program as the model wrote it. Rewritings can hide a residual behind a shift."""

from typing import Any

from jaxsdp._backend.tracing import arrays_of
from jaxsdp._data.judge import Equations, Evidence
from jaxsdp._presolve.program import ModelPoint, Program

_GAP_SLACK = 10.0  # the solver's own gap is measured against both objectives, and on other rows


def model_evidence(program: Program, symbols: Any, point: ModelPoint, has_gap: bool) -> Evidence:
    """Each equality and inequality of either side, and the gap. The cones hold by construction."""
    G, (x, z, _), xp = program.G, point, arrays_of(symbols)
    c, h = program.c.at(symbols), program.h.at(symbols)
    s, terms = G.times(symbols, x) + h, G.times(symbols, x, sizes=True) + abs(h)
    first_square, first_bound, first_cone = (
        program.equalities,
        program.cone_starts[0] - program.inequalities,
        program.cone_starts[0],
    )
    # A square's multiplier −ws carries the round-off of s.
    weights, squares = program.weights.at(symbols), slice(first_square, first_bound)
    sizes = xp.concatenate([z[:first_square], weights * terms[squares], z[first_bound:]])
    missed = xp.concatenate([s[:first_square], 0 * s[squares], xp.minimum(s[first_bound:first_cone], 0)])
    objective = (c * x).sum() + (weights * s[squares] ** 2).sum() / 2
    return Evidence(
        Equations(missed, 1 + terms[:first_cone], None),
        Equations(c - G.T.times(symbols, z), 1 + abs(c) + G.T.times(symbols, sizes, sizes=True), None),
        xp.stack([objective, objective]),
        abs((z * s)[first_bound:].sum(keepdims=True)) / _GAP_SLACK,
        (abs(z) * terms)[first_bound:].sum(keepdims=True),
        program.d.at(symbols)[0] if has_gap else None,
    )
