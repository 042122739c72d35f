"""Read files in the Conic Benchmark Format (CBF).

A file has scalar variables x in the cones of VAR, and the semidefinite matrices X of PSDVAR. With
the data of the sections ACOORD, FCOORD, BCOORD, HCOORD and DCOORD, its constraints are

    Ax + F•X + b  in the cones of CON,        H·x + D  semidefinite, for each matrix of PSDCON.

The sections OBJACOORD, OBJFCOORD and OBJBCOORD give the objective's terms in x, X and 1.

In the standard form, each constraint but an equation gets a slack in its cone. A constant in the
objective becomes the cost of a last variable, which a row holds at 1.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp._run.attempts import Origin
from jaxsdp.formats import files
from jaxsdp.formats.cbf_cones import Cone, from_blocks, read_cones, read_matrices, read_powers
from jaxsdp.formats.cbf_text import Section, read_sections
from jaxsdp.formats.entries import (
    MAX_CONSTRAINTS,
    MAX_ENTRIES,
    SparseCost,
    check_size,
    earlier_entries,
    sparse_problem,
)
from jaxsdp.formats.text import Table, decode

_NEWEST_VERSION = 4
_SIGNS = {"MIN": 1, "MAX": -1}

Sections = dict[str, Section]


def read_cbf(path: files.PathLike) -> Problem:
    """Read a continuous problem in the Conic Benchmark Format, gzipped or not.

    The problem minimises the file's objective with its constant, or minus that if the file
    maximises. Its blocks are the cones of `VAR`, the matrices of `PSDVAR`, and then slacks. The
    manual's page on files has the details.

    Raises:
        InputError: If the file cannot be read, or has integers or a cone that jaxsdp lacks. The
            message names the file, the line and the cause.
    """
    problem, _ = read_with_sense(path)
    return problem


def read_with_sense(path: files.PathLike) -> tuple[Problem, int]:
    """Return the problem, and the sign that takes its objective to the file's."""
    with files.naming(path):
        sections = read_sections(decode(files.read_bytes(path)))
        sections["VER"].counts(_NEWEST_VERSION, what="the version")
        sections["VER"].close()
        _refuse_integers(sections)
        sign = _read_sign(sections)
        constant = _read_constant(sections)
        return _build(sections, sign, constant), sign


def _refuse_integers(sections: Sections) -> None:
    if "INT" not in sections:
        return
    (count,) = sections["INT"].counts(MAX_ENTRIES)
    if count:
        raise InputError(
            f"line {sections['INT'].line}: the section INT asks for integers; "
            "delete it to solve the relaxation"
        )


def _read_sign(sections: Sections) -> int:
    if "OBJSENSE" not in sections:
        raise InputError("the section OBJSENSE is missing")
    line, (sense,) = sections["OBJSENSE"].words(1, "MIN or MAX")
    sections["OBJSENSE"].close()
    if sense[:3] not in _SIGNS:
        raise InputError(f"line {line}: OBJSENSE must be MIN or MAX")
    return _SIGNS[sense[:3]]


def _read_constant(sections: Sections) -> float:
    if "OBJBCOORD" not in sections:
        return 0.0
    _, constant = sections["OBJBCOORD"].number("the constant")
    sections["OBJBCOORD"].close()
    return constant


class _Axis(NamedTuple):
    """An index of a section's entries, and the number of values that it can take."""

    name: str
    size: int


def _build(sections: Sections, sign: int, constant: float) -> Problem:
    powers = read_powers(sections)
    variables = read_cones(sections.get("VAR"), powers)
    constraints = read_cones(sections.get("CON"), powers)
    matrices = read_matrices(sections.get("PSDVAR"))
    inequalities = read_matrices(sections.get("PSDCON"))
    slacks = [cone for cone in constraints if not cone.is_zero]
    # A matrix inequality has a row for each entry of a triangle.
    triangles = [Cone("SVECPSD", each.size * (each.size + 1) // 2, each) for each in inequalities]

    blocks = (*_blocks_of(variables), *matrices, *_blocks_of(slacks), *inequalities)
    if constant:
        blocks += (Block("nonneg", 1),)
    if not blocks:
        raise InputError("the file has no variables")
    check_size(blocks)
    variable = _Axis("variable", _length_of(variables))
    constraint = _Axis("constraint", _length_of(constraints))
    if constraint.size + _length_of(triangles) > MAX_CONSTRAINTS:
        raise InputError(f"the constraints have more than the limit of {MAX_CONSTRAINTS:,} entries")

    # These maps take blocks to what the file speaks of: x, the slack of each row of CON, the
    # triangles of PSDCON, and the variable that is 1, if there is one.
    x = from_blocks(variables)
    identity = scipy.sparse.eye_array(constraint.size, format="csc")
    slack = identity[:, np.flatnonzero(~_is_in_zero_cone(constraints))] @ from_blocks(slacks)
    triangle = from_blocks(triangles)
    one = csr_array(np.eye(1 if constant else 0))

    F = _read_data(sections.get("FCOORD"), [constraint], matrices)
    cost_of_X = _read_data(sections.get("OBJFCOORD"), [], matrices)
    H = triangle @ _read_data(sections.get("HCOORD"), [variable], inequalities).T
    D = triangle @ _read_data(sections.get("DCOORD"), [], inequalities).T
    cost_of_x = _read_data(sections.get("OBJACOORD"), [variable])
    A = _read_data(sections.get("ACOORD"), [constraint, variable])
    b = _read_data(sections.get("BCOORD"), [constraint])
    cost_of_one = csr_array(np.full((1, one.shape[1]), constant))
    zero_x = x[np.flatnonzero(_is_in_zero_cone(variables))]

    # The first row is the objective, and the others are the standard form's constraints.
    rows = scipy.sparse.block_array(
        [
            [cost_of_x @ x, cost_of_X, None, None, cost_of_one],
            [A @ x, F, -slack, None, None],
            [H @ x, None, None, -triangle, None],
            [zero_x, None, None, None, None],
            [None, None, None, None, one],
        ],
        format="csr",
    )
    rows.eliminate_zeros()
    sides = np.concatenate(
        [
            -b.toarray().ravel(),
            -D.toarray().ravel(),
            np.zeros(zero_x.shape[0]),
            np.ones(one.shape[0]),
        ]
    )
    objective = rows[:1].tocoo()
    cost = SparseCost(objective.col.astype(np.int64), sign * objective.data)
    listed = rows[1:].tocoo()
    return sparse_problem(
        blocks, cost, listed.row, listed.col, listed.data, sides, Origin.MODEL_FILE
    )


def _blocks_of(cones: list[Cone]) -> list[Block]:
    return [cone.block for cone in cones]


def _length_of(cones: list[Cone]) -> int:
    return sum(cone.length for cone in cones)


def _is_in_zero_cone(cones: list[Cone]) -> np.ndarray:
    """Mark the entries of the cones that are L=."""
    is_zero = np.array([cone.is_zero for cone in cones], bool)
    return np.repeat(is_zero, [cone.length for cone in cones])


def _read_data(
    section: Section | None, axes: list[_Axis], matrices: list[Block] | None = None
) -> csr_array:
    """Read a section of coordinates as a sparse matrix, which is zero if the section is missing.

    The result has the given axes. If the entries lie in `matrices`, it has a further axis for the
    places in those, of which it uses the upper triangles. A single axis gives one row.
    """
    sizes = [axis.size for axis in axes]
    if matrices is not None:
        starts = block_starts(tuple(matrices))
        sizes.append(int(starts[-1]))
    shape = (1, sizes[0]) if len(sizes) == 1 else tuple(sizes)
    if section is None:
        return csr_array(shape)

    # Read the indices in the file's order. Only HCOORD names the matrix before the other axis.
    bounded = list(axes)
    if matrices is not None:
        position = 0 if section.name == "HCOORD" else len(axes)
        bounded.insert(position, _Axis("matrix", len(matrices)))
    names = [axis.name for axis in bounded]
    if matrices is not None:
        names += ["row", "column"]
    table = section.table(names)
    index = dict(zip(names, table.indices.astype(np.int64).T, strict=True))
    for axis in bounded:
        _refuse_outside(table, axis, index[axis.name])

    coordinates = [index[axis.name] for axis in axes]
    values = table.values
    is_upper = np.zeros(len(values), bool)
    if matrices is not None:
        order = np.array([block.size for block in matrices], int)[index["matrix"]]
        low = np.minimum(index["row"], index["column"])
        high = np.maximum(index["row"], index["column"])
        table.refuse(
            high >= order, lambda k: f"the entry is outside its matrix of order {order[k]}"
        )
        coordinates.append(starts[index["matrix"]] + low * order + high)
        is_upper = index["row"] < index["column"]
        if section.name.endswith("FCOORD"):
            # In an inner product, an entry off the diagonal is listed once and stands for two.
            values = np.where(low < high, 2 * values, values)
    column = coordinates[-1]
    row = coordinates[0] if len(coordinates) == 2 else np.zeros_like(column)

    # An entry may only come again from the other triangle, and with the same value.
    earlier = earlier_entries(row, column, is_mirrored=is_upper)
    is_first = earlier == np.arange(len(earlier))
    is_mirror = (is_upper != is_upper[earlier]) & (table.values == table.values[earlier])
    table.refuse(
        ~is_first & ~is_mirror, lambda k: f"line {table.line_of(earlier[k])} gives this entry too"
    )
    return csr_array((values[is_first], (row[is_first], column[is_first])), shape)


def _refuse_outside(table: Table, axis: _Axis, index: np.ndarray) -> None:
    table.refuse(
        index >= axis.size,
        lambda k: f"there is no {axis.name} {index[k]}; the file has {axis.size}",
    )
