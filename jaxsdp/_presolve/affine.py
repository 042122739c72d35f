"""Vectors whose entries are affine in a model's parameters.

Presolve computes with such vectors in place of numbers, so a rewriting is planned once and then
holds for all values of the parameters. A vector is

    constant + linear·symbols,

where the symbols are the model's inputs, followed by values that are derived from them. A result
that is not affine, such as a product of two parameters, becomes a new derived symbol.

A vector can be evaluated at NumPy's arrays, which compiles nothing, and at JAX's, which can be
differentiated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp._backend.indexing import indices, rank_within
from jaxsdp._backend.tracing import Numeric, arrays_of

# A sum that is this small beside its terms counts as zero.
_CANCELLED = 8 * np.finfo(float).eps
# Up to this many entries, groups are summed as the rows of a table. XLA fuses that sum with its
# neighbours, whereas a scatter compiles four kernels.
_SMALL_TABLE = 256


def sum_by(group: np.ndarray, terms: Numeric, count: int) -> Numeric:
    """Return `count` sums, of which sum k adds the terms whose group is k."""
    if arrays_of(terms) is np:
        return np.bincount(group, terms, count).astype(terms.dtype)
    if not len(group):
        return jnp.zeros(count, terms.dtype)
    if np.array_equal(group, np.arange(count)):
        return terms
    rank = rank_within(group)
    width = rank.max() + 1
    if width * count > _SMALL_TABLE:
        return jnp.zeros(count, terms.dtype).at[indices(group)].add(terms, mode="promise_in_bounds")
    table = np.full((count, width), -1)
    table[group, rank] = np.arange(len(group))
    tabled_terms = pick(terms, np.maximum(table, 0).ravel()).reshape(table.shape)
    return jnp.where(table >= 0, tabled_terms, 0).sum(1)


def pick(vector: Numeric, index: np.ndarray) -> Numeric:
    """Return `vector[index]`. In JAX, consecutive indices become a slice instead of a gather."""
    if arrays_of(vector) is np:
        return vector[index]
    if not len(index):
        return vector[:0]
    if (np.diff(index) == 1).all():
        return vector[index[0] : index[-1] + 1]
    return jnp.asarray(vector).at[indices(index)].get(mode="promise_in_bounds")


def random_numbers(count: int, seed: int) -> np.ndarray:
    """Return numbers between 1 and 2. For one seed, a longer vector begins with a shorter one."""
    return 1 + np.random.default_rng(seed).random(count)


def _widened(matrix: csr_array, width: int) -> csr_array:
    """Append empty columns, for the symbols that were derived after the matrix was made."""
    return csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector constant + linear·symbols."""

    constant: np.ndarray
    linear: csr_array  # It has a column for each symbol that existed when it was made.

    @staticmethod
    def of(constant: np.ndarray | Sequence[float]) -> "Affine":
        """Make a vector that depends on no symbol."""
        return Affine(np.asarray(constant, float), csr_array((len(constant), 0)))

    @staticmethod
    def join(parts: Sequence["Affine"]) -> "Affine":
        """Concatenate vectors."""
        width = max(part.linear.shape[1] for part in parts)
        linear = scipy.sparse.vstack([_widened(part.linear, width) for part in parts], "csr")
        return Affine(np.concatenate([part.constant for part in parts]), linear)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: np.ndarray | slice) -> "Affine":
        if not self.linear.nnz:
            return Affine.of(self.constant[index])
        return Affine(self.constant[index], self.linear[index])

    def __add__(self, other: "Affine") -> "Affine":
        width = max(self.linear.shape[1], other.linear.shape[1])
        linear = _widened(self.linear, width) + _widened(other.linear, width)
        return Affine(self.constant + other.constant, linear)

    def __mul__(self, factors: np.ndarray | float) -> "Affine":
        """Multiply each entry by a number. `Symbols.product` multiplies two affine vectors."""
        linear = self.linear.copy()
        linear.data *= np.repeat(factors, np.diff(linear.indptr)) if np.ndim(factors) else factors
        linear.eliminate_zeros()
        return Affine(self.constant * factors, linear)

    def __neg__(self) -> "Affine":
        return self * -1.0

    @property
    def is_constant(self) -> np.ndarray:
        """Mark the entries that depend on no symbol."""
        return np.diff(self.linear.indptr) == 0

    @property
    def is_zero(self) -> np.ndarray:
        """Mark the entries that are zero for all values of the symbols."""
        return self.is_constant & (self.constant == 0)

    @property
    def known(self) -> np.ndarray:
        """Return the constant entries, with NaN for those that vary."""
        if not self.linear.nnz:
            return self.constant
        return np.where(self.is_constant, self.constant, np.nan)

    def summed(self, group: np.ndarray, count: int) -> "Affine":
        """Return a vector of length `count`, whose entry k adds the entries whose group is k.

        A sum that cancels up to round-off is made exactly zero, so that it leaves the pattern.
        """
        constant = np.bincount(group, self.constant, count).astype(float)
        term_sizes = np.bincount(group, np.abs(self.constant), count)
        constant[np.abs(constant) < _CANCELLED * term_sizes] = 0
        if not self.linear.nnz:
            return Affine.of(constant)
        length = len(group)
        adding = csr_array((np.ones(length), (group, np.arange(length))), shape=(count, length))
        linear = adding @ self.linear
        is_significant = abs(linear) > _CANCELLED * (adding @ abs(self.linear))
        linear = csr_array(linear.multiply(is_significant))
        linear.eliminate_zeros()
        return Affine(constant, linear)

    def total(self) -> "Affine":
        """Return the sum of all entries, as a vector of length one."""
        return self.summed(np.zeros(len(self), int), 1)

    def at(self, symbols: Numeric) -> Numeric:
        """Evaluate the vector at the given values of the symbols, in their precision."""
        xp = arrays_of(symbols)
        constant = self.constant.astype(symbols.dtype, copy=False)
        linear = self.linear
        if not linear.nnz:
            return xp.asarray(constant)
        coefficients = linear.data.astype(symbols.dtype)
        term_counts = np.diff(linear.indptr)
        if term_counts.max() > 1 or xp is np:
            owner = np.repeat(np.arange(len(self)), term_counts)
            terms = coefficients * pick(symbols, linear.indices)
            return constant + sum_by(owner, terms, len(self))
        # No entry has two terms, so a gather can replace the slower scatter.
        term = np.minimum(linear.indptr[:-1], linear.nnz - 1)
        slopes = np.where(term_counts > 0, coefficients[term], 0)
        return constant + slopes * pick(symbols, linear.indices[term])

    def probe(self, seed: int) -> np.ndarray:
        """Evaluate at random symbols. Entries that agree there almost surely agree everywhere."""
        return np.asarray(self.at(random_numbers(self.linear.shape[1], seed)))


class _Derivation(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Affine, ...]


class Symbols:
    """The inputs of a program, and the recipes of the symbols that are derived from them."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self._count = inputs
        self._derivations: list[_Derivation] = []

    def derive(self, function: Callable[..., Any], length: int, *arguments: Affine) -> Affine:
        """Add `length` symbols whose values are `function(*arguments)`, and return them."""
        first = self._count
        self._count += length
        self._derivations.append(_Derivation(function, arguments))
        linear = scipy.sparse.eye_array(length, self._count, k=first, format="csr")
        return Affine(np.zeros(length), linear)

    def product(self, a: Affine, b: Affine) -> Affine:
        """Multiply entry by entry. Where both factors vary, the product is a new symbol."""
        a_varies = ~a.is_constant
        b_varies = ~b.is_constant
        where_b_is_constant = a * np.where(b_varies, 0, b.constant)
        where_only_a_is_constant = b * np.where(b_varies & ~a_varies, a.constant, 0)
        result = where_b_is_constant + where_only_a_is_constant
        both_vary = np.flatnonzero(a_varies & b_varies)
        if not len(both_vary):
            return result
        products = self.derive(_multiply, len(both_vary), a[both_vary], b[both_vary])
        return result + products.summed(both_vary, len(a))

    def evaluate(self, inputs: Numeric) -> Numeric:
        """Return the values of all symbols: the inputs, and then the derived ones in order."""
        symbols = inputs
        for function, arguments in self._derivations:
            derived = function(*(argument.at(symbols) for argument in arguments))
            symbols = arrays_of(symbols).concatenate([symbols, derived])
        return symbols


def _multiply(a: Numeric, b: Numeric) -> Numeric:
    return a * b
