"""Minimise the square of a norm that is the whole objective.

The program has a variable t that is only in the objective and in the head of a second-order cone:

    minimise  cost·t   subject to  coefficient·t ≥ ‖s‖.

It becomes "minimise ½‖s‖²", with the same minimisers. The variable t and the cone go, which frees a
matrix variable from the norm's cone. The multipliers of the new squares are −s, so they give ‖s‖.
On the way back t = ‖s‖ / coefficient, and the head's multiplier is cost / coefficient. All other
multipliers are scaled by the head's multiplier over ‖s‖.

Near zero the square has half the digits, and the way back divides by the norm. The judge of the
model sees that loss, and the planner then solves the program with its cone.
"""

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

# With fewer entries or variables than this, the cone costs less than compiling both forms would.
_LEAST_LENGTH = 50


class _Norm(NamedTuple):
    """Where the norm of the module's docstring is in a program."""

    variable: int  # the number of t
    cone: int  # the number of the cone
    head: int  # the cone's first row
    stop: int  # the row after the cone
    coefficient: float
    cost: float


class _NormBack(NamedTuple):
    variables_back: WayBack
    rows_back: WayBack
    norm: _Norm

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        norm = self.norm
        x, z, cost_weight = self.rows_back(symbols, self.variables_back(symbols, point))
        xp = arrays_of(x)
        square = (z[norm.head + 1 : norm.stop] ** 2).sum()
        length = xp.sqrt(xp.where(square > 0, square, 1))
        t = (square > 0) * length / norm.coefficient
        x = xp.where(np.arange(len(x)) == norm.variable, t, x)

        price = norm.cost / norm.coefficient
        head_multiplier = cost_weight * price
        # A certificate of infeasibility does not involve the objective, so it keeps its scale.
        scale = xp.where(cost_weight > 0, price / length, 1)
        z = xp.where(np.arange(len(z)) == norm.head, head_multiplier, z * scale)
        return ModelPoint(x, z, cost_weight)


def square_the_norm(program: Program) -> Rewritten | None:
    """Turn the rows under the norm into squares of weight 1, and drop t and the cone's head."""
    norm = _find_norm(program)
    if norm is None:
        return None
    rows = np.arange(len(program.h))
    under_norm = rows[norm.head + 1 : norm.stop]
    other_rows = np.delete(rows, slice(norm.head, norm.stop))
    new_rows = np.insert(other_rows, program.equalities, under_norm)
    squared, rows_back = mix_rows(
        program,
        Matrix.selection(new_rows, len(rows)),
        d=Affine.of([0.0]),
        weights=Affine.of(np.ones(len(under_norm))),
        cones=program.cones[: norm.cone] + program.cones[norm.cone + 1 :],
    )
    n = len(program.c)
    keeping = Matrix.selection(np.delete(np.arange(n), norm.variable), n).T
    without_t, variables_back = replace_variables(squared, keeping, Affine.of(np.zeros(n)))
    return Rewritten(without_t, _NormBack(variables_back, rows_back, norm))


def _find_norm(program: Program) -> _Norm | None:
    """Return the norm that is the whole objective, if there is one and it is long enough."""
    G = program.G
    with_cost = np.flatnonzero(~program.c.is_zero)
    if len(program.weights) or len(with_cost) != 1:
        return None
    variable = int(with_cost[0])
    entries = np.flatnonzero(G.column == variable)
    if len(entries) != 1:
        return None

    head = int(G.row[entries[0]])
    cones = np.flatnonzero(program.cone_starts[:-1] == head)
    holds_only_t = G.row_lengths[head] == 1 and program.h.is_zero[head]
    if not (len(cones) and holds_only_t):
        return None
    block = program.cones[cones[0]]
    if block.cone != "soc" or min(block.size, len(program.c)) < _LEAST_LENGTH:
        return None

    # A value that depends on a parameter is NaN here, and fails the test.
    coefficient = float(G.values.known[entries[0]])
    cost = float(program.c.known[variable])
    if not (coefficient > 0 and cost > 0):
        return None
    return _Norm(
        variable=variable,
        cone=int(cones[0]),
        head=head,
        stop=head + block.size,
        coefficient=coefficient,
        cost=cost,
    )
