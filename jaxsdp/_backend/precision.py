"""Work in float64 inside a program that JAX holds to 32 bits."""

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


def in_64_bits(is_needed: bool) -> AbstractContextManager:
    return jax.enable_x64(True) if is_needed else nullcontext()


# As settings of JAX, they tell the traces of a caller's `jit` apart.
_WANTS_FLOAT64 = jax.make_user_context(False)
_WAS_FLOAT32 = jax.make_user_context(False)


@contextmanager
def all_in_float64() -> Iterator[None]:
    """64-bit mode, in which `minimize` answers in float64 even if its start was made outside."""
    with jax.enable_x64(True), _WANTS_FLOAT64(True):
        yield


def wants_float64() -> bool:
    return _WANTS_FLOAT64.value and jax.config.jax_enable_x64


def widened_from_float32(is_so: bool) -> AbstractContextManager:
    """Say whether the float64 data in this context carry the round-off of a narrower type."""
    return _WAS_FLOAT32(is_so)


def was_float32() -> bool:
    return _WAS_FLOAT32.value


def precision_of(array: Numeric) -> AbstractContextManager:
    """So that a float64 result can be read after its caller has left `jax.enable_x64`."""
    return in_64_bits(array.dtype == np.float64)


@pytree
class Packed(Generic[T]):
    """A pytree on its way between two programs.

    Between 64-bit programs each wide number is two words, which JAX leaves alone. Where Python passes the tree on, the
    leaves of one type are joined, since it spends a millisecond on each array of a batch.
    """

    parts: list[Numeric]
    groups: tuple[tuple[int, ...], ...] = static()  # the leaves in each part
    avals: Avals = static()
    is_in_words: bool = static()
    tree: jax.tree_util.PyTreeDef = static()

    @staticmethod
    def of(value: T, in_words: bool, joins: bool = False) -> "Packed[T]":
        leaves, tree = jax.tree.flatten(value)
        found: dict[object, list[int]] = {}
        for k, leaf in enumerate(leaves):
            found.setdefault(leaf.dtype if joins else k, []).append(k)
        groups = tuple(map(tuple, found.values()))
        parts = [
            leaves[own[0]] if len(own) == 1 else jnp.concatenate([leaves[k].ravel() for k in own])
            for own in groups
        ]
        parts = [as_words(part) if in_words and is_wide(part.dtype) else part for part in parts]
        return Packed(parts, groups, avals_of(leaves), in_words, tree)

    def unpacked(self) -> T:
        leaves: dict[int, Numeric] = {}
        for part, group in zip(self.parts, self.groups, strict=True):
            shapes, (dtype, *_) = zip(*(self.avals[k] for k in group), strict=True)
            part = from_words(part, dtype) if self.is_in_words and is_wide(dtype) else part
            pieces = lax.split(part, list(map(math.prod, shapes))) if len(group) > 1 else [part]
            leaves |= {
                k: piece.reshape(shape)
                for k, piece, shape in zip(group, pieces, shapes, strict=True)
            }
        return jax.tree.unflatten(self.tree, [leaves[k] for k in range(len(leaves))])


def as_words(array: Numeric) -> Numeric:
    """With two more axes: the real and any imaginary part, and the two words of each."""
    if not is_traced(array):
        return (
            np.ascontiguousarray(array)
            .view(np.uint32)
            .reshape(*array.shape, array.dtype.itemsize // 8, 2)
        )
    parts = jnp.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array[..., None]
    return lax.bitcast_convert_type(parts, np.uint32)


def from_words(words: Numeric, dtype: np.dtype) -> Array:
    parts = lax.bitcast_convert_type(words, np.zeros((), dtype).real.dtype)
    return lax.complex(parts[..., 0], parts[..., 1]) if parts.shape[-1] == 2 else parts[..., 0]


def is_wide(dtype: np.dtype) -> bool:
    return dtype.name in ("float64", "int64", "uint64", "complex128")
