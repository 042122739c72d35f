"""A model as a cone program, and the two operations that most rewritings are made of.

The program is

    minimise  cᵀx + d + ½ Σ wᵢsᵢ²,   where s = Gx + h.

The rows of s come in four groups, in this order: the equalities (s = 0), the squares that the sum
runs over, the inequalities (s ≥ 0), and the rows of the cones. Each row has a multiplier in z. At
an optimum c = Gᵀz, and the multiplier of a square is −wᵢsᵢ.

A rewriting is a function from a program to a new program and a `WayBack`. The two operations are

    mix_rows             new s = M·s,               which is undone by  z = Mᵀ·(new z);
    replace_variables    x = M·(new x) + shift,     which leaves z as it is.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._data.layout import Block, runs
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.matrix import Matrix


def row_count(block: Block) -> int:
    """Return the number of rows that a cone has in a program.

    A matrix has a row for each entry of its upper triangle. In a Hermitian matrix these are the
    real parts, and a row for each imaginary part above the diagonal follows them.
    """
    if block.cone == "psd":
        return block.size * (block.size + 1) // 2
    if block.cone == "hermitian":
        return block.size**2
    return block.size


@dataclass(frozen=True, eq=False)
class Program:
    """The program of the module's docstring. All its data are affine in `symbols`."""

    symbols: Symbols
    c: Affine
    d: Affine
    G: Matrix
    h: Affine
    weights: Affine  # w has one entry for each square row.
    equalities: int
    inequalities: int
    cones: tuple[Block, ...]

    @property
    def first_inequality(self) -> int:
        """Return the number of the row that follows the squares."""
        return self.equalities + len(self.weights)

    @property
    def square_rows(self) -> np.ndarray:
        return np.arange(self.equalities, self.first_inequality)

    @property
    def inequality_rows(self) -> np.ndarray:
        return self.first_inequality + np.arange(self.inequalities)

    @property
    def cone_starts(self) -> np.ndarray:
        """Return the first row of each cone, followed by the number of all rows."""
        lengths = [self.first_inequality + self.inequalities]
        counts = [1]
        for block, count in runs(self.cones):
            lengths.append(row_count(block))
            counts.append(count)
        return np.cumsum(np.repeat(lengths, counts))

    def is_inequality(self, rows: np.ndarray) -> np.ndarray:
        first = self.first_inequality
        return (rows >= first) & (rows < first + self.inequalities)

    def is_square(self, rows: np.ndarray) -> np.ndarray:
        return (rows >= self.equalities) & (rows < self.first_inequality)

    def cone_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the number of each row's cone, or −1 for a row that is in none."""
        return np.searchsorted(self.cone_starts, rows, side="right") - 1

    def is_in(self, words: tuple[str, ...], rows: np.ndarray) -> np.ndarray:
        """Mark the rows that belong to a cone of one of the named kinds."""
        is_named = np.array([False, *(block.cone in words for block in self.cones)])
        return is_named[self.cone_of(rows) + 1]

    def is_in_matrix(self, rows: np.ndarray) -> np.ndarray:
        return self.is_in(MATRIX_WORDS, rows)


class ModelPoint(NamedTuple):
    """The variables x and the multipliers z of a program, with cost_weight·c = Gᵀz.

    `cost_weight` is 1 for a solution, and 0 if z is a certificate of infeasibility. So the same
    formulas take both back.
    """

    x: Numeric
    z: Numeric
    cost_weight: Numeric


class WayBack(Protocol):
    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        """Turn a point of the rewritten program into a point of the program before."""


class Rewritten(NamedTuple):
    """The result of a rewriting. A rewriting that finds nothing to do returns None instead."""

    program: Program
    way_back: WayBack


class _RowsBack(NamedTuple):
    mixing: Matrix

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        return point._replace(z=self.mixing.T.times(symbols, point.z))


def mix_rows(program: Program, mixing: Matrix, **changes: Any) -> Rewritten:
    """Replace s by mixing·s. `changes` holds the fields that say how the new rows are grouped."""
    G = mixing.matmul(program.G, program.symbols)
    h = mixing.dot(program.h, program.symbols)
    return Rewritten(replace(program, G=G, h=h, **changes), _RowsBack(mixing))


def keep_rows(program: Program, keep: np.ndarray, mixing: Matrix | None = None) -> Rewritten:
    """Keep only the marked rows, which must include the rows of all cones.

    If `mixing` is given, each kept row is replaced by that combination of the old rows.
    """
    if mixing is None:
        mixing = Matrix.selection(np.flatnonzero(keep), len(keep))
    return mix_rows(
        program,
        mixing,
        equalities=int(keep[: program.equalities].sum()),
        weights=program.weights[np.flatnonzero(keep[program.square_rows])],
        inequalities=int(keep[program.inequality_rows].sum()),
    )


class _VariablesBack(NamedTuple):
    mixing: Matrix
    shift: Affine

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        return point._replace(x=self.mixing.times(symbols, point.x) + self.shift.at(symbols))


def replace_variables(program: Program, mixing: Matrix, shift: Affine) -> Rewritten:
    """Replace x by mixing·x + shift."""
    symbols = program.symbols
    d = program.d + symbols.product(program.c, shift).total()
    h = program.h + program.G.dot(shift, symbols)
    c = mixing.T.dot(program.c, symbols)
    G = program.G.matmul(mixing, symbols)
    return Rewritten(replace(program, c=c, d=d, G=G, h=h), _VariablesBack(mixing, shift))
