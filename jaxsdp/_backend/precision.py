"""Work in float64 inside a program that JAX holds to 32 bits."""

from contextlib import AbstractContextManager, nullcontext
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxsdp._backend.tracing import Numeric, is_traced, pytree, static

T = TypeVar("T")


def in_64_bits(is_needed: bool) -> AbstractContextManager:
    return jax.enable_x64(True) if is_needed else nullcontext()


def precision_of(array: Numeric) -> AbstractContextManager:
    """So that a float64 result can be read after its caller has left `jax.enable_x64`."""
    return in_64_bits(array.dtype == np.float64)


@pytree
class Packed(Generic[T]):
    """A pytree on its way between two 64-bit programs. Each wide number is two words, which JAX leaves alone."""

    words: list[Numeric]
    dtypes: tuple[np.dtype | None, ...] = static()  # of the leaves that are packed
    tree: jax.tree_util.PyTreeDef = static()

    @staticmethod
    def of(value: T, is_needed: bool) -> "Packed[T]":
        leaves, tree = jax.tree.flatten(value)
        dtypes = tuple(leaf.dtype if is_needed and leaf.dtype.itemsize == 8 else None for leaf in leaves)
        return Packed(
            [leaf if kind is None else _as_words(leaf) for leaf, kind in zip(leaves, dtypes, strict=True)], dtypes, tree
        )

    def unpacked(self) -> T:
        parts = zip(self.words, self.dtypes, strict=True)
        return jax.tree.unflatten(
            self.tree, [w if kind is None else lax.bitcast_convert_type(w, kind) for w, kind in parts]
        )


def _as_words(array: Array) -> Numeric:
    if is_traced(array):
        return lax.bitcast_convert_type(array, np.uint32)
    return np.ascontiguousarray(array).view(np.uint32).reshape(*array.shape, 2)
