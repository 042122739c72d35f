"""Convert the cost C between the caller's blocks and a problem's values.

The values take one of three forms.

- If the structure has no `cost` pattern, they are all the entries of all blocks.
- If it has one, they are the entries that the pattern lists.
- If the pattern of a small sparse C is traced, they are all the entries, and an array of *slots*
  marks the pattern. `_leaves.py` defines the slots.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.internals import bcoo
from jaxsdp._data import checks
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.checks import Given
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.patterns import fit_pattern
from jaxsdp._data.structure import CostEntries, Structure, spread
from jaxsdp._leaves import TracedPattern, is_small, slots_of
from jaxsdp._problem.listing import as_bcoo, block_values, read_listed_values, spans


class Slots(NamedTuple):
    """The traced pattern of a small sparse C."""

    numbers: Array
    hint: CostEntries  # the pattern of the problem that was traced, which fixes the lists' lengths


class NewCost(NamedTuple):
    """A C that replaces the one in a problem."""

    structure: Structure
    values: list[Given]  # for each block
    slots: Slots | None = None


class _ListedBlock(NamedTuple):
    """One block's share of the list of C's values."""

    block: Block
    span: slice
    places: np.ndarray  # of the listed entries, in the flattened block
    is_sparse: bool  # whether the caller sees the block as a sparse matrix


def _listed_blocks(blocks: tuple[Block, ...], entries: CostEntries) -> Iterator[_ListedBlock]:
    starts = block_starts(blocks)
    for k, span in enumerate(spans(entries.counts)):
        places = entries.column[span] - starts[k]
        yield _ListedBlock(blocks[k], span, places, entries.is_sparse[k])


def _join_patterns(
    blocks: tuple[Block, ...], places: list[np.ndarray], is_sparse: tuple[bool, ...]
) -> CostEntries:
    """Make the pattern of C from the places of the listed entries in each block."""
    columns = [start + own for start, own in zip(block_starts(blocks), places, strict=False)]
    return CostEntries(np.concatenate(columns), tuple(map(len, places)), is_sparse)


def _read_dense(name: str, value: Given, block: Block) -> Given:
    return checks.block_array(name, value, block, block.shape).ravel()


def read_costs(
    blocks: tuple[Block, ...], named: list[tuple[str, Given]]
) -> tuple[CostEntries | None, list[Given]]:
    """Read the C of a new problem, from the name and the caller's value for each block.

    Returns:
        The pattern, or None if every block is dense, and the values of each block.
    """
    is_sparse = tuple(checks.stays_sparse(value) for _, value in named)
    has_pattern = any(is_sparse)
    places = []
    values = []
    for (name, value), block, stays_sparse in zip(named, blocks, is_sparse, strict=True):
        if stays_sparse:
            listed = checks.read_cost(name, value, block)
            places.append(listed.row * block.size + listed.column)
            values.append(listed.values)
        else:
            values.append(_read_dense(name, value, block))
            if has_pattern:
                places.append(np.arange(block.length))
    return _join_patterns(blocks, places, is_sparse) if has_pattern else None, values


def replace_cost(structure: Structure, patterns: list[TracedPattern] | None, C: Given) -> NewCost:
    """Read a new C for an existing structure. `patterns` are those of the old C, if traced."""
    named = checks.named_blocks("C", C, structure.is_single, len(structure.blocks))
    if patterns is not None:
        return _replace_with_slots(structure, patterns, named)
    if structure.cost is None:
        return NewCost(structure, checks.flatten("C", C, structure.blocks, structure.is_single))
    can_have_slots = any(structure.cost.is_sparse) and is_small(structure)
    if can_have_slots and any(checks.has_traced_pattern(value) for _, value in named):
        patterns = TracedPattern.of_blocks(structure, jnp.asarray(structure.planned(slots_of)))
        return _replace_with_slots(structure, patterns, named)
    listed_blocks = _listed_blocks(structure.blocks, structure.cost)
    fitted = [
        _fit_listed(name, value, listed)
        for (name, value), listed in zip(named, listed_blocks, strict=True)
    ]
    if all(values is not None for values in fitted):
        return NewCost(structure, fitted)
    entries, values = read_costs(structure.blocks, named)
    return NewCost(structure.with_cost(entries), values)


def _fit_listed(name: str, value: Given, listed: _ListedBlock) -> Given | None:
    """Return a block's new values in the order of its pattern, or None if they do not fit that."""
    block = listed.block
    if checks.stays_sparse(value) or (listed.is_sparse and checks.has_traced_pattern(value)):
        row, column = np.divmod(listed.places, block.size)
        return fit_pattern(checks.read_cost(name, value, block), row, column)
    if listed.is_sparse and not checks.is_sparse(value) and np.ndim(value) == 1:
        return read_listed_values(name, value, block, len(listed.places))
    if not listed.is_sparse and len(listed.places) == block.length:
        return _read_dense(name, value, block)[listed.places]
    return None


class _SlottedBlock(NamedTuple):
    """One block of a C whose pattern is traced."""

    values: Given  # all the entries
    slots: Given
    hint_places: np.ndarray  # Only their number is sure to be right.
    is_sparse: bool


def _replace_with_slots(
    structure: Structure, patterns: list[TracedPattern], named: list[tuple[str, Given]]
) -> NewCost:
    """Read a new C where its pattern, or that of the old C, is traced."""
    parts = [
        _read_slotted(name, value, block, pattern)
        for (name, value), block, pattern in zip(named, structure.blocks, patterns, strict=True)
    ]
    values = [part.values for part in parts]
    is_sparse = tuple(part.is_sparse for part in parts)
    dense = structure.with_cost(None) if structure.cost else structure
    if not any(is_sparse):
        return NewCost(dense, values)
    numbers = jnp.concatenate([jnp.asarray(part.slots, np.float32) for part in parts])
    hint = _join_patterns(structure.blocks, [part.hint_places for part in parts], is_sparse)
    return NewCost(dense, values, Slots(numbers, hint))


def _read_slotted(name: str, value: Given, block: Block, old: TracedPattern) -> _SlottedBlock:
    """Read a block that is given as a sparse matrix, as values for the old pattern, or dense."""
    is_matrix = len(block.shape) == 2
    if is_matrix and checks.is_sparse(value):
        row, column, listed = map(jnp.asarray, checks.read_cost(name, value, block))
        # Padding has the row −1. It is sent past the end, where it is dropped.
        places = jnp.where(row < 0, block.length, row * block.size + column)
        numbers = 1 + np.arange(len(row), dtype=np.float32)
        return _SlottedBlock(
            values=jnp.zeros(block.length, listed.dtype).at[places].add(listed, mode="drop"),
            slots=jnp.zeros(block.length, np.float32).at[places].set(numbers, mode="drop"),
            hint_places=np.zeros(len(row), int),
            is_sparse=True,
        )
    if is_matrix and np.ndim(value) == 1:
        values = old.spread(jnp.asarray(checks.block_array(name, value, block)))
        return _SlottedBlock(values, old.slots, old.hint_places, is_sparse=True)
    every_place = np.arange(block.length)
    values = _read_dense(name, value, block)
    return _SlottedBlock(values, 1 + every_place, every_place, is_sparse=False)


def callers_cost(structure: Structure, values: Given) -> Given:
    """Return C in the caller's form, with a BCOO matrix for each sparse block."""
    if structure.cost is None:
        return as_blocks(structure.blocks, structure.is_single, values)
    parts = []
    for listed in _listed_blocks(structure.blocks, structure.cost):
        block = listed.block
        data = block_values(values, block, listed.span)
        if listed.is_sparse:
            parts.append(as_bcoo(data, np.divmod(listed.places, block.size), block.shape))
        else:
            dense = jnp.asarray(spread(listed.places, data, block.length, "C"))
            parts.append(dense.reshape(*data.shape[:-1], *block.shape))
    return parts[0] if structure.is_single else tuple(parts)


def callers_traced_cost(
    structure: Structure, values: Array, patterns: list[TracedPattern]
) -> Given:
    """Do what `callers_cost` does, for a C whose pattern is traced."""
    parts = []
    dense_blocks = as_blocks(structure.blocks, False, values)
    for block, dense, pattern in zip(structure.blocks, dense_blocks, patterns, strict=True):
        if pattern.is_sparse:
            listed, places = pattern.listed(dense.ravel())
            index = jnp.stack(jnp.divmod(places, block.size), 1).astype(np.int32)
            parts.append(bcoo(listed, index, block.shape))
        else:
            parts.append(dense)
    return parts[0] if structure.is_single else tuple(parts)
