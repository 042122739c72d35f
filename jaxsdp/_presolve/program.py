"""A model as a cone program, and the two operations that most rewritings are made of."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._data.layout import Block, runs
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.matrix import Matrix


def row_count(block: Block) -> int:
    """A matrix has a row for each entry of its upper triangle, and if Hermitian then one for each imaginary part."""
    return {"psd": block.size * (block.size + 1) // 2, "hermitian": block.size**2}.get(
        block.cone, block.size
    )


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cᵀx + d + ½ Σ w s² over the square rows, where s = Gx + h.

    The rows are equalities (s = 0), squares, inequalities (s ≥ 0) and the cones, in that order.
    """

    symbols: Symbols
    c: Affine
    d: Affine
    G: Matrix
    h: Affine
    weights: Affine
    equalities: int
    inequalities: int
    cones: tuple[Block, ...]

    @property
    def square_rows(self) -> np.ndarray:
        return self.equalities + np.arange(len(self.weights))

    @property
    def inequality_rows(self) -> np.ndarray:
        return self.equalities + len(self.weights) + np.arange(self.inequalities)

    @property
    def cone_starts(self) -> np.ndarray:
        """The first row of each cone, and the number of all rows."""
        first = self.equalities + len(self.weights) + self.inequalities, 1
        lengths, counts = zip(
            first, *((row_count(block), count) for block, count in runs(self.cones)), strict=True
        )
        return np.cumsum(np.repeat(lengths, counts))

    def is_inequality(self, rows: np.ndarray) -> np.ndarray:
        first = self.equalities + len(self.weights)
        return (rows >= first) & (rows < first + self.inequalities)


class ModelPoint(NamedTuple):
    """The variables and the multipliers, with share·c = Gᵀz. A square row's multiplier is −ws."""

    x: Numeric
    z: Numeric
    share: Numeric  # 1 for a solution, and 0 where z proves that there is none


class WayBack(Protocol):
    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        """From a point of the rewritten program, that of the program before."""


# What a rewriting returns, unless it finds nothing to do.
Rewritten = tuple[Program, WayBack] | None


class _RowsBack(NamedTuple):
    mixing: Matrix

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        return point._replace(z=self.mixing.T.times(symbols, point.z))


def mix_rows(program: Program, mixing: Matrix, **changes: Any) -> tuple[Program, WayBack]:
    """Replace s by mixing·s. `changes` say what the new rows are."""
    G = mixing.matmul(program.G, program.symbols)
    h = mixing.dot(program.h, program.symbols)
    return replace(program, G=G, h=h, **changes), _RowsBack(mixing)


def keep_rows(
    program: Program, keep: np.ndarray, mixing: Matrix | None = None
) -> tuple[Program, WayBack]:
    """Drop rows that are in no cone. `mixing` may make each kept row of several."""
    return mix_rows(
        program,
        mixing or Matrix.selection(np.flatnonzero(keep), len(keep)),
        equalities=int(keep[: program.equalities].sum()),
        weights=program.weights[np.flatnonzero(keep[program.square_rows])],
        inequalities=int(keep[program.inequality_rows].sum()),
    )


class _VariablesBack(NamedTuple):
    mixing: Matrix
    shift: Affine

    def __call__(self, symbols: Numeric, point: ModelPoint) -> ModelPoint:
        return point._replace(x=self.mixing.times(symbols, point.x) + self.shift.at(symbols))


def replace_variables(program: Program, mixing: Matrix, shift: Affine) -> tuple[Program, WayBack]:
    """Replace x by mixing·x + shift."""
    symbols = program.symbols
    c = program.c
    G = program.G
    d = program.d + symbols.product(c, shift).total()
    h = program.h + G.dot(shift, symbols)
    return replace(
        program, c=mixing.T.dot(c, symbols), d=d, G=G.matmul(mixing, symbols), h=h
    ), _VariablesBack(mixing, shift)
