"""Check the caller's arrays and flatten them. Known values stay in NumPy, which compiles nothing."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend.tracing import is_traced
from jaxsdp._cones import CONES
from jaxsdp._data.layout import Block
from jaxsdp._errors import InputError


class Sparse(NamedTuple):
    """One block of A, with its rows flattened."""

    row: Any
    column: Any
    values: Any


def _is_jax_sparse(value: Any, kind: str) -> bool:
    # The module is slow to import, and whoever holds one of its matrices has imported it.
    return isinstance(value, getattr(sys.modules.get("jax.experimental.sparse"), kind, ()))


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or _is_jax_sparse(value, "JAXSparse")


def is_block_list(value: Any) -> bool:
    """Nested lists of numbers are one array; a list that holds arrays is several blocks."""
    return isinstance(value, list | tuple) and any(len(getattr(item, "shape", ())) for item in value)


def named_blocks(name: str, value: Any, is_single: bool, count: int) -> list[tuple[str, Any]]:
    if is_single:
        return [(name, value)]
    if not isinstance(value, list | tuple) or len(value) != count:
        given = f"{len(value)}" if isinstance(value, list | tuple) else "one array"
        raise InputError(f"{name} must be a sequence with one array for each of the {count} blocks, got {given}")
    return [(f"{name}[{k}]", item) for k, item in enumerate(value)]


def real_array(name: str, value: Any, shape: tuple[int, ...] | None = None, finite: bool = True) -> Any:
    if is_sparse(value):
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise InputError(f"{name} is complex; write a Hermitian matrix P + iQ as the real matrix [[P, -Q], [Q, P]]")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise InputError(f"{name} must hold real numbers, got {type(value).__name__} of type {array.dtype}")
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got {array.shape}")
    if finite and not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity; every value must be finite")
    return array


def read_blocks(costs: list[tuple[str, Any]], cones: Any) -> tuple[Block, ...]:
    words = [cones] if isinstance(cones, str) else [None] * len(costs) if cones is None else cones
    if not isinstance(words, Sequence) or len(words) != len(costs):
        raise InputError(f"cones must have one word for each of the {len(costs)} blocks, got {cones!r}")
    blocks = []
    for (name, cost), given in zip(costs, words, strict=True):
        if cost.ndim not in (1, 2) or len(set(cost.shape)) != 1 or not cost.size:
            raise InputError(f"{name} must be a square matrix or a vector, and not empty, got shape {cost.shape}")
        word = ("psd" if cost.ndim == 2 else "nonneg") if given is None else given
        if not isinstance(word, str) or word not in CONES:
            raise InputError(f"cones has the unknown word {word!r}; choose from {', '.join(map(repr, CONES))}")
        blocks.append(Block(word, len(cost)))
        if blocks[-1].shape != cost.shape:
            needed = "a matrix" if CONES[word].is_matrix else "a vector"
            raise InputError(f"cones says {word!r}, so {name} must be {needed}, got shape {cost.shape}")
    return tuple(blocks)


def read_constraints(name: str, value: Any, m: int, block: Block) -> Any:
    """One block of A, as a `Sparse` or as a dense matrix with flattened rows."""
    if isinstance(value, list | tuple) and any(map(is_sparse, value)):
        if not all(scipy.sparse.issparse(row) and row.shape == block.shape for row in value):
            raise InputError(f"{name} must be one array or sparse matrix, or a list of SciPy matrices of {block.shape}")
        value = scipy.sparse.vstack([row.reshape(1, -1) for row in value])
    if not is_sparse(value):
        value = real_array(name, value)
        if not m and not value.size:
            return value.reshape(0, block.length)
    if value.shape not in ((m, *block.shape), (m, block.length)):
        wanted = (m, block.length) if is_sparse(value) else (m, *block.shape)
        raise InputError(f"{name} must have shape {wanted} to agree with b of length {m} and with C, got {value.shape}")
    if not is_sparse(value):
        return value.reshape(m, block.length)
    if scipy.sparse.issparse(value):
        listed = value.tocoo()
        coordinates, values = [axis.astype(np.int64) for axis in listed.coords], listed.data
    elif _is_jax_sparse(value, "BCOO") and not value.n_batch and not value.n_dense:
        if is_traced(value.indices):
            coordinates, values = list(value.indices.T), value.data
        else:
            index = np.asarray(value.indices, np.int64)
            inside = np.flatnonzero((index < value.shape).all(1))  # BCOO pads with indices that are out of range
            coordinates, values = list(index[inside].T), value.data if len(inside) == len(index) else value.data[inside]
    else:
        raise InputError(f"{name} must be a SciPy sparse matrix or a BCOO matrix with no batch or dense dimensions")
    column = coordinates[1] if len(coordinates) == 2 else coordinates[1] * block.size + coordinates[2]
    return Sparse(coordinates[0], column, real_array(name, values))


def working_type(arrays: list[Any]) -> np.dtype:
    """The common type as JAX sees it, but at least float32."""
    common = jnp.result_type(float, *{jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays})
    return np.dtype(jnp.promote_types(common, jnp.float32))


def join(name: str, parts: list[Any], dtype: np.dtype) -> Array:
    """Concatenate along the last axis, in the working precision."""
    if is_traced(parts):
        return jnp.concatenate([jnp.asarray(part, dtype) for part in parts], axis=-1)
    with np.errstate(over="raise"):
        try:
            joined = np.concatenate(parts, axis=-1, dtype=dtype, casting="unsafe")
        except FloatingPointError:
            raise InputError(f"{name} has values too large for {dtype}; {ENABLE_X64}") from None
    with jax.ensure_compile_time_eval():
        return jax.device_put(joined)


def flatten(name: str, value: Any, blocks: tuple[Block, ...], is_single: bool, finite: bool = True) -> list[Any]:
    """The flattened blocks of a C, X or S."""
    named = named_blocks(name, value, is_single, len(blocks))
    return [real_array(*item, block.shape, finite).ravel() for item, block in zip(named, blocks, strict=True)]


ENABLE_X64 = 'turn on 64-bit mode with jax.config.update("jax_enable_x64", True) and pass float64 data'
