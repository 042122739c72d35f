"""Plan index arrays in NumPy, and use them in gathers and scatters that skip the range checks."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike


def indices(array: np.ndarray) -> Array:
    """Convert indices to the form in which a compiled program takes them.

    They stay in NumPy, so that a plan that is made while tracing outlives the trace. They have 32
    bits, since JAX remembers how it narrowed a 64-bit array, and then fails on it in 64-bit mode.
    """
    return np.asarray(array, np.int32, order="C")  # type: ignore[return-value]


def take(values: Array, index: ArrayLike, axis: int = 0) -> Array:
    """Index along an axis, with indices that are known to be in range."""
    selection = (slice(None),) * axis + (index,)
    return values.at[selection].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(target: Array, index: Any, values: Array) -> Array:
    """Add values at indices that are known to be in range."""
    return target.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def rank_within(group: np.ndarray) -> np.ndarray:
    """Count, for each item, the earlier items that have the same group number."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    group_starts = np.cumsum(counts) - counts
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.repeat(group_starts, counts)
    return rank


def pairs_within(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List all ordered pairs of items that have the same group number, as two index arrays."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    group_starts = np.cumsum(counts) - counts
    # Each item comes once for every item of its group, and its kth copy is paired with the kth.
    first = np.repeat(order, counts[group[order]])
    second = order[group_starts[group[first]] + rank_within(first)]
    return first, second
