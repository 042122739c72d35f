"""Split a CBF file into its sections, and read the numbers in them.

A section begins with a keyword on a line of its own. H. A. Friberg describes the format in Math.
Programming Computation 8, 2016.
"""

import re

import numpy as np

from jaxsdp._errors import InputError
from jaxsdp.formats.text import SHOWN, Lines, Table, numbers

_STRUCTURE = ("VER", "POWCONES", "POW*CONES", "OBJSENSE", "PSDVAR", "VAR", "INT", "PSDCON", "CON")
_DATA = ("OBJFCOORD", "OBJACOORD", "OBJBCOORD", "FCOORD", "ACOORD", "BCOORD", "HCOORD", "DCOORD")
# A keyword is a word alone on its line, unless that word is a sense or a number such as INF.
_KEYWORD = re.compile(r"^[ \t]*(?!(?:MIN|MAX|NAN|INF)\w*\s)([A-Z][A-Z\d*]*)[ \t]*$", re.MULTILINE)
# A table's stated length is only compared with the true one, so any 64-bit integer will do.
_MOST_STATED_LENGTH = 2**62
# Below this, a float holds every whole number exactly.
_INDEX_LIMIT = 2**53


class Section:
    """A cursor over the lines of one section. In its methods, `what` names a line in a message."""

    def __init__(self, name: str, line: int, body: str) -> None:
        self.name = name
        self.line = line
        self._lines = Lines(body, line - 1)  # The body begins with the rest of the keyword's line.

    def words(self, count: int, what: str) -> tuple[int, list[str]]:
        """Return the next line's number and its words, of which there must be `count`."""
        found = next(self._lines, None)
        if found is None:
            raise InputError(f"line {self.line}: the section {self.name} ends before {what}")
        line, words = found
        if len(words) != count:
            raise InputError(
                f"line {line}: {what} needs {count} fields, but this line has {len(words)}"
            )
        return line, words

    def counts(self, *limits: int, what: str = "its header") -> list[int]:
        """Read a line that has a whole number from 0 for each of the limits."""
        line, words = self.words(len(limits), what)
        return [whole_number(line, word, 0, most) for word, most in zip(words, limits, strict=True)]

    def number(self, what: str) -> tuple[int, float]:
        """Return the next line's number and the one finite value that it holds."""
        line, words = self.words(1, what)
        (value,) = numbers(line, words)
        if not np.isfinite(value):
            raise InputError(f"line {line}: every value must be finite")
        return line, value

    def close(self) -> None:
        """Refuse any line that has not been read."""
        surplus = next(self._lines, None)
        if surplus is not None:
            line, _ = surplus
            raise InputError(
                f"line {line}: the section {self.name} has more lines than its header says"
            )

    def table(self, index_names: list[str]) -> Table:
        """Read a count, and then that many lines with the named indices and a value."""
        (count,) = self.counts(_MOST_STATED_LENGTH)
        fields = self._remaining_rows([*index_names, "value"])
        if len(fields) != count:
            raise InputError(
                f"line {self.line}: {self.name} announces {count:,} entries, "
                f"but has {len(fields):,}"
            )
        table = Table(fields, self._lines.number_of_line)
        table.refuse_unless_finite()
        indices = table.indices
        is_valid = (indices == np.floor(indices)) & (indices >= 0) & (indices < _INDEX_LIMIT)
        table.refuse(~is_valid.all(1), "indices must be whole numbers from 0")
        return table

    def _remaining_rows(self, names: list[str]) -> np.ndarray:
        """Return the remaining lines as a matrix with the named columns, and keep the position."""
        fields = self._lines.as_matrix()
        if fields is not None and fields.shape[1] == len(names):
            return fields
        rows = []
        for line, words in self._lines.rest():
            if len(words) != len(names):
                wanted = ", ".join(names)
                raise InputError(f"line {line}: an entry of {self.name} has the fields {wanted}")
            rows.append(numbers(line, words))
        return np.reshape(rows, (-1, len(names)))


def whole_number(line: int, word: str, least: int, most: int) -> int:
    (value,) = numbers(line, [word])
    if not (value.is_integer() and least <= value <= most):
        raise InputError(
            f"line {line}: {word[:SHOWN]} must be a whole number from {least} "
            f"to the limit of {most:,}"
        )
    return int(value)


def read_sections(text: str) -> dict[str, Section]:
    """Return the sections of the file's first problem. What follows CHANGE describes later ones."""
    text = re.sub("#.*", "", text)
    text = text.encode("ascii", "replace").decode().upper() + "\n"
    if not text.strip():
        raise InputError("the file is empty")
    keywords = list(_KEYWORD.finditer(text))
    if not keywords or keywords[0][1] != "VER" or text[: keywords[0].start()].strip():
        first_line = Lines(text).number_of_line(0)
        raise InputError(f"line {first_line}: a CBF file begins with VER on a line of its own")

    sections: dict[str, Section] = {}
    ends = [keyword.start() for keyword in keywords[1:]] + [len(text)]
    line = 1
    position = 0
    for keyword, end in zip(keywords, ends, strict=True):
        name = keyword[1]
        if name == "CHANGE":
            break
        line += text.count("\n", position, keyword.start())
        position = keyword.start()
        body = text[keyword.end() : end]
        if name in sections:
            raise InputError(f"line {line}: line {sections[name].line} has the section {name} too")
        if name in (*_STRUCTURE, *_DATA):
            sections[name] = Section(name, line, body)
        elif not set(body.split()) <= {"0"}:  # An unknown section does no harm if it is empty.
            raise InputError(f"line {line}: {name[:SHOWN]} is no keyword of CBF that jaxsdp knows")
    return sections
