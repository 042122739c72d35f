"""Pose a program as the primal of a standard form. This suits matrix variables.

X holds a slack for each row that is no equality, and then the variables that are not tied to a row
(see `ties`). Let u list these as rows, so that a matrix gives its upper triangle. Solving the tied
rows for their variables gives

    x = mixing·u + shift.

The other rows become the constraints Gx + h − slack = 0. A square ½ws² becomes the weight w on its
slack in Q, unless it is folded: then it has no slack, and is expanded as a square in one entry of
u.

On the way back, x follows from the formula above. The multipliers are y for the equalities, −ws for
the squares, and S for the inequalities and the cones.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status
from jaxsdp._presolve.affine import Affine, pick
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.placing import Placing, Standard, nonempty, place_rows
from jaxsdp._presolve.program import ModelPoint, Program, row_count
from jaxsdp._presolve.ties import Ties, are_even


class _Objective(NamedTuple):
    """The function offset + Σ (cost·u + ½ curvature·u²)."""

    cost: Affine
    curvature: Affine
    offset: Affine


class PrimalForm:
    """The primal form of a program, for a given choice of ties."""

    name = "primal"
    # These statuses of the standard form mean that the program is infeasible or unbounded.
    infeasible = Status.PRIMAL_INFEASIBLE
    unbounded = Status.DUAL_INFEASIBLE

    def __init__(self, program: Program, ties: Ties) -> None:
        symbols = program.symbols
        G = program.G
        count = len(program.h)
        tied = np.append(ties.direct, ties.indirect)
        folded_rows = G.row[ties.folded]

        # u holds the squares that are not folded, the inequalities, the cones and the free x.
        squares = np.setdiff1d(program.square_rows, folded_rows)
        slack_rows = np.append(squares, np.arange(program.first_inequality, count))
        free = np.setdiff1d(np.arange(len(program.c)), G.column[tied])
        weights = program.weights[squares - program.equalities]
        blocks = nonempty(
            Block("squared" if (weights.known > 0).all() else "free", len(squares)),
            Block("nonneg", program.inequalities),
            *program.cones,
            Block("free", len(free)),
        )
        placing = place_rows(blocks)
        u_from_X = placing.reading
        length = len(slack_rows) + len(free)
        slacks = Matrix.of((count, length), slack_rows, np.arange(len(slack_rows)), 1.0)

        # Express the variables by u, and with them the constraints and the objective.
        mixing, shift = _solve_ties(program, ties, slacks, free)
        constraints = np.setdiff1d(np.arange(count), np.append(G.row[tied], folded_rows))
        constraint_G = G.rows(constraints)
        A_in_u = constraint_G.matmul(mixing, symbols) - slacks.rows(constraints)
        A = A_in_u.matmul(u_from_X, symbols)
        b = -(constraint_G.dot(shift, symbols) + program.h[constraints])
        objective = _objective_in_u(program, mixing, shift, weights, folded_rows)
        C = u_from_X.T.dot(objective.cost, symbols)
        Q = _weights_of_blocks(blocks, objective.curvature, placing)
        self.standard = Standard.of(blocks, C=C, A=A, b=b, Q=Q, offset=objective.offset)

        # Keep what the way back needs.
        self._x_from_X = mixing.matmul(u_from_X, symbols)
        self._shift = shift
        self._equalities = program.equalities
        self._weights = program.weights
        self._square_G = G.rows(program.square_rows)
        self._square_h = program.h[program.square_rows]
        self._z_from_S = placing.multipliers.rows(np.arange(len(squares), len(slack_rows)))

    def point(self, symbols: Numeric, Z: Variables, cost_weight: Numeric) -> ModelPoint:
        """Turn a point of the standard form into a point of the program."""
        x = self._x_from_X.times(symbols, Z.X) + self._shift.at(symbols)
        minus_weights = -cost_weight * self._weights.at(symbols)
        squared_rows = self._square_G.times(symbols, x) + self._square_h.at(symbols)
        of_squares = minus_weights * squared_rows
        of_equalities = pick(Z.y, np.arange(self._equalities))
        of_cones = self._z_from_S.times(symbols, Z.S)
        z = arrays_of(x).concatenate([of_equalities, of_squares, of_cones])
        return ModelPoint(x, z, cost_weight)


def _solve_ties(
    program: Program, ties: Ties, slacks: Matrix, free: np.ndarray
) -> tuple[Matrix, Affine]:
    """Return `mixing` and `shift` with x = mixing·u + shift.

    Args:
        slacks: The map from u to each row's slack.
        free: The variables that are not tied, which are the last entries of u.
    """
    symbols = program.symbols
    G = program.G
    n = len(program.c)
    length = slacks.shape[1]
    mixing = Matrix.of((n, length), free, np.arange(length - len(free), length), 1.0)
    shift = Affine.of(np.zeros(n))
    # A tied variable is (slack − h − the row's other terms) / coefficient. The other terms of an
    # indirect tie hold variables with direct ties, so those are solved first.
    for entries in (ties.direct, ties.indirect):
        rows = G.row[entries]
        tied_G = G.rows(rows)
        inverses = 1 / G.values.constant[entries]
        dividing = Matrix.of((n, len(rows)), G.column[entries], np.arange(len(rows)), inverses)
        shift += -dividing.dot(tied_G.dot(shift, symbols) + program.h[rows], symbols)
        mixing += dividing.matmul(slacks.rows(rows) - tied_G.matmul(mixing, symbols), symbols)
    return mixing, shift


def _objective_in_u(
    program: Program, mixing: Matrix, shift: Affine, slack_weights: Affine, folded_rows: np.ndarray
) -> _Objective:
    """Substitute x = mixing·u + shift in the objective.

    Args:
        slack_weights: The weights of the squares that have slacks, which come first in u.
        folded_rows: The other squares.
    """
    symbols = program.symbols
    length = mixing.shape[1]
    cost = mixing.T.dot(program.c, symbols)
    offset = program.d + symbols.product(program.c, shift).total()

    # A folded square is ½w(g·u + r)² = ½wg²·u² + wrg·u + ½wr², for a single entry of u.
    folded_G = program.G.rows(folded_rows)
    g = folded_G.matmul(mixing, symbols)
    r = folded_G.dot(shift, symbols) + program.h[folded_rows]
    w = program.weights[folded_rows - program.equalities]
    wgg = symbols.product(w[g.row], symbols.product(g.values, g.values))
    wr = symbols.product(w, r)
    slack_curvature = slack_weights.summed(np.arange(len(slack_weights)), length)
    return _Objective(
        cost=cost + g.T.dot(wr, symbols),
        curvature=wgg.summed(g.column, length) + slack_curvature,
        offset=offset + symbols.product(wr, r).total() * 0.5,
    )


def _weights_of_blocks(
    blocks: tuple[Block, ...], curvature: Affine, placing: Placing
) -> list[Affine | None]:
    """Return each block's Q from the curvature in u: None, one weight, or one for each entry."""
    row_starts = np.cumsum([0, *map(row_count, blocks)])
    starts = block_starts(blocks)
    is_zero = curvature.is_zero
    probed_weights = curvature.probe(0) / placing.copies
    Q: list[Affine | None] = []
    for block, start, first, stop in zip(blocks, starts, row_starts, row_starts[1:], strict=False):
        if is_zero[first:stop].all():
            Q.append(None)
        elif are_even(probed_weights[first:stop]):
            Q.append(curvature[first : first + 1])
        else:
            places = placing.reading.rows(np.arange(first, stop)).column - start
            Q.append(curvature[first:stop].summed(places, block.length))
    return Q
