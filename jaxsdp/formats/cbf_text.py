"""The sections of a CBF file (H. A. Friberg, Math. Programming Computation 8, 2016), and the tables in them."""

import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxsdp._errors import InputError
from jaxsdp.formats.sdpa_text import SHOWN, Lines, numbers, plain_typography

_STRUCTURE = "VER", "POWCONES", "POW*CONES", "OBJSENSE", "PSDVAR", "VAR", "INT", "PSDCON", "CON"
_DATA = "OBJFCOORD", "OBJACOORD", "OBJBCOORD", "FCOORD", "ACOORD", "BCOORD", "HCOORD", "DCOORD"
_KEYWORD = re.compile(r"^[ \t]*(?!(?:MIN|MAX|NAN|INF)\w*\s)([A-Z][A-Z\d*]*)[ \t]*$", re.MULTILINE)


class Table(NamedTuple):
    """The entries of a section."""

    index: np.ndarray  # type: ignore[assignment]
    values: np.ndarray
    line_of: Callable[[int], int]

    def refuse(self, faulty: np.ndarray, cause: Callable[[int], str]) -> None:
        if faulty.any():
            first = int(faulty.argmax())
            raise InputError(f"line {self.line_of(first)}: {cause(first)}")


class Section:
    def __init__(self, name: str, line: int, body: str) -> None:
        self.name = name
        self.line = line
        self._lines = Lines(body, line - 1)

    def words(self, count: int, what: str) -> tuple[int, list[str]]:
        line, found = next(self._lines, (0, []))
        if not line:
            raise InputError(f"line {self.line}: the section {self.name} ends before {what}")
        if len(found) != count:
            raise InputError(
                f"line {line}: {what} needs {count} fields, but this line has {len(found)}"
            )
        return line, found

    def counts(self, *limits: int, what: str = "its header") -> list[int]:
        line, found = self.words(len(limits), what)
        return [whole(line, word, 0, most) for word, most in zip(found, limits, strict=True)]

    def number(self, what: str) -> tuple[int, float]:
        line, found = self.words(1, what)
        if not np.isfinite(value := numbers(line, found)[0]):
            raise InputError(f"line {line}: every value must be finite")
        return line, value

    def close(self) -> None:
        if line := next(self._lines, (0, []))[0]:
            raise InputError(
                f"line {line}: the section {self.name} has more lines than its header says"
            )

    def table(self, fields: tuple[str, ...]) -> Table:
        """Lines of these indices and a value."""
        (count,) = self.counts(2**62)
        width = len(fields) + 1
        lines = self._lines.rest()
        table = lines.table()
        if table is None or table.shape[1] != width:
            rows = []
            for line, words in lines.rest():
                if len(words) != width:
                    wanted = ", ".join((*fields, "value"))
                    raise InputError(
                        f"line {line}: an entry of {self.name} has the fields {wanted}"
                    )
                rows.append(numbers(line, words))
            table = np.reshape(rows, (-1, width))
        if len(table) != count:
            raise InputError(
                f"line {self.line}: {self.name} announces {count:,} entries, but has {len(table):,}"
            )
        found = Table(table[:, :-1], table[:, -1], lambda k: next(islice(lines.rest(), k, None))[0])
        found.refuse(~np.isfinite(table).all(1), lambda _: "every value must be finite")
        is_index = (
            (found.index == np.floor(found.index)) & (found.index >= 0) & (found.index < 2**53)
        )
        found.refuse(~is_index.all(1), lambda _: "indices must be whole numbers from 0")
        return found._replace(index=found.index.astype(np.int64))


def whole(line: int, word: str, least: int, most: int) -> int:
    (value,) = numbers(line, [word])
    if not (value.is_integer() and least <= value <= most):
        raise InputError(
            f"line {line}: {word[:SHOWN]} must be a whole number from {least} to the limit of {most:,}"
        )
    return int(value)


def read_sections(text: str) -> dict[str, Section]:
    """Those of the first problem. What follows CHANGE describes later ones."""
    text = (
        re.sub("#.*", "", plain_typography(text)).encode("ascii", "replace").decode().upper() + "\n"
    )
    found = list(_KEYWORD.finditer(text))
    if not text.strip():
        raise InputError("the file is empty")
    if not found or found[0][1] != "VER" or text[: found[0].start()].strip():
        raise InputError(
            f"line {next(Lines(text))[0]}: a CBF file begins with VER on a line of its own"
        )
    sections: dict[str, Section] = {}
    line = 1
    position = 0
    for match, end in zip(found, [*(later.start() for later in found[1:]), len(text)], strict=True):
        name = match[1]
        line = line + text.count("\n", position, match.start())
        position = match.start()
        if name == "CHANGE":
            break
        if name not in (*_STRUCTURE, *_DATA):
            if set(text[match.end() : end].split()) <= {"0"}:
                continue
            raise InputError(f"line {line}: {name[:SHOWN]} is no keyword of CBF that jaxsdp knows")
        if name in sections:
            raise InputError(f"line {line}: line {sections[name].line} has the section {name} too")
        sections[name] = Section(name, line, text[match.end() : end])
    return sections
