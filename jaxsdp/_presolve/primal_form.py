"""The primal form: the program's slacks are X. This suits matrix variables.

A variable is tied to a row that it can be read from, and that row is then no constraint. Other variables are free.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric, arrays_of
from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status
from jaxsdp._presolve.affine import Affine, pick
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.placing import Standard, nonempty, place_rows
from jaxsdp._presolve.program import ModelPoint, Program, row_count
from jaxsdp._presolve.substitution import MOST_SHIFT

_SHORT_ROW = 3  # entries of a row that an epigraph variable may be tied to
# Uneven weights on a matrix cost a factor with a row for each of its entries. For fewer squares, copies are cheaper.
_UNEVEN_SHARE = 1 / 3
_EVEN = 1e-13


class Ties(NamedTuple):
    """Each array holds numbers of G's entries."""

    direct: np.ndarray  # alone in their rows
    indirect: np.ndarray  # in short rows, whose other variables are tied directly or free
    folded: (
        np.ndarray
    )  # alone in square rows, which become Q on the slack that the variable is tied to
    size: int  # of the normal equations


def _cone_of(program: Program, rows: np.ndarray) -> np.ndarray:
    """The number of each row's cone, or −1."""
    return np.searchsorted(program.cone_starts, rows, side="right") - 1


def _one_each(entries: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return entries[np.unique(keys[entries], return_index=True)[1]]


def find_ties(program: Program) -> Ties:
    G = program.G
    n = len(program.c)
    starts = program.cone_starts
    length = G.row_lengths[G.row]
    cone = _cone_of(program, G.row)
    factor = G.values.known
    words = np.array([*(block.cone for block in program.cones), ""])[cone]
    in_matrix = np.isin(words, MATRIX_WORDS)
    is_inequality = program.is_inequality(G.row)
    is_square = (G.row >= program.equalities) & (cone < 0) & ~is_inequality
    # x = slack − h loses the digits of x where h is a loose bound, or a parameter that may become one. A matrix
    # variable is worth that risk for its lower bound. A square or a norm holds a target, and no bound.
    shift = np.abs(program.h.known[G.row] / factor)
    is_safe = (shift <= MOST_SHIFT) | (in_matrix & (factor > 0) & np.isnan(shift))
    is_safe |= is_square | ((words == "soc") & (G.row > starts[cone]))
    is_safe &= (G.row >= program.equalities) & ~np.isnan(factor)

    direct = np.flatnonzero(is_safe & (length == 1))
    direct = _one_each(
        direct[np.lexsort([shift[direct], is_square[direct], ~in_matrix[direct]])], G.column
    )
    tie = np.full(n, -1)
    tie[G.column[direct]] = direct

    # An epigraph variable, such as t ≥ ±x, has a cost and two inequalities.
    is_epigraph = (
        (tie < 0) & ~program.c.is_zero & (np.bincount(G.column, ~is_inequality * 3 + 1, n) <= 2)
    )
    is_only = np.bincount(G.row, is_epigraph[G.column], len(program.h))[G.row] == 1
    indirect = _one_each(
        np.flatnonzero(is_safe & is_epigraph[G.column] & is_only & (length <= _SHORT_ROW)), G.column
    )

    folded = np.flatnonzero(is_square & (length == 1) & (tie[G.column] != np.arange(len(length))))
    host = tie[G.column[folded]]
    keep = (host < 0) | (cone[host] < 0)
    for k in np.unique(cone[host[~keep & in_matrix[host]]]):
        inside = ~keep & (cone[host] == k)
        keep |= inside & _takes_weights(program, k, folded[inside], host[inside])
    free = n - len(direct) - len(indirect)
    return Ties(
        direct,
        indirect,
        folded[keep],
        len(program.h) - len(direct) - len(indirect) - keep.sum() + free,
    )


def _takes_weights(program: Program, k: int, squares: np.ndarray, hosts: np.ndarray) -> bool:
    block = program.cones[k]
    G = program.G
    weights = program.weights.probe(0)[G.row[squares] - program.equalities]
    weights = weights * (G.values.probe(0)[squares] / G.values.constant[hosts]) ** 2
    totals = np.bincount(G.row[hosts] - program.cone_starts[k], weights, row_count(block))
    is_many = block.cone == "psd" and np.count_nonzero(totals) >= _UNEVEN_SHARE * len(totals)
    return bool(is_many) or _is_even(totals / place_rows((block,)).copies)


def _is_even(weights: np.ndarray) -> bool:
    return bool(np.ptp(weights) <= _EVEN * np.abs(weights).max())


class PrimalForm:
    name = "primal"
    infeasible = Status.PRIMAL_INFEASIBLE
    unbounded = Status.DUAL_INFEASIBLE

    def __init__(self, program: Program, ties: Ties) -> None:
        symbols = program.symbols
        G = program.G
        n = len(program.c)
        count = len(program.h)
        tied = np.append(ties.direct, ties.indirect)
        free = np.setdiff1d(np.arange(n), G.column[tied])
        # The rows that have a slack, and then the free variables, are the rows of the blocks.
        squares = np.setdiff1d(program.square_rows, G.row[ties.folded])
        slack_rows = np.append(squares, np.arange(program.equalities + len(program.weights), count))
        weights = program.weights[squares - program.equalities]
        own_squares = Block("squared" if (weights.known > 0).all() else "free", len(squares))
        blocks = nonempty(
            own_squares,
            Block("nonneg", program.inequalities),
            *program.cones,
            Block("free", len(free)),
        )
        reading, copies = place_rows(blocks)
        slacks = Matrix.of((count, reading.shape[0]), slack_rows, np.arange(len(slack_rows)), 1.0)

        # x = mixing·u + shift, where u holds the blocks' rows.
        mixing = Matrix.of((n, reading.shape[0]), free, len(slack_rows) + np.arange(len(free)), 1.0)
        shift = Affine.of(np.zeros(n))
        for entry in ties.direct, ties.indirect:
            rows = G.row[entry]
            known = G.rows(G.row[entry])
            solving = Matrix.of(
                (n, len(rows)), G.column[entry], np.arange(len(rows)), 1 / G.values.constant[entry]
            )
            shift += -solving.dot(known.dot(shift, symbols) + program.h[rows], symbols)
            mixing += solving.matmul(slacks.rows(rows) + -known.matmul(mixing, symbols), symbols)

        kept = np.setdiff1d(np.arange(count), np.append(G.row[tied], G.row[ties.folded]))
        A = (G.rows(kept).matmul(mixing, symbols) + -slacks.rows(kept)).matmul(reading, symbols)
        b = -(G.rows(kept).dot(shift, symbols) + program.h[kept])
        cost = mixing.T.dot(program.c, symbols)
        offset = program.d + symbols.product(program.c, shift).total()

        # A folded square is ½w(g·u + r)² in a single u.
        rows = G.row[ties.folded]
        g = G.rows(rows).matmul(mixing, symbols)
        r = G.rows(rows).dot(shift, symbols) + program.h[rows]
        w = program.weights[rows - program.equalities]
        curvature = symbols.product(w[g.row], symbols.product(g.values, g.values)).summed(
            g.column, len(cost)
        )
        curvature += weights.summed(np.arange(len(weights)), len(cost))
        cost += g.T.dot(wr := symbols.product(w, r), symbols)
        offset += symbols.product(wr, r).total() * 0.5

        Q = _weights_of_blocks(blocks, curvature, reading, copies)
        self.standard = Standard.of(blocks, reading.T.dot(cost, symbols), A, b, Q, offset)
        self._variables = mixing.matmul(reading, symbols)
        self._shift = shift
        self._equalities = program.equalities
        self._weights = program.weights
        self._squares = G.rows(program.square_rows), program.h[program.square_rows]
        self._multipliers = reading.scaled_rows(copies).rows(
            np.arange(len(squares), len(slack_rows))
        )

    def point(self, symbols: Numeric, Z: Variables, share: Numeric) -> ModelPoint:
        x = self._variables.times(symbols, Z.X) + self._shift.at(symbols)
        squares = (
            -share
            * self._weights.at(symbols)
            * (self._squares[0].times(symbols, x) + self._squares[1].at(symbols))
        )
        parts = (
            pick(Z.y, np.arange(self._equalities)),
            squares,
            self._multipliers.times(symbols, Z.S),
        )
        return ModelPoint(x, arrays_of(x).concatenate(parts), share)


def _weights_of_blocks(
    blocks: tuple[Block, ...], curvature: Affine, reading: Matrix, copies: np.ndarray
) -> list[Affine | None]:
    """Each block's Q, from the weight of the square of each of its rows."""
    Q: list[Affine | None] = []
    ends = np.cumsum([0, *map(row_count, blocks)])
    is_zero = curvature.is_zero
    probe = curvature.probe(0) / copies
    for block, start, first, last in zip(
        blocks, block_starts(blocks), ends, ends[1:], strict=False
    ):
        if is_zero[first:last].all():
            Q.append(None)
        elif _is_even(probe[first:last]):
            Q.append(curvature[first : first + 1])
        else:
            places = reading.rows(np.arange(first, last)).column - start
            Q.append(curvature[first:last].summed(places, block.length))
    return Q
