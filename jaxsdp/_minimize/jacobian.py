"""Read the entries of a Jacobian on a known pattern, with as few derivatives as it allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.tracing import in_chunks

# So many forward derivatives cost less than compiling a reverse one, which some functions lack.
_FEW_SWEEPS = 300
# A row with this share of the columns leaves too little to gain by colouring.
_LONG_SHARE = 0.25


class Sweeps(NamedTuple):
    """The derivatives from which a Jacobian is read.

    Attributes:
        long_rows: The rows that take a reverse derivative each.
        short_rows: The other rows. In them, the columns of one colour share a forward derivative.
        colours: The colour of each column.
        colour_count: The count of forward derivatives.
        places: Where the wanted entries are, among the reverse and then the forward derivatives.
    """

    long_rows: Array
    short_rows: Array
    colours: Array
    colour_count: int
    places: Array


def plan_sweeps(pattern: csr_array, row: np.ndarray, column: np.ndarray) -> Sweeps:
    """Plan how to read the entries at these rows and columns of a Jacobian with this pattern."""
    width = pattern.shape[1]
    all_lengths = np.diff(pattern.indptr)
    rows = np.unique(row)
    rows = rows[np.argsort(-all_lengths[rows], kind="stable")]
    lengths = np.append(all_lengths[rows], 0)
    # If the k longest rows are long, the others need at least lengths[k] colours.
    split = int(np.argmin(np.arange(len(lengths)) + lengths)) if lengths[0] > _FEW_SWEEPS else 0
    long_rows = rows[:split]
    short_rows = np.sort(rows[split:])
    if lengths[split] > _LONG_SHARE * width:
        colours = np.arange(width)
    else:
        colours = colour_columns(pattern[short_rows])

    rank = np.zeros(pattern.shape[0], int)
    rank[long_rows] = np.arange(split)
    rank[short_rows] = np.arange(len(short_rows))
    in_reverse = rank[row] * width + column
    in_forward = split * width + colours[column] * len(short_rows) + rank[row]
    return Sweeps(
        long_rows=indices(long_rows),
        short_rows=indices(short_rows),
        colours=indices(colours),
        colour_count=int(colours.max()) + 1 if len(short_rows) else 0,
        places=indices(np.where(np.isin(row, long_rows), in_reverse, in_forward)),
    )


def colour_columns(pattern: csr_array) -> np.ndarray:
    """Colour the columns greedily, so that no two of one colour meet in a row."""
    columns = pattern.tocsc()
    used = [0] * pattern.shape[0]  # The colours in each row are the bits of an integer.
    colours = np.zeros(pattern.shape[1], int)
    for column in np.flatnonzero(np.diff(columns.indptr)):
        rows = columns.indices[columns.indptr[column] : columns.indptr[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= used[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            used[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    return colours


def entries(function: Callable[[Array], Array], point: Array, sweeps: Sweeps, size: int) -> Array:
    """Return the wanted entries at a point. `size` is that of the function's largest array."""
    parts = [point[:0]]
    if len(sweeps.long_rows):
        result, pull = jax.vjp(function, point)

        def read_row(row: Array) -> Array:
            return pull((jnp.arange(len(result)) == row).astype(result.dtype))[0]

        parts.append(in_chunks(read_row, sweeps.long_rows, size))
    if sweeps.colour_count:

        def read_colour(colour: Array) -> Array:
            direction = (sweeps.colours == colour).astype(point.dtype)
            return take(jax.jvp(function, (point,), (direction,))[1], sweeps.short_rows)

        parts.append(in_chunks(read_colour, jnp.arange(sweeps.colour_count), size))
    if not len(sweeps.places):
        return parts[0]
    return take(jnp.concatenate([part.ravel() for part in parts]), sweeps.places)
