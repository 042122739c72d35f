"""CBF's cones as blocks. A cone's entries are a linear map of its block's."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp._data.layout import Block, runs
from jaxsdp._errors import InputError
from jaxsdp.formats import files
from jaxsdp.formats.cbf_text import Section, whole
from jaxsdp.formats.sdpa_text import SHOWN

_LINEAR = {"F": "free", "L=": "free", "L+": "nonneg", "L-": "nonneg"}
_POWER = re.compile(r"@(\d+):(POW\*?)")

Powers = dict[str, list[list[float]]]  # the parameters of each cone of POWCONES and of POW*CONES


class Cone(NamedTuple):
    name: str
    length: int  # in the file
    block: Block

    def from_block(self) -> scipy.sparse.coo_array:
        n = self.block.size
        half = 0.5**0.5
        if self.name == "SVECPSD":
            i, j = np.triu_indices(n)
            return scipy.sparse.coo_array(
                (np.where(i == j, 1, 2**0.5), (np.arange(len(i)), i * n + j)), (len(i), n * n)
            )
        head: list[list[float]] = {
            "QR": [[half, half], [half, -half]],
            "EXP": [[0, 0, 1], [0, 1, 0], [1, 0, 0]],
            "EXP*": [[0, 0, 1], [-1, -1, 0], [0, -1, 0]],
        }.get(self.name, [[-1 if self.name == "L-" else 1]])
        if self.name == "POW*":
            head = [[self.block.powers[0], 0], [0, 1 - self.block.powers[0]]]
        rest = scipy.sparse.eye_array(n - len(head)) * (-1 if self.name == "L-" else 1)
        return scipy.sparse.block_diag([scipy.sparse.coo_array(np.array(head, float)), rest], "coo")


def from_blocks(cones: Iterable[Cone]) -> scipy.sparse.csr_array:
    """The map of several cones. A file may have a million, but few kinds."""
    maps: dict[Cone, scipy.sparse.coo_array] = {}
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    rows = 0
    columns = 0
    for cone, count in runs(cones):
        own = maps[cone] if cone in maps else maps.setdefault(cone, cone.from_block())
        (height, width) = own.shape
        member = np.arange(count)[:, None]
        row = rows + height * member + own.row
        column = columns + width * member + own.col
        parts.append((np.tile(own.data, count), row.ravel(), column.ravel()))
        rows = rows + count * height
        columns = columns + count * width
    values, row, column = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (row, column)), (rows, columns))


def read_powers(sections: dict[str, Section]) -> Powers:
    powers: Powers = {"POW": [], "POW*": []}
    for name, found in powers.items():
        if section := sections.get(f"{name}CONES"):
            for _ in range(section.counts(files.MAX_BLOCKS, files.MAX_ENTRIES)[0]):
                (count,) = section.counts(files.MAX_ENTRIES, what="a cone's number of parameters")
                found.append(
                    [_positive(*section.number("a cone's parameter")) for _ in range(count)]
                )
            section.close()
    return powers


def _positive(line: int, value: float) -> float:
    if value <= 0:
        raise InputError(f"line {line}: a power cone's parameter must be positive, got {value:g}")
    return value


def read_cones(section: Section | None, most: int, powers: Powers) -> list[Cone]:
    """Of VAR or CON."""
    if section is None:
        return []
    total, count = section.counts(most, files.MAX_BLOCKS)
    lines = (section.words(2, "a cone and its size") for _ in range(count))
    cones = [_cone(line, name, whole(line, size, 0, most), powers) for line, (name, size) in lines]
    section.close()
    if (found := sum(cone.length for cone in cones)) != total:
        raise InputError(
            f"line {section.line}: the cones of {section.name} have {found:,} entries, not {total:,}"
        )
    return [cone for cone in cones if cone.length]


def read_orders(section: Section | None) -> list[Block]:
    """Of PSDVAR or PSDCON."""
    if section is None:
        return []
    lines = [
        section.words(1, "a matrix's order") for _ in range(section.counts(files.MAX_BLOCKS)[0])
    ]
    section.close()
    return [Block("psd", whole(line, order, 1, files.MAX_ORDER)) for line, (order,) in lines]


def _cone(line: int, name: str, size: int, powers: Powers) -> Cone:
    def need(holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"line {line}: the cone {name[:SHOWN]} of size {size} {what}")

    if name in _LINEAR:
        return Cone(name, size, Block(_LINEAR[name], size))
    if name in ("Q", "QR"):
        need(size >= len(name), "is too small")
        return Cone(name, size, Block("soc", size))
    if name in ("EXP", "EXP*"):
        need(size == 3, "must have size 3")
        return Cone(name, size, Block("exp", size))
    if name == "SVECPSD":
        order = math.isqrt(2 * size)
        need(order * (order + 1) == 2 * size, "is no triangle of a matrix")
        return Cone(name, size, Block("psd", order))
    match = _POWER.fullmatch(name)
    need(match is not None, "is not supported")
    assert match is not None
    need(int(match[1]) < len(powers[match[2]]), f"has no parameters in {match[2]}CONES")
    alpha = powers[match[2]][int(match[1])]
    need(
        size == 3 and len(alpha) == 2,
        "is not supported; a power cone must have size 3 and two parameters",
    )
    return Cone(match[2], size, Block("pow", size, (alpha[0] / sum(alpha),)))
