"""Kinks that are made from sorted entries, eigenvalues or singular values.

A largest eigenvalue reaches a jaxpr as a decomposition and a slice, and the sum of the k largest
entries as a sort, a slice and a sum. So the *numbers* of the sorted values go through the same
slices as the values, and show at the end which of them are left.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.internals import JaxprEqn, eval_context
from jaxsdp._backend.jaxprs import apply
from jaxsdp._backend.linalg import adjoint
from jaxsdp._minimize.kinks import Kink, dilation, named_kink
from jaxsdp._minimize.operations import names

SELECTIONS = names("dynamic_slice gather reshape rev slice squeeze transpose unstack")


class Of(enum.Enum):
    """What has been sorted."""

    ENTRIES = enum.auto()
    EIGENVALUES = enum.auto()
    ABSOLUTE_EIGENVALUES = enum.auto()  # They are in the order of the signed ones.
    SINGULAR_VALUES = enum.auto()


def _unchanged(array: Array) -> Array:
    return array


class Sorted(NamedTuple):
    """An array as some of the sorted values of each vector or matrix in a stack.

    Attributes:
        of: What has been sorted.
        stack: The vectors or matrices.
        numbers: For each entry of the array, its place among the ascending values of the first
            member of the stack, then those of the second, and so on.
        scaled: The product with a number that has since been applied to sorted entries.
    """

    of: Of
    stack: Array
    numbers: np.ndarray
    scaled: Callable[[Array], Array] = _unchanged

    @staticmethod
    def of_entries(eqn: JaxprEqn, array: Array) -> "Sorted":
        """Describe the first result of a `sort` or a `top_k`."""
        is_sort = eqn.primitive.name == "sort"
        axis = eqn.params["dimension"] if is_sort else eqn.params.get("axis", -1)
        stack = jnp.moveaxis(array, axis, -1)
        numbers = np.arange(stack.size).reshape(stack.shape)
        if not is_sort:
            numbers = numbers[..., ::-1][..., : eqn.params["k"]]
        return Sorted(Of.ENTRIES, stack, np.moveaxis(numbers, -1, axis))

    @staticmethod
    def of_spectrum(eqn: JaxprEqn, matrix: Array, values: Array) -> "Sorted | None":
        """Describe the values of an `eigh` or an `svd`, if they are all there and in order."""
        is_sorted = eqn.params.get("sort_eigenvalues", True)
        if not is_sorted or values.shape[-1] != min(matrix.shape[-2:]):
            return None
        numbers = np.arange(values.size).reshape(values.shape)
        if eqn.primitive.name == "svd":
            return Sorted(Of.SINGULAR_VALUES, matrix, numbers[..., ::-1])
        return Sorted(Of.EIGENVALUES, matrix_read_by(eqn, matrix), numbers)

    @property
    def _member_shape(self) -> tuple[int, ...]:
        return self.stack.shape[-1:] if self.of is Of.ENTRIES else self.stack.shape[-2:]

    @property
    def length(self) -> int:
        """How many values each member of the stack has."""
        return min(self._member_shape)

    def _members(self, numbers: np.ndarray) -> Array:
        """Return the vector or matrix to which each of these values belongs."""
        places = numbers // self.length
        leading = self.stack.shape[: -len(self._member_shape)]
        if np.array_equal(places, np.arange(math.prod(leading)).reshape(leading)):
            return self.stack
        return self.stack.reshape(-1, *self._member_shape)[places]

    def select(self, eqn: JaxprEqn, indices: Sequence[Any]) -> "list[Sorted | None]":
        """Follow an operation of `SELECTIONS` with known indices. None marks a padded result."""
        changes = {"fill_value": -1} if eqn.primitive.name == "gather" else {}
        with eval_context():
            chosen = apply(eqn, [self.numbers.astype(np.int32), *indices], **changes)
        return [
            self._replace(numbers=numbers) if (numbers >= 0).all() else None
            for numbers in map(np.asarray, chosen)
        ]

    def times(self, product: Callable[[Array], Array]) -> "Sorted":
        """Follow the product of sorted entries with a number."""
        return self._replace(scaled=lambda array: product(self.scaled(array)))

    def as_extreme(self, value: Array, source: str) -> Array | None:
        """Name `value` as a kink if all its entries are from the same end of their members."""
        if not self.numbers.size or self.of is Of.ABSOLUTE_EIGENVALUES:
            return None
        ranks = self.numbers % self.length
        for how, rank in ("max", self.length - 1), ("min", 0):
            if (ranks == rank).all():
                return self._kink(how, value, self.numbers, source)
        return None

    def reduced(self, how: str, array: Array, axis: int, source: str) -> Array | None:
        """Return the "sum", "max" or "min" of `array` along an axis, if that is a kink."""
        numbers = np.sort(np.moveaxis(self.numbers, axis, -1), -1)
        if not numbers.size:
            return None
        taken = numbers.shape[-1]
        ranks = numbers - numbers[..., :1] // self.length * self.length
        are_lowest = (ranks == np.arange(taken)).all()
        are_highest = (ranks == np.arange(self.length - taken, self.length)).all()
        if self.of is Of.ENTRIES and how == "sum" and (are_lowest or are_highest):
            vectors = self._members(numbers[..., 0])
            if are_highest:
                return self.scaled(_top_sum(vectors, taken, source))
            return self.scaled(-_top_sum(-vectors, taken, source))
        has_end = {"max": are_highest, "min": are_lowest, "sum": are_lowest and are_highest}
        if not has_end[how] or self.scaled is not _unchanged:
            return None
        return self._kink(how, getattr(jnp, how)(array, axis), numbers[..., 0], source)

    def _kink(self, how: str, value: Array, numbers: np.ndarray, source: str) -> Array | None:
        """Name `value` as the "sum", "max" or "min" of all values of the members with `numbers`."""
        kind = _KINKS.get((self.of, how))
        if kind is None:
            return None
        members = self._members(numbers)
        name = f"{kind.value} at {source}"
        if self.of is Of.ENTRIES:
            return self.scaled(named_kink(kind, name, getattr(jnp, how)(members, -1), members))
        if kind is Kink.HIGHEST and self.of is not Of.EIGENVALUES:
            members = dilation(members)
        return named_kink(kind, name, value, members)


_KINKS = {
    (Of.ENTRIES, "max"): Kink.LARGEST,
    (Of.ENTRIES, "min"): Kink.SMALLEST,
    (Of.EIGENVALUES, "max"): Kink.HIGHEST,
    (Of.EIGENVALUES, "min"): Kink.LOWEST,
    (Of.ABSOLUTE_EIGENVALUES, "max"): Kink.HIGHEST,
    (Of.ABSOLUTE_EIGENVALUES, "sum"): Kink.TRACE_NORM,
    (Of.SINGULAR_VALUES, "max"): Kink.HIGHEST,
    (Of.SINGULAR_VALUES, "sum"): Kink.NUCLEAR_NORM,
}


def _top_sum(vectors: Array, count: int, source: str) -> Array:
    """Return the sum of the `count` largest entries along the last axis."""
    if count == vectors.shape[-1]:
        return vectors.sum(-1)
    value = lax.top_k(vectors, count)[0].sum(-1)
    return named_kink(
        Kink.TOP_SUM, f"{Kink.TOP_SUM.value} at {source}", value, vectors, count=count
    )


def matrix_read_by(eigh: JaxprEqn, matrix: Array) -> Array:
    """Return the Hermitian matrix that an `eigh` decomposes, since it reads only one triangle."""
    is_lower = np.tri(matrix.shape[-1], dtype=bool)
    return jnp.where(is_lower if eigh.params["lower"] else is_lower.T, matrix, adjoint(matrix))
