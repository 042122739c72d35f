"""Flat vectors as the caller's blocks."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.compile import call
from jaxsdp._backend.tracing import is_traced
from jaxsdp._data.layout import Block, block_starts


def as_blocks(blocks: tuple[Block, ...], is_single: bool, flat: Any) -> Any:
    """The last axis in the form in which the caller gave C. Hermitian blocks come out complex, and others real."""
    if isinstance(flat, np.ndarray):
        parts = _split(blocks, flat)
    elif (
        not is_traced(flat)
        and len(flat.devices()) == 1
        and flat.dtype == jax.dtypes.canonicalize_dtype(flat.dtype)
    ):
        with jax.ensure_compile_time_eval():  # by way of the host, which compiles nothing
            parts = jax.device_put(
                _split(blocks, np.asarray(flat)), flat.sharding if flat.committed else None
            )
    else:
        parts = call(_split, (blocks,), flat)
    return parts[0] if is_single else parts


def _split(blocks: tuple[Block, ...], flat: Any) -> tuple[Any, ...]:
    def shaped(block: Block, span: tuple[int, int]) -> Any:
        part = flat[..., slice(*span)].reshape(*flat.shape[:-1], *block.shape)
        if block.cone != "hermitian":
            return part.real
        return part if jnp.iscomplexobj(part) else (part + part.mT) / 2 + 0.5j * (part - part.mT)

    return tuple(map(shaped, blocks, pairwise(block_starts(blocks).tolist())))
