"""A sparse matrix whose entries are affine in a model's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from jaxsdp._backend.tracing import Numeric, absolute
from jaxsdp._presolve.affine import Affine, Symbols, pick, random_numbers, sum_by

# This is added to the seed of a probe's vector, to make it independent of the probe's symbols.
_VECTOR_SEED = 2**16


@dataclass(frozen=True, eq=False)
class Matrix:
    """A list of entries, none of which is listed twice or is always zero.

    In this folder, "an entry" of a matrix usually means a position in that list.
    """

    shape: tuple[int, int]
    row: np.ndarray
    column: np.ndarray
    values: Affine

    @staticmethod
    def of(
        shape: tuple[int, int], row: ArrayLike, column: ArrayLike, values: Affine | ArrayLike
    ) -> "Matrix":
        """Make a matrix, adding up repeated entries and dropping zeros. Values may be numbers."""
        if not isinstance(values, Affine):
            values = Affine.of(np.broadcast_to(values, np.shape(row)))
        width = max(shape[1], 1)
        places = np.asarray(row, np.int64) * width + np.asarray(column, np.int64)
        if (np.diff(places) <= 0).any():
            places, group = np.unique(places, return_inverse=True)
            values = values.summed(group, len(places))
        is_zero = values.is_zero
        if is_zero.any():
            places = places[~is_zero]
            values = values[np.flatnonzero(~is_zero)]
        return Matrix(shape, *np.divmod(places, width), values)

    @staticmethod
    def selection(rows: np.ndarray, width: int) -> "Matrix":
        """Return the given rows of the identity of order `width`."""
        return Matrix.of((len(rows), width), np.arange(len(rows)), rows, 1.0)

    @staticmethod
    def stacked(parts: Sequence["Matrix"]) -> "Matrix":
        """Put matrices of one width below each other."""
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
        """Count the entries in each row."""
        return np.bincount(self.row, minlength=self.shape[0])

    def count_in_columns(self, is_counted: np.ndarray) -> np.ndarray:
        """Count the marked entries in each column."""
        return np.bincount(self.column[is_counted], minlength=self.shape[1])

    def only(self, keep: np.ndarray) -> "Matrix":
        """Return a matrix of the same shape that has only the marked entries."""
        kept = np.flatnonzero(keep)
        return Matrix(self.shape, self.row[kept], self.column[kept], self.values[kept])

    def rows(self, chosen: np.ndarray) -> "Matrix":
        """Return the chosen rows in the given order. No row may be chosen twice."""
        new_row = np.full(self.shape[0], -1)
        new_row[chosen] = np.arange(len(chosen))
        part = self.only(new_row[self.row] >= 0)
        return Matrix((len(chosen), self.shape[1]), new_row[part.row], part.column, part.values)

    def scaled_rows(self, factors: np.ndarray) -> "Matrix":
        return Matrix(self.shape, self.row, self.column, self.values * factors[self.row])

    def __add__(self, other: "Matrix") -> "Matrix":
        row = np.append(self.row, other.row)
        column = np.append(self.column, other.column)
        return Matrix.of(self.shape, row, column, Affine.join([self.values, other.values]))

    def __neg__(self) -> "Matrix":
        return Matrix(self.shape, self.row, self.column, -self.values)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + -other

    def matmul(self, other: "Matrix", symbols: Symbols) -> "Matrix":
        """Multiply by another matrix. Products of parameters are added to `symbols`."""
        # Each entry (i, k) on the left is paired with every entry of row k on the right.
        row_lengths = other.row_lengths
        row_starts = np.cumsum(row_lengths) - row_lengths
        pair_counts = row_lengths[self.column]
        pair_starts = np.cumsum(pair_counts) - pair_counts
        left = np.repeat(np.arange(len(pair_counts)), pair_counts)
        rank_in_row = np.arange(len(left)) - pair_starts[left]
        by_rows = np.argsort(other.row, kind="stable")
        right = by_rows[row_starts[self.column[left]] + rank_in_row]

        values = symbols.product(self.values[left], other.values[right])
        shape = (self.shape[0], other.shape[1])
        return Matrix.of(shape, self.row[left], other.column[right], values)

    def dot(self, vector: Affine, symbols: Symbols) -> Affine:
        """Multiply by an affine vector. Products of parameters are added to `symbols`."""
        part = self.only(~vector.is_zero[self.column])
        return symbols.product(part.values, vector[part.column]).summed(part.row, self.shape[0])

    def times(self, symbols: Numeric, vector: Numeric) -> Numeric:
        """Evaluate the matrix at the given symbols, and multiply it by a vector of numbers."""
        return sum_by(self.row, self._terms(symbols, vector), self.shape[0])

    def term_sizes(self, symbols: Numeric, vector: Numeric) -> Numeric:
        """Return, for each entry of `times`, the sum of the absolute values of its terms."""
        return sum_by(self.row, absolute(self._terms(symbols, vector)), self.shape[0])

    def _terms(self, symbols: Numeric, vector: Numeric) -> Numeric:
        return self.values.at(symbols) * pick(vector, self.column)

    def probe(self, seed: int) -> np.ndarray:
        """Multiply by a random vector, at random symbols.

        Rows whose results agree almost surely agree in all entries, for all values of the symbols.
        """
        vector = random_numbers(self.shape[1], seed + _VECTOR_SEED)
        terms = self.values.probe(seed) * vector[self.column]
        return np.asarray(sum_by(self.row, terms, self.shape[0]))


def equal_groups(*keys: np.ndarray, digits: int = 12) -> np.ndarray:
    """Return, for each item, the first item whose keys all agree with its own to so many digits."""
    fractions, exponents = np.frexp(np.stack(keys).astype(float))
    rounded = np.ldexp(np.round(fractions, digits), exponents)
    order = np.lexsort(rounded)
    begins_group = np.ones(len(order), bool)
    begins_group[1:] = (np.diff(rounded[:, order]) != 0).any(0)
    group = np.cumsum(begins_group) - 1
    first = np.empty(len(order), int)
    first[order] = order[begins_group][group]
    return first
