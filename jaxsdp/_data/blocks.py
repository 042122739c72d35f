"""Turn flat vectors back into the caller's blocks."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.compile import call
from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.layout import Block, block_starts


def as_blocks(blocks: tuple[Block, ...], is_single: bool, flat: Any) -> Any:
    """Give the last axis the form in which the caller gave C: one array, or a tuple of them.

    Hermitian blocks come out complex, and all others real.
    """
    if isinstance(flat, np.ndarray):
        parts = _split(blocks, flat)
    elif _can_pass_through_host(flat):
        # Splitting in NumPy compiles nothing.
        sharding = flat.sharding if flat.committed else None
        with jax.ensure_compile_time_eval():
            parts = jax.device_put(_split(blocks, np.asarray(flat)), sharding)
    else:
        parts = call(_split, (blocks,), flat)
    return parts[0] if is_single else parts


def _can_pass_through_host(array: jax.Array) -> bool:
    """Tell whether an array would come back from NumPy with the same placement and type."""
    return (
        not is_traced(array)
        and len(array.devices()) == 1
        and array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
    )


def _split(blocks: tuple[Block, ...], flat: Any) -> tuple[Any, ...]:
    parts = []
    for block, (start, stop) in zip(blocks, pairwise(block_starts(blocks).tolist()), strict=True):
        part = flat[..., start:stop].reshape(*flat.shape[:-1], *block.shape)
        if block.cone != "hermitian":
            part = part.real
        elif not jnp.iscomplexobj(part):
            # A Hermitian matrix is stored as the sum of its real and its imaginary part.
            part = (part + part.mT) / 2 + 0.5j * (part - part.mT)
        parts.append(part)
    return tuple(parts)
