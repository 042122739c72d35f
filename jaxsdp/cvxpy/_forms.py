"""The two ways to pass a cone program to `solve`, and the choice of the one with fewer constraints."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp._data.layout import Block, offsets
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status
from jaxsdp._data.structure import Values, sparse_structure
from jaxsdp.cvxpy._program import Program, place_rows, times


def _map(height: int, width: int, row: Any, column: Any, values: Any) -> scipy.sparse.coo_array:
    return scipy.sparse.coo_array((np.broadcast_to(values, len(row)), (row, column)), shape=(height, width))


class DualForm:
    """The model's variables are y, and its slacks are S. This suits matrix inequalities in a few variables."""

    infeasible, unbounded = Status.DUAL_INFEASIBLE, Status.PRIMAL_INFEASIBLE

    def __init__(self, program: Program) -> None:
        free = (Block("free", program.equalities),) if program.equalities else ()
        blocks, n, rows = free + program.blocks, program.c.shape[0], program.h.shape[0]
        place, weight = place_rows(blocks)
        self.structure, order = sparse_structure(blocks, n, program.column, place[program.row])
        self._rows = _map(rows, offsets(blocks)[-1], np.arange(rows), place, weight)
        A = scipy.sparse.diags_array(-weight[program.row[order]]) @ program.G[order]
        self._maps = [matrix.tocoo() for matrix in (self._rows.T @ program.h, A, -program.c)]

    def values(self, parameters: Any) -> Values:
        return Values(*(times(matrix, parameters) for matrix in self._maps))

    def variables(self, parameters: Any, Z: Variables) -> Any:
        return Z.y

    def multipliers(self, Z: Variables) -> Any:
        return times(self._rows, Z.X)


class _Pivots(NamedTuple):
    """Variables that are themselves a slack: s[row] = factor·x[column] + h[row], with a constant factor."""

    row: np.ndarray
    column: np.ndarray
    factor: np.ndarray


def _find_pivots(program: Program) -> _Pivots:
    is_constant = np.diff(program.G[:, :-1].indptr) == 0
    is_alone = np.bincount(program.row)[program.row] == 1
    # Backwards, so that a variable in several cones is tied to a matrix if it is in one.
    entry = np.flatnonzero(is_constant & is_alone & (program.row >= program.equalities))[::-1]
    entry = entry[np.unique(program.column[entry], return_index=True)[1]]
    return _Pivots(program.row[entry], program.column[entry], program.G[:, [-1]].toarray()[entry, 0])


class PrimalForm:
    """The slacks are X, with a free block for the variables that are no slack. This suits matrix variables."""

    infeasible, unbounded = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE

    def __init__(self, program: Program, pivots: _Pivots) -> None:
        (n, width), rows, equalities = program.c.shape, program.h.shape[0], program.equalities
        free = np.setdiff1d(np.arange(n), pivots.column)
        blocks = program.blocks + ((Block("free", len(free)),) if len(free) else ())
        size, (place, weight) = offsets(blocks)[-1], place_rows(program.blocks)

        # x = factor·X[x_place] − shift
        x_place, factor = np.empty(n, int), np.ones(n)
        x_place[free] = size - len(free) + np.arange(len(free))
        x_place[pivots.column] = place[pivots.row - equalities]
        factor[pivots.column] = weight[pivots.row - equalities] / pivots.factor
        self._x = _map(n, size, np.arange(n), x_place, factor)
        self._shift = (_map(n, rows, pivots.column, pivots.row, 1 / pivots.factor) @ program.h).tocoo()

        # Every other row stays a constraint, Gx − s = −h.
        kept = np.setdiff1d(np.arange(rows), pivots.row)
        entry, slack = np.flatnonzero(np.isin(program.row, kept)), kept[kept >= equalities] - equalities
        constraint, self._column = np.searchsorted(kept, program.row[entry]), program.column[entry]
        self.structure, order = sparse_structure(
            blocks,
            len(kept),
            np.concatenate([constraint, equalities + np.arange(len(slack))]),
            np.concatenate([x_place[self._column], place[slack]]),
        )
        slack_values = _map(len(slack), width, np.arange(len(slack)), np.full(len(slack), width - 1), -weight[slack])
        A = scipy.sparse.vstack(
            [scipy.sparse.diags_array(factor[self._column]) @ program.G[entry], slack_values], "csr"
        )
        self._maps = [m.tocoo() for m in (self._x.T @ program.c, A[order], program.h[kept], program.G[entry])]
        self._row_sums = _map(len(kept), len(entry), constraint, np.arange(len(entry)), 1.0)
        self._cone_rows, self._equalities = _map(len(place), size, np.arange(len(place)), place, weight), equalities

    def values(self, parameters: Any) -> Values:
        C, A, h, G = (times(matrix, parameters) for matrix in self._maps)
        return Values(C, A, times(self._row_sums, G * times(self._shift, parameters)[self._column]) - h)

    def variables(self, parameters: Any, Z: Variables) -> Any:
        return times(self._x, Z.X) - times(self._shift, parameters)

    def multipliers(self, Z: Variables) -> Any:
        return np.concatenate([Z.y[: self._equalities], times(self._cone_rows, Z.S)])


Form = DualForm | PrimalForm


def smaller_form(program: Program) -> Form:
    pivots = _find_pivots(program)
    is_primal = program.h.shape[0] - len(pivots.row) <= program.c.shape[0]
    return PrimalForm(program, pivots) if is_primal else DualForm(program)
