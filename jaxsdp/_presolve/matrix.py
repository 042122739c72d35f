"""A sparse matrix whose entries are affine in a model's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from jaxsdp._backend.tracing import Numeric, absolute
from jaxsdp._presolve.affine import Affine, Symbols, pick, random_numbers, sum_by


@dataclass(frozen=True, eq=False)
class Matrix:
    """It lists no entry twice, and none that is always zero."""

    shape: tuple[int, int]
    row: np.ndarray
    column: np.ndarray
    values: Affine

    @staticmethod
    def of(
        shape: tuple[int, int], row: ArrayLike, column: ArrayLike, values: Affine | ArrayLike
    ) -> "Matrix":
        """From entries that may repeat, with values that may be plain numbers."""
        values = (
            values
            if isinstance(values, Affine)
            else Affine.of(np.broadcast_to(values, np.shape(row)))
        )
        keys = np.asarray(row, np.int64) * max(shape[1], 1) + np.asarray(column, np.int64)
        if (np.diff(keys) <= 0).any():
            keys, entry = np.unique(keys, return_inverse=True)
            values = values.summed(entry, len(keys))
        if (is_zero := values.is_zero).any():
            keys = keys[~is_zero]
            values = values[np.flatnonzero(~is_zero)]
        return Matrix(shape, *np.divmod(keys, max(shape[1], 1)), values)

    @staticmethod
    def selection(rows: np.ndarray, width: int) -> "Matrix":
        return Matrix.of((len(rows), width), np.arange(len(rows)), rows, 1.0)

    @staticmethod
    def stacked(parts: Sequence["Matrix"]) -> "Matrix":
        starts = list(accumulate((part.shape[0] for part in parts), initial=0))
        row = np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)])
        column = np.concatenate([part.column for part in parts])
        values = Affine.join([part.values for part in parts])
        return Matrix((starts[-1], parts[0].shape[1]), row, column, values)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.shape[::-1], self.column, self.row, self.values)

    @property
    def row_lengths(self) -> np.ndarray:
        return np.bincount(self.row, minlength=self.shape[0])

    def only(self, keep: np.ndarray) -> "Matrix":
        entry = np.flatnonzero(keep)
        return Matrix(self.shape, self.row[entry], self.column[entry], self.values[entry])

    def rows(self, chosen: np.ndarray) -> "Matrix":
        """These rows, of which none is named twice."""
        number = np.full(self.shape[0], -1)
        number[chosen] = np.arange(len(chosen))
        part = self.only(number[self.row] >= 0)
        return Matrix((len(chosen), self.shape[1]), number[part.row], part.column, part.values)

    def scaled_rows(self, factors: np.ndarray) -> "Matrix":
        return Matrix(self.shape, self.row, self.column, self.values * factors[self.row])

    def __add__(self, other: "Matrix") -> "Matrix":
        row = np.append(self.row, other.row)
        column = np.append(self.column, other.column)
        return Matrix.of(self.shape, row, column, Affine.join([self.values, other.values]))

    def __neg__(self) -> "Matrix":
        return Matrix(self.shape, self.row, self.column, -self.values)

    def matmul(self, other: "Matrix", symbols: Symbols) -> "Matrix":
        lengths = other.row_lengths
        counts = lengths[self.column]
        left = np.repeat(np.arange(len(counts)), counts)
        first = (np.cumsum(lengths) - lengths)[self.column] - (np.cumsum(counts) - counts)
        right = np.argsort(other.row, kind="stable")[np.arange(len(left)) + first[left]]
        values = symbols.product(self.values[left], other.values[right])
        return Matrix.of(
            (self.shape[0], other.shape[1]), self.row[left], other.column[right], values
        )

    def dot(self, vector: Affine, symbols: Symbols) -> Affine:
        part = self.only(~vector.is_zero[self.column])
        return symbols.product(part.values, vector[part.column]).summed(part.row, self.shape[0])

    def times(self, symbols: Numeric, vector: Numeric, sizes: bool = False) -> Numeric:
        """The product at these values of the symbols, or with `sizes` the sum of the sizes of its terms."""
        terms = self.values.at(symbols) * pick(vector, self.column)
        return sum_by(self.row, absolute(terms) if sizes else terms, self.shape[0])

    def probe(self, seed: int) -> np.ndarray:
        """The product with a random vector at random symbols. Rows that agree there agree everywhere."""
        terms = self.values.probe(seed) * random_numbers(self.shape[1], seed + 2**16)[self.column]
        return np.asarray(sum_by(self.row, terms, self.shape[0]))


def equal_groups(*keys: np.ndarray, digits: int = 12) -> np.ndarray:
    """For each item, the first one whose keys all agree with its own to so many digits."""
    fractions, exponents = np.frexp(np.stack(keys).astype(float))
    rounded = np.ldexp(np.round(fractions, digits), exponents)
    order = np.lexsort(rounded)
    begins = np.append(True, (np.diff(rounded[:, order]) != 0).any(0))[: len(order)]
    first = np.empty(len(order), int)
    first[order] = order[begins][np.cumsum(begins) - 1]
    return first
