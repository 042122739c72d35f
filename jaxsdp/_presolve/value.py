"""A program's objective and its Lagrangian."""

from jax import Array

from jaxsdp._backend.tracing import Numeric
from jaxsdp._presolve.program import Program


def objective(program: Program, symbols: Numeric, x: Numeric) -> Numeric:
    squares = program.G.rows(program.square_rows).times(symbols, x) + program.h[program.square_rows].at(symbols)
    linear = (program.c.at(symbols) * x).sum() + program.d.at(symbols)[0]
    return linear + (program.weights.at(symbols) * squares**2).sum() / 2


def lagrangian(program: Program, symbols: Array, point: tuple[Array, Array]) -> Numeric:
    x, z = point
    z = z.at[program.equalities : program.equalities + len(program.weights)].set(0)  # the squares are in the objective
    return objective(program, symbols, x) - (z * (program.G.times(symbols, x) + program.h.at(symbols))).sum()
