"""Read the cones of a CBF file as blocks.

CBF has more kinds of cones than jaxsdp, but each is a linear image of one of ours. For a block u,
the entries in the file are:

    F, L=, L+, Q, POW    u
    L-                   −u
    QR                   ((u₀ + u₁)/√2, (u₀ − u₁)/√2, u₂, …)
    EXP                  (u₂, u₁, u₀)
    EXP*                 (u₂, −u₀ − u₁, −u₁)
    POW*                 (αu₀, (1 − α)u₁, u₂)
    SVECPSD              the lower triangle by columns, times √2 off the diagonal
"""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array, csr_array

from jaxsdp._data.layout import Block, runs
from jaxsdp._errors import InputError
from jaxsdp.formats.cbf_text import Section, whole_number
from jaxsdp.formats.entries import MAX_BLOCKS, MAX_CONSTRAINTS, MAX_ENTRIES, MAX_ORDER
from jaxsdp.formats.text import SHOWN

# The zero cone L= is a free block here. The reader adds the rows that hold it at zero.
_LINEAR_CONES = {"F": "free", "L=": "free", "L+": "nonneg", "L-": "nonneg"}
_LEAST_SOC_SIZES = {"Q": 1, "QR": 2}
# A power cone's name refers to a list of parameters, by its number in POWCONES or POW*CONES.
_POWER_CONE = re.compile(r"@(\d+):(POW\*?)")
# For these cones, the table in the module's docstring mixes the first entries by a fixed matrix.
_LEADING_MAPS: dict[str, list[list[float]]] = {
    "QR": [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]],
    "EXP": [[0, 0, 1], [0, 1, 0], [1, 0, 0]],
    "EXP*": [[0, 0, 1], [-1, -1, 0], [0, -1, 0]],
}

# For "POW" and for "POW*", the lists of parameters that the file's cones can refer to.
Powers = dict[str, list[list[float]]]


class Cone(NamedTuple):
    name: str
    length: int  # the number of its entries in the file
    block: Block

    @property
    def is_zero(self) -> bool:
        return self.name == "L="

    def from_block(self) -> coo_array:
        """Return the map from the flattened block to the cone's entries in the file."""
        n = self.block.size
        if self.name == "SVECPSD":
            i, j = np.triu_indices(n)
            factors = np.where(i == j, 1, 2**0.5)
            return coo_array((factors, (np.arange(len(i)), i * n + j)), (len(i), n * n))
        sign = -1 if self.name == "L-" else 1
        if self.name == "POW*":
            (alpha,) = self.block.powers
            leading = np.diag([alpha, 1 - alpha])
        else:
            leading = np.array(_LEADING_MAPS.get(self.name, [[sign]]), float)
        rest = sign * scipy.sparse.eye_array(n - len(leading))
        return scipy.sparse.block_diag([coo_array(leading), rest], "coo")


def from_blocks(cones: Iterable[Cone]) -> csr_array:
    """Return the block-diagonal map of several cones, as `Cone.from_block` gives it for one.

    A file may have a million cones, but it has few kinds. So each kind's map is made only once.
    """
    maps: dict[Cone, coo_array] = {}
    values = [np.zeros(0)]
    rows = [np.zeros(0, int)]
    columns = [np.zeros(0, int)]
    total_height = 0
    total_width = 0
    for cone, count in runs(cones):
        if cone not in maps:
            maps[cone] = cone.from_block()
        own = maps[cone]
        height, width = own.shape
        copy = np.arange(count)[:, None]
        values.append(np.tile(own.data, count))
        rows.append((total_height + height * copy + own.row).ravel())
        columns.append((total_width + width * copy + own.col).ravel())
        total_height += count * height
        total_width += count * width
    positions = (np.concatenate(rows), np.concatenate(columns))
    return csr_array((np.concatenate(values), positions), (total_height, total_width))


def read_powers(sections: dict[str, Section]) -> Powers:
    """Read the sections POWCONES and POW*CONES, which may be missing."""
    powers: Powers = {"POW": [], "POW*": []}
    for kind, lists in powers.items():
        section = sections.get(f"{kind}CONES")
        if section is None:
            continue
        list_count, _ = section.counts(MAX_BLOCKS, MAX_ENTRIES)
        for _ in range(list_count):
            (length,) = section.counts(MAX_ENTRIES, what="a cone's number of parameters")
            lists.append([_read_parameter(section) for _ in range(length)])
        section.close()
    return powers


def _read_parameter(section: Section) -> float:
    line, value = section.number("a cone's parameter")
    if value <= 0:
        raise InputError(f"line {line}: a power cone's parameter must be positive, got {value:g}")
    return value


def read_cones(section: Section | None, powers: Powers) -> list[Cone]:
    """Read the section VAR or CON, and leave out the cones that have no entries."""
    if section is None:
        return []
    stated_length, count = section.counts(MAX_CONSTRAINTS, MAX_BLOCKS)
    cones = []
    for _ in range(count):
        line, (name, size) = section.words(2, "a cone and its size")
        cones.append(_cone(line, name, whole_number(line, size, 0, MAX_CONSTRAINTS), powers))
    section.close()
    length = sum(cone.length for cone in cones)
    if length != stated_length:
        raise InputError(
            f"line {section.line}: the cones of {section.name} have {length:,} entries, "
            f"not {stated_length:,}"
        )
    return [cone for cone in cones if cone.length]


def read_matrices(section: Section | None) -> list[Block]:
    """Read the section PSDVAR or PSDCON, which lists the orders of matrices."""
    if section is None:
        return []
    (count,) = section.counts(MAX_BLOCKS)
    lines = [section.words(1, "a matrix's order") for _ in range(count)]
    section.close()
    return [Block("psd", whole_number(line, order, 1, MAX_ORDER)) for line, (order,) in lines]


def _cone(line: int, name: str, size: int, powers: Powers) -> Cone:
    """Make the cone that a line names, or say why jaxsdp has no block for it."""

    def refusal(cause: str) -> InputError:
        return InputError(f"line {line}: the cone {name[:SHOWN]} of size {size} {cause}")

    if name in _LINEAR_CONES:
        return Cone(name, size, Block(_LINEAR_CONES[name], size))
    if name in _LEAST_SOC_SIZES:
        if size < _LEAST_SOC_SIZES[name]:
            raise refusal("is too small")
        return Cone(name, size, Block("soc", size))
    if name in ("EXP", "EXP*"):
        if size != 3:
            raise refusal("must have size 3")
        return Cone(name, size, Block("exp", size))
    if name == "SVECPSD":
        order = math.isqrt(2 * size)
        if order * (order + 1) != 2 * size:
            raise refusal("is no triangle of a matrix")
        return Cone(name, size, Block("psd", order))

    match = _POWER_CONE.fullmatch(name)
    if match is None:
        raise refusal("is not supported")
    number = int(match[1])
    kind = match[2]
    if number >= len(powers[kind]):
        raise refusal(f"has no parameters in {kind}CONES")
    parameters = powers[kind][number]
    if size != 3 or len(parameters) != 2:
        raise refusal("is not supported; a power cone must have size 3 and two parameters")
    return Cone(kind, size, Block("pow", size, powers=(parameters[0] / sum(parameters),)))
