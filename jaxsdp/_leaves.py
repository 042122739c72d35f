"""Convert a problem to and from the leaves that JAX sees. They differ from its values only in C.

Problems can be stacked only if their leaves have the same shapes and their static parts are equal.
To let the pattern of a small sparse C differ between them, C crosses JAX's transformations as a
dense array, beside an array of *slots*. The slot of an entry is its position in its block's list of
nonzeros, counted from 1. An entry outside the pattern has the slot 0.

A file's C is held as a list of nonzeros although the caller sees it dense. Its leaf is dense too,
so that it has a gradient in every entry, and it needs no slots.
"""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.tracing import Numeric, is_traced, on_host, without_derivatives
from jaxsdp._data.layout import block_starts
from jaxsdp._data.structure import CostEntries, Structure, Values, with_dense_cost

# A sparse C is small if all blocks together have at most so many entries. Past that, a dense C
# would rule out the low-rank method under `jit`.
MOST_DENSE = 2**19


class Leaves(NamedTuple):
    C: Numeric
    A: Numeric
    b: Numeric
    Q: Numeric | None
    slots: Numeric | None  # only for a small sparse C


@dataclass(frozen=True)
class Static:
    """The part of a problem that is not an array.

    Attributes:
        structure: The structure that matches the leaves.
        is_sparse: If there are slots, whether the caller sees each block of C as sparse.
        hint: If there are slots, the structure with C's pattern. It takes no part in comparisons,
            so JAX may hand back the hint of another problem. The slots have the last word.
    """

    structure: Structure
    is_sparse: tuple[bool, ...] | None = None
    hint: Structure | None = field(default=None, compare=False)


class Contents(NamedTuple):
    """A problem as the solver reads it.

    If the slots are traced, the pattern of C is unknown. C is then dense, and has derivatives only
    in the entries of its pattern.
    """

    structure: Structure
    values: Values
    traced_slots: Array | None = None


def is_small(structure: Structure) -> bool:
    return bool(block_starts(structure.blocks)[-1] <= MOST_DENSE)


def slots_of(structure: Structure) -> np.ndarray:
    """Return the slots of C's pattern. An entry that is listed twice has its first position."""
    cost = structure.cost
    assert cost is not None
    slots = np.zeros(block_starts(structure.blocks)[-1], np.float32)
    slots[cost.column[::-1]] = _positions(cost)[::-1]  # The last assignment to an entry stays.
    return slots


def _positions(cost: CostEntries) -> np.ndarray:
    """Number the listed entries of each block from 1."""
    return np.concatenate([1 + np.arange(count) for count in cost.counts])


def to_leaves(structure: Structure, values: Values) -> tuple[Leaves, Static]:
    cost = structure.cost
    if cost is None or (any(cost.is_sparse) and not is_small(structure)):
        return Leaves(*values, slots=None), Static(structure)
    dense_structure, dense_values = with_dense_cost(structure, values)
    if not any(cost.is_sparse):
        return Leaves(*dense_values, slots=None), Static(dense_structure)
    slots = structure.planned(slots_of).astype(values.b.dtype)
    return Leaves(*dense_values, slots), Static(dense_structure, cost.is_sparse, hint=structure)


def from_leaves(leaves: Leaves, static: Static) -> Contents:
    """Invert `to_leaves`. The leaves may have been traced, stacked or differentiated meanwhile."""
    values = Values.of(leaves.C, leaves.A, leaves.b, leaves.Q)
    slots = without_derivatives(leaves.slots)
    hint = static.hint
    if slots is None or hint is None or hint.cost is None:
        return Contents(static.structure, values)
    if is_traced(slots):
        # In a gradient with respect to a problem all slots are zero, and the hint stands in.
        slots = jnp.where(slots.any(), slots, hint.planned(slots_of).astype(slots.dtype))
        C = jnp.where(slots != 0, values.C, lax.stop_gradient(values.C))
        return Contents(static.structure, values._replace(C=C), traced_slots=slots)
    structure = _with_known_pattern(hint, values.C, on_host(slots))
    return Contents(structure, values._replace(C=_listed_values(structure, values.C)))


def _with_known_pattern(hint: Structure, C: Numeric, slots: Numeric) -> Structure:
    """Return the hint if it fits these slots and values, and otherwise give it their pattern.

    The pattern of a batch holds every entry that any member uses.
    """
    assert hint.cost is not None
    length = C.shape[-1]
    slots = slots.reshape(-1, length)
    is_used = (slots != 0).any(0)
    known_C = on_host(without_derivatives(C))
    if not is_traced(known_C):
        is_used = is_used | (known_C.reshape(-1, length) != 0).any(0)
    hinted_slots = hint.planned(slots_of)
    is_inside_hint = not (is_used & (hinted_slots == 0)).any()
    has_order_of_hint = np.array_equal(slots[0], hinted_slots) or not slots.any()
    if is_inside_hint and has_order_of_hint:
        return hint
    places = np.flatnonzero(is_used)
    block = np.searchsorted(block_starts(hint.blocks), places, side="right") - 1
    counts = tuple(np.bincount(block, minlength=len(hint.blocks)).tolist())
    by_block_and_slot = np.lexsort([slots[0, places], block])
    return hint.with_cost(CostEntries(places[by_block_and_slot], counts, hint.cost.is_sparse))


def _listed_values(structure: Structure, dense: Array) -> Array:
    """Pick the pattern's entries from a dense C. An entry listed twice is zero the second time."""
    cost = structure.cost
    assert cost is not None
    is_first = structure.planned(slots_of)[cost.column] == _positions(cost)
    listed = on_host(dense)[..., cost.column]
    return listed if is_first.all() else listed * is_first.astype(listed.dtype)


class TracedPattern(NamedTuple):
    """One block of a small sparse C whose slots are traced.

    Attributes:
        slots: The traced slots of the block's entries.
        hint_places: The places in the block of the entries that the hint lists.
        hint_slots: The slots that the hint gives the block.
        is_sparse: Whether the caller sees the block as a sparse matrix.
    """

    slots: Array
    hint_places: np.ndarray
    hint_slots: np.ndarray
    is_sparse: bool

    @staticmethod
    def of_blocks(hint: Structure, slots: Array) -> list["TracedPattern"]:
        """Split the slots of a whole C into its blocks."""
        cost = hint.cost
        assert cost is not None
        starts = block_starts(hint.blocks)
        list_starts = list(accumulate(cost.counts, initial=0))
        return [
            TracedPattern(
                slots=slots[..., starts[k] : starts[k + 1]],
                hint_places=cost.column[list_starts[k] : list_starts[k + 1]] - starts[k],
                hint_slots=hint.planned(slots_of)[starts[k] : starts[k + 1]],
                is_sparse=cost.is_sparse[k],
            )
            for k in range(len(hint.blocks))
        ]

    def listed(self, dense: Array) -> tuple[Array, Array]:
        """Return the values of the pattern's entries in a dense block, and their places.

        The list has the hint's length. If the pattern is shorter, it is padded with zeros at a
        place past the block's end. If the pattern is longer, the values are NaN.
        """
        count = len(self.hint_places)
        length = len(self.slots)
        place_by_slot = jnp.full(count + 1, length).at[self.slots.astype(int)]
        places = place_by_slot.set(jnp.arange(length), mode="drop")[1:]
        fits = self.slots.max() <= count
        values = dense.at[places].get(mode="fill", fill_value=0)
        return jnp.where(fits, values, jnp.nan), places

    def spread(self, listed: Array) -> Array:
        """Make a dense block from a value for each entry of the pattern.

        The block is NaN if the pattern has another length. It is also NaN if the pattern lists an
        entry twice, unless it is the hint's pattern, since only the hint knows the second position.
        """
        slots = self.slots.astype(int)
        count = len(listed)
        fits = (slots.max() == count) & ((slots > 0).sum() == count)
        value_by_slot = jnp.pad(listed, (1, 0))
        dense = jnp.where(fits, value_by_slot[jnp.minimum(slots, count)], jnp.nan)
        if count != len(self.hint_places):
            return dense
        is_hint = (self.slots == self.hint_slots.astype(self.slots.dtype)).all()
        return jnp.where(is_hint, jnp.zeros_like(dense).at[self.hint_places].add(listed), dense)
