"""Read CBF files: the file's variables become X, and each constraint gets a slack in its cone."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp._run.attempts import Origin
from jaxsdp.formats import files
from jaxsdp.formats.cbf_cones import Cone, from_blocks, read_cones, read_orders, read_powers
from jaxsdp.formats.cbf_text import Section, read_sections

_NEWEST_VERSION = 4
_SENSES = {"MIN": 1, "MAX": -1}


def read_cbf(path: files.PathLike) -> Problem:
    """Read a continuous problem in the Conic Benchmark Format, gzipped or not.

    The problem minimises the file's objective with its constant, or minus that if the file maximises. Its blocks are
    the cones of `VAR`, the matrices of `PSDVAR`, and then slacks. The manual's page on files has the details.

    Raises:
        InputError: If the file cannot be read, or has integers or a cone that jaxsdp lacks. The message names the file,
            the line and the cause.
    """
    return read_with_sense(path)[0]


def read_with_sense(path: files.PathLike) -> tuple[Problem, int]:
    """The problem, and the sign that takes its objective to the file's."""
    with files.naming(path):
        sections = read_sections(files.decode(files.read_bytes(path)))
        sign, constant = _read_preamble(sections)
        return _build(sections, sign, constant), sign


def _read_preamble(sections: dict[str, Section]) -> tuple[int, float]:
    sections["VER"].counts(_NEWEST_VERSION, what="the version")
    sections["VER"].close()
    if "INT" in sections and sections["INT"].counts(files.MAX_ENTRIES)[0]:
        raise InputError(
            f"line {sections['INT'].line}: the section INT asks for integers; delete it to solve the relaxation"
        )
    if "OBJSENSE" not in sections:
        raise InputError("the section OBJSENSE is missing")
    line, (sense,) = sections["OBJSENSE"].words(1, "MIN or MAX")
    sections["OBJSENSE"].close()
    if sense[:3] not in _SENSES:
        raise InputError(f"line {line}: OBJSENSE must be MIN or MAX")
    constant = 0.0
    if section := sections.get("OBJBCOORD"):
        constant = section.number("the constant")[1]
        section.close()
    return _SENSES[sense[:3]], constant


def _build(sections: dict[str, Section], sign: int, constant: float) -> Problem:
    powers = read_powers(sections)
    variables = read_cones(sections.get("VAR"), files.MAX_CONSTRAINTS, powers)
    constraints = read_cones(sections.get("CON"), files.MAX_CONSTRAINTS, powers)
    matrices, inequalities = (read_orders(sections.get(name)) for name in ("PSDVAR", "PSDCON"))
    slacks = [cone for cone in constraints if cone.name != "L="]
    blocks = (
        *(cone.block for cone in variables),
        *matrices,
        *(cone.block for cone in slacks),
        *inequalities,
    )
    blocks += (Block("nonneg", 1),) * bool(constant)
    if not blocks:
        raise InputError("the file has no variables")
    files.check_size(blocks)
    triangles = [
        Cone("SVECPSD", block.size * (block.size + 1) // 2, block) for block in inequalities
    ]
    n, m = (sum(cone.length for cone in cones) for cones in (variables, constraints))
    if m + sum(cone.length for cone in triangles) > files.MAX_CONSTRAINTS:
        raise InputError(
            f"the constraints have more than the limit of {files.MAX_CONSTRAINTS:,} entries"
        )

    def read(name: str, *axes: tuple[str, int], of: list[Block] | None = None) -> csr_array:
        return _read_matrix(sections.get(name), axes, of)

    row = ("constraint", m)
    variable = ("variable", n)
    x = from_blocks(variables)
    triangle = from_blocks(triangles)
    F, cost_F = (read(*named, of=matrices) for named in (("FCOORD", row), ("OBJFCOORD",)))
    H, D = (
        triangle @ read(*named, of=inequalities).T for named in (("HCOORD", variable), ("DCOORD",))
    )
    has_slack = np.repeat(
        [cone.name != "L=" for cone in constraints], [cone.length for cone in constraints]
    )
    s = scipy.sparse.eye_array(m, format="csc")[:, np.flatnonzero(has_slack)] @ from_blocks(slacks)
    is_zero = np.repeat(
        [cone.name == "L=" for cone in variables], [cone.length for cone in variables]
    )
    one = csr_array(np.eye(int(bool(constant))))
    zeros = x[np.flatnonzero(is_zero)]
    rows = scipy.sparse.block_array(
        [
            [
                read("OBJACOORD", variable) @ x,
                cost_F,
                None,
                None,
                csr_array(np.full((1, one.shape[1]), constant)),
            ],
            [read("ACOORD", row, variable) @ x, F, -s, None, None],
            [H @ x, None, None, -triangle, None],
            [zeros, None, None, None, None],
            [None, None, None, None, one],
        ],
        format="csr",
    )
    rows.eliminate_zeros()
    (C, A) = (rows[:1].tocoo(), rows[1:].tocoo())
    sides = (read("BCOORD", row), D)
    b = np.concatenate(
        [
            *(-side.toarray().ravel() for side in sides),
            np.zeros(zeros.shape[0]),
            np.ones(one.shape[0]),
        ]
    )
    cost = C.col.astype(np.int64), sign * C.data
    return files.sparse_problem(blocks, cost, A.row, A.col, A.data, b, Origin.MODEL_FILE)


def _read_matrix(
    section: Section | None, axes: tuple[tuple[str, int], ...], blocks: list[Block] | None
) -> csr_array:
    """Its axes are the named ones, and then the places in the upper triangles of any blocks. One alone gives a row."""
    starts = None if blocks is None else block_starts(tuple(blocks))
    sizes = [*(size for _, size in axes), *([] if starts is None else [int(starts[-1])])]
    shape = tuple([1, *sizes][-2:])
    if section is None:
        return csr_array(shape)
    limits = [*axes]
    if blocks is not None:
        limits.insert(0 if section.name == "HCOORD" else len(axes), ("matrix", len(blocks)))
    table = section.table(
        (*(name for name, _ in limits), *(() if blocks is None else ("row", "column")))
    )
    index = dict(zip((name for name, _ in limits), table.index.T, strict=False))
    for name, size in limits:
        table.refuse(
            index[name] >= size,
            lambda k: f"there is no {name} {index[name][k]}; the file has {size}",
        )  # noqa: B023
    places = [index[name] for name, _ in axes]
    is_upper = np.zeros(len(table.values), bool)
    if blocks is not None and starts is not None:
        order = np.array([block.size for block in blocks], int)[index["matrix"]]
        (i, j) = table.index.T[-2:]
        table.refuse(
            np.maximum(i, j) >= order,
            lambda k: f"the entry is outside its matrix of order {order[k]}",
        )
        places = [*places, starts[index["matrix"]] + np.minimum(i, j) * order + np.maximum(i, j)]
        is_upper = i < j
    row, column = [0 * places[0], *places][-2:]
    before = files.earlier_entries(row, column, is_upper)
    twice = before != np.arange(len(before))
    is_mirror = (is_upper != is_upper[before]) & (table.values == table.values[before])
    table.refuse(
        twice & ~is_mirror, lambda k: f"line {table.line_of(before[k])} gives this entry too"
    )
    # In an inner product, an entry off the diagonal is listed once and stands for two.
    values = table.values * (1 + (i != j)) if section.name.endswith("FCOORD") else table.values
    return csr_array((values[~twice], (row[~twice], column[~twice])), shape)
