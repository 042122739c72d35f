"""Minimise the square of a norm that is the whole objective. That frees a matrix variable from the norm's cone.

Near zero the square has half the digits, and the multipliers' way back divides by the norm. The judge of the model sees
that, and the program is then solved with its cone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import (
    ModelPoint,
    Program,
    Rewritten,
    WayBack,
    mix_rows,
    replace_variables,
)

_LEAST_LENGTH = (
    50  # with fewer entries or variables, the cone costs less than compiling both forms would
)


class _Back(NamedTuple):
    variables: WayBack
    rows: WayBack
    head: int
    length: int
    variable: int
    coefficient: float
    cost: float

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        x, z, share = self.rows(symbols, self.variables(symbols, point))
        xp = arrays_of(x)
        square = (z[self.head + 1 : self.head + self.length] ** 2).sum()
        norm = xp.sqrt(xp.where(square > 0, square, 1))
        price = self.cost / self.coefficient
        x = xp.where(np.arange(len(x)) == self.variable, (square > 0) * norm / self.coefficient, x)
        z = xp.where(
            np.arange(len(z)) == self.head, share * price, z * xp.where(share > 0, price / norm, 1)
        )
        return ModelPoint(x, z, share)


def square_the_norm(program: Program) -> Rewritten:
    G = program.G
    costly = np.flatnonzero(~program.c.is_zero)
    if (
        len(program.weights)
        or len(costly) != 1
        or len(entry := np.flatnonzero(G.column == costly[0])) != 1
    ):
        return None
    head = G.row[entry[0]]
    coefficient = G.values.known[entry[0]]
    cost = program.c.known[costly[0]]
    found = np.flatnonzero(program.cone_starts[:-1] == head)
    if not (
        len(found)
        and G.row_lengths[head] == 1
        and program.h.is_zero[head]
        and coefficient > 0
        and cost > 0
    ):
        return None
    cone = program.cones[found[0]]
    rows = np.arange(len(program.h))
    if cone.cone != "soc" or min(cone.size, len(program.c)) < _LEAST_LENGTH:
        return None
    others = np.delete(rows, np.s_[head : head + cone.size])
    order = np.insert(others, program.equalities, rows[head + 1 : head + cone.size])
    cones = program.cones[: found[0]] + program.cones[found[0] + 1 :]
    weights = Affine.of(np.ones(cone.size - 1))
    n = len(program.c)
    squared, rows_back = mix_rows(
        program, Matrix.selection(order, len(rows)), weights=weights, cones=cones
    )
    keeping = Matrix.selection(np.delete(np.arange(n), costly), n).T
    rewritten, variables_back = replace_variables(
        replace(squared, d=Affine.of([0.0])), keeping, Affine.of(np.zeros(n))
    )
    return rewritten, _Back(
        variables_back,
        rows_back,
        int(head),
        cone.size,
        int(costly[0]),
        float(coefficient),
        float(cost),
    )
