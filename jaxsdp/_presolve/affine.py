"""Vectors whose entries are affine in a model's parameters, so that rewritings can be planned once for all values.

What is not affine, such as a product of two parameters, becomes a new symbol. Evaluation works on NumPy vectors, which
compiles nothing, and on JAX arrays, which can be differentiated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp._backend.indexing import indices, rank_within
from jaxsdp._backend.tracing import Numeric, arrays_of

_CANCELLED = 8 * np.finfo(float).eps  # a sum this small beside its terms is zero
_SMALL_TABLE = 256  # entries; a sum over such a table fuses with its neighbours, where a scatter compiles four kernels


def sum_by(group: np.ndarray, terms: Numeric, count: int) -> Numeric:
    if arrays_of(terms) is np:
        return np.bincount(group, terms, count).astype(terms.dtype)
    if not len(group):
        return jnp.zeros(count, terms.dtype)
    if len(group) == count and (group == np.arange(count)).all():
        return terms
    rank = rank_within(group)
    if (width := rank.max(initial=0) + 1) * count <= _SMALL_TABLE:
        table = np.full((count, width), -1)
        table[group, rank] = np.arange(len(group))
        return jnp.where(
            table >= 0, pick(terms, np.maximum(table, 0).ravel()).reshape(table.shape), 0
        ).sum(1)
    return jnp.zeros(count, terms.dtype).at[indices(group)].add(terms, mode="promise_in_bounds")


def pick(vector: Numeric, index: np.ndarray) -> Numeric:
    if arrays_of(vector) is np:
        return vector[index]
    if len(index) and (np.diff(index) == 1).all():
        return vector[index[0] : index[-1] + 1]
    return (
        jnp.asarray(vector).at[indices(index)].get(mode="promise_in_bounds")
        if len(index)
        else vector[:0]
    )


def random_numbers(count: int, seed: int) -> np.ndarray:
    """Between 1 and 2. A longer vector begins with a shorter one of the same seed."""
    return 1 + np.random.default_rng(seed).random(count)


def _widened(matrix: csr_array, width: int) -> csr_array:
    return csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


@dataclass(frozen=True, eq=False)
class Affine:
    constant: np.ndarray
    linear: csr_array  # has a column for each symbol that existed when it was made

    @staticmethod
    def of(constant: np.ndarray | Sequence[float]) -> "Affine":
        return Affine(np.asarray(constant, float), csr_array((len(constant), 0)))

    @staticmethod
    def join(parts: Sequence["Affine"]) -> "Affine":
        width = max(part.linear.shape[1] for part in parts)
        linear = scipy.sparse.vstack([_widened(part.linear, width) for part in parts], "csr")
        return Affine(np.concatenate([part.constant for part in parts]), linear)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: np.ndarray | slice) -> "Affine":
        return (
            Affine(self.constant[index], self.linear[index])
            if self.linear.nnz
            else Affine.of(self.constant[index])
        )

    def __add__(self, other: "Affine") -> "Affine":
        width = max(self.linear.shape[1], other.linear.shape[1])
        return Affine(
            self.constant + other.constant,
            _widened(self.linear, width) + _widened(other.linear, width),
        )

    def __mul__(self, factors: np.ndarray | float) -> "Affine":
        linear = self.linear.copy()
        linear.data *= np.repeat(factors, np.diff(linear.indptr)) if np.ndim(factors) else factors
        linear.eliminate_zeros()
        return Affine(self.constant * factors, linear)

    def __neg__(self) -> "Affine":
        return self * -1.0

    @property
    def is_constant(self) -> np.ndarray:
        return np.diff(self.linear.indptr) == 0

    @property
    def is_zero(self) -> np.ndarray:
        return self.is_constant & (self.constant == 0)

    @property
    def known(self) -> np.ndarray:
        """The values, with NaN for those that vary."""
        return (
            np.where(self.is_constant, self.constant, np.nan) if self.linear.nnz else self.constant
        )

    def summed(self, group: np.ndarray, count: int) -> "Affine":
        """The sum of each group. What cancels is exactly zero, so that it leaves the pattern."""
        total = np.bincount(group, self.constant, count).astype(float)
        total[np.abs(total) < _CANCELLED * np.bincount(group, np.abs(self.constant), count)] = 0
        if not self.linear.nnz:
            return Affine.of(total)
        adding = csr_array(
            (np.ones(len(group)), (group, np.arange(len(group)))), shape=(count, len(group))
        )
        linear = adding @ self.linear
        linear = csr_array(linear.multiply(abs(linear) > _CANCELLED * (adding @ abs(self.linear))))
        linear.eliminate_zeros()
        return Affine(total, linear)

    def total(self) -> "Affine":
        return self.summed(np.zeros(len(self), int), 1)

    def at(self, symbols: Numeric) -> Numeric:
        constant = self.constant.astype(symbols.dtype, copy=False)
        linear = self.linear
        if not linear.nnz:
            return arrays_of(symbols).asarray(constant)
        terms = linear.data.astype(symbols.dtype)
        counts = np.diff(linear.indptr)
        if counts.max() > 1 or arrays_of(symbols) is np:
            return constant + sum_by(
                np.repeat(np.arange(len(self)), counts),
                terms * pick(symbols, linear.indices),
                len(self),
            )
        entry = np.minimum(linear.indptr[:-1], linear.nnz - 1)  # a gather is faster than a scatter
        return constant + np.where(counts > 0, terms[entry], 0) * pick(
            symbols, linear.indices[entry]
        )

    def probe(self, seed: int) -> np.ndarray:
        """The values at random symbols. Entries that agree there agree everywhere."""
        return np.asarray(self.at(random_numbers(self.linear.shape[1], seed)))


class Symbols:
    """The inputs of a program, and then the values that are derived from them, in order."""

    def __init__(self, inputs: int) -> None:
        self.inputs = self._count = inputs
        self._derived: list[tuple[Callable[..., Any], tuple[Affine, ...]]] = []

    def derive(self, function: Callable[..., Any], length: int, *arguments: Affine) -> Affine:
        self._derived.append((function, arguments))
        self._count += length
        return Affine(
            np.zeros(length),
            scipy.sparse.eye_array(length, self._count, k=self._count - length, format="csr"),
        )

    def product(self, a: Affine, b: Affine) -> Affine:
        a_varies = ~a.is_constant
        b_varies = ~b.is_constant
        result = a * np.where(b_varies, 0, b.constant) + b * np.where(
            b_varies & ~a_varies, a.constant, 0
        )
        if not len(both := np.flatnonzero(a_varies & b_varies)):
            return result
        return result + self.derive(_multiply, len(both), a[both], b[both]).summed(both, len(a))

    def evaluate(self, inputs: Numeric) -> Numeric:
        for function, arguments in self._derived:
            inputs = arrays_of(inputs).concatenate(
                [inputs, function(*(part.at(inputs) for part in arguments))]
            )
        return inputs


def _multiply(a: Numeric, b: Numeric) -> Numeric:
    return a * b
