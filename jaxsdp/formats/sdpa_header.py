"""Clean the text of an SDPA file, and read its header.

The header holds the number m of constraints, the number of blocks, the blocks' sizes, and the
vector b of length m. A negative size stands for a diagonal block. Titles, labels and comments may
come between these, and a list may be wrapped over several lines.
"""

import re
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from jaxsdp._data.layout import Block
from jaxsdp._errors import InputError
from jaxsdp.formats.entries import MAX_BLOCKS, MAX_CONSTRAINTS, MAX_ORDER, check_size
from jaxsdp.formats.text import Lines, ReadNumber, complex_number, numbers, real_number

# An entry has these fields: matrix, block, row, column and value.
FIELDS = 5

_COMMENT_MARKS = ('"', "*", "#", "%", "!", "//")
_SEPARATORS = bytes.maketrans(b",;(){}[]=\t\v\f", b" " * 12)
# An extension of the format hides in a comment: a line that has only the extension's name, in any
# case, and perhaps a closing star.
_EXTENSION = re.compile(
    r"^[ \t]*\*+[ \t]*(INTEGERS?|RANK[ _-]?1)[ \t*:]*$", re.MULTILINE | re.IGNORECASE
)
_CBF_START = re.compile(r"(?:\s*#.*\n)*\s*VER\s+\d+\s")


def clean(text: str) -> str:
    """Return the same lines, with no comments and with spaces as the only separator."""
    if _CBF_START.match(text):
        raise InputError(
            "this is a CBF file, so its name must end in .cbf, or read_cbf must read it"
        )
    extension = _EXTENSION.search(text) if "*" in text else None
    if extension:
        name = extension[1].upper()
        asked = "integer variables" if name.startswith("I") else "blocks of rank one"
        raise InputError(f"the *{name} section asks for {asked}; delete it to solve the relaxation")
    # The marks are taken one at a time, since a search for a fixed string is many times as fast.
    for mark in _COMMENT_MARKS:
        if mark in text:
            text = re.sub(re.escape(mark) + ".*", "", text)
    return text.encode("ascii", "replace").translate(_SEPARATORS).decode()


class Header(NamedTuple):
    blocks: tuple[Block, ...]
    b: np.ndarray


def read_header(lines: Lines) -> Header:
    """Read the header, and leave the cursor before the first entry."""
    reader = _HeaderReader(lines)
    m = reader.count("the number of constraints", least=0, most=MAX_CONSTRAINTS)
    block_count = reader.count("the number of blocks", least=1, most=MAX_BLOCKS)

    line, sizes = reader.vector(block_count, "the list of block sizes")
    if not all(size.is_integer() and size for size in sizes):
        raise InputError(f"line {line}: block sizes must be whole numbers other than 0")
    blocks = tuple(Block("psd" if size > 0 else "nonneg", int(abs(size))) for size in sizes)
    try:
        check_size(blocks, MAX_ORDER)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None

    what = "the vector of the constraints"
    line, b = reader.vector(m, what, read=complex_number)
    if not np.isfinite(b).all():
        raise InputError(f"line {line}: {what} has a value that is not finite")
    if np.iscomplex(b).any():
        raise InputError(f"line {line}: {what} must be real, even in a complex file")
    return Header(blocks, np.array(np.real(b), float))


class _HeaderReader:
    """Take the header's numbers in turn. `what` names them in a message."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self._left_over: list[str] = []  # These numbers followed a count on its line.

    def count(self, what: str, least: int, most: int) -> int:
        """Read one whole number. The next item may begin on the same line."""
        line, words = self._gather(1, what, real_number)
        self._left_over = words[1:]
        (value,) = numbers(line, words[:1])
        if not (value.is_integer() and least <= value <= most):
            raise InputError(
                f"line {line}: {what} must be a whole number from {least} to the limit of "
                f"{most:,}, got {value:g}"
            )
        return int(value)

    def vector(
        self, length: int, what: str, read: ReadNumber = real_number
    ) -> tuple[int, list[Any]]:
        """Return a vector's first line and its values. No further number may follow on its line."""
        line, words = self._gather(length, what, read)
        if len(words) > length:
            raise InputError(
                f"line {line}: {what} has {len(words)} values, but {length} are needed; "
                "a comma separates numbers, so decimals need a point"
            )
        self._left_over = []
        return line, numbers(line, words, read)

    def _gather(self, needed: int, what: str, read: ReadNumber) -> tuple[int, list[str]]:
        """Read lines until they give enough numbers, and return the first line and those words.

        A label may follow the last number.
        """
        words = self._left_over.copy()
        first_line = self._lines.line
        first_width = len(words)
        while len(words) < needed:
            line, on_line = self._next_line(what)
            leading = list(takewhile(lambda word: read(word) is not None, on_line))
            if not words and not leading:
                continue  # This is a title, or a label on a line of its own.
            total = len(words) + len(leading)
            if not words:
                first_line = line
                first_width = len(leading)
            elif total > needed or _is_first_entry(leading, words, first_width):
                raise InputError(
                    f"line {first_line}: {what} has {len(words)} values, but {needed} are needed; "
                    f"line {line} does not complete it"
                )
            if total < needed:
                # A word in the middle of a vector is no label, so this refuses it.
                numbers(line, on_line, read)
            words += leading
        return first_line, words

    def _next_line(self, what: str) -> tuple[int, list[str]]:
        found = next(self._lines, None)
        if found is not None:
            return found
        if not self._lines.text.strip():
            raise InputError("the file is empty")
        raise InputError(f"the file ends before {what} is complete")


def _is_first_entry(words: list[str], vector: list[str], first_width: int) -> bool:
    """Return whether a line is likelier the entry after a short vector than more of that vector.

    Args:
        vector: The vector's words so far.
        first_width: How many of those were on its first line.
    """
    if len(words) != FIELDS:
        return False
    matrix, *place, _ = words
    if not all(word.isdigit() for word in (matrix, *place)) or "0" in place:
        return False
    # A wrapped vector has no line longer than its first, and spells all its numbers alike.
    has_whole_numbers = any(word.lstrip("+-").isdigit() for word in vector)
    return first_width < FIELDS or not has_whole_numbers
