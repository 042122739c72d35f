"""Work in float64 inside a program that JAX holds to 32 bits.

A *wide* type has 64 bits for each real number. Outside 64-bit mode JAX narrows every wide array
that it is given. So between two of our programs a wide number travels as two 32-bit *words*.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.routines import Avals, avals_of
from jaxsdp._backend.tracing import Numeric, is_traced, pytree, static

T = TypeVar("T")

# JAX keys its caches by these settings, so a caller's `jit` is traced again when they change.
_WANTS_FLOAT64 = jax.make_user_context(False)
_WAS_FLOAT32 = jax.make_user_context(False)


def is_wide(dtype: np.dtype) -> bool:
    return dtype.name in ("float64", "int64", "uint64", "complex128")


def in_64_bits(is_needed: bool) -> AbstractContextManager:
    """Turn 64-bit mode on in this context if it is needed, and otherwise leave the mode alone."""
    return jax.enable_x64(True) if is_needed else nullcontext()


def precision_of(array: Numeric) -> AbstractContextManager:
    """Enter the mode that an array needs, since the caller may have left `jax.enable_x64`."""
    return in_64_bits(array.dtype == np.float64)


@contextmanager
def all_in_float64() -> Iterator[None]:
    """Turn 64-bit mode on, and let `minimize` answer in float64 even if its start is float32."""
    with jax.enable_x64(True), _WANTS_FLOAT64(True):
        yield


def wants_float64() -> bool:
    """Tell whether `all_in_float64` is in force."""
    return _WANTS_FLOAT64.value and jax.config.jax_enable_x64


def widened_from_float32(is_so: bool) -> AbstractContextManager:
    """Say whether the float64 data in this context carry the round-off of a narrower type."""
    return _WAS_FLOAT32(is_so)


def was_float32() -> bool:
    """Return what the innermost `widened_from_float32` has said."""
    return _WAS_FLOAT32.value


def as_words(array: Numeric) -> Numeric:
    """Reinterpret a wide array as 32-bit words.

    The result has two more axes. The first holds the real and any imaginary part of a number, and
    the second the two words of each part.
    """
    if not is_traced(array):
        words = np.ascontiguousarray(array).view(np.uint32)
        return words.reshape(*array.shape, array.dtype.itemsize // 8, 2)
    parts = jnp.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array[..., None]
    return lax.bitcast_convert_type(parts, np.uint32)


def from_words(words: Numeric, dtype: np.dtype) -> Array:
    """Invert `as_words`. This needs 64-bit mode."""
    real_dtype = np.zeros((), dtype).real.dtype
    parts = lax.bitcast_convert_type(words, real_dtype)
    return lax.complex(parts[..., 0], parts[..., 1]) if parts.shape[-1] == 2 else parts[..., 0]


@pytree
class Packed(Generic[T]):
    """A pytree on its way from one program to another.

    Attributes:
        parts: The arrays that travel. Each holds one leaf, or several flattened ones.
        groups: For each part, the numbers of the leaves in it.
        avals: The shape and dtype of each leaf.
        is_in_words: Whether the wide parts are held as words.
        tree: The structure of the pytree.
    """

    parts: list[Numeric]
    groups: tuple[tuple[int, ...], ...] = static()
    avals: Avals = static()
    is_in_words: bool = static()
    tree: jax.tree_util.PyTreeDef = static()

    @staticmethod
    def of(value: T, in_words: bool, joins: bool = False) -> "Packed[T]":
        """Pack a pytree of arrays.

        Args:
            value: The pytree.
            in_words: Whether to hold wide numbers as words.
            joins: Whether to join the leaves of each dtype into one array. That pays where Python
                passes the tree on, since it spends a millisecond on each array of a batch.
        """
        leaves, tree = jax.tree.flatten(value)
        numbers_by_key: dict[object, list[int]] = {}
        for number, leaf in enumerate(leaves):
            numbers_by_key.setdefault(leaf.dtype if joins else number, []).append(number)
        groups = tuple(map(tuple, numbers_by_key.values()))

        def join(group: tuple[int, ...]) -> Numeric:
            if len(group) == 1:
                return leaves[group[0]]
            return jnp.concatenate([leaves[number].ravel() for number in group])

        parts = list(map(join, groups))
        if in_words:
            parts = [as_words(part) if is_wide(part.dtype) else part for part in parts]
        return Packed(parts, groups, avals_of(leaves), in_words, tree)

    def unpacked(self) -> T:
        """Return the pytree that was packed."""
        leaves: list[Numeric | None] = [None] * len(self.avals)
        for part, group in zip(self.parts, self.groups, strict=True):
            shapes, dtypes = zip(*(self.avals[number] for number in group), strict=True)
            if self.is_in_words and is_wide(dtypes[0]):
                part = from_words(part, dtypes[0])
            pieces = lax.split(part, list(map(math.prod, shapes))) if len(group) > 1 else [part]
            for number, piece, shape in zip(group, pieces, shapes, strict=True):
                leaves[number] = piece.reshape(shape)
        return jax.tree.unflatten(self.tree, leaves)
