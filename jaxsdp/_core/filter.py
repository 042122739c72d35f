"""The filter of Huang and Xu (Definitions 3.5 to 3.7), held as a fixed array with a mask.

An entry is the vector h of an earlier point; see `Point.h`. By equation (3.14), the filter accepts
a new h if, for every entry e, some component i has hᵢ ≤ eᵢ − α‖e‖.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

# The margin α.
_ALPHA = 1e-3
# No SDPLIB problem keeps this many entries at once.
_CAPACITY = 16
# An empty filter would accept anything, so the paper starts with an entry that serves as an upper
# bound. Our bound is this multiple of the current ‖h‖: Newton's first step between lifted points
# may raise ‖h‖ tenfold and still converge.
MOST_GROWTH = 10.0


class Filter(NamedTuple):
    entries: Array  # of shape (capacity, 4)
    live: Array  # true for the rows of `entries` that are in use

    @staticmethod
    def empty(dtype: DTypeLike, capacity: int = _CAPACITY) -> "Filter":
        return Filter(entries=jnp.zeros((capacity, 4), dtype), live=jnp.zeros(capacity, bool))

    def accepts(self, h: Array, bound: Array | float = jnp.inf) -> Array:
        """Tell whether h passes the test (3.14) and ‖h‖ is below the bound."""
        margins = _ALPHA * jnp.linalg.norm(self.entries, axis=1, keepdims=True)
        passes = ~self.live | (h <= self.entries - margins).any(1)
        return passes.all() & (jnp.linalg.norm(h) < bound)

    def add(self, h: Array) -> "Filter":
        """Add h, and drop the entries that it dominates.

        If no row is free, h replaces the entry with the largest norm.
        """
        kept = self.live & ~(h <= self.entries).all(1)
        row = jnp.argmax(jnp.where(kept, jnp.linalg.norm(self.entries, axis=1), jnp.inf))
        is_new = jnp.arange(len(kept)) == row
        return Filter(entries=jnp.where(is_new[:, None], h, self.entries), live=kept | is_new)
