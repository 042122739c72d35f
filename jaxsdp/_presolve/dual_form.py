"""The dual form: the program's variables are y, and its slacks are S. This suits inequalities in a few variables."""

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
    name = "dual"
    infeasible = Status.DUAL_INFEASIBLE
    unbounded = Status.PRIMAL_INFEASIBLE

    def __init__(self, program: Program) -> None:
        symbols = program.symbols
        squares = Block("squared", len(program.weights))
        blocks = (
            nonempty(
                Block("free", program.equalities), squares, Block("nonneg", program.inequalities)
            )
            + program.cones
        )
        reading, copies = place_rows(blocks)
        self._multipliers = reading.scaled_rows(copies)
        if any(block.cone in ("exp", "pow") for block in blocks):
            self._multipliers = _into_dual_cones(program).T.matmul(self._multipliers, symbols)
        C = self._multipliers.T.dot(program.h, symbols)
        A = -program.G.T.matmul(self._multipliers, symbols)
        Q = [
            Affine.of(1 / program.weights.constant) if block is squares else None
            for block in blocks
        ]
        self.standard = Standard.of(blocks, C, A, -program.c, Q, -program.d)

    def point(self, symbols: Numeric, Z: Variables, share: Numeric) -> ModelPoint:
        return ModelPoint(Z.y, self._multipliers.times(symbols, Z.X), share)


def _into_dual_cones(program: Program) -> Matrix:
    """A map of the rows that takes each exponential and power cone onto its dual, where S lies."""
    count = len(program.h)
    diagonal = np.ones(count)
    first = [np.zeros(0, int)]
    for block, start in zip(program.cones, program.cone_starts, strict=False):
        triples = np.arange(start, start + block.size, 3)
        if block.cone == "pow":  # to (αa, (1 − α)b, c)
            diagonal[triples] = block.powers
            diagonal[triples + 1] = 1 - np.array(block.powers)
        elif block.cone == "exp":  # to (−b, −a − b, c)
            diagonal[triples] = 0
            diagonal[triples + 1] = -1
            first.append(triples)
    a = np.concatenate(first)
    every = np.arange(count)
    values = np.append(diagonal, -np.ones(2 * len(a)))
    return Matrix.of(
        (count, count), np.concatenate([every, a, a + 1]), np.concatenate([every, a + 1, a]), values
    )
