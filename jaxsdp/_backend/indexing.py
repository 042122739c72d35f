"""Index arrays: planned in NumPy, and used by gathers and scatters that skip the range checks."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike


def indices(array: np.ndarray) -> Array:
    """Indices for a compiled program. They stay in NumPy, so that a plan made while tracing outlives the trace.

    JAX remembers how it narrowed an array of 64-bit integers, and then fails on it in 64-bit mode.
    """
    return np.asarray(array, np.int32, order="C")  # type: ignore[return-value]


def rank_within(group: np.ndarray) -> np.ndarray:
    """For each item, how many earlier items are in its group."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def take(values: Array, index: ArrayLike, axis: int = 0) -> Array:
    """Index along an axis with indices known to be in range."""
    return values.at[(slice(None),) * axis + (index,)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def add_at(target: Array, index: Any, values: Array) -> Array:
    """Add at indices known to be in range."""
    return target.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def pairs_within(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of items that are in the same group."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    first = np.repeat(order, counts[group[order]])
    return first, order[(np.cumsum(counts) - counts)[group[first]] + rank_within(first)]
