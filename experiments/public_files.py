"""Read the files of three public test sets as CVXPY models.

The sets are the quadratic programs of Maros and Mészáros as OSQP's benchmarks store them, Netlib's
linear programs as the SuiteSparse collection stores them, and Friberg's CBLIB with any integers
relaxed.
"""

import gzip
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse

_NO_BOUND = 1e19  # The files write 1e20 or more for infinity.
_ENTRY_LISTS = "INT", "PSDCON", "OBJACOORD", "ACOORD", "BCOORD", "HCOORD", "DCOORD"


def load(path: Path) -> cp.Problem:
    if ".cbf" in path.suffixes:
        open_file = gzip.open if path.suffix == ".gz" else open
        with open_file(path, "rt", errors="replace") as file:
            lines = (line.split() for line in file if line.strip() and line[0] != "#")
            return _conic(_sections(lines))
    stored = scipy.io.loadmat(path, simplify_cells=True)
    return _quadratic(stored) if "P" in stored else _linear(stored.get("Problem", stored))


def _flat(values: Any) -> np.ndarray:
    return np.ravel(values.toarray() if scipy.sparse.issparse(values) else values).astype(float)


def _ranged(matrix: Any, x: cp.Variable, lower: Any, upper: Any) -> list[cp.Constraint]:
    """Return the constraints lower ≤ matrix @ x ≤ upper, without the infinite bounds."""
    matrix = scipy.sparse.csr_array(matrix, dtype=float)
    lower = _flat(lower)
    upper = _flat(upper)
    is_range = lower != upper
    kinds = (
        (~is_range, lower, cp.Expression.__eq__),
        (is_range & (lower > -_NO_BOUND), lower, cp.Expression.__ge__),
        (is_range & (upper < _NO_BOUND), upper, cp.Expression.__le__),
    )
    return [
        relation(matrix[rows] @ x, bound[rows]) for rows, bound, relation in kinds if rows.any()
    ]


def _quadratic(stored: dict) -> cp.Problem:
    x = cp.Variable(stored["A"].shape[1])
    square = cp.quad_form(x, scipy.sparse.csc_array(stored["P"], dtype=float), assume_PSD=True)
    cost = square / 2 + _flat(stored["q"]) @ x + _flat(stored["r"]).item()
    return cp.Problem(cp.Minimize(cost), _ranged(stored["A"], x, stored["l"], stored["u"]))


def _linear(stored: dict) -> cp.Problem:
    rest = stored.get("aux", stored)
    x = cp.Variable(stored["A"].shape[1])
    bounds = _ranged(scipy.sparse.eye_array(x.size), x, rest["lo"], rest["hi"])
    cost = _flat(rest["c"]) @ x + float(rest.get("z0", 0))
    return cp.Problem(cp.Minimize(cost), _ranged(stored["A"], x, stored["b"], stored["b"]) + bounds)


def _sections(lines: Iterator[list[str]]) -> dict[str, list]:
    """Map each keyword of a CBF file to the lines of its section, which are split into words."""
    found: dict[str, list] = defaultdict(list)
    for [keyword] in lines:
        counts = next(lines)
        if keyword in ("VER", "OBJSENSE", "OBJBCOORD"):
            found[keyword] = counts
        elif keyword == "POWCONES":
            found[keyword] = [
                [float(*next(lines)) for _ in range(int(*next(lines)))]
                for _ in range(int(counts[0]))
            ]
        elif keyword in ("VAR", "CON", *_ENTRY_LISTS):
            found[keyword] = [next(lines) for _ in range(int(counts[-1]))]
        else:
            raise ValueError(f"CBF's section {keyword} is not read")
    return found


def _entries(listed: list, *shape: int) -> scipy.sparse.coo_array:
    """Build a sparse array from lines that hold the indices of an entry and then its value."""
    *places, values = np.array(listed, float).reshape(-1, len(shape) + 1).T
    return scipy.sparse.coo_array((values, tuple(np.array(places, int))), shape)


def _conic(file: dict[str, list]) -> cp.Problem:
    """Build the model from a CBF file's sections, with one constraint for all cones of a kind."""
    n = sum(int(size) for _, size in file["VAR"])
    m = sum(int(size) for _, size in file["CON"])
    x = cp.Variable(n)
    matrix = scipy.sparse.vstack([scipy.sparse.eye_array(n), _entries(file["ACOORD"], m, n)], "csr")
    offset = np.append(np.zeros(n), _entries(file["BCOORD"], m).toarray())

    members = defaultdict(list)
    first = 0
    for kind, size in file["VAR"] + file["CON"]:
        rows = np.arange(first, first + int(size))
        first += int(size)
        if kind != "F":
            cone_size = 1 if kind.startswith("L") else len(rows)
            members[kind, cone_size].append(rows)

    constraints = []
    for (kind, size), listed in members.items():
        rows = np.concatenate(listed)
        values = (matrix[rows] @ x + offset[rows]).reshape((-1, size), order="C")
        constraints.append(_in_cones(kind, values, file))
    for block, [order] in enumerate(file["PSDCON"]):
        constraints.append(_inequality(file, block, int(order), x))

    cost = _entries(file["OBJACOORD"], n).toarray() @ x + sum(map(float, file["OBJBCOORD"]))
    sense = cp.Maximize if file["OBJSENSE"] == ["MAX"] else cp.Minimize
    return cp.Problem(sense(cost), constraints)


def _in_cones(kind: str, rows: cp.Expression, file: dict[str, list]) -> cp.Constraint:
    """Return the constraint that each row lies in a cone of this kind."""
    if kind == "L=":
        return rows == 0
    if kind == "L+":
        return rows >= 0
    if kind == "L-":
        return rows <= 0
    if kind == "QR":
        rotation = np.array([[1, 1], [1, -1]]) / 2**0.5
        turn = scipy.sparse.block_diag([rotation, scipy.sparse.eye(rows.shape[1] - 2)])
        return _in_cones("Q", rows @ turn.tocsc(), file)
    if kind == "Q":
        return cp.SOC(rows[:, 0], rows[:, 1:], axis=1)
    if kind == "EXP":
        return cp.ExpCone(rows[:, 2], rows[:, 1], rows[:, 0])
    if kind.endswith(":POW") and rows.shape[1] == 3:
        weights = file["POWCONES"][int(kind[1:].split(":")[0])]
        return cp.PowCone3D(rows[:, 0], rows[:, 1], rows[:, 2], weights[0] / sum(weights))
    raise ValueError(f"CBF's cone {kind} of size {rows.shape[1]} is not read")


def _inequality(file: dict[str, list], block: int, order: int, x: cp.Variable) -> cp.Constraint:
    """Return one matrix inequality of the file.

    The file lists one triangle, which is mirrored here. The constant term becomes a last column.
    """
    listed = [rest for own, *rest in file["HCOORD"] if int(own) == block]
    listed += [[x.size, *rest] for own, *rest in file["DCOORD"] if int(own) == block]
    mirrored = [
        (place, column, value)
        for column, i, j, value in listed
        for place in {int(i) * order + int(j), int(j) * order + int(i)}
    ]
    terms = _entries(mirrored, order**2, x.size + 1).tocsc()
    return (terms[:, :-1] @ x + _flat(terms[:, [-1]])).reshape((order, order), order="C") >> 0
