"""A program's optimal value. Its derivative is the Lagrangian's, which needs no linear solve."""

from functools import partial

import jax
from jax import Array

from jaxsdp._backend.tracing import Numeric, usual_promotion
from jaxsdp._presolve.program import Program


def objective(program: Program, symbols: Numeric, x: Numeric) -> Numeric:
    squares = program.G.rows(program.square_rows).times(symbols, x) + program.h[program.square_rows].at(symbols)
    linear = (program.c.at(symbols) * x).sum() + program.d.at(symbols)[0]
    return linear + (program.weights.at(symbols) * squares**2).sum() / 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_value(program: Program, symbols: Array, x: Array, z: Array) -> Numeric:
    return objective(program, symbols, x)


@optimal_value.defjvp
@usual_promotion()
def _optimal_value_jvp(program: Program, primals: tuple, tangents: tuple) -> tuple[Numeric, Array]:
    symbols, x, z = primals
    z = z.at[program.equalities : program.equalities + len(program.weights)].set(0)  # the squares are in the objective

    def lagrangian(symbols: Array) -> Numeric:
        return objective(program, symbols, x) - (z * (program.G.times(symbols, x) + program.h.at(symbols))).sum()

    return optimal_value(program, *primals), jax.jvp(lagrangian, (symbols,), tangents[:1])[1]
