"""Read SDPA files, sparse or dense, and real or complex.

After its header, a file holds the matrices F₀, …, Fₘ of the problem

    maximise F₀•X  subject to  Fᵢ•X = bᵢ.

A sparse file lists one triangle of each as entries of five fields, and a dense file lists all their
numbers. Both are read into a table of entries, which is then checked and turned into a problem.
"""

import os
import re
from typing import NamedTuple

import numpy as np

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp.formats import files
from jaxsdp.formats.entries import SparseCost, earlier_entries, locate_entries, sparse_problem
from jaxsdp.formats.sdpa_header import FIELDS, Header, clean, read_header
from jaxsdp.formats.text import Lines, Table, complex_number, decode, numbers, real_number

# This matches an entry with a complex value, and captures the number of its block.
_COMPLEX_ENTRY = re.compile(r"^ *\d+ +(\d+) +\d+ +\d+ +\S*[\d.][ijIJ](?!\S)", re.MULTILINE)
# Up to this share of the largest value, an imaginary part on a diagonal is put down to round-off.
_DIAGONAL_NOISE = 1e-10


def read_sdpa(path: files.PathLike) -> Problem:
    """Read an SDPA file, sparse or dense, and gzipped or not.

    The file maximises F₀•X and the problem minimises C•X with C = −F₀, so the objective is minus
    the published one. `C` and `A` are tuples in the order of the file's blocks. A matrix block is
    Hermitian if a value in it is written as a complex number, as in `.dat-c` files. Past
    400,000,000 entries, `C` has sparse matrices.

    Raises:
        InputError: If the file cannot be read. The message names the file, the line and the cause.
    """
    with files.naming(path):
        lines = Lines(clean(decode(files.read_bytes(path))))
        header = read_header(lines)
        complex_blocks = _blocks_with_complex_values(lines.rest().text)
        if complex_blocks:
            header = _with_hermitian_blocks(header, complex_blocks)
            return _build(header, _read_sparse(lines.rest(), is_complex=True))
        try:
            return _build(header, _read_sparse(lines.rest(), is_complex=False))
        except InputError:
            is_named_sparse = ".dat-s" in os.fspath(path).lower()
            if not _is_dense(lines.rest(), header, is_named_sparse):
                raise
        return _build(header, _read_dense(lines.rest(), header))


# From the text to a table of entries


def _blocks_with_complex_values(text: str) -> set[int]:
    """Return the numbers, from 1, of the blocks in which some value is written as complex."""
    if not any(letter in text for letter in "ijIJ"):  # This is much quicker than the pattern.
        return set()
    return set(map(int, _COMPLEX_ENTRY.findall(text)))


def _with_hermitian_blocks(header: Header, complex_blocks: set[int]) -> Header:
    blocks = tuple(
        Block("hermitian", block.size) if block.cone == "psd" and k in complex_blocks else block
        for k, block in enumerate(header.blocks, 1)
    )
    return header._replace(blocks=blocks)


def _read_sparse(lines: Lines, is_complex: bool) -> Table:
    fields = lines.as_matrix(complex if is_complex else float)
    if fields is not None and fields.shape[1] == FIELDS:
        return Table(fields, lines.number_of_line)

    # The slow way also takes remarks, several entries on a line, and all of Fortran's numbers.
    read = complex_number if is_complex else real_number
    values = []
    line_numbers = []
    for line, words in lines:
        if len(words) > FIELDS and _begins_remark(words[FIELDS], is_complex):
            words = words[:FIELDS]
        values += numbers(line, words, read)
        if len(words) % FIELDS:
            raise InputError(
                f"line {line}: an entry has five fields (matrix, block, row, column, value), "
                f"but this line has {len(words)}"
            )
        line_numbers += [line] * (len(words) // FIELDS)
    return Table(np.reshape(values, (-1, FIELDS)), line_numbers.__getitem__)


def _begins_remark(word: str, is_complex: bool) -> bool:
    """Return whether the word after an entry is text, rather than a number or a damaged one."""
    if word[0].isdigit():
        return False
    if is_complex:
        # A sign may begin an imaginary part that a space has cut off, which must not be dropped.
        return word[0] not in "+-" and complex_number(word) is None
    return real_number(word) is None


def _dense_length(header: Header) -> int:
    """Return how many numbers a dense file has after this header."""
    return (len(header.b) + 1) * block_starts(header.blocks)[-1]


def _is_dense(lines: Lines, header: Header, is_named_sparse: bool) -> bool:
    """Return whether the lines that failed as sparse entries are meant as dense matrices.

    The right count of numbers could be a coincidence, so the widths of the lines count too.
    """
    widths = np.array([len(words) for _, words in lines])
    has_right_count = widths.sum() == _dense_length(header)
    looks_sparse = 2 * (widths == FIELDS).sum() >= len(widths)
    if is_named_sparse:
        return has_right_count and not looks_sparse
    has_rows_of_five = any(block.size == FIELDS for block in header.blocks)
    return len(widths) > 0 and (not looks_sparse or (has_right_count and has_rows_of_five))


def _read_dense(lines: Lines, header: Header) -> Table:
    values = []
    line_numbers = []
    for line, words in lines:
        values += numbers(line, words)
        line_numbers += [line] * len(words)
    if len(values) != _dense_length(header):
        raise InputError(
            f"line {line_numbers[0]}: these are not entries of five fields, and as "
            f"{len(header.b) + 1} dense matrices they would be {_dense_length(header)} numbers, "
            f"not {len(values)}"
        )
    matrix, place = np.divmod(np.arange(len(values)), block_starts(header.blocks)[-1])
    block, i, j = locate_entries(header.blocks, place)
    return Table(np.stack([matrix, block + 1, i + 1, j + 1, values], 1), line_numbers.__getitem__)


# From the table to a problem


class _Indices(NamedTuple):
    """The indices of a file's entries, all counted from 0. Matrix 0 is F₀."""

    matrix: np.ndarray
    block: np.ndarray
    i: np.ndarray
    j: np.ndarray


def _build(header: Header, table: Table) -> Problem:
    blocks = header.blocks
    indices = _checked_indices(header, table)
    matrix, block, i, j = indices
    values = _upper_values(blocks, table, indices)

    # Find each entry's place in both triangles. A diagonal block stores only its diagonal.
    start = block_starts(blocks)[block]
    stride = np.array([each.size if len(each.shape) == 2 else 0 for each in blocks])[block]
    upper = start + np.minimum(i, j) * stride + np.maximum(i, j)
    lower = start + np.maximum(i, j) * stride + np.minimum(i, j)

    # An entry may only come again from the other triangle, and with the same value.
    earlier = earlier_entries(matrix, upper, is_mirrored=i > j)
    is_repeat = earlier != np.arange(len(earlier))
    table.refuse(
        is_repeat & (i == i[earlier]),
        lambda k: (
            f"line {table.line_of(earlier[k])} gives this entry too; "
            "solvers disagree on whether to add the two or keep one"
        ),
    )
    kind = "Hermitian" if np.iscomplexobj(values) else "symmetric"
    table.refuse(
        values != values[earlier],
        lambda k: (
            f"line {table.line_of(earlier[k])} gives the mirrored entry another value, "
            f"but the matrix must be {kind}"
        ),
    )

    # List both triangles.
    kept = np.flatnonzero(~is_repeat & (values != 0))
    off_diagonal = kept[upper[kept] != lower[kept]]
    matrix = np.append(matrix[kept], matrix[off_diagonal])
    place = np.append(upper[kept], lower[off_diagonal])
    values = np.append(values[kept], values[off_diagonal].conj())
    in_A = matrix > 0
    cost = SparseCost(place[~in_A], -values[~in_A])
    return sparse_problem(blocks, cost, matrix[in_A] - 1, place[in_A], values[in_A], header.b)


def _checked_indices(header: Header, table: Table) -> _Indices:
    """Refuse an entry that is not finite or has no place in the problem, and return the indices."""
    m = len(header.b)
    blocks = header.blocks
    table.refuse_unless_finite()
    given = table.indices.real
    table.refuse(
        (table.indices != np.floor(given)).any(1),
        "matrix, block, row and column must be whole numbers",
    )
    matrix, block_number, row, column = given.T
    table.refuse(
        (matrix < 0) | (matrix > m),
        lambda k: f"there is no matrix {matrix[k]:g}; they go from 0 to {m}",
    )
    table.refuse(
        (block_number < 1) | (row < 1) | (column < 1), "block, row and column indices start at 1"
    )
    table.refuse(
        block_number > len(blocks),
        lambda k: f"there is no block {block_number[k]:g}; the file has {len(blocks)}",
    )
    block = block_number.astype(int) - 1
    size = np.array([each.size for each in blocks])[block]
    table.refuse(
        np.maximum(row, column) > size,
        lambda k: f"the entry is outside block {block[k] + 1}, which is {size[k]} x {size[k]}",
    )
    in_diagonal_block = np.array([each.cone == "nonneg" for each in blocks])[block]
    table.refuse(
        in_diagonal_block & (row != column),
        lambda k: f"the entry is off the diagonal, but block {block[k] + 1} is diagonal",
    )
    return _Indices(matrix.astype(int), block, i=row.astype(int) - 1, j=column.astype(int) - 1)


def _upper_values(blocks: tuple[Block, ...], table: Table, indices: _Indices) -> np.ndarray:
    """Return each entry's value in the upper triangle. It is real unless a block is Hermitian."""
    values = table.values
    if not np.iscomplexobj(values):
        return values
    is_hermitian = np.array([each.cone == "hermitian" for each in blocks])
    must_be_real = (indices.i == indices.j) | ~is_hermitian[indices.block]
    table.refuse(
        must_be_real & (np.abs(values.imag) > _DIAGONAL_NOISE * np.abs(values).max(initial=0)),
        "the value is complex, but the diagonal of a Hermitian matrix is real",
    )
    values = np.where(indices.i > indices.j, values.conj(), values)
    values = np.where(must_be_real, values.real, values)
    return values if is_hermitian.any() else values.real
