"""The filter of Definitions 3.5 to 3.7, as a fixed array with a mask."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

_ALPHA = 1e-3  # the margin α of (3.14)
_CAPACITY = 16  # entries; more than any SDPLIB problem keeps alive
# The paper's first entry is meant as an upper bound, or an empty filter would accept anything. This one is relative to
# the current ‖h‖. Newton's first step between lifted points may raise that tenfold and still converge.
MOST_GROWTH = 10.0


class Filter(NamedTuple):
    entries: Array  # (capacity, 4)
    live: Array

    @staticmethod
    def empty(dtype: DTypeLike, capacity: int = _CAPACITY) -> "Filter":
        return Filter(jnp.zeros((capacity, 4), dtype), jnp.zeros(capacity, bool))

    def accepts(self, h: Array, bound: Array | float = jnp.inf) -> Array:
        """Equation (3.14): h beats every entry by a margin in some component. And ‖h‖ is below the bound."""
        margin = _ALPHA * jnp.linalg.norm(self.entries, axis=1, keepdims=True)
        return (~self.live | (h <= self.entries - margin).any(1)).all() & (
            jnp.linalg.norm(h) < bound
        )

    def add(self, h: Array) -> "Filter":
        """Drop the entries that h dominates. If no slot is free, the entry of largest norm goes."""
        kept = self.live & ~(h <= self.entries).all(1)
        slot = jnp.argmax(jnp.where(kept, jnp.linalg.norm(self.entries, axis=1), jnp.inf))
        chosen = jnp.arange(len(kept)) == slot
        return Filter(jnp.where(chosen[:, None], h, self.entries), kept | chosen)
