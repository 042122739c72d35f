"""Put the values of a sparse matrix into the order of an existing pattern."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import Numeric, is_traced, repeat, usual_promotion
from jaxsdp._data.checks import Sparse


def fit_pattern(new: Sparse, row: np.ndarray, column: np.ndarray) -> Numeric | None:
    """Return the value of `new` at each entry of the pattern. Its repeated entries are added.

    If `new` has an entry outside the pattern, the result is None. With traced indices that shows
    only at run time, so the result is then NaN, which a solve reports as INVALID_INPUT.
    """
    if is_traced((new.row, new.column)):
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
    values = np.zeros(len(keys), new.values.dtype)
    np.add.at(values, slots, np.asarray(new.values))
    return values


@usual_promotion()
def _fit_traced(new: Sparse, row: np.ndarray, column: np.ndarray) -> Array:
    """Find each new entry in the sorted pattern, by a binary search on (row, column) pairs.

    One key for both might not fit in 32 bits.
    """
    count = len(row)
    bits = count.bit_length()
    order = np.lexsort([column, row])
    # The extra entry is where the search ends for a pair beyond all others.
    sorted_rows = jnp.asarray(np.append(row[order], -1))
    sorted_columns = jnp.asarray(np.append(column[order], -1))

    def try_bit(k: Array, below: Array) -> Array:
        """Find one more bit of the number of entries that come before each new one."""
        trial = below + (1 << (bits - 1 - k))
        last = jnp.minimum(trial, count) - 1
        in_earlier_row = sorted_rows[last] < new.row
        earlier_in_row = (sorted_rows[last] == new.row) & (sorted_columns[last] < new.column)
        return jnp.where((in_earlier_row | earlier_in_row) & (trial <= count), trial, below)

    found = repeat(bits, try_bit, jnp.zeros(len(new.row), int), like=new.row)
    is_match = (sorted_rows[found] == new.row) & (sorted_columns[found] == new.column)
    is_padding = new.row < 0
    slots = jnp.asarray(np.append(order, 0))[found]
    values = jnp.zeros(count, new.values.dtype).at[slots].add(jnp.where(is_padding, 0, new.values))
    return jnp.where((is_match | is_padding).all(), values, jnp.nan)
