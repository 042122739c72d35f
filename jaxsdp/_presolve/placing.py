"""Place a program's rows in the blocks of a standard form. The primal and dual forms share this.

A program has a row for each entry in a matrix's upper triangle, whereas a standard form holds the
whole matrix, flattened by rows. It holds a Hermitian matrix P + iR as the real matrix P + R, whose
symmetric part is P and whose antisymmetric part is R.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._cones import MATRIX_WORDS, Quadratic
from jaxsdp._data.layout import Block, runs
from jaxsdp._data.structure import Structure, Values, sparse_structure
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import row_count


class Placing(NamedTuple):
    """The relation between flattened blocks and their rows."""

    # This takes the blocks to the rows. Of a symmetric matrix it reads the upper triangle.
    reading: Matrix
    # This is how often each row counts in an inner product: twice off a diagonal, otherwise once.
    copies: np.ndarray

    @property
    def multipliers(self) -> Matrix:
        """Return the map that takes the blocks of a dual variable to the rows' multipliers."""
        return self.reading.scaled_rows(self.copies)


def place_rows(blocks: tuple[Block, ...]) -> Placing:
    """Relate these blocks to their rows. Equal neighbours are placed together, for speed."""
    rows = []
    places = []
    factors = []
    copies = []
    first_row = 0
    first_place = 0
    for block, count in runs(blocks):
        n = block.size
        own_rows = first_row + np.arange(count * row_count(block))
        starts = first_place + block.length * np.arange(count)[:, None]
        i, j = _entries_of_rows(block)
        is_hermitian = block.cone == "hermitian"
        if is_hermitian:
            # For the stored matrix M, a real part is (Mᵢⱼ + Mⱼᵢ)/2 and an imaginary (Mᵢⱼ − Mⱼᵢ)/2.
            is_real_part = np.arange(n * n) < n * (n + 1) // 2
            rows.append(own_rows)
            places.append((starts + j * n + i).ravel())
            factors.append(np.tile(np.where(is_real_part, 0.5, -0.5), count))
        rows.append(own_rows)
        places.append((starts + i * n + j).ravel())
        factors.append(np.full(len(own_rows), 0.5 if is_hermitian else 1.0))
        is_off_diagonal = (i < j) & (block.cone in MATRIX_WORDS)
        copies.append(np.tile(np.where(is_off_diagonal, 2.0, 1.0), count))
        first_row += len(own_rows)
        first_place += count * block.length
    shape = (first_row, first_place)
    reading = Matrix.of(shape, *map(np.concatenate, (rows, places, factors)))
    return Placing(reading, np.concatenate(copies))


def _entries_of_rows(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the entry (i, j) that each row of a block holds. In a vector, i is zero."""
    if block.cone not in MATRIX_WORDS:
        return np.zeros(block.size, int), np.arange(block.size)
    i, j = np.triu_indices(block.size)
    if block.cone == "hermitian":
        return np.append(i, i[i < j]), np.append(j, j[i < j])
    return i, j


def nonempty(*blocks: Block) -> tuple[Block, ...]:
    return tuple(block for block in blocks if block.size)


class Standard(NamedTuple):
    """A problem in standard form whose values are affine in a program's symbols."""

    structure: Structure
    C: Affine
    A: Affine  # the values of the structure's entries
    b: Affine
    Q: Affine | None
    offset: Affine  # the constant in the objective

    @staticmethod
    def of(
        blocks: tuple[Block, ...],
        C: Affine,
        A: Matrix,
        b: Affine,
        Q: list[Affine | None],
        offset: Affine,
    ) -> "Standard":
        """Make a problem. For each block, Q holds None, one weight, or a weight for each entry."""
        forms = tuple(map(_form_of, Q))
        structure, order = sparse_structure(blocks, len(b), A.row, A.column, forms)
        weights = [part for part in Q if part is not None]
        joined_Q = Affine.join(weights) if weights else None
        return Standard(structure, C=C, A=A.values[order], b=b, Q=joined_Q, offset=offset)

    def values(self, symbols: Numeric) -> Values:
        """Evaluate the problem at the given symbols."""
        Q = None if self.Q is None else self.Q.at(symbols)
        return Values.of(self.C.at(symbols), self.A.at(symbols), self.b.at(symbols), Q)

    @property
    def known(self) -> Values:
        """Return the values that are constant, with NaN for those that vary."""
        Q = None if self.Q is None else self.Q.known
        return Values.of(self.C.known, self.A.known, self.b.known, Q)


def _form_of(weights: Affine | None) -> Quadratic:
    if weights is None:
        return Quadratic.NONE
    return Quadratic.NUMBER if len(weights) == 1 else Quadratic.ARRAY
