"""What both forms share: where a program's rows lie in the blocks, and values as functions of the symbols."""

from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import Numeric
from jaxsdp._cones import Quadratic
from jaxsdp._data.layout import Block, runs
from jaxsdp._data.structure import Structure, Values, sparse_structure
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import row_count


class Placing(NamedTuple):
    reading: Matrix  # takes the flattened blocks to the rows. Of a symmetric matrix it reads the upper triangle.
    copies: (
        np.ndarray
    )  # for each row, how often it counts in an inner product: twice off a matrix's diagonal


def place_rows(blocks: tuple[Block, ...]) -> Placing:
    rows: list[np.ndarray] = []
    places = rows.copy()
    factors = rows.copy()
    copies = rows.copy()
    first = 0
    end = 0
    for block, count in runs(blocks):
        n = block.size
        own = first + np.arange(count * row_count(block))
        start = end + block.length * np.arange(count)[:, None]
        i, j = np.triu_indices(n) if len(block.shape) == 2 else (np.zeros(n, int), np.arange(n))
        if (
            block.cone == "hermitian"
        ):  # stored as P + R, so P and R are its symmetric part and the rest
            signs = np.append(np.ones(len(i)), -np.ones(len(i) - n))
            i, j = np.append(i, i[i < j]), np.append(j, j[i < j])
            rows = [*rows, own]
            places = [*places, (start + j * n + i).ravel()]
            factors = [*factors, np.tile(signs / 2, count)]
        rows.append(own)
        places.append((start + i * n + j).ravel())
        factors.append(np.full(len(own), 0.5 if block.cone == "hermitian" else 1.0))
        copies.append(np.tile(1.0 + (i < j) * (len(block.shape) == 2), count))
        first = first + len(own)
        end = end + count * block.length
    reading = Matrix.of((first, end), *map(np.concatenate, (rows, places, factors)))
    return Placing(reading, np.concatenate(copies))


def nonempty(*blocks: Block) -> tuple[Block, ...]:
    return tuple(block for block in blocks if block.size)


class Standard(NamedTuple):
    """A problem in standard form."""

    structure: Structure
    C: Affine
    A: Affine
    b: Affine
    Q: Affine | None
    offset: Affine

    @staticmethod
    def of(
        blocks: tuple[Block, ...],
        C: Affine,
        A: Matrix,
        b: Affine,
        Q: list[Affine | None],
        offset: Affine,
    ) -> "Standard":
        forms = tuple(
            Quadratic.NONE if q is None else Quadratic.NUMBER if len(q) == 1 else Quadratic.ARRAY
            for q in Q
        )
        structure, order = sparse_structure(blocks, len(b), A.row, A.column, forms)
        weights = [q for q in Q if q is not None]
        return Standard(
            structure, C, A.values[order], b, Affine.join(weights) if weights else None, offset
        )

    def values(self, symbols: Numeric) -> Values:
        Q = None if self.Q is None else self.Q.at(symbols)
        return Values.of(self.C.at(symbols), self.A.at(symbols), self.b.at(symbols), Q)

    @property
    def known(self) -> Values:
        """With NaN for what varies."""
        return Values.of(self.C.known, self.A.known, self.b.known, self.Q and self.Q.known)  # type: ignore[arg-type]
