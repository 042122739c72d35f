"""A point's value and evidence on the program as the model wrote it. Rewritings can hide a residual behind a shift."""

from jax import Array

from jaxsdp._backend.tracing import Numeric, absolute, arrays_of
from jaxsdp._data.judge import Equations, Evidence, row_sizes, usual_size
from jaxsdp._presolve.program import ModelPoint, Program
from jaxsdp._presolve.rows import NO_BOUND

_GAP_SLACK = 10.0  # the solver's own gap is measured against both objectives, and on other rows
_UNIT_SLACK = 4.0  # the solver estimates the usual sizes from other rows, and the two estimates differ by about this


def model_evidence(
    program: Program, symbols: Numeric, point: ModelPoint, has_gap: bool
) -> Evidence:
    """Each equality and inequality of either side, and the gap. The cones hold by construction."""
    G = program.G
    (x, z, _) = point
    xp = arrays_of(symbols)
    c = program.c.at(symbols)
    h = program.h.at(symbols)
    s = G.times(symbols, x) + h
    terms = G.times(symbols, x, sizes=True) + absolute(h)
    first_square = program.equalities
    first_bound = program.cone_starts[0] - program.inequalities
    first_cone = program.cone_starts[0]
    # A square's multiplier −ws carries the round-off of s.
    weights = program.weights.at(symbols)
    squares = slice(first_square, first_bound)
    sizes = xp.concatenate([z[:first_square], weights * terms[squares], z[first_bound:]])
    missed = xp.concatenate(
        [s[:first_square], 0 * s[squares], xp.minimum(s[first_bound:first_cone], 0)]
    )
    objective = (c * x).sum() + (weights * s[squares] ** 2).sum() / 2
    dual_terms = absolute(c) + G.T.times(symbols, sizes, sizes=True)
    ones = xp.ones_like
    row_units, usual_x = row_sizes(
        G.times(symbols, ones(x), sizes=True), xp.where(absolute(h) < NO_BOUND, h, 0)
    )
    usual_c = usual_size(c)
    return Evidence(
        Equations(
            missed,
            terms[:first_cone],
            _UNIT_SLACK * row_units[:first_cone],
            absolute(z[:first_cone]),
        ),
        Equations(c - G.T.times(symbols, z), dual_terms, _UNIT_SLACK * usual_c, absolute(x)),
        objectives=xp.stack([objective, objective]),
        gaps=absolute((z * s)[first_bound:].sum(keepdims=True)) / _GAP_SLACK * has_gap,
        gap_terms=(absolute(z) * terms)[first_bound:].sum(keepdims=True),
        gap_unit=usual_x * usual_c,
        offset=program.d.at(symbols)[0],
    )


def objective(program: Program, symbols: Numeric, x: Numeric) -> Numeric:
    squares = program.G.rows(program.square_rows).times(symbols, x) + program.h[
        program.square_rows
    ].at(symbols)
    linear = (program.c.at(symbols) * x).sum() + program.d.at(symbols)[0]
    return linear + (program.weights.at(symbols) * squares**2).sum() / 2


def lagrangian(program: Program, symbols: Array, point: tuple[Array, Array]) -> Numeric:
    x, z = point
    z = z.at[program.equalities : program.equalities + len(program.weights)].set(
        0
    )  # the squares are in the objective
    return (
        objective(program, symbols, x)
        - (z * (program.G.times(symbols, x) + program.h.at(symbols))).sum()
    )
