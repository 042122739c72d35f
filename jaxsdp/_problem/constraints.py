"""Convert the constraints A between the caller's blocks and a problem's values.

If every block is dense, the values are a matrix with a row for each constraint. Otherwise they are
a list, and the structure's `entries` give the row and column of each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsdp._backend.tracing import is_traced
from jaxsdp._data import checks
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.checks import Given, Sparse
from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.patterns import fit_pattern
from jaxsdp._data.structure import Entries, Structure
from jaxsdp._errors import InputError
from jaxsdp._problem.listing import as_bcoo, block_values, read_listed_values, spans


class _ListedBlock(NamedTuple):
    """One block's share of the list of A's values."""

    block: Block
    span: slice
    row: np.ndarray
    column: np.ndarray  # counted from the start of the block
    is_sparse: bool


def _listed_blocks(blocks: tuple[Block, ...], entries: Entries) -> Iterator[_ListedBlock]:
    starts = block_starts(blocks)
    for k, span in enumerate(spans(entries.counts)):
        yield _ListedBlock(
            block=blocks[k],
            span=span,
            row=entries.row[span],
            column=entries.column[span] - starts[k],
            is_sparse=entries.is_sparse[k],
        )


def read_constraints(
    blocks: tuple[Block, ...], m: int, named: list[tuple[str, Given]]
) -> tuple[Entries | None, list[Given]]:
    """Read the A of a new problem, from the name and the caller's value for each block.

    Returns:
        The pattern, or None if every block is dense, and the values of each block.
    """
    parts = [
        checks.read_constraints(name, value, m, block)
        for (name, value), block in zip(named, blocks, strict=True)
    ]
    is_sparse = tuple(isinstance(part, Sparse) for part in parts)
    if not any(is_sparse):
        return None, parts
    rows = []
    columns = []
    values = []
    for part, start in zip(parts, block_starts(blocks), strict=False):
        if not isinstance(part, Sparse):
            row, column = np.indices(part.shape).reshape(2, -1)
            part = Sparse(row, column, part.ravel())
        if is_traced((part.row, part.column)):
            raise InputError(
                "A has traced BCOO indices, but its pattern must be known: make the Problem "
                "outside jit and pass it in, and use problem.with_values for new values"
            )
        rows.append(part.row)
        columns.append(part.column + start)
        values.append(part.values)
    counts = tuple(map(len, rows))
    return Entries(np.concatenate(rows), np.concatenate(columns), counts, is_sparse), values


def fit_constraints(structure: Structure, A: Given) -> list[Given]:
    """Read a new A for an existing structure, and return the values of each block."""
    blocks = structure.blocks
    named = checks.named_blocks("A", A, structure.is_single, len(blocks))
    if structure.entries is None:
        return [
            _read_dense(name, value, structure.m, block)
            for (name, value), block in zip(named, blocks, strict=True)
        ]
    return [
        _fit_listed(name, value, structure.m, listed)
        for (name, value), listed in zip(
            named, _listed_blocks(blocks, structure.entries), strict=True
        )
    ]


def _read_dense(name: str, value: Given, m: int, block: Block) -> Given:
    return checks.read_constraints(name, checks.block_array(name, value, block), m, block)


def _fit_listed(name: str, value: Given, m: int, listed: _ListedBlock) -> Given:
    if not listed.is_sparse:
        return _read_dense(name, value, m, listed.block).ravel()
    if not checks.is_sparse(value):
        return read_listed_values(name, value, listed.block, len(listed.row))
    given = checks.read_constraints(name, value, m, listed.block)
    fitted = fit_pattern(given, listed.row, listed.column)
    if fitted is None:
        raise InputError(
            f"{name} has entries outside the problem's sparsity pattern; make a new Problem for it"
        )
    return fitted


def callers_constraints(structure: Structure, values: Given) -> Given:
    """Return A in the caller's form, with a BCOO matrix for each sparse block."""
    if structure.entries is None:
        return as_blocks(structure.blocks, structure.is_single, values)
    parts = []
    for listed in _listed_blocks(structure.blocks, structure.entries):
        block = listed.block
        data = block_values(values, block, listed.span)
        if listed.is_sparse:
            parts.append(as_bcoo(data, (listed.row, listed.column), (structure.m, block.length)))
        else:
            parts.append(data.reshape(*values.shape[:-1], structure.m, *block.shape))
    return parts[0] if structure.is_single else tuple(parts)
