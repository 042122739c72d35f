"""Pose a program as the dual of a standard form. This suits inequalities in a few variables.

The program's variables become y, and its rows s = Gx + h become S = C − A*y. So C = h, A* = −G and
b = −c, and the standard form's objective is minus the program's. Each group of rows is a block:

    equalities      a free block, where S is zero;
    squares         a block with Q = 1/w, since ½ws² is the conjugate of ½X²/w;
    inequalities    a nonnegative block;
    each cone       a block of the same kind.

S lies in the dual cones. So the rows of exponential and power cones, which are not self-dual, are
first mapped onto those. On the way back x is y, and the multipliers z are read from X.
"""

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._data.layout import Block
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.placing import Standard, nonempty, place_rows
from jaxsdp._presolve.program import ModelPoint, Program


class DualForm:
    """The dual form of a program whose weights are positive constants."""

    name = "dual"
    # These statuses of the standard form mean that the program is infeasible or unbounded.
    infeasible = Status.DUAL_INFEASIBLE
    unbounded = Status.PRIMAL_INFEASIBLE

    def __init__(self, program: Program) -> None:
        symbols = program.symbols
        squares = Block("squared", len(program.weights))
        equalities = Block("free", program.equalities)
        inequalities = Block("nonneg", program.inequalities)
        blocks = nonempty(equalities, squares, inequalities) + program.cones

        # z = z_from_X·X, and the transpose of this map takes the rows s to S.
        z_from_X = place_rows(blocks).multipliers
        if any(block.cone in ("exp", "pow") for block in blocks):
            z_from_X = _onto_dual_cones(program).T.matmul(z_from_X, symbols)
        self._z_from_X = z_from_X

        C = z_from_X.T.dot(program.h, symbols)
        A = -program.G.T.matmul(z_from_X, symbols)
        inverse_weights = Affine.of(1 / program.weights.constant)
        Q = [inverse_weights if block is squares else None for block in blocks]
        self.standard = Standard.of(blocks, C=C, A=A, b=-program.c, Q=Q, offset=-program.d)

    def point(self, symbols: Numeric, Z: Variables, cost_weight: Numeric) -> ModelPoint:
        """Turn a point of the standard form into a point of the program."""
        return ModelPoint(x=Z.y, z=self._z_from_X.times(symbols, Z.X), cost_weight=cost_weight)


def _onto_dual_cones(program: Program) -> Matrix:
    """Return a map of the rows that takes each exponential and power cone onto its dual cone.

    A triple (a, b, c) goes to (αa, (1 − α)b, c) in a power cone, and to (−b, −a − b, c) in an
    exponential cone. The other rows stay.
    """
    count = len(program.h)
    diagonal = np.ones(count)
    exponential_triples = [np.zeros(0, int)]
    for block, start in zip(program.cones, program.cone_starts, strict=False):
        triples = np.arange(start, start + block.size, 3)
        if block.cone == "pow":
            diagonal[triples] = block.powers
            diagonal[triples + 1] = 1 - np.array(block.powers)
        elif block.cone == "exp":
            diagonal[triples] = 0
            diagonal[triples + 1] = -1
            exponential_triples.append(triples)
    every_row = np.arange(count)
    a = np.concatenate(exponential_triples)
    b = a + 1
    row = np.concatenate([every_row, a, b])
    column = np.concatenate([every_row, b, a])
    return Matrix.of((count, count), row, column, np.append(diagonal, -np.ones(2 * len(a))))
