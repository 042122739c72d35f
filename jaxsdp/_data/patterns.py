"""Put the values of a sparse matrix into the order of an existing pattern."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import Numeric, is_traced, repeat, usual_promotion
from jaxsdp._data.checks import Sparse


def fit_pattern(new: Sparse, row: np.ndarray, column: np.ndarray) -> Numeric | None:
    """None if it has entries outside. Traced indices show that at run time, where NaN gives INVALID_INPUT."""
    if is_traced(new[:2]):
        return _fit_traced(new, row, column)
    width = 1 + max(column.max(initial=0), new.column.max(initial=0))
    keys = row * width + column
    new_keys = new.row * width + new.column
    if np.array_equal(keys, new_keys):
        return new.values
    if not np.isin(new_keys, keys).all():
        return None
    order = np.argsort(keys, kind="stable")
    slots = order[np.searchsorted(keys, new_keys, sorter=order)]
    if is_traced(new.values):
        return jnp.zeros(len(keys), new.values.dtype).at[slots].add(new.values)
    np.add.at(values := np.zeros(len(keys), new.values.dtype), slots, np.asarray(new.values))
    return values


@usual_promotion()
def _fit_traced(new: Sparse, row: np.ndarray, column: np.ndarray) -> Array:
    """By bisection on pairs, since one number for both may not fit in 32 bits. Padding has the row −1."""
    order = np.lexsort([column, row])
    rows, columns = (jnp.asarray(np.append(part[order], -1)) for part in (row, column))

    def halve(k: Array, found: Array) -> Array:
        trial = found + (1 << len(row).bit_length() - 1 - k)
        at = jnp.minimum(trial, len(row)) - 1
        is_below = (rows[at] < new.row) | ((rows[at] == new.row) & (columns[at] < new.column))
        return jnp.where(is_below & (trial <= len(row)), trial, found)

    found = repeat(len(row).bit_length(), halve, jnp.zeros(len(new.row), int), like=new.row)
    is_inside = ((rows[found] == new.row) & (columns[found] == new.column)) | (new.row < 0)
    values = (
        jnp.zeros(len(row), new.values.dtype)
        .at[jnp.asarray(np.append(order, 0))[found]]
        .add(jnp.where(new.row < 0, 0, new.values))
    )
    return jnp.where(is_inside.all(), values, jnp.nan)
