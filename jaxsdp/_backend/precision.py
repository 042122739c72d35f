"""Work in float64 inside a program that JAX holds to 32 bits."""

from contextlib import AbstractContextManager, nullcontext
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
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
        dtypes = tuple(leaf.dtype if is_needed and is_wide(leaf) else None for leaf in leaves)
        return Packed(
            [leaf if kind is None else as_words(leaf) for leaf, kind in zip(leaves, dtypes, strict=True)], dtypes, tree
        )

    def unpacked(self) -> T:
        parts = zip(self.words, self.dtypes, strict=True)
        return jax.tree.unflatten(self.tree, [w if kind is None else from_words(w, kind) for w, kind in parts])


def as_words(array: Numeric) -> Numeric:
    """With two more axes: the real and any imaginary part, and the two words of each."""
    if not is_traced(array):
        return np.ascontiguousarray(array).view(np.uint32).reshape(*array.shape, array.dtype.itemsize // 8, 2)
    parts = jnp.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array[..., None]
    return lax.bitcast_convert_type(parts, np.uint32)


def from_words(words: Numeric, dtype: np.dtype) -> Array:
    parts = lax.bitcast_convert_type(words, np.zeros((), dtype).real.dtype)
    return lax.complex(parts[..., 0], parts[..., 1]) if parts.shape[-1] == 2 else parts[..., 0]


def is_wide(array: Numeric) -> bool:
    return array.dtype.name in ("float64", "int64", "uint64", "complex128")
