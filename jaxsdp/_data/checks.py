"""Check the caller's arrays and flatten them. Known values stay in NumPy, which compiles nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._backend import internals
from jaxsdp._backend.fork import refuse_if_forked
from jaxsdp._backend.tracing import Numeric, is_traced, usual_promotion
from jaxsdp._cones import CONES, PUBLIC_WORDS
from jaxsdp._data.layout import Block
from jaxsdp._errors import InputError

Given: TypeAlias = Any  # a caller's data: an array, a SciPy or BCOO matrix, or a list of those with one for each block


class Sparse(NamedTuple):
    """A block of C, or one of A with its rows flattened. Among traced indices, padding has the row −1."""

    row: Any
    column: Any
    values: Any


def is_sparse(value: Given) -> bool:
    return scipy.sparse.issparse(value) or internals.is_sparse(value, "JAXSparse")


def is_block_list(value: Given) -> bool:
    """Nested lists of numbers are one array; a list that holds arrays is several blocks."""
    return isinstance(value, list | tuple) and any(
        len(getattr(item, "shape", ())) for item in value
    )


def named_blocks(name: str, value: Given, is_single: bool, count: int) -> list[tuple[str, Given]]:
    if is_single:
        return [(name, value)]
    if not isinstance(value, list | tuple) or len(value) != count:
        given = f"{len(value)}" if isinstance(value, list | tuple) else "one array"
        raise InputError(
            f"{name} must be a sequence with one array for each of the {count} blocks, got {given}"
        )
    return [(f"{name}[{k}]", item) for k, item in enumerate(value)]


def real_array(
    name: str, value: Given, shape: tuple[int, ...] | None = None, finite: bool = True
) -> Any:
    array = number_array(name, value, shape, finite)
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} is complex, but only the C and A of a matrix block may be")
    return array


def block_array(name: str, value: Given, block: Block, shape: tuple[int, ...] | None = None) -> Any:
    """Values that belong to a block, complex only if it is Hermitian."""
    array = number_array(name, value, shape)
    if jnp.iscomplexobj(array) and block.cone == "psd":
        raise InputError(
            f"{name} is complex, but its block is real; make a Problem with complex data for that block"
        )
    return array if block.cone == "hermitian" else real_array(name, array, finite=False)


def number_array(
    name: str, value: Given, shape: tuple[int, ...] | None = None, finite: bool = True
) -> Any:
    if is_sparse(value):
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise InputError(
            f"{name} must hold real numbers, got {type(value).__name__} of type {array.dtype}"
        )
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got {array.shape}")
    if finite and not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity; every value must be finite")
    return array


def _is_power(word: Any) -> bool:
    return (
        isinstance(word, tuple | list)
        and len(word) == 2
        and isinstance(word[0], str)
        and word[0] == "pow"
        and not isinstance(word[1], str)
    )


def read_blocks(costs: list[tuple[str, Given]], cones: Any) -> tuple[Block, ...]:
    """A matrix block counts as Hermitian here, until its data shows that it is real."""
    words = (
        [cones]
        if isinstance(cones, str) or _is_power(cones)
        else [None] * len(costs)
        if cones is None
        else cones
    )
    if not isinstance(words, Sequence) or len(words) != len(costs):
        raise InputError(
            f"cones must have one word for each of the {len(costs)} blocks, got {cones!r}"
        )
    return tuple(_read_block(*cost, word) for cost, word in zip(costs, words, strict=True))


def _read_block(name: str, cost: Given, given: Any) -> Block:
    ndim = len(cost.shape)
    size = min(cost.shape, default=0)
    if ndim not in (1, 2) or len(set(cost.shape)) != 1 or not size:
        raise InputError(
            f"{name} must be a square matrix or a vector, and not empty, got shape {cost.shape}"
        )
    word = (
        ("psd" if ndim == 2 else "nonneg")
        if given is None
        else "pow"
        if _is_power(given)
        else given
    )
    if not isinstance(word, str) or word not in PUBLIC_WORDS:
        raise InputError(
            f"cones has the unknown word {word!r}; choose from {', '.join(map(repr, PUBLIC_WORDS))}"
        )
    if Block(word, size).shape != cost.shape:
        needed = "a matrix" if CONES[word].is_matrix else "a vector"
        raise InputError(f"cones says {word!r}, so {name} must be {needed}, got shape {cost.shape}")
    if not CONES[word].is_symmetric and size % 3:
        raise InputError(f"cones says {word!r}, so {name} must hold triples, got length {size}")
    if word != "psd":
        real_array(name, cost, finite=False)
    if word != "pow":
        return Block("hermitian" if word == "psd" else word, size)
    if not _is_power(given) or is_traced(given[1]):
        raise InputError(
            "a power cone needs an exponent that is not traced, as in cones=[('pow', 0.5)]"
        )
    alpha = real_array("the exponent of 'pow'", given[1])
    count = size // 3
    if alpha.shape not in ((), (1,), (count,)) or not ((alpha > 0) & (alpha < 1)).all():
        raise InputError(
            f"the exponent of 'pow' must be one number or {count}, each strictly between 0 and 1"
        )
    return Block(word, size, tuple(np.broadcast_to(alpha, count).astype(float).tolist()))


def read_weights(Q: Given, blocks: tuple[Block, ...], is_single: bool) -> list[Given]:
    """For each block None, a number as an array with no axis, or a flattened array."""
    if Q is None:
        return [None] * len(blocks)
    weights = []
    for (name, value), block in zip(
        named_blocks("Q", Q, is_single, len(blocks)), blocks, strict=True
    ):
        array = None if value is None else real_array(name, value)
        if array is not None and array.shape not in ((), block.shape):
            raise InputError(
                f"{name} must be None, a number or an array of shape {block.shape}, got shape {array.shape}"
            )
        if array is not None and not is_traced(array) and (array < 0).any():
            raise InputError(f"{name} has a negative entry, so the objective would not be convex")
        weights.append(array.ravel() if array is not None and array.ndim else array)
    return weights


def read_constraints(name: str, value: Given, m: int, block: Block) -> Any:
    """One block of A, as a `Sparse` or as a dense matrix with flattened rows."""
    if isinstance(value, list | tuple) and any(map(is_sparse, value)):
        if not all(scipy.sparse.issparse(row) and row.shape == block.shape for row in value):
            raise InputError(
                f"{name} must be one array or sparse matrix, or a list of SciPy matrices of {block.shape}"
            )
        value = scipy.sparse.vstack([row.reshape(1, -1) for row in value])
    if not is_sparse(value):
        value = block_array(name, value, block)
        if not m and not value.size:
            return value.reshape(0, block.length)
    if value.shape not in ((m, *block.shape), (m, block.length)):
        wanted = (m, block.length) if is_sparse(value) else (m, *block.shape)
        raise InputError(
            f"{name} must have shape {wanted} to agree with b of length {m} and with C, got {value.shape}"
        )
    if not is_sparse(value):
        return value.reshape(m, block.length)
    coordinates, values = _listed(name, value)
    column = (
        coordinates[1] if len(coordinates) == 2 else coordinates[1] * block.size + coordinates[2]
    )
    return Sparse(coordinates[0], column, block_array(name, values, block))


def _listed(name: str, value: Given) -> tuple[list[Given], Any]:
    """The coordinates and the values of a sparse array."""
    if scipy.sparse.issparse(value):
        listed = value.tocoo()
        return [axis.astype(np.int64) for axis in listed.coords], listed.data
    if not internals.is_sparse(value, "BCOO") or value.n_batch or value.n_dense:
        raise InputError(
            f"{name} must be a SciPy sparse matrix or a BCOO matrix with no batch or dense dimensions"
        )
    # As in JAX, a negative index counts from the end, and an entry that is out of range is padding.
    if is_traced(value.indices):
        with usual_promotion():
            shape = np.array(value.shape, value.indices.dtype)
            index = jnp.where(value.indices < 0, value.indices + shape, value.indices)
            return list(
                jnp.where(((index >= 0) & (index < shape)).all(1, keepdims=True), index, -1).T
            ), value.data
    known = np.asarray(value.indices, np.int64)
    known = np.where(known < 0, known + value.shape, known)
    inside = np.flatnonzero(((known >= 0) & (known < value.shape)).all(1))
    return list(known[inside].T), value.data if len(inside) == len(known) else value.data[inside]


def has_traced_pattern(cost: Given) -> bool:
    return internals.is_sparse(cost, "BCOO") and is_traced(cost.indices)


def stays_sparse(cost: Given) -> bool:
    """Whether a block's C is a sparse matrix whose pattern is known."""
    if internals.is_sparse(cost, "BCOO"):
        return cost.ndim == 2 and not (cost.n_batch or cost.n_dense or is_traced(cost.indices))
    return scipy.sparse.issparse(cost) and cost.ndim == 2


def read_cost(name: str, cost: Given, block: Block) -> Sparse:
    if cost.shape != block.shape:
        raise InputError(f"{name} must have shape {block.shape}, got {cost.shape}")
    (i, j), values = _listed(name, cost)
    return Sparse(i, j, block_array(name, values, block))


@usual_promotion()
def working_type(arrays: list[Numeric]) -> np.dtype:
    """The common real type as JAX sees it, but at least float32."""
    common = jnp.result_type(
        float, *{jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays}
    )
    return np.dtype(jnp.finfo(jnp.promote_types(common, jnp.float32)).dtype)


def block_type(dtype: np.dtype, is_complex: bool) -> np.dtype:
    return np.promote_types(dtype, np.complex64) if is_complex else dtype


def join(name: str, parts: list[Numeric], dtype: np.dtype) -> Array:
    """Concatenate along the last axis, in the working precision."""
    refuse_if_forked()
    if is_traced(parts):
        return jnp.concatenate([jnp.asarray(part, dtype) for part in parts], axis=-1)
    with np.errstate(over="raise"):
        try:
            joined = np.concatenate(parts, axis=-1, dtype=dtype, casting="unsafe")
        except FloatingPointError:
            raise InputError(f"{name} has values too large for {dtype}; {ENABLE_X64}") from None
    with jax.ensure_compile_time_eval():
        return jax.device_put(joined)


def flatten(name: str, value: Given, blocks: tuple[Block, ...], is_single: bool) -> list[Given]:
    """The flattened blocks of a C, X or S."""
    named = named_blocks(name, value, is_single, len(blocks))
    return [
        block_array(*item, block, block.shape).ravel()
        for item, block in zip(named, blocks, strict=True)
    ]


ENABLE_X64 = (
    'turn on 64-bit mode with jax.config.update("jax_enable_x64", True) and pass float64 data'
)
