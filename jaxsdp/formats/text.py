"""Read text as lines of numbers, in the spellings that people and their programs use."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxsdp._errors import InputError

# A message shows at most this many characters of a bad word.
SHOWN = 30

# UTF-32 comes first, because one of its byte order marks begins with one of UTF-16's.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of the digits tell the width and the byte order. Each key says
# which of every four bytes can be zero.
_ENCODING_OF_ZEROS: dict[tuple[int, ...], str] = {
    (0, 1, 1, 1): "utf-32-le",
    (1, 1, 1, 0): "utf-32-be",
    (0, 1, 0, 1): "utf-16-le",
    (1, 0, 1, 0): "utf-16-be",
}
_SAMPLED_BYTES = 400
# Word processors and web pages turn spaces, minus signs and quotes into these.
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys("\xa0\u2009\u202f\u3000\ufeff\u200b", " "),
        "−": "-",
        "–": "-",
        "“": '"',
        "”": '"',
    }
)
# Fortran writes D or Q for E, and drops the letter before a three-digit exponent.
_FORTRAN = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[dq]([+-]?\d+)|([+-]\d{3}))", re.IGNORECASE
)

# A function that gives the number which a word spells, or None if it spells none.
ReadNumber = Callable[[str], complex | None]


def decode(content: bytes) -> str:
    """Return a file's text, with plain line ends and plain typography.

    Only comments can depend on a code page, so what does not decode is replaced.
    """
    text = content.decode(_encoding(content), errors="replace")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    text = text.rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z.
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def _encoding(content: bytes) -> str:
    for mark, encoding in _ENCODING_OF_MARK.items():
        if content.startswith(mark):
            return encoding
    zeros = tuple(b"\0" in content[k:_SAMPLED_BYTES:4] for k in range(4))
    return _ENCODING_OF_ZEROS.get(zeros, "utf-8-sig")


def real_number(word: str) -> float | None:
    """Read a number as C or Fortran spells it, or return None."""
    if "_" in word:  # Python would take this for a separator of digits.
        return None
    try:
        return float(word)
    except ValueError:
        match = _FORTRAN.fullmatch(word)
        return float(f"{match[1]}e{match[2] or match[3]}") if match else None


def complex_number(word: str) -> complex | None:
    """Read a real number, or a complex one as Python or MATLAB spells it, or return None."""
    if word[-1] not in "ijIJ" or "_" in word or len(word) == 1:
        return real_number(word)
    try:
        return complex(word[:-1] + "j")
    except ValueError:
        return None


def numbers(line: int, words: list[str], read: ReadNumber = real_number) -> list[Any]:
    """Read all words as numbers, and refuse one that is none with the number of its line."""
    values = list(map(read, words))
    if None in values:
        bad_word = words[values.index(None)]
        raise InputError(f"line {line}: {bad_word[:SHOWN]!r} is not a number")
    return values


class Lines:
    """A cursor over a text without comments, which yields the number and the words of each line.

    It skips the lines that have no words. `line` is the number of the last line that was read.
    """

    def __init__(self, text: str, line: int = 0) -> None:
        self.text = text
        self.line = line
        self._position = 0

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        return self

    def __next__(self) -> tuple[int, list[str]]:
        while self._position < len(self.text):
            line_end = self.text.find("\n", self._position)
            stop = len(self.text) if line_end < 0 else line_end + 1
            words = self.text[self._position : stop].split()
            self._position = stop
            self.line += 1
            if words:
                return self.line, words
        raise StopIteration

    def rest(self) -> "Lines":
        """Return a new cursor over the remaining lines, and leave this one where it is."""
        return Lines(self.text[self._position :], self.line)

    def number_of_line(self, k: int) -> int:
        """Return the number of remaining line k, counting from 0 among the lines with words."""
        line, _ = next(islice(self.rest(), k, None))
        return line

    def as_matrix(self, dtype: type = float) -> np.ndarray | None:
        """Return the remaining lines as a matrix, or None if NumPy's fast reader fails on them."""
        text = self.text[self._position :]
        if not text or text.isspace():
            return None
        with_plain_exponents = text.encode().translate(bytes.maketrans(b"dD", b"ee"))
        try:
            return np.loadtxt(io.BytesIO(with_plain_exponents), dtype, ndmin=2, comments=None)
        except ValueError:
            return None


class Table(NamedTuple):
    """The entries of a file, with a row of numbers for each: its indices, and last its value."""

    fields: np.ndarray
    # This gives an entry's line. Only errors need it, so it may search the text again.
    line_of: Callable[[int], int]

    @property
    def indices(self) -> np.ndarray:
        return self.fields[:, :-1]

    @property
    def values(self) -> np.ndarray:
        return self.fields[:, -1]

    def refuse(self, is_faulty: np.ndarray | np.bool, cause: str | Callable[[int], str]) -> None:
        """Raise an error for the first faulty entry. `cause` may be a function of its number."""
        if is_faulty.any():
            first = int(is_faulty.argmax())
            message = cause if isinstance(cause, str) else cause(first)
            raise InputError(f"line {self.line_of(first)}: {message}")

    def refuse_unless_finite(self) -> None:
        self.refuse(~np.isfinite(self.fields).all(1), "every value must be finite")
