"""Check the caller's arrays, and flatten them.

Each function takes the `name` by which its error messages call the value. Values that are known
stay in NumPy, which compiles nothing.
"""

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

# The caller's data: an array, a SciPy or BCOO matrix, or a list with one of those for each block.
Given: TypeAlias = Any

ENABLE_X64 = (
    'turn on 64-bit mode with jax.config.update("jax_enable_x64", True) and pass float64 data'
)


class Sparse(NamedTuple):
    """The listed entries of a block of C, or of a block of A with its rows flattened."""

    row: Any  # If the indices are traced, an entry that is only padding has the row −1.
    column: Any
    values: Any


def is_sparse(value: Given) -> bool:
    return scipy.sparse.issparse(value) or internals.is_sparse(value, "JAXSparse")


def is_block_list(value: Given) -> bool:
    """Tell a list of arrays, which is several blocks, from nested lists, which are one array."""
    if not isinstance(value, list | tuple):
        return False
    return any(len(getattr(item, "shape", ())) > 0 for item in value)


def named_blocks(name: str, value: Given, is_single: bool, count: int) -> list[tuple[str, Given]]:
    """Split a value into its `count` blocks, each with a name such as "C[2]"."""
    if is_single:
        return [(name, value)]
    if not isinstance(value, list | tuple) or len(value) != count:
        given = f"{len(value)}" if isinstance(value, list | tuple) else "one array"
        raise InputError(
            f"{name} must be a sequence with one array for each of the {count} blocks, got {given}"
        )
    return [(f"{name}[{k}]", item) for k, item in enumerate(value)]


def number_array(
    name: str, value: Given, shape: tuple[int, ...] | None = None, finite: bool = True
) -> Any:
    """Convert a value to a dense array of numbers, in JAX if it is traced and otherwise in NumPy.

    Args:
        shape: The shape that the array must have, or None for any.
        finite: Whether to refuse NaN and infinity. Traced values cannot be checked for them.
    """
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


def real_array(
    name: str, value: Given, shape: tuple[int, ...] | None = None, finite: bool = True
) -> Any:
    """Convert a value as `number_array` does, but refuse complex numbers."""
    array = number_array(name, value, shape, finite)
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} is complex, but only the C and A of a matrix block may be")
    return array


def block_array(name: str, value: Given, block: Block, shape: tuple[int, ...] | None = None) -> Any:
    """Convert values that belong to a block. They may be complex only if it is Hermitian."""
    array = number_array(name, value, shape)
    if block.cone == "hermitian":
        return array
    if block.cone == "psd" and jnp.iscomplexobj(array):
        raise InputError(
            f"{name} is complex, but its block is real; "
            "make a Problem with complex data for that block"
        )
    return real_array(name, array, finite=False)


def read_blocks(costs: list[tuple[str, Given]], cones: Any) -> tuple[Block, ...]:
    """Find the blocks from their named costs and the caller's `cones`.

    Every matrix block is returned as Hermitian, since only all its data can show that it is real.
    """
    words: Any
    if cones is None:
        words = [None] * len(costs)
    elif isinstance(cones, str) or _is_power(cones):
        words = [cones]
    else:
        words = cones
    if not isinstance(words, Sequence) or len(words) != len(costs):
        raise InputError(
            f"cones must have one word for each of the {len(costs)} blocks, got {cones!r}"
        )
    return tuple(
        _read_block(name, cost, word) for (name, cost), word in zip(costs, words, strict=True)
    )


def _is_power(cone: Any) -> bool:
    """Tell whether an entry of `cones` has the form ("pow", exponent)."""
    if not isinstance(cone, tuple | list) or len(cone) != 2:
        return False
    word, exponent = cone
    return isinstance(word, str) and word == "pow" and not isinstance(exponent, str)


def _read_block(name: str, cost: Given, cone: Any) -> Block:
    """Make one block from its cost and its entry of `cones`, which may be None."""
    ndim = len(cost.shape)
    size = min(cost.shape, default=0)
    if ndim not in (1, 2) or len(set(cost.shape)) != 1 or size == 0:
        raise InputError(
            f"{name} must be a square matrix or a vector, and not empty, got shape {cost.shape}"
        )

    if cone is None:
        word = "psd" if ndim == 2 else "nonneg"
    elif _is_power(cone):
        word = "pow"
    else:
        word = cone
    if not isinstance(word, str) or word not in PUBLIC_WORDS:
        choices = ", ".join(map(repr, PUBLIC_WORDS))
        raise InputError(f"cones has the unknown word {word!r}; choose from {choices}")
    if Block(word, size).shape != cost.shape:
        needed = "a matrix" if CONES[word].is_matrix else "a vector"
        raise InputError(f"cones says {word!r}, so {name} must be {needed}, got shape {cost.shape}")
    if not CONES[word].is_symmetric and size % 3 != 0:
        raise InputError(f"cones says {word!r}, so {name} must hold triples, got length {size}")

    if word == "psd":
        return Block("hermitian", size)
    real_array(name, cost, finite=False)  # This refuses a complex cost.
    if word == "pow":
        return Block(word, size, _read_exponents(cone, count=size // 3))
    return Block(word, size)


def _read_exponents(cone: Any, count: int) -> tuple[float, ...]:
    """Return the exponent of each of a block's `count` power cones."""
    if not _is_power(cone) or is_traced(cone[1]):
        raise InputError(
            "a power cone needs an exponent that is not traced, as in cones=[('pow', 0.5)]"
        )
    alpha = real_array("the exponent of 'pow'", cone[1])
    if alpha.shape not in ((), (1,), (count,)) or not ((alpha > 0) & (alpha < 1)).all():
        raise InputError(
            f"the exponent of 'pow' must be one number or {count}, each strictly between 0 and 1"
        )
    return tuple(np.broadcast_to(alpha, count).astype(float).tolist())


def read_weights(Q: Given, blocks: tuple[Block, ...], is_single: bool) -> list[Given]:
    """Return each block's Q: None, a number as an array with no axes, or a flattened array."""
    if Q is None:
        return [None] * len(blocks)
    named = named_blocks("Q", Q, is_single, len(blocks))
    return [
        None if value is None else _read_block_weights(name, value, block)
        for (name, value), block in zip(named, blocks, strict=True)
    ]


def _read_block_weights(name: str, value: Given, block: Block) -> Any:
    array = real_array(name, value)
    if array.shape not in ((), block.shape):
        raise InputError(
            f"{name} must be None, a number or an array of shape {block.shape}, "
            f"got shape {array.shape}"
        )
    if not is_traced(array) and (array < 0).any():
        raise InputError(f"{name} has a negative entry, so the objective would not be convex")
    return array.ravel() if array.ndim > 0 else array


def read_constraints(name: str, value: Given, m: int, block: Block) -> Any:
    """Return one block of A with its rows flattened, as a `Sparse` or as a dense matrix."""
    if isinstance(value, list | tuple) and any(map(is_sparse, value)):
        if not all(scipy.sparse.issparse(row) and row.shape == block.shape for row in value):
            raise InputError(
                f"{name} must be one array or sparse matrix, "
                f"or a list of SciPy matrices of {block.shape}"
            )
        value = scipy.sparse.vstack([row.reshape(1, -1) for row in value])
    if not is_sparse(value):
        value = block_array(name, value, block)
        if m == 0 and value.size == 0:  # Without constraints, an empty array of any shape will do.
            return value.reshape(0, block.length)
    if value.shape not in ((m, *block.shape), (m, block.length)):
        wanted = (m, block.length) if is_sparse(value) else (m, *block.shape)
        raise InputError(
            f"{name} must have shape {wanted} to agree with b of length {m} and with C, "
            f"got {value.shape}"
        )
    if not is_sparse(value):
        return value.reshape(m, block.length)
    coordinates, values = _listed(name, value)
    if len(coordinates) == 2:
        row, column = coordinates
    else:
        row, i, j = coordinates
        column = i * block.size + j
    return Sparse(row, column, block_array(name, values, block))


def _listed(name: str, value: Given) -> tuple[list[Given], Any]:
    """Return the indices of a sparse array's entries along each axis, and their values."""
    if scipy.sparse.issparse(value):
        listed = value.tocoo()
        return [axis.astype(np.int64) for axis in listed.coords], listed.data
    if not internals.is_sparse(value, "BCOO") or value.n_batch or value.n_dense:
        raise InputError(
            f"{name} must be a SciPy sparse matrix "
            "or a BCOO matrix with no batch or dense dimensions"
        )
    # As in JAX, a negative index counts from the end, and an entry that is out of range is padding.
    # Known padding is dropped. Traced padding cannot be, so it is marked by the index −1.
    if is_traced(value.indices):
        with usual_promotion():
            shape = np.array(value.shape, value.indices.dtype)
            index = jnp.where(value.indices < 0, value.indices + shape, value.indices)
            is_inside = ((index >= 0) & (index < shape)).all(1, keepdims=True)
            return list(jnp.where(is_inside, index, -1).T), value.data
    known = np.asarray(value.indices, np.int64)
    known = np.where(known < 0, known + value.shape, known)
    inside = np.flatnonzero(((known >= 0) & (known < value.shape)).all(1))
    values = value.data if len(inside) == len(known) else value.data[inside]
    return list(known[inside].T), values


def has_traced_pattern(cost: Given) -> bool:
    return internals.is_sparse(cost, "BCOO") and is_traced(cost.indices)


def stays_sparse(cost: Given) -> bool:
    """Tell whether a block's C is a sparse matrix whose pattern is known."""
    if internals.is_sparse(cost, "BCOO"):
        return cost.ndim == 2 and not (cost.n_batch or cost.n_dense or is_traced(cost.indices))
    return scipy.sparse.issparse(cost) and cost.ndim == 2


def read_cost(name: str, cost: Given, block: Block) -> Sparse:
    """List the entries of a matrix block's sparse C."""
    if cost.shape != block.shape:
        raise InputError(f"{name} must have shape {block.shape}, got {cost.shape}")
    (row, column), values = _listed(name, cost)
    return Sparse(row, column, block_array(name, values, block))


@usual_promotion()
def working_type(arrays: list[Numeric]) -> np.dtype:
    """Return the real type that JAX would compute these arrays in, but at least float32."""
    dtypes = {jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays}
    common = jnp.promote_types(jnp.result_type(float, *dtypes), jnp.float32)
    return np.dtype(jnp.finfo(common).dtype)


def block_type(dtype: np.dtype, is_complex: bool) -> np.dtype:
    """Return the type of C and A: the working type, or the complex type of its precision."""
    return np.promote_types(dtype, np.complex64) if is_complex else dtype


def join(name: str, parts: list[Numeric], dtype: np.dtype) -> Array:
    """Concatenate arrays along their last axis, into a JAX array of the given type."""
    refuse_if_forked()
    if is_traced(parts):
        return jnp.concatenate([jnp.asarray(part, dtype) for part in parts], axis=-1)
    with np.errstate(over="raise"):
        try:
            joined = np.concatenate(parts, axis=-1, dtype=dtype, casting="unsafe")
        except FloatingPointError:
            raise InputError(f"{name} has values too large for {dtype}; {ENABLE_X64}") from None
    with jax.ensure_compile_time_eval():  # The result stays known inside a caller's `jit`.
        return jax.device_put(joined)


def flatten(name: str, value: Given, blocks: tuple[Block, ...], is_single: bool) -> list[Given]:
    """Check the blocks of a C, X or S, and return each as a vector."""
    named = named_blocks(name, value, is_single, len(blocks))
    return [
        block_array(part_name, part, block, block.shape).ravel()
        for (part_name, part), block in zip(named, blocks, strict=True)
    ]
