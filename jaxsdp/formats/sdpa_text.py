"""The spelling of SDPA files: comments, separators, labels and numbers."""

import io
import re
from collections.abc import Callable, Iterator

import numpy as np

from jaxsdp._errors import InputError

_COMMENT_MARKS = '"', "*", "#", "%", "!", "//"
# Extensions of the format hide in comments: a line with only their name, in any case, and perhaps a closing star.
_SECTION = re.compile(
    r"^[ \t]*\*+[ \t]*(INTEGERS?|RANK[ _-]?1)[ \t*:]*$", re.MULTILINE | re.IGNORECASE
)
_CBF_START = re.compile(r"(?:\s*#.*\n)*\s*VER\s+\d+\s")
_SEPARATORS = bytes.maketrans(b",;(){}[]=\t\v\f", b" " * 12)
# What word processors and web pages make of spaces, minus signs and quotes.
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
SHOWN = 30  # characters of a bad word in a message


def plain_typography(text: str) -> str:
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def clean(text: str) -> str:
    """The same lines, with no comments and with spaces as the only separator."""
    text = plain_typography(text)
    if _CBF_START.match(text):
        raise InputError(
            "this is a CBF file, so its name must end in .cbf, or read_cbf must read it"
        )
    if "*" in text and (section := _SECTION.search(text)):
        asked = "integer variables" if section[1].upper().startswith("I") else "blocks of rank one"
        raise InputError(
            f"the *{section[1].upper()} section asks for {asked}; delete it to solve the relaxation"
        )
    for (
        mark
    ) in _COMMENT_MARKS:  # one at a time, since a search for a fixed string is many times as fast
        if mark in text:
            text = re.sub(re.escape(mark) + ".*", "", text)
    return text.encode("ascii", "replace").translate(_SEPARATORS).decode()


def number(word: str) -> float | None:
    try:
        return None if "_" in word else float(word)
    except ValueError:
        match = _FORTRAN.fullmatch(word)
        return float(f"{match[1]}e{match[2] or match[3]}") if match else None


def complex_number(word: str) -> complex | None:
    """As Python and MATLAB spell it."""
    try:
        return (
            complex(word[:-1] + "j")
            if word[-1] in "ijIJ" and "_" not in word and len(word) > 1
            else number(word)
        )
    except ValueError:
        return None


def numbers(
    line: int, words: list[str], read: Callable[[str], complex | None] = number
) -> list[float]:
    values = list(map(read, words))
    if None in values:
        raise InputError(f"line {line}: {words[values.index(None)][:SHOWN]!r} is not a number")
    return values  # type: ignore[return-value]


class Lines:
    """A cursor over cleaned text. It yields the number and the words of each line that has any."""

    def __init__(self, text: str, line: int = 0) -> None:
        self.text = text
        self.position = 0
        self.line = line

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        return self

    def __next__(self) -> tuple[int, list[str]]:
        while self.position < len(self.text):
            end = self.text.find("\n", self.position) + 1 or len(self.text)
            words = self.text[self.position : end].split()
            self.position = end
            self.line = self.line + 1
            if words:
                return self.line, words
        raise StopIteration

    def rest(self) -> "Lines":
        return Lines(self.text[self.position :], self.line)

    def table(self, dtype: type = float) -> np.ndarray | None:
        """The remaining lines as a matrix, if NumPy's fast reader can make one of them."""
        text = self.text[self.position :]
        if not text or text.isspace():
            return None
        try:
            return np.loadtxt(
                io.BytesIO(text.encode().translate(bytes.maketrans(b"dD", b"ee"))),
                dtype,
                ndmin=2,
                comments=None,
            )
        except ValueError:
            return None
