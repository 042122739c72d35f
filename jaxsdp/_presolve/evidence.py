"""Evaluate a point on the program as the model wrote it.

A rewriting can hide a residual behind a shift, so the standard form's errors are not enough.
"""

from jax import Array

from jaxsdp._backend.tracing import Numeric, absolute, arrays_of
from jaxsdp._data.judge import Equations, Evidence, row_sizes, usual_size
from jaxsdp._presolve.program import ModelPoint, Program
from jaxsdp._presolve.rows import NO_BOUND

# The solver measures its own gap against both objectives and on other rows, so the model's gap may
# be this many times as large.
_GAP_SLACK = 10.0
# The solver estimates the usual sizes from other rows. The two estimates differ by about this.
_UNIT_SLACK = 4.0


def model_evidence(
    program: Program, symbols: Numeric, point: ModelPoint, has_gap: bool
) -> Evidence:
    """Measure the point's equalities, its inequalities, the equation c = Gᵀz, and the gap zᵀs.

    The rows of the cones are not measured, since they hold by construction. The gap counts only if
    `has_gap`, which is false for a smoothed point.
    """
    xp = arrays_of(symbols)
    G = program.G
    x = point.x
    z = point.z
    equalities = slice(None, program.equalities)
    squares = slice(program.equalities, program.first_inequality)
    inequalities = slice(program.first_inequality, program.cone_starts[0])
    outside_cones = slice(None, program.cone_starts[0])
    complementary = slice(program.first_inequality, None)

    c = program.c.at(symbols)
    h = program.h.at(symbols)
    s = G.times(symbols, x) + h
    row_terms = G.term_sizes(symbols, x) + absolute(h)
    weights = program.weights.at(symbols)
    # A square's multiplier −ws carries the round-off of s, so its size is that of the terms of s.
    z_sizes = xp.concatenate([z[equalities], weights * row_terms[squares], z[complementary]])
    violations = xp.concatenate([s[equalities], 0 * s[squares], xp.minimum(s[inequalities], 0)])
    value = (c * x).sum() + (weights * s[squares] ** 2).sum() / 2
    column_terms = absolute(c) + G.T.term_sizes(symbols, z_sizes)

    row_lengths = G.term_sizes(symbols, xp.ones_like(x))
    row_units, usual_x = row_sizes(row_lengths, xp.where(absolute(h) < NO_BOUND, h, 0))
    usual_c = usual_size(c)
    primal = Equations(
        residual=violations,
        terms=row_terms[outside_cones],
        units=_UNIT_SLACK * row_units[outside_cones],
        weights=absolute(z[outside_cones]),
    )
    dual = Equations(
        residual=c - G.T.times(symbols, z),
        terms=column_terms,
        units=_UNIT_SLACK * usual_c,
        weights=absolute(x),
    )
    return Evidence(
        primal,
        dual,
        objectives=xp.stack([value, value]),
        gaps=absolute((z * s)[complementary].sum(keepdims=True)) / _GAP_SLACK * has_gap,
        gap_terms=(absolute(z) * row_terms)[complementary].sum(keepdims=True),
        gap_unit=usual_x * usual_c,
        offset=program.d.at(symbols)[0],
    )


def objective(program: Program, symbols: Numeric, x: Numeric) -> Numeric:
    """Return cᵀx + d + ½ Σ ws²."""
    rows = program.square_rows
    s = program.G.rows(rows).times(symbols, x) + program.h[rows].at(symbols)
    linear = (program.c.at(symbols) * x).sum() + program.d.at(symbols)[0]
    return linear + (program.weights.at(symbols) * s**2).sum() / 2


def lagrangian(program: Program, symbols: Array, point: tuple[Array, Array]) -> Numeric:
    """Return the objective minus zᵀs at the point (x, z). Squares count only in the objective."""
    x, z = point
    z = z.at[program.equalities : program.first_inequality].set(0)
    value = objective(program, symbols, x)
    s = program.G.times(symbols, x) + program.h.at(symbols)
    return value - (z * s).sum()
