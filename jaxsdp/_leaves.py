"""The leaves of a `Problem`, where they are not simply its values.

Problems can be stacked only if their leaves have one shape, and their static parts are equal. So a small sparse C
crosses JAX's transformations as a dense array, beside one that numbers the entries of its pattern. A file's C that the
caller sees dense is held as a list, and is dense here too, so that its gradient is whole.
"""

from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.tracing import Numeric, is_traced, on_host, without_derivatives
from jaxsdp._data.layout import block_starts
from jaxsdp._data.structure import CostEntries, Structure, Values, with_dense_cost

MOST_DENSE = (
    2**19
)  # entries of all blocks. Past that, a dense C would rule out the low-rank method under `jit`.


class Leaves(NamedTuple):
    C: Numeric
    A: Numeric
    b: Numeric
    Q: Numeric | None
    slots: (
        Numeric | None
    )  # for each entry of a small sparse C, its number from 1 in its block's pattern, or 0


@dataclass(frozen=True)
class Static:
    structure: Structure
    is_sparse: tuple[bool, ...] | None = None  # of each block of C, if there are slots
    # The structure with the pattern. JAX may hand back that of an equal problem, so the slots have the last word.
    hint: Structure | None = field(default=None, compare=False)


def is_small(structure: Structure) -> bool:
    return bool(block_starts(structure.blocks)[-1] <= MOST_DENSE)


def slots_of(structure: Structure) -> np.ndarray:
    """An entry that is listed twice has the first of its numbers."""
    assert structure.cost is not None
    column, counts, _ = structure.cost
    slots = np.zeros(block_starts(structure.blocks)[-1], np.float32)
    slots[column[::-1]] = np.concatenate([1 + np.arange(count) for count in counts])[::-1]
    return slots


def to_leaves(structure: Structure, values: Values) -> tuple[Leaves, Static]:
    if structure.cost is None or (any(structure.cost.is_sparse) and not is_small(structure)):
        return Leaves(*values, slots=None), Static(structure)
    dense, dense_values = with_dense_cost(structure, values)
    if not any(structure.cost.is_sparse):
        return Leaves(*dense_values, slots=None), Static(dense)
    slots = structure.planned(slots_of).astype(values.b.dtype)
    return Leaves(*dense_values, slots), Static(dense, structure.cost.is_sparse, hint=structure)


def from_leaves(leaves: Leaves, static: Static) -> tuple[Structure, Values, Array | None]:
    """The structure, the values, and any traced slots. With those C is dense, and has derivatives on its pattern."""
    values = Values.of(*leaves[:-1])
    slots = without_derivatives(leaves.slots)
    hint = static.hint
    if slots is None or hint is None or hint.cost is None:
        return static.structure, values, None
    if is_traced(slots):
        slots = jnp.where(
            slots.any(), slots, hint.planned(slots_of).astype(slots.dtype)
        )  # a gradient has none
        return (
            static.structure,
            values._replace(C=jnp.where(slots != 0, values.C, lax.stop_gradient(values.C))),
            slots,
        )
    length = values.C.shape[-1]
    known = on_host(without_derivatives(values.C))
    numbers = on_host(slots).reshape(-1, length)
    is_used = (
        (numbers != 0).any(0)
        if is_traced(known)
        else ((numbers != 0) | (known.reshape(-1, length) != 0)).any(0)
    )
    own = hint.planned(slots_of)
    if (is_used & (own == 0)).any() or not (np.array_equal(numbers[0], own) or not numbers.any()):
        starts = block_starts(hint.blocks)
        places = np.flatnonzero(is_used)
        block = np.searchsorted(starts, places, side="right") - 1
        counts = tuple(np.bincount(block, minlength=len(hint.blocks)).tolist())
        hint = hint.with_cost(
            CostEntries(
                places[np.lexsort([numbers[0, places], block])], counts, hint.cost.is_sparse
            )
        )
    assert hint.cost is not None
    column, counts, _ = hint.cost
    is_first = hint.planned(slots_of)[column] == np.concatenate(
        [1 + np.arange(count) for count in counts]
    )
    C = (values.C if is_traced(values.C) else on_host(values.C))[..., column]
    return hint, values._replace(C=C if is_first.all() else C * is_first.astype(C.dtype)), None


class TracedPattern(NamedTuple):
    """One block of a small sparse C whose slots are traced."""

    slots: Array
    hint_places: np.ndarray
    hint_slots: np.ndarray

    @staticmethod
    def of_blocks(hint: Structure, slots: Array) -> list["TracedPattern"]:
        assert hint.cost is not None
        spans = pairwise(block_starts(hint.blocks))
        lists = pairwise(accumulate(hint.cost.counts, initial=0))
        return [
            TracedPattern(
                slots[..., start:stop],
                hint.cost.column[slice(*listed)] - start,
                hint.planned(slots_of)[start:stop],
            )
            for (start, stop), listed in zip(spans, lists, strict=True)
        ]

    def listed(self, dense: Array) -> tuple[Array, Array]:
        """The values and their places. They are NaN if there are more than in the problem that was traced."""
        count = len(self.hint_places)
        length = len(self.slots)
        places = (
            jnp.full(count + 1, length)
            .at[self.slots.astype(int)]
            .set(jnp.arange(length), mode="drop")[1:]
        )
        return jnp.where(
            self.slots.max() <= count, dense.at[places].get(mode="fill", fill_value=0), jnp.nan
        ), places

    def spread(self, listed: Array) -> Array:
        """The dense values: NaN if the pattern has another length, or repeats an entry unlike the traced one."""
        numbers = self.slots.astype(int)
        fits = (numbers.max() == len(listed)) & ((numbers > 0).sum() == len(listed))
        dense = jnp.where(fits, jnp.pad(listed, (1, 0))[jnp.minimum(numbers, len(listed))], jnp.nan)
        if len(listed) != len(self.hint_places):
            return dense
        is_hint = (self.slots == self.hint_slots.astype(self.slots.dtype)).all()
        return jnp.where(is_hint, jnp.zeros_like(dense).at[self.hint_places].add(listed), dense)
