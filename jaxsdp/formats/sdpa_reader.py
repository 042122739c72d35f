"""Read SDPA files, sparse or dense, and real or complex."""

import os
import re
from collections.abc import Callable
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp.formats import files
from jaxsdp.formats.sdpa_text import Lines, clean, complex_number, number, numbers

_FIELDS = 5  # matrix, block, row, column, value
_COMPLEX_ENTRY = re.compile(
    r"^ *\d+ +(\d+) +\d+ +\d+ +\S*[\d.][ijIJ](?!\S)", re.MULTILINE
)  # it gives the block
_DIAGONAL_NOISE = (
    1e-10  # of the largest value: an imaginary part on a diagonal that is put down to round-off
)


class _Entries(NamedTuple):
    table: np.ndarray  # one row of five fields for each entry
    line_of: Callable[[int], int]  # only errors need line numbers, so they are found on demand


def read_sdpa(path: files.PathLike) -> Problem:
    """Read an SDPA file, sparse or dense, and gzipped or not.

    The file maximises F₀•X and the problem minimises C•X with C = −F₀, so the objective is minus the published one.
    `C` and `A` are tuples in the order of the file's blocks. A matrix block is Hermitian if a value in it is written as
    a complex number, as in `.dat-c` files. Past 400,000,000 entries, `C` has sparse matrices.

    Raises:
        InputError: If the file cannot be read. The message names the file, the line and the cause.
    """
    with files.naming(path):
        lines = Lines(clean(files.decode(files.read_bytes(path))))
        m, blocks, b = _read_header(lines)
        rest = lines.rest().text
        if hermitian := any(letter in rest for letter in "ijIJ") and set(
            map(int, _COMPLEX_ENTRY.findall(rest))
        ):
            blocks = tuple(
                Block("hermitian", block.size) if block.cone == "psd" and k in hermitian else block
                for k, block in enumerate(blocks, 1)
            )
            return _build(blocks, b, _read_sparse(lines.rest(), is_complex=True))
        try:
            return _build(blocks, b, _read_sparse(lines.rest()))
        except InputError:
            if not _is_dense(lines.rest(), m, blocks, ".dat-s" in os.fspath(path).lower()):
                raise
        return _build(blocks, b, _read_dense(lines.rest(), m, blocks))


def _is_dense(lines: Lines, m: int, blocks: tuple[Block, ...], named_sparse: bool) -> bool:
    """Whether what failed as sparse entries is meant as dense matrices. A count alone could be a coincidence."""
    widths = np.array([len(words) for _, words in lines])
    fits = widths.sum() == (m + 1) * block_starts(blocks)[-1]
    like_entries = 2 * (widths == _FIELDS).sum() >= len(widths)
    rows_of_five = any(block.size == _FIELDS for block in blocks)
    if named_sparse:
        return fits and not like_entries
    return len(widths) > 0 and (not like_entries or (fits and rows_of_five))


def _read_header(lines: Lines) -> tuple[int, tuple[Block, ...], np.ndarray]:
    pending: list[str] = []

    def take(
        count: int,
        what: str,
        is_vector: bool = True,
        read: Callable[[str], complex | None] = number,
    ) -> tuple[int, list[float]]:
        """The next `count` numbers. They may be wrapped over lines, and a label may follow them."""
        words = pending.copy()
        first = lines.line
        width = len(pending)
        while len(words) < count:
            line, found = next(lines, (0, []))
            if not line:
                raise InputError(
                    f"the file ends before {what} is complete"
                    if lines.text.strip()
                    else "the file is empty"
                )
            leading = list(takewhile(lambda word: read(word) is not None, found))
            if not leading and not words:
                continue  # a title or a label on a line of its own
            if words and (len(words) + len(leading) > count or _is_entry(leading, words, width)):
                raise InputError(
                    f"line {first}: {what} has {len(words)} values, but {count} are needed; "
                    f"line {line} does not complete it"
                )
            if len(words) + len(leading) < count:
                numbers(line, found, read)  # a word in the middle is no label
            if not words:
                first = line
                width = len(leading)
            words += leading
        if is_vector and len(words) > count:
            raise InputError(
                f"line {first}: {what} has {len(words)} values, but {count} are needed; "
                "a comma separates numbers, so decimals need a point"
            )
        pending[:] = words[count:]
        return first, numbers(first, words[:count], read)

    def count(what: str, least: int, most: int) -> int:
        line, (value,) = take(1, what, is_vector=False)
        if not (value.is_integer() and least <= value <= most):
            raise InputError(
                f"line {line}: {what} must be a whole number from {least} to the limit of {most:,}, got {value:g}"
            )
        return int(value)

    m = count("the number of constraints", 0, files.MAX_CONSTRAINTS)
    line, sizes = take(
        count("the number of blocks", 1, files.MAX_BLOCKS), "the list of block sizes"
    )
    if not all(size.is_integer() and size for size in sizes):
        raise InputError(f"line {line}: block sizes must be whole numbers other than 0")
    blocks = tuple(Block("psd" if size > 0 else "nonneg", int(abs(size))) for size in sizes)
    try:
        files.check_size(blocks, files.MAX_ORDER)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None
    line, b = take(m, "the vector of the constraints", read=complex_number)
    if not np.isfinite(b).all():
        raise InputError(
            f"line {line}: the vector of the constraints has a value that is not finite"
        )
    if np.iscomplex(b).any():
        raise InputError(
            f"line {line}: the vector of the constraints must be real, even in a complex file"
        )
    return m, blocks, np.array(np.real(b), float)


def _is_entry(words: list[str], before: list[str], width: int) -> bool:
    """Whether a line that would continue a wrapped vector is more likely the first entry after a short one."""
    if (
        len(words) != _FIELDS
        or not all(word.isdigit() for word in words[:-1])
        or "0" in words[1:-1]
    ):
        return False
    return width < _FIELDS or not any(word.lstrip("+-").isdigit() for word in before)


def _read_sparse(lines: Lines, is_complex: bool = False) -> _Entries:
    table, read = (lines.table(complex), complex_number) if is_complex else (lines.table(), number)
    if table is not None and table.shape[1] == _FIELDS:
        return _Entries(table, lambda k: next(islice(lines.rest(), k, None))[0])
    values: list[float] = []
    places: list[int] = []
    for line, words in lines:
        if (
            len(words) > _FIELDS
            and read(words[_FIELDS]) is None
            and not words[_FIELDS][0].isdigit()
            and not (is_complex and words[_FIELDS][0] in "+-")
        ):
            words = words[:_FIELDS]  # a remark
        values += numbers(line, words, read)
        if len(words) % _FIELDS:
            raise InputError(
                f"line {line}: an entry has five fields (matrix, block, row, column, value), "
                f"but this line has {len(words)}"
            )
        places += [line] * (len(words) // _FIELDS)
    return _Entries(np.reshape(values, (-1, _FIELDS)), places.__getitem__)


def _read_dense(lines: Lines, m: int, blocks: tuple[Block, ...]) -> _Entries:
    rows = [(line, numbers(line, words)) for line, words in lines]
    values = np.array([value for _, row in rows for value in row])
    starts = block_starts(blocks)
    if len(values) != (m + 1) * starts[-1]:
        raise InputError(
            f"line {rows[0][0]}: these are not entries of five fields, and as {m + 1} dense matrices they would be "
            f"{(m + 1) * starts[-1]} numbers, not {len(values)}"
        )
    matrix, place = np.divmod(np.arange(len(values)), starts[-1])
    block = np.searchsorted(starts, place, side="right") - 1
    sizes, is_matrix = _describe(blocks)
    i, j = np.divmod(place - starts[block], sizes[block])
    table = np.stack([matrix, block + 1, np.where(is_matrix[block], i, j) + 1, j + 1, values], 1)
    line_of = np.repeat([line for line, _ in rows], [len(row) for _, row in rows])
    return _Entries(table, lambda k: int(line_of[k]))


def _describe(blocks: tuple[Block, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([block.size for block in blocks]), np.array(
        [len(block.shape) == 2 for block in blocks]
    )


def _build(blocks: tuple[Block, ...], b: np.ndarray, entries: _Entries) -> Problem:
    table, line_of = entries
    sizes, is_matrix = _describe(blocks)

    def refuse(faulty: np.ndarray | np.bool, cause: Callable[[int], str]) -> None:
        if faulty.any():
            first = int(faulty.argmax())
            raise InputError(f"line {line_of(first)}: {cause(first)}")

    index = table[:, :-1].real
    values = table[:, -1]
    refuse(~np.isfinite(table).all(1), lambda _: "every value must be finite")
    refuse(
        (table[:, :-1] != np.floor(index)).any(1),
        lambda _: "matrix, block, row and column must be whole numbers",
    )
    refuse(
        (index[:, 0] < 0) | (index[:, 0] > len(b)),
        lambda k: f"there is no matrix {index[k, 0]:g}; they go from 0 to {len(b)}",
    )
    refuse((index[:, 1:] < 1).any(1), lambda _: "block, row and column indices start at 1")
    refuse(
        index[:, 1] > len(blocks),
        lambda k: f"there is no block {index[k, 1]:g}; the file has {len(blocks)}",
    )
    block = index[:, 1].astype(int) - 1
    size = sizes[block]
    refuse(
        index[:, 2:].max(1) > size,
        lambda k: f"the entry is outside block {block[k] + 1}, which is {size[k]} x {size[k]}",
    )
    matrix = index[:, 0].astype(int)
    i = index[:, 2].astype(int) - 1
    j = index[:, 3].astype(int) - 1
    refuse(
        ~is_matrix[block] & (i != j),
        lambda k: f"the entry is off the diagonal, but block {block[k] + 1} is diagonal",
    )

    starts = block_starts(blocks)
    stride = size * is_matrix[block]
    low = np.minimum(i, j)
    high = np.maximum(i, j)
    upper = starts[block] + low * stride + high
    lower = starts[block] + high * stride + np.where(stride, low, high)
    if np.iscomplexobj(values):
        is_real = (i == j) | np.array([each.cone != "hermitian" for each in blocks])[block]
        refuse(
            is_real & (np.abs(values.imag) > _DIAGONAL_NOISE * np.abs(values).max(initial=0)),
            lambda _: "the value is complex, but the diagonal of a Hermitian matrix is real",
        )
        values = np.where(is_real, values.real, np.where(i > j, values.conj(), values))
        values = values if any(each.cone == "hermitian" for each in blocks) else values.real
    kind = "Hermitian" if np.iscomplexobj(values) else "symmetric"
    before = files.earlier_entries(matrix, upper, i > j)
    twice = before != np.arange(len(before))
    refuse(
        twice & (i == i[before]),
        lambda k: (
            f"line {line_of(before[k])} gives this entry too; solvers disagree on whether to add the two or keep one"
        ),
    )
    refuse(
        values != values[before],
        lambda k: (
            f"line {line_of(before[k])} gives the mirrored entry another value, but the matrix must be {kind}"
        ),
    )

    once = np.flatnonzero(~twice & (values != 0))
    mirrored = once[upper[once] != lower[once]]
    both = np.concatenate([once, mirrored])
    column = np.concatenate([upper[once], lower[mirrored]])
    matrix, values, is_cost = (
        matrix[both],
        np.append(values[once], values[mirrored].conj()),
        matrix[both] == 0,
    )
    cost = column[is_cost], -values[is_cost]
    return files.sparse_problem(
        blocks, cost, matrix[~is_cost] - 1, column[~is_cost], values[~is_cost], b
    )
