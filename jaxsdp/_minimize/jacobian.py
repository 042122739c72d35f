"""The entries of an affine function's matrix on a known pattern, by as few derivatives as the pattern allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.tracing import in_chunks

_FEW_SWEEPS = 300  # forward derivatives that cost less than compiling a reverse one, which not every function has
_LONG_SHARE = 0.25  # of the columns: a row this long leaves too little to gain by colouring


class Sweeps(NamedTuple):
    """Long rows take a reverse derivative each. For the others, columns of one colour share a forward derivative."""

    long_rows: Array
    short_rows: Array
    colours: Array
    colour_count: int
    places: Array  # of the wanted entries, among the results of the reverse sweeps and then of the forward ones


def plan_sweeps(pattern: csr_array, row: np.ndarray, column: np.ndarray) -> Sweeps:
    """For the entries at these places."""
    rows = np.unique(row)
    width = pattern.shape[1]
    rows = rows[np.argsort(-np.diff(pattern.indptr)[rows], kind="stable")]
    lengths = np.append(np.diff(pattern.indptr)[rows], 0)
    split = int(np.argmin(np.arange(len(lengths)) + lengths)) if lengths[0] > _FEW_SWEEPS else 0
    long_rows = rows[:split]
    short_rows = np.sort(rows[split:])
    colours = (
        np.arange(width)
        if lengths[split] > _LONG_SHARE * width
        else colour_columns(pattern[short_rows])
    )
    rank = np.zeros(pattern.shape[0], int)
    rank[long_rows] = np.arange(split)
    rank[short_rows] = np.arange(len(short_rows))
    forward = split * width + colours[column] * len(short_rows) + rank[row]
    places = np.where(np.isin(row, long_rows), rank[row] * width + column, forward)
    count = int(colours.max()) + 1 if len(short_rows) else 0
    return Sweeps(indices(long_rows), indices(short_rows), indices(colours), count, indices(places))


def colour_columns(pattern: csr_array) -> np.ndarray:
    """Greedily, so that no two columns of a colour meet in a row. Each row's colours are the bits of an integer."""
    columns = pattern.tocsc()
    used = [0] * pattern.shape[0]
    colours = np.zeros(pattern.shape[1], int)
    for column in np.flatnonzero(np.diff(columns.indptr)):
        rows = columns.indices[columns.indptr[column] : columns.indptr[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= used[row]
        lowest = ~taken & (taken + 1)
        for row in rows:
            used[row] |= lowest
        colours[column] = lowest.bit_length() - 1
    return colours


def entries(function: Callable[[Array], Array], origin: Array, sweeps: Sweeps, size: int) -> Array:
    """`size` is that of the function's largest array."""
    parts = [origin[:0]]
    if len(sweeps.long_rows):
        result, pull = jax.vjp(function, origin)
        parts.append(
            in_chunks(
                lambda row: pull((jnp.arange(len(result)) == row).astype(result.dtype))[0],
                sweeps.long_rows,
                size,
            )
        )
    if sweeps.colour_count:

        def push(colour: Array) -> Array:
            return take(
                jax.jvp(function, (origin,), ((sweeps.colours == colour).astype(origin.dtype),))[1],
                sweeps.short_rows,
            )

        parts.append(in_chunks(push, jnp.arange(sweeps.colour_count), size))
    return (
        take(jnp.concatenate([part.ravel() for part in parts]), sweeps.places)
        if len(sweeps.places)
        else parts[0]
    )
