"""What C and A have in common when they are held as one list of values, block after block."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.internals import bcoo
from jaxsdp._data import checks
from jaxsdp._data.checks import Given
from jaxsdp._data.layout import Block
from jaxsdp._errors import InputError


def spans(counts: Iterable[int]) -> list[slice]:
    """Return each block's slice of a list, given the number of values in each block."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(counts, initial=0))]


def block_values(values: Given, block: Block, span: slice) -> Given:
    """Return one block's values. The list is complex if any block is, so a real one converts."""
    return values[..., span] if block.cone == "hermitian" else values[..., span].real


def read_listed_values(name: str, value: Given, block: Block, count: int) -> Given:
    """Check a vector that the caller gave for the `count` listed entries of a sparse block."""
    return checks.block_array(f"{name}, as the values of a sparse block,", value, block, (count,))


def as_bcoo(data: Given, pattern: Sequence[np.ndarray], shape: tuple[int, ...]) -> Given:
    """Make a BCOO matrix from values, which may have batch axes, and their rows and columns."""
    index = np.stack(pattern, 1).astype(np.int32 if max(shape) < 2**31 else np.int64)
    if index.dtype != jax.dtypes.canonicalize_dtype(index.dtype):
        raise InputError(
            f"a sparse matrix of shape {shape} needs 64-bit indices; {checks.ENABLE_X64}"
        )
    with jax.ensure_compile_time_eval():  # This keeps the indices known under `jit`.
        return bcoo(data, jnp.broadcast_to(index, (*data.shape, 2)), (*data.shape[:-1], *shape))
